"""Our own method: find the rows on LPs, find a schedule on a small MILP, then prove it."""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.model.unit_rows import UnitRows
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.loop import Relaxation, Search, solve_until_secure
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.neighbourhood import Neighbourhood
from pypsa_scuc.search.scheduler import Turns
from pypsa_scuc.search.separators.failed_states import Passes, StateSeparator, peak_and_valley_first
from pypsa_scuc.search.separators.flow_limits import FlowSeparator, worst_few
from pypsa_scuc.search.steps.branching import Tree
from pypsa_scuc.search.steps.diving import Diver
from pypsa_scuc.search.steps.mir_cuts import cut_for_bound
from pypsa_scuc.search.steps.rins import Differences, search_neighbourhood, while_it_pays
from pypsa_scuc.search.steps.rounding import round_by_milp
from pypsa_scuc.search.steps.strong_branching import StrongBranching
from pypsa_scuc.search.steps.windows import CongestionSeparator, solve_in_windows

#: With no more statuses, a MILP rounds the LP sooner than a dive does.
FEW_STATUSES = 3000
#: A dive mostly ends this near to the LP bound, and then the dear rounds of cuts are not needed.
_WIDE_GAP = 0.005
#: The dives in a row that may save nothing, before the bound gets its turn.
_PATIENCE = 3
#: Rather than screen so many overloads, limit the intact grid first.
_FLOOD = 10_000_000
#: The screening of one size and snapshot stops after this many failures.
_FAILURES = 30


class GrowingSeparator(FlowSeparator):
    """Adds few rows at first, since one of them mostly relieves many branches, and more later."""

    _rounds = 0

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        self._rounds += 1
        self.select = partial(worst_few, most=2 ** int(np.clip(self._rounds, 2, 5)))
        schedule = self.rows.schedule(x)
        paid = self.rows.paid_overload(x)
        # A branch that is overloaded already is so after nearly every outage too.
        overloaded = (np.abs(schedule.flows) > schedule.normal + paid + tolerances.ENFORCE).sum()
        if overloaded * len(self.master.contingencies.outages) > _FLOOD:
            result = self.enforce(schedule, paid, after_outages=False)
            if result.added:
                return replace(result, is_complete=False)
        return self.enforce(schedule, paid)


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
            # Only the LP with fixed commitment needs the proof for the largest sizes.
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
        most = None if self.penalties.charges_states else _FAILURES
        tasks = ((schedule, size, t, most) for t in due)
        for t, failed in zip(due, self.master.screening.map(Screeners.failed_in_snapshot, tasks)):
            if not failed:
                self._cleared.add((size, schedule.fingerprint(t)))
            self.is_partial |= len(failed) == most
            yield failed


def relax_dive_prove(search: Search, master: Master) -> None:
    """Run the cheap steps first, and the full MILP only if they leave the gap open."""
    if master.large_lp and master.large_lp.sums:
        solve_in_windows(search, master)
    relaxed = search.solve_relaxation()
    if _suits_dives(search, master):
        search = _cut_dive_branch(search, master.base.units, relaxed)
    else:
        relaxed = round_by_milp(search, relaxed)
        Tree(search, relaxed.values).while_it_pays()
    solve_until_secure(search, always_dispatch=True)


def _suits_dives(search: Search, master: Master) -> bool:
    """Tell whether the master is a large one of units and flow limits, and HiGHS its solver."""
    statuses = [own.x.status for own in master.base.units]
    return (
        sum(x.size for x in statuses) > FEW_STATUSES
        and all(search.commitment[x].all() for x in statuses)
        and master.contingencies.security.mode == "preventive"
        and search.settings.name == "highs"
        and not search.has_choices
        and not search.bounds.is_closed
    )


def _cut_dive_branch(search: Search, units: list[UnitRows], relaxed: Relaxation) -> Search:
    """Narrow the gap from both sides; return a search with work for a second core."""
    if search.bounds.gap >= _WIDE_GAP:
        Diver(search, Neighbourhood(search, units, relaxed)).from_the_relaxation()
    relaxed = cut_for_bound(search, units, relaxed)
    if search.bounds.is_closed:
        return search
    neighbourhood = Neighbourhood(search, units, relaxed)
    diver = Diver(search, neighbourhood)
    diver.from_the_relaxation()
    if search.bounds.incumbent is None:
        round_by_milp(search, relaxed)
    differences = Differences(search, neighbourhood)
    tree = Tree(search, relaxed.values, StrongBranching(neighbourhood).choose)
    if not differences.are_few:
        while_it_pays(search, diver.again, _PATIENCE)
    has_second_core = search.settings.has_second_core
    beside = Turns(search.clock, [diver.again, tree.branch]) if has_second_core else None
    while_it_pays(search, partial(differences.settle, beside), patience=1)
    tree.while_it_pays()
    if has_second_core:
        steps = [diver.again, differences.settle, tree.branch]
        search = replace(search, meanwhile=Turns(search.clock, steps))
    else:
        while_it_pays(search, diver.again, 4 * _PATIENCE)
    search_neighbourhood(search, neighbourhood)
    tree.while_it_pays()
    return search


METHOD = Method(
    preventive=lambda x: CongestionSeparator(x) if x.large_lp else GrowingSeparator(x),
    corrective=WorstFirstSeparator,
    strategy=relax_dive_prove,
    is_presolved=True,
)
