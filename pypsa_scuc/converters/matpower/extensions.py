"""MATPOWER's interface flow limits and fixed zonal reserves."""

from collections import defaultdict

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.grid.interfaces import interface_attrs
from pypsa_scuc.grid.tables import BRANCHES, Asset


def add_interfaces(builder: NetworkBuilder, structs: dict[str, Floats]) -> None:
    """Add those of ``mpc.if``, whose map lists each branch with its direction as the sign."""
    members = structs.get("if.map", np.zeros((0, 2)))
    limits = structs.get("if.lims", np.zeros((0, 3)))
    if members.shape[1] != 2 or limits.shape[1] != 3:
        raise ValueError("mpc.if.map needs 2 columns, and mpc.if.lims 3.")
    component = {key: c for c in BRANCHES for key in builder.assets[c]}
    for number, lower, upper in limits:
        weights: dict[Asset, float] = defaultdict(float)
        for branch in members[members[:, 0] == number, 1]:
            if (key := f"branch {abs(branch):g}") not in component:
                raise ValueError(f"mpc.if.map names {key}, which the case does not have.")
            weights[component[key], key] += float(np.sign(branch))
        if not weights:
            raise ValueError(f"Interface {number:g} has no branch in mpc.if.map. Add its rows.")
        attrs = interface_attrs(weights) | {"lower": lower, "upper": upper}
        builder.add("GlobalConstraint", "interface", int(number), attrs)


def add_reserves(builder: NetworkBuilder, structs: dict[str, Floats], drop: Drop) -> None:
    """Add those of ``mpc.reserves``. A unit's reserve counts in every zone that it is in."""
    if "reserves.req" not in structs:
        return
    units = list(builder.assets["Generator"].values())
    required = structs["reserves.req"].ravel()
    zones = structs.get("reserves.zones", np.ones((1, len(units)))) != 0
    if zones.shape != (len(required), len(units)):
        raise ValueError("mpc.reserves.zones needs a row for each req, and a column for each unit.")
    is_able = zones.any(0)
    is_whole = (zones == is_able).all(1)
    if (zones[~is_whole].sum(0) > 1).any():
        drop.require("reserves", "The zones of mpc.reserves overlap, which cannot be modelled.")
        return
    cost, most = (
        _by_unit(x, structs.get(f"reserves.{x}", np.full(len(units), y)).ravel(), is_able)
        for x, y in (("cost", 0), ("qty", np.inf))
    )
    areas = np.where(is_whole, "", [f"zone {i + 1}" for i in range(len(zones))])
    for i, unit in enumerate(units):
        # MATPOWER also holds it to what a unit can ramp in ten minutes.
        share = min(
            most[i] / unit["p_nom"] if most[i] < np.inf else 1, unit.get("ramp_limit_corrective", 1)
        )
        unit |= {"reserve_up_cost": cost[i], "reserve_up_max_pu": share}
        unit["reserve_area"] = str(max(areas[zones[:, i]], default=""))
    for i, (area, megawatts) in enumerate(zip(areas, required), 1):
        attrs = {"type": "reserve_up", "sense": ">=", "constant": megawatts}
        builder.add("GlobalConstraint", "reserves", i, attrs | {"reserve_area": str(area)})


def _by_unit(name: str, values: Floats, is_able: np.ndarray) -> Floats:
    """Return a value for every unit, of those for all or for the units in any zone."""
    if len(values) not in (len(is_able), is_able.sum()):
        raise ValueError(f"mpc.reserves.{name} needs a value for each unit.")
    spread = np.zeros(len(is_able))
    spread[is_able] = values[is_able] if len(values) == len(is_able) else values
    return spread
