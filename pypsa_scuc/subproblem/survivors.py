"""The smallest actions of many states of one snapshot, found together.

Most doubtful states are survived by moving a handful of controls, against a handful of limits.
Setting up an LP for each takes far longer than its few pivots.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.solvers.many_lps import solve_many
from pypsa_scuc.subproblem.state_lp import Multipliers, RemedialAction, cost_of_moving
from pypsa_scuc.subproblem.statement import Subproblem

_NONE = Multipliers(np.zeros(0, int), np.zeros(0), is_priced=False)


def surviving_actions(states: Sequence[Subproblem]) -> list[RemedialAction | None]:
    """Return the smallest action of each state that violates nothing and has no price.

    None proves nothing: that state needs an LP of its own.
    """
    lps = _Lps(states)
    found = solve_many(lps.cost, lps.upper, lps.worst_row).clip(0, lps.upper)
    solved = np.flatnonzero(~np.isnan(found).any(1))
    values = lps.values(solved, found[solved])
    violations = np.maximum(lps.limited.magnitude(values) - lps.bounds[solved], 0).sum(1)
    actions: list[RemedialAction | None] = [None] * len(states)
    for i, own, violation in zip(solved.tolist(), values, violations):
        if violation <= tolerances.ENFORCE:
            actions[i] = RemedialAction(
                outaged=states[i].outaged,
                snapshot=states[i].snapshot,
                change=lps.change(found[i]),
                values=own,
                bounds=states[i].bounds,
                violation=0.0,
                priced=0.0,
                multipliers=_NONE,
                is_smallest=True,
            )
    return actions


class _Lps:
    """The subproblems as arrays, a row for each. A column is the rise or the fall of a control."""

    def __init__(self, states: Sequence[Subproblem]) -> None:
        statement = states[0].statement
        self.limited = statement.grid.limited
        self._sensitivity = statement.sensitivity(states[0].snapshot)
        self._by_control = statement.sensitivity_by_control(states[0].snapshot)
        # Only the failed controls of a state have less room than in the others.
        rooms = {id(x.room): x.room for x in states}.values()
        has_room = np.any([x > 0 for x in rooms], axis=0)
        side, self._control = np.nonzero(has_room & ~statement.controls.is_priced)
        self._sign = 1.0 - 2 * side
        self.cost = cost_of_moving(statement.controls)[self._control]
        self.upper = np.array([x.room[side, self._control] for x in states])
        self.bounds = np.array([x.bounds for x in states])
        self._intact = np.array([x.intact for x in states])
        most_lost = max(len(x.outaged.lost) for x in states)
        self._lost = np.zeros((len(states), most_lost), int)
        self._lodf = np.zeros((len(states), most_lost, statement.rows))
        for i, outaged in enumerate(x.outaged for x in states):
            self._lost[i, : len(outaged.lost)] = outaged.lost
            self._lodf[i, : len(outaged.lost), statement.flows] = outaged.lodf
        self._on_lost = self._coefficients(self._lost)

    def change(self, x: Floats) -> Floats:
        """Return the change of each control at the point of one LP."""
        return np.bincount(self._control, self._sign * x, len(self._by_control)).astype(float)

    def values(self, lps: Ints, x: Floats) -> Floats:
        """Return the values (S6) of some LPs at their points."""
        lp, column = np.divmod(np.flatnonzero(x != 0), max(len(self.cost), 1))
        starts = np.searchsorted(lp, np.arange(len(lps) + 1))
        moves = self._sign[column] * x[lp, column], self._control[column], starts
        values = sp.csr_array(moves, shape=(len(lps), len(self._by_control))) @ self._by_control
        values += self._intact[lps]
        carried = np.take_along_axis(values, self._lost[lps], 1)
        values += np.einsum("sl,slr->sr", carried, self._lodf[lps])
        return values

    def worst_row(self, lps: Ints, x: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of each LP's most violated row, and the MW of that violation."""
        values = self.values(lps, x)
        excess = self.limited.magnitude(values)
        excess -= self.bounds[lps]
        row = excess.argmax(1)
        worst = np.arange(len(lps)), row
        coefficients = self._coefficients(row)
        coefficients += np.einsum("sl,slc->sc", self._lodf[lps, :, row], self._on_lost[lps])
        coefficients *= self.limited.direction(values[worst], row)[:, None]
        return coefficients, np.where(excess[worst] > tolerances.ENFORCE / 100, excess[worst], 0)

    def _coefficients(self, rows: Ints) -> Floats:
        """Return those of (S5), in the intact grid."""
        distinct, which = np.unique(rows, return_inverse=True)
        coefficients = self._sensitivity[distinct][:, self._control] * self._sign
        return coefficients[which.reshape(rows.shape)]
