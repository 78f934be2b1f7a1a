"""Our own method: find the rows on LPs, find a schedule on a small MILP, then prove it."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.methods.branching import branch_for_bound
from pypsa_scuc.methods.corrective import Passes, StateSeparator
from pypsa_scuc.methods.large_lp import CongestionSeparator, solve_in_windows
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.methods.preventive import FlowSeparator, worst_few
from pypsa_scuc.methods.search import Relaxation, Search, solve_until_secure
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners

_DIVES = 4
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
        # The peak and the valley first: what fails elsewhere mostly fails there too.
        by_load = [t for t in np.argsort(-self.master.rows.grid.load.sum(1)).tolist() if among[t]]
        order = by_load[:1] + by_load[1:][-1:] + by_load[1:-1]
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
    """Run the cheap rounds first, and the full MILP only if they leave the gap open."""
    if master.large_lp and master.large_lp.sums:
        solve_in_windows(search, master)
    relaxed = search.solve_relaxation()
    with search.with_heuristic_cuts() if search.has_choices else nullcontext(search) as diving:
        if search.has_choices and not search.bounds.is_closed:
            relaxed = diving.solve_relaxation(or_else=relaxed)
        if relaxed.fixed_columns is not None:
            _dive_at_the_margin(diving, relaxed)
        if search.commitment.any() and not search.bounds.is_closed:
            relaxed = _dive(diving, relaxed)
    branch_for_bound(search, relaxed.values)
    solve_until_secure(search, always_dispatch=True)


def _dive(search: Search, relaxed: Relaxation) -> Relaxation:
    """Fix the units that the LP has decided and solve for the rest, again if that adds rows."""
    bounds = search.bounds
    for _ in range(_DIVES):
        rows = search.program.rows
        solution, _ = search.solve_commitment(bounds.gap / 2, _decided(search, relaxed.values))
        search.solve_dispatch(solution.values)
        hoped = -inf if solution.values is None else search.program.value(solution.values)
        if (
            bounds.is_closed
            or search.program.rows == rows
            or bounds.upper <= hoped * (1 + bounds.gap / 2)
        ):
            break
        relaxed = search.solve_relaxation(or_else=relaxed)
    return relaxed


def _dive_at_the_margin(search: Search, relaxed: Relaxation) -> None:
    """Hold the dispatch of most units as well, which leaves a far smaller MILP."""
    fixed = _decided(search, relaxed.values)
    held = relaxed.fixed_columns
    fixed[held] = relaxed.values[held].clip(search.program.lower[held], search.program.upper[held])
    solution, _ = search.solve_commitment(search.bounds.gap / 4, fixed)
    search.solve_dispatch(solution.values)


def _decided(search: Search, relaxed: Floats) -> Floats:
    relaxed = relaxed[: len(search.commitment)]
    is_whole = np.abs(relaxed - relaxed.round()) < tolerances.INTEGRAL
    return np.where(search.commitment & is_whole, relaxed.round(), np.nan)


METHOD = Method(
    preventive=lambda x: CongestionSeparator(x) if x.large_lp else GrowingSeparator(x),
    corrective=WorstFirstSeparator,
    strategy=relax_dive_prove,
    is_presolved=True,
)
