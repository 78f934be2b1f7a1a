"""HiGHS, kept alive so that each LP starts from the basis of the last."""

import logging
import threading
from collections.abc import Callable
from math import inf, isfinite
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.dormant import StandIns, wake_bounded_below, wake_profitable
from pypsa_scuc.solvers.program import Goal, Program, Solution
from pypsa_scuc.solvers.settings import SolverSettings

_Status = highspy.HighsModelStatus
_CONDITIONS = {
    _Status.kOptimal: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _Status.kTimeLimit: "time_limit",
    _Status.kInterrupt: "time_limit",
    _Status.kIterationLimit: "iteration_limit",
    _Status.kSolutionLimit: "terminated_by_limit",
    _Status.kObjectiveBound: "terminated_by_limit",
    _Status.kObjectiveTarget: "terminated_by_limit",
    _Status.kMemoryLimit: "resource_interrupt",
    _Status.kUnknown: "unknown",
}
#: Seconds that HiGHS gets to notice a stop. Its presolve and sub-MIPs never look.
_PATIENCE = 0.5
#: Neither pays on unit commitment, where an LP with fixed commitment finds the schedules.
_MIP_DEFAULTS = {"mip_find_analytic_centre": False, "mip_heuristic_run_feasibility_jump": False}
_SUB_MIPS = [f"mip_heuristic_run_{x}" for x in ("rins", "rens", "root_reduced_cost")]
#: Presolve finds little in the lean rows, and Devex pricing need not start anew after added rows.
LP_DEFAULTS: dict[str, Any] = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
#: What a user's option gives way to, if an LP solved with it proves too little.
_EXACT = {
    "solver": "simplex",
    "run_crossover": "on",
    "dual_feasibility_tolerance": 1e-7,
    "kkt_tolerance": 1e-7,
}
#: With these, HiGHS reports bounds in scaled units while it runs.
_SCALING = ("user_objective_scale", "user_bound_scale")

logger = logging.getLogger("pypsa_scuc")


def new_highs(settings: SolverSettings | None = None, **defaults: Any) -> highspy.Highs:
    """Return a quiet instance with the user's options, which win over `defaults`."""
    settings = settings or SolverSettings()
    given = dict(settings.options)
    if settings.handover.get("log_fn"):
        given["log_file"] = str(settings.handover["log_fn"])
    shown = settings.log or bool(given.get("log_to_console", given.get("output_flag")))
    own = {"output_flag": shown or "log_file" in given, "log_to_console": shown}
    highs = highspy.Highs()
    for name, value in (own | {"small_matrix_value": 1e-12} | defaults | given).items():
        if (
            not np.isscalar(value)
            or highs.setOptionValue(name, value) == highspy.HighsStatus.kError
        ):
            raise ValueError(
                f"HiGHS does not accept the option {name}={value!r}. Check solver_options and "
                "the keywords of n.optimize."
            )
    return highs


def new_lp(settings: SolverSettings, clock: Clock) -> highspy.Highs:
    """Return an instance for LPs that stops with the clock."""
    highs = new_highs(settings, **LP_DEFAULTS)
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.subscribe(lambda event: event.interrupt(not clock.remaining))
    return highs


def load(
    highs: highspy.Highs,
    cost: Floats,
    bounds: tuple[Floats, Floats],
    matrix: sp.csr_array,
    row_bounds: tuple[Floats, Floats],
    integer: Bools | None = None,
) -> None:
    """Replace the model in a HiGHS instance."""
    kinds = np.zeros(len(cost), np.int32) if integer is None else integer.astype(np.int32)
    sizes = len(cost), matrix.shape[0], matrix.nnz
    rowwise, minimise = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    _accept(
        highs.passModel(
            *sizes, rowwise, minimise, 0.0, cost, *bounds, *row_bounds, *_entries(matrix), kinds
        )
    )


def condition_of(highs: highspy.Highs) -> str:
    """Return linopy's name for the way that the last solve ended."""
    return _CONDITIONS.get(highs.getModelStatus(), "internal_solver_error")


class LiveHighs:
    """Keeps one HiGHS instance in step with a growing program."""

    def __init__(self, program: Program, settings: SolverSettings, clock: Clock) -> None:
        self.program, self.settings, self.clock = program, settings, clock
        self._highs = new_lp(settings, clock)
        self._columns: Ints = np.zeros(0, int)
        self._rows = 0

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        program = self.program
        while True:
            self._update(lower, upper)
            condition = self._run()
            asleep = program.dormant_in >= 0
            if condition == "optimal":
                found = self._highs.getSolution()
                values, duals = np.zeros(program.columns), np.array(found.row_dual)
                values[self._columns] = found.col_value
                if not asleep.any() or not wake_profitable(
                    program, program.reduced_costs(values, duals)
                ):
                    cost = bound = program.value(values)
                    if self.settings.options:
                        # Options may have stopped the solver short of the optimum.
                        bound = min(program.dual_bound(values, duals, lower, upper), cost)
                    is_close = cost - bound <= max(gap, tolerances.GAP) * max(abs(cost), 1)
                    if is_close or not self._finish_exactly():
                        return Solution(condition, values, bound, duals)
            elif condition == "infeasible" and asleep.any():
                _, has_ray, ray = self._highs.getDualRay()
                scale = np.abs(ray).max(initial=0) if has_ray else 0
                if not scale or not wake_profitable(program, -(program.matrix.T @ ray) / scale):
                    program.change("dormant_in", asleep, -1)
            elif condition != "unknown" or not self._finish_exactly():
                return Solution(condition)

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        wake_bounded_below(self.program)
        program, stand_ins = self.program, StandIns(self.program)
        columns = np.flatnonzero((program.dormant_in < 0) & ((lower != 0) | (upper != 0)))
        none = np.zeros(len(stand_ins.cost))
        seconds = max(self.clock.remaining - goal.spare, 0.0)
        options = {"mip_rel_gap": goal.gap, "mip_abs_gap": goal.gap, "time_limit": seconds}
        options |= dict.fromkeys([*_SUB_MIPS, "mip_allow_restart"], not goal.branch_only)
        highs = new_highs(self.settings, **_MIP_DEFAULTS, **options)
        if goal.careful:
            highs.setOptionValue("presolve", "off")
        load(
            highs,
            np.r_[program.cost[columns], stand_ins.cost],
            (np.r_[lower[columns], none], np.r_[upper[columns], stand_ins.upper]),
            sp.hstack([program.matrix[:, columns], stand_ins.matrix], format="csr"),
            (program.row_lower, program.row_upper),
            np.r_[goal.integer(program)[columns], none.astype(bool)],
        )
        is_partial = False
        if goal.start is not None:
            # A start from before some columns were added is partial, and HiGHS completes it.
            given = np.where(program.integer[: len(goal.start)], goal.start.round(), goal.start)
            known = np.flatnonzero(columns < len(given))
            is_partial = bool(program.integer[len(given) :].any())
            if len(known) < len(columns):
                known = known[program.integer[columns[known]]]
            else:
                known = np.arange(len(columns) + len(none))
            start = np.r_[given[columns[columns < len(given)]], none][known]
            highs.setSolution(len(known), known.astype(np.int32), start)
        width = program.columns

        def expanded(found: Floats) -> Floats:
            values = np.zeros(width)
            values[columns] = found[: len(columns)]
            return values

        def is_rejected(found: Floats) -> bool:
            whole = not len(stand_ins.behind(found[len(columns) :]))
            return goal.separate is not None and whole and goal.separate(expanded(found))

        is_scaled = any(self.settings.options.get(name) for name in _SCALING)
        watch = _Watch(highs, self.clock, goal, is_rejected)
        condition, found, bound = watch.run(trusts_polls=not is_partial and not is_scaled)
        if found is None:
            return Solution(condition, bound=bound)
        values = expanded(found)
        needed = stand_ins.behind(found[len(columns) :])
        if goal.start is not None or goal.separate is not None:
            program.change("dormant_in", needed, -1)
        return Solution(condition, values, bound, complete=not len(needed))

    def _finish_exactly(self) -> bool:
        """Let later LPs end at an exact vertex; tell whether they did not before."""
        changes = {
            name: value
            for name, value in _EXACT.items()
            if name in self.settings.options and self._highs.getOptionValue(name)[1] != value
        }
        if self.settings.options.get("solver") in ("ipm", "ipx", "hipo"):
            changes.pop("solver", None)
        for name, value in changes.items():
            self._highs.setOptionValue(name, value)
        if changes:
            logger.info("The LP is too inexact for a proof. Going on with %s.", changes)
        return bool(changes)

    def _run(self) -> str:
        highs = self._highs
        for _ in range(2):
            highs.setOptionValue("time_limit", highs.getRunTime() + self.clock.remaining)
            run_here(highs)
            condition = condition_of(highs)
            if condition not in ("unknown", "internal_solver_error"):
                break
            # A warm basis can be numerically beyond repair.
            highs.clearSolver()
        return condition

    def _update(self, lower: Floats, upper: Floats) -> None:
        program, highs, matrix = self.program, self._highs, self.program.matrix
        wanted = (program.dormant_in < 0) & ((program.lower != 0) | (program.upper != 0))
        # HiGHS does not solve a model without columns.
        wanted[0] |= not wanted.any()
        wanted[self._columns] = False
        new, old = np.flatnonzero(wanted), slice(self._rows)
        self._columns = columns = np.r_[self._columns, new]
        rows = program.row_lower, program.row_upper
        if len(columns) == len(new) or program.hessian is not None:
            load(
                highs,
                program.cost[columns],
                (lower[columns], upper[columns]),
                matrix[:, columns],
                rows,
            )
            self._pass_hessian()
        else:
            if len(new):
                entries = sp.csc_array(matrix[old][:, new])
                bounds = lower[new], upper[new]
                _accept(
                    highs.addCols(
                        len(new), program.cost[new], *bounds, entries.nnz, *_entries(entries)
                    )
                )
            entries = matrix[self._rows :][:, columns]
            added = (x[self._rows :] for x in rows)
            _accept(highs.addRows(entries.shape[0], *added, entries.nnz, *_entries(entries)))
            highs.changeColsBounds(
                len(columns), np.arange(len(columns)), lower[columns], upper[columns]
            )
            moved = np.flatnonzero(
                (rows[0][old] != self._sent[0]) | (rows[1][old] != self._sent[1])
            )
            highs.changeRowsBounds(len(moved), moved, rows[0][moved], rows[1][moved])
        self._rows = program.rows
        self._sent: tuple[Floats, Floats] = rows

    def _pass_hessian(self) -> None:
        if self.program.hessian is not None:
            hessian = self.program.hessian.copy()
            hessian.resize((self.program.columns,) * 2)
            half = sp.tril(hessian[self._columns][:, self._columns], format="csc")
            triangular = int(highspy.HessianFormat.kTriangular)
            _accept(self._highs.passHessian(half.shape[0], half.nnz, triangular, *_entries(half)))


class _Watch:
    """Runs a MILP in a thread, so that a stop need not wait for the solver.

    HiGHS cannot take a row while it runs, so it is stopped when an incumbent is rejected.
    """

    def __init__(
        self, highs: highspy.Highs, clock: Clock, goal: Goal, is_rejected: Callable[[Floats], bool]
    ) -> None:
        self.highs, self.clock, self.goal, self.is_rejected = highs, clock, goal, is_rejected
        self.values: Floats | None = None
        self.bound, self.cancelled, self.rejected = -inf, False, False
        self._screening = threading.Lock()
        self._error: BaseException | None = None

    def run(self, trusts_polls: bool) -> tuple[str, Floats | None, float]:
        """Return the condition, the best solution and the bound.

        While HiGHS completes a partial start, it polls with the bound of a restricted MILP.
        """
        highs = self.highs
        highs.cbMipInterrupt.subscribe(lambda event: self._poll(event, trusts_polls))
        highs.cbMipImprovingSolution.subscribe(self._keep)
        thread = threading.Thread(target=highs.run)
        thread.start()
        try:
            while thread.is_alive() and self.clock.remaining > self.goal.spare:
                thread.join(0.05)
        finally:
            with self._screening:
                self.cancelled = True
        thread.join(_PATIENCE)
        if self._error is not None:
            raise self._error
        if thread.is_alive():
            return "time_limit", self.values, self.bound
        highs.clearCallbacks()
        condition, info = condition_of(highs), highs.getInfo()
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self.values = np.array(highs.getSolution().col_value)
        self.bound = -inf
        if condition in ("optimal", "time_limit", "terminated_by_limit") and info.valid:
            is_lp = info.mip_node_count < 0
            exact = info.objective_function_value if condition == "optimal" else -inf
            self.bound = exact if is_lp else info.mip_dual_bound
        if self.bound == inf:
            return "infeasible", None, -inf
        done = self.bound >= self.goal.enough or (
            self.rejected and self.clock.remaining > self.goal.spare
        )
        return (
            "optimal" if condition == "time_limit" and done else condition,
            self.values,
            self.bound,
        )

    def _poll(self, event: Any, is_trusted: bool) -> None:
        if is_trusted and isfinite(event.data_out.mip_dual_bound):
            self.bound = event.data_out.mip_dual_bound
        event.interrupt(self.cancelled or self.rejected or self.bound >= self.goal.enough)

    def _keep(self, event: Any) -> None:
        self.values = np.array(event.data_out.mip_solution)
        with self._screening:
            try:
                self.rejected |= not self.cancelled and self.is_rejected(self.values)
            except BaseException as error:  # noqa: BLE001
                # An exception cannot cross the solver's own code, so it is raised afterwards.
                self._error, self.cancelled = error, True


def run_here(highs: highspy.Highs) -> None:
    """Solve in the calling thread."""
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _Status.kNotset:
        # The thread's scheduler is left from an earlier solve with another number of threads.
        highs.resetGlobalScheduler(True)
        highs.run()


def _entries(matrix: Any) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _accept(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise ValueError(
            "HiGHS rejects the model, most likely for an infinite or huge coefficient. Check for "
            "costs, efficiencies or capacities of committable units above 1e15."
        )
