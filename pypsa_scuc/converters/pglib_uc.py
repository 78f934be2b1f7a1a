"""pglib-uc files (Knueven, Ostrowski and Watson, 2020): hourly, with one reserve and no grid."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import Attrs, add_assets, cost_steps, scaled_range
from pypsa_scuc.converters.documents import MOST_VALUES
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.records import Record
from pypsa_scuc.messages import refuse

_BUS = "system"
#: MW. The files round their numbers.
_ROUNDING = 1e-4


def is_pglib_uc(document: dict[str, Any]) -> bool:
    """Tell whether a parsed file is meant to be of this format."""
    return "thermal_generators" in document or "time_periods" in document


def from_pglib_uc(document: dict[str, Any], drop: Drop) -> pypsa.Network:
    """Return the network of a parsed file."""
    case = Record("The pglib-uc file", document, drop)
    case.steps = _whole(case, "time_periods", least=1)
    sections = ("thermal_generators", "renewable_generators")
    units = sum(len(case.section(key, {}).content) for key in sections)
    if case.steps * max(units, 100) > MOST_VALUES:
        raise case.error("time_periods", f"gives more than the limit of {MOST_VALUES:,} values")
    thermal = {name: _thermal_unit(x) for name, x in case.records("thermal_generators")}
    renewable = {name: _renewable_unit(x) for name, x in case.records("renewable_generators", {})}
    refuse(
        sorted(thermal.keys() & renewable.keys()),
        "These names are both of a thermal and of a renewable generator",
        "Rename one.",
    )
    demand = {"bus": _BUS, "p_set": case.series("demand")}
    reserve = {"type": "reserve_up", "sense": ">=", "p_set": case.series("reserves", least=0)}
    case.close()

    n = pypsa.Network()
    n.set_snapshots(pd.RangeIndex(case.steps))
    n.add("Carrier", "AC")
    n.add("Bus", _BUS, carrier="AC")
    add_assets(n, "Load", {"demand": demand})
    add_assets(n, "Generator", thermal | renewable)
    add_assets(n, "GlobalConstraint", {"spinning": reserve})
    return n


def _thermal_unit(unit: Record) -> Attrs:
    least = unit.number("power_output_minimum", least=0)
    most = unit.number("power_output_maximum", least=least)
    scale = most or 1
    attrs = {
        "bus": _BUS,
        "committable": True,
        "p_nom": most,
        "p_min_pu": least / scale,
        "min_up_time": _whole(unit, "time_up_minimum"),
        "min_down_time": _whole(unit, "time_down_minimum"),
        "status_set": 1.0 if _whole(unit, "must_run", most=1) else np.nan,
        "ramp_from_dispatch": True,
    }
    attrs |= _production_costs(unit, least, most)
    attrs |= _start_up_costs(unit)
    attrs |= _ramps(unit, least, most)
    return attrs | _state_before(unit)


def _production_costs(unit: Record, least: float, most: float) -> Attrs:
    key = "piecewise_production"
    power, cost = _pairs(unit, key, "mw")
    is_whole_range = abs(power[0] - least) < _ROUNDING and abs(power[-1] - most) < _ROUNDING
    if not is_whole_range or (np.diff(power) <= 0).any():
        raise unit.error(key, "must rise from power_output_minimum to power_output_maximum")
    return cost_steps(power, cost, np.diff(cost) / np.diff(power), most)


def _start_up_costs(unit: Record) -> Attrs:
    lag, cost = _pairs(unit, "startup", "lag")
    if (np.diff(lag) <= 0).any() or (lag % 1).any() or (np.diff(cost, prepend=0) < 0).any():
        raise unit.error("startup", "must have whole lags that rise, and costs that do not fall")
    attrs = {"start_up_cost": cost[0]}
    for i in range(1, len(cost)):
        attrs |= {f"start_up_cost{i + 1}": cost[i], f"start_up_down_time{i + 1}": lag[i]}
    return attrs


def _ramps(unit: Record, least: float, most: float) -> Attrs:
    """Cap starts too, as the file's ramps apply to the output above the minimum."""
    up, down, start, stop = (
        unit.number(f"ramp_{x}_limit", least=0) for x in ("up", "down", "startup", "shutdown")
    )
    limits = {"up": up, "down": down, "start_up": min(start, least + up), "shut_down": stop}
    if min(stop, most) > least + down + _ROUNDING:
        limits |= {"shut_down": least + down, "shut_down_reserve": stop}
    return {f"ramp_limit_{name}": min(mw / (most or 1), 1) for name, mw in limits.items()}


def _state_before(unit: Record) -> Attrs:
    is_on = _whole(unit, "unit_on_t0", most=1)
    up = _whole(unit, "time_up_t0")
    down = _whole(unit, "time_down_t0")
    power = unit.number("power_output_t0", least=0)
    if (up > 0, down > 0) != (is_on, not is_on) or (power > _ROUNDING and not is_on):
        raise unit.error("unit_on_t0", "contradicts time_up_t0, time_down_t0 or power_output_t0")
    return {"up_time_before": up, "down_time_before": down, "p_init": power}


def _renewable_unit(unit: Record) -> Attrs:
    least = unit.series("power_output_minimum")
    most = unit.series("power_output_maximum")
    if (least > most).any():
        raise unit.error("power_output_minimum", "must not exceed power_output_maximum")
    attrs = {"bus": _BUS} | scaled_range(least, most)
    return attrs | {"reserve_up_max_pu": 0.0, "ramp_from_dispatch": False}


def _pairs(unit: Record, key: str, quantity: str) -> Floats:
    """Return the quantities and the costs of a list of objects."""
    given = unit.get(key)
    if not isinstance(given, list) or not 0 < len(given) <= 100:
        raise unit.error(key, "must be a list of 1 to 100 objects")
    pairs = []
    for content in given:
        point = Record(f"{unit.name}, {key!r}", content, unit.drop)
        pairs.append((point.number(quantity, least=0), point.number("cost")))
        point.close()
    return np.array(pairs).T


def _whole(record: Record, key: str, least: int = 0, most: int = 1_000_000) -> int:
    value = record.number(key, least=least)
    if value % 1 or value > most:
        raise record.error(key, f"must be a whole number from {least} to {most:,}")
    return int(value)
