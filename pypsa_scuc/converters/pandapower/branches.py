"""Buses, switches and passive branches."""

import json
from math import nan, sqrt
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NO_RATING, NetworkBuilder
from pypsa_scuc.converters.pandapower.source import SWITCHED, Source, rows


def add_buses(builder: NetworkBuilder, source: Source) -> dict[int, str]:
    """Add one bus for each fused group, and return it for each bus of the net."""
    fused = source.fused().to_dict()
    keys = {}
    for index, bus in rows(source.net.bus):
        if fused[index] == index:
            x, y = _point(bus.get("geo"))
            attrs = {"v_nom": bus["vn_kv"], "x": x, "y": y}
            if "zone" in bus:
                attrs["zone"] = str(bus["zone"]).removesuffix(".0")
            keys[index] = builder.add("Bus", "bus", index, attrs, bus.get("name"))
        if bus["in_service"] and index not in source.supplied:
            builder.notes["are cut off from every slack, so their elements are inactive"].append(
                f"bus {index}"
            )
    return {index: keys[first] for index, first in fused.items()}


def add_branches(
    builder: NetworkBuilder, source: Source, buses: dict[int, str], couplers: pd.Index
) -> None:
    """Add lines, transformers, impedances, switches with an impedance, and the `couplers`."""
    net = source.net
    volts = source.net.bus.vn_kv.to_dict()
    opened = set(
        net.switch.loc[~net.switch.closed.astype(bool), ["et", "element", "bus"]].itertuples(
            index=False, name=None
        )
    )

    def add(
        table: str,
        index: int,
        row: dict[str, Any],
        ends: tuple[int, ...],
        data: Floats,
        rating: float,
        own: Attrs,
        part: str = "",
    ) -> None:
        kind = SWITCHED.get(table, "")
        active = row.get("in_service", True) and all(
            x in source.supplied and (kind, index, x) not in opened for x in ends
        )
        attrs = {
            "bus0": buses[ends[0]],
            "bus1": buses[ends[-1]],
            "active": bool(active),
            "s_max_pu": (row.get("max_loading_percent") or 100) / 100,
        }
        if after_outage := row.get("max_loading_percent_nminus1"):
            attrs["s_max_pu_emergency"] = after_outage / 100
        is_transformer = table in ("trafo", "trafo3w")
        label = row.get("name")
        builder.add_branch(table, index, attrs | own, data, rating, is_transformer, label, part)

    def winding(row: dict[str, Any], side: str) -> float:
        # pandapower rates a winding by its current.
        return volts[row[f"{side}_bus"]] / row[f"vn_{side}_kv"]

    for (index, row), data in zip(rows(net.line), source.branches("line")):
        ends = row["from_bus"], row["to_bus"]
        rating = (
            sqrt(3)
            * min(volts[x] for x in ends)
            * row.get("max_i_ka", nan)
            * row["df"]
            * row["parallel"]
        )
        own = {"length": row["length_km"], "num_parallel": float(row["parallel"])}
        add("line", index, row, ends, data, rating, own)
    for (index, row), data in zip(rows(net.trafo), source.branches("trafo")):
        rating = row["sn_mva"] * row.get("df", 1) * row["parallel"]
        rating *= min(winding(row, "hv"), winding(row, "lv")) if rating < NO_RATING else 1
        own = {"num_parallel": float(row["parallel"])}
        add("trafo", index, row, (row["hv_bus"], row["lv_bus"]), data, rating, own)
    legs = source.branches("trafo3w").reshape(3, len(net.trafo3w), 5).transpose(1, 0, 2)
    for (index, row), three in zip(rows(net.trafo3w), legs):
        place = builder.assets["Bus"][buses[row["hv_bus"]]]
        star = builder.add("Bus", "trafo3w", index, dict(place), row.get("name"), "star")
        for side, data in zip(("hv", "mv", "lv"), three):
            own = {"outage_group": f"trafo3w {index}", "bus1" if side == "hv" else "bus0": star}
            rating = row[f"sn_{side}_mva"] * winding(row, side)
            add("trafo3w", index, row, (row[f"{side}_bus"],), data, rating, own, side)
    for (index, row), data in zip(rows(net.impedance), source.branches("impedance")):
        # Its sn_mva is only the base of its impedance, unless from_mpc made it of a transformer.
        ends = row["from_bus"], row["to_bus"]
        is_transformer = volts[ends[0]] != volts[ends[1]]
        if is_transformer and row["sn_mva"] < NO_RATING:
            builder.notes["join two voltage levels, and are rated by sn_mva"].append(
                f"impedance {index}"
            )
        add("impedance", index, row, ends, data, row["sn_mva"] if is_transformer else nan, {})
    impedances = dict(zip(source.switches_with_impedance().index, source.branches("switch")))
    impedances |= dict.fromkeys(couplers, np.zeros(5))
    for index, row in rows(net.switch.loc[list(impedances)]):
        rating = sqrt(3) * volts[row["bus"]] * row.get("in_ka", nan)
        row["in_service"] = row["closed"]
        add("switch", index, row, (row["bus"], row["element"]), impedances[index], rating, {})


def _point(geo: Any) -> tuple[float, float]:
    try:
        point = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        point = point[0] if isinstance(point[0], list | tuple) else point
        return float(point[0]), float(point[1])
    except (TypeError, KeyError, IndexError, ValueError):
        return 0.0, 0.0
