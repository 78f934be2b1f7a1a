"""Post-outage flows by distribution factors, with no action taken.

(P1)  flow after = flow + factors @ (flows of the lost branches, values of the failed controls)

Most branch-outage pairs cannot overload. They are set aside by bounds, never by truncating a
factor, so the answer is that of the full calculation.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.grid.outaged import Batch
from pypsa_scuc.grid.ratings import Ratings
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.overloads import Overloads

#: The most numbers in one temporary array.
CHUNK = 500_000
#: A pair is stored if its outage typically shifts this share of the branch's rating onto it.
_NOTABLE = 0.01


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
        earlier: "FlowScreener | None" = None,
    ) -> None:
        self.contingencies = contingencies
        self.ratings = ratings
        self.clock = clock
        self.factors = contingencies.grid.factors
        self._rows = max(1, CHUNK // max(len(contingencies.grid.limited), 1))
        self._singles: _SingleOutages | None = earlier._singles if earlier else None
        # After freeing so large an array glibc reuses our temporaries: N-k runs twice as fast.
        np.empty(8 * CHUNK)

    @property
    def sizes(self) -> range:
        """The sizes of contingency that there is anything to screen for."""
        return self.contingencies.sizes if self.ratings.limit_anything else range(0)

    def of_size(self, schedule: Schedule, size: int, threshold: float) -> Iterator[Overloads]:
        """Yield, in parts, the flows more than `threshold` MW too high after one size."""
        if size not in self.sizes:
            return
        limit = self.limits(schedule, size)
        batches: Iterable[Batch] = self.batches(size)
        if size == 1:
            if self._singles is None or self._singles.is_outgrown(schedule.flows):
                self._singles = _SingleOutages(self, schedule.flows, limit)
            yield from self._singles.overloads(schedule.flows, limit, threshold, self.clock)
            batches = self._singles.others
        for batch in batches:
            yield from self.of_batch(batch, schedule, limit, threshold)

    def of_members(
        self, schedule: Schedule, members: Ints, threshold: float
    ) -> Iterator[Overloads]:
        """Yield the overloads after some contingencies of one size."""
        limit = self.limits(schedule, members.shape[1])
        batch = self.contingencies.batch(members)
        batch = batch[~batch.upsets_balance]
        rows = max(1, self._rows // members.shape[1])
        for start in range(0, len(batch) if self.sizes else 0, rows):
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
        before = np.hstack([schedule.flows, schedule.controls])
        lost = np.hstack([batch.branches, limit.shape[1] + batch.controls])
        for t in np.unique(controls.case):
            loss = -controls.flows(t, batch.controls.ravel()).reshape(*batch.controls.shape, -1)
            loss[batch.controls < 0] = 0
            loss += np.take_along_axis(loss, batch.branches[:, None, :], axis=2) @ lodf
            own = np.where((controls.case == t)[:, None], limit, np.inf)
            yield from _screen(
                limited, batch.members, lost, np.hstack([lodf, loss]), before, own, threshold
            )


class _SingleOutages:
    """The notable LODFs of outages of one branch, and a bound on the effect of the rest."""

    def __init__(self, screener: FlowScreener, flows: Floats, limit: Floats) -> None:
        self._factors = screener.factors
        self._limited = screener.contingencies.grid.limited
        peak = np.abs(flows).max(0)
        self._typical = peak + peak.mean() + 1e-9
        notable = _NOTABLE * np.maximum(limit.min(0), peak)
        #: For each branch, the most that an outage which is not stored shifts onto it.
        self._rest = np.zeros(len(peak))
        #: The outages that are more than one whole branch, or close to singular.
        self.others: list[Batch] = []
        none = np.zeros(0, int)
        outages: list[tuple[Ints, Ints, Floats]] = [(none, none, np.zeros(0))]
        pairs = outages.copy()
        for batch in screener.batches(1):
            lost = batch.branches[:, 0]
            transfers = self._factors.transfers(lost)
            around = 1 - transfers[np.arange(len(batch)), lost]
            is_alone = (np.hstack([batch.branches[:, 1:], batch.controls]) < 0).all(1)
            is_plain = is_alone & (batch.share[:, 0] == 1) & (np.abs(around) > 1e-4)
            if not is_plain.all():
                self.others.append(batch[~is_plain])
                lost, transfers, around = (x[is_plain] for x in (lost, transfers, around))
            effect = np.abs(transfers)
            effect *= (self._typical[lost] / np.abs(around))[:, None]
            effect[np.arange(len(lost)), lost] = 0
            row, branch = np.nonzero(effect > notable)
            effect[row, branch] = 0
            np.maximum(self._rest, effect.max(0, initial=0), out=self._rest)
            earlier = sum(len(x[0]) for x in outages)
            pairs.append((earlier + row, branch, transfers[row, branch] / around[row]))
            outages.append((batch.members[is_plain, 0], lost, around))
        self._members, self._lost, self._around = map(np.concatenate, zip(*outages))
        self._row, self._branch, self._factor = map(np.concatenate, zip(*pairs))

    def is_outgrown(self, flows: Floats) -> bool:
        """Tell whether flows have grown so far that the stored bound clears little."""
        return self._growth(flows).max() > 50

    def overloads(
        self, flows: Floats, limit: Floats, threshold: float, clock: Clock
    ) -> Iterator[Overloads]:
        """Yield the overloads after these outages."""
        room = limit + threshold - self._limited.magnitude(flows)
        for row, branch, factor in self._doubtful(flows, room):
            clock.check()
            pairs = self._members[row, None], branch, self._lost[row, None], factor[:, None]
            yield from _evaluate(self._limited, *pairs, flows, limit, threshold)

    def _doubtful(self, flows: Floats, room: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the outage, branch and factor of the pairs that no bound clears."""
        peak = np.abs(flows).max(0)[self._lost]
        is_tight: Any = (room < self._growth(flows)[:, None] * self._rest).any(0)
        room = room.min(0)
        is_near = np.abs(self._factor) * peak[self._row] > room[self._branch]
        is_near &= ~is_tight[self._branch]
        yield self._row[is_near], self._branch[is_near], self._factor[is_near]
        rows = max(1, CHUNK // len(is_tight))
        for start in range(0, is_tight.sum(), rows):
            branches = np.flatnonzero(is_tight)[start : start + rows]
            factors = self._factors.transfers_onto(branches)[:, self._lost] / self._around
            is_near = np.abs(factors) * peak > room[branches, None]
            which, row = np.nonzero(is_near & (branches[:, None] != self._lost))
            yield row, branches[which], factors[which, row]

    def _growth(self, flows: Floats) -> Floats:
        return (np.abs(flows) / self._typical)[:, self._lost].max(1, initial=0)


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
