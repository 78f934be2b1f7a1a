"""The rows that keep the lowered limits in one master, each of which may be missed at a price."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.ac.screener import AcScreener, Place
from pypsa_scuc.arrays import Floats, sparse, values_at
from pypsa_scuc.grid.outaged import Key, OutagedGrid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.flow_rows import LimitUse
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.lowered_limits import LoweredLimits
from pypsa_scuc.subproblem.benders_cuts import benders_cuts
from pypsa_scuc.subproblem.state_lp import Multipliers, RemedialAction

#: To miss a limit by 1 MW costs so many times the highest cost, within what solvers handle well.
_DEARER = 1e3
_HIGHEST_PRICE = 1e6


class LoweredRows:
    """Adds such rows as a schedule needs them, and moves them as their limits change."""

    def __init__(self, master: Master, lowered: LoweredLimits) -> None:
        self.master = master
        self.lowered = lowered
        self._states = master.screening.here.states
        #: The rows that use lowered limits, with their ratings and upper bounds before that.
        self._uses: list[tuple[LimitUse, list[Place | None], Floats, Floats]] = []
        #: The column for the MW by which each limit is missed, and the price of that.
        self._slack: dict[Place, int] = {}
        dearest = np.abs(master.base.matrices.program.cost).max(initial=1)
        self._price = max(min(_DEARER * dearest, _HIGHEST_PRICE), 10 * dearest)
        self._seen: set[Hashable] = set()

    def missed(self, x: Floats) -> dict[Place, float]:
        """Return the MW by which a point misses each limit."""
        slack = values_at(x, np.array(list(self._slack.values()), int))
        return {place: mw for place, mw in zip(self._slack, slack) if mw > tolerances.ENFORCE}

    def enforce(self, screener: AcScreener, missed: dict[Place, float]) -> int:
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
            self.move(screener.schedule)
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
        if is_corrective and screener.contingencies.security.switching:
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

        (B3)  left side of (B1), with the lowered limits <= sum(weight * MW that each is missed by)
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

    def move(self, schedule: Schedule) -> int:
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
