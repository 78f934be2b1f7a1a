"""Columns and series that look like input, and that nothing reads.

PyPSA takes a column of any name, so each of these would do nothing without a word.
"""

import re
from difflib import get_close_matches

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.grid.control_kinds import CONTROL_COLUMNS, RANGES
from pypsa_scuc.grid.interfaces import INTERFACE_COLUMNS, WEIGHTS
from pypsa_scuc.grid.ratings import RATING_COLUMNS
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.shedding import SHEDDING_COLUMNS
from pypsa_scuc.grid.tables import BRANCHES, OWN_SERIES, Tables, as_labels, is_unlisted_result
from pypsa_scuc.messages import listing, refuse, warn

_OF_CONTROLS = {*SHEDDING_COLUMNS, *(x for own in CONTROL_COLUMNS.values() for x in own)}
_PRICES = ("redispatch_cost_up", "redispatch_cost_down")
_OFFERS = ("reserve_up_max_pu", "reserve_down_max_pu", "reserve_up_cost", "reserve_down_cost")
_STATUS = ("status_set", "exclusive_group")
_STEPS = ("p_pu", "marginal_cost", "start_up_down_time", "start_up_cost")
_ZONES = ("p_forbidden_min_pu", "p_forbidden_max_pu")
_REACTIVE = ("q_min", "q_max", "q_set_at_p")
_OF_UNITS = ("outage_group", "reserve_area")
_OF_BRANCHES = ("outage_group", "i_nom_pu0", "i_nom_pu1")
_RAMP_RULES = ("ramp_from_dispatch", "ramp_limit_shut_down_reserve")
#: Our own columns by component: those that may be time series, and the static ones.
_VARYING: dict[str, tuple[str, ...]] = {
    "Bus": ("surplus_cost",),
    "Line": (*RATING_COLUMNS, "overload_cost"),
    "Transformer": (*RATING_COLUMNS, "overload_cost", "phase_shift"),
    "Generator": (*_PRICES, *_OFFERS, *_STATUS, *_ZONES),
    "Link": (*_PRICES, *_OFFERS, *_STATUS),
    "Process": (*_PRICES, *_STATUS),
    "StorageUnit": (*_PRICES, *_OFFERS),
    "Store": _PRICES,
    "Load": ("unserved_cost", "marginal_value"),
    "GlobalConstraint": ("p_set", "load_share", "shortfall_cost", *INTERFACE_COLUMNS),
}
_VARYING = {c: (*CONTROL_COLUMNS.get(c, ()), *own) for c, own in _VARYING.items()}
_STATIC = {
    "Bus": ("reserve_area", "v_mag_pu_min_emergency", "v_mag_pu_max_emergency"),
    "Line": (*_OF_BRANCHES, "voltage_ratio"),
    "Transformer": _OF_BRANCHES,
    "Generator": (
        *_OF_UNITS,
        *_RAMP_RULES,
        "weather_dependent",
        "load_shedding",
        *_REACTIVE,
    ),
    "Link": (*_OF_UNITS, *_RAMP_RULES, "weather_dependent", "control"),
    "ShuntImpedance": ("q_set", "p_in_load", "source_r", "source_x", "source_v_mag_pu"),
    "StorageUnit": _OF_UNITS,
    "Load": (*SHEDDING_COLUMNS, "q_set_at_p"),
    "GlobalConstraint": ("reserve_area", "largest_unit", "enforced", WEIGHTS),
}
_OURS = {x for table in (_VARYING, _STATIC) for columns in table.values() for x in columns}
#: Those that continue with a number, by component. Links have one of each for every port.
_BY_SIZE = ("s_max_pu_emergency", *RANGES)
_NUMBERED = {
    "Generator": (*_STEPS, *_ZONES),
    "Link": ("bus", "p", "efficiency", "delay", "cyclic_delay"),
    "Process": ("bus", "p", "rate", "delay", "cyclic_delay"),
}
#: PyPSA's rules of operation, which users also try on components that lack them.
_RULE = re.compile(
    r"committable|maintainable|inflow|standing_loss|max_hours|[pse]_(min|max)_pu|p_set|e_sum_m.."
    r"|min_(up|down)_time|(start_up|shut_down|stand_by|marginal)_cost|efficiency_(store|dispatch)"
)
#: Words by which other tools name what security depends on.
_TOPIC = re.compile(
    r"emergency|corrective|contingenc|outage|n_?minus_?1|^ramp|^reserve_|^redispatch|must_?run"
    r"|^in_service$|^rat(e|ing)_?[bc]$|^max_loading|^switchable$|^monitored$|^immune$",
    re.IGNORECASE,
)
_TRUE_BY_DEFAULT = ("in_service", "monitored", "active")
#: PyPSA's columns beside which data sets keep like ones of their own, such as length_m.
_DESCRIPTIVE = ["name", "type", "length", "location", "unit", "carrier", "nice_name", "color"]
#: Results of other steps, and what only this package's private copies hold.
_NO_INPUT = re.compile(r"scuc_.*|.*_opt(_\d+)?|mu_.*")


def warn_of_unread_input(tables: Tables) -> None:
    """Warn of all columns and series that have no effect. Refuse those that hide an outage."""
    for c in tables.n.components:
        if c.static.empty or c.name.endswith("Type") or c.name in ("SubNetwork", "Shape"):
            continue
        for column in c.static.columns.difference(c.defaults.index, sort=False):
            _check_column(c, str(column), c.static[column])
        for attr, frame in c.dynamic.items():
            if not frame.empty:
                _check_series(c, str(attr), frame, tables.snapshots)
    if tables.has_reserves:
        _warn_of_links_without_reserve(tables)
    for component in BRANCHES:
        least = tables.column(component, "v_ang_min", -np.inf)
        is_tighter = least > -tables.column(component, "v_ang_max", np.inf)
        if is_tighter.any():
            warn(
                f"v_ang_min has no effect for {listing(tables.static(component).index[is_tighter])}"
                ". Set v_ang_max, which holds in both directions."
            )


def _warn_of_links_without_reserve(tables: Tables) -> None:
    sectors = Sectors(tables)
    if (is_left_out := sectors.is_plant("Link") & ~sectors.gives_reserve("Link")).any():
        warn(
            f"The plants {listing(tables.static('Link').index[is_left_out])} give no reserve, and "
            "do not count as a largest unit. Write them from the fuel bus to the grid, with an "
            "efficiency above 0."
        )
    may_offer = tables.column("Link", "reserve_up_max_pu") != 0
    stores = sectors.store_of_link[sectors.sides["Link"].can_discharge & may_offer]
    if len(names := tables.static("Store").index[np.unique(stores[stores >= 0])]):
        warn(
            f"The stores {listing(names)} are behind links, and give no reserve. Write those that "
            "should as storage units, and set reserve_up_max_pu to 0 on the links of the others."
        )


def _check_column(c: pypsa.Components, column: str, values: pd.Series) -> None:
    if _is_read(c, column, _VARYING, _STATIC):
        return
    reason = _why_unread(c, column)
    says_nothing = {""} if column.lower() in _TRUE_BY_DEFAULT else {"", "False"}
    is_blank = set(as_labels(values.drop_duplicates())) <= says_nothing
    if reason and not is_blank:
        warn(f"The {c.name} column {column!r} has no effect. {reason}")


def _check_series(c: pypsa.Components, attr: str, frame: pd.DataFrame, solved: pd.Index) -> None:
    if attr == "active":
        refuse(
            [] if c.name in BRANCHES else frame.columns[frame.reindex(solved).isin([False]).any()],
            "The series 'active' takes out lines and transformers only, and not these "
            f"{c.name} assets",
            "Set their p_max_pu and p_min_pu to 0 in those snapshots, or for a load its p_set.",
        )
    elif attr in c.defaults.index and c.defaults.varying[attr]:
        if c.defaults.status[attr].startswith("Input"):
            _check_assets(c, attr, frame)
    elif not _is_read(c, attr, _VARYING):
        is_static = attr in c.defaults.index or _is_read(c, attr, _STATIC)
        reason = "It cannot vary in time, so set the column." if is_static else _why_unread(c, attr)
        warn(f"The {c.name} series {attr!r} is not read. {reason}".strip())
    elif attr in _OURS:
        _check_assets(c, attr, frame)
        if not solved.isin(frame.index).any():
            warn(f"The {c.name} series {attr!r} has none of the snapshots, and so has no effect.")


def _check_assets(c: pypsa.Components, attr: str, frame: pd.DataFrame) -> None:
    if len(unknown := frame.columns.difference(c.static.index)):
        warn(f"The {c.name} series {attr!r} names unknown assets: {listing(unknown)}.")


def _is_read(c: pypsa.Components, name: str, *tables: dict[str, tuple[str, ...]]) -> bool:
    """Tell whether a name is one of these columns, continues one with a number, or is a result."""
    known = {x for table in tables for x in table.get(c.name, ())}
    stem = name.rstrip("0123456789")
    number = name.removeprefix(stem)
    if number and stem in (*RATING_COLUMNS, *_OF_CONTROLS):
        if stem not in _BY_SIZE or number[0] == "0" or number == "1":
            raise ValueError(
                f"The {c.name} column {name!r} would have no effect. Call it {stem!r}. Only "
                "emergency ratings and corrective ranges of power take a size, from 2 on."
            )
        return stem in known
    is_result = name in OWN_SERIES.get(c.name, ()) or is_unlisted_result(name)
    is_numbered = bool(number) and stem in _NUMBERED.get(c.name, ())
    return name in known or is_numbered or is_result or bool(_NO_INPUT.fullmatch(name))


def _why_unread(c: pypsa.Components, name: str) -> str:
    """Return advice on a name that looks like input, and nothing for any other."""
    stem = name.rstrip("0123456789")
    owners = [x for x in _VARYING if stem in (*_VARYING[x], *_STATIC.get(x, ()))]
    owners += ["Generator"] * (stem != name and stem in _STEPS)
    if _RULE.fullmatch(name):
        return f"PyPSA has no such rule for a {c.name}."
    if owners:
        return f"It is read only for {listing(owners)}."
    inputs = c.defaults.index[c.defaults.status.str.startswith("Input")]
    inputs = inputs.difference(_DESCRIPTIVE, sort=False)
    known = [*_VARYING.get(c.name, ()), *_STATIC.get(c.name, ()), *inputs]
    for meant in get_close_matches(name.lower(), known, 1, 0.85):
        return f"Did you mean {meant!r}?"
    return "The manual lists the columns that are read." if _TOPIC.search(name) else ""
