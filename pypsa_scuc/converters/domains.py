"""The file of a flow-based domain."""

import csv
import io
import re
import zipfile
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pypsa_scuc.converters.documents import check_values, decoded, read_bytes
from pypsa_scuc.grid.domain import PTDF

#: A DataFrame, or the path of a CSV file.
DomainSource: TypeAlias = pd.DataFrame | str | PathLike[str]
_HEADER = re.compile(rf"^.*{PTDF}.*$", re.IGNORECASE | re.MULTILINE)
#: The apostrophe that keeps a spreadsheet from reading a name as a formula.
_GUARD = r"^'(?=\s*[-=+@]|[\t\r])"
#: The header is within so many characters.
_TOP = 20_000


def read_domain(source: DomainSource) -> pd.DataFrame:
    """Return the table of a CSV file. Anything else comes back as it is."""
    if not isinstance(source, str | PathLike):
        return source
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    text = "" if zipfile.is_zipfile(path) else decoded(read_bytes(path))
    if not (header := _HEADER.search(text[:_TOP])):
        raise ValueError(f"{path.name} is no CSV file with columns such as {PTDF}<zone>. Give one.")
    delimiter = max(",;\t|", key=header[0].count)
    check_values(path, text.count("\n") * header[0].count(delimiter))
    content = io.StringIO(text[header.start() :])
    try:
        # Names such as "007" and "NA" stay text.
        table = pd.read_csv(
            content, sep=delimiter, dtype=object, keep_default_na=False, na_values=[""],
            skipinitialspace=True, index_col=False,
        )  # fmt: skip
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path.name} cannot be read: {error}") from error
    for column in table.columns[table.notna().any()]:
        heading = column.strip().lower()
        if heading == "ram" or heading.startswith(PTDF):
            # Where commas part the cells, one within a number may as well part the thousands.
            decimal = "." if delimiter == "," else ","
            table[column] = table[column].str.replace(decimal, ".")
        else:
            table[column] = table[column].str.replace(_GUARD, "", regex=True)
    # As a spreadsheet counts them.
    table.index += text.count("\n", 0, header.start()) + 2
    return table.dropna(how="all")
