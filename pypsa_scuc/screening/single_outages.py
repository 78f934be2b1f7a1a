"""Which flows the outage of one branch could overload, from a few stored factors and a bound.

The factors are those of the grid with no branch out for work. Each other topology gets its own by
a low-rank update, which is small but near the branches that it lacks.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse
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
    pairs
        Quantities by those branches: the flow for 1 MW, where that is large.
    largest, rest
        For each quantity, the most that a typical outage shifts onto it: any, or one not stored.
    """

    def __init__(self, contingencies: Contingencies) -> None:
        self.factors = contingencies.grid.factors
        batches = contingencies.batches(1, 50_000)
        alone = [x.branches[_is_alone(x), 0] for x in batches]
        self.lost = np.unique(np.concatenate([np.zeros(0, int), *alone]))
        self.around = np.ones(len(self.lost))
        self.typical = np.zeros(len(self.lost))
        self.rest = np.zeros(0)

    def fit(self, flows: Floats, limit: Floats, clock: Clock) -> None:
        """Choose the pairs anew, unless they suit flows of this size."""
        peak = np.abs(flows).max(0)
        if len(self.rest) and (peak[self.lost] <= _OUTGROWN * self.typical).all():
            return
        typical = np.maximum(self.typical, peak[self.lost] + peak.mean() + 1e-9)
        notable = _NOTABLE * np.maximum(limit.min(0), peak)
        largest, rest = np.zeros((2, len(peak)))
        pairs = []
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
            np.maximum(largest, effect.max(0), out=largest)
            row, quantity = np.nonzero(effect > notable)
            effect[row, quantity] = 0
            np.maximum(rest, effect.max(0), out=rest)
            pairs.append((quantity, start + row, transfers[row, quantity]))
        self.pairs = sparse((len(peak), len(self.lost)), *pairs)
        self.largest = largest
        self.typical = typical
        self.rest = rest


class SingleOutages:
    """The outages of one whole branch on one topology. `kind` is that of the ratings.

    Attributes
    ----------
    others
        The single outages that are more than that or close to singular, and keep every balance.
    """

    def __init__(
        self, contingencies: Contingencies, kind: str, flows: Floats, limit: Floats, clock: Clock
    ) -> None:
        whole = contingencies.whole
        if kind not in whole.notable_transfers:
            whole.notable_transfers[kind] = _NotableTransfers(whole)
        self._stored: _NotableTransfers = whole.notable_transfers[kind]
        stored = self._stored
        stored.fit(flows, limit, clock)
        absent = _elements_to_open(whole.grid, contingencies.grid.planned_out)
        #: The update: a flow after it is that before, plus those on the `absent` times `_lodf`.
        self._onto_absent = stored.factors.transfers_onto(absent)[:, stored.lost]
        self._lodf = np.zeros((0, flows.shape[1]))
        if len(absent):
            self._lodf = stored.factors.lodf(absent[None], np.ones((1, len(absent))))[0]
        self._around = stored.around - (self._onto_absent * self._lodf[:, stored.lost]).sum(0)
        #: For each stored branch, its outage on this topology or else -1.
        self._members = np.full(len(stored.lost), -1)
        self.others = [
            self._sort_out(x[~x.upsets_balance]) for x in contingencies.batches(1, 50_000)
        ]
        self._around[self._members < 0] = np.inf

    def doubtful(
        self, flows: Floats, limit: Floats, room: Floats, clock: Clock
    ) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
        """Yield the outages, quantities, lost branches and LODFs of the pairs that may overload."""
        stored = self._stored
        stored.fit(flows, limit, clock)
        transfers = np.abs(flows[:, stored.lost] / self._around)
        for outage, quantity, flow in self._beyond_bounds(transfers, room):
            clock.check()
            is_ours = self._members[outage] >= 0
            outage = outage[is_ours, None]
            factor = flow[is_ours, None] / self._around[outage]
            yield self._members[outage], quantity[is_ours], stored.lost[outage], factor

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
        is_within_reach = room < growth.max() * stored.largest + by_update
        some = np.flatnonzero(is_within_reach & ~is_tight)
        pairs = stored.pairs[some].tocoo()
        is_near = np.abs(pairs.data) * peak[pairs.col] > (room - by_update)[some][pairs.row]
        outage = pairs.col[is_near]
        quantity = some[pairs.row[is_near]]
        update = (self._onto_absent[:, outage] * self._lodf[:, quantity]).sum(0)
        yield outage, quantity, pairs.data[is_near] + update
        tight = np.flatnonzero(is_tight)
        at_once = max(1, CHUNK // len(room))
        for start in range(0, len(tight), at_once):
            quantities = tight[start : start + at_once]
            flows = stored.factors.transfers_onto(quantities)[:, stored.lost]
            flows += self._lodf[:, quantities].T @ self._onto_absent
            is_near = np.abs(flows) * peak > room[quantities, None]
            row, outage = np.nonzero(is_near & (quantities[:, None] != stored.lost))
            yield outage, quantities[row], flows[row, outage]

    def _sort_out(self, batch: Batch) -> Batch:
        """Give the stored branches their outages, and return the rest of the batch."""
        is_usable = np.abs(self._around) > _LEAST_AROUND
        place = np.full(self._lodf.shape[1], -1)
        place[self._stored.lost[is_usable]] = np.flatnonzero(is_usable)
        at = np.where(_is_alone(batch), place[batch.branches[:, 0]], -1)
        # Two outages may take the same branch. Only one of them gets its place.
        is_new = np.append(self._members, 0)[at] < 0
        self._members[at[is_new]] = batch.members[is_new, 0]
        return batch[np.append(self._members, -1)[at] != batch.members[:, 0]]


def _is_alone(batch: Batch) -> Bools:
    """Tell which contingencies take one whole branch out of the equations, and nothing else."""
    return batch.takes_one_branch & (batch.share[:, 0] == 1)


def _elements_to_open(whole: Grid, absent: Ints) -> Ints:
    """Return those of the absent branches that carry a flow. A tie between islands does not."""
    absent = np.setdiff1d(absent, whole.equations.spares)
    return absent[~whole.topology.cuts(absent[None])[0][0]] if len(absent) else absent
