"""The pricing rule for dispatch LPs: the columns near the margin, and the rows near their limit.

Every other column is held where it is. After each solve, the held columns that would pay and the
rows that do not hold join the working set. Costs are perturbed at first, always in the same way,
so that no pivot is spent on ties between equal units. The last solves use the true costs.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import NoOptimum, new_lp
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.large.pricing import Infeasible, Point, PricingRule
from pypsa_scuc.solvers.large.vertex import Failure, Restriction, Sums, Vertex
from pypsa_scuc.solvers.large.windows import cut_into_windows
from pypsa_scuc.solvers.program import Estimate, Program
from pypsa_scuc.solvers.settings import SolverSettings

logger = logging.getLogger("pypsa_scuc")

#: HiGHS's scaling is led astray by the tiny factors of distant buses.
_UNSCALED = {"simplex_scale_strategy": 0}
#: It would perturb the costs of each solve differently, which would undo the start.
_DUAL_SIMPLEX = _UNSCALED | {"dual_simplex_cost_perturbation_multiplier": 0.0}
#: HiGHS would undo a perturbation of the bounds by dual pivots, which ties in cost can stall.
_PRIMAL_SIMPLEX = _DUAL_SIMPLEX | {
    "simplex_strategy": 4,
    "primal_simplex_bound_perturbation_multiplier": 0.0,
}
#: The vertex of a crossover is only a start, so its rounding errors are left to the next solve.
_AFTER_CROSSOVER = _PRIMAL_SIMPLEX | {"primal_feasibility_tolerance": 1e-4}


class WorkingSet(PricingRule):
    """Keeps a vertex from one LP to the next, and hands HiGHS only what may change."""

    def __init__(
        self, program: Program, sums: Sums, settings: SolverSettings, clock: Clock
    ) -> None:
        self._program = program
        self._sums = sums
        self._settings = settings
        self._tuning = settings.tuning
        self._clock = clock
        costs = np.abs(program.cost[program.cost != 0])
        # Half of the columns may stand for load shedding.
        self._typical_cost = float(np.quantile(costs, 0.25)) if len(costs) else 1.0
        #: The last optimum at perturbed costs, and how far each reduced cost has moved on the way.
        self._last: Vertex | None = None
        self._moved: Floats = np.zeros(0)
        self._noise_signs: Floats = np.zeros(0)
        #: The columns that the estimate leaves free. With them, new rows seldom leave no solution.
        self._free_in_estimate: Ints = np.zeros(0, int)

    def start(self, lp: Lp) -> None:
        """Go on from the last optimum, with new columns at 0 and new rows slack."""
        self._exact = self._lp = lp
        self._is_perturbed_optimum = False
        self._vertex = self._slack_vertex(lp)
        estimate = self._program.estimate
        if self._last is None and estimate and len(estimate.values) == len(lp.cost):
            self._cross_over(estimate)
        noise = np.random.default_rng(0).uniform(1, 2, len(lp.cost))
        noise *= self._tuning.perturbation * self._typical_cost * np.isfinite(self._program.lower)
        noise[: len(self._noise_signs)] *= self._noise_signs
        self._lp = replace(lp, cost=lp.cost + noise)
        if (last := self._last) is None:
            self._solve_equalities()
        else:
            self._vertex.assign(np.arange(len(last.values)), np.arange(len(last.duals)), last)
        self._first_duals = self._vertex.duals
        self._choose_working_set(self._moved)
        self._free[self._free_in_estimate] |= lp.is_movable[self._free_in_estimate]

    def solve_restricted(self) -> Point:
        """Solve the parts of the working set in which a column would pay or a row is violated."""
        if self._is_perturbed_optimum:
            self._is_perturbed_optimum = False
            self._lp = self._exact
            self._choose_working_set(np.zeros(0))
        lp = self._lp
        self._free |= self._paying
        self._enforced |= self._violated
        self._failures: list[Failure] = []
        if self._paying.any() or self._violated.any():
            restriction = Restriction(lp, self._sums, self._vertex, self._free, self._enforced)
            is_due = np.r_[self._paying, self._violated]
            options = _PRIMAL_SIMPLEX if lp is self._exact else _DUAL_SIMPLEX
            self._vertex, self._failures = self._solve(restriction, is_due, options)
        self._find_what_is_due()
        if not self._failures:
            # What the solve has covered is within HiGHS's tolerance, and would not change.
            self._paying &= ~self._free
            self._violated &= ~self._enforced
        is_feasible = not (self._failures or self._paying.any() or self._violated.any())
        return Point(self._vertex.values, self._vertex.duals, is_feasible)

    def price(self, point: Point) -> bool:
        """Widen the working set if it has no solution, and keep its optimum at perturbed costs."""
        if self._failures:
            if self._free[self._lp.is_movable].all() or not self._clock.remaining:
                raise self._error(self._failures)
            self._free |= self._helpful_columns(self._failures)
        if not point.is_feasible or self._lp is self._exact:
            return not point.is_feasible
        self._last = self._vertex
        self._moved = np.abs(self._lp.matrix.T @ (self._vertex.duals - self._first_duals))
        self._is_perturbed_optimum = True
        return True

    def _solve_equalities(self) -> None:
        """Find a first vertex, without a basis and without the inequalities."""
        lp = self._lp
        start = replace(self._vertex, values=self._vertex.values.clip(*lp.bounds))
        restriction = Restriction(lp, self._sums, start, lp.is_movable, lp.is_equality, "nothing")
        is_due = np.r_[lp.is_movable, lp.is_equality]
        self._vertex, failures = self._solve(restriction, is_due, _DUAL_SIMPLEX)
        if failures:
            raise self._error(failures)
        self._last = self._vertex

    def _cross_over(self, estimate: Estimate) -> None:
        """Find a first vertex near an estimate, and noise that leaves this vertex optimal."""
        lp = self._lp
        sums = self._sums
        below, above = np.abs(lp.bounds - estimate.values)
        nearer_bound = np.where(below < above, *lp.bounds)
        is_inside = (estimate.freedom > 1) | np.isinf(nearer_bound)
        values = np.where(is_inside, estimate.values, nearer_bound)
        values[sums.columns] = sums.terms @ values[: sums.terms.shape[1]]
        free = lp.is_movable & (is_inside | (estimate.freedom >= self._tuning.least_freedom))
        enforced = self._near_their_limit(values) | lp.violated_rows(values)
        window = np.where(free, estimate.snapshots // self._tuning.crossover_window, -1)
        # A pivot costs in step with the horizon, so as many as possible are made in windows.
        if window.max() > 1:
            cut, joins = cut_into_windows(lp, values, window)
            in_windows = np.r_[enforced & ~joins, np.ones(cut.sides.shape[1] - len(joins), bool)]
            values = self._vertex_near(cut, values, free, in_windows)[0].values.clip(*lp.bounds)
        vertex, failures = self._vertex_near(lp, values, free, enforced)
        if not failures:
            self._last = vertex
            self._free_in_estimate = np.flatnonzero(free)
            self._noise_signs = np.where(vertex.values == lp.bounds[1], -1, 1) * ~vertex.is_basic

    def _vertex_near(
        self, lp: Lp, values: Floats, free: Bools, enforced: Bools
    ) -> tuple[Vertex, list[Failure]]:
        """Solve a restriction of an LP by a crossover from a point."""
        # The rows give way to the point, so that there is a solution. The next solve restores them.
        activity = lp.matrix @ values
        eased = replace(lp, sides=lp.sides + activity - activity.clip(*lp.sides))
        point = replace(self._slack_vertex(lp), values=values)
        restriction = Restriction(eased, self._sums, point, free, enforced, "point")
        return self._solve(restriction, np.r_[free, enforced], _AFTER_CROSSOVER)

    def _solve(
        self, restriction: Restriction, is_due: Bools, options: dict[str, Any]
    ) -> tuple[Vertex, list[Failure]]:
        """Solve a restriction. Primal pivots can stall, and HiGHS's own way then takes over."""
        tuning = self._tuning
        is_primal = "simplex_strategy" in options
        if is_primal:
            pivots = tuning.primal_pivots + tuning.primal_pivots_a_row * restriction.rows
            options = options | {"simplex_iteration_limit": int(pivots)}
        highs = new_lp(self._settings, self._clock, **options)
        vertex, failures = restriction.solve(highs, is_due, tuning)
        if not (is_primal and any(x.condition == "iteration_limit" for x in failures)):
            return vertex, failures
        logger.info("The primal simplex method has stalled, so the dual one takes over.")
        return restriction.solve(new_lp(self._settings, self._clock, **_UNSCALED), is_due, tuning)

    def _slack_vertex(self, lp: Lp) -> Vertex:
        """Return the point 0, with the sums and all other rows in the basis."""
        vertex = Vertex.slack(lp)
        vertex.is_basic[self._sums.columns] = True
        vertex.is_slack[self._sums.rows] = False
        return vertex

    def _near_their_limit(self, values: Floats) -> Bools:
        """Tell which rows are equalities, or inequalities with little room."""
        lp = self._lp
        room = np.abs(lp.sides - lp.matrix @ values)
        return (room < self._tuning.near_limit * np.abs(lp.sides)).any(0) | lp.is_equality

    def _error(self, failures: list[Failure]) -> Exception:
        is_infeasible = any(x.condition == "infeasible" for x in failures)
        return Infeasible() if is_infeasible and self._clock.remaining else NoOptimum()

    def _choose_working_set(self, moved: Floats) -> None:
        """Take what is near the margin, or would be if the reduced costs `moved` as far again."""
        lp = self._lp
        vertex = self._vertex
        distance = np.abs(lp.reduced_costs(vertex.duals))
        distance[: len(moved)] -= moved
        is_near_margin = distance <= self._tuning.near_margin * self._typical_cost
        self._free = (is_near_margin & lp.is_movable) | vertex.is_basic
        self._enforced = self._near_their_limit(vertex.values) | ~vertex.is_slack
        self._margin = self._typical_cost
        self._find_what_is_due()

    def _find_what_is_due(self) -> None:
        """Mark the violated rows, and the columns that would pay or are out of their bounds."""
        values = self._vertex.values
        lower, upper = self._lp.bounds
        reduced = self._lp.reduced_costs(self._vertex.duals)
        would_rise = (reduced < -tolerances.DUAL) & (values < upper - tolerances.PRIMAL)
        would_fall = (reduced > tolerances.DUAL) & (values > lower + tolerances.PRIMAL)
        is_outside = np.abs(values.clip(lower, upper) - values) > tolerances.PRIMAL
        self._paying = would_rise | would_fall | is_outside
        self._violated = self._lp.violated_rows(values)

    def _helpful_columns(self, failures: list[Failure]) -> Bools:
        """Choose held columns that could satisfy the rows of the parts without a solution."""
        lp = self._lp
        self._margin *= self._tuning.margin_widening
        is_small = max(x.columns for x in failures) < self._tuning.small_part
        rows = np.concatenate([x.rows for x in failures])
        rows = rows if is_small else rows[self._violated[rows]]
        in_rows = np.zeros(len(lp.cost), bool)
        in_rows[lp.matrix[rows].indices] = True
        in_rows[self._sums.terms[in_rows[self._sums.columns]].indices] = True
        is_held = lp.is_movable & ~self._free
        is_near = is_small | (np.abs(lp.reduced_costs(self._vertex.duals)) < self._margin)
        choices = (is_held & in_rows & is_near, is_held & in_rows)
        return next((x for x in choices if x.any()), is_held)
