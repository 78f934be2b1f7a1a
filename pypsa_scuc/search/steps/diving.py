"""Schedules from dives: round a few units, solve the small LP again, and repeat."""

from dataclasses import dataclass
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.neighbourhood import Neighbourhood
from pypsa_scuc.solvers.program import Goal

#: Rounding a unit is cheap if it costs less than this share of the gap asked for, or of 0.1%.
_CHEAP = 0.02
#: The largest share of the units in doubt that is rounded at once.
_AT_ONCE = 0.25
#: The nodes of the MILP that leads out of a dead end.
_NODES = 30
#: MW that small coefficients may move a flow uncounted: on the way, and in a schedule.
_DRIFT = 5.0
_FINAL_DRIFT = 0.1
_FINAL_CORRECTIONS = 4
#: The units that a later dive sets free.
_FREED = 30
#: There each unit's MW count by a random share of at least this, so that the dives differ.
_LEAST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class _Node:
    """The small LP's optimum within some bounds."""

    lower: Floats
    upper: Floats
    values: Floats
    cost: float


class Diver:
    """Dives in the neighbourhood of the LP's solution, and offers the schedules to the search."""

    def __init__(self, search: Search, neighbourhood: Neighbourhood) -> None:
        self._search = search
        self._neighbourhood = neighbourhood
        self._small = neighbourhood.small
        self._program = neighbourhood.small.program
        self._rng = np.random.default_rng(0)
        status = neighbourhood.status
        first_status = np.arange(search.program.columns, dtype=float)
        first_status[status] = status[0]
        capacity = np.zeros(search.program.columns)
        capacity[status] = neighbourhood.capacity
        #: For each column of the small LP: a number that a unit's statuses share, and their MW.
        self._unit = self._small.reduced(first_status)
        self._capacity = self._small.reduced(capacity)
        self._urgency = self._capacity

    def from_the_relaxation(self) -> None:
        """Look for a first schedule."""
        x = self._dive(self._program.lower, self._program.upper, cutoff=inf)
        if x is not None and len(self._doubtful(x)):
            x = self._out_of_dead_end(x)
        if x is not None:
            self._search.solve_dispatch(self._small.expanded(x), stage="dive")

    def again(self) -> None:
        """Look for a better schedule, with all but a few units held as in the incumbent."""
        bounds = self._search.bounds
        best = bounds.incumbent
        if best is None or bounds.is_closed:
            return
        statuses = self._small.reduced(best.values).round()
        drawn = self._neighbourhood.draw_units(best.values, _FREED, self._rng)
        is_held = (self._capacity > 0) & ~np.isin(self._unit, self._neighbourhood.status[0, drawn])
        lower = np.where(is_held, statuses, self._program.lower)
        upper = np.where(is_held, statuses, self._program.upper)
        units, unit = np.unique(self._unit, return_inverse=True)
        self._urgency = self._capacity * self._rng.uniform(_LEAST_SHARE, 1, len(units))[unit]
        x = self._dive(lower, upper, bounds.worth_trying)
        if x is not None and not len(self._doubtful(x)):
            self._search.solve_dispatch(self._small.expanded(x), stage="dive")

    def _dive(self, lower: Floats, upper: Floats, cutoff: float) -> Floats | None:
        """Return the last point, which is not whole at a dead end; None above the `cutoff`."""
        node = self._solved(lower, upper)
        x = None
        count = 1
        corrections = 0
        while node is not None:
            x = node.values
            if self._search.program.value(self._small.expanded(x)) > cutoff:
                return None
            if len(self._doubtful(x)):
                node, count = self._rounded(self._corrected(node, _DRIFT), count)
                continue
            corrected = self._corrected(node, _FINAL_DRIFT)
            corrections += 1
            if corrected is node or corrections > _FINAL_CORRECTIONS:
                break
            node = corrected
        return x

    def _rounded(self, node: _Node, count: int) -> tuple[_Node | None, int]:
        """Try to round `count` units. Return the next node, and the count to try there."""
        x = node.values
        doubtful = self._doubtful(x)
        if not len(doubtful):
            return node, count
        unit = np.unique(self._unit[doubtful], return_inverse=True)[1]
        count = min(count, 1 + int(_AT_ONCE * unit.max()))
        power = (np.abs(x - x.round()) * self._urgency)[doubtful]
        chosen = doubtful[_largest(unit, power, x[doubtful], count)]
        nearest = self._held(node, chosen, x[chosen].round())
        cheap = _CHEAP * max(self._search.bounds.gap, DEFAULT_GAP) * abs(node.cost)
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

    def _out_of_dead_end(self, x: Floats) -> Floats | None:
        """Hold the units that are whole, and solve a MILP for all snapshots of the others."""
        program = self._program
        is_held = program.integer & ~np.isin(self._unit, self._unit[self._doubtful(x)])
        lower = np.where(is_held, x.round(), program.lower)
        upper = np.where(is_held, x.round(), program.upper)
        goal = Goal(self._search.bounds.gap / 4, most_nodes=_NODES, is_heuristic=True)
        return self._neighbourhood.solver.integer(lower, upper, goal).values

    def _held(self, node: _Node, columns: Ints, values: Floats) -> _Node | None:
        lower = node.lower.copy()
        upper = node.upper.copy()
        lower[columns] = upper[columns] = values
        return self._solved(lower, upper)

    def _solved(self, lower: Floats, upper: Floats) -> _Node | None:
        values = self._neighbourhood.solver.relaxation(lower, upper).values
        self._search.clock.check()
        return None if values is None else _Node(lower, upper, values, self._program.value(values))

    def _doubtful(self, x: Floats) -> Ints:
        return np.flatnonzero(self._program.integer & (np.abs(x - x.round()) > tolerances.INTEGRAL))


def _largest(unit: Ints, power: Floats, values: Floats, count: int) -> Bools:
    """Mark the highest values of each of the `count` units with the most MW in doubt."""
    highest = np.full(unit.max() + 1, -inf)
    np.maximum.at(highest, unit, values)
    largest = np.argsort(-np.bincount(unit, power), kind="stable")[:count]
    return np.isin(unit, largest) & (values > highest[unit] - tolerances.INTEGRAL)
