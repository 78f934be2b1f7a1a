"""A table under its header, wherever in a file that is."""

import re
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from pypsa_scuc.converters.documents import check_values
from pypsa_scuc.converters.tables.readings import Reading, readings
from pypsa_scuc.converters.tables.text import (
    as_unit,
    compact,
    fold,
    is_empty,
    number,
    split_heading,
)
from pypsa_scuc.converters.workbooks import Formula, Rows
from pypsa_scuc.messages import listing, nearest, refuse

#: A DataFrame, or the path of a CSV or Excel file.
Table: TypeAlias = pd.DataFrame | str | PathLike[str]
#: A new heading for each old one, or None to ignore the column.
Columns: TypeAlias = Mapping[str, str | None] | None
#: In `Columns`, this stands for every column that is not understood.
OTHERS = "*"
#: The header is among so many rows.
_TOP = 50
_LIKE_A_UNIT = re.compile(r"[\[(]|(?<![a-z])[kmgt]?(wh?|var?|j|btu)(?![a-z])|[kg]w")
#: Units that a column without one is not read in.
_OTHER_UNIT = re.compile(r"(?<![a-z])([kgt]wh?|thousands?|millions?|per unit|p\.?u)(?![a-z])")


@dataclass(frozen=True)
class Options:
    """What a user says about a table, in place of editing it."""

    decimal: str | None = None
    sheet: str | None = None
    columns: Columns = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.columns or {}, Mapping):
            raise ValueError("columns maps a heading to a new one, or to None to ignore it.")


class Sheet:
    """The header is the first row with the most cells that `is_heading` knows.

    `names` are further texts that tell the encoding.

    Attributes
    ----------
    cells : pandas.DataFrame
        By row number and heading.
    ignored, notices : list of str
        The headings that were left out, and what the user should know.
    """

    def __init__(
        self,
        source: Table,
        is_heading: Callable[[object], bool],
        names: Collection[str],
        options: Options,
    ) -> None:
        self._options = options
        self._renamed = {fold(old): new for old, new in (options.columns or {}).items()}
        self._delimiter = ""
        #: By its new heading: each old one that has lost what may be a unit.
        self._doubtful: dict[Hashable, Hashable] = {}
        self.ignored: list[str] = []
        self.notices: list[str] = []
        if isinstance(source, pd.DataFrame):
            refuse([options.sheet] * bool(options.sheet), "A DataFrame has no sheet", "Omit it.")
            self.name = "The table"
            rows = _rows_of(source)
            start = 0
        elif isinstance(source, str | PathLike):
            self.name = Path(source).name
            knows = cache(lambda cell: fold(cell) in self._renamed or is_heading(cell))
            rows = self._likeliest(Path(source), knows, names)
            start = self._header_row(rows, knows)
        else:
            raise TypeError(
                "Expected a DataFrame or the path of a CSV or Excel file, "
                f"not {type(source).__name__}."
            )
        self.cells = self._under_header(rows, start, names)
        self._units_elsewhere = _units_elsewhere(rows[:start], self.cells)
        self._rename()

    def leave_out(self, heading: Hashable, problem: str) -> None:
        """Ignore an unknown column of words, or any if the user allows that. Refuse the rest."""
        filled = [x for x in self.cells[heading].unique() if not is_empty(x)]
        # One text throughout is a remark, such as the name of the country.
        is_remark = len(filled) == 1 and re.search(r"[^\W\d]{2}", str(filled[0]))
        is_unknown = OTHERS not in self._renamed and not (is_remark and len(self.cells) > 1)
        if is_unknown and filled and all(map(_is_wording, filled)):
            self.notices.append(f"The column {heading!r} of {self.name} is text, and was ignored.")
        elif is_unknown:
            raise ValueError(
                f"{problem} Give it another heading with columns={{{heading!r}: 'NAME'}}, or "
                f"ignore all such columns with columns={{{OTHERS!r}: None}}."
            )
        self.ignored.append(str(heading))

    def numbers(self, columns: list[Hashable]) -> pd.DataFrame:
        """Return some columns as numbers, NaN where empty."""
        for new in filter(self._doubtful.get, columns):
            self.notices.append(
                f"If {self._doubtful[new]!r} states a unit, that is unknown and was not applied. "
                f"Convert the values, and confirm their unit, as in '{new} [MW]'."
            )
        bare = [x for x in columns if not split_heading(x).unit]
        if bare and self._units_elsewhere:
            self.notices.append(
                f"{self.name} states {listing(self._units_elsewhere)} outside its headings, which "
                f"was not applied to {listing(bare)}. Give each its unit, as in "
                f"columns={{{bare[0]!r}: '{bare[0]} [MW]'}}."
            )
        cells = self.cells[columns].apply(_without_unit)
        places, distinct = pd.factorize(cells.to_numpy().ravel())
        texts = {x: compact(x) for x in distinct if isinstance(x, str)}
        decimal = self._options.decimal or self._decimal_mark(texts.values())
        parsed = [
            number(texts[x], decimal) if isinstance(x, str) else _plain_number(x) for x in distinct
        ]
        if None in parsed:
            row, column = divmod(int(np.argmax(places == parsed.index(None))), len(columns))
            self.refuse_cell(
                cells.index[row], columns[column], f"a number with the decimal mark {decimal!r}"
            )
        values = np.array([*parsed, np.nan], float)[places].reshape(cells.shape)
        return pd.DataFrame(values, cells.index, cells.columns)

    def doubt_unit(self, old: Hashable, new: Hashable) -> None:
        """Have `numbers` warn if a column's old heading has what may be an unknown unit."""
        if not split_heading(old).unit and _LIKE_A_UNIT.search(fold(old)):
            self._doubtful[new] = old

    def has_percents(self, heading: Hashable) -> bool:
        """Tell whether a column has cells such as "80%", which `numbers` gives as shares."""
        return any(isinstance(x, str) and "%" in x for x in self.cells[heading].unique())

    def refuse_cell(self, row: int, column: Hashable, expected: str, remedy: str = "") -> None:
        """Raise the error for a cell that is not what its column needs."""
        value = self.cells.loc[row, column]
        where = f"{self.name}, row {row}, column {column!r}"
        if isinstance(value, Formula):
            raise ValueError(
                f"{where}: the formula {value.text!r} has no value. Open the workbook in a "
                "spreadsheet program, and save it."
            )
        raise ValueError(f"{where}: {value!r} is not {expected}. {remedy}".strip())

    def _likeliest(
        self, path: Path, knows: Callable[[object], bool], names: Collection[str]
    ) -> Rows:
        tables = []

        def score(reading: Reading) -> tuple[int, int]:
            if sum(_filled(row) > 1 for row in reading.rows[:_TOP]) > 1:
                tables.append(reading.sheet)
            named = sum(fold(x) in names for row in reading.rows[:2000] for x in row[:3])
            return max(_matches(reading.rows, knows), default=0), named

        chosen = max(readings(path, self._options.sheet), key=score)
        self._delimiter = chosen.delimiter
        others = [x for x in tables if x != chosen.sheet]
        if others:
            self.notices.append(
                f"Only the sheet {chosen.sheet!r} of {self.name} was read, and not "
                f"{listing(others)}. Choose one with sheet={others[0]!r}."
            )
        rows = [*chosen.rows, *chosen.rest]
        check_values(path, len(rows) * max(map(len, rows), default=0))
        return rows

    def _header_row(self, rows: Rows, knows: Callable[[object], bool]) -> int:
        beside = _matches([row[1:] for row in rows[:_TOP]], knows)
        down = {
            x[0] for x in rows[:_TOP] if _filled(x) > 1 and knows(x[0]) and not _is_wording(x[1])
        }
        if len(down) > 1 and not any(beside):
            raise ValueError(
                f"{self.name} has its headings, such as {min(map(str, down))!r}, down its first "
                "column. Transpose it, so that each row is one time, or one unit by its name."
            )
        matches = _matches(rows, knows)
        first_filled = next((i for i, row in enumerate(rows) if _filled(row) > 1), 0)
        return int(np.argmax(matches)) if any(matches) else first_filled

    def _under_header(self, rows: Rows, start: int, names: Collection[str]) -> pd.DataFrame:
        def is_comment(row: list) -> bool:
            return bool(self._delimiter) and row[0].startswith("#") and fold(row[0]) not in names

        kept = {
            number: row
            for number, row in enumerate(rows[start:], start + 1)
            if not all(map(is_empty, row)) and (number == start + 1 or not is_comment(row))
        }
        if len(kept) < 2:
            raise ValueError(f"{self.name} has no rows under a header.")
        padded = np.array(list(zip_longest(*kept.values())), object).T
        table = pd.DataFrame(padded, list(kept), dtype=object)
        table = table.loc[:, [not all(map(is_empty, cells)) for _, cells in table.items()]]
        header = ["" if is_empty(x) or fold(x).startswith("unnamed:") else x for x in table.iloc[0]]
        table = table.iloc[1:]
        if len(table) > 1 and _is_row_of_units(table.iloc[0].tolist()):
            units = (as_unit(x) for x in table.iloc[0])
            header = [_with_unit(x, unit) for x, unit in zip(header, units)]
            table = table.iloc[1:]
        if "" in header[1:]:
            raise ValueError(
                f"{self.name} has values in column {header.index('', 1) + 1}, "
                "which has no heading. Check its delimiters."
            )
        return table.set_axis(pd.Index(header, dtype=object), axis=1)

    def _rename(self) -> None:
        """Follow the user's `columns`. A new heading without a unit keeps that of the old one."""
        headings: list[Hashable | None] = []
        unused = {fold(x): x for x in self._options.columns or {} if x != OTHERS}
        for old in self.cells:
            names, unit = split_heading(old)
            key = next((x for x in (fold(old), *names) if x in self._renamed), None)
            new = old if key is None else self._renamed[key]
            if key is not None and new is not None and not split_heading(new).unit:
                self.doubt_unit(old, new)
                new = f"{new} [{unit}]" if unit else new
            unused.pop(key or "", None)
            headings.append(new)
            self.ignored += [str(old)] * (new is None)
        for old in unused.values():
            raise ValueError(f"{self.name} has no column {old!r}.{nearest(old, self.cells)}")
        kept = pd.Index([x for x in headings if x is not None], dtype=object)
        self.cells = self.cells.loc[:, [x is not None for x in headings]].set_axis(kept, axis=1)
        folded = kept.map(fold)
        refuse(folded[folded.duplicated()], f"{self.name} repeats the columns", "Keep one of each.")

    def _decimal_mark(self, texts: Collection[str]) -> str:
        """Find the decimal mark from the cells that can be read in one way only."""
        readable = {
            x: [mark for mark in ".," if number(x, mark) is not None]
            for x in texts
            if "." in x or "," in x
        }
        sure = {marks[0] for marks in readable.values() if len(marks) == 1}
        doubtful = [x for x, marks in readable.items() if len(marks) == 2]
        has_english_style = self._delimiter in (",", "") and all("," not in x for x in doubtful)
        if doubtful and not sure and not has_english_style:
            raise ValueError(
                f"{self.name}: in {doubtful[0]!r} the mark can part decimals or thousands. "
                "Set decimal='.' or decimal=','."
            )
        return "," if sure == {","} else "."


def _rows_of(frame: pd.DataFrame) -> Rows:
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        frame = frame.reset_index(names=[x or "" for x in frame.index.names], allow_duplicates=True)
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def _units_elsewhere(titles: Rows, cells: pd.DataFrame) -> list[str]:
    """Return the units other than MW that a title or a column of units states."""
    texts = [x for row in titles for x in row]
    for position, first in enumerate(cells.iloc[0]):
        if isinstance(first, str) and (as_unit(first) or _OTHER_UNIT.fullmatch(fold(first))):
            texts += list(cells.iloc[:, position].unique())
    return sorted({unit for x in texts for unit in _OTHER_UNIT.findall(fold(x))})


def _matches(rows: Rows, knows: Callable[[object], bool]) -> list[int]:
    return [sum(not is_empty(x) and knows(x) for x in row) for row in rows[:_TOP]]


def _filled(row: list) -> int:
    return sum(not is_empty(x) for x in row)


def _is_row_of_units(row: list) -> bool:
    """Tell whether a row holds no more than units, and perhaps a word for the first column."""
    stated = [x for x in row[1:] if not is_empty(x) and fold(x) not in ("-", "[-]")]
    return (is_empty(row[0]) or bool(stated)) and all(map(as_unit, stated))


def _with_unit(heading: object, unit: str) -> object:
    """Add the unit of a row of units to a heading that states none."""
    own = split_heading(heading).unit
    if unit and own and not own.startswith(unit):
        raise ValueError(f"The heading {heading!r} and the unit below it differ. Correct one.")
    return f"{heading} [{unit}]" if unit and not own else heading


def _without_unit(cells: pd.Series) -> pd.Series:
    """Take off cells, such as "4 h", the unit that their heading states too."""
    unit = split_heading(cells.name).unit

    def plain(cell: object) -> object:
        found = isinstance(cell, str) and re.fullmatch(r"(.*\d) ?([^\d%]+)", cell)
        return found[1] if found and as_unit(found[2]) == unit else cell

    return cells.map(plain).astype(object) if unit else cells


def _is_wording(cell: object) -> bool:
    is_text = isinstance(cell, str) and not any(map(str.isdigit, cell[:1]))
    return is_text and all(number(compact(str(cell)), mark) is None for mark in ".,")


def _plain_number(cell: object) -> float | None:
    return float(cell) if isinstance(cell, int | float | np.number | np.bool_) else None
