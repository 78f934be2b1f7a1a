"""Preparing a market's private copy for a flow-based domain."""

import numpy as np
import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Ints
from pypsa_scuc.grid.market_columns import COUPLED, SHARES_FLOW, ZONE
from pypsa_scuc.grid.network import Grid, read_grid
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.market.domain_tables import DomainTable
from pypsa_scuc.market.zones import links_between
from pypsa_scuc.messages import listing, refuse, warn


def couple(
    tables: Tables, grid: Grid, table: DomainTable, names: pd.Index, borders: list[Ints]
) -> Grid:
    """Mark the domain's zones, and return the grid. `borders` are those with a transfer limit."""
    domain = table.domain
    zone = tables.column("Bus", ZONE).astype(int)
    is_coupled = np.isin(np.arange(len(names)), domain.zones)
    refuse(
        [" to ".join(names[x]) for x in borders if is_coupled[x].all()],
        "The domain limits the trade on these borders, and so do transfer_limits",
        "Keep transfer limits only for borders with a zone outside the domain.",
    )
    ends = zone[np.array([grid.topology.bus0, grid.topology.bus1])]
    limited = np.concatenate([np.zeros(0, int), *borders])
    neighbours = np.unique(ends[::-1][is_coupled[ends]])
    outside = names[np.setdiff1d(neighbours[~is_coupled[neighbours]], limited)]
    if not table.is_partial:
        refuse(
            outside,
            "The domain has no factors for these zones of the network",
            "Use the zones that it was made for, or give their borders transfer_limits.",
        )
    elif len(outside):
        warn(
            f"{listing(outside)} are outside the domain, and trade up to the ratings of their "
            "borders. Give these transfer_limits."
        )
    tables.n.components["Bus"].static[COUPLED] = is_coupled[zone] & grid.is_electric
    links = tables.n.components["Link"].static
    # Links that are alike for the market differ in what they do to the flows.
    links.loc[domain.links, SHARES_FLOW] = False
    between = links.loc[links_between(tables, pd.Series(zone))]
    is_within = [is_coupled[zone[grid.buses.get_indexer(between[x])]] for x in ("bus0", "bus1")]
    if len(unseen := between.index[np.all(is_within, axis=0)].difference(domain.links)):
        warn(
            f"The links {listing(unseen)} join zones of the domain, and have no factors in it. "
            "They trade within their own limits. Remove those that stand for AC borders."
        )
    if (domain.bus >= 0).any():
        return grid
    has_partner = np.isin(
        np.arange(len(names)), ends[:, is_coupled[ends].all(0) & (ends[0] != ends[1])]
    )
    return _joined(tables, grid, zone, is_coupled, is_coupled & ~has_partner)


def _joined(tables: Tables, grid: Grid, zone: Ints, is_coupled: Bools, is_alone: Bools) -> Grid:
    """Give a line to each zone that has none to another, as the domain stands for their grid."""
    area = grid.topology.area
    size = np.bincount(area)[area] * grid.is_electric
    main_bus = pd.Series(size).groupby(zone).idxmax().to_numpy()
    hub = main_bus[is_coupled][size[main_bus[is_coupled]].argmax()]
    buses = main_bus[is_alone]
    buses = buses[np.unique(area[buses], return_index=True)[1]]
    buses = grid.buses[buses[area[buses] != area[hub]]]
    if buses.empty:
        return grid
    with compat.quiet("pypsa"):
        line = {
            "bus0": grid.buses[hub],
            "bus1": buses.to_numpy(),
            "x": 1.0,
            "r": 1.0,
            "s_nom": np.inf,
        }
        tables.n.add("Line", "scuc_pool " + buses, **line)
    tables.n.calculate_dependent_values()
    return read_grid(tables)
