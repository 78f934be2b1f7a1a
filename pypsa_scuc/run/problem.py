"""A built model with its criterion, ready for any number of searches."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.model.identical_units import identical_units
from pypsa_scuc.model.prohibited_zones import ProhibitedZoneSeparator, read_prohibited_zones
from pypsa_scuc.options import Security
from pypsa_scuc.screening.workers import Screening
from pypsa_scuc.search.bounds import Bounds
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.solvers.choice import LargeLp, Structure, new_solver
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.subproblem.penalties import Penalties


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that stays the same during one call."""

    #: One of each for every scenario-period. They share one program.
    bases: list[BaseModel]
    criteria: list[Contingencies]
    settings: SolverSettings
    clock: Clock
    report: Callable[[dict[str, Any]], None]
    #: Releases the workers when the call ends.
    cleanup: ExitStack
    #: How to solve the master, if it is a large LP.
    large_lp: LargeLp | None = None

    @property
    def security(self) -> Security:
        """The criterion as the user gave it."""
        return self.criteria[0].security

    def program(self, has_costs: bool = True) -> Program:
        """Return a fresh master, with or without PyPSA's objective."""
        program = self.bases[0].matrices.program
        return (
            program.copy() if has_costs else replace(program, cost=0 * program.cost, hessian=None)
        )

    def search(
        self, method: Method, gap: float, adjust: Callable[[Penalties], Penalties] | None = None
    ) -> tuple[Search, list[Master]]:
        """Set up a search for the least cost.

        With `adjust`, the objective is only the penalties that it makes of the stated ones.
        """
        has_costs = adjust is None
        program = self.program(has_costs)
        structure = self._structure(method, has_costs) if method.is_presolved else None
        solver = new_solver(program, self.settings, self.clock, structure)
        constant = sum(base.ledger.constant for base in self.bases) if has_costs else 0.0
        bounds = Bounds(program, gap, constant)
        settings = method.settings | dict(self.security.method_options or {})
        large_lp = structure.large_lp if structure else None
        masters, separators = [], []
        for base, contingencies in zip(self.bases, self.criteria):
            penalties = Penalties.stated(contingencies)
            penalties = adjust(penalties) if adjust else penalties
            # States that are paid for each count, so none can stand for another.
            screening = Screening(contingencies, self.clock, merge=not penalties.charges_states)
            self.cleanup.enter_context(closing(screening))
            rows = FlowRows(program, base, penalties)
            masters.append(
                Master(base, contingencies, rows, screening, self.clock, settings, large_lp)
            )
            separators.append(getattr(method, self.security.mode)(masters[-1]))
            if (zones := read_prohibited_zones(base.tables)).size:
                separators.append(ProhibitedZoneSeparator(program, base, zones))
        search = Search(
            program,
            solver,
            separators,
            bounds,
            self.clock,
            self.report,
            method.is_lazy,
            self.settings,
        )
        return search, masters

    def _structure(self, method: Method, has_costs: bool) -> Structure:
        couplings = [base.coupling for base in self.bases]
        return Structure(
            balance_rows=[np.unique(x.balance_rows) for x in couplings if not x.explicit],
            # An incumbent whose units are merged could not be screened.
            identical_units=[]
            if method.is_lazy
            else list(chain(*map(identical_units, self.bases))),
            # Corrective states add rows on single units, which would all count as coupling rows.
            suits_sifting=has_costs and self.security.mode == "preventive",
            large_lp=self.large_lp if has_costs else None,
        )
