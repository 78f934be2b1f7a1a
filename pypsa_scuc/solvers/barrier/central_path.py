"""Mehrotra's (1992) predictor-corrector method with Gondzio's (1996) correctors.

Rows may come and go between two iterations. The method proves nothing: it only brings a point near
the optimum, from which the simplex method has few pivots left.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.solvers.barrier.normal_equations import NormalEquations
from pypsa_scuc.solvers.barrier.structure import Rows
from pypsa_scuc.solvers.highs_calls import NoOptimum
from pypsa_scuc.tuning import Tuning

#: Stands for an infinite bound, so that every variable has a barrier on both sides.
_FAR = 1e12
#: The gap below which steps go nearly to the bounds, and rounding begins to matter.
_NEAR_OPTIMUM = 1e-3
_MOST_CORRECTORS = 3
#: How the distances from the lower and from the upper bound change with a variable.
_SIDES = np.array([[1.0], [-1.0]])


class _Direction(NamedTuple):
    values: Floats
    duals: Floats
    bound_duals: Floats


class CentralPath:
    """Minimises ``cost @ x`` within bounds, with ``rows @ x + slack == sides``.

    The variables are the columns, and then a slack for each row that is no equality. The
    equalities are the first rows. Costs are in units of a typical price.

    Attributes
    ----------
    values, duals
        Of the variables, and of the rows.
    bound_duals
        Of the lower bounds in the first row, and of the upper bounds in the second.
    """

    def __init__(
        self, rows: Rows, sides: Floats, cost: Floats, bounds: Floats, tuning: Tuning
    ) -> None:
        self.rows = rows
        self._sides = sides
        self._cost = cost
        self._tuning = tuning
        self._bounds = bounds.clip(-_FAR, _FAR)
        self._columns = len(cost)
        self._equalities = len(sides)
        span = self._bounds[1] - self._bounds[0]
        spans = span[span < _FAR]
        #: The range of a large unit, which is the scale of all values.
        self._reach = float(np.quantile(spans, 0.85)) if len(spans) else 1.0
        barrier = 3 * self._reach
        inside = np.minimum(span / 2, barrier / np.maximum(np.abs(cost), 1))
        self.values = np.clip(0, self._bounds[0] + inside, self._bounds[1] - inside)
        self.bound_duals = barrier / self.distances + (_SIDES * cost).clip(0)
        self.duals = np.zeros(len(sides))
        self._measure()

    @property
    def point(self) -> Floats:
        """The values of the columns."""
        return self.values[: self._columns]

    @property
    def distances(self) -> Floats:
        """How far each variable is from its lower and from its upper bound."""
        return _SIDES * (self.values - self._bounds)

    @property
    def slacks(self) -> Floats:
        """What is left of each inequality."""
        return self.values[self._columns :]

    @property
    def freedom(self) -> Floats:
        """Tends to infinity for a column that ends between its bounds, and else to 0."""
        return (self.distances / self.bound_duals).min(0)[: self._columns] / self._reach

    def add_slacks(self, room: Floats, scale: Floats) -> None:
        """Take up the inequalities that have been appended to `rows`.

        `room` is what the point leaves of each side, and `scale` the size of its limit. A slack
        starts away from 0 even if its row is violated, or the next step would be short.
        """
        if not len(room):
            return
        least = np.maximum(np.abs(room), np.sqrt(self._barrier * self._reach) / 5)
        slack = np.maximum(room, np.minimum(0.1 * scale, least))
        slack = np.maximum(slack, 1e-6 * self._reach)
        sides = self.rows.times(self.point)[len(self._sides) :] + room
        none = np.zeros(len(sides))
        self._sides = np.r_[self._sides, sides]
        self.duals = np.r_[self.duals, none]
        self.values = np.r_[self.values, slack]
        self._cost = np.r_[self._cost, none]
        self._bounds = np.hstack([self._bounds, [none, none + _FAR]])
        self.bound_duals = np.hstack(
            [self.bound_duals, self._barrier / np.array([slack, _FAR - slack])]
        )

    def keep(self, is_kept: Bools) -> None:
        """Drop the other inequalities."""
        rows = np.r_[np.ones(self._equalities, bool), is_kept]
        variables = np.r_[np.ones(self._columns, bool), is_kept]
        self.rows.keep(rows)
        self._sides = self._sides[rows]
        self.duals = self.duals[rows]
        self.values = self.values[variables]
        self._cost = self._cost[variables]
        self._bounds = self._bounds.compress(variables, axis=1)
        self.bound_duals = self.bound_duals.compress(variables, axis=1)

    def iterate(self, each: Callable[..., Iterator[Any]]) -> None:
        """Take one step. `each` maps a function over the snapshots."""
        self._distances = self.distances
        products = self._distances * self.bound_duals
        self._weights = 1 / ((self.bound_duals / self._distances).sum(0) + self._damping())
        extra = np.r_[np.zeros(self._equalities), self._weights[self._columns :]]
        self._normal = NormalEquations(self.rows, self._weights[: self._columns], extra, each)
        missed = self._sides - self._times(self.values)
        reduced = self._cost - self._transposed_times(self.duals)
        unpriced = reduced - self.bound_duals[0] + self.bound_duals[1]

        predictor = self._direction(-products, missed, unpriced)
        lengths = self._lengths(predictor)
        reached = self._products(predictor, *lengths).mean()
        target = self._barrier * np.clip((reached / self._barrier) ** 2, 0.02, 0.9)
        # After a short predictor, its second-order term would mislead.
        trust = min(10 * min(lengths), 1)
        second_order = trust * _SIDES * predictor.values * predictor.bound_duals
        direction = self._direction(target - products - second_order, missed, unpriced)
        if self.gap < _NEAR_OPTIMUM:
            direction = self._refined(direction, missed)
        direction, (primal, dual) = self._centred(direction, target)

        share = 0.99 if self.gap < _NEAR_OPTIMUM else 0.9
        self.values = self.values + share * primal * direction.values
        self.duals = self.duals + share * dual * direction.duals
        self.bound_duals = self.bound_duals + share * dual * direction.bound_duals
        self._measure()

    def _damping(self) -> Floats:
        """Return the weights of a proximal term, which shortens the step of each variable.

        Two-way columns, such as links, would swing from one end to the other. Near the optimum,
        the steps of all columns between their bounds would drown the rest in rounding.
        """
        is_two_way = (self._bounds[0] < 0) & (self._bounds[1] > 0)
        of_two_way = max(self._barrier, 2.5e-3)
        of_all = 280 * self._barrier if self.gap < _NEAR_OPTIMUM else 0
        return (is_two_way * of_two_way + of_all) / self._reach**2

    def _measure(self) -> None:
        products = self.distances * self.bound_duals
        self._barrier = float(products.mean())
        #: What is left of the duality gap, relative to the cost.
        self.gap = float(products.sum() / max(np.abs(self._cost) @ np.abs(self.values), 1))
        if not (np.isfinite(self.gap) and products.min() > 0):
            raise NoOptimum("no point inside the bounds")

    def _centred(
        self, direction: _Direction, target: float
    ) -> tuple[_Direction, tuple[float, float]]:
        """Correct a direction for as long as that lengthens the step; return its lengths too."""
        lengths = self._lengths(direction)
        for _ in range(_MOST_CORRECTORS):
            if min(lengths) > 0.9:
                break
            products = self._products(direction, *(min(1.5 * x + 0.15, 1) for x in lengths))
            change = np.maximum(products.clip(target / 10, 10 * target) - products, -10 * target)
            corrected = _Direction(*map(np.add, direction, self._direction(change, 0, 0)))
            longer = self._lengths(corrected)
            if sum(longer) < 1.01 * sum(lengths):
                break
            direction = corrected
            lengths = longer
        return direction, lengths

    def _direction(
        self, change: Floats, missed: Floats | float, unpriced: Floats | float
    ) -> _Direction:
        """Return Newton's step for a `change` of the products and for what rows and prices miss."""
        pull = change / self._distances
        slope = unpriced - pull[0] + pull[1]
        duals = self._normal.solve(missed + self._times(self._weights * slope))
        values = self._weights * (self._transposed_times(duals) - slope)
        return _Direction(
            values, duals, pull - _SIDES * self.bound_duals / self._distances * values
        )

    def _refined(self, direction: _Direction, missed: Floats) -> _Direction:
        """Make up for what rounding has left of the rows."""
        left = missed - self._times(direction.values)
        correction = self._direction(np.zeros(self._distances.shape), left, 0)
        return _Direction(*map(np.add, direction, correction))

    def _lengths(self, direction: _Direction) -> tuple[float, float]:
        """Return the longest primal and dual steps, up to 1, that stay within the bounds."""
        shares = direction.values / self._distances
        primal = max(-shares[0].min(), shares[1].max(), 1)
        dual = max(-(direction.bound_duals / self.bound_duals).min(), 1)
        return 1 / primal, 1 / dual

    def _products(self, direction: _Direction, primal: float, dual: float) -> Floats:
        distances = self._distances + primal * _SIDES * direction.values
        return distances * (self.bound_duals + dual * direction.bound_duals)

    def _times(self, values: Floats) -> Floats:
        rows = self.rows.times(values[: self._columns])
        rows[self._equalities :] += values[self._columns :]
        return rows

    def _transposed_times(self, duals: Floats) -> Floats:
        return np.r_[self.rows.transposed_times(duals), duals[self._equalities :]]
