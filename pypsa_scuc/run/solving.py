"""From a built problem to a result, whichever way the search ends."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.grid.layers import joined
from pypsa_scuc.methods import method_for
from pypsa_scuc.methods.diagnosis import diagnose
from pypsa_scuc.methods.loop import Incumbent, Search
from pypsa_scuc.methods.method import Master
from pypsa_scuc.methods.problem import Problem
from pypsa_scuc.methods.starts import add_known_limits, start_from_stored
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.results.costs import cost_parts
from pypsa_scuc.results.drivers import binding_limits, shaping_contingencies
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.violations import judge
from pypsa_scuc.results.writing import write_schedule
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.other import NO_DUALS
from pypsa_scuc.solvers.settings import SolverSettings

_REASONS = {
    "time_limit": "Time ran out before any schedule was proved secure. Raise time_limit.",
    "user_interrupt": "The run was interrupted before any schedule was proved secure.",
    "unbounded": "The cost has no lower bound. Check negative costs and unlimited capacities.",
    "other": "The search found no schedule that passes screening, and could not prove that none "
    "exists. Use method='auto', and check for extreme reactances or capacities, and for solver "
    "options that loosen a tolerance.",
}


def solve(
    work: pypsa.Network,
    problem: Problem,
    result: SecurityResult,
    all_duals: bool,
    steps: int | None,
    known: pd.DataFrame | None,
    check: Callable[[SecurityResult, float], SecurityResult],
) -> SecurityResult:
    """Search, and write the schedule to the working copy if there is one.

    `check` gets its result, and the part of its cost that arises after outages.
    """
    security = problem.security
    method, stop = method_for(security), Stop("other")
    search, masters = problem.search(method, DEFAULT_GAP if security.gap is None else security.gap)
    is_discrete = search.program.integer.any() or search.guards_guess
    if search.program.hessian is not None and is_discrete and problem.settings.name == "highs":
        raise ValueError(
            "HiGHS cannot solve marginal_cost_quadratic together with commitment, switching or "
            "forbidden zones. Use a piecewise cost curve, or solver_name='scip'."
        )
    if known is not None:
        add_known_limits(masters[0], known)
    counterexample = None
    for attempt in range(3):
        try:
            if security.warm_start and not attempt:
                start_from_stored(search, masters)
            if counterexample is not None:
                search.dispatch(counterexample[: len(search.commitment)])
            method.drive(search)
            stop = Stop("suboptimal" if search.best else "other")
        except Stop as error:
            stop = error
        except KeyboardInterrupt:
            stop = Stop("user_interrupt")
        if "unbounded" in stop.condition and sum([x.rows.add_normal_limits() for x in masters]) > 0:
            continue
        if not stop.condition.startswith("infeasible") or search.careful:
            break
        if search.best is None:
            diagnosis = diagnose(problem, [list(x.rows.enforced) for x in masters])
            if (counterexample := diagnosis.counterexample) is None:
                return replace(
                    failed(result, Stop("infeasible", diagnosis.reason)),
                    violations=diagnosis.violations,
                )
            if "unbounded" in stop.condition:
                return failed(result, Stop("unbounded"))
        search.careful = True
    if search.best is None:
        stop = Stop("other") if stop.condition == "infeasible" else stop
        return replace(failed(result, stop), bound=search.bound - search.revenue)
    _price(problem, search)
    best, reasons = search.best, []
    condition = "optimal" if search.closed else stop.condition
    if condition not in ("optimal", "time_limit", "user_interrupt", "suboptimal"):
        reasons.append(
            stop.reason or f"The solver ended with {condition} before the gap was proved."
        )
        condition = "suboptimal"
    if best.duals is None:
        reasons.append("The LP for the prices did not finish, so marginal_price is NaN.")
    cost, layers = best.cost - search.revenue, [(x.base, x.rows) for x in masters]
    write_schedule(work, layers, best.values, best.duals, cost, condition, all_duals)
    bound = min(search.bound, best.cost) - search.revenue
    result = replace(
        result,
        status="ok",
        condition=condition,
        reason=" ".join(reasons),
        objective=cost,
        bound=bound,
    )
    result = _described(result, masters, best, steps)
    return check(result, _penalty(result, masters, best))


def failed(result: SecurityResult, stop: Stop) -> SecurityResult:
    """Return the result of a run without a schedule."""
    reason = stop.reason or _REASONS.get(stop.condition, f"The solver ended with {stop.condition}.")
    status = compat.status_of(stop.condition)
    return replace(result, status=status, condition=stop.condition, reason=reason, bound=-inf)


def _price(problem: Problem, search: Search) -> None:
    """Solve the last LP, with commitment fixed, unless the search has just done so."""
    problem.clock.allow(1.0)
    if search.best and search.best.duals is None:
        if problem.settings.name in NO_DUALS:
            search.solver = LiveHighs(search.program, SolverSettings(), problem.clock)
        with suppress(Stop):
            search.dispatch(search.best.values)


def _penalty(result: SecurityResult, masters: list[Master], best: Incumbent) -> float:
    """Return what overloads and shedding add to the objective, a window's overlap included."""
    is_soft = any(np.isfinite(x.rows.overload_cost).any() for x in masters)
    if not is_soft and result.security.shed_cost is None:
        return 0.0
    return result.objective - cost_parts([x.base for x in masters], best.values).sum()


def _described(
    result: SecurityResult, masters: list[Master], best: Incumbent, steps: int | None
) -> SecurityResult:
    """Add the tables. Costs count the first `steps` snapshots, or all."""
    security, costs = result.security, cost_parts([x.base for x in masters], best.values, steps)
    tables: dict[str, list] = {"binding": [], "shaping": [], "playbook": [], "violations": []}
    for master in masters:
        own, rows, contingencies = master.base.tables, master.rows, master.contingencies
        hours, soft = own.weightings("objective"), np.isfinite(rows.overload_cost)
        tables["shaping"].append((own, shaping_contingencies(rows, best.duals, contingencies)))
        if best.duals is not None:
            tables["binding"].append(
                (own, binding_limits(rows, best.values, best.duals, contingencies, hours))
            )
        is_priced = security.shed_cost is not None or soft.any()
        if security.mode == "corrective" or is_priced:
            # Larger contingencies have passed screening, and can fail only at a price.
            found = judge(
                master.schedule(best.values),
                contingencies,
                Clock(),
                1,
                None if is_priced else 1,
                master.screening.tools.flows,
            )
            tables["playbook"].append((own, found.playbook))
            tables["violations"].append((own, found.violations))
            costs["post_outage_shedding"] += (security.shed_cost or 0) * (
                found.expected_shedding * hours
            )[:steps].sum()
            costs["overload"] += (
                np.where(soft, rows.overload_cost, 0) * rows.paid_overload(best.values)
            )[:steps].sum()
    if steps is None and (kinds := [x for x in ("overload", "post_outage_shedding") if costs[x]]):
        # The objective holds what screening found due, which the master's columns only approach.
        costs[kinds[0]] += result.objective - costs.sum()
    result = replace(
        result, costs=costs, **{name: joined(parts) for name, parts in tables.items() if parts}
    )  # type: ignore[arg-type]
    return replace(result, secure=result.violations.empty)
