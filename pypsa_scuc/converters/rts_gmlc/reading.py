"""From the folder to a network."""

from collections import Counter
from pathlib import Path

import numpy as np
import pypsa

from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.rts_gmlc.folder import Days, Folder, Row
from pypsa_scuc.converters.rts_gmlc.units import add_units
from pypsa_scuc.converters.tables.text import fold
from pypsa_scuc.messages import refuse

#: MVA, for the impedances.
_BASE = 100
_CONTROLS = {"pq": "PQ", "pv": "PV", "ref": "Slack"}
_TOTALS = ("total", "totals", "sum")
#: The key of each bus, by its ID.
Buses = dict[str, str]


def read_rts_gmlc(source: Path, days: Days) -> pypsa.Network:
    """Return the day-ahead problem on some days, or on all."""
    folder = Folder(source, days)
    builder = NetworkBuilder()
    buses = _add_buses(builder, folder)
    _add_branches(builder, folder, buses)
    _add_dc_lines(builder, folder, buses)
    add_units(builder, folder, buses, _add_spinning_reserves(builder, folder))
    n = builder.network(folder.snapshots)
    used = (n.components[c].static.carrier for c in ("Generator", "StorageUnit", "Link"))
    n.add("Carrier", sorted({name for names in used for name in names} - {"AC", ""}))
    n.name = "RTS-GMLC"
    give_account_of_import(n, "the RTS-GMLC folder", folder.ignored)
    return n


def _add_buses(builder: NetworkBuilder, folder: Folder) -> Buses:
    """Add the buses, and spread each area's load over them by their share."""
    numbers = ("BaseKV", "MW Load", "MVAR Load", "MW Shunt G", "MVAR Shunt B", "lat", "lng")
    rows = folder.rows("bus.csv", ("Bus ID", "Area", "Bus Type"), numbers)
    refuse(
        [x["Bus ID"] for x in rows if np.isnan(x["BaseKV"]) or fold(x["Bus ID"]) in _TOTALS],
        "These rows of bus.csv are totals, or have no BaseKV",
        "Remove what is no bus, and give each bus its voltage.",
    )
    area_load: Counter[str] = Counter()
    for row in rows:
        area_load[row["Area"]] += row["MW Load"]
    buses = {}
    for index, row in enumerate(rows, 1):
        name, area = row["Bus ID"], row["Area"]
        attrs = {"v_nom": row["BaseKV"], "x": row["lng"], "y": row["lat"]}
        attrs |= {"area": area, "reserve_area": area}
        bus_type = fold(row.get("Bus Type", "PQ"))
        attrs["control"] = _CONTROLS.get(bus_type, "PQ")
        if bus_type not in _CONTROLS:
            builder.notes["are buses of an unknown Bus Type, and count as PQ"].append(name)
        buses[name] = builder.add("Bus", "bus", index, attrs, name)
        reactive = row.get("MVAR Load", 0.0)
        if demand := row["MW Load"]:
            total = folder.series("Area", area, "MW Load")
            scale = 1 if total is None else total / area_load[area]
            load = {"bus": buses[name], "p_set": demand * scale, "q_set": reactive * scale}
            builder.add("Load", "bus", index, load, f"load {name}")
        shunt = row["MW Shunt G"], row.get("MVAR Shunt B", 0.0)
        builder.add_demand(buses[name], index, 0.0, 0.0 if demand else reactive, *shunt)
    return buses


def _ends(row: Row, buses: Buses) -> dict[str, str]:
    for bus in {row["From Bus"], row["To Bus"]} - set(buses):
        raise ValueError(f"The bus {bus!r} of {row['UID']} is not in bus.csv. Add it.")
    return {"bus0": buses[row["From Bus"]], "bus1": buses[row["To Bus"]]}


def _add_branches(builder: NetworkBuilder, folder: Folder, buses: Buses) -> None:
    numbers = ("R", "X", "B", "Cont Rating", "LTE Rating", "STE Rating", "Tr Ratio")
    rows = folder.rows("branch.csv", ("UID", "From Bus", "To Bus"), numbers)
    for index, row in enumerate(rows, 1):
        rating, ratio = row["Cont Rating"], row["Tr Ratio"]
        attrs = _ends(row, buses) | {"active": True}
        if rating > 0:
            attrs["s_max_pu_emergency"] = (row["LTE Rating"] or rating) / rating
            attrs["s_max_pu_transient"] = (row["STE Rating"] or np.nan) / rating
        per_unit = np.array([row["R"] / _BASE, row["X"] / _BASE, row["B"] * _BASE, ratio, 0])
        builder.add_branch("branch", index, attrs, per_unit, rating, ratio > 0, row["UID"])


def _add_dc_lines(builder: NetworkBuilder, folder: Folder, buses: Buses) -> None:
    rows = folder.rows("dc_branch.csv", ("UID", "From Bus", "To Bus"), ["MW Load"])
    for index, row in enumerate(rows, 1):
        attrs = _ends(row, buses) | {"carrier": "DC", "p_nom": row["MW Load"], "p_min_pu": -1.0}
        builder.add("Link", "dc_branch", index, attrs, row["UID"])


def _add_spinning_reserves(builder: NetworkBuilder, folder: Folder) -> dict[str, float]:
    """Return the minutes in which reserve is due, for each category that may give it."""
    texts = ("Reserve Product", "Eligible Regions", "Eligible Device SubCategories")
    rows = folder.rows("reserves.csv", texts, ("Timeframe (sec)", "Requirement (MW)"))
    minutes = {}
    for index, row in enumerate(rows, 1):
        name = row["Reserve Product"]
        # Prescient has the area in the name, as in Spin_Up_R1, or none for the whole system.
        areas = _items(row["Eligible Regions"] or name.partition("_R")[2])
        # A unit has one reserve up, so it cannot hold further products beside this one.
        if not fold(name).startswith("spin up") or len(areas) != 1:
            builder.notes["are reserve products that are not modelled"].append(name)
            continue
        series = folder.series("Reserve", name, "Requirement")
        attrs = {"type": "reserve_up", "sense": ">=", "reserve_area": areas[0]}
        requirement = {"p_set": row["Requirement (MW)"] if series is None else series}
        builder.add("GlobalConstraint", "reserves", index, attrs | requirement, name)
        for category in _items(row["Eligible Device SubCategories"]):
            minutes[fold(category)] = row["Timeframe (sec)"] / 60
    return minutes


def _items(cell: str) -> list[str]:
    return [x.strip() for x in cell.strip("()").split(",")]
