"""Corrective screening, the cheapest test first: LODF, many states at once, an LP, switching."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, in_parts
from pypsa_scuc.grid.limited import share_of
from pypsa_scuc.grid.outaged import Key, OutagedGrid, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.flows import FlowScreener
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.reconfiguration import Reconfiguration
from pypsa_scuc.screening.single_outages import CHUNK
from pypsa_scuc.subproblem.state_lp import RemedialAction, SubproblemSolver
from pypsa_scuc.subproblem.statement import Statement, Subproblem, Subproblems
from pypsa_scuc.subproblem.survivors import surviving_actions

#: Contingencies, each with the snapshots in which to look at it.
Cases = Iterable[tuple[OutagedGrid, Iterable[int]]]
#: For fewer states, the array operations take longer than an LP for each.
_FEWEST_TOGETHER = 8
#: A snapshot's common action aims at this share of each rating.
_RELIEVED_LOADING = 0.96


class StateScreener:
    """Finds the best remedial action in each state of a schedule.

    Where a method takes `among`, that is a mask of the snapshots to look at.
    """

    def __init__(self, flows: FlowScreener) -> None:
        self.flows = flows
        self.contingencies = flows.contingencies
        self.statement = Statement(flows.contingencies)
        self.solver = SubproblemSolver(self.statement)
        self._switching = Reconfiguration(self.statement, self.solver, flows.clock)
        longest = max(self.statement.rows, len(self.statement.controls))
        #: So many contingencies are looked at together.
        self.at_once = min(max(CHUNK // longest, 16), 256)
        self._subproblems: dict[int, Subproblems] = {}

    def subproblems(self, schedule: Schedule, size: int) -> Subproblems:
        """Return the subproblems of a schedule, for the contingencies of one size."""
        if size not in self._subproblems or self._subproblems[size].schedule is not schedule:
            self._subproblems[size] = Subproblems(self.statement, schedule, size)
        return self._subproblems[size]

    def forget(self) -> None:
        """Drop what earlier states have taught, so that no later answer depends on it."""
        self.solver.forget()
        self._switching.forget()

    def cases(self, wanted: Mapping[Key, Iterable[int]]) -> Cases:
        """Yield the grids of some contingencies with their snapshots."""
        for size in sorted(set(map(len, wanted))):
            keys = np.array(sorted(key for key in wanted if len(key) == size))
            for members in np.array_split(keys, 1 + len(keys) // 64):
                batch = self.contingencies.batch(members)
                for outaged in batch.all_outaged(self.contingencies.grid.factors):
                    yield outaged, sorted(wanted[outaged.key])

    def overloaded(self, found: Iterable[Overloads], among: Bools) -> Cases:
        """Yield the states behind some overloads."""
        return self.of_states(_states_behind(found, among))

    def of_states(self, states: Iterable[State]) -> Cases:
        """Yield some states by contingency."""
        wanted: dict[Key, list[int]] = defaultdict(list)
        for key, t in states:
            wanted[key].append(t)
        return self.cases(wanted)

    def every(self, size: int, among: Bools, only_unbalanced: bool = False) -> Cases:
        """Yield all states of one size, or only those that upset a balance."""
        for batch in self.contingencies.batches(size, 64):
            chosen = batch[batch.upsets_balance] if only_unbalanced else batch
            for outaged in chosen.all_outaged(self.contingencies.grid.factors):
                yield outaged, np.flatnonzero(among).tolist()

    def doubtful(self, schedule: Schedule, size: int, among: Bools) -> Cases:
        """Yield the states of one size that distribution factors cannot clear."""
        yield from self.overloaded(self.flows.of_size(schedule, size, tolerances.ENFORCE), among)
        if self.contingencies.may_upset_balance:
            yield from self.every(size, among, only_unbalanced=True)

    def may_fail(self, schedule: Schedule, size: int, among: Bools) -> Cases:
        """Yield the `doubtful` states that their snapshot's common action does not save either."""
        yield from self.of_states(self.unrelieved(schedule, size, among))
        if self.contingencies.may_upset_balance:
            yield from self.every(size, among, only_unbalanced=True)

    def unrelieved(self, schedule: Schedule, size: int, among: Bools) -> set[State]:
        """Return the states with an overload both without an action and after a common one.

        Where a branch runs at its emergency rating, nearly every outage overloads it by a little.
        One action that takes all such branches somewhat below their ratings saves most of those.
        """
        states = _states_behind(self.flows.of_size(schedule, size, tolerances.ENFORCE), among)
        counts = np.bincount([t for _, t in states], minlength=len(among))
        crowded = np.flatnonzero(counts >= _FEWEST_TOGETHER).tolist()
        if not crowded:
            return states
        flows = schedule.flows.copy()
        for t in crowded:
            self.flows.clock.check()
            flows[t] = self._after_common_action(self.subproblems(schedule, size), t)
        relieved = replace(schedule, flows=flows)
        return states & _states_behind(
            self.flows.of_size(relieved, size, tolerances.ENFORCE), among
        )

    def _after_common_action(self, subproblems: Subproblems, t: int) -> Floats:
        """Return the flows of the intact grid after that action."""
        statement = self.statement
        controls = statement.controls
        subproblem = subproblems.of(OutagedGrid.intact(statement.flows.stop), t)
        # The action must be free, and possible after each outage that the factors can judge.
        may_move = ~(controls.is_priced | controls.is_shedding | controls.loss_keeps_balance)
        up, down = room = np.where(may_move, subproblem.room, 0)
        ratings = share_of(subproblem.ratings, _RELIEVED_LOADING)
        self.solver.forget()
        action = self.solver.least_overload(replace(subproblem, ratings=ratings, room=room))
        values = subproblem.values(action.change.clip(-down, up) if action else None)
        is_balanced = np.abs(values[statement.balances]).sum() <= tolerances.ENFORCE / 100
        return (values if is_balanced else subproblem.intact)[statement.flows]

    def actions(
        self, schedule: Schedule, cases: Cases, shortcuts: bool = True, closest: bool = False
    ) -> Iterator[RemedialAction]:
        """Yield the action of each state that needs one, or of all without `shortcuts`."""
        if not shortcuts:
            yield from self._one_by_one(schedule, cases, shortcuts, closest)
            return
        for part in in_parts(cases, self.at_once):
            by_snapshot = defaultdict(list)
            left: dict[OutagedGrid, list[int]] = {outaged: [] for outaged, _ in part}
            for outaged, snapshots in part:
                for t in snapshots:
                    by_snapshot[t].append(outaged)
            for t, grids in sorted(by_snapshot.items()):
                for outaged, action in zip(grids, self._together(schedule, grids, t)):
                    if action is None:
                        left[outaged].append(t)
                    elif action.change.any():
                        yield action
            yield from self._one_by_one(schedule, left.items(), shortcuts, closest)

    def _together(
        self, schedule: Schedule, grids: list[OutagedGrid], t: int
    ) -> Sequence[RemedialAction | None]:
        """Return the actions that are quickly found for the states of one snapshot."""
        if len(grids) < _FEWEST_TOGETHER:
            return [None] * len(grids)
        self.flows.clock.check()
        return surviving_actions([self.subproblems(schedule, x.size).of(x, t) for x in grids])

    def _one_by_one(
        self, schedule: Schedule, cases: Cases, shortcuts: bool, closest: bool
    ) -> Iterator[RemedialAction]:
        for outaged, snapshots in cases:
            subproblems = self.subproblems(schedule, outaged.size)
            working: RemedialAction | None = None
            for t in snapshots:
                self.flows.clock.check()
                subproblem = subproblems.of(outaged, t)
                if shortcuts and subproblem.excess(subproblem.values()).max() <= tolerances.ENFORCE:
                    continue
                repeated = repeat(working, subproblem) if shortcuts and working else None
                action = repeated or self.solve(subproblem, closest)
                working = working if action.fails else action
                yield action

    def solve(self, subproblem: Subproblem, closest: bool = False) -> RemedialAction:
        """Return the best action in one state, by LP and if need be by switching.

        If no opening saves the state, only `closest` makes sure of the one that leaves least.
        """
        action = self.solver.solve(subproblem)
        if action.fails and self.contingencies.security.switching:
            return self._switching.best(action, subproblem, closest)
        return action


def _states_behind(found: Iterable[Overloads], among: Bools) -> set[State]:
    states: set[State] = set()
    for part in found:
        part = part[among[part.snapshot]]
        pairs = zip(map(tuple, part.members.tolist()), part.snapshot.tolist())
        states.update((tuple(x for x in members if x >= 0), t) for members, t in set(pairs))
    return states


def repeat(action: RemedialAction, subproblem: Subproblem) -> RemedialAction | None:
    """Return an action from another snapshot or other limits, if it works here too."""
    up, down = subproblem.room
    change = np.clip(action.change, -down, up)
    if np.abs(change - action.change).sum() > tolerances.ENFORCE / 100:
        return None
    switched = replace(subproblem, outaged=action.outaged)
    values = switched.values(change)
    if switched.excess(values).sum() > tolerances.ENFORCE:
        return None
    return replace(
        action,
        snapshot=subproblem.snapshot,
        change=change,
        values=values,
        bounds=switched.bounds,
        violation=0,
        is_smallest=False,
    )


def smallest_action(
    screener: StateScreener, subproblem: Subproblem, action: RemedialAction
) -> RemedialAction:
    """Return the action that does as well as the given one with the least change."""
    if action.is_smallest:
        return action
    # An action from another snapshot may open a branch that this one can leave closed.
    for outaged in dict.fromkeys([subproblem.outaged, action.outaged]):
        small = screener.solver.solve(replace(subproblem, outaged=outaged), smallest=True)
        if (
            max(small.violation - action.violation, small.priced - action.priced)
            <= tolerances.ENFORCE
        ):
            return small
    return action
