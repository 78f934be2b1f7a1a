"""The records of a RAW file that pypowsybl does not load, and the assets that its numbers name."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.converters.documents import decoded
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.powsybl.ratings import EMERGENCY, PERMANENT, Ratings
from pypsa_scuc.converters.powsybl.source import File, PowsyblNetwork, Row, import_extra, table
from pypsa_scuc.grid.tables import BRANCHES, Asset
from pypsa_scuc.messages import listing

#: The bus numbers of a branch or a three-winding transformer, and its circuit.
Circuit = tuple[tuple[int, ...], str]
#: The ids that pypowsybl makes of the numbers.
_BRANCH_ID = {
    2: re.compile(r"[LT]-(\d+)-(\d+)-(.+)"),
    3: re.compile(r"T-(\d+)-(\d+)-(\d+)-(.+)"),
}
_ID_AT_BUS = re.compile(r"B(\d+)-(G|L|SH|SwSH)(.*)")
_AT_BUS = ("Generator", "Load", "ShuntImpedance")
#: The sections that neither library reads whole, by their place in version 33.
_UNREAD = {
    8: "voltage source converter",
    10: "multi-terminal DC",
    15: "FACTS device",
    17: "GNE device",
    18: "induction machine",
}
_END_OF_SECTION = re.compile(r"^ *0 *(?:/.*)?$", re.MULTILINE)


def parsed(name: str, text: str, format_: str) -> tuple[Any, Row]:
    """Return powerio's reading of a text, and its records as plain data."""
    powerio = import_extra("powerio")
    try:
        module = powerio.parse(text.encode(), format=format_)
        return module, json.loads(powerio.serialize(module).text)["value"]["data"]
    except powerio.PowerIOError as error:
        raise ValueError(f"{name} cannot be read: {error}") from error


class Raw:
    """A RAW file as powerio reads it."""

    def __init__(self, file: File) -> None:
        self.name = file.name
        text = decoded(file.content)
        module, self._records = parsed(file.name, text, "psse")
        self.grid = module.value
        self._section_lengths = _section_lengths(text)
        #: pypowsybl's id of each branch and three-winding transformer.
        self._ids: dict[Circuit, str] = {}

    def complete(self, network: PowsyblNetwork, drop: Drop) -> None:
        """Give pypowsybl's network what it has passed over, or refuse that."""
        self._refuse_unread(network, drop)
        self._add_switching_devices(network, drop)
        loads = {(x["bus"], _id_of(x)): x for x in self._records["loads"]}
        for id_ in network.get_loads(attributes=[]).index:
            found = _ID_AT_BUS.fullmatch(id_.strip())
            load = loads.get((int(found[1]), found[3].strip().upper())) if found else None
            if load and load["extras"].get("psse_pdgen"):
                # What is left after the load's own generation.
                network.update_loads(id=id_, p0=load["p"], q0=load["q"])
        for name, ends in (("branches", 2), ("3_windings_transformers", 3)):
            ids = getattr(network, f"get_{name}")(attributes=[]).index
            self._ids |= {circuit: x for x in ids if (circuit := _circuit(x, ends))}

    def replace_ratings(self, ratings: Ratings) -> None:
        """Rate in MVA. The lower of rates B and C is for an emergency, and the other transient."""
        for side, record in self._rated():
            normal, *others = (record.get(f"rate_{x}") or 0 for x in "abc")
            higher = sorted({x for x in others if x > 0})
            limits = dict(zip((EMERGENCY, 0), higher)) | ({PERMANENT: normal} if normal > 0 else {})
            ratings.limits[side] = {"APPARENT_POWER": limits} if limits else {}

    def add_bus_data(self, n: pypsa.Network) -> None:
        """Give the buses their area, zone and voltage limits. pypowsybl has these by level only."""
        records = pd.DataFrame(self._records["buses"]).set_index("id")
        numbers = pd.Series({x: number for number, own in Numbered(n).buses.items() for x in own})
        own = records.reindex(numbers).set_axis(numbers.index)
        buses = n.components["Bus"].static
        for column in ("area", "zone"):
            buses[column] = own[column].astype(str).reindex(buses.index).fillna("")
        for c in BRANCHES:
            branches = n.components[c].static.reindex(columns=["source_table", "bus0", "bus1"])
            # A star point is in the area of one of its windings.
            first = branches[branches.source_table == "three_windings"].drop_duplicates("bus1")
            buses.loc[first.bus1, ["area", "zone"]] = buses.loc[first.bus0, ["area", "zone"]].values
        limits = {"min": "vmin", "max": "vmax", "min_emergency": "evlo", "max_emergency": "evhi"}
        for ending, column in limits.items():
            given = own[column].astype(float).dropna()
            if len(given):
                buses.loc[given.index, f"v_mag_pu_{ending}"] = given

    def _rated(self) -> Iterator[tuple[tuple[str, int], Row]]:
        """Yield each side of a branch with the record that has its rates."""
        switches = [x | {"rate_a": x["thermal_rating"]} for x in self._records["switches"]]
        for record in (*switches, *self._records["branches"]):
            if id_ := self._ids.get(((record["from"], record["to"]), _id_of(record))):
                yield from (((id_, side), record) for side in (1, 2))
        for record in self._records["transformers_3w"]:
            buses = tuple(x["bus"] for x in record["windings"])
            if id_ := self._ids.get((buses, _id_of(record))):
                yield from (((id_, side), x) for side, x in enumerate(record["windings"], 1))

    def _refuse_unread(self, network: PowsyblNetwork, drop: Drop) -> None:
        # pypowsybl takes the FACTS devices that are shunts. A VSC line has three records.
        taken = {
            "FACTS device": len(table(network, "static_var_compensators")),
            "voltage source converter": len(table(network, "vsc_converter_stations")) * 3 // 2,
        }
        for place, length in enumerate(self._section_lengths):
            if (section := _UNREAD.get(place)) and length > taken.get(section, 0):
                word = re.sub(r"\W", "_", section.lower())
                drop.require(word, f"The {section} data of {self.name} cannot be modelled.")
        transformers = (*self._records["branches"], *self._records["transformers_3w"])
        if corrected := [x["uid"] for x in transformers if "impedance_correction" in x["extras"]]:
            drop.require(
                "impedance_correction",
                f"The impedance correction of the transformers {listing(corrected)} cannot be "
                "modelled.",
            )

    def _add_switching_devices(self, network: PowsyblNetwork, drop: Drop) -> None:
        """Add the breakers between buses, as lines without an impedance."""
        levels = table(network, "bus_breaker_view_buses").voltage_level_id
        nodes = set(levels.index)
        for record in self._records["switches"]:
            ends = [f"B{record[x]}" for x in ("from", "to")]
            id_ = f"L-{record['from']}-{record['to']}-{_id_of(record)}"
            if not set(ends) <= nodes:
                drop.require(
                    "switching_devices",
                    f"The switching device {id_!r} ends in a substation with nodes, and cannot be "
                    "modelled.",
                )
                continue
            network.create_lines(
                id=id_,
                **dict.fromkeys(("r", "x", "g1", "b1", "g2", "b2"), 0.0),
                **{f"bus{side}_id": x for side, x in enumerate(ends, 1)},
                **{f"voltage_level{side}_id": levels[x] for side, x in enumerate(ends, 1)},
            )
            if not record["closed"]:
                network.update_lines(id=id_, connected1=False, connected2=False)


class Numbered:
    """The assets of a converted RAW file, by PSS/E's numbers and identifiers.

    Attributes
    ----------
    branches
        By circuit, in any order of its buses: the assets, and 1 or -1 for their direction.
    at_bus
        By bus number and "G", "L", "SH" or "SwSH": the asset of each identifier.
    buses
        The names for each number, which are several if a substation is split.
    """

    def __init__(self, n: pypsa.Network) -> None:
        self.branches: dict[Circuit, list[tuple[Asset, int]]] = defaultdict(list)
        self.at_bus: dict[tuple[int, str], dict[str, Asset]] = defaultdict(dict)
        self.buses: dict[int, set[str]] = defaultdict(set)
        for name, id_ in n.components["Bus"].static.source_index.items():
            if re.fullmatch(r"B\d+", id_):
                self.buses[int(id_[1:])].add(name)
        for c in BRANCHES:
            columns = ["source_table", "source_index", "bus0", "bus1"]
            own = n.components[c].static.reindex(columns=columns)
            for name, source, id_, bus0, bus1 in own.itertuples():
                self._add_branch(
                    (c, name), id_, [bus0] if source == "three_windings" else [bus0, bus1]
                )
        for c in _AT_BUS:
            own = n.components[c].static.reindex(columns=["source_index", "bus"])
            for name, id_, bus in own.itertuples():
                if found := _ID_AT_BUS.fullmatch(id_):
                    self.at_bus[int(found[1]), found[2]][found[3].strip().upper()] = (c, name)
                    self.buses[int(found[1])].add(bus)

    def _add_branch(self, asset: Asset, id_: str, ends: list[str]) -> None:
        is_leg = len(ends) == 1
        if not (circuit := _circuit(id_, 3 if is_leg else 2)):
            return
        numbers, identifier = circuit
        for order in permutations(numbers):
            self.branches[order, identifier].append((asset, 1 if order == numbers else -1))
        # The name of a leg ends with the number of its winding.
        own = [numbers[int(asset[1][-1]) - 1]] if is_leg else numbers
        for number, bus in zip(own, ends):
            self.buses[number].add(bus)


def _section_lengths(text: str) -> list[int]:
    """Return the lines in each section of version 33. powerio tells these only by comments."""
    header, *lines = (x for x in text.expandtabs().splitlines() if not x.startswith("@!"))
    sections = _END_OF_SECTION.split("\n".join(lines[2:]))
    if re.split(r"[,\s/]+", header.strip())[2:3] >= ["34"]:
        # Later versions add system-wide data first, and switching devices after the branches.
        sections = sections[1:6] + sections[7:]
    return [sum(x.strip() not in ("", "Q") for x in own.splitlines()) for own in sections]


def _circuit(id_: str, ends: int) -> Circuit | None:
    found = _BRANCH_ID[ends].fullmatch(id_.strip())
    if found is None:
        return None
    *numbers, identifier = found.groups()
    return tuple(map(int, numbers)), identifier.strip().upper()


def _id_of(record: Row) -> str:
    extras = record["extras"]
    return str(extras.get("id", extras.get("psse_ckt", "1"))).strip().upper()
