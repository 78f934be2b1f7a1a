"""A few branches on the live LP, which can close a gap that is nearly closed already.

The solver's own tree would first presolve, solve the root again and look for cuts.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.search.loop import Search

#: Alone, it goes on only while its pace would close the gap within this many branchings.
_BRANCHINGS = 6
#: Each leaf keeps a whole point in memory.
_MOST_LEAVES = 64
#: A leaf's LP may stop this share of the gap asked for short of its optimum.
_GAP = 0.02

#: The least and the greatest value of each column that has been branched on.
Branches = dict[int, tuple[float, float]]


@dataclass(frozen=True, order=True)
class Leaf:
    """A part of the problem, its bound, and its LP's solution."""

    bound: float
    values: Floats = field(compare=False)
    branches: Branches = field(compare=False)

    def split(self, column: int) -> list[Branches]:
        """Return the branches of two leaves that share all whole values of a column."""
        least, most = self.branches.get(column, (-np.inf, np.inf))
        below = np.floor(self.values[column])
        return [self.branches | {column: x} for x in ((least, below), (below + 1, most))]


class Tree:
    """Its leaves cover the whole problem, so the lowest of their bounds is a bound.

    `choose` names a column that is not whole in a leaf, or None.
    """

    def __init__(
        self, search: Search, relaxed: Floats, choose: Callable[[Leaf], int | None] | None = None
    ) -> None:
        self._search = search
        self._choose = choose or self._largest_in_doubt
        self._leaves = [Leaf(search.bounds.lower, relaxed, {})]
        self._is_stuck = False

    def while_it_pays(self) -> None:
        """Branch if the bound is near its target, and for as long as it keeps pace."""
        bounds = self._search.bounds
        first = bounds.lower
        missing = bounds.target - first
        if not 0 < missing < 2 * (bounds.upper - bounds.target):
            return
        for count in range(1, _BRANCHINGS + 1):
            if not self.branch() or bounds.lower - first < missing * count / _BRANCHINGS:
                return

    def branch(self) -> bool:
        """Split the leaf with the lowest bound; tell whether that was of use and possible."""
        search = self._search
        bounds = search.bounds
        if self._is_stuck or bounds.is_closed or not bounds.master_is_relaxation:
            return False
        leaf = self._leaves[0]
        column = self._choose(leaf) if len(self._leaves) < _MOST_LEAVES else None
        children = [] if column is None else [self._solved(leaf, x) for x in leaf.split(column)]
        solved = [x for x in children if x is not None]
        self._is_stuck = len(solved) < 2
        if self._is_stuck:
            return False
        heapq.heapreplace(self._leaves, solved[0])
        heapq.heappush(self._leaves, solved[1])
        search.record_branching(self._leaves[0].bound)
        return True

    def _solved(self, parent: Leaf, branches: Branches) -> Leaf | None:
        search = self._search
        lower = search.program.lower.copy()
        upper = search.program.upper.copy()
        for column, (least, most) in branches.items():
            lower[column] = max(lower[column], least)
            upper[column] = min(upper[column], most)
        solution = search.solver.relaxation(lower, upper, _GAP * search.bounds.gap)
        if solution.condition != "optimal" or solution.values is None:
            return None
        return Leaf(max(solution.bound, parent.bound), solution.values, branches)

    def _largest_in_doubt(self, leaf: Leaf) -> int | None:
        program = self._search.program
        size = abs(program.matrix).max(axis=0).toarray().ravel() * program.integer
        doubt = np.abs(leaf.values - leaf.values.round())
        weight = np.where(doubt > tolerances.INTEGRAL, doubt * size[: len(doubt)], 0)
        return int(weight.argmax()) if weight.any() else None
