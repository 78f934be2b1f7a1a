"""PSS/E's files of contingencies, monitored elements and subsystems."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pypsa

from pypsa_scuc.converters.documents import decoded, read_bytes
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.powsybl.source import Row
from pypsa_scuc.converters.psse.raw import Numbered, Raw, parsed
from pypsa_scuc.grid.tables import Asset
from pypsa_scuc.messages import listing, nearest, warn

SUFFIXES = (".con", ".mon", ".sub")
#: In `drop`, this stands for every record that cannot be used.
RECORDS = "records"
#: Statements of a subsystem that serve transfer studies, and select no bus.
_FOR_TRANSFERS = re.compile(r"\s*(SCALE|PARTICIPATE)\b", re.IGNORECASE)
_AT_BUS = {
    "remove_machine": "G",
    "remove_load": "L",
    "remove_shunt": "SH",
    "remove_switched_shunt": "SwSH",
}


class RecordError(Exception):
    """A record matches nothing, or cannot be modelled. The text ends a sentence about it."""


class Statements:
    """One file, which can tell the line of a record. powerio keeps that only for unknown ones."""

    def __init__(self, path: Path, drop: Drop) -> None:
        self.name = path.name
        self.text = decoded(read_bytes(path))
        _, self.records = parsed(path.name, self.text, f"psse-{path.suffix.lower()[1:]}")
        self._drop = drop
        self._lines = self.text.splitlines()
        self._words = [re.sub("['\",]", " ", x).upper().split() for x in self._lines]
        self.left_out: list[int] = []

    def line_of(self, *words: object, after: int = 0) -> int:
        """Return the next line, from 1, that has these words in this order."""
        wanted = " ".join(map(str, words)).upper().split()
        for number, own in enumerate(self._words[after:], after + 1):
            left = iter(own)
            if own[:1] != ["COM"] and all(x in left for x in wanted):
                return number
        return after or 1

    def refuse(self, line: int, problem: object) -> None:
        """Raise the error for a line, unless such records may be left out."""
        statement = " ".join(self._lines[line - 1].split())
        self._drop.require(RECORDS, f"{self.name}, line {line}: {statement!r} {problem}.")
        self.left_out.append(line)

    def refuse_unknown(self, records: Row) -> None:
        """Refuse the lines that powerio has not understood."""
        for kept in records.get("retained", []):
            if not _FOR_TRANSFERS.match(kept["text"]):
                problem = "follows the last END" if kept["after_end"] else "is not understood"
                self.refuse(kept["line"], problem)

    def warn_of_left_out(self) -> None:
        """Say which lines had no effect."""
        if self.left_out:
            warn(f"These lines of {self.name} were left out: {listing(self.left_out, 20)}.")


class Subsystems:
    """The bus numbers of each subsystem."""

    def __init__(self, raw: Raw, file: Statements | None) -> None:
        self._raw = raw
        self._file = file
        self.text = file.text if file else ""
        given = file.records.get("subsystems", []) if file else []
        self._records = {x["name"].upper(): x for x in given}

    def buses(self, name: str) -> set[int]:
        """Return those of a subsystem that a record names."""
        if self._file is None:
            raise RecordError("names a subsystem. Give the .sub file too, in contingencies=")
        if name.upper() not in self._records:
            hint = nearest(name, self._records).removesuffix("?").replace(" Did", ". Did")
            raise RecordError(f"names a subsystem that {self._file.name} does not have{hint}")
        record = self._records[name.upper()]
        self._file.refuse_unknown(record)
        return self._selected(self.text, record["name"])

    def selected_by(self, selector: str) -> set[int]:
        """Return the buses of one selector, such as "AREA 2"."""
        return self._selected(f"SUBSYSTEM OWN\n{selector}\nEND\nEND\n", "OWN")

    def _selected(self, text: str, name: str) -> set[int]:
        numbers = set(self._raw.grid.select_subsystem_buses(text, name))
        if not numbers:
            raise RecordError(f"matches no bus of {self._raw.name}")
        return numbers


def read_outages(
    n: pypsa.Network, raw: Raw, file: Statements, subsystems: Subsystems
) -> dict[str, list[Asset]]:
    """Return the assets that fail together in each contingency."""
    numbered = Numbered(n)
    outages: dict[str, list[Asset]] = {}
    without_effect = []
    file.refuse_unknown(file.records)
    for skip in file.records.get("skips", []):
        try:
            find_branch(numbered, skip)
        except RecordError as error:
            file.refuse(file.line_of(*words_of(skip), after=file.line_of("SKIP")), error)
    for line, case in _cases(raw, file, subsystems):
        assets = _failing(numbered, file, line, case.get("actions", []))
        if assets is None:
            continue
        name = f"{case['name']} (line {line})" if case["name"] in outages else case["name"]
        if lost := [x for x in assets if x[0] != "ShuntImpedance"]:
            outages[name] = list(dict.fromkeys(lost))
        if not lost or len(lost) < len(assets):
            without_effect.append(name)
    if without_effect:
        warn(
            f"The contingencies {listing(without_effect)} of {file.name} are empty, or switch "
            "shunts. Shunts stay in service, which changes no DC flow."
        )
    return outages


def _cases(raw: Raw, file: Statements, subsystems: Subsystems) -> Iterator[tuple[int, Row]]:
    """Yield the line and the actions of each contingency, also of those that a rule stands for."""
    line = 0
    stated = file.records.get("cases", [])
    for case in stated:
        line = file.line_of("CONTINGENCY", case["name"], after=line)
        yield line, case
    line = 0
    for rule in file.records.get("automatic", []):
        line = file.line_of(rule["order"], rule["subsystem"], after=line)
        try:
            subsystems.buses(rule["subsystem"])
        except RecordError as error:
            file.refuse(line, error)
    if line:
        text, _ = raw.grid.expand_contingencies(file.text, subsystems.text)
        _, expanded = parsed(file.name, text, "psse-con")
        yield from ((line, case) for case in expanded.get("cases", [])[len(stated) :])


def _failing(
    numbered: Numbered, file: Statements, line: int, actions: list[Row]
) -> list[Asset] | None:
    """Return the assets of one contingency, or None if it is left out."""
    assets = []
    dead = {x["bus"] for x in actions if x["kind"] == "disconnect_bus"}
    for action in actions:
        try:
            found = _assets(numbered, action)
            if action["kind"] != "remove_load":
                assets += found
            elif action["bus"] not in dead:
                raise RecordError("cannot be modelled, since a load fails only with its bus")
        except RecordError as error:
            file.refuse(file.line_of(*words_of(action), after=line), error)
            return None
    return assets


def _assets(numbered: Numbered, action: Row) -> list[Asset]:
    kind = action["kind"]
    if kind in ("open_branch", "open_three_winding"):
        return [asset for asset, _ in find_branch(numbered, action)]
    if kind == "disconnect_bus":
        found = [("Bus", x) for x in sorted(numbered.buses.get(action["bus"], ()))]
    elif kind in _AT_BUS:
        at_bus = numbered.at_bus.get((action["bus"], _AT_BUS[kind]), {})
        wanted = action.get("id", "").strip().upper()
        found = [asset for identifier, asset in at_bus.items() if wanted in ("", identifier)]
    else:
        raise RecordError("cannot be modelled as an outage")
    if not found:
        raise RecordError("matches nothing in the grid")
    return found


def find_branch(numbered: Numbered, record: Row) -> list[tuple[Asset, int]]:
    """Return the branch or the legs that a record names, with 1 or -1 for their direction."""
    buses = tuple(record.get("buses") or (record["from"], record["to"]))
    found = numbered.branches.get((buses, record["circuit"].strip().upper()))
    if not found:
        raise RecordError("matches no branch of the grid")
    return found


def words_of(record: Row) -> list[Any]:
    """Return words that stand on the line of a record."""
    if "text" in record:
        return re.sub("['\",]", " ", record["text"].splitlines()[0]).split()
    buses = record.get("buses") or [record[x] for x in ("from", "to", "bus") if x in record]
    # A circuit of 1 need not be written.
    circuit = [record["circuit"]] if record.get("circuit", "1") != "1" else []
    return [*([record["id"]] if record.get("id") else []), *buses, *circuit]
