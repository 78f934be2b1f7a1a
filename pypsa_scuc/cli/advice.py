"""Messages advise Python. In a terminal they must advise flags."""

import re
import shlex
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields

from pypsa_scuc.messages import refuse
from pypsa_scuc.options import Security

_SOLVE_FIRST = "Run 'pypsa-scuc solve' on it first."
_SENTENCES = {
    r"See n\.meta\['conversion'\]\.": "'pypsa-scuc convert --json' lists them all.",
    r"See result\.skipped\.": "--json lists them all.",
    r" attach_units returns the values\.": "",
    r"Run n\.optimize\(\) or n\.lpf.*says why\.": _SOLVE_FIRST,
    r"Call n\.security\.clear_market.*generators_t\.p\.": "Leave out --stored-dispatch.",
    r"n\.optimize with ": "'pypsa-scuc solve' with ",
    r", as n\.optimize\.fix_optimal_capacities\(\) does": "",
    r"Call n\.optimize\.fix_optimal_capacities\(\)": "Fix the capacities",
    r"Call n\.set_scenarios": "Give a network with scenarios",
    r"Take n\.get_scenario\(name\)": "Take a file with one scenario",
    r"n\.meta\[('\w+')\]": r"The network's meta entry \1",
    r"\bSecurity\(((?:[^()]|\([^()]*\))*)\)": r"\1",
}
_FLAGS = {
    name: name.replace("_", "-")
    for name in (
        *(x.name for x in fields(Security)),
        *("decimal", "dayfirst", "timezone", "step", "drop", "days", "contingencies", "snapshot"),
        *("markup", "zones", "horizon", "overlap", "derating", "couplers"),
        *("gsk", "min_ram", "threshold", "presolve"),
    )
} | {"solver_name": "solver", "typical": "typical-units"}
_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\([^)]*\)|<[^>]*>|\.\.\.|True|False|\d+(?:\.\d+)?(?:e-?\d+)?|"
#: The first branch passes over the names that users have given.
_OPTION = re.compile(rf"(?<![\w=]){_QUOTED}(?!\w)|\b(?P<name>\w+)=(?P<value>{_VALUE})")
_COLUMNS = re.compile(rf"columns=\{{({_QUOTED}): ({_QUOTED}|None)\}}")


def in_flags(message: object, table: str = "") -> str:
    """Reword a message. `table` is "profiles" or "units", if it is about one of those."""
    flags = _FLAGS | ({"sheet": f"{table}-sheet"} if table else {})

    def column_flag(found: re.Match[str]) -> str:
        if found[2] == "None":
            return f"--{table}-ignore {found[1]}"
        return f"--{table}-column {found[1]} {found[2]}"

    def flag(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        if name not in flags:
            return found[0]
        if value in ("True", "False", "...", ""):
            return f"--{'no-' * (value == 'False')}{flags[name]}"
        value = re.sub(r"\('([A-Z]\w+)', '([^']*)'\)", r"'\1:\2'", value)
        words = re.findall(rf"<[^>]*>|{_QUOTED}|[^\s,()\[\]]+", value)
        plain = (shlex.quote(x[1:-1]) if x[0] in "'\"" else x for x in words)
        return " ".join([f"--{flags[name]}", *plain])

    text = str(message)
    for pattern, replacement in _SENTENCES.items():
        text = re.sub(pattern, replacement, text)
    return _OPTION.sub(flag, _COLUMNS.sub(column_flag, text) if table else text)


def refuse_flags(arguments: Namespace, names: Iterable[str], when: str) -> None:
    """Refuse those of these flags that are given."""
    given = [f"--{x.replace('_', '-')}" for x in names if _is_given(getattr(arguments, x))]
    refuse(given, f"These flags have no effect {when}", "Leave them out.")


def _is_given(value: object) -> bool:
    return value is not None and value is not False
