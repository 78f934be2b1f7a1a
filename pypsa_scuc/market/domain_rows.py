"""The rows of a flow-based domain on one topology, and the few of them that bound it.

A row after an outage is that of its branch, plus outage factors times those of the lost branches.
So bounds on what the market can send over each branch set most pairs aside, in all snapshots at
once. Only the rest are ever written out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_scuc.arrays import Floats, Ints, rank_within
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.market.zonal_flows import ZonalFlows
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.solvers.implied_rows import ImpliedRows, Maxima

#: Of the rating: the least margin in Core's rule, whatever the other zones take of it.
_CORE_FLOOR = 0.2
#: Numbers in one array of pairs.
_AT_ONCE = 1_000_000
#: The outages of each branch, and the snapshots, from which its first bounds come.
_STRONGEST_OUTAGES = 3
_SAMPLED_SNAPSHOTS = 8
#: MW. A row that stays further below its margin cannot bind.
_ROOM = 1e-3


@dataclass(frozen=True)
class Rules:
    """Which rows count, and what margin they get. All are shares."""

    threshold: float
    reliability_margin: float
    min_ram: float
    #: Whether some zones are outside the coupled region.
    is_partial: bool


class DomainRows:
    """Finds the rows. They are `Overloads`, of which snapshot, flow and limit mean nothing."""

    def __init__(self, flows: ZonalFlows, schedule: Schedule, rules: Rules) -> None:
        self.flows = flows
        self._rules = rules
        self._contingencies = contingencies = flows.contingencies
        branches = contingencies.grid.limited.branches
        after = (contingencies.emergency.limits(schedule.s_nom, x) for x in contingencies.sizes)
        ratings = [contingencies.grid.normal_limits(schedule.s_nom), *after]
        #: In MW, by the size of a contingency, snapshot and branch.
        self._ratings = np.array([x[flows.snapshots][:, branches] for x in ratings])

    def margins(self, rows: Overloads, t: Ints) -> dict[str, Floats]:
        """Return the margin and its terms in MW. `t` is a snapshot for each row, or a column."""
        rules = self._rules
        f_max = self._ratings[rows.size, t, rows.quantity]
        f0 = _of_rows(self.flows.constant, rows, t)
        least = rules.min_ram * np.where(np.isinf(f_max), 0, f_max)
        terms = {"f_max": f_max, "f0": f0}
        if rules.is_partial:
            terms["f_uaf"] = _of_rows(self.flows.unscheduled, rows, t)
            least = np.maximum(_CORE_FLOOR * f_max, least - terms["f_uaf"])
        return terms | {"ram": np.maximum(f_max * (1 - rules.reliability_margin) - f0, least)}

    def reference_flows(self, rows: Overloads, t: Ints) -> Floats:
        """Return the base case's MW on each row in its snapshot."""
        return _of_rows(self.flows.reference, rows, t)

    def every(self) -> Iterator[Overloads]:
        """Yield in parts all rows that count."""
        yield self._intact()
        for members, lost, lodf in self._batches():
            contingency, branch = np.nonzero(np.ones(lodf[:, 0].shape, bool))
            pairs = _pairs(members, lost, lodf, contingency, branch)
            yield _in_both_directions(self._counted(pairs))

    def bounding(self) -> Iterator[tuple[int, Overloads]]:
        """Yield each snapshot with the rows that no others imply."""
        intact = self._intact()
        reach = self._reach(Overloads.join([intact, self._strongest()]))
        rows = Overloads.join([intact, *self._within_reach(reach)])
        if not len(rows):
            return
        implied = ImpliedRows(terms_of(self.flows.reduced, rows))
        for t in range(len(self.flows.snapshots)):
            at = np.array([t])
            ram = self.margins(rows, at)["ram"]
            among = np.flatnonzero(_most_flow(reach, rows, at) > ram - _ROOM)
            yield t, rows[implied.needed(ram, among)]

    def _intact(self) -> Overloads:
        branch = np.arange(self._ratings.shape[2])
        none = np.zeros(len(branch))
        rows = Overloads.intact(0 * branch, branch, none + 1, none, none)
        return _in_both_directions(self._counted(rows))

    def _batches(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the outages, the lost branches and the factors of some contingencies at a time."""
        grid = self._contingencies.grid
        zones = self.flows.on_zones.shape[1]
        for size in self._contingencies.sizes:
            count = max(1, 4 * _AT_ONCE // (len(grid.limited) * size * zones))
            for batch in self._contingencies.batches(size, count):
                lodf = grid.factors.lodf(batch.branches, batch.share)
                yield batch.members, batch.branches, lodf[:, :, grid.limited.branches]

    def _counted(self, rows: Overloads) -> Overloads:
        """Keep the rows of rated branches that cross a border, or that trade loads enough."""
        flows = self.flows
        has_zone = flows.has_zone[rows.quantity]
        ptdf = terms_of(flows.on_zones, rows)
        spread = np.where(has_zone, ptdf, -np.inf).max(1) - np.where(has_zone, ptdf, np.inf).min(1)
        is_significant = flows.crosses[rows.quantity] | (spread >= self._rules.threshold - 1e-12)
        is_rated = np.isfinite(self._ratings.min(1))[rows.size, rows.quantity]
        is_left = self._contingencies.remaining(rows.members, rows.quantity) > 0
        return rows[is_significant & is_rated & is_left]

    def _strongest(self) -> Overloads:
        """Return for each branch the rows of the outages that can add the most to its flow."""
        size = np.linalg.norm(self.flows.reduced, axis=1)
        best = Overloads.join([])
        for members, lost, lodf in self._batches():
            gain = np.einsum("cm,cmb->cb", size[lost], np.abs(lodf))
            contingency = np.argsort(-gain, axis=0)[: _STRONGEST_OUTAGES + lost.shape[1]].ravel()
            branch = np.resize(np.arange(len(size)), len(contingency))
            rows = _pairs(members, lost, lodf, contingency, branch)
            rows = replace(rows, flow=gain[contingency, branch])
            best = Overloads.join([best, self._counted(rows)])
            best = best[rank_within(best.quantity, best.flow) < _STRONGEST_OUTAGES]
        return _in_both_directions(best)

    def _reach(self, rows: Overloads) -> Floats:
        """Return the most that some rows let the market send, by direction, snapshot and branch."""
        reduced = self.flows.reduced
        count = len(self.flows.snapshots)
        if not len(rows):
            return np.zeros((2, count, len(reduced)))
        implied = ImpliedRows(terms_of(reduced, rows))
        sample = np.unique(np.linspace(0, count - 1, _SAMPLED_SNAPSHOTS).astype(int))
        every = np.arange(len(rows))
        needed = [implied.needed(self.margins(rows, t[None])["ram"], every) for t in sample]
        rows = rows[np.unique(np.concatenate(needed))]
        maxima = Maxima(terms_of(reduced, rows), np.vstack([reduced, -reduced]))
        each = np.arange(2 * len(reduced))
        reach = []
        for t in range(count):
            ram = self.margins(rows, np.array([t]))["ram"]
            reach.append(maxima.lower(ram, each, np.arange(len(rows)), np.zeros(len(each))))
        return np.reshape(reach, (count, 2, len(reduced))).transpose(1, 0, 2)

    def _within_reach(self, reach: Floats) -> Iterator[Overloads]:
        """Yield the rows after outages that could reach their margin in any snapshot."""
        constant = np.array([self.flows.constant, -self.flows.constant])
        peak = (reach + constant).max((0, 1)).clip(0)
        all_snapshots = np.arange(len(self.flows.snapshots))[:, None]
        for members, lost, lodf in self._batches():
            ratings = self._ratings[members.shape[1]] * (1 - self._rules.reliability_margin)
            room = (ratings - reach - constant).min(1) - _ROOM
            gain = np.einsum("cm,cmb->cb", peak[lost], np.abs(lodf))
            side, contingency, branch = np.nonzero(gain > room[:, None])
            rows = _pairs(members, lost, lodf, contingency, branch)
            rows = self._counted(replace(rows, direction=1.0 - 2 * side))
            parts = 1 + len(rows) * len(all_snapshots) // _AT_ONCE
            for part in (rows[x] for x in np.array_split(np.arange(len(rows)), parts)):
                ram = self.margins(part, all_snapshots)["ram"]
                is_reached = _most_flow(reach, part, all_snapshots) > ram - _ROOM
                yield part[np.flatnonzero(is_reached.any(0))]


def terms_of(by_branch: Floats, rows: Overloads) -> Floats:
    """Return the rows of a matrix of branches by variables, after each outage and with its sign."""
    gained = np.einsum("rm,rmv->rv", rows.factor, by_branch[rows.lost])
    return rows.direction[:, None] * (by_branch[rows.quantity] + gained)


def _of_rows(flows: Floats, rows: Overloads, t: Ints) -> Floats:
    gained = (rows.factor * flows[t[..., None], rows.lost]).sum(-1)
    return rows.direction * (flows[t, rows.quantity] + gained)


def _most_flow(reach: Floats, rows: Overloads, t: Ints) -> Floats:
    """Return a bound on what the market can add to each row."""
    factor = rows.direction[:, None] * rows.factor
    of_lost = reach[(factor < 0).astype(int), t[..., None], rows.lost]
    own = reach[(rows.direction < 0).astype(int), t, rows.quantity]
    return own + (np.abs(factor) * of_lost).sum(-1)


def _pairs(members: Ints, lost: Ints, lodf: Floats, contingency: Ints, branch: Ints) -> Overloads:
    none = np.zeros(len(branch))
    factor = lodf[contingency, :, branch]
    return Overloads(
        members[contingency], 0 * branch, branch, none + 1, none, none, lost[contingency], factor
    )


def _in_both_directions(rows: Overloads) -> Overloads:
    both = rows[np.arange(len(rows)).repeat(2)]
    return replace(both, direction=np.resize([1.0, -1.0], len(both)))
