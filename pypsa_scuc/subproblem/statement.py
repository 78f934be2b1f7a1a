"""The subproblem of one state, as data.

Its variables are the changes of the controls, each within the room that the schedule leaves:

(S1)  -room_down <= change <= room_up

Each row keeps one quantity within a bound, ``abs(value) <= bound``. The rows are, in this order:

(S2)  abs(limited quantity)          <= its emergency rating less its loss, or 0 on a tie
(S3)  abs(surplus of a sub-network)  <= 0
(S4)  abs(load shed)                 <= shed_limit * load

A sum of flows has no lower limit, and so no ``abs``.

A value is found in two linear steps: first in the intact grid, and then after the outage.

(S5)  intact = scheduled + sensitivity @ change
(S6)  value  = intact + intact[lost branches] @ lodf

The scheduled quantities are the flows, no surplus and no shedding. A control that has failed
has no room, and its change is minus its scheduled value.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, sparse
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.options import for_size

#: The numbers that the kept sensitivities of all snapshots may take.
_MEMORY = 20_000_000
#: The positions of some inequalities, the grid, rows of its subproblem, and a weight for each.
WeightedRows = tuple[Ints | int, OutagedGrid, Ints, Floats]


@dataclass(frozen=True, eq=False)
class ScheduleTerms:
    """Linear terms in all that a schedule gives to its subproblems, a row for each inequality.

    `model/state_rows.py` writes them in the columns of the master.
    """

    #: On the scheduled quantity of each row of the subproblem.
    quantities: sp.csr_array
    #: The bound of each row counts ``-abs(weight)``. The sign tells which side of it is meant.
    bounds: sp.csr_array
    #: On the scheduled value of each control, and on all upward and then all downward room.
    controls: sp.csr_array
    room: sp.csr_array


class Statement:
    """The rows and their coefficients, which are the same under every schedule."""

    def __init__(self, contingencies: Contingencies) -> None:
        self.contingencies = contingencies
        self.controls = contingencies.controls
        self.grid = grid = contingencies.grid
        #: The number of rows, and where those of (S2), (S3) and (S4) are.
        self.rows = len(grid.limited) + len(grid.topology.slack) + 1
        self.flows = slice(0, len(grid.limited))
        self.balances = slice(len(grid.limited), self.rows - 1)
        self.shedding = self.rows - 1
        kept = max(2, _MEMORY // (self.rows * len(self.controls) + 1))
        self._sensitivity = lru_cache(kept)(self._compute_sensitivity)
        self._by_control = lru_cache(kept)(lambda t: self._sensitivity(t).T.copy(order="C"))

    def sensitivity(self, t: int) -> Floats:
        """Return rows by controls: the matrix of (S5)."""
        return self._sensitivity(self.controls.case[t])

    def sensitivity_by_control(self, t: int) -> Floats:
        """Return its transpose, laid out so that the effect of a few controls is quick to sum."""
        return self._by_control(self.controls.case[t])

    def totals(self, t: int) -> sp.csr_array:
        """Return the rows of `sensitivity` for (S3) and (S4), which need no network equations."""
        surplus = self.controls.injection(t) @ self.grid.in_areas
        return sp.vstack([surplus.T, self.controls.is_shedding[None]], format="csr", dtype=float)

    def lodf(self, outaged: OutagedGrid, rows: Ints) -> Floats:
        """Return lost branches by `rows`: the matrix of (S6). Only flows gain from a branch."""
        lodf = np.zeros((len(outaged.lost), len(rows)))
        is_flow = rows < self.flows.stop
        lodf[:, is_flow] = outaged.lodf[:, rows[is_flow]]
        return lodf

    def coefficients(self, outaged: OutagedGrid, t: int, rows: Ints) -> Floats:
        """Return `rows` by controls: how their values change with each control."""
        sensitivity = self.sensitivity(t)
        return sensitivity[rows] + self.lodf(outaged, rows).T @ sensitivity[outaged.lost]

    def shed_share(self, size: int) -> float:
        """Return the share of the load in (S4). Shedding that has a price has no such limit."""
        if (self.controls.is_priced & self.controls.is_shedding).any():
            return np.inf
        return for_size(self.contingencies.security.shed_limit, size)

    def terms(self, count: int, parts: Iterable[WeightedRows] = ()) -> ScheduleTerms:
        """Return `count` sums of ``weight * value - abs(weight) * bound`` over some rows.

        Each sum is at most 0 if those rows hold. Its weights on `quantities` are on the intact
        ones of (S5), so times `sensitivity` they are its coefficients on the change.
        """
        on_quantities, on_bounds = [], []
        for position, outaged, rows, weights in parts:
            on_quantities.append((position, rows, weights))
            on_quantities.append(
                (position, outaged.lost[:, None], self.lodf(outaged, rows) * weights)
            )
            on_bounds.append((position, rows, weights * ~np.isin(rows, outaged.ties)))
        return ScheduleTerms(
            quantities=sparse((count, self.rows), *on_quantities),
            bounds=sparse((count, self.rows), *on_bounds),
            controls=sparse((count, len(self.controls))),
            room=sparse((count, 2 * len(self.controls))),
        )

    def _compute_sensitivity(self, t: int) -> Floats:
        return np.vstack([self.controls.flows(t).T, self.totals(t).toarray()]).copy(order="C")


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The numbers of one state under one schedule."""

    statement: Statement
    outaged: OutagedGrid
    snapshot: int
    #: The quantities in the intact grid, with the failed controls at zero and no action taken.
    intact: Floats
    #: The bound of each row, if no branch were lost.
    ratings: Floats
    #: Sides by controls.
    room: Floats

    @cached_property
    def bounds(self) -> Floats:
        """The bound of each row."""
        return self.outaged.limits(self.ratings)

    def before_outage(self, change: Floats) -> Floats:
        """Return the quantities of (S5)."""
        moved = np.flatnonzero(change)
        by_control = self.statement.sensitivity_by_control(self.snapshot)
        return self.intact + change[moved] @ by_control[moved]

    def values(self, change: Floats | None = None) -> Floats:
        """Return the value of each row (S6), after a change or with none."""
        values = self.intact.copy() if change is None else self.before_outage(change)
        values[self.statement.flows] += values[self.outaged.lost] @ self.outaged.lodf
        return values

    def excess(self, values: Floats) -> Floats:
        """Return the MW by which each row is violated."""
        return np.maximum(self.statement.grid.limited.magnitude(values) - self.bounds, 0)

    def coefficients(self, rows: Ints) -> Floats:
        """Return `rows` by controls: how their values change with each control."""
        return self.statement.coefficients(self.outaged, self.snapshot, rows)


class Subproblems:
    """The subproblems of one schedule, for the contingencies of one size."""

    def __init__(self, statement: Statement, schedule: Schedule, size: int) -> None:
        contingencies = statement.contingencies
        self.statement = statement
        self.schedule = schedule
        ramp = contingencies.ramp(size)
        #: Sides by snapshots by controls.
        self.room = schedule.controls.room(ramp)
        #: Snapshots by rows.
        self.ratings = np.zeros((len(schedule.flows), statement.rows))
        self.ratings[:, statement.flows] = schedule.limits(contingencies.emergency, size)
        # Below 0 a loss alone would exceed the rating, which the normal rating rules out.
        branches = schedule.limited.branches
        self.ratings[:, branches] = self.ratings[:, branches].clip(0)
        self.limit_shedding(statement.shed_share(size) * schedule.shed_scale.get(size, 1))

    def limit_shedding(self, share: float) -> None:
        """Set the bound of (S4) to a share of the load."""
        shed_limit = share if np.isinf(share) else share * self.statement.controls.load
        self.ratings[:, self.statement.shedding] = shed_limit

    def of(self, outaged: OutagedGrid, t: int) -> Subproblem:
        """Return the subproblem of one state."""
        intact = np.zeros(self.statement.rows)
        intact[self.statement.flows] = self.schedule.flows[t]
        room = self.room[:, t]
        if len(failed := outaged.controls):
            intact -= (
                self.statement.sensitivity(t)[:, failed] @ self.schedule.controls.value[t, failed]
            )
            room = room.copy()
            room[:, failed] = 0
        return Subproblem(self.statement, outaged, t, intact, self.ratings[t], room)
