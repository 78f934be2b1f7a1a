"""The separator of AC overloads. Each lowers the DC limit of its own branch in its own state.

A lowered limit is an estimate, so a search with such rows proves no bound.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.ac import findings
from pypsa_scuc.ac.network import Commitment
from pypsa_scuc.ac.screener import AcOverload, AcScreener, AcStates, Place
from pypsa_scuc.arrays import Bools, Floats, sparse, values_at
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.outaged import Key, OutagedGrid, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.flow_rows import LimitUse
from pypsa_scuc.model.separation import Purpose, SeparationResult, Separator
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.failed_states import peak_and_valley_first
from pypsa_scuc.search.separators.lowered_limits import NEAR, LoweredLimits
from pypsa_scuc.subproblem.benders_cuts import benders_cuts
from pypsa_scuc.subproblem.state_lp import Multipliers, RemedialAction

#: To miss a limit by 1 MW costs so many times the highest cost, within what solvers handle well.
_DEARER = 1e3
_HIGHEST_PRICE = 1e6


@dataclass(eq=False)
class AcOutcome:
    """All AC states of one snapshot of a schedule."""

    fingerprint: bytes
    #: The worst ones, and how many states have no solution and how many voltages are out of band.
    violations: pd.DataFrame = field(default_factory=findings.no_violations)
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
        self._dc = dc
        self._states = master.screening.here.states
        #: The rows that use lowered limits, with their ratings and upper bounds before that.
        self._uses: list[tuple[LimitUse, list[Place | None], Floats, Floats]] = []
        #: The column for the MW by which each limit is missed, and the price of that.
        self._slack: dict[Place, int] = {}
        dearest = np.abs(master.base.matrices.program.cost).max(initial=1)
        self._price = max(min(_DEARER * dearest, _HIGHEST_PRICE), 10 * dearest)
        self._seen: set[Hashable] = set()

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        result = self._dc.separate(x, purpose)
        screener = self.screener(x)
        missed = self.missed(x)
        changed = self._enforce(screener, missed)
        is_complete = result.is_complete and not changed
        if self.measures:
            is_complete &= not result.added
            if is_complete:
                changed = self._measure(screener, self._likely(screener), missed)
                changed = changed or self.give_way(x)
                # What fails in one snapshot mostly fails in others, so two go ahead of the rest.
                grid = screener.contingencies.grid
                order = peak_and_valley_first(grid, np.ones(len(grid.snapshots), bool))
                for snapshots in (order[:2], order[2:]):
                    states = self._all(screener, snapshots)
                    changed = changed or self._measure(screener, states, missed)
                changed = changed or self._settle(screener)
            is_complete &= not changed and not missed
        return replace(result, added=result.added + changed, is_complete=is_complete)

    def missed(self, x: Floats) -> dict[Place, float]:
        """Return the MW by which a point misses each limit."""
        slack = values_at(x, np.array(list(self._slack.values()), int))
        return {place: mw for place, mw in zip(self._slack, slack) if mw > tolerances.ENFORCE}

    def give_way(self, x: Floats) -> int:
        """Raise or waive the limits that a point misses; return how many rows that moves."""
        if not (missed := self.missed(x)):
            return 0
        self.lowered.give_way(missed)
        return self._move_rows(self.master.rows.schedule(x))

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
        return self._move_rows(screener.schedule)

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
        return AcScreener(self._states, self.lowered.network, schedule, commitment)

    @property
    def overloads(self) -> dict[Place, AcOverload]:
        """Those of the point that has passed last."""
        return {place: x for own in self.outcomes.values() for place, x in own.overloads.items()}

    def summary(self, x: Floats, among: Bools) -> tuple[pd.DataFrame, int, int]:
        """Return the `AcOutcome` figures of some snapshots, for the point that has passed last."""
        outcomes = [own for t, own in self.outcomes.items() if among[t]]
        table = findings.worst_first(*(own.violations for own in outcomes))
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
            outcome.violations = findings.worst_first(outcome.violations, table)
            outcome.unsolved += int((~found.ac.converged).sum())
            outcome.voltages += int((findings.beyond_band(screener, found) != 0).sum())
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
        return self._move_rows(screener.schedule) + self._enforce(screener, missed)

    def _enforce(self, screener: AcScreener, missed: dict[Place, float]) -> int:
        """Add rows for the limits that a schedule misses by more than it pays for."""
        wanted: dict[Key, list[int]] = defaultdict(list)
        for key, t in self.lowered.limits:
            wanted[key].append(t)
        by_size: dict[int, list[RemedialAction]] = defaultdict(list)
        intact = screener.intact(wanted.pop((), []))
        for outaged, snapshots in [*intact, *self._states.cases(wanted)]:
            for t in snapshots:
                by_size[outaged.size] += self._proofs(screener, outaged, t, missed)
        for proofs in filter(None, by_size.values()):
            self._add_rows(proofs)
        added = sum(map(len, by_size.values()))
        if added:
            self._move_rows(screener.schedule)
        return added

    def _proofs(
        self, screener: AcScreener, outaged: OutagedGrid, t: int, missed: dict[Place, float]
    ) -> list[RemedialAction]:
        """Return what proves that a state misses its lowered limits, unless the master has it."""
        state = outaged.key, t
        subproblem = screener.subproblem(outaged, t)
        limits = self.lowered.in_force(state)
        ratings = subproblem.ratings.copy()
        for branch, limit in limits.items():
            ratings[branch] = min(ratings[branch], limit + missed.get((state, branch), 0))
        is_corrective = outaged.size and screener.contingencies.security.mode == "corrective"
        if is_corrective and self.has_choices:
            # The limits were measured on the topology that the DC problem chooses.
            outaged = self._states.solve(subproblem).outaged
        subproblem = replace(subproblem, outaged=outaged, ratings=ratings)
        values = subproblem.values()
        excess = subproblem.excess(values)
        if excess.max() <= tolerances.SECURE:
            return []
        if is_corrective:
            action = self._states.solver.solve(subproblem)
            actions = [action] * (action.violation > tolerances.SECURE)
        else:
            # With no action to take, each limit is its own proof.
            branches = [x for x in limits if excess[x] > tolerances.SECURE]
            no_change = np.zeros(subproblem.room.shape[1])
            proofs = (Multipliers(np.array([x]), np.sign(values[[x]]), False) for x in branches)
            actions = [
                RemedialAction(outaged, t, no_change, values, subproblem.bounds, 0, 0, x)
                for x in proofs
            ]
        cuts = {(x.cut, *sorted(limits.keys() & set(x.multipliers.rows))): x for x in actions}
        new = [x for cut, x in cuts.items() if cut not in self._seen]
        self._seen.update(cuts)
        return new

    def _add_rows(self, proofs: list[RemedialAction]) -> None:
        """Add a row for each proof, for contingencies of one size.

        (A1)  left side of (B1), with the lowered limits <= sum(weight * MW that each is missed by)
        """
        rows = self.master.rows
        entries = [
            (row, self._slack_column((proof.state, branch)), abs(weight))
            for row, proof in enumerate(proofs)
            for branch, weight in zip(proof.multipliers.rows.tolist(), proof.multipliers.weights)
            if branch in self.lowered.in_force(proof.state)
        ]
        slack = sparse((len(proofs), rows.program.columns), *entries)
        if proofs[0].outaged.size:
            terms = benders_cuts(self._states.statement, proofs)
            self.master.states.add([x.state for x in proofs], terms, -slack)
        else:
            at = np.array([x.snapshot for x in proofs])
            branches = np.concatenate([x.multipliers.rows for x in proofs])
            direction = np.concatenate([x.multipliers.weights for x in proofs])
            rows.add_rows_of(Overloads.intact(at, branches, direction, 0.0 * at, 0.0 * at), slack)
        use = rows.limit_uses[-1]
        keys = [tuple(x for x in members if x >= 0) for members in use.members.tolist()]
        places = zip(zip(keys, use.snapshot.tolist()), use.quantity.tolist())
        lowered = [x if x[1] in self.lowered.in_force(x[0]) else None for x in places]
        self._uses.append((use, lowered, use.per_unit.copy(), rows.program.row_upper[use.rows]))

    def _slack_column(self, place: Place) -> int:
        if place not in self._slack:
            self._slack[place] = self.master.rows.program.add_columns(1, cost=self._price).item()
        return self._slack[place]

    def _move_rows(self, schedule: Schedule) -> int:
        """Give our rows the limits as they are now; return how many have moved."""
        program = self.master.rows.program
        upper = program.row_upper.copy()
        for use, places, per_unit, at_full_ratings in self._uses:
            limits = [
                self.lowered.in_force(x[0]).get(x[1], np.inf) if x else np.inf for x in places
            ]
            s_nom = schedule.s_nom[use.quantity]
            ratings = per_unit * s_nom - schedule.loss[use.snapshot, use.quantity]
            lowering = (ratings - limits).clip(0)
            upper[use.rows] = at_full_ratings
            np.subtract.at(upper, use.rows, use.weight * lowering)
            use.per_unit[:] = per_unit - lowering / np.maximum(s_nom, tolerances.SECURE)
        (moved,) = np.nonzero(upper != program.row_upper)
        if len(moved):
            program.change("row_upper", moved, upper[moved])
        return len(moved)
