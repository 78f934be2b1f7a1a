"""The blocks that a program falls into without its coupling rows: mostly one for each unit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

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
    releasing_scheduler,
    run_here,
)
from pypsa_scuc.solvers.large.subprogram import around
from pypsa_scuc.solvers.program import Program

#: A row with more entries than this couples the blocks.
_LONG = 100
#: Small blocks share one LP of about this many rows.
_ROWS_AT_ONCE = 3000
#: So many of those LPs stay in memory, at about 4 MB each.
_LIVE = 150
#: The simplex method fails on costs far above this.
_DEAREST = 1e3


def connected(matrix: sp.sparray) -> Ints:
    """Label the columns, alike where a chain of shared rows joins them."""
    graph = sp.block_array([[None, matrix.T], [matrix, None]])
    return connected_components(graph, directed=False)[1][: matrix.shape[1]]


class Blocks:
    """Solves each block on its own, at given costs and from its last basis."""

    def __init__(self, program: Program, threads: int = 1) -> None:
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
        self._batches: list[_Batch] = []
        self._threads = threads

    def solve(self, cost: Floats, bounds: Floats, clock: Clock) -> tuple[Floats, Floats]:
        """Return the cheapest values of `columns` within their bounds, and the duals of `rows`."""
        if not self._batches:
            numbers = enumerate(np.unique(self._batch))
            self._batches = [self._new_batch(x, stays=place < _LIVE) for place, x in numbers]
        values, duals = np.zeros(len(self.columns)), np.zeros(len(self.rows))

        def solve(batch: _Batch) -> None:
            if not clock.remaining:
                raise NoOptimum
            own = batch.columns
            with releasing_scheduler():
                values[own], duals[batch.rows] = batch.solve(cost[own], bounds[:, own])

        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(solve, self._batches))
        return values, duals

    def around(self, x: Floats, free: Bools, bounds: Floats) -> tuple[Floats, sp.csr_array, Floats]:
        """Hold all but the `free` columns at `x`; return their bounds, and the rows that matter."""
        return around(self.matrix, self._sides, bounds, x, free)

    def _new_batch(self, number: int, stays: bool) -> "_Batch":
        rows, columns = map(np.flatnonzero, np.split(self._batch == number, [len(self.rows)]))
        matrix = self.matrix[:, columns].tocsr()[rows]
        return _Batch(rows, columns, matrix, self._sides[:, rows], stays)


@dataclass(eq=False)
class _Batch:
    """The LP of some blocks. Unless its solver `stays` in memory, only the basis is kept."""

    rows: Ints
    columns: Ints
    matrix: sp.csr_array
    sides: Floats
    stays: bool
    _highs: highspy.Highs | None = None
    _basis: highspy.HighsBasis | None = None
    _bounds: Floats | None = None

    def solve(self, cost: Floats, bounds: Floats) -> tuple[Floats, Floats]:
        """Return the values and the duals."""
        scale = max(np.abs(cost).max() / _DEAREST, 1)
        highs = self._highs
        if highs is None:
            highs = new_highs(**LP_DEFAULTS, threads=1)
            load(
                highs,
                cost / scale,
                tuple(bounds.copy("C")),
                self.matrix,
                tuple(self.sides.copy("C")),
            )
            if self._basis is not None:
                highs.setBasis(self._basis)
        else:
            highs.changeColsCost(len(cost), np.arange(len(cost)), cost / scale)
            moved = np.flatnonzero((bounds != self._bounds).any(0))
            highs.changeColsBounds(len(moved), moved, *bounds[:, moved].copy("C"))
        self._bounds = bounds
        run_here(highs)
        if condition_of(highs) != "optimal":
            raise NoOptimum
        if self.stays:
            self._highs = highs
        else:
            self._basis = highs.getBasis()
        found = highs.getSolution()
        return np.array(found.col_value), scale * np.array(found.row_dual)
