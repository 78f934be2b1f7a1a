"""Buses, switches and passive branches."""

import json
from math import nan, sqrt
from typing import Any

from pypsa_scuc.converters.builder import NO_RATING, NetworkBuilder
from pypsa_scuc.converters.pandapower.source import Source, rows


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


def add_branches(builder: NetworkBuilder, source: Source, buses: dict[int, str]) -> None:
    """Add lines, transformers, impedances and switches with an impedance."""
    net = source.net
    volts = source.net.bus.vn_kv.to_dict()
    opened = set(
        net.switch.loc[~net.switch.closed.astype(bool), ["et", "element", "bus"]].itertuples(
            index=False, name=None
        )
    )

    def common(row: dict[str, Any], kind: str, index: int, *ends: Any) -> dict[str, Any]:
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
        return attrs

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
        builder.add_branch(
            "line",
            index,
            common(row, "l", index, *ends) | own,
            data,
            rating,
            False,
            row.get("name"),
        )
    for (index, row), data in zip(rows(net.trafo), source.branches("trafo")):
        rating = row["sn_mva"] * row.get("df", 1) * row["parallel"]
        rating *= min(winding(row, "hv"), winding(row, "lv")) if rating < NO_RATING else 1
        builder.add_branch(
            "trafo",
            index,
            common(row, "t", index, row["hv_bus"], row["lv_bus"])
            | {"num_parallel": float(row["parallel"])},
            data,
            rating,
            True,
            row.get("name"),
        )
    legs = source.branches("trafo3w").reshape(3, len(net.trafo3w), 5).transpose(1, 0, 2)
    for (index, row), three in zip(rows(net.trafo3w), legs):
        place = builder.assets["Bus"][buses[row["hv_bus"]]]
        star = builder.add("Bus", "trafo3w", index, dict(place), row.get("name"), "star")
        for side, data in zip(("hv", "mv", "lv"), three):
            attrs = common(row, "t3", index, row[f"{side}_bus"]) | {
                "outage_group": f"trafo3w {index}"
            }
            attrs["bus1" if side == "hv" else "bus0"] = star
            builder.add_branch(
                "trafo3w",
                index,
                attrs,
                data,
                row[f"sn_{side}_mva"] * winding(row, side),
                True,
                row.get("name"),
                side,
            )
    for (index, row), data in zip(rows(net.impedance), source.branches("impedance")):
        # Its sn_mva is only the base of its impedance, unless from_mpc made it of a transformer.
        ends = row["from_bus"], row["to_bus"]
        is_transformer = volts[ends[0]] != volts[ends[1]]
        if is_transformer and row["sn_mva"] < NO_RATING:
            builder.notes["join two voltage levels, and are rated by sn_mva"].append(
                f"impedance {index}"
            )
        builder.add_branch(
            "impedance",
            index,
            common(row, "", index, *ends),
            data,
            row["sn_mva"] if is_transformer else nan,
            False,
            row.get("name"),
        )
    for (index, row), data in zip(
        rows(source.switches_with_impedance()), source.branches("switch")
    ):
        rating = sqrt(3) * volts[row["bus"]] * row.get("in_ka", nan)
        builder.add_branch(
            "switch",
            index,
            common(row, "", index, row["bus"], row["element"]),
            data,
            rating,
            False,
            row.get("name"),
        )


def _point(geo: Any) -> tuple[float, float]:
    try:
        point = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        point = point[0] if isinstance(point[0], list | tuple) else point
        return float(point[0]), float(point[1])
    except (TypeError, KeyError, IndexError, ValueError):
        return 0.0, 0.0
