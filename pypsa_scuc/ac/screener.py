"""States in AC beside DC, each with its remedial action."""

import os
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import starmap
from typing import NamedTuple

import numpy as np
from loky import cpu_count

from pypsa_scuc import tolerances
from pypsa_scuc.ac.engines import Complexes, has_fast_engine
from pypsa_scuc.ac.network import AcNetwork, Commitment
from pypsa_scuc.ac.power_flow import AcFlows, Change, PowerFlows, in_service
from pypsa_scuc.arrays import Bools, Floats, Ints, in_parts
from pypsa_scuc.grid.outaged import Key, OutagedGrid, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.single_outages import CHUNK
from pypsa_scuc.screening.states import Cases, StateScreener, smallest_action
from pypsa_scuc.screening.workers import Screening
from pypsa_scuc.solvers.highs_calls import releasing_scheduler
from pypsa_scuc.subproblem.state_lp import RemedialAction
from pypsa_scuc.subproblem.statement import Subproblem
from pypsa_scuc.threads import on_threads

#: Per unit of a rating. A lowered limit aims at the first loading. One above the second is an
#: overload, and a schedule with one above the third is not secure.
AIM = 0.999
FULL = 1.0001
TOLERATED = 1.005
#: The trials for an action that also holds in AC.
_TRIALS = 10
#: The intact power flows of so many snapshots are kept, as starts.
_KEPT = 48
#: The most contingencies in one task.
_AT_ONCE = 2000
#: On a smaller grid, threads would only wait for each other.
_BUSES_FOR_THREADS = 200
_MOST_THREADS = 8
#: A branch in a state.
Place = tuple[State, int]


class AcOverload(NamedTuple):
    """A loading above the tolerance, its rating in MVA, and whether reactive flow alone is more."""

    loading: float
    rating: float
    is_reactive: bool


@dataclass(frozen=True, eq=False)
class AcStates:
    """Some states of one snapshot, a row for each. The columns are branches."""

    snapshot: int
    #: With what is switched, and the change of each control.
    changes: list[Change]
    #: The DC flows in MW, and the ratings in MVA. As in DC, a branch that has lost a circuit is
    #: scaled up to its full size.
    dc: Floats
    limit: Floats
    #: The share of each branch that is in service.
    left: Floats
    ac: AcFlows
    #: By end and branch: the MVA that the rating allows at the voltage there.
    allowed: Floats
    #: Of the states that need one.
    actions: Sequence[RemedialAction] = ()

    @cached_property
    def dc_loading(self) -> Floats:
        """Per unit of the rating."""
        return np.abs(self.dc) / np.maximum(self.limit, 1e-9)

    @cached_property
    def loading(self) -> Floats:
        """At the fuller end. A branch between DC buses has its DC loading."""
        by_end = np.abs(self.ac.power)
        by_end /= np.maximum(self.allowed, 1e-9)
        loading = np.maximum(by_end[:, 0], by_end[:, 1])
        is_dc = np.isnan(loading) & self.ac.converged[:, None]
        return np.where(is_dc, self.dc_loading, loading) if is_dc.any() else loading

    @cached_property
    def overloads(self) -> dict[Place, AcOverload]:
        """Those beyond the tolerance."""
        rows, branches = np.nonzero(self.loading > TOLERATED)
        ratings = self.limit[rows, branches] * self.left[rows, branches]
        found = zip(self.loading[rows, branches], ratings, self._is_reactive(rows, branches))
        states = [(self.changes[row][0].key, self.snapshot) for row in rows]
        return {place: AcOverload(*x) for place, x in zip(zip(states, branches.tolist()), found)}

    def dc_limits(self, rows: Ints, branches: Ints) -> Floats:
        """Return the DC flows at which some branches would have an AC loading of `AIM`."""
        power = self.ac.power[rows, :, branches]
        allowed = AIM * self.allowed[rows, :, branches]
        room = np.sqrt(np.maximum(allowed**2 - power.imag**2, 0)) - np.abs(power.real)
        step = np.nan_to_num(room.min(1), nan=np.inf) / self.left[rows, branches]
        # Less active flow also draws less reactive power, so that is worth a try.
        step = np.where(self._is_reactive(rows, branches), -self.limit[rows, branches] / 3, step)
        return np.abs(self.dc[rows, branches]) + step

    def _is_reactive(self, rows: Ints, branches: Ints) -> Bools:
        reactive = np.abs(self.ac.power[rows, :, branches].imag)
        return np.any(reactive > self.allowed[rows, :, branches], axis=1)


class AcScreener:
    """Solves the states of one schedule on one topology.

    `starts` has intact voltages by snapshot, from a schedule like this one. It gets the new ones.
    """

    def __init__(
        self,
        states: StateScreener,
        network: AcNetwork,
        schedule: Schedule,
        commitment: Commitment,
        starts: dict[int, Complexes] | None = None,
    ) -> None:
        self._starts = {} if starts is None else starts
        self.states = states
        self.contingencies = states.contingencies
        self.network = network
        self.schedule = schedule
        self.commitment = commitment
        self._branches = schedule.limited.branches
        self._is_corrective = self.contingencies.security.mode == "corrective"
        self._at_once = min(max(CHUNK // max(len(schedule.limited), 1), 64), _AT_ONCE)
        self._lock = threading.Lock()
        self._flows = lru_cache(_KEPT)(partial(self._power_flows, commitment))

    def fingerprints(self) -> list[bytes]:
        """Return for each snapshot what its power flows depend on."""
        units = np.hstack(list(vars(self.commitment).values())).round(6)
        return [self.schedule.fingerprint(t) + own.tobytes() for t, own in enumerate(units)]

    def intact(self, snapshots: Iterable[int]) -> Cases:
        """Return the states without an outage."""
        return [(OutagedGrid.intact(len(self.schedule.limited)), snapshots)]

    def subproblem(self, outaged: OutagedGrid, t: int) -> Subproblem:
        """Return the DC problem of a state. That of the intact grid has the normal ratings."""
        found = self.states.subproblems(self.schedule, max(outaged.size, 1)).of(outaged, t)
        if outaged.size:
            return found
        ratings = found.ratings.copy()
        ratings[self.states.statement.flows] = self.schedule.normal[t]
        return replace(found, ratings=ratings)

    def solve(self, cases: Cases) -> Iterator[AcStates]:
        """Yield some states in parts, each of one snapshot."""
        return self._of_snapshots(self._by_snapshot(cases))

    def _by_snapshot(self, cases: Cases) -> Iterator[tuple[list[OutagedGrid], int]]:
        for part in in_parts(cases, self._at_once):
            by_snapshot = defaultdict(list)
            for outaged, snapshots in part:
                for t in snapshots:
                    by_snapshot[t].append(outaged)
            yield from ((grids, t) for t, grids in sorted(by_snapshot.items()))

    def _of_snapshots(self, parts: Iterable[tuple[list[OutagedGrid], int]]) -> Iterator[AcStates]:
        """Solve some parts in their order. The engine leaves other threads free to run."""
        is_large = self.network.buses >= _BUSES_FOR_THREADS and has_fast_engine()
        # Workers set this to 1.
        if not is_large or os.environ.get("OMP_NUM_THREADS") == "1":
            return starmap(self.of_snapshot, parts)
        return on_threads(self.of_snapshot, parts, min(cpu_count(), _MOST_THREADS))

    def every(self, screening: Screening, snapshots: list[int]) -> Iterator[AcStates]:
        """Yield the intact grid and all enforced states in some snapshots, from the workers."""
        yield from self.solve(self.intact(snapshots))
        for size in self.contingencies.sizes if snapshots else ():
            grids = (outaged for outaged, _ in self.states.every(size, np.zeros(0, bool)))
            parts = ((x, t) for x in in_parts(grids, self._at_once) for t in snapshots)
            if self.contingencies.security.workers == 1:
                # This screener has the intact power flows already.
                yield from self._of_snapshots(parts)
            else:
                shared = self.network, self.schedule, self.commitment
                yield from screening.map(_task, ((*shared, *x) for x in parts))

    def after(
        self,
        t: int,
        subproblems: list[Subproblem],
        changes: list[Change],
        commitment: Commitment | None = None,
    ) -> AcStates:
        """Return the flows after given actions, and if given with other units running."""
        flows = self._flows(t) if commitment is None else self._power_flows(commitment, t)
        switched = [
            x if x.outaged is y else replace(x, outaged=y)
            for x, (y, _) in zip(subproblems, changes)
        ]
        dc = np.array([x.values(y if y.any() else None) for x, (_, y) in zip(switched, changes)])
        bounds = np.array([x.ratings for x in switched])[:, self._branches]
        # In AC a flow includes its loss.
        limit = bounds + self.schedule.loss[t, self._branches]
        left = in_service(self.contingencies.grid, [outaged for outaged, _ in changes])
        ac = flows.of(changes, left)
        limit[left == 0] = np.inf
        ends = np.array([self.network.branches.bus0, self.network.branches.bus1])[:, self._branches]
        current = self.network.rated_current
        # A rating in MVA reads the last column, which is 1 whatever the voltage.
        voltage = np.c_[np.nan_to_num(ac.voltage, nan=1), np.ones(len(changes))]
        is_in_mva = np.isnan(current)
        allowed = voltage.T[np.where(is_in_mva, -1, ends)].transpose(2, 0, 1)
        allowed *= np.where(is_in_mva, 1, current)
        allowed *= (limit * np.where(left > 0, left, 1))[:, None]
        allowed[..., ~self.network.is_ac[ends[0]]] = np.nan
        return AcStates(t, changes, dc[:, self._branches], limit, left, ac, allowed)

    def _power_flows(self, commitment: Commitment, t: int) -> PowerFlows:
        shared = self.network, self.contingencies, self.schedule
        flows = PowerFlows(*shared, commitment, t, self._starts.get(t))
        self._starts[t] = flows.intact_voltage
        return flows

    def of_snapshot(self, grids: list[OutagedGrid], t: int) -> AcStates:
        """Return some states after their smallest action, which with ``ac`` also suits AC."""
        self.states.flows.clock.check()
        subproblems = {x.key: self.subproblem(x, t) for x in grids}
        acting = [(x, [t]) for x in grids if self._is_corrective and x.size]
        actions = {}
        if acting:
            with self._solving_lps():
                for action in self.states.actions(self.schedule, acting, closest=True):
                    key = action.outaged.key
                    actions[key] = smallest_action(self.states, subproblems[key], action)
        no_change = np.zeros(len(self.contingencies.controls))

        def flows() -> AcStates:
            changes: dict[Key, Change] = {x.key: (x, no_change) for x in grids}
            changes |= {key: (x.outaged, x.change) for key, x in actions.items()}
            return self.after(t, list(subproblems.values()), list(changes.values()))

        found = flows()
        if not acting:
            return found
        is_overloaded = np.any(found.loading > FULL, axis=1) & self.contingencies.security.ac
        adjusted = {}
        with self._solving_lps():
            for row in np.flatnonzero(is_overloaded):
                key = grids[row].key
                if key and (better := self._adjusted(subproblems[key], found.changes[row])):
                    adjusted[key] = better
        if adjusted:
            actions |= adjusted
            found = flows()
        return replace(found, actions=[replace(x, is_smallest=True) for x in actions.values()])

    @contextmanager
    def _solving_lps(self) -> Iterator[None]:
        """Give one thread the solver of the states, with no memory of what another has asked."""
        with self._lock, releasing_scheduler():
            self.states.forget()
            yield

    def _adjusted(self, subproblem: Subproblem, change: Change) -> RemedialAction | None:
        """Return the smallest action that also holds in AC, or else one that comes closer.

        It switches what the given one does, since other flows would say nothing of the limits.
        """
        subproblem = replace(subproblem, outaged=change[0])
        t = subproblem.snapshot
        ratings = subproblem.ratings
        found = self.after(t, [subproblem], [change])
        best = None
        lowest = np.nanmax(found.loading)
        step = 1.0
        for _ in range(_TRIALS):
            rows, branches = np.nonzero(found.loading > FULL)
            if not len(rows):
                break
            flow = np.abs(found.dc[rows, branches])
            wanted = found.dc_limits(rows, branches).clip(0)
            trial = ratings.copy()
            trial[branches] = np.minimum(ratings[branches], flow + step * (wanted - flow))
            tightened = replace(subproblem, ratings=trial)
            action = self.states.solver.solve(tightened)
            if action.violation > tolerances.ENFORCE:
                step /= 2
                continue
            action = smallest_action(self.states, tightened, action)
            ratings = trial
            found = self.after(t, [subproblem], [(action.outaged, action.change)])
            if found.ac.converged[0] and np.nanmax(found.loading) < lowest:
                best, lowest = action, np.nanmax(found.loading)
        if best is None:
            return None
        return replace(best, bounds=best.outaged.limits(subproblem.ratings))


def _task(
    screeners: Screeners,
    network: AcNetwork,
    schedule: Schedule,
    commitment: Commitment,
    grids: list[OutagedGrid],
    t: int,
) -> AcStates:
    return AcScreener(screeners.states, network, schedule, commitment).of_snapshot(grids, t)
