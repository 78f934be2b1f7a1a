"""A small file that would become a large one is refused before it is built."""

import gzip
import io
import json
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from tables import case_text, demand, town, write

from pypsa_scuc import attach_profiles, read_case
from pypsa_scuc.converters import documents


def peak(function):
    """Return the most megabytes that a call holds at once."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def workbook(path, cell, quote='"'):
    """Two rows of data, and then 1000 rows with one cell in the last column."""
    book = openpyxl.Workbook()
    for row in (("step", "town"), (1, 5), (2, 6)):
        book.active.append(row)
    book.save(plain := io.BytesIO())
    rows = "".join(f'<row r="{i}"><c r="XFD{i}"{cell}</row>' for i in range(4, 1004)).encode()
    rows = rows.replace(b'"', quote.encode())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


def test_empty_cells_take_no_memory(tmp_path):
    long_header = write(
        tmp_path / "a.csv", "step,town" + "," * 20_000, *(f"{i},5" for i in range(500))
    )
    for path in (workbook(tmp_path / "a.xlsx", ' s="0"/>'), long_header):
        n = town()
        assert peak(lambda: attach_profiles(n, path)) < 20  # noqa: B023
        assert demand(n)[0] == 5


def test_a_table_counts_with_its_padding(tmp_path):
    far_cell = write(tmp_path / "a.csv", "step,town" + "," * 20_000 + "x", *["1,5"] * 500)
    (packed := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"step,town\n" + b"1,5\n" * 2**21))
    for path in (workbook(tmp_path / "a.xlsx", "><v>1</v></c>"), far_cell, packed):
        with pytest.raises(ValueError, match="cells or values, above the limit"):
            attach_profiles(town(), path)


def test_a_code_page_costs_no_more_than_unicode(tmp_path):
    lines = ["step;town;Köln", *(f"{i};5,5;1" for i in range(5000))]
    peaks = []
    for encoding in ("utf-8", "cp1252"):
        (path := tmp_path / "a.csv").write_text("\n".join(lines), encoding)
        n = town()
        peaks.append(peak(lambda: attach_profiles(n, path, columns={"*": None})))  # noqa: B023
    assert peaks[1] < 1.5 * peaks[0]


def test_a_case_counts_with_what_it_unpacks_to(tmp_path, monkeypatch):
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(b'{"a":[' + b"[]," * 2**21 + b"1]}"))
    write(tmp_path / "a.m", "mpc.gencost = [", "1 " * 2000 + ";", *["1;"] * 2000, "];")
    savemat(tmp_path / "a.mat", {"bus": np.zeros((3000, 1000), "int8")}, do_compression=True)
    for name in ("a.json.gz", "a.m", "a.mat"):
        with pytest.raises(ValueError, match="cells or values, above the limit"):
            read_case(tmp_path / name)
    monkeypatch.setattr(documents, "SIZE_LIMIT", 2**20)
    with pytest.raises(ValueError, match="more than 1 MB"):
        read_case(tmp_path / "a.mat")


def test_indexing_cannot_enlarge_a_table(tmp_path):
    with pytest.raises(ValueError, match="never run"):
        read_case(write(tmp_path / "a.m", case_text(), "x = mpc.bus([1 1 1], :);"))


def test_the_points_of_a_cost_curve_count_only_if_they_vary(tmp_path):
    steps = 20_000
    points = list(range(100))
    unit = {"Bus": "b", "Initial status (h)": 1, "Initial power (MW)": 0}
    unit |= {"Production cost curve (MW)": points, "Production cost curve ($)": points}

    def read(unit):
        document = {
            "Parameters": {"Version": "0.4", "Time horizon (h)": steps},
            "Buses": {"b": {"Load (MW)": 10}},
            "Generators": {f"g{i}": unit for i in range(10)},
        }
        return read_case(write(tmp_path / "a.json", json.dumps(document)))

    assert peak(lambda: read(unit)) < 20
    with pytest.raises(ValueError, match="1,000 points of cost curves"):
        read(unit | {"Production cost curve ($)": [[0] * steps, *points[1:]]})


def test_packed_comments_count(tmp_path):
    (tmp_path / "a.m").write_bytes(gzip.compress(b"%a\n" * 3_000_000, 1))
    with pytest.raises(ValueError, match="would become"):
        read_case(tmp_path / "a.m")


def test_cells_count_in_either_kind_of_quotes(tmp_path):
    with pytest.raises(ValueError, match="would become"):
        attach_profiles(town(), workbook(tmp_path / "a.xlsx", "><v>1</v></c>", quote="'"))
