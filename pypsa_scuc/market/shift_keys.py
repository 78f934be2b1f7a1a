"""Generation shift keys: at which buses a change of a zone's net position takes place."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Floats, Ints, pick, times
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.market_columns import follows_the_weather
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import listing, nearest, refuse

RULES = ("flat", "capacity", "output")
_SIZES = ("p_nom_opt", "p_nom")
#: A rule, a weight for each bus, or a table of snapshots by buses.
ShiftKeys: TypeAlias = str | pd.Series | Mapping[str, float] | pd.DataFrame


def bus_weights(tables: Tables, gsk: ShiftKeys, zones: pd.Series) -> Floats:
    """Return snapshots by buses. `zones` has those buses whose zone needs a key."""
    weights = _by_rule(tables, gsk) if isinstance(gsk, str) else _as_given(tables, gsk)
    buses = tables.static("Bus").index
    totals = pd.DataFrame(weights.T, buses).groupby(zones).sum()
    is_missing = (totals <= 0).any(axis=1)
    if isinstance(gsk, str):
        is_missing &= zones.value_counts() > 1
    refuse(
        is_missing.index[is_missing],
        f"With gsk={gsk!r}, these zones have no shift key"
        if isinstance(gsk, str)
        else "These zones have no shift key",
        "Give one of their buses a weight in every snapshot, or use gsk='flat'.",
    )
    return weights


def shares(weights: Floats, plate: Ints) -> Floats:
    """Return buses by plates. A plate is the part of a zone that lies in one sub-network."""
    has_key = np.bincount(plate, weights) > 0
    # Such a plate is fed through links from the rest of its zone.
    weights = np.where(has_key[plate], weights, 1.0)
    return pick(plate).toarray() * (weights / np.bincount(plate, weights)[plate])[:, None]


def _by_rule(tables: Tables, rule: str) -> Floats:
    if rule not in RULES:
        raise ValueError(
            f"gsk is {listing(RULES)}, or a weight for each bus, and not {rule!r}."
            f"{nearest(rule, RULES)}"
        )
    weights = np.full((len(tables.snapshots), len(tables.static("Bus"))), float(rule == "flat"))
    sectors = Sectors(tables)
    for c in ("Generator", "Link") if rule != "flat" else ():
        is_counted = sectors.is_plant(c)
        if rule == "output" and c == "Link":
            power = sectors.electric_power(c)
        elif rule == "output":
            power = market_columns.power(tables, c)
        else:
            is_counted = is_counted & ~follows_the_weather(tables, c)
            size = np.where(tables.is_extendable(c), *(tables.column(c, x) for x in _SIZES))
            gain = tables.column(c, "sign" if c == "Generator" else "efficiency")
            power = np.broadcast_to(times(size, gain), (len(weights), len(size)))
            refuse(
                tables.static(c).index[is_counted & np.isinf(size)],
                "gsk='capacity' needs a finite p_nom, which these lack",
                "Give them one, or choose another gsk.",
            )
        at_buses = pick(np.where(is_counted, sectors.grid_bus(c), -1))
        weights[:, : at_buses.shape[1]] += np.where(is_counted, power, 0).clip(0) @ at_buses
    return weights


def _as_given(tables: Tables, given: ShiftKeys) -> Floats:
    if isinstance(given, pd.DataFrame):
        missing = tables.snapshots[~tables.snapshots.isin(given.index)]
        refuse(missing, "gsk has no row for the snapshots", "Add them.")
        table = given.loc[tables.snapshots]
    elif isinstance(given, pd.Series | Mapping):
        table = pd.Series(given).to_frame().T
    else:
        raise ValueError(
            f"gsk is {listing(RULES)}, a Series by bus, or a table by snapshot and bus."
        )
    table = table.rename(columns=str).apply(pd.to_numeric, errors="coerce")
    buses = tables.static("Bus").index
    refuse(table.columns[table.columns.duplicated()], "gsk names these buses twice", "Keep one.")
    refuse(table.columns.difference(buses), "gsk names unknown buses", "Leave them out.")
    is_valid = (np.isfinite(table) & (table >= 0)).all()
    refuse(table.columns[~is_valid], "gsk is no number of 0 or more for", "Correct it.")
    weights = table.reindex(columns=buses, fill_value=0).to_numpy(float)
    return np.broadcast_to(weights, (len(tables.snapshots), len(buses)))
