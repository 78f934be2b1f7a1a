"""One call of ``n.optimize(security=...)``, from its arguments to its result."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.ac.network import check_can_secure
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.grid.checks import check_pypsa_can_build, check_units
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.criteria import coverage_of, criteria_of, refuse_with_losses, skip_notice
from pypsa_scuc.grid.ratings import check_room_for_losses
from pypsa_scuc.grid.scenario_periods import coming_and_going, has_no_circuit, split
from pypsa_scuc.grid.tables import BRANCHES
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.methods import method_for
from pypsa_scuc.model import pypsa_model
from pypsa_scuc.model.build import build, has_flow_decisions
from pypsa_scuc.model.co2_limits import add_co2_limits, warn_of_unbuilt_limits
from pypsa_scuc.model.edits import Edits
from pypsa_scuc.model.level_rows import LEVEL_ROWS, MergedLevelRows
from pypsa_scuc.options import Security
from pypsa_scuc.results.planning import with_any_shedding
from pypsa_scuc.results.progress import Progress
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.writing import hand_over
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.checking import InvalidSchedule, checked
from pypsa_scuc.run.least_shedding import least_shed_limits
from pypsa_scuc.run.plan import plan
from pypsa_scuc.run.problem import Problem, shape_of
from pypsa_scuc.run.solving import Window, failed, solve
from pypsa_scuc.solvers.highs_calls import new_highs, releasing_scheduler
from pypsa_scuc.solvers.large.vertex import Sums

logger = logging.getLogger("pypsa_scuc")


@dataclass(eq=False)
class _Call:
    """The checked input of one call."""

    n: pypsa.Network
    arguments: Arguments
    clock: Clock
    progress: Progress
    cleanup: ExitStack
    work: pypsa.Network
    snapshots: pd.Index
    warns: bool
    #: One for each topology of each scenario-period.
    criteria: list[Contingencies] = field(default_factory=list)

    @property
    def security(self) -> Security:
        """The criterion."""
        return self.criteria[0].security

    def problem(self, keeps_rows: bool = False) -> tuple[Problem, Edits]:
        """Build the model. With `keeps_rows`, PyPSA's own rows of the units all stay."""
        self.clock.check()
        needs_flows = method_for(self.security).needs_flows
        needs_flows |= bool(self.arguments.model.get("transmission_losses"))
        needs_flows |= any(has_flow_decisions(x.whole.tables, x.whole.grid) for x in self.criteria)
        tables = self.criteria[0].whole.tables
        if self.arguments.has_model:
            source = pypsa_model.adopt(self.n, self.work, self.snapshots, tables, keeps_rows)
        else:
            function = self.arguments.extra_functionality
            customise = partial(self._customise, function) if function else None
            source = pypsa_model.create(
                self.work,
                self.snapshots,
                tables,
                self.arguments.model,
                customise,
                needs_flows,
                keeps_rows,
            )
        add_co2_limits(source.model, tables, self.snapshots)
        if self.warns and not keeps_rows:
            is_customised = "extra_functionality" in self.arguments.custom
            warn_of_unbuilt_limits(source.model, tables, is_customised)
        tuning = self.arguments.solver.tuning
        # PyPSA also assigns the duals that the static table has a column for.
        has_dual_columns = tables.static("Generator").columns.str.startswith("mu_").any()
        needs_duals = self.arguments.assign_all_duals or has_dual_columns
        huge = np.inf if needs_duals else tuning.huge_lp_columns
        bases = build(source, self.criteria, needs_flows, huge)
        shape = shape_of(bases, self.criteria, self.arguments.solver)
        program = bases[0].matrices.program
        route = plan(shape, tuning)
        for base in bases if route.merges_levels and LEVEL_ROWS in source.model.constraints else ():
            base.ledger.levels = MergedLevelRows(base.matrices, base.tables)
        summed = bases if route.has_bus_injections else []
        added = [x.add_bus_injections(program) for base in summed for x in base.couplings]
        sums = Sums.of(program, *np.hstack([np.zeros((2, 0), int), *added]))
        problem = Problem(
            bases,
            self.criteria,
            shape,
            sums,
            self.clock,
            self.progress,
            self.cleanup,
            self.arguments.domain,
        )
        return problem, source.edits

    def solve(self, result: SecurityResult, window: Window) -> SecurityResult:
        """Search, and once more with PyPSA's own rows if the schedule fails the last check."""
        try:
            return self._attempt(result, window, keeps_rows=False)
        except InvalidSchedule as error:
            logger.warning("%s Solving again with PyPSA's own rows.", error)
        self.work = compat.working_copy(self.n)
        self.work.calculate_dependent_values()
        try:
            return self._attempt(result, window, keeps_rows=True)
        except InvalidSchedule as error:
            advice = "Check for solver options that loosen a tolerance, and else report this."
            raise Stop("other", f"{error} {advice}") from None

    def _attempt(self, result: SecurityResult, window: Window, keeps_rows: bool) -> SecurityResult:
        problem, edits = self.problem(keeps_rows)
        window.edits |= edits
        check = partial(checked, self.work, self.n, self.arguments, edits)
        return solve(self.work, problem, result, self.arguments.assign_all_duals, window, check)

    def _customise(
        self, function: Callable[..., None], copy: pypsa.Network, snapshots: pd.Index
    ) -> None:
        # The function may reach for the user's network instead of its argument.
        with compat.lending_model(copy, self.n):
            function(copy, snapshots)


def optimize(
    n: pypsa.Network, security: Security, arguments: Arguments, window: Window | None = None
) -> SecurityResult:
    """Find the schedule and, if there is one, write it to the network."""
    window = window or Window()
    with _checked(n, security, arguments, window) as call:
        result = SecurityResult(
            security=call.security,
            snapshots=call.snapshots,
            arguments=arguments.custom,
            status="warning",
            condition="unknown",
        )
        try:
            covered = coverage_of(call.criteria, call.clock, window.steps)
            result = replace(
                result,
                contingencies=covered.enforced,
                skipped=covered.skipped,
                unrated=covered.unrated,
            )
            if len(covered.skipped) and window.is_first:
                warn(skip_notice(covered.skipped))
            result = call.solve(result, window)
            if result.status == "ok":
                hand_over(call.work, n)
        except Stop as stop:
            result = failed(result, stop)
        except KeyboardInterrupt:
            result = failed(result, Stop("user_interrupt"))
    return replace(result, iterations=call.progress.table, seconds=call.clock.elapsed)


def least_shed_limit(n: pypsa.Network, security: Security, arguments: Arguments) -> list[float]:
    """Return the smallest shedding limit of each size that any schedule can keep."""
    if security.ac:
        raise ValueError("least_shed_limit is found on the DC network only. Leave out ac=True.")
    with _checked(n, with_any_shedding(security), arguments, Window()) as call:
        try:
            return least_shed_limits(call.problem()[0])
        except Stop as stop:
            if stop.condition == "user_interrupt":
                raise KeyboardInterrupt from None
            if stop.condition.startswith("infeasible"):
                raise ValueError(
                    "No amount of shedding after outages gives a secure schedule. n.optimize with "
                    "shed_limit=1 names the contingency, or else sheds more load before it."
                ) from None
            raise RuntimeError(
                f"The search ended with {stop.condition} before the limit was proved."
            ) from None


def with_limits(security: Security, arguments: Arguments) -> Security:
    """Return the criterion with the solver's gap and time limit where it has none."""
    own: dict[str, Any] = {"gap": arguments.solver.gap, "time_limit": arguments.solver.time_limit}
    own = {name: value for name, value in own.items() if value is not None}
    refuse(
        [name for name in own if getattr(security, name) is not None],
        "Both Security and the solver options set",
        "Keep one of the two.",
    )
    return replace(security, **own)


def _warn_of_capacity_without_circuits(n: pypsa.Network) -> None:
    lines = n.components["Line"].static
    lines = lines[lines.active & has_no_circuit(lines)]
    if len(names := lines.index[(lines.s_nom > 0) | lines.s_nom_extendable].unique("name")):
        warn(
            f"The lines {listing(names)} have num_parallel=0 and so no admittance. They are left "
            "out, where PyPSA would steer their flow freely. Give them a circuit to use them."
        )


@contextmanager
def _checked(
    n: pypsa.Network, security: Security, arguments: Arguments, window: Window
) -> Iterator[_Call]:
    security = with_limits(security, arguments)
    method = method_for(security)
    clock = Clock(security.time_limit)
    if arguments.solver.name == "highs":
        new_highs(replace(arguments.solver, handover={}))
    if security.shared_commitment and not n.has_scenarios:
        raise ValueError(
            "shared_commitment needs scenarios. Call n.set_scenarios, or leave it out."
        )
    progress = Progress(arguments.shows_progress(security))
    with clock.catching_interrupts(), closing(progress), ExitStack() as cleanup:
        cleanup.enter_context(releasing_scheduler())
        snapshots = compat.snapshots_of(n, arguments.snapshots)
        check_pypsa_can_build(n)
        is_multi_period = bool(arguments.model.get("multi_investment_periods"))
        work, scenario_periods = split(n, snapshots, is_multi_period)
        refuse(
            [x for x in coming_and_going(n, snapshots) if x[0] in BRANCHES and not is_multi_period],
            "These branches are in service in some investment periods only",
            "Pass multi_investment_periods=True.",
        )
        if window.is_first:
            _warn_of_capacity_without_circuits(n)
        call = _Call(n, arguments, clock, progress, cleanup, work, snapshots, window.is_first)
        for tables in scenario_periods:
            warns = window.is_first and not call.criteria
            call.criteria += criteria_of(tables, security, warns, window.grid)
            whole = call.criteria[-1].whole
            window.grid = whole.grid
            check_units(tables)
            if security.ac:
                check_can_secure(tables)
            method.check_size(whole)
            if arguments.model.get("transmission_losses"):
                refuse_with_losses(whole)
            if arguments.model.get("transmission_losses") and security.mode == "corrective":
                check_room_for_losses(whole.grid, whole.emergency)
        compat.check_consistency(work)
        yield call
