"""The one loop: solve the master, screen its schedule, enforce what failed.

Two rules make every method trustworthy. A schedule is kept only if it satisfies the master's own
rows and exact screening has passed it. A bound is taken only from a solve that restricts nothing
beyond the stated problem.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf, isfinite
from typing import Any, Protocol

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.solvers.program import Goal, Program, Solution, Solver

#: Seconds granted after a stop, to screen and price the schedule in hand.
_GRACE = 1.0
#: With so few integers and a head start, sub-MILPs and restarts take longer than the whole tree.
_FEW = 1500
_RULED_OUT = "The method's cuts ruled out every schedule. Use method='auto'."


@dataclass(frozen=True)
class Finding:
    """What screening one schedule has found and done."""

    violations: int = 0
    #: MW: the largest violation that has no price.
    worst: float = 0.0
    #: The number of rows added to the master.
    added: int = 0
    #: What priced violations really cost, less what the master's solution pays for them.
    unpaid: float = 0.0
    #: False if screening stopped at the first failures.
    complete: bool = True

    def __add__(self, other: "Finding") -> "Finding":
        return Finding(
            self.violations + other.violations,
            max(self.worst, other.worst),
            self.added + other.added,
            self.unpaid + other.unpaid,
            self.complete and other.complete,
        )


class Purpose(Enum):
    """What the rows of a round are for, which matters where a state has discrete choices."""

    #: Only rows that tighten an LP.
    BOUND = auto()
    #: Rows that settle a choice, to reach a secure schedule.
    GUESS = auto()
    #: Whatever it takes to cut the point off and keep the optimum.
    PROOF = auto()


class Guard(Protocol):
    """Screens schedules, and enforces in the master what they fail."""

    def check(self, x: Floats, purpose: Purpose) -> Finding:
        """Screen a point of the program, and add rows that cut it off if it fails."""


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best schedule that has passed screening."""

    values: Floats
    cost: float
    #: From the LP with its commitment fixed, if that has been solved.
    duals: Floats | None


class Search:
    """The state of one run, and the kinds of round that a method can ask for."""

    def __init__(
        self,
        program: Program,
        solver: Solver,
        clock: Clock,
        gap: float,
        report: Callable[[dict[str, Any]], None],
    ) -> None:
        self.program, self.solver, self.clock = program, solver, clock
        self.guards: list[Guard] = []
        #: Whether the guards have any use for guessing.
        self.guards_guess = False
        self._guessing = False
        self.gap, self.report = gap, report
        self.bound = -inf
        self.best: Incumbent | None = None
        #: The integer variables of the schedule itself, without those that guards add.
        self.commitment: Bools = program.integer.copy()
        self._stated = program.copy()
        self.careful = False
        #: Whether incumbents are screened inside the solver, and the method's own settings.
        self.lazy = False
        self.settings: dict[str, Any] = {}
        #: The status columns, snapshots by units.
        self.status: Ints = np.zeros((0, 0), int)
        #: What the objective has beyond the master's: it is this much lower.
        self.revenue = 0.0
        #: Status columns that have an integer count beside them, and need not be whole for a bound.
        self.twins: Ints = np.zeros(0, int)
        #: The columns that the last relaxation found far from the margin.
        self.resting: Ints | None = None

    @property
    def cost(self) -> float:
        """The cost of the best schedule, infinite without one."""
        return inf if self.best is None else self.best.cost

    @property
    def enough(self) -> float:
        """The bound that would prove the gap for the best schedule."""
        return self.cost - self.gap * self._scale if self.best else inf

    @property
    def _scale(self) -> float:
        """What the gap is relative to. Revenue must not hide differences in cost."""
        return max(min(abs(self.cost), abs(self.cost - self.revenue)), 1)

    @property
    def closed(self) -> bool:
        """Whether the best schedule is proved to be within the gap."""
        return bool(self.best) and self.bound >= self.enough - tolerances.GAP * max(
            abs(self.cost), 1
        )

    @property
    def proves(self) -> bool:
        """Whether the master is a relaxation of the problem, so that its bounds count."""
        return not len(self.program.guesses)

    @property
    def lasting_rows(self) -> int:
        """The number of rows that still hold. While it grows, the search makes progress."""
        program = self.program
        return int((np.isfinite(program.row_lower) | np.isfinite(program.row_upper)).sum())

    @contextmanager
    def guessing(self) -> Iterator[None]:
        """Let guards add rows that may remove the optimum, and release them afterwards."""
        outer, self._guessing = self._guessing, True
        try:
            yield
        finally:
            self._guessing = outer
            if not outer:
                self.program.release_guesses()

    def relax(self, or_else: Floats | None = None) -> Floats:
        """Solve the LP relaxation until no row is added, and return its solution.

        `or_else` is returned if guesses have made it infeasible.
        """
        gap = self.gap / 10 if self.commitment.any() else 0.0
        while True:
            solution = self.solver.relaxation(self.program.lower, self.program.upper, gap)
            if solution.condition.startswith("infeasible") and not self.proves:
                if or_else is None:
                    raise Stop("other", _RULED_OUT)
                self.program.release_guesses()
                return or_else
            values, self.resting = self._require(solution), solution.resting
            if self.proves:
                self.bound = max(self.bound, solution.bound)
            if not self._screen(
                "relaxation", solution, not self.commitment.any(), Purpose.BOUND
            ).added:
                return values

    def commit(
        self, fixed: Floats | None = None, gap: float | None = None
    ) -> tuple[Solution, Finding]:
        """Solve the MILP once and screen its schedule.

        `fixed` holds values for some variables and NaN for the rest. Such a solve is a
        heuristic: it proves nothing, and may come back without a solution. So does one that only
        proves the best schedule.
        """
        spare = min(0.1 * self.clock.remaining, 10) if isfinite(self.clock.limit) else 0
        start = None if self.best is None else self.best.values
        proves = fixed is None and self.proves
        enough = self.enough if proves else inf
        gap = (self.gap if gap is None else gap) * (
            self._scale / max(abs(self.cost), 1) if self.best else 1
        )
        is_easy = self.commitment.sum() <= _FEW and (start is not None or fixed is not None)
        separate = self._separate if self.lazy else None
        goal = Goal(gap, start, enough, spare, self.careful, is_easy, separate=separate)
        solution = (
            self._solve_merged(goal)
            if proves and len(self.twins)
            else self.solver.integer(*self._bounds(fixed), goal)
        )
        # A solver that is wrong about infeasibility is wrong about its bound too.
        is_infeasible = solution.condition.startswith("infeasible")
        if proves and not is_infeasible and isfinite(solution.bound):
            self.bound = max(self.bound, solution.bound)
        if is_infeasible and fixed is None and not proves:
            raise Stop("other", _RULED_OUT)
        if proves and self.closed and not self._improves(solution.values):
            # The start has been proved, and needs no second screening.
            solution = replace(solution, values=None)
            return solution, self._screen("commitment", solution, True, Purpose.PROOF)
        stopped = solution.condition != "optimal" and not is_infeasible
        if stopped and solution.values is not None:
            self.clock.allow(_GRACE)
        finding = self._screen(
            "commitment" if fixed is None else "heuristic", solution, True, Purpose.PROOF
        )
        if stopped and solution.values is not None:
            self.dispatch(solution.values)
        if stopped or fixed is None:
            self._require(solution)
        return solution, finding

    def dispatch(self, x: Floats) -> None:
        """Fix the integer variables of `x`, and solve LPs until no row is added."""
        fixed = np.where(self.program.integer[: len(x)], x.round(), np.nan)
        with self.guessing():
            while True:
                solution = self.solver.relaxation(*self._bounds(fixed))
                if solution.condition in ("time_limit", "user_interrupt"):
                    self._require(solution)
                if not self._screen("dispatch", solution, True, Purpose.GUESS).added:
                    return

    def raise_bound(self, bound: float) -> None:
        """Record a bound that branching on the master's LP has proved."""
        self.bound = max(self.bound, bound)
        self._screen("branching", Solution("optimal"), False, Purpose.BOUND)

    def _improves(self, x: Floats | None) -> bool:
        tie = tolerances.GAP * max(abs(self.cost), 1)
        return x is not None and self.program.value(x) < self.cost - tie

    def _separate(self, x: Floats) -> bool:
        return self._screen("incumbent", Solution("optimal", x), True, Purpose.PROOF).added > 0

    def _solve_merged(self, goal: Goal) -> Solution:
        """Solve with identical units merged, and then share each count out among its units."""
        merged = self.solver.integer(*self._bounds(None), replace(goal, relaxed=self.twins))
        if merged.values is None:
            return merged
        fixed = np.where(self.program.integer, merged.values.round(), np.nan)
        fixed[self.twins] = np.nan
        shared = self.solver.integer(
            *self._bounds(fixed), Goal(goal.gap / 10, spare=goal.spare / 2)
        )
        cost = self.program.value(merged.values)
        if shared.values is None or self.program.value(shared.values) > cost + goal.gap / 2 * max(
            abs(cost), 1
        ):
            self.twins = self.twins[:0]
        if shared.values is None:
            return replace(merged, complete=False)
        return replace(merged, values=shared.values, complete=shared.complete)

    def _bounds(self, fixed: Floats | None) -> tuple[Floats, Floats]:
        lower, upper = self.program.lower, self.program.upper
        if fixed is None:
            return lower, upper
        fixed = np.r_[fixed, np.full(len(lower) - len(fixed), np.nan)]
        return np.fmax(lower, fixed), np.fmin(upper, fixed)

    def _require(self, solution: Solution) -> Floats:
        if solution.condition == "optimal" and solution.values is not None:
            return solution.values
        raise Stop(
            self.clock.condition if solution.condition == "time_limit" else solution.condition
        )

    def _screen(
        self, stage: str, solution: Solution, is_schedule: bool, purpose: Purpose
    ) -> Finding:
        x, finding, cost = solution.values, Finding(), np.nan
        if x is not None:
            cost = self.program.value(x)
        if x is not None and solution.complete:
            purpose = Purpose.GUESS if self._guessing else purpose
            finding = sum((guard.check(x, purpose) for guard in self.guards), finding)
            # Rather one more round than a schedule at the very edge of the tolerance.
            allowed = tolerances.ENFORCE if finding.added else tolerances.SECURE
            passed = is_schedule and finding.complete and finding.worst <= allowed
            if passed and self._stated.admits(x):
                duals = None if finding.added else solution.duals
                self._offer(Incumbent(x, cost + finding.unpaid, duals))
        self.report(
            {
                "stage": stage,
                "master_cost": cost - self.revenue,
                "objective": self.cost - self.revenue,
                "bound": min(self.bound, self.cost) - self.revenue,
                "violations": finding.violations,
                "worst_violation": finding.worst,
                "rows_added": finding.added,
                "seconds": self.clock.elapsed,
            }
        )
        return finding

    def _offer(self, new: Incumbent) -> None:
        """Keep the cheaper schedule, and between equals the one with prices."""
        old, tie = self.best, tolerances.GAP * max(abs(new.cost), 1)
        has_prices = 0 if old is None else (new.duals is not None) - (old.duals is not None)
        if old is None or new.cost < old.cost + has_prices * tie:
            self.best = new


def solve_until_secure(search: Search, always_dispatch: bool = False) -> None:
    """Solve the MILP again after each round of enforcement, as the papers do.

    `always_dispatch` also tries to make each failed commitment secure, which takes only LPs.
    """
    if not search.program.integer.any() and not search.closed:
        search.relax()
    gap = search.gap
    while not search.closed and (search.program.integer.any() or search.guards_guess):
        rows = search.lasting_rows
        twins = len(search.twins)
        solution, finding = search.commit(gap=gap)
        if solution.values is not None and (always_dispatch or not finding.added):
            search.dispatch(solution.values)
        if search.lasting_rows == rows and solution.complete and len(search.twins) == twins:
            if gap < search.gap / 10 or not gap or not search.proves:
                return
            gap /= 4
