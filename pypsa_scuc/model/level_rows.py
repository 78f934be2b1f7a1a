"""One energy row, in place of a row for each snapshot, for storage whose level cannot bind.

That holds for most reservoirs over days or weeks. Their levels are left out of the solve, and are
worked out afterwards.
"""

import logging

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, activity_range, sparse
from pypsa_scuc.grid.corrective_hours import HOURS
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.model.matrices import Matrices

LEVEL_ROWS = "StorageUnit-energy_balance"

logger = logging.getLogger("pypsa_scuc")


class MergedLevelRows:
    """The storage units whose levels are left out, and what it takes to bring those back."""

    def __init__(self, matrices: Matrices, tables: Tables) -> None:
        """Replace the rows (V1) of a unit by their sum (V2), in which the levels cancel.

        (V1)  level[t] == level[t - 1] + rise[t]
        (V2)  level at the end == level at the start + sum(rise)

        What is no such row, such as one with a standing loss or with a user's edit, stays.
        """
        program = matrices.program
        names = tables.static("StorageUnit").index
        levels = matrices.columns("StorageUnit-state_of_charge", names)
        rows = matrices.in_program(matrices.rows(LEVEL_ROWS, names))
        matrix = program.matrix
        exists = ((levels >= 0) & (rows >= 0)).all(0)
        # Rows on the room after an outage may come to need the level.
        exists &= ~tables.series("StorageUnit", HOURS, 0).any(0)
        levels = levels[:, exists]
        rows = rows[:, exists]

        # PyPSA writes (V1) as: level[t - 1] - level[t] + terms == side.
        own = _entries(matrix, rows, levels)
        following = _entries(matrix, np.roll(rows, -1, 0), levels)
        uses = np.bincount(matrix.indices, minlength=program.columns)[levels]
        is_equality = program.row_lower[rows] == program.row_upper[rows]
        cancels = (own == -1) & (following == 1) & (uses == 2) & (program.cost[levels] == 0)
        is_cyclic = cancels[-1]
        is_plain = is_equality.all(0) & cancels[:-1].all(0) & (own[-1] == -1)
        is_plain &= is_cyclic | (following[-1] == 0)

        is_other = np.ones(program.columns)
        is_other[levels] = 0
        terms = sp.csr_array(matrix[rows.ravel()] * is_other)
        terms.eliminate_zeros()
        sides = program.row_lower[rows]
        ends = activity_range(terms, program.lower, program.upper)
        least, most = (x.reshape(rows.shape) - sides for x in ends)
        lower = program.lower[levels]
        upper = program.upper[levels]
        # A cycle may lie anywhere between the bounds, so only its range counts.
        widest = np.minimum(most.clip(0).sum(0), -least.clip(None, 0).sum(0))
        fits_in_cycle = widest <= upper.min(0) - lower.max(0)
        # Else the first row has the initial level in its side, and the last level keeps its bounds.
        stays_within = (least.cumsum(0) >= lower) & (most.cumsum(0) <= upper)
        merged = is_plain & np.where(is_cyclic, fits_in_cycle, stays_within[:-1].all(0))

        if merged.any():
            logger.info("The levels of %d storage units cannot reach a bound.", merged.sum())
        self._rows = rows[:, merged]
        self._levels = levels[:, merged]
        self._is_cyclic = is_cyclic[merged]
        self._lower = lower[:, merged]
        self._sides = sides[:, merged]
        self._terms = terms[np.broadcast_to(merged, rows.shape).ravel()]
        total = sparse((merged.sum(), program.rows), (np.arange(merged.sum()), self._rows, 1))
        self._sums = program.add_rows(total @ matrix, self._sides.sum(0), self._sides.sum(0))
        program.release(self._rows)
        self._left_out = np.r_[self._levels[:-1].ravel(), self._levels[-1, self._is_cyclic]]
        program.change("lower", self._left_out, 0)
        program.change("upper", self._left_out, 0)

    def values(self, x: Floats) -> Floats:
        """Return a solution with the levels. A cycle lies as low as it can."""
        rises = (self._terms @ x[: self._terms.shape[1]]).reshape(self._rows.shape) - self._sides
        levels = rises.cumsum(0)
        levels += self._is_cyclic * (self._lower - levels).max(0)
        whole = x.copy()
        whole[self._levels] = levels
        return whole

    def duals(self, duals: Floats) -> Floats:
        """Return the duals with those of each sum moved to the rows that it replaces."""
        whole = duals.copy()
        whole[self._rows] = duals[self._sums]
        whole[self._sums] = 0
        return whole


def _entries(matrix: sp.csr_array, rows: Ints, columns: Ints) -> Floats:
    # For no entries at all, SciPy would return a sparse array.
    entries = matrix[rows.ravel(), columns.ravel()] if rows.size else np.zeros(0)
    return entries.reshape(rows.shape)
