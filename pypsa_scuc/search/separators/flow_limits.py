"""The separator of the flows before any action: distribution factors, and a row for a flow."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.screening.flows import intact_overloads
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.method import Master

Select = Callable[[Overloads], Overloads]
#: Contingencies in one task.
_AT_ONCE = 10_000


def worst_few(found: Overloads, most: int = 15) -> Overloads:
    """Keep the worst contingency of each branch, and the worst branches of each snapshot."""
    return found.worst_of_each_quantity().worst_of_each_snapshot(most)


class FlowSeparator:
    """Adds rows for the overloads that `select` picks.

    `select` is applied to parts of the overloads and then to what it kept, to bound the memory.
    """

    has_choices = False

    def __init__(self, master: Master, select: Select = worst_few) -> None:
        self.master = master
        self.select = select
        self.rows = master.rows
        self.screener = master.screening.here.flows

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        return self.enforce(self.rows.schedule(x), self.rows.paid_overload(x))

    def enforce(
        self, schedule: Schedule, paid: Floats, after_outages: bool = True
    ) -> SeparationResult:
        """Add rows for the flows of a schedule that exceed their limit by more than is `paid`."""
        needed, count, chosen = self.screen(schedule, paid, after_outages)
        is_soft = self.rows.penalties.is_soft
        return SeparationResult(
            violations=count,
            worst=needed[~is_soft].max(initial=0),
            worst_priced=needed[is_soft].max(initial=0),
            added=self.rows.add_limits(chosen),
            unpaid=float(self.rows.penalties.overload[is_soft] @ (needed - paid)[is_soft]),
        )

    def screen(
        self, schedule: Schedule, paid: Floats, after_outages: bool = True
    ) -> tuple[Floats, int, Overloads]:
        """Return each branch's largest overload, and the number and choice of the unpaid ones."""
        sizes = self.screener.sizes if after_outages else range(0)
        summarise = partial(_summary, self.select, paid)
        singles = self.screener.of_size(schedule, 1, tolerances.ENFORCE) if sizes else ()
        needed, count, chosen = summarise(
            chain([intact_overloads(schedule, tolerances.ENFORCE)], singles)
        )
        parts = chain.from_iterable(
            self.screener.contingencies.members(x, _AT_ONCE) for x in sizes[1:]
        )
        tasks = ((schedule, members, summarise) for members in parts)
        for more, others, found in self.master.screening.map(Screeners.overloads, tasks):
            needed = np.maximum(needed, more)
            count += others
            chosen = self.select(Overloads.join([chosen, found]))
        return needed, count, chosen


class GrowingSeparator(FlowSeparator):
    """Adds few rows at first, since one of them mostly relieves many branches, and more later."""

    _rounds = 0

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        rows_by_round = self.master.route.rows_by_round
        most = rows_by_round[min(self._rounds, len(rows_by_round) - 1)]
        self.select = partial(worst_few, most=most)
        self._rounds += 1
        schedule = self.rows.schedule(x)
        paid = self.rows.paid_overload(x)
        if self._is_congested(schedule, paid):
            result = self.enforce(schedule, paid, after_outages=False)
            if result.added:
                return replace(result, is_complete=False)
        return self.enforce(schedule, paid)

    def _is_congested(self, schedule: Schedule, paid: Floats) -> bool:
        """Tell whether to limit the intact grid first, as its overloads recur after each outage."""
        tuning = self.master.route.tuning
        excess = schedule.magnitudes - schedule.normal - paid
        recurring = (excess > tolerances.ENFORCE).sum() * len(self.master.contingencies.outages)
        far_overloaded = (excess > np.abs(schedule.normal)).sum(1).mean()
        return recurring > tuning.most_overloads or far_overloaded > tuning.far_overloaded_branches


def _summary(
    select: Select, paid: Floats, parts: Iterable[Overloads]
) -> tuple[Floats, int, Overloads]:
    """Return the largest overload of each branch, and the number and choice of the unpaid ones."""
    needed = np.zeros(paid.shape)
    count = 0
    chosen = []
    for found in parts:
        np.maximum.at(needed, (found.snapshot, found.quantity), found.excess)
        unpaid = replace(found, limit=found.limit + paid[found.snapshot, found.quantity])
        unpaid = unpaid[unpaid.excess > tolerances.ENFORCE]
        count += len(unpaid)
        chosen.append(select(unpaid))
    return needed, count, select(Overloads.join(chosen))
