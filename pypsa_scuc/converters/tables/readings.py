"""The ways to read a file as rows of cells: each sheet, or each encoding and delimiter.

Short files do not tell their code page by their letters, so the network's names choose among these.
"""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from pypsa_scuc.converters.documents import as_unicode, check_values, read_bytes, read_workbook
from pypsa_scuc.messages import listing

#: Tried in turn on text that is not Unicode. Only names can differ, and they must match.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk", "latin_1")
#: So many rows of a text are read in each way, to choose one.
_HEAD = 500
Rows = list[list[Any]]


@dataclass(frozen=True)
class Formula:
    """A cell that has never been calculated."""

    text: str


@dataclass(frozen=True, eq=False)
class Reading:
    """The first rows of a text file with some `delimiter` and the `rest`, or a whole `sheet`."""

    rows: Rows
    rest: Iterable[list[str]] = ()
    delimiter: str = ""
    sheet: str = ""


def readings(path: Path, sheet: str | None) -> Iterator[Reading]:
    """Yield those of a file. Of a workbook that is the chosen sheet, or else each visible one."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is in Excel's old format. Save it as .xlsx or CSV.")
    if zipfile.is_zipfile(path):
        try:
            yield from _of_workbook(read_workbook(path).getvalue(), path, sheet)
        except (KeyError, OSError, SyntaxError) as error:
            raise ValueError(f"{path.name} is not an Excel file: {error}") from error
    elif sheet is not None:
        raise ValueError(f"{path.name} is no workbook, so it has no sheet={sheet!r}.")
    else:
        check_values(path, max(map(content.count, b",;\t|")) + content.count(b"\n"))
        unicode = as_unicode(content)
        for text in [unicode] if unicode else (content.decode(x, "replace") for x in _CODE_PAGES):
            for delimiter in [x for x in ",;\t|" if x in text] or [","]:
                rows = _of_text(text, delimiter, path)
                yield Reading(list(islice(rows, _HEAD)), rows, delimiter)


def _of_workbook(content: bytes, path: Path, chosen: str | None) -> Iterator[Reading]:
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
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    for title in titles:
        yield Reading(_cells(values[title], formulas[title], awaits_calculation), sheet=title)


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


def _of_text(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    lines = re.finditer(r"[^\r\n]*(\r\n?|\n|$)", text.replace("\ufeff", "").rstrip("\x1a"))
    try:
        for row in csv.reader((x[0] for x in lines), delimiter=delimiter, skipinitialspace=True):
            while row and not row[-1]:
                row.pop()
            yield row
    except csv.Error as error:
        raise ValueError(f"{path.name} is not a CSV file: {error}") from error
