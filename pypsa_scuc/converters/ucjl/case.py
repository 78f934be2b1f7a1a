"""From the sections of a file to a network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import Attrs, add_assets
from pypsa_scuc.converters.records import MOST_VALUES, Record
from pypsa_scuc.converters.ucjl.units import profiled_unit, storage_unit, thermal_unit
from pypsa_scuc.messages import refuse

_SECTIONS = ("Buses", "Generators", "Transmission lines", "Storage units", "Price-sensitive loads")


def from_ucjl(document: dict[str, Any]) -> pypsa.Network:
    """Return the network of a parsed file, with its contingencies in ``meta["outages"]``."""
    case = Record("The UnitCommitment.jl file", document)
    parameters = Record("Parameters", case.get("Parameters"))
    version = str(parameters.get("Version", "0.2"))
    if version[:3] not in ("0.1", "0.2", "0.3", "0.4"):
        raise parameters.error("Version", f"is {version}, but only versions up to 0.4 are known")
    hours = _read_horizon(case, parameters)
    penalty = parameters.series("Power balance penalty ($/MW)", 1000, least=0) / hours
    loads, buses = {}, {}
    for name, bus in case.records("Buses"):
        buses[name] = {"carrier": "AC"}
        if (demand := bus.series("Load (MW)")).any():
            loads[name] = {"bus": name, "p_set": demand, "unserved_cost": penalty}
    for name, load in case.records("Price-sensitive loads", {}):
        refuse({name} & set(loads), "A price-sensitive load has the name of a bus", "Rename it.")
        value = load.series("Revenue ($/MW)", least=0) / hours
        loads[name] = {
            "bus": load.one("Bus", buses),
            "p_set": load.series("Demand (MW)", least=0),
            "marginal_value": value,
        }
    reserves, every_unit = _reserves(case, parameters, hours)
    generators = {
        name: _generator(x, hours, buses, reserves, every_unit)
        for name, x in case.records("Generators")
    }
    lines = {name: _line(x, hours, buses) for name, x in case.records("Transmission lines", {})}
    if not lines:
        _join_buses(buses, loads, generators)
    stores = {}
    links = {}
    grid_buses = dict(buses)
    for number, (name, unit) in enumerate(case.records("Storage units", {})):
        bus_name = unit.one("Bus", grid_buses if lines else document["Buses"])
        inner = f"{name} level"
        bus_name = bus_name if lines else next(iter(grid_buses))
        refuse({inner} & set(buses), "A storage unit needs the name of this bus", "Rename it.")
        store, charge, discharge = storage_unit(unit, hours, number)
        buses[inner] = {"carrier": "storage"}
        stores[name] = store | {"bus": inner}
        links[f"{name} charge"] = charge | {"bus0": bus_name, "bus1": inner}
        links[f"{name} discharge"] = discharge | {"bus0": inner, "bus1": bus_name}
    outages = {name: _lost_lines(x, lines) for name, x in case.records("Contingencies", {})}
    credits = {key.lower(): text for key in ("SOURCE", "LICENSE") if (text := case.get(key, ""))}
    parameters.close()
    case.close()

    n = pypsa.Network()
    n.set_snapshots(pd.RangeIndex(case.steps))
    n.snapshot_weightings = pd.Series(hours, n.snapshots)
    n.add("Carrier", ["AC", "storage"][: 1 + bool(stores)])
    parts: dict[str, Any] = {
        "Bus": buses,
        "Load": loads,
        "Generator": generators,
        "Line": lines,
        "Store": stores,
        "Link": links,
        "GlobalConstraint": reserves,
    }
    for component, assets in parts.items():
        add_assets(n, component, assets)
    n.meta = {"outages": outages} | credits
    return n


def _read_horizon(case: Record, parameters: Record) -> float:
    """Set the number of steps on both records, and return the hours of one."""
    keys = {"Time (h)": 60, "Time horizon (h)": 60, "Time horizon (min)": 1}
    given = [
        x for key, minutes in keys.items() if (x := minutes * parameters.number(key, 0, least=0))
    ]
    if len(given) != 1:
        raise parameters.error("Time horizon (h)", "must be given, and only once")
    minutes = parameters.number("Time step (min)", 60, least=1)
    steps = round(given[0] / minutes)
    if not steps or abs(steps * minutes - given[0]) > 1e-6:
        raise parameters.error("Time step (min)", "must divide the horizon")
    assets = sum(len(Record(key, case.get(key, {})).content) for key in _SECTIONS)
    if steps * max(assets, 100) > MOST_VALUES:
        raise parameters.error(
            "Time horizon (h)",
            f"gives {steps:,} steps for {assets:,} assets, "
            f"above the limit of {MOST_VALUES:,} values",
        )
    case.steps = parameters.steps = steps
    parameters.get("Scenario name", "")
    if parameters.number("Scenario weight", 1) != 1:
        raise parameters.error(
            "Scenario weight", "marks one scenario of several, which cannot be modelled alone"
        )
    return minutes / 60


def _reserves(case: Record, parameters: Record, hours: float) -> tuple[dict[str, Attrs], bool]:
    """Return the requirements, and whether the file is of the kind in which all units take part."""

    def requirement(amount: Floats | float, penalty: Floats | float) -> Attrs:
        return {
            "type": "reserve_up",
            "sense": ">=",
            "p_set": amount,
            "shortfall_cost": np.where(penalty < 0, np.nan, penalty / hours),
        }

    section = Record("Reserves", case.get("Reserves", {}), case.steps)
    old_penalty = parameters.series("Reserve shortfall penalty ($/MW)", -1)
    if "Spinning (MW)" in section.content:
        amount = section.series("Spinning (MW)", least=0)
        section.close()
        return {"spinning": requirement(amount, old_penalty)}, True
    found = {}
    for name, reserve in case.records("Reserves", {}):
        if str(reserve.get("Type")).lower() != "spinning":
            raise reserve.error(
                "Type", f"is {reserve.get('Type')!r}, but only spinning reserve can be modelled"
            )
        amount = reserve.series("Amount (MW)", least=0)
        penalty = reserve.series("Shortfall penalty ($/MW)", -1)
        found[name] = requirement(amount, penalty) | {"reserve_area": name}
    return found, False


def _generator(
    unit: Record, hours: float, buses: dict[str, Any], reserves: dict[str, Attrs], every_unit: bool
) -> Attrs:
    kind = str(unit.get("Type", "thermal")).lower()
    attrs = {"bus": unit.one("Bus", buses)}
    if kind == "profiled":
        return attrs | profiled_unit(unit, hours) | ({"reserve_up_max_pu": 0.0} if reserves else {})
    if kind != "thermal":
        raise unit.error("Type", "must be 'Thermal' or 'Profiled'")
    offers: Attrs = {}
    if every_unit:
        offers = {
            "reserve_up_max_pu": np.where(
                unit.series("Provides spinning reserves?", True), np.nan, 0
            )
        }
    elif len(eligible := set(unit.names("Reserve eligibility", reserves, []))) > 1:
        raise unit.error("Reserve eligibility", "names several reserves, which cannot be modelled")
    elif eligible:
        offers = {"reserve_area": eligible.pop()}
    return attrs | offers | thermal_unit(unit, hours)


def _line(line: Record, hours: float, buses: dict[str, Any]) -> Attrs:
    line.get("Reactance (ohms)", None)
    susceptance = line.number("Susceptance (S)")
    if not susceptance:
        raise line.error("Susceptance (S)", "must not be 0")
    limits = np.array(
        [line.series(f"{x} flow limit (MW)", np.inf, least=0) for x in ("Normal", "Emergency")]
    )
    rated = limits[np.isfinite(limits) & (limits > 0)]
    s_nom = rated[0] if len(rated) else np.inf
    normal, emergency = limits / s_nom if len(rated) else (limits > 0).astype(float)
    return {
        "bus0": line.one("Source bus", buses),
        "bus1": line.one("Target bus", buses),
        "x": 1 / susceptance,
        "s_nom": s_nom,
        "s_max_pu": normal,
        "s_max_pu_emergency": emergency,
        "overload_cost": line.series("Flow limit penalty ($/MW)", 5000, least=0) / hours,
    }


def _join_buses(buses: dict[str, Any], *attached: dict[str, Attrs]) -> None:
    """Put everything on one bus, since a file without lines is a copper plate."""
    for name in list(buses)[1:]:
        del buses[name]
    for assets in attached:
        for attrs in assets.values():
            attrs["bus"] = next(iter(buses))


def _lost_lines(contingency: Record, lines: dict[str, Attrs]) -> list[list[str]]:
    for key in ("Affected generators", "Affected units"):
        if contingency.get(key, []):
            raise contingency.error(
                key,
                "cannot be modelled, as the format has no response to a lost unit. Remove it, "
                "and name the unit in Security(mode='corrective', outages=...)",
            )
    return [["Line", name] for name in contingency.names("Affected lines", lines)]
