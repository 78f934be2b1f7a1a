"""MATPOWER cases (Zimmerman et al., 2011). A file is parsed as data, and never run."""

import io
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pypsa
from matpowercaseframes.reader import parse_file
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.builder import (
    DEFAULT_SEGMENTS,
    NO_RATING,
    Attrs,
    NetworkBuilder,
    power_range,
)
from pypsa_scuc.converters.documents import read_bytes
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import refuse

#: The fewest columns of each table.
_TABLES = {
    "baseMVA": 1,
    "bus": 10,
    "gen": 10,
    "branch": 11,
    "gencost": 5,
    "dcline": 17,
    "dclinecost": 5,
}
_DESCRIPTIVE = (
    "version",
    "areas",
    "bus_name",
    "gen_name",
    "branch_name",
    "gentype",
    "genfuel",
    "order",
    "et",
    "success",
    "iterations",
    "f",
)
_ASSIGNMENT = re.compile(r"\bmpc\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[-+\w.]+)\s*;?")


def read_matpower(path: Path) -> pypsa.Network:
    """Return the network of a ``.m`` or ``.mat`` file."""
    given = _read_mat(path) if path.suffix.lower() == ".mat" else _read_m(path)
    refuse(
        sorted(set(given) - {*_TABLES, *_DESCRIPTIVE}),
        f"These fields of {path.name} cannot be modelled",
        "Remove them.",
    )
    refuse(
        [x for x in list(_TABLES)[:4] if x not in given],
        f"{path.name} is no MATPOWER case of version 2, as it lacks",
        "Save it with savecase.",
    )
    case = {name: _table(name, given.get(name, []), width) for name, width in _TABLES.items()}
    builder = NetworkBuilder()
    bus = case["bus"]
    refuse(
        [x for x, count in zip(*np.unique(bus[:, 0], return_counts=True)) if count > 1],
        "These bus numbers appear twice",
        "Renumber them.",
    )
    buses = {
        number: builder.add("Bus", "bus", int(number), {"v_nom": kv or 1.0}, str(int(number)))
        for number, kv in bus[:, [0, 9]]
    }
    for name, columns in (("gen", [0]), ("branch", [0, 1]), ("dcline", [0, 1])):
        refuse(
            [f"{x:g}" for x in np.setdiff1d(case[name][:, columns], bus[:, 0])],
            f"mpc.{name} names buses that do not exist",
            "Add them.",
        )
    dead = set(bus[bus[:, 1] == 4, 0])
    for number, _, demand, reactive, shunt in bus[:, :5]:
        for table, mw in (("load", demand), ("shunt", shunt)):
            if mw:
                attrs = {
                    "bus": buses[number],
                    "p_set": mw,
                    "q_set": reactive * (table == "load"),
                    "active": number not in dead,
                }
                builder.add("Load", table, int(number), attrs)
    closed = [row[10] > 0 and not dead & set(row[:2]) for row in case["branch"]]
    for number, (row, active) in enumerate(zip(case["branch"], closed), start=1):
        _add_branch(
            builder,
            number,
            row,
            case["baseMVA"][0, 0],
            {"bus0": buses[row[0]], "bus1": buses[row[1]], "active": active},
        )
    _add_dc_lines(builder, case, buses, dead)
    _add_generators(
        builder, case, buses, dead, _balanced_output(case, np.array(closed, bool), dead)
    )
    return builder.network()


def _read_m(path: Path) -> dict[str, Any]:
    content = read_bytes(path)
    text = content.decode(
        "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", "\n".join(text.splitlines()) + "\n")
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"('[^'\n]*')|[%#].*", r"\1", text))
    rest = re.sub(r"(?m)^\s*(function\b.*|end|return);?\s*$", "", _ASSIGNMENT.sub("", text)).strip()
    if rest:
        raise ValueError(
            f"{path.name} holds more than data, such as {rest.splitlines()[0][:60]!r}, "
            "and is never "
            "run. Load it in MATPOWER and save it with savecase."
        )
    found: dict[str, Any] = {}
    for name, value in _ASSIGNMENT.findall(text):
        # The parser wants one row in each line.
        rows = value.replace(",", " ").replace(";", "\n")
        found[name] = parse_file(name, f"mpc.{name} = {rows};") if name in _TABLES else None
    return found


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        content = loadmat(io.BytesIO(read_bytes(path)), simplify_cells=True)
    except (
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
    return {name: x for name, x in fields.items() if not name.startswith("__") and np.size(x)}


def _table(name: str, rows: Any, width: int) -> Floats:
    if rows is None or not np.size(np.array(rows, object)):
        if name in ("baseMVA", "bus"):
            raise ValueError(f"mpc.{name} is empty.")
        return np.zeros((0, width))
    if name.endswith("cost") and isinstance(rows, list):
        rows = [row + [0] * (max(map(len, rows)) - len(row)) for row in rows]
    try:
        table = np.atleast_2d(np.array(rows, float))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"mpc.{name} must be plain numbers in rows of equal length: {error}"
        ) from None
    if table.shape[1] < width or np.isnan(table[:, :2]).any():
        raise ValueError(f"mpc.{name} needs at least {width} columns, and no NaN in the first two.")
    return np.pad(table, ((0, 0), (0, 0 if name.endswith("cost") else max(21 - table.shape[1], 0))))


def _add_branch(
    builder: NetworkBuilder, number: int, row: Floats, base: float, attrs: Attrs
) -> None:
    r, x, b, normal, rate_b, rate_c, tap, shift, _, low, high = row[2:13]
    normal, emergency = (
        y if 0 < y < NO_RATING else np.inf for y in (normal, rate_c or rate_b or normal)
    )
    angle = np.deg2rad(min((abs(y) for y in (low, high) if 0 < abs(y) < 360), default=np.inf))
    if low != -high and np.isfinite(angle):
        builder.notes["have an uneven angle limit, whose tighter side holds both ways"].append(
            f"branch {number}"
        )
    by_angle = (angle - abs(np.deg2rad(shift))) * base / abs(x * (tap or 1)) if x else np.inf
    if by_angle < normal and shift:
        attrs["v_ang_max"] = np.rad2deg(angle)
    elif by_angle < min(normal, NO_RATING):
        # The same limit on the flow needs no angles in the model.
        normal = by_angle
    rating = normal if np.isfinite(normal) else emergency
    if np.isfinite(rating):
        attrs |= {"s_max_pu": normal / rating, "s_max_pu_emergency": emergency / rating}
    per_unit = np.array([r / base, x / base, b * base, tap, shift])
    builder.add_branch("branch", number, attrs, per_unit, rating, bool(tap or shift))


def _cost(builder: NetworkBuilder, name: str, row: Floats, least: float, most: float) -> Attrs:
    model, start_up, shut_down, count = row[:4]
    values = row[4 : 4 + int(count) * (2 if model == 1 else 1)]
    if model not in (1, 2) or len(values) != count * (2 if model == 1 else 1) or not count:
        raise ValueError(
            f"The cost of {name} must be of model 1 or 2, with as many values as it announces."
        )
    events = {"start_up_cost": start_up, "shut_down_cost": shut_down}
    if model == 1:
        return events | builder.piecewise_cost(name, values[::2], values[1::2], least, most)
    return events | builder.polynomial_cost(name, values, least, most, DEFAULT_SEGMENTS)


def _add_generators(
    builder: NetworkBuilder,
    case: dict[str, Floats],
    buses: dict[float, str],
    dead: set[float],
    output: Floats,
) -> None:
    costs = case["gencost"]
    count = len(case["gen"])
    if len(costs) not in (0, count, 2 * count):
        raise ValueError(f"mpc.gencost has {len(costs)} rows for {count} generators.")
    for i, row in enumerate(case["gen"]):
        name = f"gen {i + 1}"
        active = row[7] > 0 and row[0] not in dead
        attrs = {"bus": buses[row[0]], "active": active, "marginal_cost": 1.0} | power_range(
            name, row[9], row[8]
        )
        if len(costs):
            attrs |= _cost(builder if active else NetworkBuilder(), name, costs[i], row[9], row[8])
        else:
            builder.notes["have no cost, and get 1 a MWh"].append(name)
        per_minute, in_ten, in_thirty = row[16:19] / attrs["p_nom"]
        if in_ten > 0:
            attrs["ramp_limit_corrective"] = in_ten
        if 0 < (hourly := 2 * in_thirty or 60 * per_minute) < np.inf:
            attrs |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), hourly)
            attrs |= dict.fromkeys(
                ("ramp_limit_start_up", "ramp_limit_shut_down"), max(hourly, attrs["p_min_pu"])
            )
        builder.add("Generator", "gen", i + 1, attrs, power=output[i])


def _add_dc_lines(
    builder: NetworkBuilder, case: dict[str, Floats], buses: dict[float, str], dead: set[float]
) -> None:
    for i, row in enumerate(case["dcline"]):
        name = f"dcline {i + 1}"
        active = row[2] > 0 and not dead & set(row[:2])
        attrs = {
            "bus0": buses[row[0]],
            "bus1": buses[row[1]],
            "active": active,
            "efficiency": 1 - row[16],
        }
        if i < len(case["dclinecost"]):
            attrs |= _cost(builder, name, case["dclinecost"][i], row[9], row[10])
            refuse(
                [name] * ("p_pu2" in attrs),
                "DC lines can have only a linear cost, unlike",
                "Linearise it.",
            )
        builder.add(
            "Link",
            "dcline",
            i + 1,
            attrs | power_range(name, row[9], row[10]),
            power=row[3] * active,
        )
        if row[15]:
            builder.add(
                "Load",
                "dcline",
                i + 1,
                {"bus": buses[row[1]], "p_set": row[15], "active": active},
                part="loss",
            )


def _balanced_output(case: dict[str, Floats], closed: np.ndarray, dead: set[float]) -> Floats:
    """Return the case's dispatch, with a unit at each reference bus making up the balance."""
    bus = case["bus"]
    gen = case["gen"]
    dc = case["dcline"]
    order = np.argsort(bus[:, 0])

    def at(numbers: Floats) -> np.ndarray:
        return order[np.searchsorted(bus[order, 0], numbers)]

    ends = at(case["branch"][closed, :2]).T
    area = Topology(ends[0], ends[1], np.ones(len(bus), bool)).area
    on = (gen[:, 7] > 0) & ~np.isin(gen[:, 0], list(dead))
    dc = dc[(dc[:, 2] > 0) & ~np.isin(dc[:, :2], list(dead)).any(1)]
    output = gen[:, 1] * on
    missing = np.bincount(area, (bus[:, 2] + bus[:, 4]) * (bus[:, 1] != 4))
    for numbers, power in (
        (gen[:, 0], -output),
        (dc[:, 0], dc[:, 3]),
        (dc[:, 1], dc[:, 15] - dc[:, 3] * (1 - dc[:, 16])),
    ):
        np.add.at(missing, area[at(numbers)], power)
    able = np.flatnonzero(on)[np.argsort(bus[at(gen[on, 0]), 1] != 3, kind="stable")]
    areas, first = np.unique(area[at(gen[able, 0])], return_index=True)
    output[able[first]] += missing[areas]
    return output
