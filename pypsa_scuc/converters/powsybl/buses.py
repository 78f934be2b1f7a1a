"""The buses that remain when closed switches have joined the nodes of each substation."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.powsybl.source import PowsyblNetwork, Row, rows, table
from pypsa_scuc.messages import nearest


def keep_apart(network: PowsyblNetwork, couplers: Iterable[str] | str) -> list[str]:
    """Return the ids of the named switches, and give each a bus at either end."""
    switches = network.get_switches(attributes=["name", "node1"]).astype({"name": str})
    switches.index = switches.index.astype(str)
    found = []
    for given in [couplers] if isinstance(couplers, str) else couplers:
        ids = switches.index[switches.index.str.strip() == str(given).strip()]
        ids = ids if len(ids) else switches.index[switches["name"].str.strip() == given]
        if len(ids) != 1:
            raise ValueError(
                f"couplers names {given!r}, which is not exactly one switch. Give its id."
                f"{nearest(given, ids if len(ids) else switches.index.str.strip())}"
            )
        found.append(ids[0])
    found = list(dict.fromkeys(found))
    if between_nodes := [x for x in found if switches.node1[x] >= 0]:
        network.update_switches(id=between_nodes, retained=[True] * len(between_nodes))
    return found


class Buses:
    """Adds the buses, and tells which of them an element is at."""

    def __init__(
        self, builder: NetworkBuilder, network: PowsyblNetwork, couplers: list[str]
    ) -> None:
        self._builder = builder
        nodes = table(network, "bus_breaker_view_buses")
        #: In kV, as the file's power flow has it, by the id of a node.
        self.solved_voltage = nodes.v_mag.to_dict()
        first = _first_of_group(nodes, table(network, "switches").drop(couplers))
        places = _places(network)
        keys = {}
        for id_, node in rows(nodes.loc[list(dict.fromkeys(first.values()))]):
            attrs = dict(places[node["voltage_level_id"]])
            keys[id_] = builder.add("Bus", "bus", id_.strip(), attrs, node["label"])
        self.keys: dict[str, str] = {node: keys[x] for node, x in first.items()}
        for id_, node in rows(nodes[(nodes.fictitious_p0 != 0) | (nodes.fictitious_q0 != 0)]):
            load = {"p_set": node["fictitious_p0"], "q_set": node["fictitious_q0"]}
            builder.add("Load", "bus", id_.strip(), load | {"bus": self.keys[id_], "active": True})

    def of(self, element: Row, side: str = "") -> str:
        """Return the key of the bus at which an element is, or would be once it is connected."""
        return self.keys[element[f"bus_breaker_bus{side}_id"]]

    def attrs(self, key: str) -> Attrs:
        """Return those of a bus, which may still be changed."""
        return self._builder.assets["Bus"][key]

    def add_beside(
        self, key: str, source: str, id_: str, label: str, part: str, v_nom: float | None = None
    ) -> str:
        """Add an inner bus of an element, in the same place and area as another."""
        attrs = {x: y for x, y in self.attrs(key).items() if not x.startswith(("v_mag", "source"))}
        attrs["v_nom"] = v_nom or attrs["v_nom"]
        return self._builder.add("Bus", source, id_.strip(), attrs, label, part)


def _first_of_group(nodes: pd.DataFrame, switches: pd.DataFrame) -> dict[str, str]:
    """Return for each node the one whose name its bus takes."""
    switches = switches[switches.bus_breaker_bus1_id != ""].astype({"open": bool})
    ends = switches[["bus_breaker_bus1_id", "bus_breaker_bus2_id"]]
    groups = DisjointSet(nodes.index)
    for one, other in ends[~switches.open].to_numpy():
        groups.merge(one, other)
    is_live = nodes.bus_id != ""
    live = {groups[x] for x in nodes.index[is_live]}
    # A dead bay goes with a busbar behind its open switch, where its unit could be started.
    for one, other in ends[switches.open].to_numpy():
        live_ends = (groups[one] in live) + (groups[other] in live)
        if live_ends < 2:
            groups.merge(one, other)
        if live_ends == 1:
            live.add(groups[one])
    first: dict[str, str] = {}
    for node in nodes.index[np.argsort(~is_live.to_numpy(), kind="stable")]:
        first.setdefault(groups[node], node)
    return {node: first[groups[node]] for node in nodes.index}


def _places(network: PowsyblNetwork) -> dict[str, Attrs]:
    """Return what the buses of each voltage level have in common."""
    levels = table(network, "voltage_levels")
    places = pd.DataFrame({"v_nom": levels.nominal_v})
    places["v_mag_pu_min"] = levels.low_voltage_limit / levels.nominal_v
    places["v_mag_pu_max"] = levels.high_voltage_limit / levels.nominal_v
    positions = network.get_extensions("substationPosition")
    places["x"] = levels.substation_id.map(positions.longitude)
    places["y"] = levels.substation_id.map(positions.latitude)
    countries = levels.substation_id.map(network.get_substations().country).fillna("")
    if (countries != "").any():
        places["country"] = countries
    members = network.get_areas_voltage_levels().join(network.get_areas().area_type)
    if len(members):
        # Of several kinds of area, the control area counts.
        members = members.sort_values("area_type", key=lambda x: x != "ControlArea", kind="stable")
        areas = members.reset_index().groupby("voltage_level_id")["id"].first()
        # PSS/E's area 1 has the id A1.
        areas = areas.str.replace(r"^A(\d+)$", r"\1", regex=True)
        places["area"] = areas.reindex(places.index).fillna("")
    return places.to_dict("index")
