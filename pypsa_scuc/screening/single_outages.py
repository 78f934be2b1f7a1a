"""Which flows the outage of one branch could overload, from a few stored factors and a bound.

The factors are those of the grid with no branch out for work. Each other topology gets its own by
a low-rank update, which is small but near the branches that it lacks.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import Batch

#: The most numbers in one temporary array.
CHUNK = 500_000
#: A pair is stored if its outage typically shifts this share of the quantity's limit onto it.
_NOTABLE = 0.01
#: An outage that leaves less of a transfer to the rest of the grid needs the careful factors.
_LEAST_AROUND = 1e-4
#: Once flows have grown by this factor, the stored bound clears little.
_OUTGROWN = 50


class _NotableTransfers:
    """For a transfer around each branch that fails alone: its large flows, and a bound on the rest.

    Attributes
    ----------
    lost, around, typical
        For each such branch: its position, the share of the transfer that the other branches
        take, and the MW that it carries at most in a typical schedule.
    outage, quantity, flow
        For each stored pair: its place in `lost`, the quantity, and the flow for 1 MW.
    rest
        For each quantity, the most that a typical outage which is not stored shifts onto it.
    """

    def __init__(self, contingencies: Contingencies) -> None:
        self.factors = contingencies.grid.factors
        batches = contingencies.batches(1, 50_000)
        alone = [x.branches[_is_alone(x), 0] for x in batches]
        self.lost = np.unique(np.concatenate([np.zeros(0, int), *alone]))
        self.around = np.ones(len(self.lost))
        self.typical = np.zeros(len(self.lost))
        self.rest = np.zeros(0)

    def fit(self, peak: Floats, limit: Floats, clock: Clock) -> None:
        """Choose the pairs anew, unless they suit flows up to `peak` under these limits."""
        if len(self.rest) and (peak[self.lost] <= _OUTGROWN * self.typical).all():
            return
        typical = np.maximum(self.typical, peak[self.lost] + peak.mean() + 1e-9)
        notable = _NOTABLE * np.maximum(limit, peak)
        rest = np.zeros(len(peak))
        pairs: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        at_once = max(1, CHUNK // max(len(peak), 1))
        for start in range(0, len(self.lost), at_once):
            clock.check()
            part = slice(start, start + at_once)
            transfers = self.factors.transfers(self.lost[part])
            own = np.arange(len(transfers)), self.lost[part]
            around = 1 - transfers[own]
            self.around[part] = np.where(around == 0, 1e-12, around)
            effect = np.abs(transfers)
            effect *= (typical[part] / np.abs(self.around[part]))[:, None]
            effect[own] = 0
            row, quantity = np.nonzero(effect > notable)
            effect[row, quantity] = 0
            np.maximum(rest, effect.max(0), out=rest)
            pairs.append((start + row, quantity, transfers[row, quantity]))
        self.outage, self.quantity, self.flow = map(np.concatenate, zip(*pairs))
        self.typical = typical
        self.rest = rest


class SingleOutages:
    """The outages of one whole branch on one topology. `kind` is that of the ratings.

    Attributes
    ----------
    others
        Those of the given contingencies that are more than that, or close to singular.
    """

    def __init__(self, contingencies: Contingencies, kind: str, batches: Iterable[Batch]) -> None:
        whole = contingencies.whole
        if kind not in whole.notable_transfers:
            whole.notable_transfers[kind] = _NotableTransfers(whole)
        self._stored: _NotableTransfers = whole.notable_transfers[kind]
        self._batches = list(batches)
        #: For each quantity of the whole grid, its position on this topology or else -1.
        self._own = _own_quantities(whole.grid, contingencies.grid)
        self._lost = self._own[self._stored.lost]
        absent = _absent_elements(whole.grid, self._own)
        factors = self._stored.factors
        #: The update: the flow after it is that before, plus that on the `absent` times `_lodf`.
        self._onto_absent = factors.transfers_onto(absent)[:, self._stored.lost]
        self._lodf = np.zeros((0, len(self._own)))
        if len(absent):
            self._lodf = factors.lodf(absent[None], np.ones((1, len(absent))))[0]
        #: For each stored outage: its number on this topology or else -1, and its `around`.
        self._members: Ints | None = None
        self._around = np.ones(len(self._lost))
        self.others: list[Batch] = []

    def doubtful(
        self, flows: Floats, limit: Floats, room: Floats, clock: Clock
    ) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
        """Yield the outages, quantities, lost branches and LODFs of the pairs that may overload."""
        peak = self._in_whole(np.abs(flows).max(0), 0)
        self._stored.fit(peak, self._in_whole(limit.min(0), np.inf), clock)
        members = self._members = self._sort_out() if self._members is None else self._members
        around = np.where(members >= 0, np.abs(self._around), np.inf)
        transfers = np.abs(flows[:, self._lost]) / around
        for outage, quantity, flow in self._beyond_bounds(transfers, self._in_whole(room, np.inf)):
            clock.check()
            is_ours = members[outage] >= 0
            outage, quantity, flow = outage[is_ours], quantity[is_ours], flow[is_ours]
            factor = flow / self._around[outage]
            yield (
                members[outage, None],
                self._own[quantity],
                self._lost[outage, None],
                factor[:, None],
            )

    def _beyond_bounds(
        self, transfers: Floats, room: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the pairs that no bound clears, each with its flow for a transfer of 1 MW."""
        stored = self._stored
        peak = transfers.max(0)
        growth = (transfers * np.abs(stored.around) / stored.typical).max(1, initial=0)
        by_update = (np.abs(self._onto_absent) * peak).max(1, initial=0) @ np.abs(self._lodf)
        is_tight = np.any(room < growth[:, None] * stored.rest + by_update, axis=0)
        room = room.min(0)
        room_for_stored = np.where(is_tight, np.inf, room - by_update)
        is_near = np.abs(stored.flow) * peak[stored.outage] > room_for_stored[stored.quantity]
        outage = stored.outage[is_near]
        quantity = stored.quantity[is_near]
        update = (self._onto_absent[:, outage] * self._lodf[:, quantity]).sum(0)
        yield outage, quantity, stored.flow[is_near] + update
        tight = np.flatnonzero(is_tight)
        at_once = max(1, CHUNK // max(len(room), 1))
        for start in range(0, len(tight), at_once):
            quantities = tight[start : start + at_once]
            flows = stored.factors.transfers_onto(quantities)[:, stored.lost]
            flows += self._lodf[:, quantities].T @ self._onto_absent
            is_near = np.abs(flows) * peak > room[quantities, None]
            row, outage = np.nonzero(is_near & (quantities[:, None] != stored.lost))
            yield outage, quantities[row], flows[row, outage]

    def _sort_out(self) -> Ints:
        """Return the number of each stored outage on this topology, and keep the others."""
        stored = self._stored
        self._around = stored.around - (self._onto_absent * self._lodf[:, stored.lost]).sum(0)
        is_usable = (self._lost >= 0) & (np.abs(self._around) > _LEAST_AROUND)
        place = np.full(len(self._own) + 1, -1)
        place[self._lost[is_usable]] = np.flatnonzero(is_usable)
        members = np.full(len(self._lost), -1)
        for batch in self._batches:
            at = np.where(_is_alone(batch), place[batch.branches[:, 0]], -1)
            # Two outages may take the same branch. Only one of them gets its place.
            is_new = (at >= 0) & (np.append(members, 0)[at] < 0)
            members[at[is_new]] = batch.members[is_new, 0]
            has_place = np.append(members, -1)[at] == batch.members[:, 0]
            if not has_place.all():
                self.others.append(batch[~has_place])
        return members

    def _in_whole(self, values: Floats, fill: float) -> Floats:
        """Return values by quantity in the order of the whole grid."""
        return np.where(self._own >= 0, values[..., self._own], fill)


def _is_alone(batch: Batch) -> Bools:
    """Tell which contingencies take one whole branch out of the equations, and nothing else."""
    takes_more = np.any(np.hstack([batch.branches[:, 1:], batch.controls]) >= 0, axis=1)
    return ~takes_more & (batch.share[:, 0] == 1)


def _own_quantities(whole: Grid, grid: Grid) -> Ints:
    if grid is whole:
        return np.arange(len(grid.limited))
    sums = np.arange(len(grid.limited))[grid.limited.one_sided]
    return whole.limited.padded(grid.branches.get_indexer(whole.branches), -1, sums)


def _absent_elements(whole: Grid, own: Ints) -> Ints:
    """Return the elements to take out. Those that tie islands stay, and carry nothing."""
    absent = np.flatnonzero(own[whole.limited.branches] < 0)
    absent = np.setdiff1d(absent, whole.equations.spares)
    return absent[~whole.topology.cuts(absent[None])[0][0]] if len(absent) else absent
