"""The tables of a case, from a ``.m`` or ``.mat`` file and back into one."""

import io
import re
import struct
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat
from scipy.io.matlab import MatReadError

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.documents import SIZE_LIMIT, check_total_size, check_values, read_bytes
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.matpower.m_file import read_variables
from pypsa_scuc.files import check_file_target, replacing
from pypsa_scuc.messages import listing, refuse, warn

#: The fewest columns of each table. The first four tables must be there.
_TABLES = {
    "baseMVA": 1, "bus": 10, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17, "dclinecost": 5,
}  # fmt: skip
#: The columns of a case without results.
_WIDTHS = {"bus": 13, "gen": 21, "branch": 13, "dcline": 17}
_LABELS = ("bus_name", "gen_name", "branch_name", "gentype", "genfuel")
#: Labels, results, and pandapower's own records. None changes a DC flow or a cost.
_DESCRIPTIVE = (
    *_LABELS, "areas", "order", "et", "success", "iterations", "f", "internal", "branch_g", "om",
    "x", "mu", "var", "lin", "nle", "nli", "qdc", "raw", "bus_coords",
)  # fmt: skip
_DC_GRID = ("dcbus", "dcconv", "dcbranch", "busdc", "convdc", "branchdc", "bus_dc", "branch_dc")
#: What MATPOWER's or PowerModels.jl's optimal power flow honours, and we do not.
_UNMODELLED = (
    *_DC_GRID, "A", "l", "u", "N", "H", "Cw", "fparm", "z0", "zl", "zu", "userfcn", "softlims",
    "user_constraints", "storage", "switch", "ne_branch",
)  # fmt: skip
#: The structs that are read, and their tables.
_STRUCTS = {"reserves": ("zones", "req", "cost", "qty"), "if": ("map", "lims")}
_MAT_HEADER = 128
_MAT_PACKED = 15


@dataclass(frozen=True, eq=False)
class Case:
    """Each of `_TABLES`, perhaps without rows; a label for each row; and the unused fields.

    `structs` has the tables of the reserves and the interfaces, by names such as "if.map".
    """

    tables: dict[str, Floats]
    labels: dict[str, list[str]]
    ignored: list[str]
    structs: dict[str, Floats] = field(default_factory=dict)


def read_fields(path: Path) -> dict[str, Any]:
    """Return the fields of a file's case, or else its variables."""
    if path.suffix.lower() == ".mat":
        return _read_mat(path)
    variables = read_variables(path)
    owners = [x.removesuffix("baseMVA") for x in variables if x.endswith(".baseMVA")]
    prefix = owners[0] if len(owners) == 1 else "mpc."
    fields = {x.removeprefix(prefix): y for x, y in variables.items() if x.startswith(prefix)}
    return fields or variables


def load_case(path: Path, drop: Drop | None = None) -> Case:
    """Read a case. With `drop`, answer for what it holds that cannot be modelled."""
    given = read_fields(path)
    if "chgtab" in given:
        raise ValueError(
            f"{path.name} is a table of changes. Read its case, with contingencies={path.name!r}."
        )
    refuse(
        [x for x in list(_TABLES)[:4] if x not in given],
        f"{path.name} is no MATPOWER case of version 2, as it lacks",
        "Save it with savecase.",
    )
    filled = {name: x for name, x in given.items() if np.size(np.array(x, object))}
    if str(np.ravel(filled.get("version", "2"))[0]).removesuffix(".0") == "1":
        raise ValueError(
            f"{path.name} is of version 1, whose columns differ. Save it with savecase."
        )
    tables = {name: _table(name, given.get(name, []), width) for name, width in _TABLES.items()}
    if tables["baseMVA"].size != 1 or not 0 < tables["baseMVA"].item() < np.inf:
        raise ValueError(f"mpc.baseMVA of {path.name} must be one number above 0, such as 100.")
    labels = {name: _first_cells(x) for name, x in filled.items() if name in _LABELS}
    wanted = [f"{owner}.{x}" for owner, own in _STRUCTS.items() for x in own]
    structs = {x: _table(x, np.atleast_2d(filled[x]), 1) for x in wanted if x in filled}
    others = {
        x: y for x, y in filled.items() if x not in (*_TABLES, "version", "gen_name", *wanted)
    }
    if drop is not None:
        _answer_for(path, others, drop)
    return Case(tables, labels, sorted({x.partition(".")[0] for x in others}), structs)


def _answer_for(path: Path, fields: dict[str, Any], drop: Drop) -> None:
    """Refuse the fields that are known to change the optimum, and tell of unknown numbers."""
    unknown = []
    for name, value in fields.items():
        owner = name.partition(".")[0]
        is_text = any(isinstance(x, str) for x in np.array(value, object).ravel()[:1])
        if owner in _DC_GRID:
            problem = f"{path.name} has a DC grid with converters, which cannot be modelled"
            drop.require("dc_grid", f"{problem}: {owner!r}. Replace it by rows of mpc.dcline.")
        elif owner in _UNMODELLED:
            drop.require(owner, f"This field of {path.name} cannot be modelled: {owner!r}.")
        elif owner not in (*_DESCRIPTIVE, *_STRUCTS) and not is_text:
            unknown.append(owner)
    if unknown:
        warn(
            f"The fields {listing(dict.fromkeys(unknown))} of {path.name} are none of MATPOWER's, "
            "and were left out, as MATPOWER leaves them out."
        )


def save_case(case: Case, path: Path) -> None:
    """Write the tables and labels, without the columns of an earlier solution."""
    check_file_target(path, ".m", ".mat")
    tables = {name: x[:, : _WIDTHS.get(name)] for name, x in case.tables.items() if len(x)}
    # Short rows of costs were filled up with NaN.
    tables |= {name: np.nan_to_num(x) for name, x in tables.items() if name.endswith("cost")}
    with replacing(path) as temporary:
        if path.suffix.lower() == ".mat":
            labels = {name: np.array(x, object)[:, None] for name, x in case.labels.items()}
            savemat(temporary, {"mpc": {"version": "2", **tables, **labels}})
            return
        function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
        lines = [f"function mpc = {function}", "mpc.version = '2';"]
        lines.append(f"mpc.baseMVA = {tables.pop('baseMVA').item()!r};")
        for name, table in tables.items():
            rows = ("\t".join(f"{x:.15g}" for x in row) for row in table)
            lines += [f"mpc.{name} = [", *(f"\t{row};" for row in rows), "];"]
        for name, texts in case.labels.items():
            quoted = (" ".join(x.split()).replace("'", "''") for x in texts)
            lines += [f"mpc.{name} = {{", *(f"\t'{x}';" for x in quoted), "};"]
        temporary.write_text("\n".join(lines) + "\n", "utf-8")


def _mat_bytes(path: Path) -> bytes:
    """Return the content of a MATLAB file, whose variables may each be compressed."""
    content = read_bytes(path)
    order = ">" if content[_MAT_HEADER - 2 : _MAT_HEADER] == b"MI" else "<"
    start = _MAT_HEADER
    size = 0
    while start + 8 <= len(content) and size <= SIZE_LIMIT:
        kind, length = struct.unpack_from(f"{order}II", content, start)
        variable = content[start + 8 : start + 8 + length]
        if kind == _MAT_PACKED:
            variable = zlib.decompressobj().decompress(variable, SIZE_LIMIT + 1)
        size += len(variable)
        start += 8 + length
    check_total_size(path, size)
    check_values(path, size // 8)
    return content


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        packed = _mat_bytes(path)
    except zlib.error as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    try:
        content = loadmat(io.BytesIO(packed), simplify_cells=True)
    except (
        MemoryError,
        MatReadError,
        NotImplementedError,
        OSError,
        ValueError,
        TypeError,
        IndexError,
        zlib.error,
    ) as error:
        raise ValueError(f"{path} cannot be read ({error}). Save it with MATLAB's -v7.") from error
    structs = [x for x in content.values() if isinstance(x, dict) and "baseMVA" in x]
    fields = structs[0] if len(structs) == 1 else content
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        inner = value.items() if name in _STRUCTS and isinstance(value, dict) else ()
        flat |= {f"{name}.{x}": y for x, y in inner} or {name: value}
    # Whole numbers are stored in single bytes.
    check_values(path, int(np.sum([getattr(x, "size", 1) for x in flat.values()])))
    return {name: x for name, x in flat.items() if not name.startswith("__") and np.size(x)}


def _table(name: str, rows: Any, width: int) -> Floats:
    try:
        table = np.atleast_2d(np.array(rows, complex).real)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"mpc.{name} must be plain numbers in rows of equal length: {error}"
        ) from None
    if not table.size:
        if name in ("baseMVA", "bus"):
            raise ValueError(f"mpc.{name} is empty.")
        return np.zeros((0, width))
    if table.shape[1] < width or np.isnan(table[:, :2]).any():
        raise ValueError(f"mpc.{name} needs at least {width} columns, and no NaN in the first two.")
    return np.pad(table, ((0, 0), (0, max(_WIDTHS.get(name, 0) - table.shape[1], 0))))


def _first_cells(cells: Any) -> list[str]:
    """Return one text for each row. Some cases give a unit's type and fuel after its name."""
    rows = [cells] if isinstance(cells, str) else cells
    return [str(next(iter(np.ravel(row)), "")).strip() for row in rows]
