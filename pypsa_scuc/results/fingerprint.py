"""A numeric summary of a network, to tell whether a result still belongs to it.

A hash would not do, since files change the last digits of numbers and drop default columns.
"""

import math
import re
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import OWN_SERIES

_IGNORED = ("Shape", "SubNetwork")
_TYPES = {"LineType": "Line", "TransformerType": "Transformer"}
_LABELS = ("outage_group", "reserve_area", "type")
_HASHES = 1_000_003
_RESULTS = ("p", "p0", "status", "state_of_charge", "e", "p_nom_opt", "s_nom_opt")
#: For drawing only.
_COSMETIC = ("color", "nice_name", "location", "unit")
#: The entries that matter to an AC power flow alone.
_AC = re.compile(
    r"ShuntImpedance.*|\w+\.([bg]|control|q_set.*|q_min|q_max|v_mag_pu_.*|i_nom_pu.|voltage_ratio)"
)
_FROM_TYPE = {
    "Line": ("r", "x", "b", "g"),
    "Transformer": ("r", "x", "b", "g", "s_nom", "phase_shift", "tap_side", "tap_ratio"),
}
_SAME = 1e-7
#: The first release did not store this entry.
_CARRIERS = "AC and DC carriers"


def fingerprint(n: pypsa.Network, results: bool = True) -> dict[str, float]:
    """Return one number for each column that matters and is not at its default."""
    # By position: PyPSA 1.2.4 reads numbered snapshots back from CSV as dates.
    steps = _weights(pd.RangeIndex(len(n.snapshots)))
    found = {
        "snapshots": float(
            steps @ np.arcsinh(n.snapshot_weightings.sort_index(axis=1).to_numpy(float)) @ [1, 2, 3]
        )
    }
    for name, table in (
        ("periods", n.investment_period_weightings),
        ("scenarios", n.scenario_weightings),
    ):
        found[name] = float((_weights(table.index) @ table.to_numpy(float)).sum())
    found[_CARRIERS] = _ac_and_dc(n)
    for c in n.components:
        static = _in_use(n, c) if c.name in _TYPES else c.static
        if c.name in _IGNORED or static.empty:
            continue
        found[c.name] = float(_weights(static.index).sum()) if c.name != "Carrier" else 0.0
        found |= _columns(n, c, static, steps, results)
        for attr, curves in compat.piecewise_of(n, c.name).items():
            rows = _weights(pd.RangeIndex(len(curves)))
            values = _codes(curves.to_numpy(), None)
            found[f"{c.name}.{attr} curve"] = float(rows @ values @ _weights(curves.columns))
    return {key: x for key, x in found.items() if abs(x) > _SAME}


def differences(one: dict[str, float], other: dict[str, float], ac: bool = False) -> list[str]:
    """Return the columns in which two fingerprints differ, with `ac` also those of AC data."""
    columns = {x for x in (*one, *other) if ac or not _AC.fullmatch(x)}
    if _CARRIERS not in one or _CARRIERS not in other:
        columns.discard(_CARRIERS)
    return [
        x
        for x in sorted(columns)
        if not np.isclose(one.get(x, 0), other.get(x, 0), rtol=1e-13, atol=_SAME)
    ]


def _ac_and_dc(n: pypsa.Network) -> float:
    """Sum up the carriers that decide how power flows, and which links can fail. Never 0."""
    buses = n.components["Bus"].static
    links = n.components["Link"].static
    dc_buses = buses.index[buses.carrier == "DC"].get_level_values(-1)
    # PyPSA gives a link without a carrier that of its first bus.
    is_dc_link = (links.carrier == "DC") | ((links.carrier == "") & links.bus0.isin(dc_buses))
    other_buses = _weights(buses.index[buses.carrier != "AC"])
    return float(1 + other_buses.sum() + 2 * _weights(links.index[is_dc_link]).sum())


def _in_use(n: pypsa.Network, types: pypsa.Components) -> pd.DataFrame:
    used = types.static.index.get_level_values(-1).isin(
        n.components[_TYPES[types.name]].static.type
    )
    return types.static[used].select_dtypes("number")


def _columns(
    n: pypsa.Network, c: pypsa.Components, static: pd.DataFrame, steps: Floats, results: bool
) -> dict[str, float]:
    """Sum the values in force, whether they come from a static column or a time series."""
    assets = _weights(static.index)
    defaults = c.defaults.default.to_dict()
    outputs = set(c.defaults.index[c.defaults.status == "Output"]) - set(_RESULTS * results)
    skipped = {
        *outputs,
        *_COSMETIC,
        *(("x", "y", "p") if c.name == "Bus" else ("carrier",) * (c.name != "Generator")),
        # PyPSA copies it from the bus whenever it calculates dependent values.
        *["v_nom"] * (c.name == "Line"),
        *(() if results else set(OWN_SERIES.get(c.name, ())) - set(defaults)),
    }
    series = {attr: x for attr, x in c.dynamic.items() if not x.empty}
    found = {}
    for attr in {*static.columns, *series} - skipped:
        codes: Floats = np.zeros(len(static))
        if attr in static:
            is_label = attr.startswith("bus") or attr in _LABELS
            codes = _codes(static[attr].to_numpy(), defaults.get(attr), is_label)
        if attr in _FROM_TYPE.get(c.name, ()):
            # PyPSA overwrites what a standard type sets.
            codes = np.where(static.type != "", 0, codes)
        total = steps.sum() * (assets @ codes)
        if attr in series:
            frame = series[attr].reindex(n.snapshots)
            at = static.index.get_indexer(frame.columns)
            change = _codes(frame.to_numpy(), defaults.get(attr)) - codes[at]
            if attr not in defaults:
                change[frame.isna().to_numpy()] = 0
            total += steps @ change @ (assets[at] * (at >= 0))
        found[f"{c.name}.{attr}"] = float(total)
    return found


def _weights(labels: pd.Index) -> Floats:
    return np.array(
        [
            1 + crc32(" ".join(map(str, x if isinstance(x, tuple) else [x])).encode()) / 2**32
            for x in labels
        ]
    )


def _codes(values: np.ndarray, default: object, is_label: bool = False) -> Floats:
    code = _label if is_label else _number
    if is_label or values.dtype.kind not in "biuf":
        places, distinct = pd.factorize(values.ravel())
        values = np.array([*map(code, distinct), np.nan])[places].reshape(values.shape)
    plain = np.nan_to_num(
        np.r_[values.astype(float).ravel(), code(default)],
        nan=-math.e * 1e20,
        posinf=1e30,
        neginf=-1e30,
    )
    return (np.arcsinh(plain[:-1]) - np.arcsinh(plain[-1])).reshape(values.shape)


def _number(value: Any) -> float:
    # Files do not keep the type of a cell, so "7", 7 and 7.0 must count alike.
    try:
        return float({"True": 1, "False": 0, "": np.nan, "None": np.nan}.get(str(value), value))
    except (TypeError, ValueError):
        return float(crc32(str(value).encode()) % _HASHES)


def _label(value: Any) -> float:
    # Long numbers as names must not count as nearly equal.
    number = _number(value)
    return number if np.isnan(number) else float(crc32(repr(number).encode()) % _HASHES)
