"""Contingency screening by a worst-case search (CSA1 and CSA2 of Chen et al., 2017)."""

from itertools import chain, product

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.messages import refuse
from pypsa_scuc.methods.corrective import Passes, StateSeparator
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.screening.interdiction import WorstCaseSearch
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.subproblem.lp import RemedialAction

#: How often the search may name a contingency that its own LP then clears.
_FALSE_ALARMS = 50


class InterdictionSeparator(StateSeparator):
    """Searches instead of enumerating. Each contingency that it names is confirmed by its LP.

    The search weighs an overload against an imbalance at the buses, which is as large only if no
    flow exceeds the transfer that causes it. A negative reactance breaks that, so such a grid's
    last check enumerates.
    """

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        uncovered = {
            "switching": self.has_choices,
            "single_circuit": master.contingencies.security.single_circuit,
            "shed_cost": master.contingencies.controls.is_priced.any(),
        }
        refuse(
            [name for name, is_set in uncovered.items() if is_set],
            "The worst-case search of method='interdiction' cannot prove security with",
            "Use method='auto', which enumerates.",
        )

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Yield the critical contingencies, and then one search after another."""
        tasks = product([schedule], self.master.contingencies.sizes, np.flatnonzero(among).tolist())
        searches = self.master.screening.map(_search, tasks)
        if self.master.settings["known_first"]:
            yield self.critical_failures(schedule, among)
            yield from searches
        else:
            yield chain.from_iterable(searches)
        if (self.master.rows.grid.susceptance < 0).any():
            yield from super().passes(schedule, among, purpose)


def _search(screeners: Screeners, schedule: Schedule, size: int, t: int) -> list[RemedialAction]:
    screeners.states.forget()
    subproblems = screeners.states.subproblems(schedule, size)
    search = WorstCaseSearch(subproblems, size, t, screeners.clock)
    failed: list[RemedialAction] = []
    for _ in range(_FALSE_ALARMS):
        if (found := search.worst()) is None:
            return failed
        key, _ = found
        action = screeners.states.solve(subproblems.of(screeners.contingencies.outaged(key), t))
        failed += [action] if action.fails else []
        # Otherwise a worse one could hide behind a failure too small to count.
        if action.failure > tolerances.SECURE:
            return failed
        search.exclude(key)
    raise Stop(
        "other",
        "Security is unproved: the worst-case search is numerically unreliable here. "
        "Use method='auto'.",
    )


METHOD = Method(corrective=InterdictionSeparator, settings={"known_first": True})
