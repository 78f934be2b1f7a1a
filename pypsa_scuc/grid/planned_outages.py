"""Planned outages: the series ``active`` takes lines and transformers out in some snapshots."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Bools, distinct_rows
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, ONE_PORTS, Tables
from pypsa_scuc.messages import listing, nearest, refuse

ACTIVE = "active"


class StrandedLoadError(ValueError):
    """A planned outage cuts a load off from all that could supply it."""


def check_form_of_plan(n: pypsa.Network) -> None:
    """Refuse a series that is no table of the network's branches."""
    for c in n.components[list(BRANCHES)]:
        frame = c.dynamic.get(ACTIVE, pd.DataFrame())
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"The {c.name} series {ACTIVE!r} must be a DataFrame of snapshots by branches."
            )
        if len(frame.columns) and frame.columns.nlevels != c.static.index.nlevels:
            raise ValueError(
                f"The columns of the {c.name} series {ACTIVE!r} must be labelled as the branches "
                "are. With scenarios that is (scenario, name): set the plan before set_scenarios."
            )


def has_plan(tables: Tables) -> bool:
    """Tell whether any branch has the series."""
    return any(len(_series(tables, c).columns) for c in BRANCHES)


def _in_service(tables: Tables, component: str) -> Bools:
    """Return snapshots by active branches: False where the plan takes one out."""
    frame = _series(tables, component)
    names = tables.static(component).index
    if not len(frame.columns):
        return np.ones((len(tables.snapshots), len(names)), bool)
    series = f"The {component} series {ACTIVE!r}"
    known = tables.n.components[component].static.index
    if len(unknown := frame.columns.difference(known)):
        hint = nearest(unknown[0], known) or " Correct their names, or remove their columns."
        raise ValueError(f"{series} names branches that do not exist: {listing(unknown)}.{hint}")
    refuse(frame.columns[frame.columns.duplicated()], f"{series} has twice", "Keep one column.")
    frame = frame.reindex(tables.snapshots)
    refuse(
        frame.columns[frame.isna().any()],
        f"{series} has gaps for",
        "Give every snapshot a value: True where the branch is in service, False where it is out.",
    )
    refuse(
        frame.columns[~frame.astype(object).isin([0, 1]).all()],
        f"{series} has other values than True and False, or 1 and 0, for",
        "Correct them. To derate a branch, use s_max_pu.",
    )
    return frame.astype(bool).reindex(columns=names, fill_value=True).to_numpy(bool)


def by_topology(tables: Tables, grid: Grid) -> Iterator[tuple[Tables, Grid]]:
    """Yield the snapshots of each set of branches that are out together, the earliest first."""
    is_in = np.hstack([_in_service(tables, c) for c in BRANCHES])
    first, topology = distinct_rows(np.c_[np.ones(len(is_in), bool), is_in[:, ~is_in.all(0)]])
    in_model = tables.at.get("snapshot", np.ones(len(is_in), bool))
    for t in np.sort(first):
        during = topology == topology[t]
        at = in_model.copy()
        at[in_model] = during
        own = replace(tables, snapshots=tables.snapshots[during], at=tables.at | {"snapshot": at})
        yield own, grid.during(np.flatnonzero(during), np.flatnonzero(~is_in[t]))


def refuse_stranded_loads(tables: Tables, grid: Grid, whole: Grid) -> None:
    """Refuse a topology with a new island in which nothing can serve the load."""
    island = grid.topology.area
    if island.max() == whole.topology.area.max():
        return
    demand = tables.demand()
    at_island = island[tables.bus_of("Load")]
    has_supply = np.zeros(island.max() + 2, bool)
    has_supply[at_island[(demand < 0).any(0)]] = True
    for component in {*ONE_PORTS, *MULTI_PORTS} - {"Load"}:
        for port in tables.ports(component):
            has_supply[np.append(island, -1)[tables.bus_of(component, port)]] = True
    prices = [tables.price("Load", x) for x in ("unserved_cost", "marginal_value")]
    is_stranded = (demand > 0) & np.isinf(prices).all(0) & ~has_supply[at_island]
    if is_stranded.any():
        t = is_stranded.any(1).argmax()
        absent = grid.branches[grid.planned_out]
        raise StrandedLoadError(
            f"In snapshot {tables.snapshots[t]}, the planned outage of {listing(absent)} cuts the "
            f"loads {listing(tables.static('Load').index[is_stranded[t]])} off from all supply. "
            "Change the plan, or give those loads an unserved_cost."
        )


def _series(tables: Tables, component: str) -> pd.DataFrame:
    return tables.n.components[component].dynamic.get(ACTIVE, pd.DataFrame())
