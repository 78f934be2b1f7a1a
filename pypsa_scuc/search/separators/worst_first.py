"""The separator of `auto` in corrective mode, which screens the likeliest failures first."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, distinct_rows
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.outaged import Key, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.states import Cases
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.copied_cuts import CutCopier
from pypsa_scuc.search.separators.failed_states import Passes, StateSeparator, peak_and_valley_first
from pypsa_scuc.subproblem.state_lp import RemedialAction


class WorstFirstSeparator(StateSeparator):
    """Looks at more states, and larger ones, only once the likeliest failures add nothing."""

    has_one_pass = False

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        #: The sizes and fingerprints of the snapshots without a failure.
        self._cleared: set[tuple[int, bytes]] = set()
        #: The states that have failed last, and those that this round has looked at.
        self._latest: list[State] = []
        self._screened: set[State] = set()
        self._is_twin = _twins(master.contingencies)
        self._copier = CutCopier(master)

    def enforce(
        self, failed: list[RemedialAction], paid: dict[State, float], purpose: Purpose
    ) -> None:
        """Add what cuts these states off."""
        self._latest = [x.state for x in failed]
        super().enforce([*failed, *self._copier.copies(failed)], paid, purpose)

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Yield the latest failures, the likely ones, all single outages, and then each size.

        Likely are the critical contingencies, and the worst outage of each overloaded branch.
        Of equal parallel circuits only the first is, since its cuts serve the others too.
        """
        self._screened.clear()
        critical = dict.fromkeys(self.master.rows.enforced, np.flatnonzero(among).tolist())
        has_many = len(critical) * among.sum() >= self.master.route.tuning.many_critical_states
        if has_many and purpose is not Purpose.PROOF:
            yield self._new_failures(schedule, self._around_latest(among))
        found = self.screener.flows.of_size(schedule, 1, tolerances.ENFORCE)
        worst = Overloads.join([x.worst_of_each_quantity() for x in found]).worst_of_each_quantity()
        likely = chain(self.screener.cases(critical), self.screener.overloaded([worst], among))
        distinct = (case for case in likely if not self._is_twin[list(case[0].key)].any())
        yield self._new_failures(schedule, distinct)
        if purpose is Purpose.ROWS:
            self.is_partial = True
            return
        order = peak_and_valley_first(self.master.rows.grid, among)
        for size in self.master.contingencies.sizes:
            if size == 1 or not self.master.screening.here.families.applies:
                yield self._new_failures(schedule, self.screener.may_fail(schedule, size, among))
                continue
            # While the commitment is open, the largest sizes are screened at peak and valley only.
            if (
                size > 2
                and purpose is not Purpose.HEURISTIC
                and self.master.rows.program.integer.any()
            ):
                order = order[:2]
                self.is_partial = True
            yield from self._by_snapshot(schedule, size, order)

    def _around_latest(self, among: Bools) -> Cases:
        """Return the states that have failed last, and their neighbours in time."""
        wanted: dict[Key, set[int]] = defaultdict(set)
        for key, t in self._latest:
            wanted[key].update(x for x in (t - 1, t, t + 1) if 0 <= x < len(among) and among[x])
        return self.screener.cases(wanted)

    def _new_failures(self, schedule: Schedule, cases: Cases) -> Iterator[RemedialAction]:
        """Screen those of some states that this round has not looked at."""

        def new_cases() -> Cases:
            for outaged, snapshots in cases:
                if new := [t for t in snapshots if (outaged.key, t) not in self._screened]:
                    self._screened.update((outaged.key, t) for t in new)
                    yield outaged, new

        return self.failures(schedule, new_cases())

    def _by_snapshot(self, schedule: Schedule, size: int, order: list[int]) -> Passes:
        due = [t for t in order if (size, schedule.fingerprint(t)) not in self._cleared]
        most = None if self.penalties.charges_states else self.master.route.tuning.failures_at_once
        tasks = ((schedule, size, t, most) for t in due)
        for t, failed in zip(due, self.master.screening.map(Screeners.failed_in_snapshot, tasks)):
            if not failed:
                self._cleared.add((size, schedule.fingerprint(t)))
            self.is_partial |= len(failed) == most
            yield failed


def _twins(contingencies: Contingencies) -> Bools:
    """Mark the outages of a circuit that is just like an earlier one between the same buses."""
    if not contingencies.outages:
        return np.zeros(0, bool)
    grid = contingencies.grid
    batch = contingencies.batch(np.arange(len(contingencies.outages))[:, None])
    alone = np.flatnonzero(batch.takes_one_branch)
    branch = batch.branches[alone, 0]
    ends = np.sort([grid.topology.bus0[branch], grid.topology.bus1[branch]], axis=0)
    first, _ = distinct_rows(np.c_[ends.T, grid.susceptance[branch], grid.s_nom[branch]])
    is_twin = np.zeros(len(batch), bool)
    is_twin[np.delete(alone, first)] = True
    return is_twin
