"""Contingency screening by a worst-case search (CSA1 and CSA2 of Chen et al., 2017)."""

from collections.abc import Iterable, Iterator

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools
from pypsa_scuc.clock import Stop
from pypsa_scuc.messages import refuse
from pypsa_scuc.methods.corrective import StateGuard
from pypsa_scuc.methods.loop import Purpose
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.screening.interdiction import WorstCaseSearch
from pypsa_scuc.screening.schedule import Schedule
from pypsa_scuc.screening.states import Response
from pypsa_scuc.screening.workers import Tools

#: How often the search may name a contingency that its own LP then clears.
_FALSE_ALARMS = 50


class InterdictionGuard(StateGuard):
    """Searches instead of enumerating. Each contingency that it names is confirmed by its LP.

    The search weighs an overload against an imbalance at the buses, which is as large only if no
    flow exceeds the transfer that causes it. A negative reactance breaks that, so such a grid's
    last check enumerates.
    """

    def __init__(self, master: Master) -> None:
        refuse(
            [x for x in ("switching", "single_circuit") if getattr(master.security, x)]
            + ["shed_cost"] * (master.security.shed_cost is not None),
            "The worst-case search of method='interdiction' cannot prove security with",
            "Use method='auto', which enumerates.",
        )
        super().__init__(master)

    def passes(
        self, schedule: Schedule, among: Bools, purpose: Purpose
    ) -> Iterator[Iterable[Response]]:
        """Yield the known offenders, and then one search after another."""
        sizes, snapshots = range(1, self.master.contingencies.k + 1), np.flatnonzero(among).tolist()
        searches = self.master.screening.map(
            _search, ((schedule, size, t) for size in sizes for t in snapshots)
        )
        if self.master.settings["known_first"]:
            yield self.known_offenders(schedule, among)
            yield from searches
        else:
            yield [response for found in searches for response in found]
        if (self.master.rows.grid.susceptance < 0).any():
            yield from super().passes(schedule, among, purpose)


def _search(tools: Tools, schedule: Schedule, size: int, t: int) -> list[Response]:
    screener = tools.sweep.screener
    failed: list[Response] = []
    screener.forget()
    situations = screener.situations(schedule, size)
    search = WorstCaseSearch(tools.contingencies, situations, size, t, tools.clock)
    for _ in range(_FALSE_ALARMS):
        if (found := search.worst()) is None:
            return failed
        state = tools.contingencies.state(found[0])
        response = screener.solve(state, situations.at(t, state.generators))
        failed += [response] * (response.best.failure > tolerances.ENFORCE)
        # Otherwise a worse one could hide behind a failure too small to count.
        if response.best.failure > tolerances.SECURE:
            return failed
        search.exclude(found[0])
    raise Stop(
        "other",
        "Security is unproved: the worst-case search is numerically unreliable here. "
        "Use method='auto'.",
    )


METHOD = Method(corrective=InterdictionGuard, settings={"known_first": True})
