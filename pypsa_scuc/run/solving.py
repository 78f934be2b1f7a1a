"""From a built problem to a result, whichever way the search ends."""

import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from math import inf

import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.scenario_periods import joined
from pypsa_scuc.methods import method_for
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.domain_limits import DomainSeparator
from pypsa_scuc.model.edits import Edits
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.results.cost_parts import constant_cost, cost_parts
from pypsa_scuc.results.drivers import binding_limits, enforced_limits, shaping_contingencies
from pypsa_scuc.results.joined_tables import joined_table
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.violations import judge
from pypsa_scuc.results.worst_rows import no_violations, worst_first
from pypsa_scuc.results.writing import write_schedule
from pypsa_scuc.run.ac_search import DC_SHARE, REMEDY, incurable_notice, secure_in_ac
from pypsa_scuc.run.diagnosis import diagnose
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.run.starts import add_known_limits, start_from_preventive, start_from_stored
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.bounds import Bounds, Incumbent
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.ac_limits import AcSeparator
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.other import NO_DUALS
from pypsa_scuc.solvers.settings import SolverSettings

NO_PRICES = "The LP for the prices did not finish, so marginal_price is NaN."
CUT_SHORT = (
    "The run was stopped before its playbook and its violations were listed in full. "
    "n.security.assess and n.security.playbook give the rest."
)
#: After a stop: the seconds for the prices and for the tables, and the violations that are stored.
_PRICE_SECONDS = 1.0
_TABLE_SECONDS = 0.5
_FEW_ROWS = 10_000
_REASONS = {
    "time_limit": "Time ran out before any schedule was proved secure. Raise time_limit.",
    "user_interrupt": "The run was interrupted before any schedule was proved secure.",
    "unbounded": "The cost has no lower bound. Check negative costs and unlimited capacities.",
    "other": "The search found no schedule that passes screening, and could not prove that none "
    "exists. Use method='auto', and check for extreme reactances or capacities, and for solver "
    "options that loosen a tolerance.",
}

logger = logging.getLogger("pypsa_scuc")


@dataclass(eq=False)
class Window:
    """What a rolling horizon hands from one call to the next."""

    #: The snapshots that count for the cost; the rest is overlap.
    steps: int | None = None
    #: The binding limits of the window before, with snapshots as positions.
    known: pd.DataFrame | None = None
    grid: Grid | None = None
    is_first: bool = True
    #: What the user's function has changed in the model of any window so far.
    edits: Edits = field(default_factory=Edits)


def solve(
    work: pypsa.Network,
    problem: Problem,
    result: SecurityResult,
    all_duals: bool,
    window: Window,
    check: Callable[[SecurityResult, float], SecurityResult],
) -> SecurityResult:
    """Search, and write the schedule to the working copy if there is one.

    `check` gets its result, and the part of its cost that arises after outages.
    """
    gap = DEFAULT_GAP if problem.security.gap is None else problem.security.gap
    search, masters = problem.search(problem.security.method, gap)
    result = replace(result, route=" ".join(masters[0].route.reasons))
    logger.debug(result.route)
    bounds = search.bounds
    is_discrete = search.program.integer.any() or search.has_choices
    if search.program.hessian is not None and is_discrete and problem.settings.name == "highs":
        raise ValueError(
            "HiGHS cannot solve marginal_cost_quadratic together with commitment, switching or "
            "forbidden zones. Use a piecewise cost curve, or solver_name='scip'."
        )
    for master in masters if window.known is not None else ():
        add_known_limits(master, window.known)
    with problem.clock.at_most(DC_SHARE if problem.security.ac else 1):
        stop = _run(problem, search, masters, is_first=True)
    if stop.condition.startswith("infeasible"):
        # The solver may be wrong. An elastic search confirms it, or finds a secure schedule.
        counterexample = None
        if bounds.incumbent is None:
            diagnosis = diagnose(problem, [list(x.rows.enforced) for x in masters])
            if diagnosis.counterexample is None:
                result = replace(
                    result, violations=diagnosis.violations, violation_count=diagnosis.count
                )
                return failed(result, Stop("infeasible", diagnosis.reason))
            if "unbounded" in stop.condition:
                return failed(result, Stop("unbounded"))
            counterexample = diagnosis.counterexample[: len(search.commitment)]
        stop = _run(problem, replace(search, without_presolve=True), masters, start=counterexample)
    if bounds.incumbent is None:
        stop = Stop("other") if stop.condition == "infeasible" else stop
        return replace(failed(result, stop), bound=bounds.lower - bounds.offset)
    in_ac: list[AcSeparator] = []
    incurable = no_violations()
    if problem.security.ac:
        try:
            found = secure_in_ac(problem, search, masters)
        except Stop as failure:
            return replace(failed(result, failure), bound=bounds.lower - bounds.offset)
        incurable = found.incurable()
        is_stopped = not problem.clock.remaining
        notice = incurable_notice(incurable, is_stopped) if len(incurable) else ""
        if len(incurable) and not problem.security.accept_incurable:
            result = replace(result, violations=incurable, violation_count=len(incurable))
            stop = Stop("other", f"{notice} {REMEDY}")
            stop = Stop(problem.clock.condition, notice) if is_stopped else stop
            return replace(failed(result, stop), bound=bounds.lower - bounds.offset)
        search, masters, in_ac = found.search, found.masters, found.separators
        bounds = search.bounds
        stop = Stop(problem.clock.condition) if is_stopped else stop
    assert bounds.incumbent is not None
    _price(problem, search, bounds.incumbent)
    best = bounds.incumbent
    result = _verdict(result, bounds, stop)
    written = [x.rows for x in masters]
    write_schedule(
        work, written, best.values, best.duals, result.objective, result.condition, all_duals
    )
    result = _described(result, masters, best, window.steps, in_ac)
    if best.duals is not None and (domains := _domains(search)):
        tables = [result.binding, *(x.binding(best.values, best.duals) for x in domains)]
        result = replace(result, binding=joined_table("binding", tables))
    if len(incurable):
        reason = f"{notice} {result.reason}".strip()
        result = replace(
            result,
            secure=False,
            violations=incurable,
            violation_count=len(incurable),
            reason=reason,
        )
    # A window's overlap counts here, though not in the result's costs.
    is_priced = any(x.rows.penalties.charges_anything for x in masters)
    penalty = result.objective - cost_parts(problem.bases, best.values).sum() if is_priced else 0.0
    return check(result, penalty)


def failed(result: SecurityResult, stop: Stop) -> SecurityResult:
    """Return the result of a run without a schedule."""
    reason = stop.reason or _REASONS.get(stop.condition, f"The solver ended with {stop.condition}.")
    status = compat.status_of(stop.condition)
    return replace(result, status=status, condition=stop.condition, reason=reason, bound=-inf)


def _run(
    problem: Problem,
    search: Search,
    masters: list[Master],
    is_first: bool = False,
    start: Floats | None = None,
) -> Stop:
    """Follow the method's strategy, and return how that ended."""
    try:
        if is_first and problem.security.warm_start:
            start_from_stored(search, problem.bases)
        if is_first and masters[0].route.starts_preventive and not search.bounds.incumbent:
            start_from_preventive(problem, search, masters)
        search.solve_dispatch(start)
        method_for(problem.security).strategy(search, masters)
    except Stop as stop:
        # The flow limits that the master still lacks may be all that bounds the cost.
        if "unbounded" in stop.condition:
            added = sum(x.rows.add_normal_limits() for x in masters)
            if added + sum(x.add_all() for x in _domains(search)) > 0:
                return _run(problem, search, masters, start=start)
        return stop
    except KeyboardInterrupt:
        return Stop("user_interrupt")
    return Stop("suboptimal" if search.bounds.incumbent else "other")


def _domains(search: Search) -> list[DomainSeparator]:
    return [x for x in search.separators if isinstance(x, DomainSeparator)]


def _price(problem: Problem, search: Search, best: Incumbent) -> None:
    """Solve the last LP, with commitment fixed, unless the search has just done so."""
    problem.clock.allow(_PRICE_SECONDS)
    if best.duals is None:
        if problem.settings.name in NO_DUALS:
            search = replace(
                search, solver=LiveHighs(search.program, SolverSettings(), problem.clock)
            )
        with suppress(Stop):
            search.solve_dispatch(best.values)


def _verdict(result: SecurityResult, bounds: Bounds, stop: Stop) -> SecurityResult:
    """Return the result of a run with a schedule."""
    condition = "optimal" if bounds.is_closed else stop.condition
    reasons = []
    if condition not in ("optimal", "time_limit", "user_interrupt", "suboptimal"):
        reasons.append(
            stop.reason or f"The solver ended with {condition} before the gap was proved."
        )
        condition = "suboptimal"
    if bounds.incumbent and bounds.incumbent.duals is None:
        reasons.append(NO_PRICES)
    return replace(
        result,
        status="ok",
        condition=condition,
        reason=" ".join(reasons),
        objective=bounds.upper - bounds.offset,
        bound=min(bounds.lower, bounds.upper) - bounds.offset,
    )


def _described(
    result: SecurityResult,
    masters: list[Master],
    best: Incumbent,
    steps: int | None,
    in_ac: list[AcSeparator],
) -> SecurityResult:
    """Add the tables. Costs count the first `steps` snapshots, or all."""
    bases = list(dict.fromkeys(x.base for x in masters))
    costs = cost_parts(bases, best.values, steps)
    parts: dict[str, dict[BaseModel, list[pd.DataFrame]]] = defaultdict(lambda: defaultdict(list))
    count = 0
    is_complete = True
    clock = masters[0].clock
    clock.allow_again(_TABLE_SECONDS)
    for master, ac in zip_longest(masters, in_ac):
        base = master.base
        counts = master.contingencies.is_within(steps)
        rows = master.rows
        penalties = master.rows.penalties
        parts["shaping"][base].append(shaping_contingencies(rows, best.duals))
        parts["enforced"][base].append(enforced_limits(rows))
        if best.duals is not None:
            parts["binding"][base].append(binding_limits(rows, best.values, best.duals))
        actions = None
        if ac is not None:
            actions = [x for own in ac.outcomes.values() for x in own.actions.values()]
            table, unsolved, voltages = ac.summary(best.values, counts)
            parts["ac"][base].append(table)
            result = replace(
                result,
                ac_unsolved=result.ac_unsolved + unsolved,
                ac_voltages=result.ac_voltages + voltages,
            )
        if result.security.mode == "corrective" or penalties.charges_anything:
            screeners = Screeners(master.contingencies, clock)
            # Larger contingencies have passed screening, and can fail only at a price.
            largest = None if penalties.charges_anything else 1
            found = judge(
                rows.schedule(best.values),
                screeners,
                lists_singles=True,
                largest=largest,
                singles=actions,
            )
            parts["playbook"][base].append(found.playbook)
            parts["violations"][base].append(found.violations)
            count += int(found.counts[counts].sum())
            is_complete &= found.is_complete
            paid = times(penalties.overload, rows.paid_overload(best.values))
            costs["overload"] += paid[counts].sum()
            if penalties.shedding is not None:
                due = penalties.shedding * found.expected_shedding
                costs["post_outage_shedding"] += due[counts].sum()
    kinds = [x for x in ("overload", "post_outage_shedding") if costs[x]]
    if not is_complete and any(x.rows.penalties.charges_states for x in masters):
        kinds = ["post_outage_shedding"]
    if kinds and steps in (None, len(result.snapshots)):
        # The objective holds what screening found due, which the master's columns only approach.
        costs[kinds[0]] += result.objective - costs.sum()
    constant = sum(constant_cost(x.tables)[:steps].sum() for x in bases)
    result = replace(result, costs=costs, constant_cost=float(constant))
    for name, by_base in parts.items():
        tables = [(base.tables, joined_table(name, own)) for base, own in by_base.items()]
        result = replace(result, **{name: joined(tables)})
    violations = worst_first(result.violations) if len(result.violations) else result.violations
    violations = violations if is_complete else violations.head(_FEW_ROWS)
    # Where the tables are cut short, the screening that passed the schedule gives the verdict.
    is_secure = not count and (is_complete or best.worst_priced <= tolerances.SECURE)
    reason = f"{result.reason} {CUT_SHORT * (not is_complete)}".strip()
    return replace(
        result, secure=is_secure, violations=violations, violation_count=count, reason=reason
    )
