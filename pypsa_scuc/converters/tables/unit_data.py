"""Commitment, ramp and cost data for units, which power flow formats do not carry."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.converters.account import give_account
from pypsa_scuc.converters.assembly import set_series
from pypsa_scuc.converters.tables.cut_off import reconnect_loads
from pypsa_scuc.converters.tables.sheet import Columns, Options, Table
from pypsa_scuc.converters.tables.unit_headings import COMMITMENT, TIMES, UNIT_COLUMNS
from pypsa_scuc.converters.tables.unit_table import UnitTable, read_unit_table
from pypsa_scuc.messages import lacked_costs, listing, warn

#: By the least p_nom in MW: minimum output, hours up and down, ramp an hour, start-up cost a MW.
_TYPICAL = {0: (0.2, 1, 1, 1.0, 20), 100: (0.3, 4, 3, 0.6, 50), 300: (0.4, 8, 6, 0.4, 80)}


def attach_units(
    n: pypsa.Network,
    table: Table | None = None,
    *,
    typical: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
) -> pd.DataFrame:
    """Give generators their unit data. On an error the network is not changed.

    What was understood is logged, and added to ``n.meta["accounts"]``.

    Parameters
    ----------
    n : pypsa.Network
    table : pandas.DataFrame, str or path, optional
        A row for each unit, with a column ``name`` or ``index``, and PyPSA's attributes, or
        the field's names for them, such as ``Pmin (MW)``. A heading without a unit means
        PyPSA's. Empty cells change nothing. Commitment data makes a unit committable.
    typical : bool, default False
        Give typical values to the conventional units that are still not committable.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it open.
    sheet : str, optional
    columns : dict, optional
        As for `attach_profiles`.

    Returns
    -------
    pandas.DataFrame
        The values that were assumed rather than given, by generator.
    """
    if table is None and not typical:
        raise ValueError("attach_units needs a table, or typical=True.")
    generators = n.components["Generator"].static
    if table is not None:
        read = read_unit_table(n, table, Options(decimal, sheet, columns))
    elif sheet is None and not columns:
        read = UnitTable(pd.DataFrame(index=generators.index[:0]))
    else:
        raise ValueError("sheet and columns need a table. Give one, or leave them out.")
    given = read.given
    assumed = _typical(n, given) if typical else given.iloc[:0, :0]
    assumed = _completion(generators, given.combine_first(assumed)).combine_first(assumed)
    assumed = (
        assumed.mask(given.reindex_like(assumed).notna())
        .dropna(how="all")
        .dropna(how="all", axis=1)
    )
    _make_way(n, given)
    for attr, values in given.combine_first(assumed).items():
        values = values.dropna()
        if attr in generators:
            if attr not in (*TIMES, "committable", "active"):
                generators[attr] = generators[attr].astype(float)
            values = values.astype(generators[attr].dtype)
        generators.loc[values.index, attr] = values
    _limit_profiles(n, given)
    if "active" in given and (loads := reconnect_loads(n)):
        read.notices.append(
            f"The loads {listing(loads)} are in service again, as a unit can now reach them. "
            "A profile of total load that was attached before does not include them."
        )
    if table is not None:
        give_account(n, read.account)
    if typical:
        read.notices.append(
            f"Typical unit data was assumed for {listing(assumed.index) or 'no unit'}. "
            "attach_units returns the values."
        )
    unpriced = generators.query("active and marginal_cost == 1 and p_max_pu != 0").index
    if "marginal_cost" in given and lacked_costs(n.meta) and len(unpriced):
        read.notices.append(f"{listing(unpriced)} still cost 1 a MWh. Give each its marginal_cost.")
    if read.notices:
        warn(" ".join(read.notices))
    return assumed


def _make_way(n: pypsa.Network, given: pd.DataFrame) -> None:
    """Drop what would override the given values, and keep profiles and cost steps in MW."""
    units = n.components["Generator"].static
    series = n.components["Generator"].dynamic
    new = given.reindex(index=units.index, columns=["p_nom", "marginal_cost"])
    steps = units.filter(regex=r"^(p_pu|marginal_cost)\d+$").columns
    units.loc[new.marginal_cost.notna(), steps] = np.nan
    ratio = (units.p_nom / new.p_nom).replace([0, np.inf], np.nan).fillna(1)
    for attr in steps[steps.str.startswith("p_pu")]:
        units[attr] *= ratio
    for attr in ("p_min_pu", "p_max_pu"):
        series[attr] = series[attr] * ratio[series[attr].columns]
    for attr in given.columns.intersection(list(series)).drop("p_max_pu", errors="ignore"):
        series[attr] = series[attr].drop(columns=given[attr].dropna().index, errors="ignore")


def _limit_profiles(n: pypsa.Network, given: pd.DataFrame) -> None:
    """Cap each profile at a given maximum, and let a given minimum give way to it."""
    c = n.components["Generator"]
    limits = given.reindex(index=c.dynamic["p_max_pu"].columns, columns=["p_min_pu", "p_max_pu"])
    if not len(limits := limits.dropna(how="all")):
        return
    available = c.dynamic["p_max_pu"][limits.index].clip(
        upper=limits.p_max_pu.fillna(np.inf), axis=1
    )
    least = n.get_switchable_as_dense("Generator", "p_min_pu")[limits.index]
    yields = ~c.static.committable[limits.index] & (available < least).any()
    set_series(n, "Generator", "p_max_pu", available)
    set_series(n, "Generator", "p_min_pu", np.minimum(least, available).loc[:, yields])


def _typical(n: pypsa.Network, given: pd.DataFrame) -> pd.DataFrame:
    units = n.components["Generator"].static
    source = units.get("source_table", pd.Series("gen", units.index)).fillna("gen")
    conventional = (source == "gen") & (units.carrier != "load") & ~units.committable & units.active
    conventional &= (
        np.isfinite(units.p_nom)
        & ~units.p_nom_extendable
        & units.p_min_pu.between(0, units.p_max_pu, "left")
    )
    conventional &= ~units.index.isin(n.components["Generator"].dynamic["p_max_pu"].columns)
    if "committable" in given:
        conventional &= ~units.index.isin(given.index[given.committable == 0])
    units = units[conventional]
    hours = float(n.snapshot_weightings.stores.median())
    least, up, down, ramp, start = np.array(list(_TYPICAL.values()))[
        np.searchsorted(list(_TYPICAL), units.p_nom, "right") - 1
    ].T
    ramp = np.minimum(ramp * hours, 1)
    values = {
        "committable": 1.0,
        "p_min_pu": np.where(units.p_min_pu > 0, np.nan, least * units.p_max_pu),
        "min_up_time": np.ceil(up / hours),
        "min_down_time": np.ceil(down / hours),
        "ramp_limit_up": np.where(units.ramp_limit_up.isna(), ramp, np.nan),
        "ramp_limit_down": np.where(units.ramp_limit_down.isna(), ramp, np.nan),
        "start_up_cost": np.where(units.start_up_cost > 0, np.nan, start * units.p_nom),
    }
    return pd.DataFrame(values, units.index)


def _completion(generators: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return what PyPSA needs besides, lest a unit be stuck on or never start."""
    data, old = data.reindex(columns=list(UNIT_COLUMNS)), generators.loc[data.index]
    commits = (
        data.committable.fillna(
            (data[list(COMMITMENT)].notna().any(axis=1) | old.committable).astype(float)
        )
        > 0
    )
    new = commits & ~old.committable
    least = data.p_min_pu.fillna(old.p_min_pu)
    added = pd.DataFrame({"committable": pd.Series(1.0, data.index).where(new)})
    for ramp, event in (("up", "start_up"), ("down", "shut_down")):
        limit = data[f"ramp_limit_{ramp}"].fillna(old[f"ramp_limit_{ramp}"])
        own = old[f"ramp_limit_{event}"]
        added[f"ramp_limit_{event}"] = np.maximum(limit, least).where(commits & ~(own >= least))
    is_down, is_up = data.down_time_before > 0, data.up_time_before > 0
    free = np.maximum(data.min_up_time.fillna(old.min_up_time), 1)
    added["up_time_before"] = free.where(new).mask(is_down, 0)
    added["down_time_before"] = pd.Series(0.0, data.index).where(is_up)
    return added
