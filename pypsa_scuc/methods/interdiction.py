"""Contingency screening by a worst-case search (CSA1 and CSA2 of Chen et al., 2017)."""

from dataclasses import replace
from itertools import chain, product

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.worst_case import WorstCaseSearch
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.failed_states import Passes, StateSeparator, peak_and_valley_first
from pypsa_scuc.subproblem.state_lp import RemedialAction

#: How often the search may name a contingency that its own LP then clears.
_FALSE_ALARMS = 50


class InterdictionSeparator(StateSeparator):
    """Searches the larger sizes. Each contingency that it names is confirmed by its LP.

    Where the search is no proof, the last check enumerates.
    """

    has_one_pass = False

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        #: The sizes and fingerprints of the snapshots that a search has proved.
        self._cleared: set[tuple[int, bytes]] = set()
        self._last_round = master.clock.elapsed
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

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and say where the time since the last round went."""
        clock = self.master.clock
        started = clock.elapsed
        result = super().separate(x, purpose)
        searching = result.figures.get("search_seconds", 0)
        figures = {
            "searches": result.figures.get("searches", 0),
            "master_seconds": started - self._last_round,
            "search_seconds": searching,
            "cut_seconds": clock.elapsed - started - searching,
        }
        self._last_round = clock.elapsed
        return replace(result, figures=figures)

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Yield the critical contingencies, the single ones, and then one search after another."""
        settings = self.master.settings
        sizes = list(self.master.contingencies.sizes)
        if settings["known_first"]:
            critical = dict.fromkeys(self.master.rows.enforced, np.flatnonzero(among).tolist())
            yield self.failures(schedule, self.screener.cases(critical))
        if settings["enumerate_singles"] and sizes:
            yield self.failures(schedule, self.screener.doubtful(schedule, sizes.pop(0), among))
        if sizes and purpose is Purpose.PROOF and self.master.rows.program.integer.any():
            # The LP with this commitment follows, and its dispatch is the one to prove.
            self.is_partial = True
            return
        searches = self._searches(schedule, sizes, among)
        yield from searches if settings["known_first"] else [chain.from_iterable(searches)]
        if not _search_proves(self.master.contingencies):
            yield from super().passes(schedule, among, purpose)

    def _searches(self, schedule: Schedule, sizes: list[int], among: Bools) -> Passes:
        """Search each size and snapshot, and try what fails there in all snapshots."""
        snapshots = np.flatnonzero(among).tolist()
        due = [
            (size, t)
            for size, t in product(sizes, peak_and_valley_first(self.master.rows.grid, among))
            if (size, schedule.fingerprint(t)) not in self._cleared
        ]
        results = self.master.screening.map(_search, ((schedule, *task) for task in due))
        for size, t in due:
            started = self.master.clock.elapsed
            failed = next(results)
            self.figures["search_seconds"] += self.master.clock.elapsed - started
            self.figures["searches"] += 1
            if not failed:
                self._cleared.add((size, schedule.fingerprint(t)))
            everywhere = self.screener.cases({x.outaged.key: snapshots for x in failed})
            yield chain(failed, self.failures(schedule, everywhere))


def _search_proves(contingencies: Contingencies) -> bool:
    """Tell whether the search covers all that can fail.

    It limits branches only. And it weighs an overload against an imbalance at the buses, which is
    as large only if no flow exceeds the transfer that causes it. A negative reactance breaks that.
    """
    grid = contingencies.grid
    limits_sums = np.isfinite(grid.limited.sums.emergency).any()
    # The search would take a dead bus for a split.
    has_dead_buses = any(x.buses for x in contingencies.outages)
    return not (limits_sums or has_dead_buses or (grid.equations.susceptance < 0).any())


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


METHOD = Method(
    corrective=InterdictionSeparator, settings={"known_first": True, "enumerate_singles": True}
)
