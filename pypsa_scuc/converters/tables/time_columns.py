"""Which columns of a table say when a row is, and what each of them says."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import pandas as pd

from pypsa_scuc.converters.tables import time_zones
from pypsa_scuc.converters.tables.sheet import Sheet
from pypsa_scuc.converters.tables.text import fold, is_empty
from pypsa_scuc.converters.tables.time_cells import Moments, is_moment, read_moments, texts_of
from pypsa_scuc.converters.workbooks import Formula
from pypsa_scuc.messages import refuse

_END = "ending|ended|ende|end|until|bis|fin|to|he"
_START = "starting|start|beginning|beginn|begin|anfang|from|von|début|debut"
_HOUR = "hours|hour|hr|heures|heure|stunde|hora|ora|he"
_PERIOD = "periode|period|interval|step|quarter|isp|ptu"
_TIME = "snapshot|timestamp|time|stamp|datum|date|data|dt|mtu|uhrzeit|zeitstempel|zeit|fecha"
_FILLER = "local|delivery|settlement|operating|oper|opr|market|trading|number|day|at|of|in|and"
_WORDS = re.compile(f"({_END}|{_START}|{_HOUR}|{_PERIOD}|{_TIME}|{_FILLER})")
_PARTS = {
    "year": "year|jahr|année", "month": "month|monat|mois", "day": "day|tag|jour",
    "minute": "minutes?",
}  # fmt: skip
_ZONE_COLUMN = re.compile(r"(time ?zone|tz|zeitzone|utc offset)( (von|bis|start|end))?")
#: The order of the rows says as much.
_REPEAT_FLAG = re.compile(r"(dst|repeated ?hour) ?flag|dst")
_ZONE_IN_HEADING = re.compile(rf"(?<![A-Z])(?:{time_zones.NAME})(?![A-Z])|UTC|GMT")


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """A column of dates or times, or one of whole numbers."""

    heading: Hashable
    moments: Moments | None
    #: Where the cells are ranges.
    ends: Moments | None
    numbers: pd.Series | None
    #: What the heading says.
    zone: str
    #: None if the heading says neither.
    is_end: bool | None
    counts_hours: bool


@dataclass(eq=False)
class TimeColumns:
    """All the columns of a table that speak of time."""

    headings: list[Hashable] = field(default_factory=list)
    columns: list[TimeColumn] = field(default_factory=list)
    #: The numbers of the year, the month, the day and the minute.
    parts: dict[str, pd.Series] = field(default_factory=dict)
    #: From a column of their own.
    zones: pd.Series | None = None


def is_time_heading(heading: object) -> bool:
    """Tell whether a heading is made of words for time."""
    text = fold(heading)
    is_special = _part(text) or _ZONE_COLUMN.fullmatch(text) or _REPEAT_FLAG.fullmatch(text)
    return bool(is_special or _words(text) or _words(_spaced(heading)))


def find_time_columns(sheet: Sheet, is_asset: Callable[[object], bool]) -> TimeColumns:
    """Read the columns that their heading, or else their first cell, shows to be times."""
    found = TimeColumns()
    for heading, cells in sheet.cells.items():
        text = fold(heading)
        if is_asset(heading) or not (
            not text or is_time_heading(heading) or is_moment(cells.iloc[0])
        ):
            continue
        found.headings.append(heading)
        if _REPEAT_FLAG.fullmatch(text):
            continue
        refuse(
            cells.index[cells.map(is_empty)], f"{sheet.name} has no time in the rows", "Fill them."
        )
        for row in cells.index[[isinstance(x, Formula) for x in cells]]:
            sheet.refuse_cell(row, heading, "a time")
        texts = texts_of(cells)
        numbers = _whole_numbers(texts)
        if _ZONE_COLUMN.fullmatch(text):
            found.zones = texts if found.zones is None else found.zones
        elif numbers is not None and _part(text):
            found.parts[_part(text)] = numbers
        else:
            found.columns.append(_column(heading, texts, numbers))
    return found


def _column(heading: Hashable, texts: pd.Series, numbers: pd.Series | None) -> TimeColumn:
    words = _words(fold(heading)) or _words(_spaced(heading)) or _spaced(heading).split()
    zone = _ZONE_IN_HEADING.search(fold(heading).upper() + " " + _spaced(heading).upper())
    is_end = any(re.fullmatch(_END, x) for x in words) or texts.str.startswith("HE").all()
    is_open = not is_end and not any(re.fullmatch(_START, x) for x in words)
    # A spreadsheet's dates are numbers too.
    if numbers is not None and {"date", "datum"} & set(words) and numbers.min() > 20_000:
        numbers = None
    moments, ends = read_moments(texts) if numbers is None else (None, None)
    counts_hours = any(re.fullmatch(_HOUR, x) for x in words) or texts.str.startswith("H").all()
    side = None if is_open else bool(is_end)
    return TimeColumn(heading, moments, ends, numbers, zone[0] if zone else "", side, counts_hours)


def _spaced(heading: object) -> str:
    """Part the words of a heading such as "GMTIntervalEnd"."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", str(heading)))


def _whole_numbers(texts: pd.Series) -> pd.Series | None:
    digits = texts.str.extract(r"^(?:HE? ?)?(\d{1,6})(?:[.,]0+)?$")[0]
    return digits.astype(int) if digits.notna().all() else None


def _part(text: str) -> str:
    return next((part for part, words in _PARTS.items() if re.fullmatch(words, text)), "")


def _words(text: str) -> list[str]:
    """Return the words of a heading, if all of them are about time."""
    has_zone = bool(_ZONE_IN_HEADING.search(text.upper()))
    letters = re.sub(r"[\W_]", "", _ZONE_IN_HEADING.sub("", text.upper()).lower())
    words = _WORDS.findall(letters)
    if has_zone and not letters and len(text) > 2 and text != "west":
        return ["time"]
    is_meant = any(not re.fullmatch(_FILLER, x) or x == "day" for x in words)
    return words if is_meant and "".join(words) == letters else []
