"""The rows of ``gen.csv``: thermal units, renewables and storage."""

from math import ceil, isnan, nan, sqrt

import numpy as np

from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NetworkBuilder, power_range
from pypsa_scuc.converters.rts_gmlc.folder import Folder, Row
from pypsa_scuc.converters.tables.text import fold

_STARTS = ("Hot", "Warm", "Cold")
_TEXTS = ("GEN UID", "Bus ID", "Category", "Unit Type")
_NUMBERS = (
    "MW Inj", "PMax MW", "PMin MW", "Min Down Time Hr", "Min Up Time Hr", "Ramp Rate MW/Min",
    "Non Fuel Start Cost $", "Non Fuel Shutdown Cost $", "Fuel Price $/MMBTU", "HR_avg_0", "VOM",
    "Pump Load MW", "Storage Roundtrip Efficiency", "V Setpoint p.u.", "QMax MVAR", "QMin MVAR",
    *(f"Start Time {x} Hr" for x in _STARTS), *(f"Start Heat {x} MBTU" for x in _STARTS),
)  # fmt: skip
#: Stands for a start time that is not known.
_UNKNOWN = 9999
#: Turns a heat rate in BTU per kWh into MMBTU per MWh, and GWh into MWh.
_THOUSAND = 1000
#: The minutes for a move after an outage.
_CORRECTIVE_MINUTES = 10


def add_units(
    builder: NetworkBuilder,
    folder: Folder,
    buses: dict[str, str],
    reserve_minutes: dict[str, float],
) -> None:
    """Add all units. `reserve_minutes` is the time to deliver reserve, by eligible category.

    The empty category stands for all thermal units.
    """
    reservoirs = _reservoirs(folder)
    units = folder.rows("gen.csv", _TEXTS, _NUMBERS)
    initial = folder.initial_states([row["GEN UID"] for row in units])
    for index, row in enumerate(units, 1):
        name = row["GEN UID"]
        if row["Bus ID"] not in buses:
            raise ValueError(f"The bus {row['Bus ID']!r} of {name} is not in bus.csv. Add it.")
        minutes = reserve_minutes.get(fold(row["Category"]), 0) if row["Category"] else 0
        attrs = {"bus": buses[row["Bus ID"]], "carrier": row["Category"] or row["Unit Type"]}
        most = folder.series("Generator", name, "PMax MW")
        component = "Generator"
        if most is not None:
            least = folder.series("Generator", name, "PMin MW")
            attrs |= _renewable(row, least, most)
        elif name in reservoirs:
            component = "StorageUnit"
            attrs |= _storage(row, reservoirs[name], folder)
        else:
            attrs |= _thermal(builder, row) | _initial_state(*initial.get(name, [nan])[:2])
            minutes = minutes or reserve_minutes.get("", 0)
        if component == "Generator" and "QMax MVAR" in row:
            attrs |= _voltage_control(row, builder.assets["Bus"][attrs["bus"]])
        attrs["reserve_up_max_pu"] = min(
            minutes and minutes * row["Ramp Rate MW/Min"] / attrs["p_nom"], 1.0
        )
        builder.add(component, "gen", index, attrs, name)


def _voltage_control(row: Row, bus: Attrs) -> Attrs:
    """Return a unit's reactive range. With one, it holds the voltage unless its bus is PQ."""
    attrs = {"q_min": row.get("QMin MVAR", 0.0), "q_max": row["QMax MVAR"]}
    if bus["control"] != "PQ" and attrs["q_min"] < attrs["q_max"]:
        attrs["control"] = bus["control"]
        bus["v_mag_pu_set"] = row.get("V Setpoint p.u.", 1.0)
    return attrs


def _reservoirs(folder: Folder) -> dict[str, Row]:
    volumes = ("Max Volume GWh", "Initial Volume GWh")
    rows = folder.rows("storage.csv", ("GEN UID", "Storage", "position"), volumes)
    return {row["GEN UID"]: row for row in rows if fold(row["position"]) == "head"}


def _renewable(row: Row, least: np.ndarray | None, most: np.ndarray) -> Attrs:
    p_nom = row["PMax MW"] or 1.0
    return {
        "p_nom": p_nom,
        "p_min_pu": 0.0 if least is None else least / p_nom,
        "p_max_pu": most / p_nom,
        "marginal_cost": row["VOM"],
    }


def _storage(row: Row, reservoir: Row, folder: Folder) -> Attrs:
    attrs = power_range(row["GEN UID"], -row["Pump Load MW"], row["PMax MW"])
    inflow = folder.series("Generator", reservoir["Storage"], "Natural_Inflow", row["GEN UID"])
    one_way = sqrt(row["Storage Roundtrip Efficiency"] / 100) or 1.0
    return attrs | {
        "max_hours": _THOUSAND * reservoir["Max Volume GWh"] / attrs["p_nom"],
        "state_of_charge_initial": _THOUSAND * reservoir["Initial Volume GWh"],
        "inflow": 0.0 if inflow is None else inflow,
        "efficiency_store": one_way,
        "efficiency_dispatch": one_way,
        "marginal_cost": row["VOM"],
    }


def _thermal(builder: NetworkBuilder, row: Row) -> Attrs:
    attrs = power_range(row["GEN UID"], row["PMin MW"], row["PMax MW"])
    if not row["PMax MW"]:
        return attrs
    per_minute = row["Ramp Rate MW/Min"] / attrs["p_nom"]
    hourly = min(60 * per_minute, 1)
    up_time = ceil(row["Min Up Time Hr"])
    down_time = ceil(row["Min Down Time Hr"])
    is_on = row["MW Inj"] > 0
    attrs |= {
        "committable": True,
        "min_up_time": up_time,
        "min_down_time": down_time,
        "up_time_before": max(up_time, 1) * is_on,
        "down_time_before": max(down_time, 1) * (not is_on),
        "ramp_limit_up": hourly,
        "ramp_limit_down": hourly,
        "ramp_limit_start_up": max(hourly, attrs["p_min_pu"]),
        "ramp_limit_shut_down": max(hourly, attrs["p_min_pu"]),
        "ramp_limit_corrective": min(_CORRECTIVE_MINUTES * per_minute, 1),
        "shut_down_cost": row["Non Fuel Shutdown Cost $"],
    }
    return attrs | _fuel_cost(builder, row) | _start_up_costs(row, down_time)


def _initial_state(hours: float, power: float = nan) -> Attrs:
    if isnan(hours):
        return {}
    up, down = (ceil(max(x, 0)) for x in (hours, -hours))
    return {"up_time_before": up, "down_time_before": down, "p_init": power}


def _fuel_cost(builder: NetworkBuilder, row: Row) -> Attrs:
    """Return the curve from the average heat rate at the first point, and the later increments."""
    points = [i for i in range(len(row)) if not isnan(row.get(f"output pct {i}", nan))]
    if not points:
        raise ValueError(
            f"{row['GEN UID']} has no Output_pct_0 in gen.csv, and no series. Add one."
        )
    power = row["PMax MW"] * np.array([row[f"output pct {i}"] for i in points])
    heat_rates = np.array([row["HR_avg_0"], *(row.get(f"hr incr {i}", nan) for i in points[1:])])
    prices = heat_rates / _THOUSAND * row["Fuel Price $/MMBTU"] + row["VOM"]
    cost = np.cumsum(prices * np.diff(power, prepend=0))
    return builder.piecewise_cost(row["GEN UID"], power, cost, row["PMin MW"], row["PMax MW"])


def _start_up_costs(row: Row, down_time: int) -> Attrs:
    """Return the hot, warm and cold starts that can follow the minimum down time."""
    costs = {}
    for kind in _STARTS:
        hours = row[f"Start Time {kind} Hr"]
        offline = down_time if kind == "Hot" or hours >= _UNKNOWN else max(ceil(hours), down_time)
        fuel = row[f"Start Heat {kind} MBTU"] * row["Fuel Price $/MMBTU"]
        costs[offline] = fuel + row["Non Fuel Start Cost $"]
    (_, first), *later = sorted(costs.items())
    attrs = {"start_up_cost": first}
    for number, (offline, cost) in enumerate(later, 2):
        attrs |= {f"start_up_down_time{number}": offline, f"start_up_cost{number}": cost}
    return attrs
