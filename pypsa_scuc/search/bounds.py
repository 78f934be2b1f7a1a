"""The best schedule and the best bound of a run. Two rules make every method trustworthy.

1. A schedule is kept only if it satisfies the master's own rows, and a complete, exact screening
   has passed it. See `Bounds.offer`.
2. A bound is taken only from a solve that restricts nothing beyond the stated problem. See
   `Bounds.raise_lower`.
"""

from dataclasses import dataclass
from math import inf, isfinite

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.model.separation import SeparationResult
from pypsa_scuc.solvers.program import Program, Solution


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best schedule that has passed screening."""

    values: Floats
    cost: float
    #: From the LP with its commitment fixed, if that has been solved.
    duals: Floats | None
    #: MW: its largest violation that has a price.
    worst_priced: float


class Bounds:
    """The record of one run. `offset` is what the objective has less than the master's."""

    def __init__(self, program: Program, gap: float, offset: float = 0.0) -> None:
        self.gap = gap
        self.offset = offset
        self.lower = -inf
        self.incumbent: Incumbent | None = None
        #: The master before any separator has added to it.
        self.stated = program.copy()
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

    def raise_lower(self, solution: Solution, has_fixed_columns: bool = False) -> None:
        """Take the bound of a solve, if it holds for the stated problem."""
        # A solver that is wrong about infeasibility is wrong about its bound too.
        is_sound = not solution.is_infeasible and isfinite(solution.bound)
        if is_sound and self.master_is_relaxation and not has_fixed_columns:
            self.lower = max(self.lower, solution.bound)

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
