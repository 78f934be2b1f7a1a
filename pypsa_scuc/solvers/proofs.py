"""What the solvers behind linopy have proved. linopy's own summary often says more than that."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Any

import linopy

from pypsa_scuc.solvers.settings import GAP_AND_TIME, SolverSettings

#: Solvers write this, or more, for infinity.
_INFINITY = 1e20
_DUAL_BOUND: dict[str, Callable[[linopy.Model], Any]] = {
    "scip": lambda model: model.solver_model.getDualbound(),
    "cplex": lambda model: model.solver_model.solution.MIP.get_best_objective(),
    "gurobi": lambda model: model.solver.report.dual_bound,
    "cuopt": lambda model: model.solver.report.dual_bound,
    "xpress": lambda model: model.solver_model.attributes.bestbound,
}
#: Options that cannot make a solver stop before its relative gap is reached.
_HARMLESS_OPTIONS = {"threads", "msk_ipar_num_threads", "logging", "loglevel", "randomseed"}
#: Words in a solver's own status that linopy takes for infeasibility, and that prove none.
_NO_PROOF = ("limit", "abort", "undefined", "stopped")
#: How CBC and GLPK say that a finished search found nothing, which linopy does not know.
_NO_INTEGER_SOLUTION = ("integer infeasible -", "integer empty")


def integer_bound(
    model: linopy.Model, settings: SolverSettings, condition: str, cost: float, gap: float
) -> float:
    """Return the lower bound that an integer solve has proved, or minus infinity."""
    if settings.name in _DUAL_BOUND:
        bound = _DUAL_BOUND[settings.name](model)
        is_known = bound is not None and isfinite(bound) and abs(bound) < _INFINITY
        return min(float(bound), cost) if is_known else -inf
    has_stopped_at_gap = (
        condition == "optimal"
        and settings.name in GAP_AND_TIME
        and _HARMLESS_OPTIONS.issuperset(name.lower() for name in settings.options)
    )
    if not has_stopped_at_gap:
        return -inf
    # CBC divides the gap by the larger of cost and bound.
    scale = abs(cost) if cost >= 0 or gap >= 1 else abs(cost) / (1 - gap)
    return cost - gap * scale


def proved_condition(model: linopy.Model, condition: str, is_late: bool) -> str:
    """Return linopy's termination condition, unless it is a limit under another name."""
    status = getattr(model.solver, "status", None)
    message = str(getattr(status, "legacy_status", "")).lower()
    is_negative = condition.startswith("infeasible") or condition in ("unknown", "other")
    if not is_negative:
        return condition
    if is_late or "time" in message:
        return "time_limit"
    if message.startswith(_NO_INTEGER_SOLUTION):
        return "infeasible"
    if any(word in message for word in _NO_PROOF):
        return "infeasible_or_unbounded" if "undefined" in message else "terminated_by_limit"
    return condition
