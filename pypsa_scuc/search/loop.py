"""The one loop: solve the master, screen its schedule, enforce what failed.

A method's strategy asks for these rounds in its own order. `Bounds` decides what they prove.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.model.separation import Purpose, SeparationResult, Separator
from pypsa_scuc.search.bounds import Bounds
from pypsa_scuc.solvers.program import Goal, Program, Solution, Solver
from pypsa_scuc.solvers.settings import SolverSettings

#: Seconds granted after a stop, to screen and price the schedule in hand.
_GRACE = 1.0
_RULED_OUT = "The method's cuts ruled out every schedule. Use method='auto'."


class Relaxation(NamedTuple):
    """The solution of the master's LP, and duals that are good enough for a heuristic."""

    values: Floats
    duals: Floats
    #: Whether another round would not be worth its time.
    is_final: bool = True


@dataclass(frozen=True, eq=False)
class Search:
    """The kinds of round. All that they find goes into `program` and `bounds`."""

    program: Program
    solver: Solver
    separators: Sequence[Separator]
    bounds: Bounds
    clock: Clock
    #: Takes a row of ``result.iterations``.
    report: Callable[[dict[str, Any]], None]
    #: Whether each incumbent of a MILP is screened inside the solver.
    is_lazy: bool = False
    #: For heuristics that solve programs of their own.
    settings: SolverSettings = field(default_factory=SolverSettings)
    #: A short step of other work, which is taken again and again while the full MILP runs.
    meanwhile: Callable[[], None] | None = None
    without_presolve: bool = False
    allows_heuristic_cuts: bool = False

    @property
    def commitment(self) -> Bools:
        """The integer columns of the schedule itself, without those that separators add."""
        return self.bounds.stated.integer

    @property
    def has_choices(self) -> bool:
        """Whether a separator can add discrete choices, and so has a use for heuristic cuts."""
        return any(x.has_choices for x in self.separators)

    @contextmanager
    def with_heuristic_cuts(self) -> Iterator["Search"]:
        """Give a search whose rows may remove the optimum, and release those afterwards."""
        try:
            yield replace(self, allows_heuristic_cuts=True)
        finally:
            if not self.allows_heuristic_cuts:
                self.program.release_heuristic_cuts()

    def solve_relaxation(
        self, or_else: Relaxation | None = None, stage: str = "relaxation"
    ) -> Relaxation:
        """Solve the LP relaxation until no row is added, or with commitment hardly any.

        `or_else` is returned if heuristic cuts have made it infeasible.
        """
        while True:
            relaxed = self.relax_once(or_else, stage)
            if relaxed.is_final:
                return relaxed

    def relax_once(
        self, or_else: Relaxation | None = None, stage: str = "relaxation"
    ) -> Relaxation:
        """Solve the LP relaxation roughly and screen it, and then closely if that adds no row."""
        is_lp = not self.commitment.any()
        wanted = 0.0 if is_lp else self.bounds.gap / 10
        # While rows are still found, the optimum of a commitment LP is not worth its time.
        for gap in (wanted,) if is_lp else (inf, wanted):
            solution = self._solve_lp(gap)
            if solution.is_infeasible and not self.bounds.master_is_relaxation:
                if or_else is None:
                    raise Stop("other", _RULED_OUT)
                self.program.release_heuristic_cuts()
                return or_else
            values = self._require(solution)
            cost = self.program.value(values)
            is_close = abs(cost - solution.bound) <= max(wanted, tolerances.GAP) * max(abs(cost), 1)
            result = self._screen(stage, values, Purpose.BOUND, solution.duals, is_schedule=is_lp)
            if result.added or (is_close and solution.is_complete):
                break
        known = (x for x in (solution.duals, solution.rough_duals) if x is not None)
        # Among thousands of rows, the last few would each take a round and hardly move the bound.
        found = self.program.rows - self.bounds.stated.rows
        is_tail = not is_lp and is_close and result.added <= self.settings.tuning.last_rows * found
        is_final = is_tail or not result.added
        return Relaxation(values, next(known, np.zeros(self.program.rows)), is_final)

    def solve_roughly(self) -> None:
        """Solve the LP nearly to its optimum until no row is added, or until it has no solution."""
        while True:
            solution = self._solve_lp(self.settings.tuning.rough_gap)
            if solution.condition == "time_limit":
                self._require(solution)
            if not self._screen("relaxation", solution.values, Purpose.ROWS).added:
                return

    def solve_commitment(
        self, gap: float, fixed: Floats | None = None
    ) -> tuple[Solution, SeparationResult]:
        """Solve the MILP once and screen its schedule.

        `fixed` holds values for some columns and NaN for the rest. Such a solve is a heuristic,
        and may come back without a solution. So does one that only proves the incumbent.
        """
        goal = self._goal(gap, has_fixed_columns=fixed is not None)
        is_heuristic = fixed is not None or not self.bounds.master_is_relaxation
        limits = self._limits(fixed)
        solution = self.solver.integer(*limits, goal)
        self.bounds.raise_lower(solution, *limits)
        if solution.is_infeasible and fixed is None and is_heuristic:
            raise Stop("other", _RULED_OUT)
        if (
            not is_heuristic
            and self.bounds.is_closed
            and not self.bounds.is_cheaper(solution.values)
        ):
            # The incumbent has been proved, and needs no second screening.
            self.record("commitment")
            return replace(solution, values=None), SeparationResult()
        is_stopped = solution.condition != "optimal" and not solution.is_infeasible
        if is_stopped and solution.values is not None:
            self.clock.allow(_GRACE)
        stage = "commitment" if fixed is None else "heuristic"
        result = self._screen(
            stage, solution.values if solution.is_complete else None, Purpose.PROOF
        )
        if is_stopped:
            self.solve_dispatch(solution.values)
        if is_stopped or fixed is None:
            self._require(solution)
        return solution, result

    def solve_dispatch(
        self, x: Floats | None, stage: str = "dispatch", until_priced: bool = False
    ) -> Solution | None:
        """Fix the integer columns of a point, if any, and solve LPs until no row is added.

        `stage` names the step that has found the point, for ``result.iterations``. With
        `until_priced` it stops sooner, at a dispatch that fails only where that has a price.
        """
        if x is None:
            return None
        fixed = np.where(self.program.integer[: len(x)], x.round(), np.nan)
        with self.program.without_integer_cuts(), self.with_heuristic_cuts() as search:
            while True:
                solution = self.solver.relaxation(*self._limits(fixed))
                if solution.condition in ("time_limit", "user_interrupt"):
                    self._require(solution)
                result = search._screen(stage, solution.values, Purpose.HEURISTIC, solution.duals)
                is_priced = result.is_complete and result.worst <= tolerances.ENFORCE
                if not result.added or (until_priced and is_priced):
                    return solution

    def find_rows(self, x: Floats) -> int:
        """Screen a point that is no schedule yet, and return the number of rows added."""
        return sum(separator.separate(x, Purpose.ROWS).added for separator in self.separators)

    def offer(self, x: Floats, stage: str) -> None:
        """Screen a schedule that another search has found, even if time is just up."""
        if self.clock.remaining < _GRACE:
            self.clock.allow_again(_GRACE)
        self._screen(stage, x, Purpose.BOUND)

    def record(
        self, stage: str, x: Floats | None = None, result: SeparationResult | None = None
    ) -> None:
        """Add a row to ``result.iterations``, with the master's point and its screening if any."""
        bounds = self.bounds
        result = result or SeparationResult()
        self.report(
            {
                "stage": stage,
                "master_cost": np.nan if x is None else self.program.value(x) - bounds.offset,
                "objective": bounds.upper - bounds.offset,
                "bound": min(bounds.lower, bounds.upper) - bounds.offset,
                "violations": result.violations,
                "worst_violation": result.worst,
                "rows_added": result.added,
                "seconds": self.clock.elapsed,
            }
            | result.figures
        )

    def _goal(self, gap: float, has_fixed_columns: bool) -> Goal:
        incumbent = self.bounds.incumbent
        is_heuristic = has_fixed_columns or not self.bounds.master_is_relaxation
        is_small = self.commitment.sum() <= self.settings.tuning.few_integers
        return Goal(
            gap=gap * self.bounds.gap_scale / max(abs(self.bounds.upper), 1) if incumbent else gap,
            start=incumbent.values if incumbent else None,
            bound_target=inf if is_heuristic else self.bounds.target,
            time_reserve=min(0.1 * self.clock.remaining, 10) if isfinite(self.clock.limit) else 0,
            without_presolve=self.without_presolve,
            branch_only=is_small and bool(incumbent or has_fixed_columns),
            separate=self._rejects if self.is_lazy else None,
            meanwhile=self._beside_milp if self.meanwhile and not is_heuristic else None,
        )

    def _beside_milp(self, found: Floats | None) -> Goal:
        """Screen a schedule that the MILP has just `found`, or else take a step of other work."""
        # The MILP stops by the same clock, and still has its bound to hand over.
        with suppress(Stop):
            if self.bounds.is_cheaper(found):
                self.solve_dispatch(found)
            elif self.meanwhile:
                self.meanwhile()
        goal = self._goal(self.bounds.gap, has_fixed_columns=False)
        return replace(goal, bound_target=-inf) if self.bounds.is_closed else goal

    def _rejects(self, x: Floats) -> bool:
        return self._screen("incumbent", x, Purpose.PROOF).added > 0

    def _solve_lp(self, gap: float) -> Solution:
        limits = self._limits()
        solution = self.solver.relaxation(*limits, gap)
        self.bounds.raise_lower(solution, *limits)
        return solution

    def _limits(self, fixed: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the bounds of the columns, with those in `fixed` held."""
        if fixed is None:
            return self.program.lower, self.program.upper
        fixed = np.r_[fixed, np.full(self.program.columns - len(fixed), np.nan)]
        return np.fmax(self.program.lower, fixed), np.fmin(self.program.upper, fixed)

    def _require(self, solution: Solution) -> Floats:
        if solution.condition == "optimal" and solution.values is not None:
            return solution.values
        raise Stop(
            self.clock.condition if solution.condition == "time_limit" else solution.condition
        )

    def _screen(
        self,
        stage: str,
        x: Floats | None,
        purpose: Purpose,
        duals: Floats | None = None,
        is_schedule: bool = True,
    ) -> SeparationResult:
        """Screen a point, add rows that cut it off, and offer it if it is a schedule."""
        result = SeparationResult()
        if x is not None:
            purpose = Purpose.HEURISTIC if self.allows_heuristic_cuts else purpose
            result = sum((separator.separate(x, purpose) for separator in self.separators), result)
            if is_schedule:
                self.bounds.offer(x, duals, result)
        self.record(stage, x, result)
        return result


def solve_until_secure(search: Search, always_dispatch: bool = False) -> None:
    """Solve the MILP again after each round of enforcement, as the papers do.

    `always_dispatch` also tries to make each failed commitment secure, which takes only LPs.
    """
    program = search.program
    bounds = search.bounds
    if not program.integer.any() and not bounds.is_closed:
        search.solve_relaxation()
    gap = bounds.gap
    while not bounds.is_closed and (program.integer.any() or search.has_choices):
        rows = program.rows_in_force
        solution, result = search.solve_commitment(gap)
        if always_dispatch or not result.added:
            search.solve_dispatch(solution.values)
        if program.rows_in_force == rows and solution.is_complete:
            # The same solve would end the same way, so only a tighter gap can help.
            if gap < bounds.gap / 10 or not gap or not bounds.master_is_relaxation:
                return
            gap /= 4
