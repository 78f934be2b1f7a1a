"""A quick search for the flows near their limits, after the outages that shift most onto them.

It may miss some, so it only guides a solver.
"""

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.flows import CHUNK, FlowScreener
from pypsa_scuc.screening.overloads import Overloads


class NearLimits:
    """Keeps, for each branch, the `count` outages of one branch with the largest factors."""

    def __init__(self, screener: FlowScreener, count: int) -> None:
        self._screener = screener
        branches = len(screener.contingencies.grid.branches)
        #: These three are branches by outages. A member of -1 is no outage.
        self._members = np.full((branches, count), -1)
        self._lost = np.zeros((branches, count), int)
        self._factors: Floats = np.zeros((branches, count))
        for batch in screener.batches(1) if screener.sizes else ():
            is_alone = (np.hstack([batch.branches[:, 1:], batch.controls]) < 0).all(1)
            alone = batch[is_alone & (batch.branches[:, 0] >= 0)]
            lost = alone.branches[:, :1]
            factors = screener.factors.lodf(lost, alone.share[:, :1])[:, 0].T
            factors[lost[:, 0], np.arange(len(lost))] *= alone.share[:, 0] < 1
            factors = np.hstack([self._factors, factors])
            largest = np.argpartition(-np.abs(factors), count - 1, axis=1)[:, :count]
            self._factors = np.take_along_axis(factors, largest, 1)
            for kept, new in ((self._members, alone.members), (self._lost, lost)):
                both = np.hstack([kept, np.broadcast_to(new.T, (branches, len(new)))])
                kept[:] = np.take_along_axis(both, largest, 1)

    def find(self, schedule: Schedule, share: float) -> Overloads:
        """Return the flows above a share of their limit: intact, and after the worst outage."""
        flows = schedule.flows
        at = np.nonzero(np.abs(flows) > share * schedule.normal)
        parts = [Overloads.intact(at[0], at[1], flows[at], schedule.normal[at])]
        if not self._screener.sizes:
            return parts[0]
        limits = self._screener.limits(schedule, 1)
        most_gained = (np.abs(self._factors) * np.abs(flows).max(0)[self._lost]).max(1)
        snapshots, branches = np.nonzero(np.abs(flows) + most_gained > share * limits)
        size = CHUNK // self._lost.shape[1] // 10
        for start in range(0, len(branches), size):
            t = snapshots[start : start + size]
            branch = branches[start : start + size]
            before = flows.take(self._lost[branch] + flows.shape[1] * t[:, None])
            after = flows[t, branch, None] + self._factors[branch] * before
            worst = np.abs(after).argmax(1)
            pair = branch, worst
            found = Overloads(
                members=self._members[pair][:, None],
                snapshot=t,
                branch=branch,
                flow=after[np.arange(len(t)), worst],
                limit=limits[t, branch],
                lost=self._lost[pair][:, None],
                factor=self._factors[pair][:, None],
            )
            parts.append(found[(np.abs(found.flow) > share * found.limit) & (found.size > 0)])
        return Overloads.join(parts).worst_of_each_branch()
