"""Generators and storage. The file's costs are per time step, and become per hour."""

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import Attrs, cost_steps, scaled_range
from pypsa_scuc.converters.records import Record

#: Only an AC power flow would read these.
_REACTIVE = ("Minimum reactive power (MVAr)", "Maximum reactive power (MVAr)")


def refuse_candidate(asset: Record) -> None:
    """Refuse an asset that is still to be built."""
    key = "Investment cost ($)"
    if asset.series(key, 0).any():
        asset.refuse(key, "cannot be modelled. Without it the asset counts as built.")


def thermal_unit(unit: Record, hours: float, version: str) -> Attrs:
    """Return the attributes of a committable generator."""
    # Reserve from a unit that is off is refused with its requirement.
    unit.skip(*_REACTIVE, "Non-spinning reserve capacity (MW)")
    refuse_candidate(unit)
    power = unit.curve("Production cost curve (MW)")
    cost = unit.curve("Production cost curve ($)") / hours
    if len(power) == len(cost):
        power, cost = np.broadcast_arrays(power, cost)
    width = np.diff(power, axis=0)
    if power.shape != cost.shape or (width < 0).any() or (power < 0).any():
        raise unit.error(
            "Production cost curve (MW)", "must rise from 0 or more, with a cost for each point"
        )
    rise = np.diff(cost, axis=0)
    if ((width == 0) & (rise != 0)).any():
        raise unit.error("Production cost curve ($)", "has two costs for the same output")
    slope = np.divide(rise, width, np.zeros(width.shape), where=width > 0)
    for i in range(1, len(slope)):
        slope[i] = np.where(width[i] > 0, slope[i], slope[i - 1])
    p_nom = power.max()
    scale = p_nom or 1
    attrs = {
        "committable": True,
        "p_nom": p_nom,
        "p_min_pu": power[0] / scale,
        "p_max_pu": power[-1] / scale,
    }
    attrs |= cost_steps(power, cost, slope, scale)
    attrs |= _ramps(unit, power[0], scale, version)
    attrs["shut_down_cost"] = unit.number("Shutdown cost ($)", 0, least=0)
    return attrs | _start_ups(unit, hours) | _status(unit, hours)


def profiled_unit(unit: Record, hours: float) -> Attrs:
    """Return the attributes of a generator without commitment."""
    unit.skip(*_REACTIVE)
    refuse_candidate(unit)
    least, most = unit.series("Minimum power (MW)", 0), unit.series("Maximum power (MW)")
    return scaled_range(least, most) | {"marginal_cost": unit.series("Cost ($/MW)") / hours}


def storage_unit(unit: Record, hours: float, group: int) -> tuple[Attrs, Attrs, Attrs]:
    """Return a store and its two links. PyPSA's storage unit has no minimum level or rate."""
    unit.skip(*_REACTIVE, "Apparent power limit (MVA)")
    refuse_candidate(unit)
    least = np.full(unit.steps, unit.series("Minimum level (MWh)", 0))
    most = np.full(unit.steps, unit.series("Maximum level (MWh)", least=0))
    least[-1] = max(least[-1], unit.number("Last period minimum level (MWh)", least[-1]))
    most[-1] = min(most[-1], unit.number("Last period maximum level (MWh)", most[-1]))
    kept = 1 - unit.series("Loss factor", 0, least=0)
    e_nom = most.max() or 1
    if (kept < 0).any():
        raise unit.error("Loss factor", "must be at most 1")
    store = {
        "e_nom": e_nom,
        "e_min_pu": least / e_nom,
        "e_max_pu": most / e_nom,
        "standing_loss": 1 - kept ** (1 / hours),
        # PyPSA spares the initial level the first step's loss.
        "e_initial": unit.number("Initial level (MWh)", 0) * kept[0],
    }
    exclusive = unit.series("Allow simultaneous charging and discharging", True) == 0
    links = []
    for way in ("charge", "discharge"):
        efficiency = unit.series(f"{way.title()} efficiency", 1, least=1e-6)
        # The file's rates are at the grid, a link's at its input.
        gain = efficiency if way == "discharge" else 1
        low = unit.series(f"Minimum {way} rate (MW)", 0, 0) / gain
        high = unit.series(f"Maximum {way} rate (MW)", least=0) / gain
        p_nom = high.max() or 1
        link = {
            "p_nom": p_nom,
            "p_min_pu": low / p_nom,
            "p_max_pu": high / p_nom,
            "efficiency": efficiency,
            "marginal_cost": unit.series(f"{way.title()} cost ($/MW)") * gain / hours,
            "committable": bool(low.any() or exclusive.any()),
            "reserve_up_max_pu": 0.0,
        }
        if exclusive.any():
            link["exclusive_group"] = np.where(exclusive, group, np.nan)
        links.append(link)
    return store, links[0], links[1]


def _steps(value: float, hours: float) -> int:
    return int(np.ceil(value / hours - 1e-9))


def _start_ups(unit: Record, hours: float) -> Attrs:
    costs, delays = (
        np.atleast_1d(unit.numbers(*x, least=0))
        for x in (("Startup costs ($)", [0]), ("Startup delays (h)", [1]))
    )
    if len(costs) != len(delays) or not len(costs) or (np.diff([costs, delays]) < 0).any():
        raise unit.error("Startup costs ($)", "must rise with 'Startup delays (h)', one for each")
    attrs = {"start_up_cost": costs[0]}
    for i in range(1, len(costs)):
        attrs |= {
            f"start_up_cost{i + 1}": costs[i],
            f"start_up_down_time{i + 1}": _steps(delays[i], hours),
        }
    return attrs


def _ramps(unit: Record, p_min: Floats, p_nom: float, version: str) -> Attrs:
    """Cap starts and stops too, as the file's ramps apply to the output above the minimum."""
    up, down, start, stop = (
        unit.number(f"{x} limit (MW)", np.inf, 0)
        for x in ("Ramp up", "Ramp down", "Startup", "Shutdown")
    )
    if min(up, down, start, stop) >= p_nom:
        return {}
    if np.ptp(p_min):
        raise unit.error(
            "Production cost curve (MW)",
            "has a minimum that varies in time, which cannot be modelled with ramp limits",
        )
    limits = {"up": up, "down": down, "start_up": min(max(start, p_min[0]), p_min[0] + up)}
    limits["shut_down"] = min(stop, p_min[0] + down)
    # Reserve counts in the shut-down limit from version 0.5, and in the ramp down before that.
    with_reserve = stop if version >= "0.5" else p_min[0] + down
    if min(with_reserve, p_nom) > limits["shut_down"]:
        limits["shut_down_reserve"] = with_reserve
    attrs = {f"ramp_limit_{name}": min(mw / p_nom, 1) for name, mw in limits.items()}
    return attrs | ({"ramp_from_dispatch": True} if version >= "0.5" else {})


def _status(unit: Record, hours: float) -> Attrs:
    before = unit.number("Initial status (h)")
    if not before:
        raise unit.error("Initial status (h)", "must not be 0")
    p_init = unit.number("Initial power (MW)", least=0)
    if before < 0 and p_init > 1e-3:
        raise unit.error("Initial power (MW)", "must be 0 for a unit that is off")
    given = unit.get("Commitment status", None)
    is_series = isinstance(given, list)
    given = given if is_series else [given]
    if (is_series and len(given) != unit.steps) or not all(x in (None, True, False) for x in given):
        raise unit.error("Commitment status", "must have true, false or null for each time step")
    status = np.array(given, float)
    must_run = unit.series("Must run?", False) != 0
    if (must_run & (status == 0)).any():
        raise unit.error("Commitment status", "contradicts 'Must run?'")
    status = np.where(must_run, 1, status)
    return {
        "min_up_time": _steps(unit.number("Minimum uptime (h)", 1, 0), hours),
        "min_down_time": _steps(unit.number("Minimum downtime (h)", 1, 0), hours),
        "up_time_before": _steps(max(before, 0), hours),
        "down_time_before": _steps(max(-before, 0), hours),
        "p_init": p_init,
    } | ({} if np.isnan(status).all() else {"status_set": status})
