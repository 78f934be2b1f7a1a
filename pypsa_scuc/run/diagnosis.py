"""Why there is no secure schedule, from an elastic re-solve."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, add_matrices, pick
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.scenario_periods import joined
from pypsa_scuc.methods import METHODS
from pypsa_scuc.results.violations import Judgement, imbalances, judge
from pypsa_scuc.results.worst_rows import no_violations, worst_first
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.method import Master
from pypsa_scuc.solvers.choice import new_solver
from pypsa_scuc.solvers.program import Goal
from pypsa_scuc.subproblem.penalties import Penalties

#: The explanation needs the right states, not the last MW.
_GAP = 0.05
#: Seconds that the explanation may take however quick the proof was.
_PATIENCE = 30.0
#: Seconds that its table may take after a stop.
_GRACE = 1.0
_UNCONFIRMED = "The solver found no secure schedule, but the run ended before that was confirmed."
_UNEXPLAINED = "No secure schedule exists. The run was stopped before it found out why."


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What the elastic re-solve found."""

    reason: str
    violations: pd.DataFrame = field(default_factory=no_violations)
    #: The number of all, of which the table may have the worst only.
    count: int = 0
    #: A schedule that violates nothing, which shows that the solver was wrong.
    counterexample: Floats | None = None


def diagnose(problem: Problem, critical: list[list[Key]]) -> Diagnosis:
    """Find a schedule that violates as few MW as it can, and list what it violates.

    Above N-1 only the `critical` contingencies count, which left the master no solution.
    Raises `Stop` if the search ends before it has confirmed that every schedule violates some.
    """
    if problem.security.k > 1:
        fewer = [own.restricted(keys) for own, keys in zip(problem.criteria, critical)]
        problem = replace(problem, criteria=fewer)
    search, masters = problem.search("auto", _GAP, Penalties.elastic)
    search = replace(
        search, without_presolve=True, report=lambda row: problem.report(row | {"stage": "elastic"})
    )
    bounds = search.bounds
    clock = problem.clock
    limit = clock.limit
    values = None
    try:
        values = search.solve_relaxation().values
        if bounds.lower > tolerances.SECURE:
            # Infeasibility is confirmed, and only the figures can still improve.
            clock.limit = min(limit, clock.elapsed + max(clock.elapsed, _PATIENCE))
            search = replace(search, without_presolve=False)
        METHODS["auto"].strategy(search, masters)
    except Stop as stop:
        if stop.condition.startswith("infeasible"):
            return _without_grid(problem)
        if bounds.lower <= tolerances.ENFORCE:
            raise Stop(stop.condition, _UNCONFIRMED) from None
    finally:
        clock.limit = limit
    values = bounds.incumbent.values if bounds.incumbent else values
    if values is None:
        return Diagnosis(_UNEXPLAINED)
    clock.allow_again(_GRACE)
    found = [_forbidden(x, values) for x in masters]
    table = joined([(x.base.tables, own.violations) for x, own in zip(masters, found)])
    table = worst_first(table) if len(table) else table
    is_complete = all(x.is_complete for x in found)
    if table.empty and not is_complete:
        if bounds.lower <= tolerances.ENFORCE:
            raise Stop(clock.condition, _UNCONFIRMED)
        return Diagnosis(_UNEXPLAINED)
    if table.empty:
        reason = "No secure schedule exists, though one would if units could be partly on."
        return Diagnosis(reason, counterexample=values if bounds.incumbent else None)
    source = (
        "The closest schedule" if bounds.incumbent else "Even with units partly on, the closest one"
    )
    reason = f"No secure schedule exists. {source} has these violations"
    reason += "." if is_complete else ", and any that the run had no time left to list."
    return Diagnosis(reason, table, sum(int(x.counts.sum()) for x in found))


def _forbidden(master: Master, values: Floats) -> Judgement:
    """Judge a schedule without its violations that have a price, which cannot be the cause."""
    screeners = Screeners(master.contingencies, master.clock)
    allowed = Penalties.stated(master.contingencies)
    return judge(master.rows.schedule(values), screeners, allowed=allowed)


def _without_grid(problem: Problem) -> Diagnosis:
    """Explain a model that has no solution even without flow limits, by elastic balances.

    (E1)  injection + missing - surplus == 0
    """
    program = problem.program(has_costs=False)
    rows = np.concatenate([base.balance_rows for base in problem.bases])
    demand = program.row_upper[rows]
    missing, surplus = program.add_columns((2, len(rows)), cost=1.0)
    program.add_rows(
        add_matrices(program.matrix[rows], pick(missing), -pick(surplus)), demand, demand
    )
    program.release(rows)
    solver = new_solver(program, problem.settings, problem.clock)
    values = None
    with suppress(Stop):
        values = solver.integer(program.lower, program.upper, Goal(_GAP)).values
    if values is None:
        return Diagnosis(
            "There is no schedule even without outages, flow limits and demand. Check the units' "
            "limits, ramps, status_set and initial states, storage levels, reserves, and global "
            "or custom constraints."
        )
    parts = []
    left = pd.Series(values[surplus] - values[missing], rows)
    for base in problem.bases:
        for coupling in base.couplings:
            own, first = np.unique(coupling.balance_rows, return_index=True)
            snapshot, bus = np.unravel_index(first, coupling.balance_rows.shape)
            table = imbalances(coupling.grid, snapshot, bus, left[own].to_numpy())
            parts.append((base.tables, table))
    reserve = " and hold the reserve" if problem.bases[0].ledger.requirements else ""
    reason = (
        "There is no schedule even without outages and flow limits: "
        f"supply cannot match demand{reserve}."
    )
    table = joined(parts)
    return Diagnosis(reason, table, len(table))
