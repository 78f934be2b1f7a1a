"""The statements of a ``.con``, ``.mon`` or ``.sub`` file, and the lines that they stand on."""

import re
from pathlib import Path

from pypsa_scuc.converters.documents import check_text, decoded, read_bytes
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.powsybl.source import Row
from pypsa_scuc.converters.psse.raw import parsed
from pypsa_scuc.messages import listing, warn

#: In `drop`, this stands for every record that cannot be used.
RECORDS = "records"
#: Statements of a subsystem that serve transfer studies, and select no bus.
_FOR_TRANSFERS = re.compile(r"\s*(SCALE|PARTICIPATE)\b", re.IGNORECASE)
#: Starts the name of a subsystem that is no more than one selector, as in "*AREA 2".
SELECTOR = "*"
#: Short forms that powerio does not know, and what they stand for.
_SHORT_FORMS = {
    r"^ *MONITOR +ALL +(BRANCHES|LINES)\b": (
        f"MONITOR BRANCHES IN SUBSYSTEM '{SELECTOR}KVRANGE 0 9999'"
    ),
    r"^ *(BRANCHES|LINES) *$": "MONITOR BRANCHES",
    r"^( *(?:SINGLE|DOUBLE|MONITOR) +\w+ +(?:IN|FROM)) +((?:AREA|ZONE|OWNER) +\d+)\b": (
        rf"\1 SUBSYSTEM '{SELECTOR}\2'"
    ),
    r"^ *KV +([\d.]+) *$": r"KVRANGE \1 \1",
}


class RecordError(Exception):
    """A record matches nothing, or cannot be modelled. The text ends a sentence about it."""


class Statements:
    """One file, which can tell the line of a record. powerio keeps that only for unknown ones."""

    def __init__(self, path: Path, drop: Drop) -> None:
        self.name = path.name
        content = read_bytes(path)
        check_text(path, content)
        text = re.sub(r"[^\S\n]", " ", decoded(content))
        self._lines = text.splitlines()
        for short, full in _SHORT_FORMS.items():
            text = re.sub(short, full, text, flags=re.IGNORECASE | re.MULTILINE)
        _, self.records = parsed(path.name, text, f"psse-{path.suffix.lower()[1:]}")
        self._drop = drop
        self._words = [re.sub("['\",]", " ", x).upper().split() for x in text.splitlines()]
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
