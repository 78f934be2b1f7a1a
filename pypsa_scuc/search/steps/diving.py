"""A first schedule by a dive: round a few units, solve the small LP again, and repeat."""

from dataclasses import dataclass
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.search.step import Step


@dataclass(frozen=True, eq=False)
class _Node:
    """The small LP's optimum within some bounds."""

    lower: Floats
    upper: Floats
    values: Floats
    cost: float


class Diving(Step):
    """Works in the neighbourhood, and rounds the units with the most MW in doubt first."""

    def run(self) -> None:
        """Dive once, with all statuses free."""
        self._enter_neighbourhood()
        self._dive(self._program.lower, self._program.upper, cutoff=inf)

    def _enter_neighbourhood(self) -> None:
        self._neighbourhood = neighbourhood = self.root.neighbourhood
        self._small = neighbourhood.small
        self._program = neighbourhood.small.program
        unit = -1 - np.arange(self.search.program.columns)
        unit[neighbourhood.status] = np.arange(neighbourhood.status.shape[1])
        #: For each column of the small LP: the unit whose status it is, and the MW at stake.
        #: Any other column has a negative number of its own.
        self._unit = np.r_[unit[self._small.columns], -1]
        capacity = np.zeros(len(unit))
        capacity[neighbourhood.status] = neighbourhood.capacity
        self._weight = self._small.reduced(capacity)

    def _dive(self, lower: Floats, upper: Floats, cutoff: float) -> None:
        """Offer the schedule at the end of a dive, unless that costs more than the `cutoff`."""
        node = self._solved(lower, upper)
        count = 1
        corrections = 0
        while node and self.search.program.value(self._small.expanded(node.values)) <= cutoff:
            if len(self._doubtful(node.values)):
                node, count = self._rounded(self._corrected(node, self.tuning.drift), count)
                continue
            corrected = self._corrected(node, self.tuning.final_drift)
            corrections += 1
            if corrected is node or corrections > self.tuning.final_corrections:
                self.search.solve_dispatch(self._small.expanded(node.values), stage="dive")
                return
            node = corrected

    def _rounded(self, node: _Node, count: int) -> tuple[_Node | None, int]:
        """Try to round `count` units. Return the next node, and the count to try there."""
        x = node.values
        doubtful = self._doubtful(x)
        if not len(doubtful):
            return node, count
        unit = np.unique(self._unit[doubtful], return_inverse=True)[1]
        count = min(count, 1 + int(self.tuning.rounded_at_once * unit.max()))
        power = (np.abs(x - x.round()) * self._weight)[doubtful]
        chosen = doubtful[_largest(unit, power, x[doubtful], count)]
        nearest = self._held(node, chosen, x[chosen].round())
        cheap = self.tuning.cheap_rounding * max(self.bounds.gap, DEFAULT_GAP) * abs(node.cost)
        if nearest and nearest.cost - node.cost <= count * cheap:
            return nearest, 2 * count
        if count > 1:
            return node, 1
        other_way = np.floor(x[chosen]) + np.ceil(x[chosen]) - x[chosen].round()
        both = filter(None, [nearest, self._held(node, chosen, other_way)])
        return min(both, key=lambda y: y.cost, default=None), 1

    def _corrected(self, node: _Node, allowed: float) -> _Node:
        """Solve again if the small coefficients have added up, unless that leaves no solution."""
        small = self._small
        if small.drift(node.values) <= allowed:
            return node
        before = small.counted_at
        small.count_at(node.values)
        corrected = self._solved(node.lower, node.upper)
        if corrected is None:
            small.count_at(before)
        return corrected or node

    def _held(self, node: _Node, columns: Ints, values: Floats) -> _Node | None:
        lower = node.lower.copy()
        upper = node.upper.copy()
        lower[columns] = upper[columns] = values
        return self._solved(lower, upper)

    def _solved(self, lower: Floats, upper: Floats) -> _Node | None:
        values = self._neighbourhood.solver.relaxation(lower, upper).values
        self.search.clock.check()
        return None if values is None else _Node(lower, upper, values, self._program.value(values))

    def _doubtful(self, x: Floats) -> Ints:
        return np.flatnonzero(self._program.integer & (np.abs(x - x.round()) > tolerances.INTEGRAL))


def _largest(unit: Ints, power: Floats, values: Floats, count: int) -> Bools:
    """Mark the highest values of each of the `count` units with the most MW in doubt."""
    highest = np.full(unit.max() + 1, -inf)
    np.maximum.at(highest, unit, values)
    largest = np.argsort(-np.bincount(unit, power), kind="stable")[:count]
    return np.isin(unit, largest) & (values > highest[unit] - tolerances.INTEGRAL)


STEP = Diving
