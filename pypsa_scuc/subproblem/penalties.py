"""What may be violated, and at what price."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, times
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.outaged import State
from pypsa_scuc.grid.shedding import lowest_shed_cost
from pypsa_scuc.subproblem.state_lp import RemedialAction


@dataclass(frozen=True, eq=False)
class Penalties:
    """The prices in the master's objective, for one MW over one snapshot."""

    contingencies: Contingencies
    #: Snapshots by quantities: the price of each one's largest overload, before or after any
    #: outage. It is infinite where the limit is hard.
    overload: Floats
    #: By snapshot: the lowest price of shedding in a state, before its contingency's weight.
    #: It is None if they have no price, and then ``shed_limit`` holds.
    shedding: Floats | None
    #: Whether each MW of violation left in a state costs 1. Otherwise none may be left.
    is_elastic: bool = False

    @classmethod
    def stated(cls, contingencies: Contingencies) -> "Penalties":
        """Return the prices that the user has set."""
        tables = contingencies.tables
        security = contingencies.security
        hours = tables.weightings("objective")
        default = np.inf if security.overload_cost is None else security.overload_cost
        price = tables.of_branches(tables.price, "overload_cost", default)
        limited = contingencies.grid.limited
        own = limited.sums.overload_cost
        price = limited.padded(price, np.inf, np.where(np.isnan(own), default, own))
        overload = np.where(np.isinf(price), np.inf, times(price, hours[:, None]))
        shed_cost = lowest_shed_cost(tables, security)
        shedding = None if shed_cost is None else shed_cost * hours
        if shedding is None and contingencies.controls.is_priced.any():
            raise ValueError("A control with a price needs shed_cost. Set it.")
        return cls(contingencies, overload, shedding)

    def elastic(self) -> "Penalties":
        """Return prices that count the MW of what is forbidden, and nothing that is allowed."""
        return replace(self, overload=np.where(self.is_soft, 0.0, 1.0), is_elastic=True)

    def with_hard_limits(self) -> "Penalties":
        """Return the same with no overload allowed."""
        return replace(self, overload=np.full(self.overload.shape, np.inf))

    @cached_property
    def is_soft(self) -> Bools:
        """Snapshots by quantities: which limits may be exceeded."""
        return np.isfinite(self.overload)

    @property
    def charges_states(self) -> bool:
        """Whether a state that fails can be paid for."""
        return self.is_elastic or self.shedding is not None

    @property
    def charges_anything(self) -> bool:
        """Whether a schedule may be insecure at a price."""
        return self.charges_states or bool(self.is_soft.any())

    def price(self, state: State) -> float:
        """Return the price of each charged MW in a state."""
        if self.is_elastic or self.shedding is None:
            return float(self.is_elastic)
        key, t = state
        return self.contingencies.weight(key) * self.shedding[t]

    def charged(self, action: RemedialAction) -> float:
        """Return the MW of a state that must be paid for."""
        return action.violation if self.is_elastic else action.priced

    def forbidden(self, action: RemedialAction) -> float:
        """Return the MW of a state that no price allows."""
        return 0.0 if self.is_elastic else action.violation

    def pays_for(self, action: RemedialAction) -> bool:
        """Tell whether the objective of an action's LP is the state's charged MW."""
        return self.is_elastic or action.multipliers.is_priced
