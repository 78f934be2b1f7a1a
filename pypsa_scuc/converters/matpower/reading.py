"""From the tables of a case to a network."""

from pathlib import Path

import numpy as np
import pypsa

from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NO_RATING, NetworkBuilder, power_range
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.matpower.case import load_case
from pypsa_scuc.converters.matpower.constants import COLUMN, CONSTANTS, DC_COLUMN
from pypsa_scuc.converters.matpower.extensions import add_interfaces, add_reserves
from pypsa_scuc.grid.interfaces import interface_attrs
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import NO_COST, refuse

Tables = dict[str, Floats]
#: The key of each bus, by its number.
Buses = dict[float, str]
_ENDS = [COLUMN["F_BUS"], COLUMN["T_BUS"]]
#: The columns of each table that name buses.
_BUS_COLUMNS = {"gen": [COLUMN["GEN_BUS"]], "branch": _ENDS, "dcline": _ENDS}


def read_matpower(path: Path, drop: Drop) -> pypsa.Network:
    """Return the network of a ``.m`` or ``.mat`` file."""
    case = load_case(path, drop)
    tables = case.tables
    _check_bus_numbers(tables)
    builder = NetworkBuilder()
    buses = _add_buses(builder, tables["bus"])
    base = tables["baseMVA"].item()
    for i, (row, is_active) in enumerate(zip(tables["branch"], _in_service(tables, "branch"))):
        bus0, bus1 = (buses[x] for x in row[_ENDS])
        _add_branch(builder, i + 1, row, base, {"bus0": bus0, "bus1": bus1, "active": is_active})
    _add_dc_lines(builder, tables, buses)
    _add_generators(builder, tables, buses, case.labels.get("gen_name"))
    add_interfaces(builder, case.structs)
    add_reserves(builder, case.structs, drop)
    n = builder.network()
    give_account_of_import(n, path.name, case.ignored)
    return n


def _check_bus_numbers(tables: Tables) -> None:
    numbers, counts = np.unique(tables["bus"][:, COLUMN["BUS_I"]], return_counts=True)
    refuse(numbers[counts > 1], "These bus numbers appear twice", "Renumber them.")
    for name, columns in _BUS_COLUMNS.items():
        refuse(
            [f"{x:g}" for x in np.setdiff1d(tables[name][:, columns], numbers)],
            f"mpc.{name} names buses that do not exist",
            "Add them.",
        )


def _is_live(bus: Floats) -> Bools:
    return bus[:, COLUMN["BUS_TYPE"]] != CONSTANTS["NONE"]


def _in_service(tables: Tables, name: str) -> Bools:
    """Tell which rows are switched on, and at no isolated bus."""
    status = {"gen": COLUMN["GEN_STATUS"], "branch": COLUMN["BR_STATUS"]}
    is_on = tables[name][:, status.get(name, DC_COLUMN["BR_STATUS"])] > 0
    live = tables["bus"][_is_live(tables["bus"]), COLUMN["BUS_I"]]
    return is_on & np.isin(tables[name][:, _BUS_COLUMNS[name]], live).all(1)


def _add_buses(builder: NetworkBuilder, bus: Floats) -> Buses:
    """Add each bus with its load and its shunt."""
    keys = {}
    for row, is_live in zip(bus, _is_live(bus)):
        number = int(row[COLUMN["BUS_I"]])
        attrs = {
            "v_nom": row[COLUMN["BASE_KV"]] or 1.0,
            "area": f"{row[COLUMN['BUS_AREA']]:g}",
            "zone": f"{row[COLUMN['ZONE']]:g}",
            "v_mag_pu_min": row[COLUMN["VMIN"]],
            "v_mag_pu_max": row[COLUMN["VMAX"]] or np.inf,
        }
        key = keys[row[COLUMN["BUS_I"]]] = builder.add("Bus", "bus", number, attrs, str(number))
        power, reactive, g, b = row[COLUMN["PD"] : COLUMN["BS"] + 1]
        builder.add_demand(key, number, power, reactive, g, b, is_live)
    return keys


def _add_branch(
    builder: NetworkBuilder, number: int, row: Floats, base: float, attrs: Attrs
) -> None:
    r, x, b, normal, rate_b, rate_c, tap, shift, _, low, high = row[
        COLUMN["BR_R"] : COLUMN["ANGMAX"] + 1
    ]
    normal, emergency = (
        y if 0 < y < NO_RATING else np.inf for y in (normal, rate_c or rate_b or normal)
    )
    # Zero is a limit too, unless it stands on both sides.
    is_limited = bool(low or high)
    low = low if is_limited and low > -360 else -np.inf
    high = high if is_limited and high < 360 else np.inf
    angle = np.deg2rad(high) if low == -high else np.inf
    by_angle = (angle - abs(np.deg2rad(shift))) * base / abs(x * (tap or 1)) if x else np.inf
    if by_angle < normal and shift:
        attrs["v_ang_max"] = np.rad2deg(angle)
    elif by_angle < min(normal, NO_RATING):
        # The same limit on the flow needs no angles in the model.
        normal = by_angle
    rating = normal if np.isfinite(normal) else emergency
    if np.isfinite(rating):
        attrs |= {"s_max_pu": normal / rating, "s_max_pu_emergency": emergency / rating}
    per_unit = np.array([r / base, x / base, b * base, tap, shift])
    branch = builder.add_branch("branch", number, attrs, per_unit, rating, bool(tap or shift))
    if low != -high and x and attrs["active"]:
        lower, upper = sorted(np.deg2rad([low - shift, high - shift]) * base / (x * (tap or 1)))
        if lower > -normal or upper < normal:
            limits = interface_attrs({branch: 1.0}) | {"lower": lower, "upper": upper}
            builder.add("GlobalConstraint", "branch", number, limits, part="angle")


def _cost(builder: NetworkBuilder, name: str, row: Floats, least: float, most: float) -> Attrs:
    model, start_up, shut_down, count = row[:4]
    values = row[4 : 4 + int(count) * (2 if model == 1 else 1)] if np.isfinite(count) else row[:0]
    is_complete = len(values) == count * (2 if model == 1 else 1) and not np.isnan(values).any()
    if model not in (1, 2) or not is_complete or not count:
        raise ValueError(
            f"The cost of {name} must be of model 1 or 2, with as many values as it announces."
        )
    events = {"start_up_cost": start_up, "shut_down_cost": shut_down}
    if model == 1:
        return events | builder.piecewise_cost(name, values[::2], values[1::2], least, most)
    return events | builder.polynomial_cost(name, values, least, most)


def _add_generators(
    builder: NetworkBuilder, tables: Tables, buses: Buses, names: list[str] | None
) -> None:
    costs = tables["gencost"]
    count = len(tables["gen"])
    if len(costs) not in (0, count, 2 * count):
        raise ValueError(f"mpc.gencost has {len(costs)} rows for {count} generators.")
    if names is not None and len(names) != count:
        builder.notes["does not have a row for each generator, and is not used"].append("gen_name")
        names = None
    output = _balanced_output(tables)
    kinds = dict(tables["bus"][:, [COLUMN["BUS_I"], COLUMN["BUS_TYPE"]]])
    for i, (row, is_active) in enumerate(zip(tables["gen"], _in_service(tables, "gen"))):
        name = f"gen {i + 1}"
        least, most = row[[COLUMN["PMIN"], COLUMN["PMAX"]]]
        # Some cases zero only the maximum of a unit that is out of service.
        least = least if is_active else min(least, most)
        attrs = {"bus": buses[row[COLUMN["GEN_BUS"]]], "active": is_active, "marginal_cost": 1.0}
        attrs |= power_range(name, least, most)
        if len(costs):
            attrs |= _cost(builder if is_active else NetworkBuilder(), name, costs[i], least, most)
        else:
            builder.notes[NO_COST].append(name)
        if names:
            attrs["source_name"] = names[i]
        attrs |= _voltage_control(builder, row, kinds[row[COLUMN["GEN_BUS"]]], attrs)
        attrs |= _ramps(builder, name, row, attrs)
        builder.add("Generator", "gen", i + 1, attrs, power=output[i])


def _voltage_control(builder: NetworkBuilder, row: Floats, bus_type: float, unit: Attrs) -> Attrs:
    """Return a unit's reactive data, and give its bus the set point."""
    attrs = {"q_min": row[COLUMN["QMIN"]], "q_max": row[COLUMN["QMAX"]]}
    if bus_type == CONSTANTS["PQ"]:
        return attrs | {"q_set": row[COLUMN["QG"]]}
    bus = builder.assets["Bus"][unit["bus"]]
    if unit["active"] or "v_mag_pu_set" not in bus:
        bus["v_mag_pu_set"] = row[COLUMN["VG"]] or 1.0
    return attrs | {"control": "Slack" if bus_type == CONSTANTS["REF"] else "PV"}


def _ramps(builder: NetworkBuilder, name: str, row: Floats, unit: Attrs) -> Attrs:
    columns = [COLUMN[x] for x in ("RAMP_AGC", "RAMP_10", "RAMP_30")]
    per_minute, in_ten, in_thirty = row[columns] / unit["p_nom"]
    # A unit that crosses its whole range in a minute has the same figure thrice by right.
    if 0 < per_minute == in_ten == in_thirty < 1:
        builder.notes["have one rate in all ramp columns, read as MW a minute"].append(name)
        in_ten, in_thirty = 10 * per_minute, 30 * per_minute
    attrs = {"ramp_limit_corrective": in_ten} if in_ten > 0 else {}
    hourly = 2 * in_thirty or 60 * per_minute
    if 0 < hourly < np.inf:
        at_start = max(hourly, unit["p_min_pu"])
        attrs |= {"ramp_limit_up": hourly, "ramp_limit_down": hourly}
        attrs |= {"ramp_limit_start_up": at_start, "ramp_limit_shut_down": at_start}
    return attrs


def _add_dc_lines(builder: NetworkBuilder, tables: Tables, buses: Buses) -> None:
    for i, (row, is_active) in enumerate(zip(tables["dcline"], _in_service(tables, "dcline"))):
        name = f"dcline {i + 1}"
        bus0, bus1 = (buses[x] for x in row[_ENDS])
        power, least, most, fixed_loss, loss_share = (
            row[DC_COLUMN[x]] for x in ("PF", "PMIN", "PMAX", "LOSS0", "LOSS1")
        )
        attrs = {"bus0": bus0, "bus1": bus1, "active": is_active, "efficiency": 1 - loss_share}
        if i < len(tables["dclinecost"]):
            attrs |= _cost(builder, name, tables["dclinecost"][i], least, most)
        attrs |= power_range(name, least, most) | {"control": "PV"}
        for bus, column in ((bus0, "VF"), (bus1, "VT")):
            builder.assets["Bus"][bus]["v_mag_pu_set"] = row[DC_COLUMN[column]] or 1.0
        builder.add_dc_line(i + 1, attrs, power, fixed_loss)


def _balanced_output(tables: Tables) -> Floats:
    """Return the case's dispatch, with a unit at each reference bus making up the balance."""
    bus = tables["bus"]
    numbers = bus[:, COLUMN["BUS_I"]]
    order = np.argsort(numbers)

    def position(wanted: Floats) -> np.ndarray:
        return order[np.searchsorted(numbers[order], wanted)]

    ends = position(tables["branch"][_in_service(tables, "branch")][:, _ENDS]).T
    island = Topology(ends[0], ends[1], np.ones(len(bus), bool)).area
    is_on = _in_service(tables, "gen")
    at = position(tables["gen"][:, COLUMN["GEN_BUS"]])
    output = tables["gen"][:, COLUMN["PG"]] * is_on
    dc = tables["dcline"][_in_service(tables, "dcline")]
    sent = dc[:, DC_COLUMN["PF"]]
    received = sent * (1 - dc[:, DC_COLUMN["LOSS1"]]) - dc[:, DC_COLUMN["LOSS0"]]
    missing = np.bincount(island, (bus[:, COLUMN["PD"]] + bus[:, COLUMN["GS"]]) * _is_live(bus))
    np.add.at(missing, island[at], -output)
    np.add.at(missing, island[position(dc[:, _ENDS])], np.c_[sent, -received])
    # Where the reference bus has no unit, MATPOWER takes the first PV bus that has one.
    by_rank = np.lexsort((at, -bus[at, COLUMN["BUS_TYPE"]]))
    able = by_rank[is_on[by_rank]]
    islands, first = np.unique(island[at[able]], return_index=True)
    output[able[first]] += missing[islands]
    return output
