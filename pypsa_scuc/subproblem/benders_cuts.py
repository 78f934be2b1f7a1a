"""Benders cuts, by Lagrangian relaxation of the subproblem.

Take the multipliers of a state's LP as weights, and sum its rows with them:

    total = sum(weight * value - abs(weight) * bound)

If the state is survived, the total is at most 0 after the remedial action. More exactly it is at
most the LP's objective, whatever the schedule. The total is linear in each control, so it is
least with each control at the end of its room where it helps:

(B1)  total with no action - sum(saving_up * room_up + saving_down * room_down) <= objective

That is linear in the schedule's flows, room and ratings. Under the schedule that gave the
multipliers it holds with equality, so asking for an objective of 0 cuts that schedule off.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.subproblem.state_lp import RemedialAction
from pypsa_scuc.subproblem.statement import ScheduleTerms, Statement


def savings(slopes: Floats, prices: Floats) -> Floats:
    """Return by how much a unit's rise and a unit's fall of each control lower the total.

    `slopes` is how the total changes with each control, and `prices` what a unit's change adds
    to the LP's objective.
    """
    return np.maximum([-slopes - prices, slopes - prices], 0)


def benders_cuts(statement: Statement, actions: Sequence[RemedialAction]) -> ScheduleTerms:
    """Return the left side of (B1) for the multipliers of each action."""
    shape = len(actions), len(statement.controls)
    parts = []
    slopes = np.zeros(shape)
    has_failed = np.zeros(shape, bool)
    for i, action in enumerate(actions):
        rows, weights = action.multipliers.rows, action.multipliers.weights
        parts.append((i, action.outaged, rows, weights))
        slopes[i] = weights @ statement.coefficients(action.outaged, action.snapshot, rows)
        has_failed[i, action.outaged.controls] = True
    slopes[np.abs(slopes) < 1e2 * tolerances.NOISE] = 0
    prices = np.outer([x.multipliers.is_priced for x in actions], statement.controls.price)
    return replace(
        statement.terms(len(actions), parts),
        controls=sp.csr_array(-slopes * has_failed),
        room=sp.csr_array(-np.hstack(list(savings(slopes * ~has_failed, prices)))),
    )


def cut_values(totals: Floats, slopes: Floats, prices: Floats, room: Floats) -> Floats:
    """Return the left side of (B1) under one schedule, for several totals with their slopes."""
    saved = savings(slopes, prices)
    is_unlimited = np.isinf(room)
    values = totals - np.einsum("snc,sc->n", saved, np.where(is_unlimited, 0, room))
    if is_unlimited.any():
        values[((saved > 1e-9) & is_unlimited[:, None]).any((0, 2))] = -np.inf
    return values
