"""Screening of large contingencies by families: one remedial action clears many states.

A family is all contingencies that lose the same controls and leave the same islands. It first
gets the simplest action, a pro rata pick-up. Each state that this does not save gets an LP,
whose action is tried on the rest of the family. Every state is either shown an action that
works, or solved exactly.

A *unit outage* here is one that takes controls and no branch.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations, combinations_with_replacement, islice
from math import comb

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, in_parts
from pypsa_scuc.screening.branch_sets import BranchSets
from pypsa_scuc.screening.single_outages import CHUNK
from pypsa_scuc.screening.states import StateScreener, repeat
from pypsa_scuc.screening.unit_outages import kinds_of_unit_outages
from pypsa_scuc.subproblem.state_lp import RemedialAction
from pypsa_scuc.subproblem.statement import Subproblem, Subproblems

_SETS_AT_ONCE = 300_000
#: An action that loads no branch above this share of its rating serves many more states.
_MARGIN = 0.85


class FamilyScreener:
    """Yields the failing states of one size and snapshot.

    With `merge`, of units that are alike in a snapshot only one stands for all. The failures are
    then not all listed, but none is missed unless an identical one is listed.
    """

    def __init__(self, screener: StateScreener, merge: bool) -> None:
        self._screener = screener
        self._merge = merge
        self._contingencies = screener.contingencies
        self._controls = screener.contingencies.controls
        self._flows = screener.statement.flows
        self._loses = screener.contingencies.loses_control
        self._unit_outages = np.flatnonzero(self._loses.any(1))
        self._kept: dict[int, list[BranchSets]] = {}

    @property
    def applies(self) -> bool:
        """Whether each outage takes only branches or only controls, and there are branches."""
        is_mixed = any(x.branches and x.others for x in self._contingencies.outages)
        return not is_mixed and self._flows.stop > 0 and self._contingencies.only is None

    def failures(
        self, subproblems: Subproblems, size: int, t: int, implied: bool
    ) -> Iterator[RemedialAction]:
        """Yield the actions that leave a violation or priced shedding."""
        kinds = self._kinds(subproblems, size, t, implied)
        limit = subproblems.ratings[t, self._flows]
        for count in range(min(size, len(self._unit_outages)), -1, -1):
            for sets in self._branch_sets(size - count):
                for islands, rows in sets.groups:
                    at_once = max(1, CHUNK // max(len(rows), len(self._controls), len(limit)))
                    for units in _unit_sets(*kinds, count, at_once):
                        self._screener.flows.clock.check()
                        flows, works = self._pick_up(subproblems, t, units, islands)
                        excess = sets.excess(flows, limit, rows)
                        excess[~works] = np.maximum(excess[~works], 1)
                        for i in np.flatnonzero((excess > tolerances.ENFORCE).any(1)):
                            left = np.flatnonzero(excess[i] > tolerances.ENFORCE)
                            worst_first = rows[left[np.argsort(-excess[i, left])]]
                            yield from self._cover(subproblems, t, units[i], sets, worst_first)

    def _cover(
        self, subproblems: Subproblems, t: int, units: Ints, sets: BranchSets, rows: Ints
    ) -> Iterator[RemedialAction]:
        """Solve the first of some states, drop all that its action saves too, and go on."""
        controls = np.flatnonzero(self._loses[units].any(0))
        while len(rows):
            self._screener.flows.clock.check()
            outaged = sets.outaged(rows[0])
            key = tuple(sorted([*units.tolist(), *outaged.key]))
            subproblem = subproblems.of(replace(outaged, key=key, controls=controls), t)
            rows = rows[1:]
            action = self._with_margin(subproblem) if len(rows) else None
            action = action or self._screener.solve(subproblem, closest=not self._merge)
            if action.fails:
                yield action
            elif len(rows) and not action.outaged.opened:
                flows = subproblem.before_outage(action.change)[None, self._flows]
                excess = sets.excess(flows, subproblem.ratings[self._flows], rows)[0]
                rows = rows[excess > tolerances.ENFORCE]

    def _with_margin(self, subproblem: Subproblem) -> RemedialAction | None:
        """Return an action that aims well below the ratings, if it keeps the ratings themselves."""
        ratings = subproblem.ratings.copy()
        ratings[self._flows] *= _MARGIN
        action = self._screener.solver.solve(replace(subproblem, ratings=ratings))
        return None if action.priced > tolerances.ENFORCE else repeat(action, subproblem)

    def _branch_sets(self, count: int) -> Iterator[BranchSets]:
        """Yield the sets of `count` branch outages; keep them if one batch holds them all."""
        if count in self._kept:
            yield from self._kept[count]
            return
        outages = np.flatnonzero(~self._loses.any(1)).tolist()
        # The padding stands for no outage.
        for part in in_parts(combinations(outages, count) if count else [(-1,)], _SETS_AT_ONCE):
            batch = self._contingencies.enforced_among(np.array(part))
            batch = replace(batch, members=batch.members[:, :count])
            found = [BranchSets(batch, self._controls.grid)] if len(batch) else []
            if comb(len(outages), count) <= _SETS_AT_ONCE:
                self._kept[count] = found
            yield from found

    def _kinds(
        self, subproblems: Subproblems, size: int, t: int, implied: bool
    ) -> tuple[Ints, Ints]:
        """Return the unit outages, sorted by kind, and the kind of each."""
        units = self._unit_outages
        if not self._merge:
            return units, np.arange(len(units))
        return kinds_of_unit_outages(subproblems, units, size, t, implied)

    def _pick_up(
        self, subproblems: Subproblems, t: int, units: Ints, islands: Ints
    ) -> tuple[Floats, Bools]:
        """Balance each island pro rata; return the intact flows, and whether the room suffices.

        Only controls at a single bus take part. The LP may move the others.
        """
        bus, gain = self._controls.only_ports(t)
        in_island = np.eye(islands.max() + 1)[islands]
        has_failed = self._loses[units].any(1)
        change = -subproblems.schedule.controls.value[t] * has_failed
        missing = -subproblems.schedule.injection[t] @ in_island - change @ (
            self._controls.injection(t) @ in_island
        )
        room = np.minimum(subproblems.room[:, t], 1e9) * np.abs(gain) * ~self._controls.is_priced
        more, less = np.where(gain > 0, room, room[::-1])
        is_shedding = self._controls.is_shedding
        for sign, own in (
            (1, more * ~is_shedding),
            (-1, less * ~is_shedding),
            (1, more * is_shedding),
        ):
            own = own * ~has_failed
            total = own @ in_island[bus]
            taken = np.clip(sign * missing, 0, total)
            share = (taken / np.maximum(total, 1e-30))[:, islands[bus]]
            change += sign * share * own / np.where(gain == 0, 1, gain)
            missing -= sign * taken
        beyond_limit = taken.sum(1) - subproblems.ratings[t, subproblems.statement.shedding]
        works = np.maximum(np.abs(missing).sum(1), beyond_limit) <= tolerances.ENFORCE / 10
        sensitivity = subproblems.statement.sensitivity(t)[self._flows]
        return subproblems.schedule.flows[t] + change @ sensitivity.T, works


def _unit_sets(units: Ints, kind: Ints, count: int, at_once: int) -> Iterator[Ints]:
    """Yield the sets of `count` unit outages, one for each choice among equal kinds."""
    if not count:
        yield np.zeros((1, 0), int)
        return
    first, sizes = np.unique(kind, return_index=True, return_counts=True)[1:]
    remaining = combinations_with_replacement(range(len(first)), count)
    while len(kinds := np.fromiter(chain.from_iterable(islice(remaining, at_once)), int)):
        kinds = kinds.reshape(-1, count)
        earlier = (kinds[:, :, None] == kinds[:, None, :]) & np.tri(count, k=-1, dtype=bool)
        nth = earlier.sum(2)
        if (possible := (nth < sizes[kinds]).all(1)).any():
            yield units[(first[kinds] + nth)[possible]]
