"""Time series of loads and generators, from a table."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.converters.assembly import set_hours, set_series
from pypsa_scuc.converters.lookup import Lookup
from pypsa_scuc.converters.sheets import Sheet, Table, fold
from pypsa_scuc.messages import listing, refuse, warn

_TIME_KEYS = ("snapshot", "time", "timestamp", "datetime", "date", "hour", "step", "")
_LOAD_FACTOR = "load factor"


def attach_profiles(
    n: pypsa.Network, table: Table, *, decimal: str | None = None, dayfirst: bool | None = None
) -> None:
    """Give loads and generators their time series. On an error the network is not changed.

    Parameters
    ----------
    n : pypsa.Network
        If it has one snapshot it takes those of the table. Otherwise they must be the same.
    table : pandas.DataFrame, str or path
        A column of times or step numbers, and one for each asset in MW: a load's demand, or a
        generator's available output. A column ``load_factor`` scales all other loads.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        The decimal mark and the order of a date, where the file leaves them open.
    """
    lookup = Lookup(n, ("Load", "Generator"))
    sheet = Sheet(table, {*lookup.names, *_TIME_KEYS[:-1], _LOAD_FACTOR}, decimal=decimal)
    keys = [x for x in sheet.cells if fold(x) in _TIME_KEYS and fold(x) not in lookup.names]
    if len(keys) > 1:
        sheet.cells[""] = [
            " ".join(str(x).removesuffix(" 00:00:00") for x in row)
            for row in sheet.cells[[x for x in keys if x != ""]].to_numpy()
        ]
    if not keys and not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"{sheet.name} needs a column of times, headed {listing(_TIME_KEYS[:-1])}."
        )
    times = (
        sheet.times(keys[0] if len(keys) == 1 else "", dayfirst)
        if keys
        else pd.RangeIndex(len(sheet.cells))
    )
    refuse(
        times[times.duplicated()],
        f"{sheet.name} repeats the times",
        "Keep one row for each, or give them their UTC offset.",
    )
    headers = [x for x in sheet.cells if x not in (*keys, "")]
    found = [lookup.find(x, sheet.name, [_LOAD_FACTOR]) for x in headers if fold(x) != _LOAD_FACTOR]
    values = sheet.numbers(headers).set_axis(times).sort_index()
    refuse(
        values.columns[~np.isfinite(values).all()],
        f"{sheet.name} has gaps in the columns",
        "Fill them.",
    )
    if values.empty:
        raise ValueError(f"{sheet.name} has no column for a load or a generator.")
    factor = [values.pop(x) for x in list(values) if fold(x) == _LOAD_FACTOR]
    assets = pd.MultiIndex.from_tuples(found, names=["component", "name"])
    refuse(assets[assets.duplicated()], f"{sheet.name} has two columns for", "Keep one.")
    own = {
        c: values.loc[:, assets.get_level_values(0) == c].set_axis(
            [x for kind, x in assets if kind == c], axis=1
        )
        for c in ("Load", "Generator")
    }
    units = n.components["Generator"].static.loc[own["Generator"].columns]
    refuse(
        units.index[~units.p_nom.between(0, np.inf, "neither")],
        "A profile needs a finite p_nom above 0",
        "Set it.",
    )
    if len(n.snapshots) > 1 and not n.snapshots.equals(values.index):
        raise ValueError(
            f"The times of {sheet.name} are not the network's snapshots, "
            f"which run from {n.snapshots[0]} to {n.snapshots[-1]}."
        )
    _clear_results(n)
    if not n.snapshots.equals(values.index):
        hours = float(n.snapshot_weightings.stores.iloc[0])
        n.set_snapshots(values.index.rename("snapshot"))
        set_hours(n)
        _rescale_ramps(n, n.snapshot_weightings.stores / hours)
    if factor:
        loads = n.components["Load"].static
        scaled = ~loads.get("source_table", pd.Series("", loads.index)).isin(["shunt", "dcline"])
        set_series(
            n,
            "Load",
            "p_set",
            n.get_switchable_as_dense("Load", "p_set")
            .loc[:, scaled]
            .mul(factor[0].to_numpy(), axis=0),
        )
    set_series(n, "Load", "p_set", own["Load"].set_axis(n.snapshots))
    available = own["Generator"].set_axis(n.snapshots) / units.p_nom
    set_series(n, "Generator", "p_max_pu", available)
    # A unit with fixed output follows its profile, and a minimum gives way to it.
    fixed = units.p_min_pu == units.p_max_pu
    running = ~units.committable & (available < units.p_min_pu).any()
    least = available.clip(upper=units.p_min_pu.mask(fixed, np.inf), axis=1)
    set_series(n, "Generator", "p_min_pu", least.loc[:, fixed | running])


def _rescale_ramps(n: pypsa.Network, ratio: pd.Series) -> None:
    """Keep the MW an hour of ramp limits, which count per snapshot, as snapshots change length."""
    units = n.components["Generator"].static
    ramped = units.index[units[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1)]
    if ramped.empty or np.allclose(ratio, 1):
        return
    for attr in ("ramp_limit_up", "ramp_limit_down"):
        limits = units.loc[ramped, attr].dropna()
        units.loc[limits.index, attr] = limits * ratio.min()
        if ratio.nunique() > 1:
            set_series(n, "Generator", attr, ratio.to_frame(0) @ limits.to_frame(0).T)
    for attr in ("ramp_limit_start_up", "ramp_limit_shut_down"):
        units.loc[ramped, attr] = np.maximum(units[attr] * ratio.min(), units.p_min_pu)[ramped]
    warn(f"The ramp limits of {listing(ramped)} were rescaled to the new length of a snapshot.")


def _clear_results(n: pypsa.Network) -> None:
    for c in n.components:
        for attr in c.defaults.index[c.defaults.status == "Output"].intersection(list(c.dynamic)):
            c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]
