"""What a column of unit data stands for, and how its unit converts to PyPSA's."""

import re
from typing import NamedTuple

import pandas as pd

from pypsa_scuc.converters.tables.resizing import in_snapshots
from pypsa_scuc.converters.tables.text import MEGAWATTS, SHARES, fold, split_heading

TIMES = ("min_up_time", "min_down_time", "up_time_before", "down_time_before")
COMMITMENT = (
    *TIMES, "start_up_cost", "shut_down_cost", "stand_by_cost", "status_set", "ramp_limit_start_up",
    "ramp_limit_shut_down",
)  # fmt: skip
_STEPS = (
    "p_pu", "marginal_cost", "start_up_cost", "start_up_down_time", "p_forbidden_min_pu",
    "p_forbidden_max_pu",
)  # fmt: skip
UNIT_COLUMNS = (
    *COMMITMENT, "committable", "active", "p_nom", "p_min_pu", "p_max_pu", "p_init",
    "marginal_cost", "ramp_limit_up", "ramp_limit_down", "ramp_limit_corrective", "reserve_up_cost",
    "reserve_up_max_pu", "reserve_down_max_pu", "reserve_down_cost", "p_forbidden_min_pu",
    "p_forbidden_max_pu", *(f"{stem}{number}" for stem in _STEPS for number in range(2, 21)),
)  # fmt: skip
_BY_OWN_NAME = {fold(x): x for x in UNIT_COLUMNS}
#: The headings that say which unit a row is, the surest first.
KEYS = (
    "name", "unit", "generator", "index", "gen uid", "unit name", "generator name", "gen name",
    "plant", "plant name", "uid", "unit id", "generator id", "id", "gen", "",
)  # fmt: skip
#: Text that describes a unit, and decides nothing.
DESCRIPTIONS = (
    "fuel", "fuel type", "type", "unit type", "unit group", "category", "technology", "carrier",
    "owner", "operator", "comment", "comments", "note", "notes", "remark", "remarks",
    "description",
)  # fmt: skip
_RAMPS = ("ramp_limit_up", "ramp_limit_down")
_MIN = "(min|minimum)"
_MAX = "(max|maximum)"
_OUTPUT = "(p|power|output|generation|capacity|load)"
#: Other names, without their spaces and signs: the attributes, and the unit where none is stated.
_SYNONYMS = {
    f"{_MAX}{_OUTPUT}|{_OUTPUT}{_MAX}|(installed|net|nameplate)?capacity": (("p_nom",), "mw"),
    f"{_MIN}(stable)?({_OUTPUT}|level)|{_OUTPUT}{_MIN}": (("p_min_pu",), "mw"),
    f"{_MIN}(up|on|run)(time)?": (("min_up_time",), None),
    f"{_MIN}(down|off)(time)?": (("min_down_time",), None),
    f"{_MAX}?ramp(ing)?(rate|limit)?": (_RAMPS, None),
    f"{_MAX}?(rampup|upramp)(rate|limit)?|ramp(rate|limit)up": (_RAMPS[:1], None),
    f"{_MAX}?(rampdown|downramp)(rate|limit)?|ramp(rate|limit)down": (_RAMPS[1:], None),
    "startup(ramp|limit)(limit)?": (("ramp_limit_start_up",), None),
    "shutdown(ramp|limit)(limit)?": (("ramp_limit_shut_down",), None),
    "(marginal|variable|energy)costs?": (("marginal_cost",), "$/mwh"),
    "start(up)?costs?": (("start_up_cost",), "$"),
    "(shutdown|stop)costs?": (("shut_down_cost",), "$"),
    "(noload|standby)costs?": (("stand_by_cost",), "$/h"),
    "initial(power|output)": (("p_init",), "mw"),
}
_HOURS = {"h": 1.0, "min": 1 / 60}
_MONEY = {"$": 1.0, "k$": 1e3}


class Quantity(NamedTuple):
    """The attributes that a column sets, and its unit: "" for PyPSA's, None if that is open."""

    attrs: tuple[str, ...]
    unit: str | None


def quantity(heading: object) -> Quantity | None:
    """Return what a heading stands for."""
    names, unit = split_heading(heading)
    for name, stated in [(fold(heading), ""), *((x, unit) for x in names)]:
        if name in _BY_OWN_NAME:
            return Quantity((_BY_OWN_NAME[name],), stated)
        for pattern, (attrs, usual) in _SYNONYMS.items():
            if re.fullmatch(pattern, re.sub(r"[ .-]", "", name)):
                return Quantity(attrs, stated or usual)
    return None


def is_per_unit(attr: str) -> bool:
    """Tell whether PyPSA counts an attribute in shares of `p_nom`."""
    return attr.startswith("ramp_limit") or "_pu" in attr


def in_hours(attr: str, values: pd.Series, unit: str) -> pd.Series | None:
    """Return a time in hours, if its unit says how."""
    is_time = attr in TIMES or attr.startswith("start_up_down_time")
    return values * _HOURS[unit] if is_time and unit in _HOURS else None


def converted(
    attr: str, values: pd.Series, unit: str, p_nom: pd.Series, step: float
) -> pd.Series | None:
    """Return values in PyPSA's unit, for snapshots of `step` hours; None if the unit is unfit."""
    amount, _, per = unit.partition("/")
    if not unit:
        return values
    if (hours := in_hours(attr, values, unit)) is not None:
        return in_snapshots(hours, step)
    if attr in ("p_nom", "p_init"):
        return values * MEGAWATTS[unit] if unit in MEGAWATTS else None
    if is_per_unit(attr) and amount in (*MEGAWATTS, *SHARES):
        share = values * SHARES[amount] if amount in SHARES else values * MEGAWATTS[amount] / p_nom
        if per in _HOURS and attr.startswith("ramp_limit") and attr != "ramp_limit_corrective":
            return share * step / _HOURS[per]
        return None if per else share
    if "cost" in attr and amount in _MONEY:
        factor = _price_factors(attr, p_nom).get(per)
        return None if factor is None else values * _MONEY[amount] * factor
    return None


def _price_factors(attr: str, p_nom: pd.Series) -> dict[str, float | pd.Series]:
    """Return by what a cost is multiplied, for each unit that it may be counted per."""
    if attr.startswith("marginal_cost"):
        return {f"{name}h": 1 / size for name, size in MEGAWATTS.items()}
    if attr.startswith("reserve"):
        return {"mw": 1, "mwh": 1}
    if attr == "stand_by_cost":
        return {"": 1, "h": 1}
    return {"": 1, "start": 1, "mw": p_nom}
