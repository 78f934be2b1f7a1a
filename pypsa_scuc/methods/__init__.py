"""The one loop, and the methods that plug into it.

``options.METHODS`` names them. Each is the `METHOD` of the module of that name.
"""

from importlib import import_module

from pypsa_scuc import options
from pypsa_scuc.messages import listing
from pypsa_scuc.methods.method import Method
from pypsa_scuc.options import Security

METHODS: dict[str, Method] = {
    name: import_module(f"{__name__}.{name.replace('-', '_')}").METHOD for name in options.METHODS
}


def method_for(security: Security) -> Method:
    """Return the chosen method, after checking that it covers the criterion."""
    method = METHODS[security.method]
    if getattr(method, security.mode) is None:
        able = [name for name, x in METHODS.items() if getattr(x, security.mode)]
        raise ValueError(
            f"method={security.method!r} does not cover mode={security.mode!r}. "
            f"Use one of {listing(able)}."
        )
    for name, value in (security.method_options or {}).items():
        if name not in method.settings:
            raise ValueError(
                f"method={security.method!r} has no option {name!r}. Its method_options are: "
                f"{listing(method.settings) or 'none'}."
            )
        kind = type(method.settings[name])
        if type(value) is not kind or (kind is int and value < 1):
            wanted = "True or False" if kind is bool else "a whole number of at least 1"
            raise ValueError(f"The method option {name!r} must be {wanted}, not {value!r}.")
    return method
