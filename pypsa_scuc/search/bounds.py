"""The best schedule and the best bound of a run. Two rules make every method trustworthy.

1. A schedule is kept only if it satisfies the master's own rows, and a complete, exact screening
   has passed it. See `Bounds.offer`.
2. A bound is taken only from solves that together leave out no schedule of the stated problem.
   See `Bounds.raise_lower` and `Bounds.branch`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.model.separation import SeparationResult
from pypsa_scuc.solvers.program import Program, Solution

#: The least and the greatest value of each column that has been branched on.
Branches = dict[int, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best schedule that has passed screening."""

    values: Floats
    cost: float
    #: From the LP with its commitment fixed, if that has been solved.
    duals: Floats | None
    #: MW: its largest violation that has a price.
    worst_priced: float


@dataclass(frozen=True, order=True)
class Leaf:
    """A part of the problem in a branching tree, its bound, and its LP's solution."""

    bound: float
    values: Floats = field(compare=False)
    branches: Branches = field(default_factory=dict, compare=False)


def halves(branches: Branches, column: int, value: float) -> list[Branches]:
    """Return the branches of two leaves that share all whole values of a column."""
    least, most = branches.get(column, (-inf, inf))
    below = np.floor(value)
    return [branches | {column: half} for half in ((least, below), (below + 1, most))]


def narrowed(program: Program, branches: Branches) -> tuple[Floats, Floats]:
    """Return the lower and the upper bounds of the columns in a leaf."""
    lower = program.lower.copy()
    upper = program.upper.copy()
    for column, (least, most) in branches.items():
        lower[column] = max(lower[column], least)
        upper[column] = min(upper[column], most)
    return lower, upper


class Bounds:
    """The record of one run. `offset` is what the objective has less than the master's."""

    def __init__(self, program: Program, gap: float, offset: float = 0.0) -> None:
        self.gap = gap
        self.offset = offset
        self.lower = -inf
        self.incumbent: Incumbent | None = None
        #: The master before any separator has added to it.
        self.stated = program.copy()
        #: They cover the problem, with the lowest bound first. Empty until the first branch.
        self.leaves: list[Leaf] = []
        self._program = program

    def offer(self, x: Floats, duals: Floats | None, screening: SeparationResult) -> None:
        """Keep a schedule if it is secure and the cheapest; of equals, the one with prices."""
        # Rather one more round than a schedule at the very edge of the tolerance.
        allowed = tolerances.ENFORCE if screening.added else tolerances.SECURE
        if not (screening.is_complete and screening.worst <= allowed and self.stated.admits(x)):
            return
        cost = self._program.value(x) + screening.unpaid
        new = Incumbent(x, cost, None if screening.added else duals, screening.worst_priced)
        old = self.incumbent
        gains_prices = 0 if old is None else (new.duals is not None) - (old.duals is not None)
        if cost < self.upper + gains_prices * _tie(cost):
            self.incumbent = new

    def raise_lower(self, solution: Solution, lower: Floats, upper: Floats) -> None:
        """Take the bound of a solve within these column bounds, if it holds for the problem."""
        # A solver that is wrong about infeasibility is wrong about its bound too.
        is_sound = not solution.is_infeasible and isfinite(solution.bound)
        if is_sound and self._is_relaxation(lower, upper):
            self.lower = max(self.lower, solution.bound)

    def branch(
        self, column: int, value: float, solve: Callable[[Floats, Floats], Solution]
    ) -> bool:
        """Split the leaf with the lowest bound at a value of an integer column.

        `solve` gives the master's LP within some column bounds. Return False, and keep the leaf,
        unless both halves have an optimum.
        """
        program = self._program
        if not (program.integer[column] and self._is_relaxation(program.lower, program.upper)):
            return False
        parent = self.leaves[0] if self.leaves else Leaf(self.lower, np.zeros(0))
        children = []
        for branches in halves(parent.branches, column, value):
            solution = solve(*narrowed(program, branches))
            if solution.condition != "optimal" or solution.values is None:
                return False
            children.append(Leaf(max(solution.bound, parent.bound), solution.values, branches))
        self.leaves = sorted([*self.leaves[1:], *children])
        self.lower = max(self.lower, self.leaves[0].bound)
        return True

    def _is_relaxation(self, lower: Floats, upper: Floats) -> bool:
        """Tell whether the master within these column bounds has every schedule of the problem."""
        # The columns that separators have added have no other bounds than the master's.
        added = slice(self.stated.columns, len(lower))
        least = np.r_[self.stated.lower, self._program.lower[added]]
        most = np.r_[self.stated.upper, self._program.upper[added]]
        return self.master_is_relaxation and not ((lower > least) | (upper < most)).any()

    @property
    def master_is_relaxation(self) -> bool:
        """Whether the master holds only rows that the problem implies."""
        return not len(self._program.heuristic_cuts)

    @property
    def upper(self) -> float:
        """The cost of the incumbent, infinite without one."""
        return self.incumbent.cost if self.incumbent else inf

    @property
    def gap_scale(self) -> float:
        """What the gap is relative to. The offset must not hide differences in cost."""
        return max(min(abs(self.upper), abs(self.upper - self.offset)), 1)

    @property
    def target(self) -> float:
        """The lower bound that would prove the gap for the incumbent."""
        return self.upper - self.gap * self.gap_scale if self.incumbent else inf

    @property
    def cost_target(self) -> float:
        """A cost that the present bound would prove to be within the gap."""
        if not isfinite(self.lower):
            return -inf
        return self.lower + self.gap * min(abs(self.lower), abs(self.lower - self.offset))

    @property
    def worth_trying(self) -> float:
        """The cost below which a schedule is worth its dispatch and its screening."""
        return self.upper - max(self.gap / 100, tolerances.GAP) * self.gap_scale

    @property
    def is_closed(self) -> bool:
        """Whether the incumbent is proved to be within the gap."""
        return self.incumbent is not None and self.lower >= self.target - _tie(self.upper)

    def is_cheaper(self, x: Floats | None) -> bool:
        """Tell whether the master values a point below the incumbent."""
        return x is not None and self._program.value(x) < self.upper - _tie(self.upper)


def _tie(cost: float) -> float:
    return tolerances.GAP * max(abs(cost), 1)
