"""The separator of `auto` in corrective mode, which screens the likeliest failures first."""

from itertools import chain

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.failed_states import Passes, StateSeparator, peak_and_valley_first


class WorstFirstSeparator(StateSeparator):
    """Looks at more states, and larger ones, only once the likeliest failures add nothing."""

    has_one_pass = False

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        #: The sizes and fingerprints of the snapshots without a failure.
        self._cleared: set[tuple[int, bytes]] = set()

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Yield the worst outage of each overloaded branch, all single ones, then each size."""
        found = self.screener.flows.of_size(schedule, 1, tolerances.ENFORCE)
        worst = Overloads.join([x.worst_of_each_branch() for x in found]).worst_of_each_branch()
        yield chain(
            self.failures(schedule, self.screener.overloaded([worst], among)),
            self.critical_failures(schedule, among),
        )
        order = peak_and_valley_first(self.master.rows.grid, among)
        for size in self.master.contingencies.sizes:
            if size == 1 or not self.master.screening.here.families.applies:
                yield self.failures(schedule, self.screener.doubtful(schedule, size, among))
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

    def _by_snapshot(self, schedule: Schedule, size: int, order: list[int]) -> Passes:
        due = [t for t in order if (size, schedule.fingerprint(t)) not in self._cleared]
        most = None if self.penalties.charges_states else self.master.route.tuning.failures_at_once
        tasks = ((schedule, size, t, most) for t in due)
        for t, failed in zip(due, self.master.screening.map(Screeners.failed_in_snapshot, tasks)):
            if not failed:
                self._cleared.add((size, schedule.fingerprint(t)))
            self.is_partial |= len(failed) == most
            yield failed
