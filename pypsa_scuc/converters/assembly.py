"""The attributes of assets, and adding many assets to a network at once."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.files import keep_default_series
from pypsa_scuc.grid.interfaces import WEIGHTS

Attrs = dict[str, Any]
#: Files cannot hold a column of text with gaps.
_TEXTS = ["source_name", "zone", "area", "country", WEIGHTS]


def scaled_range(least: Floats | float, most: Floats | float) -> Attrs:
    """Return `p_nom` and the limits per unit of it, for a finite range in MW."""
    p_nom = float(max(np.abs(least).max(), np.abs(most).max())) or 1.0
    return {"p_nom": p_nom, "p_min_pu": least / p_nom, "p_max_pu": most / p_nom}


def cost_steps(power: Floats, cost: Floats, slope: Floats, p_nom: float) -> Attrs:
    """Return the attributes for the points of a curve of total cost, and the slopes between."""
    first = slope[0] if len(slope) else 0.0
    attrs = {"marginal_cost": first, "stand_by_cost": cost[0] - first * power[0]}
    for i in range(1, len(slope)):
        attrs |= {f"p_pu{i + 1}": power[i] / p_nom, f"marginal_cost{i + 1}": slope[i]}
    return attrs


def add_assets(n: pypsa.Network, component: str, assets: dict[str, Attrs]) -> None:
    """Add assets by name. An array is a time series, unless all its values are the same."""
    if not assets:
        return
    static: dict[str, Attrs] = {name: {} for name in assets}
    series: dict[str, dict[str, Any]] = {}
    for name, attrs in assets.items():
        for attr, value in attrs.items():
            if not isinstance(value, np.ndarray):
                static[name][attr] = value
            elif (value == value[0]).all() or np.isnan(value).all():
                static[name][attr] = value[0]
            else:
                series.setdefault(attr, {})[name] = value
    table = pd.DataFrame(list(static.values()), index=list(static))
    c = n.components[component]
    for attr in table.columns.intersection(c.defaults.index):
        default = c.defaults.default[attr]
        table[attr] = [default if gap else x for x, gap in zip(table[attr], table[attr].isna())]
    for attr in table.columns.intersection(_TEXTS):
        table[attr] = table[attr].fillna("")
    n.add(component, table.index, **table)
    for attr, columns in series.items():
        set_series(n, component, attr, pd.DataFrame(columns, index=n.snapshots))


def set_series(n: pypsa.Network, component: str, attr: str, frame: pd.DataFrame) -> None:
    """Set the time series of some assets, and keep those of the others."""
    if frame.empty:
        return
    dynamic = n.components[component].dynamic
    old = dynamic.get(attr, pd.DataFrame())
    if not old.empty:
        frame = pd.concat([old.drop(columns=frame.columns, errors="ignore"), frame], axis=1)
    dynamic[attr] = frame.set_axis(pd.Index(frame.columns, dtype=object, name="name"), axis=1)
    keep_default_series(n)


def set_hours(n: pypsa.Network) -> None:
    """Weight snapshots that are times by the hours until the next."""
    if isinstance(n.snapshots, pd.DatetimeIndex) and len(n.snapshots) > 1:
        hours = np.diff(n.snapshots.to_numpy()) / np.timedelta64(1, "h")
        n.snapshot_weightings = pd.Series(np.r_[hours, hours[-1]], n.snapshots)
