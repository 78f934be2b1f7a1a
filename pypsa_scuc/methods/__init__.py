"""The one loop, and the methods that plug into it.

``options.METHODS`` names them. Each is the `METHOD` of the module of that name.
"""

from importlib import import_module
from typing import Any

from pypsa_scuc import options
from pypsa_scuc.messages import listing
from pypsa_scuc.options import Security
from pypsa_scuc.search.method import Method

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
        _check_setting(name, value, method.settings[name])
    return method


def _check_setting(name: str, value: Any, default: object) -> None:
    if isinstance(default, bool):
        is_valid, wanted = type(value) is bool, "True or False"
    elif isinstance(default, int):
        is_valid, wanted = type(value) is int and value >= 1, "a whole number of at least 1"
    else:
        is_valid, wanted = type(value) in (int, float) and 0 <= value <= 1, "a share from 0 to 1"
    if not is_valid:
        raise ValueError(f"The method option {name!r} must be {wanted}, not {value!r}.")
