"""A quick search for the flows near their limits, after the outages that shift most onto them.

It may miss some, so it only guides a solver.
"""

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.limited import share_of
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.flows import FlowScreener
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.single_outages import CHUNK


class NearLimits:
    """Keeps, for each quantity, the `count` outages of one branch with the largest factors."""

    def __init__(self, screener: FlowScreener, count: int) -> None:
        self._screener = screener
        quantities = len(screener.contingencies.grid.limited)
        #: These three are quantities by outages. A member of -1 is no outage.
        self._members = np.full((quantities, count), -1)
        self._lost = np.zeros((quantities, count), int)
        self._factors: Floats = np.zeros((quantities, count))
        for batch in screener.batches(1) if screener.sizes else ():
            alone = batch[batch.takes_one_branch]
            lost = alone.branches[:, :1]
            factors = screener.factors.lodf(lost, alone.share[:, :1])[:, 0].T
            factors[lost[:, 0], np.arange(len(lost))] *= alone.share[:, 0] < 1
            factors = np.hstack([self._factors, factors])
            largest = np.argpartition(-np.abs(factors), count - 1, axis=1)[:, :count]
            self._factors = np.take_along_axis(factors, largest, 1)
            for kept, new in ((self._members, alone.members), (self._lost, lost)):
                both = np.hstack([kept, np.broadcast_to(new.T, (quantities, len(new)))])
                kept[:] = np.take_along_axis(both, largest, 1)

    def find(self, schedule: Schedule, share: float) -> Overloads:
        """Return the flows above a share of their limit: intact, and after the worst outage."""
        flows = schedule.flows
        limited = schedule.limited
        parts = [
            Overloads.scheduled(schedule, schedule.magnitudes > share_of(schedule.normal, share))
        ]
        if not self._screener.sizes:
            return parts[0]
        limits = self._screener.limits(schedule, 1)
        most_gained = (np.abs(self._factors) * np.abs(flows).max(0)[self._lost]).max(1)
        snapshots, quantities = np.nonzero(
            schedule.magnitudes + most_gained > share_of(limits, share)
        )
        size = CHUNK // self._lost.shape[1] // 10
        for start in range(0, len(quantities), size):
            t = snapshots[start : start + size]
            quantity = quantities[start : start + size]
            before = flows.take(self._lost[quantity] + flows.shape[1] * t[:, None])
            after = flows[t, quantity, None] + self._factors[quantity] * before
            is_one_sided = limited.is_one_sided(quantity)[:, None]
            worst = np.where(is_one_sided, after, np.abs(after)).argmax(1)
            flow = after[np.arange(len(t)), worst]
            pair = quantity, worst
            found = Overloads(
                members=self._members[pair][:, None],
                snapshot=t,
                quantity=quantity,
                direction=limited.direction(flow, quantity),
                flow=flow,
                limit=limits[t, quantity],
                lost=self._lost[pair][:, None],
                factor=self._factors[pair][:, None],
            )
            is_near = found.direction * flow > share_of(found.limit, share)
            parts.append(found[is_near & (found.size > 0)])
        return Overloads.join(parts).worst_of_each_quantity()
