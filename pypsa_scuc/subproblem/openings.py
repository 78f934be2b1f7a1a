"""The cut (B1) of one LP, evaluated for all openings of branches at once.

To the rest of the grid, an opened branch is a closed one with a transfer between its ends that
just cancels its flow. That transfer is a multiple of the flows of the opened branches while they
are closed. So an opening only adds weights on those rows to the cut's total.
"""

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.factors import low_rank_update
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.switching import openings
from pypsa_scuc.subproblem.benders_cuts import cut_values
from pypsa_scuc.subproblem.state_lp import Multipliers
from pypsa_scuc.subproblem.statement import Statement, Subproblem


class Openings:
    """The sets of elements that may be opened after one contingency."""

    def __init__(self, statement: Statement, outaged: OutagedGrid) -> None:
        self.outaged = outaged
        factors = statement.grid.factors
        branches = statement.contingencies.may_open(outaged)
        most = statement.contingencies.security.switching
        groups = openings(statement.grid, outaged, branches, most)
        self.sets = [tuple(x) for group in groups for x in branches[group].tolist()]
        onto_lost = factors.transfers_onto(outaged.lost)[:, branches]
        lodf = outaged.lodf[:, branches]
        if most == 1:
            own = factors.own_transfer[branches] + (lodf * onto_lost).sum(0)
            within_sets = [own[x, None] for x in groups]
        else:
            among = factors.transfers_onto(branches)[:, branches] + lodf.T @ onto_lost
            within_sets = [among[x[:, :, None], x[:, None, :]] for x in groups]
        #: For each number of openings: the branches, the matrices from their flows to the
        #: transfers, and whether each matrix is regular enough to be trusted.
        self._groups = []
        for group, within in zip(groups, within_sets):
            matrices, is_regular = low_rank_update(within, np.ones(group.shape))
            # A spare that joins two islands frees their tie, which this update knows nothing of.
            closes = np.isin(branches[group], statement.grid.equations.closers).any(1)
            is_regular &= ~(closes & bool(len(outaged.ties)))
            self._groups.append((branches[group], matrices, is_regular))

    def lower_bounds(self, subproblem: Subproblem, multipliers: Multipliers) -> Floats:
        """Return a lower bound on the LP's objective under each of `sets`."""
        rows, weights = multipliers.rows, multipliers.weights
        can_move = np.flatnonzero(subproblem.room.any(0))
        room = subproblem.room[:, can_move]
        prices = multipliers.is_priced * subproblem.statement.controls.price[can_move]
        start = subproblem.values()
        total = weights @ start[rows] - np.abs(weights) @ subproblem.bounds[rows]
        slope = (weights @ subproblem.coefficients(rows))[can_move]
        gains = bypass_gains(subproblem.statement, self.outaged, multipliers)
        found = [np.zeros(0)]
        for opened, inverse, is_regular in self._groups:
            added = np.einsum("ns,nst->nt", gains[opened], inverse)
            totals = total + (added * start[opened]).sum(1)
            lower = totals + cut_values(np.zeros(1), slope[None], prices, room)
            changed = np.flatnonzero(np.abs(added).max(1) >= tolerances.NOISE)
            for part in np.array_split(
                changed, 1 + opened.size * subproblem.room.size // 1_000_000
            ):
                coefficients = subproblem.coefficients(opened[part].ravel())[:, can_move]
                coefficients = coefficients.reshape(*opened[part].shape, len(can_move))
                slopes = slope + np.einsum("ns,nsc->nc", added[part], coefficients)
                lower[part] = cut_values(totals[part], slopes, prices, room)
            found.append(np.where(is_regular, lower, -np.inf))
        return np.concatenate(found)


def flow_weights(statement: Statement, outaged: OutagedGrid, y: Multipliers) -> sp.csr_array:
    """Return one row: the weights that a cut's total has on the flows of the intact grid."""
    return statement.terms(1, [(0, outaged, y.rows, y.weights)]).quantities[:, statement.flows]


def bypass_gains(statement: Statement, outaged: OutagedGrid, y: Multipliers) -> Floats:
    """Return how a cut's total changes for each MW of the transfer around an element."""
    return statement.grid.factors.bypass_gains(flow_weights(statement, outaged, y))
