"""The blocks that a program falls into without its coupling rows: mostly one for each unit."""

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import (
    LP_DEFAULTS,
    NoOptimum,
    condition_of,
    load,
    new_highs,
    run_here,
)
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.subprogram import around

#: A row with more entries than this couples the blocks.
_LONG = 100
#: Small blocks share one LP of about this many rows.
_ROWS_AT_ONCE = 3000
#: The simplex method fails on costs far above this.
_DEAREST = 1e3


def connected(matrix: sp.sparray) -> Ints:
    """Label the columns, alike where a chain of shared rows joins them."""
    graph = sp.block_array([[None, matrix.T], [matrix, None]])
    return connected_components(graph, directed=False)[1][: matrix.shape[1]]


class Blocks:
    """Solves each block on its own, at given costs and from its last basis."""

    def __init__(self, program: Program) -> None:
        length = np.diff(program.matrix.indptr)
        short = np.flatnonzero((length > 0) & (length <= _LONG))
        matrix = program.matrix[short]
        block = connected(matrix)
        of_row = block[matrix.indices[matrix.indptr[:-1]]]
        # A column on its own, such as the total reserve, may have nothing else to bound it.
        is_kept = np.bincount(block)[of_row] > 1
        self.rows = short[is_kept]
        of_row = of_row[is_kept]
        self.columns = np.flatnonzero(np.isin(block, of_row))
        self.matrix = matrix[is_kept][:, self.columns].tocsc()
        #: The block of each column.
        self.block = block[self.columns]
        sizes = np.bincount(of_row, minlength=1)
        #: The number of rows in the largest block.
        self.largest = int(sizes.max())
        self._batch = (np.cumsum(sizes) // _ROWS_AT_ONCE)[np.r_[of_row, self.block]]
        self._sides = np.array([program.row_lower, program.row_upper])[:, self.rows]
        self._solvers: list[tuple[Ints, Ints, highspy.Highs]] = []
        self._bounds = np.zeros((2, len(self.columns)))

    def solve(self, cost: Floats, bounds: Floats, clock: Clock) -> tuple[Floats, Floats]:
        """Return the cheapest values of `columns` within their bounds, and the duals of `rows`."""
        self._solvers = self._solvers or [self._load(x) for x in np.unique(self._batch)]
        values, duals = np.zeros(len(self.columns)), np.zeros(len(self.rows))
        is_moved = (bounds != self._bounds).any(0)
        for rows, columns, highs in self._solvers:
            own = np.arange(len(columns))
            scale = max(np.abs(cost[columns]).max() / _DEAREST, 1)
            highs.changeColsCost(len(own), own, cost[columns] / scale)
            moved = own[is_moved[columns]]
            highs.changeColsBounds(len(moved), moved, *bounds[:, columns[moved]].copy("C"))
            self._bounds[:, columns[moved]] = bounds[:, columns[moved]]
            run_here(highs)
            if condition_of(highs) != "optimal" or not clock.remaining:
                raise NoOptimum
            found = highs.getSolution()
            values[columns], duals[rows] = found.col_value, scale * np.array(found.row_dual)
        return values, duals

    def around(self, x: Floats, free: Bools, bounds: Floats) -> tuple[Floats, sp.csr_array, Floats]:
        """Hold all but the `free` columns at `x`; return their bounds, and the rows that matter."""
        return around(self.matrix, self._sides, bounds, x, free)

    def _load(self, batch: int) -> tuple[Ints, Ints, highspy.Highs]:
        rows, columns = map(np.flatnonzero, np.split(self._batch == batch, [len(self.rows)]))
        highs = new_highs(**LP_DEFAULTS)
        none = np.zeros(len(columns))
        matrix = self.matrix[:, columns].tocsr()[rows]
        load(highs, none, (none, none), matrix, (self._sides[0][rows], self._sides[1][rows]))
        return rows, columns, highs
