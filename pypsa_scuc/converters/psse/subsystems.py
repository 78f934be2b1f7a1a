"""The buses of the subsystems of a ``.sub`` file."""

from collections import defaultdict
from collections.abc import Iterator

from pypsa_scuc.converters.powsybl.source import Row
from pypsa_scuc.converters.psse.raw import Raw
from pypsa_scuc.converters.psse.statements import SELECTOR, RecordError, Statements
from pypsa_scuc.messages import nearest

_RANGES = {"bus": "BUSES", "area": "AREAS", "zone": "ZONES", "owner": "OWNERS"}


class Subsystems:
    """The bus numbers of each subsystem."""

    def __init__(self, raw: Raw, file: Statements | None) -> None:
        self._raw = raw
        self._file = file
        self._records: dict[str, list[Row]] = defaultdict(list)
        for record in file.records.get("subsystems", []) if file else []:
            self._records[record["name"].upper()].append(record)

    def buses(self, name: str) -> set[int]:
        """Return those of a subsystem that a record names."""
        if name.startswith(SELECTOR):
            return self.selected_by(name.removeprefix(SELECTOR))
        if self._file is None:
            raise RecordError("names a subsystem. Give the .sub file too, in contingencies=")
        if name.upper() not in self._records:
            hint = nearest(name, self._records).removesuffix("?").replace(" Did", ". Did")
            raise RecordError(f"names a subsystem that {self._file.name} does not have{hint}")
        record, *others = self._records[name.upper()]
        if others:
            raise RecordError(f"names a subsystem that {self._file.name} has twice. Rename one")
        self._file.refuse_unknown(record)
        return self.selected_by(*_parts(record))

    def selected_by(self, *selectors: str) -> set[int]:
        """Return the buses that any of some selectors, such as "AREA 2", stands for."""
        numbers: set[int] = set()
        for selector in selectors:
            text = f"SUBSYSTEM OWN\n{selector}\nEND\nEND\n"
            numbers.update(self._raw.grid.select_subsystem_buses(text, "OWN"))
        if not numbers:
            raise RecordError(f"matches no bus of {self._raw.name}")
        return numbers


def _parts(subsystem: Row) -> Iterator[str]:
    """Yield the selections that add up to a subsystem.

    powerio intersects selectors of different kinds. PSS/E does so only within a JOIN.
    """
    for group in subsystem.get("groups", []):
        parts: dict[str, str] = defaultdict(str)
        for selector in group.get("selectors", []):
            kind = selector["kind"]
            if kind in _RANGES:
                line = f"{_RANGES[kind]} {selector['from']} {selector['to']}\n"
            else:
                line = f"KVRANGE {selector['lo']} {selector['hi']}\n"
            parts["join" if group.get("join") else kind] += line
        yield from parts.values()
