"""What a method is: a separator for each mode that it covers, and a strategy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.model.separation import Separator
from pypsa_scuc.model.state_rows import StateRows
from pypsa_scuc.route import Route
from pypsa_scuc.screening.workers import Screening
from pypsa_scuc.search.loop import Search, solve_until_secure
from pypsa_scuc.solvers.large.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Master:
    """One topology of one scenario-period: its writers of rows, and its screeners."""

    base: BaseModel
    contingencies: Contingencies
    rows: FlowRows
    screening: Screening
    clock: Clock
    #: The method's own settings.
    settings: dict[str, Any]
    route: Route
    #: The whole program's blocks, on a route that sifts or dives.
    blocks: Blocks | None

    @cached_property
    def states(self) -> StateRows:
        """The writer of corrective states."""
        return StateRows(self.rows, self.screening.here.states.statement)


@dataclass(frozen=True, kw_only=True)
class Method:
    """One row of the table of methods."""

    preventive: Callable[[Master], Separator] | None = None
    corrective: Callable[[Master], Separator] | None = None
    #: Asks a search for rounds until the gap is closed. It also gets each topology.
    strategy: Callable[[Search, list[Master]], None] = lambda search, _: solve_until_secure(search)
    #: Raises, before anything is built, if the method cannot hold the criterion.
    check_size: Callable[[Contingencies], None] = lambda _: None
    #: The keys of ``method_options``, with their defaults.
    settings: dict[str, Any] = field(default_factory=dict)
    #: Whether each incumbent is screened inside the solver.
    is_lazy: bool = False
    #: Whether the flows are variables, which makes each of very many rows short.
    needs_flows: bool = False
