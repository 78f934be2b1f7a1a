"""Any solver that linopy knows. Each round hands it the whole program anew."""

import logging
from math import ceil, inf, isfinite
from typing import Any

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.highs_calls import INCONCLUSIVE
from pypsa_scuc.solvers.program import Goal, Program, Solution
from pypsa_scuc.solvers.proofs import integer_bound, proved_condition
from pypsa_scuc.solvers.settings import GAP_AND_TIME, SolverSettings

#: linopy reads SCIP's duals after presolve has removed rows, so they are wrong.
NO_DUALS = ("scip",)
_QUIET: dict[str, dict[str, Any]] = {
    "scip": {"display/verblevel": 0},
    "gurobi": {"LogToConsole": 0},
}

logger = logging.getLogger("pypsa_scuc")


class LinopySolver:
    """Solves a program through a flat linopy model."""

    def __init__(self, program: Program, settings: SolverSettings, clock: Clock) -> None:
        self.program = program
        self.settings = settings
        self.clock = clock

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        solution = self._solve(lower, upper, None)
        if solution.condition in INCONCLUSIVE:
            return self._highs(solution).relaxation(lower, upper)
        return solution

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        solution = self._solve(lower, upper, goal)
        # HiGHS takes no quadratic cost beside integers.
        if solution.condition in INCONCLUSIVE and self.program.hessian is None:
            return self._highs(solution).integer(lower, upper, goal)
        return solution

    def _highs(self, failed: Solution) -> LiveHighs:
        logger.warning("%s ended with %s. Trying HiGHS.", self.settings.name, failed.condition)
        return LiveHighs(self.program, SolverSettings(), self.clock)

    def _solve(self, lower: Floats, upper: Floats, goal: Goal | None) -> Solution:
        program = self.program
        name = self.settings.name
        empty = np.diff(program.matrix.indptr) == 0
        if (lower > upper).any() or (
            empty & ((program.row_lower > 0) | (program.row_upper < 0))
        ).any():
            return Solution("infeasible")
        model = linopy.Model()
        groups = {}
        integer = program.integer & (goal is not None)
        labels = np.zeros(program.columns, int)
        for kind in np.unique(integer).tolist():
            at = groups[f"x{kind}"] = np.flatnonzero(integer == kind)
            index = pd.RangeIndex(len(at), name=f"column{kind}")
            bounds = (xr.DataArray(x[at], coords=[index]) for x in (lower, upper))
            labels[at] = model.add_variables(*bounds, name=f"x{kind}", integer=kind).labels.values
        rows = self._add_rows(model, labels)
        model.add_objective(_objective(model, labels, program.cost, program.hessian))
        options = self.options(goal)
        seconds = self._seconds(goal)
        started = self.clock.elapsed
        handover = {"progress": False} | self.settings.handover
        condition = _solve_model(model, name, **handover, **options)
        is_late = self.clock.elapsed - started >= 0.95 * seconds
        if condition is None:
            return Solution("time_limit" if is_late else "terminated_by_limit")
        condition = proved_condition(model, condition, is_late)
        if condition == "user_interrupt":
            self.clock.interrupted = True
        values = np.full(program.columns, np.nan)
        for variable, at in groups.items():
            if "solution" in model.variables[variable].data:
                values[at] = model.variables[variable].solution.values
        if not np.isfinite(model.objective.value or 0) or np.isnan(values).all():
            return Solution("unknown" if condition == "optimal" else condition)
        # A file drops the variables that no row or cost mentions.
        values = np.where(np.isnan(values), np.clip(0, lower, upper), values)
        cost = program.value(values)
        if goal is not None and integer.any():
            bound = integer_bound(model, self.settings, condition, cost, goal.gap)
            return Solution(condition, values, bound)
        if condition != "optimal":
            return Solution(condition)
        if name in NO_DUALS:
            return Solution(
                condition, values, integer_bound(model, self.settings, condition, cost, 0)
            )
        if any("dual" not in model.constraints[x] for x in rows):
            return Solution(condition, values, -inf if self.settings.options else cost)
        duals = np.zeros(program.rows)
        for constraint, at in rows.items():
            duals[at] += model.constraints[constraint].dual.values
        # Options may have stopped the solver short of the optimum.
        bound = program.dual_bound(values, duals, lower, upper) if self.settings.options else cost
        return Solution(condition, values, bound, None if goal else duals)

    def _add_rows(self, model: linopy.Model, labels: Ints) -> dict[str, Ints]:
        """Add the rows in groups of similar length, since linopy pads each group."""
        groups: dict[str, Ints] = {}
        low = self.program.row_lower
        high = self.program.row_upper
        length = np.diff(self.program.matrix.indptr)
        width = np.frexp(length)[1]
        sides = ("=", high, low == high), ("<=", high, low != high), (">=", low, low != high)
        for sign, rhs, applies in sides:
            applies = applies & np.isfinite(rhs) & (length > 0)
            for group in np.unique(width[applies]):
                at = np.flatnonzero(applies & (width == group))
                name = f"rows{len(groups)}"
                lhs = _expression(model, labels, sp.csr_array(self.program.matrix[at]), name)
                model.add_constraints(lhs, sign, xr.DataArray(rhs[at], dims=name), name=name)
                groups[name] = at
        return groups

    def options(self, goal: Goal | None) -> dict[str, Any]:
        """Return the solver's options for one solve."""
        name = self.settings.name
        options = {} if self.settings.log else dict(_QUIET.get(name, {}))
        if name in GAP_AND_TIME:
            gap, time_limit = GAP_AND_TIME[name]
            if goal is not None:
                options[gap] = goal.gap
            if isfinite(self.clock.remaining):
                options[time_limit] = self._seconds(goal)
        return options | self.settings.options

    def _seconds(self, goal: Goal | None) -> float:
        """Return the time limit of one solve. Some solvers take whole seconds only."""
        seconds = max(self.clock.remaining - (goal.time_reserve if goal else 0), 1)
        return ceil(seconds) if isfinite(seconds) else inf


def _expression(
    model: linopy.Model, labels: Ints, matrix: sp.csr_array, dim: str
) -> linopy.LinearExpression:
    """Return the rows of a matrix as an expression in the variables with these labels."""
    length = np.diff(matrix.indptr)
    used = np.arange(max(length.max(), 1)) < length[:, None]
    coeffs, variables = np.zeros(used.shape), np.full(used.shape, -1)
    coeffs[used], variables[used] = matrix.data, labels[matrix.indices]
    data = {"coeffs": ((dim, "_term"), coeffs), "vars": ((dim, "_term"), variables)}
    return linopy.LinearExpression(xr.Dataset(data, {dim: np.arange(len(length))}), model)


def _objective(
    model: linopy.Model, labels: Ints, cost: Floats, hessian: sp.csc_array | None
) -> Any:
    """Return a program's objective as an expression in the variables with these labels."""
    if hessian is None:
        terms = {"coeffs": ("_term", cost), "vars": ("_term", labels)}
        return linopy.LinearExpression(xr.Dataset(terms), model)
    square = hessian.tocoo()
    factors = [np.r_[labels, labels[square.row]], np.r_[np.full(len(cost), -1), labels[square.col]]]
    data = {
        "coeffs": ("_term", np.r_[cost, square.data / 2]),
        "vars": (("_factor", "_term"), factors),
    }
    return linopy.QuadraticExpression(xr.Dataset(data), model)


def _solve_model(model: linopy.Model, solver: str, **options: Any) -> str | None:
    """Return the condition of a solve, or None if it hit a limit before it had a solution."""
    try:
        return model.solve(solver, **options)[1]
    except (AttributeError, IndexError, Warning) as error:
        # linopy asks Gurobi and SCIP for their solution even then.
        signs = ("Unable to retrieve attribute", "Without a solution", "list index out of range")
        if any(sign in str(error) for sign in signs):
            return None
        raise
