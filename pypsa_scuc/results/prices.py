"""Nodal prices and the shadow prices of limits, from the duals of the master."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, distinct_rows, sparse, times, values_at
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.screening.overloads import Overloads


class NodalPrices(NamedTuple):
    """The change of the objective for 1 MW more load, by snapshot and bus, and two parts of it.

    Their congestion is measured against the load-weighted mean of each sub-network, so that the
    choice of slack bus plays no part.
    """

    total: Floats
    intact_grid: Floats
    after_outages: Floats


def nodal_prices(rows: FlowRows, duals: Floats) -> NodalPrices:
    """Return the prices that the balances and the rows on flows cause."""
    grid = rows.grid
    # Rows that were added after the last LP have no dual.
    duals = np.r_[duals, np.zeros(rows.program.rows - len(duals))]
    in_state = np.zeros(len(duals), bool)
    in_state[[row for own in rows.enforced.values() for _, row in own]] = True
    total = duals[rows.coupling.balance_rows] + values_at(duals, rows.coupling.zone_rows)
    by_shedding = np.zeros(grid.load.shape)
    on_flows = [sp.csr_array((len(total), len(grid.limited)))] * 2
    for own in (x for x in rows.load_dependence if duals[x.rows].any()):
        each = np.arange(len(own.rows))
        by_snapshot = sparse((len(total), len(each)), (own.snapshots, each, duals[own.rows]))
        for i, counts in enumerate((~in_state[own.rows], in_state[own.rows])):
            on_flows[i] = on_flows[i] + by_snapshot[:, counts] @ own.weights[counts]
        total -= np.outer(by_snapshot @ own.centre, rows.coupling.main_area)
        by_shedding += (by_snapshot @ own.load_terms).toarray()
    # The load of a bus that can fail is lost with it.
    rest_rows, snapshot, bus = rows.controls.rest_rows
    by_shedding[snapshot, bus] -= duals[rest_rows]
    congestion = [grid.factors.ptdf(x) if x.nnz else 0 * grid.load for x in on_flows]
    # With flow variables, the balance of each bus has the congestion in its own dual.
    total += by_shedding if rows.coupling.explicit else by_shedding + sum(congestion)
    load = np.maximum(grid.load, 1e-12)

    def less_the_mean(prices: Floats) -> Floats:
        mean = (prices * load) @ grid.in_areas / (load @ grid.in_areas)
        return prices - mean[:, grid.topology.area]

    after_outages = less_the_mean(congestion[1]) + by_shedding
    # Flow variables also carry the prices of losses, of angle limits and of the user's own rows.
    intact_grid = less_the_mean(total - after_outages if rows.coupling.explicit else congestion[0])
    return NodalPrices(total, intact_grid, after_outages)


def limit_prices(rows: FlowRows, x: Floats, duals: Floats) -> tuple[Overloads, Floats]:
    """Return the limits that bind, and what 1 MW more of each saves."""
    s_nom = rows.coupling.capacities(x)
    paid = rows.paid_overload(x)
    loss = values_at(x, rows.coupling.loss_columns)
    parts = []
    savings = [np.zeros(0)]
    for use in rows.limit_uses:
        saving = -values_at(duals, use.rows) * use.weight
        if (binds := saving > tolerances.DUAL).any():
            limit = times(use.per_unit, s_nom[use.quantity]) - loss[use.snapshot, use.quantity]
            flow = use.direction * (limit + paid[use.snapshot, use.quantity])
            found = Overloads.intact(use.snapshot, use.quantity, use.direction, flow, limit)
            parts.append(replace(found, members=use.members)[binds])
            savings.append(saving[binds])
    found = Overloads.join(parts)
    first, which = distinct_rows(
        np.c_[found.snapshot, found.quantity, found.direction, found.members, found.limit]
    )
    return found[first], np.bincount(which, np.concatenate(savings), len(first)).astype(float)
