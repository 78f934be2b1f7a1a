"""A network with its result, and the variants that it is compared with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.criteria import criteria_of
from pypsa_scuc.grid.scenario_periods import split
from pypsa_scuc.market import outcome
from pypsa_scuc.market.copies import Horizon
from pypsa_scuc.market.outcome import MarketSummary
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.options import CORRECTIVE_ONLY, Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.result import REDISPATCH, SecurityResult
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.call import optimize


@dataclass(frozen=True, eq=False)
class Study:
    """What a question about a network starts from."""

    n: pypsa.Network
    result: SecurityResult | None
    #: Those of ``n.optimize``, for any further solve.
    arguments: dict[str, Any]

    @classmethod
    def of(
        cls, n: pypsa.Network, arguments: dict[str, Any] | None = None, solves: bool = True
    ) -> "Study":
        """Return the study of a network and its current result, if it has one."""
        unused = [x for x in arguments or () if x != "snapshots" and not solves]
        refuse(
            unused, "Nothing is solved here, so these arguments have no effect", "Leave them out."
        )
        return cls(n, storage.recall(n), arguments or {})

    @property
    def snapshots(self) -> pd.Index:
        """Those asked for, or else those solved, or else all."""
        if self.arguments.get("snapshots") is None and self.result and len(self.result.snapshots):
            return self.result.snapshots
        return compat.snapshots_of(self.n, self.arguments.get("snapshots"))

    @property
    def security(self) -> Security:
        """The criterion of the last secure run, or N-1."""
        return storage.criterion(self.n) or Security()

    @property
    def solved(self) -> SecurityResult:
        """The result, which must have a schedule."""
        if self.result is None or self.result.status != "ok":
            raise ValueError("This needs a current schedule. Run n.optimize(security=...) first.")
        return self.result

    @property
    def is_redispatch(self) -> bool:
        """Whether the result is that of a redispatch."""
        return self.result is not None and REDISPATCH in self.result.arguments

    @property
    def market(self) -> MarketSummary:
        """The outcome of the market that the dispatch comes from, which it must."""
        if (summary := outcome.recall(self.n, self.is_redispatch)) is None:
            raise ValueError("This needs the network that n.security.clear_market() has returned.")
        return summary

    def require_redispatch(self) -> None:
        """Refuse any other result."""
        if not self.is_redispatch:
            raise ValueError("This needs the network that n.security.redispatch() has returned.")

    def variant(
        self, security: Security, n: pypsa.Network | None = None, markup: float | None = None
    ) -> "Study":
        """Solve a copy under another criterion. With a `markup`, redispatch it."""
        security = replace(security, method="auto", method_options=None)
        security, arguments = self.terms_of_a_copy(security, is_redispatch=markup is not None)
        if markup is None:
            copy = self.unsolved_copy(n)
            result = optimize(copy, security, arguments)
        else:
            copy, result = redispatch(n or self.n, security, markup, self.given)
        if result.condition == "user_interrupt":
            raise KeyboardInterrupt
        return Study(copy, result, self.arguments)

    def terms_of_a_copy(
        self, security: Security, is_redispatch: bool = False
    ) -> tuple[Security, Arguments]:
        """Return the criterion and the arguments to solve a copy with."""
        used = self.result.arguments if self.result else ()
        refuse(
            [x for x in used if x not in (*self.arguments, REDISPATCH)],
            "This solves a copy of the network, and the last run had these arguments",
            "Pass them here too.",
        )
        given = self.given
        arguments = Horizon.read(given).arguments if is_redispatch else Arguments.read(given)
        # The criterion of a result already holds the solver's gap and time limit.
        unset: dict[str, Any] = {
            x: None for x in ("gap", "time_limit") if getattr(arguments.solver, x) is not None
        }
        return replace(security, warm_start=False, **unset), arguments

    def unsolved_copy(self, n: pypsa.Network | None = None) -> pypsa.Network:
        """Return a copy, of this network or another, that starts as the first run did."""
        copy = compat.working_copy(n or self.n)
        _forget_unsolved_past(copy, self.snapshots)
        return copy

    @property
    def given(self) -> dict[str, Any]:
        """The arguments for a further solve, with the snapshots."""
        is_multi_period = compat.is_multi_period(self.n)
        own = {"snapshots": self.snapshots, "multi_investment_periods": is_multi_period}
        return own | self.arguments

    def unsecured(self, given: pypsa.Network | None = None) -> "Study":
        """Return the given baseline, or solve one without outages."""
        if given is not None:
            return Study(given, None, self.arguments | {"snapshots": self.snapshots})
        found = self.variant(without_outages(self.security))
        if found.result and found.result.status != "ok":
            raise ValueError(f"There is no schedule without security. {found.result.reason}")
        return found

    def contingencies(self, security: Security) -> Iterator[Contingencies]:
        """Yield those of each topology of each scenario and period."""
        for tables in split(self.n, self.snapshots, compat.is_multi_period(self.n))[1]:
            yield from criteria_of(tables, security)

    def without_action(self, security: Security) -> Security:
        """Return the preventive criterion on the same outages, less the assets beyond it."""
        if security.mode == "preventive":
            return security
        immune: list[Any] = [] if security.immune is None else [security.immune]
        for contingencies in self.contingencies(security):
            controls = contingencies.controls
            harmless = {controls.names[i] for i in np.flatnonzero(controls.loss_keeps_balance)}
            failing = (asset for outage in contingencies.outages for asset in outage.others)
            immune += [asset for asset in failing if asset not in harmless]
        outages = [security.outages] if isinstance(security.outages, str) else security.outages
        return replace(without_outages(security), outages=outages, immune=immune)


def _forget_unsolved_past(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Start as the first run did. It has filled earlier snapshots with 0, which would mean off."""
    output = n.components["Generator"].dynamic["p"]
    earlier = output.iloc[: n.snapshots.get_indexer(snapshots).min()]
    if len(earlier) and not earlier.any(axis=None):
        for c in n.components[list(COMMITTABLE)]:
            for attr in {"status", "p", "p0"} & set(c.dynamic):
                c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]


def without_outages(security: Security) -> Security:
    """Return the same settings with nothing to survive."""
    unset = (
        *CORRECTIVE_ONLY,
        "weights",
        "switchable",
        "method",
        "method_options",
        "mode",
        "immune",
        "ac",
        "accept_incurable",
    )
    return replace(security, outages=[], **{x: getattr(Security, x) for x in unset})
