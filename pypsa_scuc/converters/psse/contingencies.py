"""The outages of a ``.con`` file."""

import re
from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import Any

import pypsa

from pypsa_scuc.converters.powsybl.source import Row
from pypsa_scuc.converters.psse.numbered import Numbered
from pypsa_scuc.converters.psse.statements import RecordError, Statements
from pypsa_scuc.converters.psse.subsystems import Subsystems
from pypsa_scuc.grid.tables import Asset
from pypsa_scuc.messages import listing, warn

SUFFIXES = (".con", ".mon", ".sub")
#: The outages that the rules of one file may stand for.
_MOST_OUTAGES = 200_000
_AT_BUS = {
    "remove_machine": "G",
    "remove_load": "L",
    "remove_shunt": "SH",
    "remove_switched_shunt": "SwSH",
}


def read_outages(
    n: pypsa.Network, file: Statements, subsystems: Subsystems
) -> dict[str, list[Asset]]:
    """Return the assets that fail together in each contingency."""
    numbered = Numbered(n)
    outages: dict[str, list[Asset]] = {}
    without_effect = []
    file.refuse_unknown(file.records)
    for line, name, assets in (*_stated(numbered, file), *_by_rules(numbered, file, subsystems)):
        while name in outages:
            name += f" (line {line})"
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


def _stated(numbered: Numbered, file: Statements) -> Iterator[tuple[int, str, list[Asset]]]:
    """Yield the line, the name and the assets of each contingency that is written out."""
    line = 0
    for case in file.records.get("cases", []):
        line = file.line_of("CONTINGENCY", case["name"], after=line)
        assets = _failing(numbered, file, line, case.get("actions", []))
        if assets is not None:
            yield line, case["name"], assets


def _by_rules(
    numbered: Numbered, file: Statements, subsystems: Subsystems
) -> Iterator[tuple[int, str, list[Asset]]]:
    """Yield the same for rules. powerio's would lack three windings and switching devices."""
    skipped: set[Asset] = set()
    for skip in file.records.get("skips", []):
        try:
            skipped.update(asset for asset, _ in find_branch(numbered, skip))
        except RecordError as error:
            file.refuse(file.line_of(*words_of(skip), after=file.line_of("SKIP")), error)
    line = 0
    room = _MOST_OUTAGES
    for rule in file.records.get("automatic", []):
        line = file.line_of(rule["order"], rule["subsystem"], after=line)
        order = {"single": 1, "double": 2}[rule["order"]]
        try:
            inside = subsystems.buses(rule["subsystem"])
            if rule["target"] == "unit":
                found = numbered.units_in(inside)
            else:
                found = numbered.branches_of(inside, ties=rule["target"] == "tie")
            able = [x for x, own in found.items() if numbered.active.intersection(own) - skipped]
            if (count := comb(len(able), order)) > room:
                raise RecordError(
                    f"stands for {count:,} outages, and the limit for a file is "
                    f"{_MOST_OUTAGES:,}. Choose a smaller subsystem"
                )
        except RecordError as error:
            file.refuse(line, error)
            continue
        room -= count
        for names in combinations(able, order):
            yield line, "+".join(names), [asset for x in names for asset in found[x]]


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
    if len(found) > (3 if len(buses) == 3 else 1):
        raise RecordError("matches several branches. Give each its own circuit in the RAW file")
    return found


def words_of(record: Row) -> list[Any]:
    """Return words that stand on the line of a record."""
    if "text" in record:
        return re.sub("['\",]", " ", record["text"].splitlines()[0]).split()
    buses = record.get("buses") or [record[x] for x in ("from", "to", "bus") if x in record]
    # A circuit of 1 need not be written.
    circuit = [record["circuit"]] if record.get("circuit", "1") != "1" else []
    return [*([record["id"]] if record.get("id") else []), *buses, *circuit]
