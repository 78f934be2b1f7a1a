"""The cells of an Excel workbook, in time and memory that are in step with its data."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string

from pypsa_scuc.converters.documents import check_total_size, check_values
from pypsa_scuc.messages import listing

_PLACE = rb"""\br\s*=\s*["']"""
_EMPTY_CELL = re.compile(rb"<((?:\w+:)?c)\s(?=[^<>]*" + _PLACE + rb")[^<>]*(?:/>|></\1>)")
_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*?" + _PLACE + rb"\$?([A-Za-z]{1,3})")
_ROW = re.compile(rb"<(?:\w+:)?row\s[^<>]*?" + _PLACE + rb"(\d{1,12})")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
Rows = list[list[Any]]


@dataclass(frozen=True)
class Formula:
    """A cell that has never been calculated."""

    text: str


def read_workbook(path: Path) -> io.BytesIO:
    """Return a workbook without its empty cells, which readers would pad every row up to."""
    trimmed = io.BytesIO()
    try:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(trimmed, "w") as new:
            check_total_size(path, sum(x.file_size for x in old.infolist()))
            values = 0
            for name in dict.fromkeys(old.namelist()):
                content = old.read(name)
                values += content.count(b"<") * name.endswith(".xml")
                check_values(path, values)
                if b"sheetData" in content:
                    content = _EMPTY_CELL.sub(b"", content)
                    check_values(path, _padded_size(content))
                new.writestr(name, content)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged archive: {error}") from error
    return trimmed


def _padded_size(sheet: bytes) -> int:
    """Return the cells of the rectangle that holds a sheet. A row that is missing counts once."""
    letters = {x.decode() for x in _CELL.findall(sheet)}
    rows = _ROW.findall(sheet)
    width = max(map(column_index_from_string, letters), default=1)
    return len(rows) * width + max(map(int, rows), default=0)


def read_sheets(path: Path, chosen: str | None) -> Iterator[tuple[str, Rows]]:
    """Yield the title and the cells of the chosen sheet, or else of each visible one."""
    try:
        yield from _sheets(read_workbook(path).getvalue(), path, chosen)
    except (KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{path.name} is not an Excel file: {error}") from error


def _sheets(content: bytes, path: Path, chosen: str | None) -> Iterator[tuple[str, Rows]]:
    # pandas would read a cell with an error as empty.
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=x)
        for x in (True, False)
    )
    titles = [x.title for x in values.worksheets if x.sheet_state == "visible"]
    if chosen is not None:
        titles = [
            x.title for x in values.worksheets if x.title.casefold() == str(chosen).casefold()
        ]
    if not titles:
        known = listing(values.sheetnames)
        raise ValueError(f"{path.name} has no sheet {chosen!r}. Set sheet= to one of {known}.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        awaits_calculation = bool(_UNCALCULATED.search(archive.read("xl/workbook.xml")))
    for title in titles:
        yield title, _cells(values[title], formulas[title], awaits_calculation)


def _cells(values: Any, formulas: Any, awaits_calculation: bool) -> Rows:
    """Return the values of a sheet, and a `Formula` where one has none."""
    for sheet in (values, formulas):
        # Some programs state too small a size.
        sheet.reset_dimensions()
    cells = [list(row) for row in values.iter_rows()]
    rows = [[cell.value for cell in row] for row in cells]
    computed = {
        (i, j): Formula(str(cell.value))
        for i, row in enumerate(formulas.iter_rows())
        for j, cell in enumerate(row)
        if cell.data_type == "f"
    }
    # A program that writes formulas without calculating them may store 0 for each.
    are_placeholders = awaits_calculation and not any(rows[i][j] for i, j in computed)
    for (i, j), formula in computed.items():
        if are_placeholders or (rows[i][j] is None and cells[i][j].data_type != "str"):
            rows[i][j] = formula
    return rows
