"""An LP in the form that the interior point method needs, and the rows that come and go."""

from collections.abc import Callable, Iterator
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, activity_range
from pypsa_scuc.solvers.barrier.central_path import CentralPath
from pypsa_scuc.solvers.barrier.structure import JOINING, Rows, Structure
from pypsa_scuc.solvers.highs_calls import NoOptimum, optimum_of
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.program import Estimate
from pypsa_scuc.tuning import Tuning


class BarrierSolver:
    """Iterates on an LP to which limits are added on the way. It raises `NoOptimum` to give up.

    A limit is a weighted sum of the `quantities` of one snapshot, such as the injections at its
    buses. The `snapshots` of the quantities ascend. The LP's own inequalities that join
    snapshots, such as ramps, enter once the point is near them.
    """

    def __init__(self, lp: Lp, quantities: sp.csr_array, snapshots: Ints, tuning: Tuning) -> None:
        self._tuning = tuning
        #: MW for each unit of a column. Load shedding is often stated in kW.
        size = abs(quantities).max(0).toarray()
        is_defined, defining_rows = _definitions(lp, is_weighed=size > 0)
        self._is_free = lp.is_movable & ~is_defined
        self._held = np.where(lp.is_movable, 0, lp.bounds[0])
        self._size = np.where(size > 0, size, 1)[self._is_free]
        small = lp.with_rows(~defining_rows).restricted(self._is_free, self._held)
        matrix, self._sides, equalities = _one_sided(small)
        if not equalities:
            raise NoOptimum("nothing to balance")
        in_mw = sp.diags_array(1 / self._size)
        structure = Structure(matrix @ in_mw, quantities[:, self._is_free] @ in_mw, snapshots)
        is_inequality = np.arange(len(self._sides)) >= equalities
        #: The rows that are not in force yet.
        self._waiting = np.flatnonzero(is_inequality & (structure.snapshot == JOINING))
        first_rows = np.setdiff1d(np.arange(len(self._sides)), self._waiting)
        self._check_work(structure, first_rows, structure.snapshot[first_rows])
        self._rows = Rows(structure, first_rows)
        cost = small.cost / self._size
        price = np.median(np.abs(cost[cost != 0])) if cost.any() else 1.0
        bounds = small.bounds * self._size
        sides = np.array([np.where(is_inequality, -np.inf, self._sides), self._sides])
        self._lp = Lp(cost, bounds, structure.matrix, sides)
        self._path = CentralPath(self._rows, self._sides[:equalities], cost / price, bounds, tuning)
        #: Of each inequality in force: the caller's label or else 0, and the size of its limit.
        self.labels: Ints = np.zeros(0, int)
        self._limits: Floats = np.zeros(0)
        self._take_up_stated(first_rows[equalities:])

    @property
    def gap(self) -> float:
        """What is left of the duality gap, relative to the cost. It proves nothing."""
        return self._path.gap

    @property
    def point(self) -> Floats:
        """The values of all columns of the LP, but for those that only name a sum of others."""
        return self._all_columns(self._path.point)

    def without_limits(self, snapshots: Ints, highs: highspy.Highs) -> Floats:
        """Return a point that is the cheapest in each of some snapshots, taken alone.

        A column that only other snapshots would bound, as the power of a store, stays at 0.
        """
        lp = self._lp
        snapshot = self._rows.structure.snapshot
        is_own = np.isin(snapshot, snapshots)
        by_column = abs(lp.matrix).T
        joins = by_column @ (snapshot == JOINING) > 0
        is_free = (by_column @ is_own > 0) & ~(joins & np.isinf(lp.bounds).any(0))
        x = np.clip(0, *lp.bounds)
        lp.with_rows(is_own).restricted(is_free, x).load_into(highs)
        x[is_free] = optimum_of(highs)[0]
        return self._all_columns(x)

    def estimate(self) -> Estimate:
        """Return the point, and how likely each column is to end between its bounds."""
        freedom = np.zeros(len(self._held))
        freedom[self._is_free] = self._path.freedom
        snapshots = np.full(len(self._held), -1)
        snapshots[self._is_free] = self._rows.structure.snapshot_of_column
        return Estimate(self.point, freedom, snapshots)

    def within(self, share: float) -> Bools:
        """Tell which inequalities have less than this share of their limit left."""
        return self._path.slacks < share * self._limits

    def add_limits(
        self, labels: Ints, snapshots: Ints, weights: Floats, room: Floats, limits: Floats
    ) -> None:
        """Let weighted sums of the quantities rise by at most `room` from the present point."""
        self._rows.add_limits(snapshots, weights)
        self._take_up(labels, room, limits)

    def iterate(self, each: Callable[..., Iterator[Any]]) -> None:
        """Take one step. `each` maps a function over the snapshots."""
        tuning = self._tuning
        if tuning.gaps_to_drop_rows[0] < self.gap < tuning.gaps_to_drop_rows[1]:
            is_kept = (self.labels == 0) | self.within(1 - tuning.leaving_share)
            self._path.keep(is_kept)
            self.labels = self.labels[is_kept]
            self._limits = self._limits[is_kept]
        room, limits = self._room(self._waiting)
        is_near = room < (1 - tuning.entering_share) * limits
        if is_near.any():
            self._rows.add_joining(self._waiting[is_near])
            self._take_up_stated(self._waiting[is_near])
            self._waiting = self._waiting[~is_near]
        self._check_work(self._rows.structure, self._rows.stated, self._rows.snapshot)
        self._path.iterate(each)

    def _all_columns(self, in_mw: Floats) -> Floats:
        x = self._held.copy()
        x[self._is_free] = in_mw / self._size
        return x

    def _room(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return what the point leaves of some of the LP's inequalities, and their sizes."""
        matrix = self._rows.structure.matrix[rows]
        sides = self._sides[rows]
        terms = abs(matrix) @ np.abs(self._path.point)
        return sides - matrix @ self._path.point, np.where(sides != 0, np.abs(sides), terms + 1)

    def _take_up_stated(self, rows: Ints) -> None:
        self._take_up(np.zeros(len(rows), int), *self._room(rows))

    def _take_up(self, labels: Ints, room: Floats, limits: Floats) -> None:
        self._path.add_slacks(room, limits)
        self.labels = np.r_[self.labels, labels]
        self._limits = np.r_[self._limits, limits]

    def _check_work(self, structure: Structure, stated: Ints, snapshots: Ints) -> None:
        if structure.work(stated, snapshots) > self._tuning.most_barrier_work * len(self._size):
            raise NoOptimum("too many rows in or across snapshots")


def _definitions(lp: Lp, is_weighed: Bools) -> tuple[Bools, Bools]:
    """Mark the columns that only give a name to the rest of their one row, and those rows."""
    uses = np.bincount(lp.matrix.indices, minlength=len(lp.cost))
    columns = np.isinf(lp.bounds).all(0) & (lp.cost == 0) & (uses == 1) & ~is_weighed
    return columns, abs(lp.matrix) @ columns > 0


def _one_sided(lp: Lp) -> tuple[sp.csr_array, Floats, int]:
    """Return the equalities, and after them the rows ``matrix @ x <= sides`` that can bind.

    The last value is the number of equalities.
    """
    least, most = activity_range(lp.matrix, *lp.bounds)
    has_columns = np.diff(lp.matrix.indptr) > 0
    is_equality = has_columns & lp.is_equality
    has_lower = has_columns & ~is_equality & (least < lp.sides[0])
    has_upper = has_columns & ~is_equality & (most > lp.sides[1])
    matrix = sp.vstack([lp.matrix[is_equality], lp.matrix[has_upper], -lp.matrix[has_lower]])
    sides = np.r_[lp.sides[1, is_equality], lp.sides[1, has_upper], -lp.sides[0, has_lower]]
    return sp.csr_array(matrix), sides, int(is_equality.sum())
