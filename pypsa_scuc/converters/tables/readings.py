"""The ways to read a file as rows of cells: each sheet, or each encoding and delimiter.

Short files do not tell their code page by their letters, so the network's names choose among these.
"""

import csv
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from pypsa_scuc.converters.documents import as_unicode, check_values, read_bytes
from pypsa_scuc.converters.workbooks import Rows, read_sheets

#: Tried in turn on text that is not Unicode. Only names can differ, and they must match.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk", "latin_1")
#: So many rows of a text are read in each way, to choose one.
_HEAD = 500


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
        yield from (Reading(rows, sheet=title) for title, rows in read_sheets(path, sheet))
    elif sheet is not None:
        raise ValueError(f"{path.name} is no workbook, so it has no sheet={sheet!r}.")
    else:
        check_values(path, max(map(content.count, b",;\t|")) + content.count(b"\n"))
        unicode = as_unicode(content)
        for text in [unicode] if unicode else (content.decode(x, "replace") for x in _CODE_PAGES):
            for delimiter in [x for x in ",;\t|" if x in text] or [","]:
                rows = _of_text(text, delimiter, path)
                yield Reading(list(islice(rows, _HEAD)), rows, delimiter)


def _of_text(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    lines = re.finditer(r"[^\r\n]*(\r\n?|\n|$)", text.replace("\ufeff", "").rstrip("\x1a"))
    try:
        for row in csv.reader((x[0] for x in lines), delimiter=delimiter, skipinitialspace=True):
            while row and not row[-1]:
                row.pop()
            yield row
    except csv.Error as error:
        raise ValueError(f"{path.name} is not a CSV file: {error}") from error
