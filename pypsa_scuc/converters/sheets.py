"""Tables as people save them: any encoding, delimiter, decimal mark and date spelling."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Collection, Hashable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import openpyxl
import pandas as pd

from pypsa_scuc.converters.documents import read_bytes
from pypsa_scuc.messages import refuse

#: Tried in turn on text that is not Unicode. Only names can differ, and they must match.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk", "latin_1")
_EMPTY = ("", "nan", "n/a", "#n/a", "na", "null", "none", "-")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
#: A DataFrame, or the path of a CSV or Excel file.
Table: TypeAlias = pd.DataFrame | str | PathLike[str]
Rows = list[list[Any]]


def fold(name: object) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    if isinstance(name, float) and name % 1 == 0:
        name = int(name)
    return " ".join(
        unicodedata.normalize("NFKC", str(name))
        .replace("\u200b", "")
        .replace("_", " ")
        .casefold()
        .split()
    )


class Sheet:
    """A table under its header, which is the first row with the most `headings`.

    `cells` is indexed by row number. `names` are further texts that tell the encoding.
    """

    def __init__(
        self,
        source: Table,
        headings: Collection[str],
        names: Collection[str] = (),
        decimal: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        self._decimal = decimal
        self._delimiter = ""
        if isinstance(source, pd.DataFrame):
            self.name = "The table"
            keyed = not isinstance(source.index, pd.RangeIndex) or source.index.name is not None
            frame = (
                source.reset_index(
                    names=[x or "" for x in source.index.names], allow_duplicates=True
                )
                if keyed
                else source
            )
            rows = [list(frame.columns), *frame.astype(object).to_numpy().tolist()]
            start = 0
        elif isinstance(source, str | PathLike):
            self.name = Path(source).name

            def score(candidate: tuple[str, Rows]) -> tuple[int, int]:
                known = sum(
                    fold(x) in names or fold(x) in headings
                    for row in candidate[1][:2000]
                    for x in row[:3]
                )
                return max(_matches(candidate[1], headings), default=0), known

            self._delimiter, rows = max(_readings(Path(source)), key=score)
            matches = _matches(rows, headings)
            start = (
                int(np.argmax(matches))
                if any(matches)
                else next(
                    (i for i, x in enumerate(rows) if sum(not _is_empty(y) for y in x) > 1), 0
                )
            )
        else:
            raise TypeError(
                "Expected a DataFrame or the path of a CSV or Excel file, "
                f"not {type(source).__name__}."
            )
        kept = {
            i + 1: row
            for i, row in enumerate(rows)
            if i >= start
            and not all(map(_is_empty, row))
            and not (
                self._delimiter
                and i > start
                and str(row[0]).startswith("#")
                and fold(row[0]) not in names
            )
        }
        if len(kept) < 2:
            raise ValueError(f"{self.name} has no rows under a header.")
        table = pd.DataFrame(list(kept.values()), list(kept), dtype=object)
        table = table.loc[:, ~table.map(_is_empty).all()]
        header = [
            "" if _is_empty(x) or fold(x).startswith("unnamed:") else x for x in table.iloc[0]
        ]
        folded = pd.Index([fold(x) for x in header])
        refuse(folded[folded.duplicated()], f"{self.name} repeats the columns", "Keep one of each.")
        if "" in header[1:]:
            raise ValueError(
                f"{self.name} has values in column {header.index('', 1) + 1}, "
                "which has no heading. Check its delimiters."
            )
        self.cells = table.iloc[1:].set_axis(header, axis=1)

    def numbers(self, columns: list[Hashable]) -> pd.DataFrame:
        """Return some columns as numbers, NaN where empty."""
        cells = self.cells[columns]
        texts = {
            x: re.sub(r"[\s'’]", "", fold(x)).replace("−", "-")
            for x in pd.unique(cells.to_numpy().ravel())
            if isinstance(x, str)
        }
        decimal = self._decimal or self._decimal_mark(texts.values())
        parsed = {x: _number(text, decimal) for x, text in texts.items()}
        for column in columns:
            for row, value in cells[column].items():
                if parsed.get(value, 0) is None or not (
                    isinstance(value, str | int | float | np.number | np.bool_) or _is_empty(value)
                ):
                    raise ValueError(
                        f"{self.name}, row {row}, column {column!r}: "
                        f"{value!r} is not a number with the decimal mark {decimal!r}."
                    )
        return cells.map(lambda x: np.nan if _is_empty(x) else parsed.get(x, x)).astype(float)

    def times(self, column: Hashable, dayfirst: bool | None) -> pd.Index:
        """Return a column as whole numbers or as times."""
        cells = self.cells[column]
        refuse(
            cells.index[cells.map(_is_empty)],
            f"{self.name} has no time in the rows",
            "Fill them in.",
        )
        texts = [fold(x).upper() for x in cells]
        if all(re.fullmatch(r"\d{1,6}", x) for x in texts):
            return pd.Index(map(int, texts))
        if all(re.fullmatch(r"\d{5}([.,]\d+)?", x) for x in texts):
            return pd.to_datetime(
                [float(x.replace(",", ".")) for x in texts], unit="D", origin="1899-12-30"
            ).round("s")
        parts = [re.match(r"(\d\d?)([./-]) ?(\d\d?)\2 ?\d\d", x) for x in texts]
        if dayfirst is None and any(parts):
            day, mark, month = zip(*(x.groups() for x in parts if x))
            first, second = (np.array(x, int) for x in (day, month))
            dayfirst = bool(first.max() > 12 or ("." in mark and second.max() <= 12))
            if not dayfirst and second.max() <= 12 and (first != second).any():
                raise ValueError(
                    f"{self.name}: {cells.iloc[0]!r} can be read day first or month first. "
                    "Write dates as 2030-01-31, or set dayfirst."
                )
        times = []
        for row, text, part in zip(cells.index, texts, parts):
            try:
                if not part and not re.search(r"\d{4}|[A-Z]{3}", text):
                    raise ValueError(text)
                time = pd.to_datetime(text, format="mixed", dayfirst=bool(part and dayfirst))
                if part and (time.day, time.month)[:: 1 if dayfirst else -1] != (
                    int(part[1]),
                    int(part[3]),
                ):
                    raise ValueError(text)
            except (ValueError, OverflowError):
                raise ValueError(
                    f"{self.name}, row {row}: {cells[row]!r} is not a date with a time. "
                    "Write it as 2030-01-31 18:00."
                ) from None
            times.append(time.tz_convert(None) if time.tzinfo else time)
        return pd.DatetimeIndex(times)

    def _decimal_mark(self, texts: Collection[str]) -> str:
        """Find the decimal mark from the cells that can be read in one way only."""
        readable = {
            x: [mark for mark in ".," if _number(x, mark) is not None]
            for x in texts
            if "." in x or "," in x
        }
        sure = {marks[0] for marks in readable.values() if len(marks) == 1}
        doubtful = [x for x, marks in readable.items() if len(marks) == 2]
        if (
            not sure
            and doubtful
            and not (self._delimiter in (",", "") and all("," not in x for x in doubtful))
        ):
            raise ValueError(
                f"{self.name}: in {doubtful[0]!r} the mark can part decimals or thousands. "
                "Set decimal to '.' or ','."
            )
        return "," if sure == {","} else "."


def _number(text: str, decimal: str) -> float | None:
    if text in _EMPTY or text in _TRUTH:
        return _TRUTH.get(text, np.nan)
    group = re.escape("," if decimal == "." else ".")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*"
    found = re.fullmatch(rf"([-+]?)({whole})(?:{re.escape(decimal)}(\d*))?(e[-+]?\d+)?(%?)", text)
    if not found or not (found[2] or found[3]):
        return np.inf if text == "inf" else None
    return float(f"{found[1]}0{re.sub(group, '', found[2])}.{found[3] or 0}{found[4] or ''}") / (
        100 if found[5] else 1
    )


def _is_empty(cell: object) -> bool:
    return not fold(cell) if isinstance(cell, str) else bool(pd.isna(cell))


def _matches(rows: Rows, headings: Collection[str]) -> list[int]:
    return [sum(fold(x) in headings for x in row) for row in rows[:50]]


def _readings(path: Path) -> Iterator[tuple[str, Rows]]:
    """Yield each way to read a file: every sheet, or every encoding and delimiter."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is in Excel's old format. Save it as .xlsx or CSV.")
    if zipfile.is_zipfile(path):
        try:
            # pandas would read a cell with an error as empty.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [
                [list(row) for row in sheet.iter_rows(values_only=True)]
                for sheet in book.worksheets
            ]
        except (KeyError, ValueError, OSError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path.name} is not an Excel file: {error}") from error
        yield from (("", sheet) for sheet in sheets)
        return
    for text in _decodings(content):
        lines = text.replace("\ufeff", "").rstrip("\x1a")
        for delimiter in ",;\t|":
            try:
                yield (
                    delimiter,
                    list(
                        csv.reader(
                            io.StringIO(lines, newline=None),
                            delimiter=delimiter,
                            skipinitialspace=True,
                        )
                    ),
                )
            except csv.Error as error:
                raise ValueError(f"{path.name} is not a CSV file: {error}") from error


def _decodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return [content.decode("utf-32", "replace")]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return [content.decode("utf-16", "replace")]
    if b"\0" in content[:200]:
        return [content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")]
    try:
        return [content.decode()]
    except UnicodeDecodeError:
        return [content.decode(x, "replace") for x in _CODE_PAGES]
