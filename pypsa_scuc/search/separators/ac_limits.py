"""The separator of AC overloads. Each lowers the DC limit of its own branch in its own state.

A lowered limit is an estimate, so a search with such rows proves no bound.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.ac import findings
from pypsa_scuc.ac.engines import Complexes
from pypsa_scuc.ac.network import Commitment
from pypsa_scuc.ac.screener import AcOverload, AcScreener, AcStates, Place
from pypsa_scuc.arrays import Bools, Floats, values_at
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.outaged import Key, State
from pypsa_scuc.model.separation import Purpose, SeparationResult, Separator
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.failed_states import peak_and_valley_first
from pypsa_scuc.search.separators.lowered_limits import NEAR, LoweredLimits
from pypsa_scuc.search.separators.lowered_rows import LoweredRows
from pypsa_scuc.subproblem.state_lp import RemedialAction


@dataclass(eq=False)
class AcOutcome:
    """All AC states of one snapshot of a schedule."""

    fingerprint: bytes
    #: The worst ones, and how many states have no solution and how many voltages are out of band.
    violations: list[pd.DataFrame] = field(default_factory=list)
    unsolved: int = 0
    voltages: int = 0
    #: All that are beyond the tolerance. These give the verdict.
    overloads: dict[Place, AcOverload] = field(default_factory=dict)
    #: Those after single outages.
    actions: dict[State, RemedialAction] = field(default_factory=dict)


class AcSeparator:
    """Keeps the lowered limits beside a DC separator. Once it `measures`, it also finds them."""

    def __init__(self, master: Master, dc: Separator, lowered: LoweredLimits) -> None:
        self.master = master
        self.lowered = lowered
        self.measures = False
        self.has_choices = dc.has_choices
        #: By snapshot, from the latest screening of all its states.
        self.outcomes: dict[int, AcOutcome] = {}
        self._measured: dict[int, bytes] = {}
        self._starts: dict[int, Complexes] = {}
        self._dc = dc
        self._rows = LoweredRows(master, lowered)
        self._states = master.screening.here.states

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        result = self._dc.separate(x, purpose)
        screener = self.screener(x)
        missed = self._rows.missed(x)
        changed = self._rows.enforce(screener, missed)
        is_complete = result.is_complete and not changed
        if self.measures:
            is_complete &= not result.added
            if is_complete:
                changed = self._measure_in_turn(screener, x, missed)
            is_complete &= not changed and not missed
        return replace(result, added=result.added + changed, is_complete=is_complete)

    def _measure_in_turn(self, screener: AcScreener, x: Floats, missed: dict[Place, float]) -> int:
        """Solve ever more states until some rows move, and return their number."""
        # What fails in one snapshot mostly fails in others, so two go ahead of the rest.
        grid = screener.contingencies.grid
        order = peak_and_valley_first(grid, np.ones(len(grid.snapshots), bool))
        changed = self._measure(screener, self._likely(screener), missed) or self.give_way(x)
        for snapshots in (order[:2], order[2:]):
            changed = changed or self._measure(screener, self._all(screener, snapshots), missed)
        return changed or self._settle(screener)

    def give_way(self, x: Floats) -> int:
        """Raise or waive the limits that a point misses; return how many rows that moves."""
        if not (missed := self._rows.missed(x)):
            return 0
        self.lowered.give_way(missed)
        return self._rows.move(self.master.rows.schedule(x))

    def _settle(self, screener: AcScreener) -> int:
        """Deal with the overloads that have moved no row; return how many rows that moves."""
        lowered = self.lowered
        # Those that have waited for worse states of their branch get their own limits.
        while any(x not in lowered.limits.get(state, ()) for state, x in lowered.overloads):
            before = lowered.changes
            if changed := self._measure(screener, self._likely(screener), {}):
                return changed
            if lowered.changes == before:
                break
        if lowered.waived >= lowered.overloads.keys():
            return 0
        lowered.waived |= lowered.overloads.keys()
        return self._rows.move(screener.schedule)

    def screener(self, x: Floats) -> AcScreener:
        """Return the AC screener of a point of the master."""
        base = self.master.base
        tables = base.tables
        at = self.master.contingencies.positions
        units = tables.static("Generator").index
        shape = len(tables.snapshots), len(units)
        status, output = (
            np.broadcast_to(base.matrices.columns(f"Generator-{attr}", units), shape)[at]
            for attr in ("status", "p")
        )
        none = np.full((len(tables.snapshots), len(tables.static("Load"))), -1)
        commitment = Commitment.of(
            tables,
            is_on=values_at(x, status, 1) > tolerances.WHOLE,
            output=values_at(x, output),
            p_nom_opt=values_at(x, base.matrices.columns("Generator-p_nom", units)),
            unserved=values_at(x, base.ledger.series.get(("Load", "unserved"), none)[at]),
        )
        schedule = self.master.rows.schedule(x)
        return AcScreener(self._states, self.lowered.network, schedule, commitment, self._starts)

    @property
    def overloads(self) -> dict[Place, AcOverload]:
        """Those of the point that has passed last."""
        return {place: x for own in self.outcomes.values() for place, x in own.overloads.items()}

    def summary(self, x: Floats, among: Bools) -> tuple[pd.DataFrame, int, int]:
        """Return the `AcOutcome` figures of some snapshots, for the point that has passed last."""
        outcomes = [own for t, own in self.outcomes.items() if among[t]]
        table = findings.worst_first(*(part for own in outcomes for part in own.violations))
        with suppress(Stop):
            table = findings.with_cures(self.screener(x), table)
        return table, sum(own.unsolved for own in outcomes), sum(own.voltages for own in outcomes)

    def _likely(self, screener: AcScreener) -> Iterator[AcStates]:
        """Yield the intact grid, the states with a lowered limit, and the worst of each branch.

        A snapshot is left out if it is as before, and nothing is to be done in it.
        """
        schedule = screener.schedule
        fingerprints = screener.fingerprints()
        due = {t for t, own in enumerate(fingerprints) if self._measured.get(t) != own}
        due |= {t for (_, t), _ in self.lowered.overloads.keys() - self.lowered.waived}
        self._measured = dict(enumerate(fingerprints))
        limit = schedule.limits(screener.contingencies.emergency, 1).copy()
        branches = schedule.limited.branches
        for found in screener.solve(screener.intact(due)):
            yield found
            # What AC adds to a flow without an outage, it mostly adds after one too.
            added = (np.abs(found.ac.power[0]).max(0) - np.abs(found.dc[0])).clip(0)
            limit[found.snapshot, branches] -= np.nan_to_num(added)
        limit[:, branches] = NEAR * limit[:, branches].clip(0)
        near = self._states.flows.of_size(schedule, 1, 0.0, limit)
        worst = Overloads.join([x.worst_of_each_quantity() for x in near]).worst_of_each_quantity()
        wanted: dict[Key, set[int]] = defaultdict(set)
        for t, outage in zip(worst.snapshot.tolist(), worst.members[:, 0].tolist()):
            wanted[outage,].add(t)
        for key, t in {*self.lowered.limits, *(state for state, _ in self.lowered.overloads)}:
            wanted[key].add(t)
        wanted |= dict.fromkeys(self.lowered.suspects, due)
        wanted = {key: own & due for key, own in wanted.items() if key and own & due}
        yield from screener.solve(self._states.cases(wanted))

    def _all(self, screener: AcScreener, snapshots: list[int]) -> Iterator[AcStates]:
        """Solve every state of the snapshots that have changed, and yield the parts that fail."""
        outcomes = {}
        fingerprints = screener.fingerprints()
        for t in snapshots:
            if t not in self.outcomes or self.outcomes[t].fingerprint != fingerprints[t]:
                outcomes[t] = AcOutcome(fingerprints[t])
        for found in screener.every(self.master.screening, list(outcomes)):
            outcome = outcomes[found.snapshot]
            table = findings.violations(screener, found)
            outcome.violations.append(table)
            if sum(map(len, outcome.violations)) > findings.MOST_ROWS:
                outcome.violations = [findings.worst_first(*outcome.violations)]
            outcome.unsolved += int((~found.ac.converged).sum())
            outcome.voltages += int((table.component == "Bus").sum())
            outcome.actions |= {x.state: x for x in found.actions if x.outaged.size == 1}
            outcome.overloads |= found.overloads
            # To settle what is within the tolerance would take all these power flows again.
            if not self.lowered.waived.issuperset(found.overloads):
                by_loading = sorted(found.overloads, key=found.overloads.__getitem__)
                worst = {branch: key for (key, _), branch in by_loading}
                self.lowered.suspects.update(filter(None, worst.values()))
                self._measured.clear()
                yield found
        self.outcomes |= outcomes

    def _measure(
        self, screener: AcScreener, states: Iterable[AcStates], missed: dict[Place, float]
    ) -> int:
        """Set the limits by some power flows; return how many rows that adds or moves."""
        before = self.lowered.changes
        for found in states:
            self.lowered.take(found, missed)
        if self.lowered.changes == before:
            return 0
        return self._rows.move(screener.schedule) + self._rows.enforce(screener, missed)
