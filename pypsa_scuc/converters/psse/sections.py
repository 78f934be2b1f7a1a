"""The text of a RAW file, put so that pypowsybl and powerio both read it as PSS/E does."""

import re
from collections.abc import Iterator
from typing import cast

#: The sections of version 33, in their order.
_NAMES = (
    "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC",
    "VOLTAGE SOURCE CONVERTER", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE",
    "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE DEVICE",
    "INDUCTION MACHINE",
)  # fmt: skip
_SWITCHES = "SYSTEM SWITCHING DEVICE"
_LATER_NAMES = ("SYSTEM-WIDE", *_NAMES[:5], _SWITCHES, *_NAMES[5:])
_END_OF_SECTION = re.compile(r"\s*0\s*(/.*)?")
_END_OF_DATA = re.compile(r"\s*[Qq]\s*(/.*)?")
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*,?""")
_TITLE_LINES = 3


class Sections:
    """Tells the sections by their position, since the comments between them are free text.

    Attributes
    ----------
    records
        The lines of each section, by its name.
    """

    def __init__(self, name: str, text: str) -> None:
        lines = (x for x in text.split("\n") if not x.lstrip().startswith("@!"))
        self._title = [next(lines, "") for _ in range(_TITLE_LINES)]
        self._is_later = _number(self._title[0], 2) >= 34
        names = _LATER_NAMES if self._is_later else _NAMES
        self.records: dict[str, list[str]] = {x: [] for x in names}
        self._substations: list[str] = []
        sections = [*self.records.values(), self._substations]
        place = 0
        for line in lines:
            if _END_OF_DATA.fullmatch(line):
                break
            if place < len(names) and _END_OF_SECTION.fullmatch(line):
                place += 1
            elif line.strip()[:1] not in ("", "/"):
                sections[place].append(line)
        else:
            if place <= names.index("SWITCHED SHUNT"):
                raise ValueError(
                    f"{name} breaks off in its {names[place].lower()} data. Give the whole file."
                )
        for own in {"BRANCH", _SWITCHES}.intersection(names):
            self.records[own] = [_plain_branch(x, 2) for x in self.records[own]]
        self.records["GENERATOR"] = [self._plain_unit(x) for x in self.records["GENERATOR"]]
        self.records["TRANSFORMER"] = list(self._plain_transformers())

    def text(self, with_substations: bool) -> str:
        """Return the file with the usual comments, by which powerio finds the sections."""
        lines = list(self._title)
        names = list(self.records)
        for name, following in zip(names, [*names[1:], ""]):
            begin = f", BEGIN {following} DATA" if following else ""
            lines += [*self.records[name], f"0 / END OF {name} DATA{begin}"]
        if with_substations and self._is_later:
            lines += self._substations or ["0 / END OF SUBSTATION DATA"]
        return "\n".join([*lines, "Q", ""])

    def _plain_unit(self, line: str) -> str:
        """Drop the minimum of a unit whose maximum is 0, which pypowsybl would refuse."""
        maximum = 17 if self._is_later else 16
        is_stopped = _number(line, maximum, default=1) == 0 < _number(line, maximum + 1)
        return _with_field(line, maximum + 1, "0") if is_stopped else line

    def _plain_transformers(self) -> Iterator[str]:
        control = 15 if self._is_later else 6
        lines = iter(self.records["TRANSFORMER"])
        for first in lines:
            yield _plain_branch(first, 3)
            yield next(lines, "")
            for _ in range(3 if _number(first, 2) else 2):
                winding = next(lines, "")
                # pypowsybl would give a phase shifter its range although its control is off.
                is_held = _number(winding, control) in (-3, -5)
                yield _with_field(winding, control, "0") if is_held else winding


def _plain_branch(line: str, circuit: int) -> str:
    """Write the circuit in single quotes, and drop the sign that marks the metered end."""
    line = _with_field(line, 1, _field(line, 1)[1].removeprefix("-"))
    found = _field(line, circuit)
    if not found[0].strip():
        # The record ends before it.
        return line
    given = found[1].strip("'\"")
    return _with_field(line, circuit, f"'{given}'" if given.strip() else "'1 '")


def _field(line: str, position: int) -> re.Match[str]:
    """Return a field, counted from 0. Those beyond the record's end are empty."""
    # The pattern matches everywhere, if only an empty text.
    found = cast("re.Match[str]", _FIELD.match(line))
    for _ in range(position):
        found = cast("re.Match[str]", _FIELD.match(line, found.end()))
    return found


def _number(line: str, position: int, default: float = 0) -> float:
    try:
        return float(_field(line, position)[1])
    except ValueError:
        return default


def _with_field(line: str, position: int, text: str) -> str:
    start, end = _field(line, position).span(1)
    return line[:start] + text + line[end:]
