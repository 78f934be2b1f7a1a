"""A built model with its criterion, ready for any number of searches."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.domain import Domain
from pypsa_scuc.methods import METHODS
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.domain_limits import DomainSeparator
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.model.merit_order import loaded_branches
from pypsa_scuc.model.prohibited_zones import ProhibitedZoneSeparator, read_prohibited_zones
from pypsa_scuc.options import Security
from pypsa_scuc.run.plan import Shape, plan
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.workers import Screening
from pypsa_scuc.search.bounds import Bounds
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.solvers.choice import new_solver
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.inactive_columns import mark_inactive
from pypsa_scuc.solvers.large.vertex import Sums
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.subproblem.penalties import Penalties


def shape_of(
    bases: list[BaseModel], criteria: list[Contingencies], settings: SolverSettings
) -> Shape:
    """Return what the plan needs to know of a built model."""
    program = bases[0].matrices.program
    security = criteria[0].security
    statuses = sum(units.x.status.size for units in bases[0].units)
    couplings = [x for base in bases for x in base.couplings]
    has_flow_variables = any(x.explicit for x in couplings)
    tuning = settings.tuning
    # Only a large commitment has a route for congestion.
    is_probed = statuses > tuning.few_statuses and not has_flow_variables
    return Shape(
        columns=program.columns,
        rows=program.rows,
        integers=int(program.integer.sum()),
        statuses=statuses,
        loaded_branches=loaded_branches(bases[0], tuning.high_loading) if is_probed else 0,
        assets_to_a_bus=min(x.assets_to_a_bus for x in couplings),
        is_quadratic=program.hessian is not None,
        has_flow_variables=has_flow_variables,
        has_extendable_assets=any(x.tables.has_extendable_assets for x in bases),
        has_prohibited_zones=any(read_prohibited_zones(x.tables).size for x in bases),
        has_switching=bool(security.switching),
        may_upset_balance=any(x.may_upset_balance for x in criteria),
        outages=max(len(x.outages) for x in criteria),
        method=security.method,
        mode=security.mode,
        solver=settings,
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that stays the same during one call."""

    #: One for each scenario-period. They share one program.
    bases: list[BaseModel]
    #: One for each topology of each of those.
    criteria: list[Contingencies]
    shape: Shape
    #: The columns for the injections at buses. Empty unless the route has them.
    sums: Sums
    clock: Clock
    report: Callable[[dict[str, Any]], None]
    #: Releases the workers when the call ends.
    cleanup: ExitStack
    domain: Domain | None = None

    @property
    def security(self) -> Security:
        """The criterion as the user gave it."""
        return self.criteria[0].security

    @property
    def settings(self) -> SolverSettings:
        """The user's solver."""
        return self.shape.solver

    def program(self, has_costs: bool = True) -> Program:
        """Return a fresh master, with or without PyPSA's objective."""
        program = self.bases[0].matrices.program
        return (
            program.copy() if has_costs else replace(program, cost=0 * program.cost, hessian=None)
        )

    def search(
        self, method_name: str, gap: float, adjust: Callable[[Penalties], Penalties] | None = None
    ) -> tuple[Search, list[Master]]:
        """Set up a search for the least cost.

        With `adjust`, the objective is only the penalties that it makes of the stated ones.
        """
        method = METHODS[method_name]
        settings = self.settings
        has_costs = adjust is None
        shape = replace(self.shape, method=method_name, gap=gap, has_costs=has_costs)
        route = plan(shape, settings.tuning)
        program = self.program(has_costs)
        for base in self.bases if route.has_inactive_columns else ():
            mark_inactive(program, base.balance_rows, settings.tuning)
        blocks = Blocks(program, settings, self.clock) if route.has_blocks else None
        solver = new_solver(program, settings, self.clock, route, blocks, self.sums)
        constant = sum(base.ledger.constant for base in self.bases) if has_costs else 0.0
        bounds = Bounds(program, gap, constant)
        options = method.settings | dict(self.security.method_options or {})
        penalties = [Penalties.stated(x) for x in self.criteria]
        penalties = list(map(adjust, penalties)) if adjust else penalties
        # Each priced state adds its own cost, so none may be dropped as a duplicate.
        screeners = [
            Screeners(x.contingencies, self.clock, not x.charges_states) for x in penalties
        ]
        couplings = [(base, x) for base in self.bases for x in base.couplings]
        rows = [FlowRows(program, *x, own) for x, own in zip(couplings, penalties)]
        masters = [
            Master(x.base, x.contingencies, x, screening, self.clock, options, route, blocks)
            for x, screening in zip(rows, Screening.of(screeners, self.cleanup))
        ]
        separators = list(map(getattr(method, shape.mode), masters))
        for base in self.bases if shape.has_prohibited_zones else ():
            if (zones := read_prohibited_zones(base.tables)).size:
                separators.append(ProhibitedZoneSeparator(program, base, zones))
        if self.domain:
            separators += [DomainSeparator(x, self.domain) for x in rows]
        search = Search(
            program, solver, separators, bounds, self.clock, self.report, method.is_lazy, settings
        )
        return search, masters
