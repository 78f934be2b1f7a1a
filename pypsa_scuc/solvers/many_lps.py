"""The dual simplex method on many tiny LPs at once, so that each pivot is a few array operations.

    minimise cost @ x   with   0 <= x <= upper   and   rows @ x <= sides

The LPs share their costs, which are positive. So each starts at 0 without a row, and asks for its
most violated row whenever it is within its bounds. A row that no longer binds gives its place to
the next. Nothing is proved here: the caller checks each solution, and solves the rest otherwise.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints

#: Takes the numbers of some LPs and their points. Returns a row for each, and by how much the
#: point violates it, which is 0 if it violates none.
WorstRow = Callable[[Ints, Floats], tuple[Floats, Floats]]

#: An LP that needs more is left to a solver with sparse factors.
_MOST_ROWS = 32
_MOST_PIVOTS = 80
_SMALLEST_PIVOT = 1e-7


def solve_many(cost: Floats, upper: Floats, worst_row: WorstRow) -> Floats:
    """Return LPs by columns: the optimum of each, or NaN if it has none or has taken too long."""
    solutions = np.full(upper.shape, np.nan)
    lps = _Bases(cost, upper)
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_PIVOTS):
            x = lps.vertex()[:, : len(cost)]
            asking = np.flatnonzero(np.abs(lps.outside).max(1) <= tolerances.PRIMAL)
            rows, excess = worst_row(lps.numbers[asking], x[asking])
            solved = asking[excess == 0]
            solutions[lps.numbers[solved]] = x[solved]
            lps.add_rows(asking, rows, np.einsum("lc,lc->l", rows, x[asking]) - excess, excess)
            lps.keep(np.abs(lps.outside).max(1) > tolerances.PRIMAL)
            if not len(lps.numbers):
                break
            lps.pivot()
    return solutions


class _Bases:
    """The LPs that are still open. The columns for the slacks of the rows come last."""

    def __init__(self, cost: Floats, upper: Floats) -> None:
        count, self._width = upper.shape
        self.numbers = np.arange(count)
        self._upper = np.hstack([upper, np.full((count, _MOST_ROWS), np.inf)])
        # Columns of equal cost would tie, and pivots between them could cycle.
        noisy = cost * np.random.default_rng(0).uniform(1, 1 + 1e-7, len(cost))
        self._reduced = np.tile(np.r_[noisy, np.zeros(_MOST_ROWS)], (count, 1))
        #: 1 for a column at its lower bound, -1 at its upper bound, and 0 if it is basic or fixed.
        self._way_in = 1.0 * (self._upper > 0)
        self._matrix = np.zeros((count, 0, self._upper.shape[1]))
        self._sides = np.zeros((count, 0))
        self._basis = np.zeros((count, 0), int)
        #: How far each basic column is above its upper bound, or below 0 if negative.
        self.outside = np.zeros((count, 0))
        self._add_empty_row()

    def vertex(self) -> Floats:
        """Return the value of each column, and set `outside`."""
        x = np.where(self._way_in < 0, self._upper, 0)
        left = self._sides[..., None] - self._matrix @ x[..., None]
        basic = np.linalg.solve(self._basic_columns(), left)[..., 0]
        np.put_along_axis(x, self._basis, basic, 1)
        self.outside = basic - basic.clip(0, np.take_along_axis(self._upper, self._basis, 1))
        return x

    def add_rows(self, lps: Ints, rows: Floats, sides: Floats, excess: Floats) -> None:
        """Give some LPs a row that they violate, in the place of one whose slack is basic."""
        is_full = (self._basis[lps] < self._width).all(1) & (excess > 0)
        if is_full.any() and self._sides.shape[1] < _MOST_ROWS:
            self._add_empty_row()
        place = self._basis[lps].argmax(1)
        row = self._basis[lps, place] - self._width
        fits = row >= 0
        self._matrix[lps[fits], row[fits], : self._width] = rows[fits]
        self._sides[lps[fits], row[fits]] = sides[fits]
        self.outside[lps[fits], place[fits]] = -excess[fits]

    def pivot(self) -> None:
        """Send the basic column that is furthest outside to its bound. Drop the infeasible LPs."""
        each = np.arange(len(self.numbers))
        place = np.abs(self.outside).argmax(1)
        outside = self.outside[each, place]
        unit = np.eye(self._basis.shape[1])[place] * np.sign(outside)[:, None]
        weights = np.linalg.solve(self._basic_columns().transpose(0, 2, 1), unit[..., None])
        # By how much a unit's rise of each column brings that one back.
        effect = (weights.transpose(0, 2, 1) @ self._matrix)[:, 0]
        gain = effect * self._way_in
        ratio = np.full(gain.shape, np.inf)
        np.divide(np.abs(self._reduced), gain, out=ratio, where=gain > _SMALLEST_PIVOT)
        entering = self._entering(gain, ratio, np.abs(outside) - tolerances.PRIMAL / 2)
        step = ratio[each, entering]
        is_feasible = np.isfinite(step)
        self._reduced -= np.where(is_feasible, step, 0)[:, None] * effect
        self._way_in[each, self._basis[each, place]] = -np.sign(outside)
        self._way_in[each, entering] = 0
        self._basis[each, place] = entering
        self.keep(is_feasible)

    def keep(self, is_kept: Bools) -> None:
        """Close the other LPs."""
        for name, array in vars(self).items() if not is_kept.all() else ():
            if isinstance(array, np.ndarray):
                setattr(self, name, array[is_kept])

    def _entering(self, gain: Floats, ratio: Floats, needed: Floats) -> Ints:
        """Return the column that becomes basic. Cheaper ones go to their other bound before it."""
        each = np.arange(len(needed))
        entering = ratio.argmin(1)
        is_useful = np.isfinite(ratio[each, entering])
        first_gain = np.where(is_useful, gain[each, entering], 1) * self._upper[each, entering]
        short = np.flatnonzero(is_useful & (first_gain < needed))[:, None]
        order = np.argsort(ratio[short[:, 0]], axis=1)
        is_useless = np.isinf(ratio[short, order])
        gains = np.where(is_useless, 1, gain[short, order]) * self._upper[short, order]
        is_passed = (gains.cumsum(1) < needed[short]) & ~is_useless
        self._way_in[short, order] *= np.where(is_passed, -1, 1)
        entering[short] = np.take_along_axis(order, is_passed.sum(1, keepdims=True), 1)
        return entering

    def _basic_columns(self) -> Floats:
        return np.take_along_axis(self._matrix, self._basis[:, None, :], 2)

    def _add_empty_row(self) -> None:
        slack = self._width + self._sides.shape[1]
        one_more = (0, 0), (0, 1)
        self._matrix = np.pad(self._matrix, (*one_more, (0, 0)))
        self._matrix[:, -1, slack] = 1
        self._way_in[:, slack] = 0
        self._sides = np.pad(self._sides, one_more)
        self.outside = np.pad(self.outside, one_more)
        self._basis = np.pad(self._basis, one_more, constant_values=slack)
