"""What a MILP has in place of inactive columns, which it cannot price in.

One aggregate column replaces those of a balance row. It is as cheap and as helpful in every row as
the best of them, which keeps the solver's bound true.
"""

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, sparse
from pypsa_scuc.solvers.program import Program


def activate_bounded_below(program: Program) -> None:
    """Activate the columns that no aggregate can replace, as a later row bounds them from below."""
    rows = np.setdiff1d(np.flatnonzero(np.isfinite(program.row_lower)), program.inactive_in)
    program.change("inactive_in", program.matrix[rows].indices, -1)


class AggregateColumns:
    """One column for each group of inactive ones. These may enter only ``<=`` rows besides."""

    def __init__(self, program: Program) -> None:
        columns = np.flatnonzero(program.inactive_in >= 0)
        self._columns = columns = columns[np.argsort(program.inactive_in[columns], kind="stable")]
        _, first, group, count = np.unique(
            program.inactive_in[columns], return_index=True, return_inverse=True, return_counts=True
        )
        self._group = group
        self.matrix = sp.csr_array((program.rows, 0))
        self.cost: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)
        if not len(columns):
            return
        entries = program.matrix[:, columns].sorted_indices().tocoo()
        own = entries.row == program.inactive_in[columns][entries.col]
        unit = np.ones(len(columns))
        unit[entries.col[own]] = entries.data[own]
        cell = entries.row.astype(np.int64) * len(count) + group[entries.col]
        start = np.flatnonzero(np.diff(cell, prepend=-1))
        row, column = np.divmod(cell[start], len(count))
        least = np.minimum.reduceat(entries.data / unit[entries.col], start)
        has_zeros = np.diff(start, append=len(cell)) < count[column]
        least[has_zeros] = np.minimum(least[has_zeros], 0)
        self.matrix = sparse((program.rows, len(count)), (row, column, least))
        self.cost = np.minimum.reduceat(program.cost[columns] / unit, first)
        self.upper = np.add.reduceat(program.upper[columns] * unit, first)

    def behind(self, values: Floats) -> Ints:
        """Return the inactive columns whose aggregate a solution uses."""
        return self._columns[(values > tolerances.INTEGRAL)[self._group]]
