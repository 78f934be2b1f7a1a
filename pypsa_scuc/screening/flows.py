"""Post-outage flows by distribution factors, with no action taken.

(P1)  flow after = flow + factors @ (flows of the lost branches, values of the failed controls)

Most pairs of a quantity and an outage cannot overload. They are set aside by bounds, never by
truncating a factor, so the answer is that of the full calculation.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.grid.outaged import Batch
from pypsa_scuc.grid.ratings import Ratings
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.single_outages import CHUNK, SingleOutages


def intact_overloads(schedule: Schedule, threshold: float) -> Overloads:
    """Return the flows that exceed their normal rating by more than `threshold` MW."""
    return Overloads.scheduled(schedule, schedule.magnitudes - schedule.normal > threshold)


class FlowScreener:
    """Finds the flows above some ratings, after the contingencies that keep every balance."""

    def __init__(
        self,
        contingencies: Contingencies,
        ratings: Ratings,
        clock: Clock,
    ) -> None:
        self.contingencies = contingencies
        self.ratings = ratings
        self.clock = clock
        self.factors = contingencies.grid.factors
        self._rows = max(1, CHUNK // max(len(contingencies.grid.limited), 1))
        self._singles: SingleOutages | None = None
        # After freeing so large an array glibc reuses our temporaries: N-k runs twice as fast.
        np.empty(8 * CHUNK)

    @property
    def sizes(self) -> range:
        """The sizes of contingency that there is anything to screen for."""
        return self.contingencies.sizes if self.ratings.limit_anything else range(0)

    def of_size(
        self, schedule: Schedule, size: int, threshold: float, limit: Floats | None = None
    ) -> Iterator[Overloads]:
        """Yield, in parts, the flows more than `threshold` MW above their rating, or `limit`."""
        if size not in self.sizes:
            return
        limit = self.limits(schedule, size) if limit is None else limit
        if size > 1:
            for batch in self.batches(size):
                yield from self.of_batch(batch, schedule, limit, threshold)
            return
        flows = schedule.flows
        if self._singles is None:
            kind = self.ratings.kind
            self._singles = SingleOutages(self.contingencies, kind, flows, limit, self.clock)
        room = limit + threshold - schedule.magnitudes
        for pairs in self._singles.doubtful(flows, limit, room, self.clock):
            yield from _evaluate(schedule.limited, *pairs, flows, limit, threshold)
        for batch in self._singles.others:
            yield from self._in_parts(batch, schedule, limit, threshold)

    def of_members(
        self, schedule: Schedule, members: Ints, threshold: float
    ) -> Iterator[Overloads]:
        """Yield the overloads after some contingencies of one size."""
        limit = self.limits(schedule, members.shape[1])
        batch = self.contingencies.batch(members)
        if self.sizes:
            yield from self._in_parts(batch[~batch.upsets_balance], schedule, limit, threshold)

    def _in_parts(
        self, batch: Batch, schedule: Schedule, limit: Floats, threshold: float
    ) -> Iterator[Overloads]:
        rows = max(1, self._rows // batch.branches.shape[1])
        for start in range(0, len(batch), rows):
            self.clock.check()
            yield from self.of_batch(batch[start : start + rows], schedule, limit, threshold)

    def limits(self, schedule: Schedule, size: int) -> Floats:
        """Return the limits after a contingency of one size; infinite where unmonitored."""
        return schedule.limits(self.ratings, size)

    def batches(self, size: int) -> Iterator[Batch]:
        """Yield the contingencies of one size that this screener can judge."""
        for batch in self.contingencies.batches(size, max(1, self._rows // size)):
            self.clock.check()
            if not batch.upsets_balance.all():
                yield batch[~batch.upsets_balance]

    def of_batch(
        self, batch: Batch, schedule: Schedule, limit: Floats, threshold: float
    ) -> Iterator[Overloads]:
        """Yield the overloads of some contingencies, from their full factors."""
        controls = self.contingencies.controls
        limited = schedule.limited
        lodf = self.factors.lodf(batch.branches, batch.share)
        if (batch.controls < 0).all():
            yield from _screen(
                limited, batch.members, batch.branches, lodf, schedule.flows, limit, threshold
            )
            return
        before = np.hstack([schedule.flows, schedule.controls.value])
        lost = np.hstack([batch.branches, limit.shape[1] + batch.controls])
        for t in np.unique(controls.case):
            loss = -controls.flows(t, batch.controls.ravel()).reshape(*batch.controls.shape, -1)
            loss[batch.controls < 0] = 0
            loss += np.take_along_axis(loss, batch.branches[:, None, :], axis=2) @ lodf
            own = np.where((controls.case == t)[:, None], limit, np.inf)
            yield from _screen(
                limited, batch.members, lost, np.hstack([lodf, loss]), before, own, threshold
            )


def _screen(
    limited: LimitedQuantities,
    members: Ints,
    lost: Ints,
    factors: Floats,
    before: Floats,
    limit: Floats,
    threshold: float,
) -> Iterator[Overloads]:
    """Evaluate the pairs that could overload if all that is lost were at its peak."""
    peak = np.abs(before).max(0)
    room = (limit + threshold - limited.magnitude(before[:, : limit.shape[1]])).min(0)
    most_gained = (peak[lost][:, None, :] @ np.abs(factors))[:, 0]
    row, branch = np.nonzero(most_gained > room)
    pairs = members[row], branch, lost[row], factors[row, :, branch]
    return _evaluate(limited, *pairs, before, limit, threshold)


def _evaluate(
    limited: LimitedQuantities,
    members: Ints,
    quantity: Ints,
    lost: Ints,
    factor: Floats,
    before: Floats,
    limit: Floats,
    threshold: float,
) -> Iterator[Overloads]:
    """Evaluate (P1) for pairs of a quantity and a contingency, in every snapshot."""
    before, limit = (np.ascontiguousarray(x.T) for x in (before, limit))
    step = max(1, CHUNK // (before.shape[1] * lost.shape[1]))
    for start in range(0, len(quantity), step):
        part = slice(start, start + step)
        after = before[quantity[part]] + np.einsum("ps,pst->pt", factor[part], before[lost[part]])
        magnitude = np.abs(after)
        is_one_sided = limited.is_one_sided(quantity[part])
        magnitude[is_one_sided] = after[is_one_sided]
        pair, snapshot = np.nonzero(magnitude > limit[quantity[part]] + threshold)
        if len(at := pair + start):
            flow = after[pair, snapshot]
            yield Overloads(
                members=members[at],
                snapshot=snapshot,
                quantity=quantity[at],
                direction=limited.direction(flow, quantity[at]),
                flow=flow,
                limit=limit[quantity[at], snapshot],
                lost=lost[at],
                factor=factor[at],
            )
