"""HiGHS, kept alive so that each LP starts from the basis of the last."""

import logging
from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.aggregate_columns import AggregateColumns, activate_bounded_below
from pypsa_scuc.solvers.highs_calls import (
    DEVEX,
    INCONCLUSIVE,
    PRICING,
    RETRIES,
    STEEPEST_EDGE,
    accept,
    entries_of,
    load,
    new_highs,
    new_lp,
    run_until_conclusive,
)
from pypsa_scuc.solvers.highs_milp import Layout, MilpRun
from pypsa_scuc.solvers.program import Goal, Program, Solution
from pypsa_scuc.solvers.settings import SolverSettings

#: Neither pays on unit commitment, where an LP with fixed commitment finds the schedules.
_MIP_DEFAULTS = {"mip_find_analytic_centre": False, "mip_heuristic_run_feasibility_jump": False}
_SUB_MIPS = [f"mip_heuristic_run_{x}" for x in ("rins", "rens", "root_reduced_cost")]
#: What a user's option gives way to, if an LP solved with it proves too little.
_EXACT = {
    "solver": "simplex",
    "run_crossover": "on",
    "dual_feasibility_tolerance": 1e-7,
    "kkt_tolerance": 1e-7,
}
#: With these, HiGHS reports bounds in scaled units while it runs.
_SCALING = ("user_objective_scale", "user_bound_scale")
#: For each row and column, the iterations after which the QP solver is taken to cycle.
_QP_ITERATIONS = 20
#: HiGHS's default, and the values for further attempts.
_QP_REGULARIZATIONS = (1e-7, 1e-10, 1e-12, 0.0)

logger = logging.getLogger("pypsa_scuc")


class LiveHighs:
    """Keeps one HiGHS instance in step with a growing program."""

    def __init__(
        self, program: Program, settings: SolverSettings, clock: Clock, **defaults: str
    ) -> None:
        self.program = program
        self.settings = settings
        self.clock = clock
        self._highs = new_lp(settings, clock, **defaults)
        self._columns: Ints = np.zeros(0, int)
        self._rows = 0

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        program = self.program
        while True:
            self._update(lower, upper)
            condition = self._run() if program.hessian is None else self._run_quadratic()
            if condition == "optimal":
                found = self._highs.getSolution()
                duals = np.array(found.row_dual)
                values = np.zeros(program.columns)
                values[self._columns] = found.col_value
                cost = bound = program.value(values)
                if self.settings.options:
                    # Options may have stopped the solver short of the optimum.
                    bound = min(program.dual_bound(values, duals, lower, upper), cost)
                is_close = cost - bound <= max(gap, tolerances.GAP) * max(abs(cost), 1)
                if is_close or not self._finish_exactly():
                    return Solution(condition, values, bound, duals)
            elif condition != "unknown" or not self._finish_exactly():
                return Solution(condition)

    def relaxation_below(self, lower: Floats, upper: Floats, cutoff: float) -> Solution:
        """Solve the relaxation, but give up as soon as it is known to cost more than `cutoff`."""
        self._highs.setOptionValue("objective_bound", cutoff)
        try:
            return self.relaxation(lower, upper)
        finally:
            self._highs.setOptionValue("objective_bound", np.inf)

    @property
    def has_dual_ray(self) -> bool:
        """Whether the simplex method, and not presolve, has found the last LP infeasible."""
        return bool(self._highs.getDualRayExist()[1])

    def dual_ray(self) -> Floats:
        """Return the weights of the rows that prove the last LP infeasible, or else zeros."""
        _, has_ray, ray = self._highs.getDualRay()
        largest = np.abs(ray).max(initial=0) if has_ray else 0
        return ray / largest if largest else np.zeros(self.program.rows)

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        activate_bounded_below(self.program)
        program = self.program
        aggregates = AggregateColumns(self.program)
        columns = np.flatnonzero((program.inactive_in < 0) & ((lower != 0) | (upper != 0)))
        none = np.zeros(len(aggregates.cost))
        seconds = max(self.clock.remaining - goal.time_reserve, 0.0)
        options = {"mip_rel_gap": goal.gap, "mip_abs_gap": goal.gap, "time_limit": seconds}
        options |= dict.fromkeys([*_SUB_MIPS, "mip_allow_restart"], not goal.branch_only)
        options |= {"objective_target": goal.cost_target}
        options |= {"mip_max_nodes": goal.most_nodes} if goal.most_nodes else {}
        highs = new_highs(self.settings, **_MIP_DEFAULTS, **options)
        if goal.without_presolve:
            highs.setOptionValue("presolve", "off")
        load(
            highs,
            np.r_[program.cost[columns], aggregates.cost],
            (np.r_[lower[columns], none], np.r_[upper[columns], aggregates.upper]),
            sp.hstack([program.matrix[:, columns], aggregates.matrix], format="csr"),
            (program.row_lower, program.row_upper),
            np.r_[program.integer[columns], none.astype(bool)],
        )
        is_partial = False
        if goal.start is not None:
            _set_start(highs, program, goal.start, columns)
            is_partial = bool(program.integer[len(goal.start) :].any())
        layout = Layout(columns, program.columns, aggregates)
        is_scaled = any(self.settings.options.get(name) for name in _SCALING)
        milp = MilpRun(highs, self.clock, goal, layout, self.settings.tuning.head_start)
        condition, found, bound = milp.run(trusts_polls=not is_partial and not is_scaled)
        if condition in INCONCLUSIVE and not goal.without_presolve:
            return self.integer(lower, upper, replace(goal, without_presolve=True))
        if found is None:
            return Solution(condition, bound=bound)
        needed = layout.inactive_columns_in_use(found)
        if goal.start is not None or goal.separate is not None:
            program.change("inactive_in", needed, -1)
        return Solution(condition, layout.expanded(found), bound, is_complete=not len(needed))

    def _finish_exactly(self) -> bool:
        """Let later LPs end at an exact vertex; tell whether they did not before."""
        changes = {
            name: value
            for name, value in _EXACT.items()
            if name in self.settings.options and self._highs.getOptionValue(name)[1] != value
        }
        if self.settings.is_highs_interior_point:
            changes.pop("solver", None)
        for name, value in changes.items():
            self._highs.setOptionValue(name, value)
        if changes:
            logger.info("The LP is too inexact for a proof. Going on with %s.", changes)
        return bool(changes)

    def _run(self) -> str:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + self.clock.remaining)
        # A QP, and an LP with inactive columns, have better remedies than other options.
        is_plain_lp = self.program.hessian is None and (self.program.inactive_in < 0).all()
        return run_until_conclusive(highs, RETRIES if is_plain_lp else RETRIES[:1])

    def _run_quadratic(self) -> str:
        """Among equal costs HiGHS's QP solver may cycle or fail, but seldom at every setting."""
        highs = self._highs
        if any(name.startswith("qp_") for name in self.settings.options):
            return self._run()
        size = highs.getNumCol() + highs.getNumRow()
        highs.setOptionValue("qp_iteration_limit", _QP_ITERATIONS * max(size, 100))
        conditions = []
        for regularization in _QP_REGULARIZATIONS:
            highs.setOptionValue("qp_regularization_value", regularization)
            conditions.append(self._run())
            if conditions[-1] in ("optimal", "time_limit"):
                return conditions[-1]
            if conditions[0] not in ("iteration_limit", "internal_solver_error"):
                break
            highs.clearSolver()
        # With little regularisation, HiGHS may misjudge a problem as having no optimum.
        return conditions[0]

    def _update(self, lower: Floats, upper: Floats) -> None:
        program = self.program
        highs = self._highs
        matrix = self.program.matrix
        wanted = (lower != 0) | (upper != 0)
        # HiGHS does not solve a model without columns.
        wanted[0] |= not wanted.any()
        wanted[self._columns] = False
        new = np.flatnonzero(wanted)
        old = slice(self._rows)
        self._columns = columns = np.r_[self._columns, new]
        rows = program.row_lower, program.row_upper
        if len(columns) == len(new) or program.hessian is not None:
            self._price_by(STEEPEST_EDGE)
            load(
                highs,
                program.cost[columns],
                (lower[columns], upper[columns]),
                matrix[:, columns],
                rows,
            )
            self._pass_hessian()
        else:
            if len(new) or program.rows > self._rows:
                self._price_by(DEVEX)
            if len(new):
                entries = sp.csc_array(matrix[old][:, new])
                bounds = lower[new], upper[new]
                accept(
                    highs.addCols(
                        len(new), program.cost[new], *bounds, entries.nnz, *entries_of(entries)
                    )
                )
            entries = matrix[self._rows :][:, columns]
            added = (x[self._rows :] for x in rows)
            accept(highs.addRows(entries.shape[0], *added, entries.nnz, *entries_of(entries)))
            highs.changeColsBounds(
                len(columns), np.arange(len(columns)), lower[columns], upper[columns]
            )
            moved = np.flatnonzero(
                (rows[0][old] != self._sent[0]) | (rows[1][old] != self._sent[1])
            )
            highs.changeRowsBounds(len(moved), moved, rows[0][moved], rows[1][moved])
        self._rows = program.rows
        self._sent: tuple[Floats, Floats] = rows

    def _price_by(self, rule: int) -> None:
        """Choose the pricing of a commitment LP.

        Steepest edge saves up to two thirds of the pivots. Added rows void its weights, which are
        dear to compute again, so Devex then takes over.
        """
        if self.program.integer.any() and PRICING not in self.settings.options:
            self._highs.setOptionValue(PRICING, rule)

    def _pass_hessian(self) -> None:
        if self.program.hessian is not None:
            hessian = self.program.hessian.copy()
            hessian.resize((self.program.columns,) * 2)
            half = sp.tril(hessian[self._columns][:, self._columns], format="csc")
            triangular = int(highspy.HessianFormat.kTriangular)
            accept(self._highs.passHessian(half.shape[0], half.nnz, triangular, *entries_of(half)))


def _set_start(highs: highspy.Highs, program: Program, start: Floats, columns: Ints) -> None:
    """Give a start to a MILP on some `columns` of a program, and on aggregates after those."""
    given = np.where(program.integer[: len(start)], start.round(), start)
    values = given[columns[columns < len(given)]]
    if len(values) < len(columns):
        # A start from before some columns were added is partial, and HiGHS completes it.
        known = np.flatnonzero(program.integer[columns[: len(values)]])
    else:
        known = np.arange(highs.getNumCol())
        values = np.r_[values, np.zeros(len(known) - len(values))]
    highs.setSolution(len(known), known.astype(np.int32), values[known])
