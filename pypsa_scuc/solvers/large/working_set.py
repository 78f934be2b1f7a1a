"""Large LPs, solved on the columns near the margin and the inequalities near their limit.

Every other column is held where it is. After each solve, the held columns that would pay and the
rows that do not hold join the working set, until there are none. The bound then comes from the
duals and the whole program, so no choice made here can make it wrong.
"""

from dataclasses import replace

import highspy
import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.highs_calls import NoOptimum, new_lp
from pypsa_scuc.solvers.large.lp import Lp, Vertex
from pypsa_scuc.solvers.large.restricted import Failure, Restriction, Sums
from pypsa_scuc.solvers.program import Program, Solution
from pypsa_scuc.solvers.settings import SolverSettings

#: Relative to a typical cost: what breaks ties, and the reduced cost that is near the margin.
_PERTURBATION = 1e-5
_MARGIN = 0.05
#: Each failed solve widens the margin by this factor. A part with fewer columns gets all at once.
_WIDENING = 8
_SMALL_PART = 10_000
#: An inequality is near its limit within this share of its right-hand side.
_NEAR = 0.2
_MOST_PASSES = 100
#: HiGHS perturbs the costs of each solve differently, which would undo the start. Its scaling
#: is led astray by the tiny factors of distant buses.
_DUAL_SIMPLEX = {"dual_simplex_cost_perturbation_multiplier": 0.0, "simplex_scale_strategy": 0}
_PRIMAL_SIMPLEX = _DUAL_SIMPLEX | {"simplex_strategy": 4}


class WorkingSetHighs(LiveHighs):
    """Keeps a vertex from one solve to the next, and hands HiGHS only what may change."""

    def __init__(
        self, program: Program, settings: SolverSettings, clock: Clock, sums: Sums
    ) -> None:
        super().__init__(program, settings, clock)
        self._sums = sums
        costs = np.abs(program.cost[program.cost != 0])
        # Half of the columns may stand for load shedding.
        self._typical_cost = float(np.quantile(costs, 0.25)) if len(costs) else 1.0
        #: Of the last solve: the optimum at perturbed costs, and how far reduced costs moved.
        self._vertex: Vertex | None = None
        self._moved: Floats = np.zeros(0)
        self._has_failed = False

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        if not self._has_failed:
            try:
                return self._solve(lower, upper, gap)
            except NoOptimum as error:
                if not self.clock.remaining:
                    return Solution("time_limit")
                if "infeasible" in error.args:
                    return Solution("infeasible")
                # Only the whole LP can tell unbounded from merely hard.
                self._has_failed = True
        return super().relaxation(lower, upper, gap)

    def _solve(self, lower: Floats, upper: Floats, gap: float) -> Solution:
        program = self.program
        sides = np.array([program.row_lower, program.row_upper])
        exact = Lp(program.cost, np.array([lower, upper]), program.matrix, sides)
        vertex = self._perturbed_optimum(exact)
        if gap and (solution := self._proved(vertex, exact, gap)):
            return solution
        highs = new_lp(self.settings, self.clock, **_PRIMAL_SIMPLEX)
        vertex = self._optimum(highs, exact, vertex, self._near_margin(exact, vertex))
        if solution := self._proved(vertex, exact, tolerances.GAP):
            return replace(solution, duals=vertex.duals)
        raise NoOptimum

    def _proved(self, vertex: Vertex, lp: Lp, gap: float) -> Solution | None:
        """Return a vertex as a solution, if its duals prove it to be within the relative `gap`."""
        cost = self.program.value(vertex.values)
        bound = self.program.dual_bound(vertex.values, vertex.duals, *lp.bounds)
        is_close = cost - bound <= gap * max(abs(cost), 1)
        return Solution("optimal", vertex.values, min(bound, cost)) if is_close else None

    def _perturbed_optimum(self, exact: Lp) -> Vertex:
        """Solve with ties broken the same way each time, so that no pivot is spent on them."""
        noise = np.random.default_rng(0).uniform(1, 2, len(exact.cost))
        noise *= _PERTURBATION * self._typical_cost * np.isfinite(self.program.lower)
        lp = replace(exact, cost=exact.cost + noise)
        highs = new_lp(self.settings, self.clock, **_DUAL_SIMPLEX)
        start = self._start(lp)
        if self._vertex is None:
            self._vertex = self._first_optimum(highs, lp, start)
            start = self._vertex
        self._vertex = self._optimum(highs, lp, start, self._near_margin(lp, start, self._moved))
        self._moved = np.abs(lp.matrix.T @ (self._vertex.duals - start.duals))
        return self._vertex

    def _start(self, lp: Lp) -> Vertex:
        """Return the last vertex, with new columns at 0 and new rows slack."""
        vertex = Vertex.slack(lp)
        vertex.is_basic[self._sums.columns] = True
        vertex.is_slack[self._sums.rows] = False
        if (last := self._vertex) is not None:
            vertex.assign(np.arange(len(last.values)), np.arange(len(last.duals)), last)
        return vertex

    def _near_margin(self, lp: Lp, vertex: Vertex, moved: Floats | None = None) -> Bools:
        """Tell which columns are near the margin, or would be if prices `moved` as far again."""
        distance = np.abs(lp.reduced_costs(vertex.duals))
        if moved is not None:
            distance[: len(moved)] -= moved
        return (distance <= _MARGIN * self._typical_cost) & lp.is_movable

    def _first_optimum(self, highs: highspy.Highs, lp: Lp, start: Vertex) -> Vertex:
        """Solve without a basis, and with the equalities only."""
        start = replace(start, values=start.values.clip(*lp.bounds))
        restriction = Restriction(lp, self._sums, start, lp.is_movable, lp.is_equality, False)
        vertex, failures = restriction.solve(highs, lp.is_movable, lp.is_equality, is_warm=False)
        if failures:
            raise NoOptimum(*(x.condition for x in failures))
        return vertex

    def _optimum(self, highs: highspy.Highs, lp: Lp, vertex: Vertex, free: Bools) -> Vertex:
        """Solve restricted LPs until none of the columns and rows outside them matters."""
        free = free | vertex.is_basic
        activity = lp.matrix @ vertex.values
        enforced = (np.abs(lp.sides - activity) < _NEAR * np.abs(lp.sides)).any(0)
        enforced |= lp.is_equality | ~vertex.is_slack
        is_solved = False
        margin = self._typical_cost
        for _ in range(_MOST_PASSES):
            paying = lp.paying_columns(vertex.values, lp.reduced_costs(vertex.duals))
            violated = lp.violated_rows(lp.matrix @ vertex.values)
            if is_solved:
                # What the last solve covered is within HiGHS's tolerance, and would not change.
                paying &= ~free
                violated &= ~enforced
            if not paying.any() and not violated.any():
                return vertex
            free = free | paying
            enforced = enforced | violated
            restriction = Restriction(lp, self._sums, vertex, free, enforced)
            vertex, failures = restriction.solve(highs, paying, violated)
            is_solved = not failures
            if failures:
                if free[lp.is_movable].all() or not self.clock.remaining:
                    raise NoOptimum(*(x.condition for x in failures))
                margin *= _WIDENING
                free = free | self._helpful(lp, vertex, failures, free, margin)
        raise NoOptimum

    def _helpful(
        self, lp: Lp, vertex: Vertex, failures: list[Failure], free: Bools, margin: float
    ) -> Bools:
        """Tell which columns to free, since those in the working set cannot satisfy its rows."""
        rows = np.concatenate([x.rows for x in failures])
        if max(x.columns for x in failures) < _SMALL_PART:
            margin = np.inf
        else:
            rows = rows[lp.violated_rows(lp.matrix @ vertex.values)[rows]]
        in_rows = np.zeros(len(lp.cost), bool)
        in_rows[lp.matrix[rows].indices] = True
        in_rows[self._sums.terms[in_rows[self._sums.columns]].indices] = True
        is_held = lp.is_movable & ~free
        is_near = np.abs(lp.reduced_costs(vertex.duals)) < margin
        choices = (is_held & in_rows & is_near, is_held & in_rows)
        return next((x for x in choices if x.any()), is_held)
