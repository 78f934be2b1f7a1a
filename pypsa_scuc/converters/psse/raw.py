"""The records of a RAW file that pypowsybl does not load."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.converters.documents import decoded
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.powsybl.ratings import EMERGENCY, PERMANENT, Ratings
from pypsa_scuc.converters.powsybl.source import File, PowsyblNetwork, Row, import_extra, table
from pypsa_scuc.converters.psse.numbered import ID_AT_BUS, Numbered, circuit_of
from pypsa_scuc.converters.psse.sections import Sections
from pypsa_scuc.grid.tables import BRANCHES
from pypsa_scuc.messages import listing, refuse

#: The sections that neither library reads whole.
_UNREAD = (
    "voltage source converter", "multi-terminal DC", "FACTS device", "GNE device",
    "induction machine",
)  # fmt: skip
#: pypowsybl's tables of branches, with the ends of each, and of what stands at one bus.
_ENDS = {"lines": 2, "2_windings_transformers": 2, "3_windings_transformers": 3}
_AT_ONE_BUS = (
    "generators", "loads", "shunt_compensators", "static_var_compensators",
    "lcc_converter_stations", "vsc_converter_stations",
)  # fmt: skip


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
        self._sections = Sections(file.name, decoded(file.content))
        #: What pypowsybl is to load.
        self.file = File(file.name, self._sections.text(with_substations=True).encode())
        text = self._sections.text(with_substations=False)
        module, self._records = parsed(file.name, text, "psse")
        self.grid = module.value
        # powerio wraps those that have a winding out of service.
        self._three_windings = [x.get("value", x) for x in self._records["transformers_3w"]]
        refuse(
            [x for x, count in Counter(id_ for id_, _ in self._rated()).items() if count > 1],
            f"{self.name} has two records for",
            "Give each its own circuit.",
        )

    def complete(self, network: PowsyblNetwork, drop: Drop) -> None:
        """Give pypowsybl's network what it has passed over, or refuse that."""
        self._refuse_unread(network, drop)
        self._add_switching_devices(network, drop)
        loads = {(x["bus"], _id_of(x).upper()): x for x in self._records["loads"]}
        for id_ in network.get_loads(attributes=[]).index:
            found = ID_AT_BUS.fullmatch(id_.strip())
            load = loads.get((int(found[1]), found[3].strip().upper())) if found else None
            if load and load["extras"].get("psse_pdgen"):
                # What is left after the load's own generation.
                network.update_loads(id=id_, p0=load["p"], q0=load["q"])
        self._disconnect_isolated(network)

    def replace_ratings(self, network: PowsyblNetwork, ratings: Ratings) -> None:
        """Rate in MVA. The lower of rates B and C is for an emergency, and the other transient."""
        records = dict(self._rated())
        for name in _ENDS:
            for id_ in getattr(network, f"get_{name}")(attributes=[]).index:
                # Blanks around the circuit are no part of it.
                sides = records.get(re.sub(r"(?<=\d-) +| +$", "", id_))
                if sides is None:
                    raise ValueError(
                        f"The rates of {id_.strip()!r} cannot be found in {self.name}. "
                        "Save the file again from PSS/E, as version 33 or 35."
                    )
                for side, record in enumerate(sides, 1):
                    ratings.replace((id_, side), "APPARENT_POWER", _limits(record))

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

    def _rated(self) -> Iterator[tuple[str, list[Row]]]:
        """Yield the id that pypowsybl gives each branch, and the rates of each of its sides."""
        for record in self._records["switches"]:
            rates = {"rate_a": record["thermal_rating"]}
            rates["rate_b"] = record["extras"].get("psse_rate2")
            rates["rate_c"] = record["extras"].get("psse_rate3")
            yield _branch_id(record), [rates, rates]
        for record in self._records["branches"]:
            yield _branch_id(record), [record, record]
        for record in self._three_windings:
            buses = "-".join(str(x["bus"]) for x in record["windings"])
            yield f"T-{buses}-{_id_of(record)}", record["windings"]

    def _disconnect_isolated(self, network: PowsyblNetwork) -> None:
        """Switch off all that is at a bus of type 4, which pypowsybl leaves live."""
        dead = {x["id"] for x in self._records["buses"] if x["kind"] == "ISOLATED"}
        if not dead:
            return
        for name, ends in _ENDS.items():
            for id_ in table(network, name).index:
                buses, _ = circuit_of(id_, ends) or ((), "")
                off = {f"connected{side}": False for side, x in enumerate(buses, 1) if x in dead}
                if off:
                    getattr(network, f"update_{name}")(id=id_, **off)
        for name in _AT_ONE_BUS:
            for id_, bus in table(network, name).bus_breaker_bus_id.items():
                # A bus that has nodes is named in the element's id only.
                found = ID_AT_BUS.fullmatch(id_) or re.fullmatch(r"B(\d+)", bus)
                if found and int(found[1]) in dead:
                    getattr(network, f"update_{name}")(id=id_, connected=False)

    def _refuse_unread(self, network: PowsyblNetwork, drop: Drop) -> None:
        # pypowsybl takes the FACTS devices that are shunts. A VSC line has three records.
        taken = {
            "FACTS device": len(table(network, "static_var_compensators")),
            "voltage source converter": len(table(network, "vsc_converter_stations")) * 3 // 2,
        }
        for section in _UNREAD:
            if len(self._sections.records[section.upper()]) > taken.get(section, 0):
                word = re.sub(r"\W", "_", section.lower())
                drop.require(word, f"The {section} data of {self.name} cannot be modelled.")
        transformers = (*self._records["branches"], *self._three_windings)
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
            id_ = _branch_id(record)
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


def _limits(record: Row) -> dict[int, float]:
    normal, *others = (record.get(f"rate_{x}") or 0 for x in "abc")
    higher = sorted({x for x in others if x > 0})
    return dict(zip((EMERGENCY, 0), higher)) | ({PERMANENT: normal} if normal > 0 else {})


def _branch_id(record: Row) -> str:
    kind = "T" if record.get("tap") else "L"
    return f"{kind}-{record['from']}-{record['to']}-{_id_of(record)}"


def _id_of(record: Row) -> str:
    extras = record["extras"]
    return str(extras.get("id", extras.get("psse_ckt", "1"))).strip()
