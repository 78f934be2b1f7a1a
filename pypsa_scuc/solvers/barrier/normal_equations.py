"""The Cholesky factor of ``rows @ diag(weights) @ rows.T + diag(extra)``, snapshot by snapshot.

The rows of one snapshot meet those of no other, so each block is eliminated alone, on any core.
That leaves the rows that join snapshots, which are eliminated in one sweep through time. The front
holds each such row from its first snapshot to its last. Storage thus gives a block tridiagonal
matrix, and cycles and budgets its border (Wright, 1993).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from pypsa_scuc.arrays import Floats, Ints, in_parts
from pypsa_scuc.solvers.barrier.structure import Rows, slices
from pypsa_scuc.solvers.highs_calls import NoOptimum

#: The shares by which the diagonal is raised, until rounding leaves a matrix positive definite.
_REGULARISATIONS = (1e-13, 1e-10, 1e-7)
#: Smaller entries would end as denormal numbers, on which processors are very slow.
_NEGLIGIBLE = 1e-100
_UPDATES_AT_ONCE = 16


class _Block(NamedTuple):
    """The factor of one snapshot's rows, and its inverse times the groups in joining rows."""

    factor: Floats
    shared: Floats
    #: A matrix of few rows with the same ``shared.T @ shared``.
    compressed: Floats


class _Pivot(NamedTuple):
    """The joining rows that end in one snapshot, their factor, and the later rows they meet."""

    rows: Ints
    inverse: Floats
    later_rows: Ints
    coupling: Floats


class NormalEquations:
    """`each` maps a function over the snapshots, in their order."""

    def __init__(
        self, rows: Rows, weights: Floats, extra: Floats, each: Callable[..., Iterator[_Block]]
    ) -> None:
        self._rows = rows
        self._extra = extra
        structure = rows.structure
        weighted = structure.sums * weights
        self._root = np.sqrt(structure.sums.power(2) @ weights)
        meeting = sp.csr_array(weighted.tocsr() @ rows.joining_matrix.T)
        #: The groups that are in joining rows, and those groups by these rows.
        self._shared = np.flatnonzero(np.diff(meeting.indptr))
        self._meeting = meeting[self._shared]
        starts = [own.start for own in structure.groups]
        snapshot = np.searchsorted(starts, self._shared, side="right") - 1
        self._shared_of = slices(snapshot, len(starts))
        self._blocks: list[_Block] = []
        self._pivots: list[_Pivot] = []
        own = (rows.joining_matrix * weights).tocsr() @ rows.joining_matrix.T
        own = sp.csr_array(own + sp.diags_array(extra[rows.joining]))
        self._sweep(own, each(self._eliminate_block, range(len(starts))))

    def solve(self, right: Floats) -> Floats:
        """Return the solution for one right-hand side."""
        rows = self._rows
        forward = [
            _triangular(block.factor, right[own], is_transposed=True)
            for block, own in zip(self._blocks, rows.of_snapshot)
        ]
        shared = np.concatenate([x @ block.shared for block, x in zip(self._blocks, forward)])
        # A last entry, which stays 0, answers for the empty places.
        joining = np.r_[right[rows.joining] - self._meeting.T @ shared, 0]
        for pivot in self._pivots:
            joining[pivot.rows] = solved = pivot.inverse @ joining[pivot.rows]
            joining[pivot.later_rows] -= solved @ pivot.coupling
        for pivot in reversed(self._pivots):
            left = joining[pivot.rows] - pivot.coupling @ joining[pivot.later_rows]
            joining[pivot.rows] = left @ pivot.inverse
        solution = np.empty(len(right))
        solution[rows.joining] = joining[:-1]
        shared = self._meeting @ joining[:-1]
        for block, x, own, groups in zip(self._blocks, forward, rows.of_snapshot, self._shared_of):
            solution[own] = _triangular(block.factor, x - block.shared @ shared[groups])
        return solution

    def _eliminate_block(self, t: int) -> _Block:
        block = self._rows.blocks[t]
        groups = self._rows.structure.groups[t]
        scaled = block * self._root[groups]
        normal = scaled @ scaled.T
        diagonal = normal.diagonal() + self._extra[self._rows.of_snapshot[t]]
        np.fill_diagonal(normal, diagonal)
        factor = _cholesky(normal, diagonal)
        shared = block[:, self._shared[self._shared_of[t]] - groups.start]
        shared = blas.dtrsm(1, factor, shared, trans_a=1)
        return _Block(factor, shared, np.asarray(np.linalg.qr(shared, mode="r")))

    def _sweep(self, own: sp.csr_array, blocks: Iterator[_Block]) -> None:
        """Eliminate the joining rows. `own` is their matrix before any block is eliminated."""
        structure = self._rows.structure
        stated = self._rows.stated[self._rows.joining]
        first = structure.first[stated]
        last = structure.last[stated]
        place = places_in_front(first, last)
        size = place.max(initial=-1) + 1
        meeting = _in_places(self._meeting, place, size)
        # An entry is added when the first of its two rows ends.
        own.data *= last[own.indices] >= np.repeat(last, np.diff(own.indptr))
        own.eliminate_zeros()
        diagonal = own.diagonal()
        order = np.argsort(last, kind="stable")
        own = _in_places(own, place, size)[order]
        row_at = np.full(size, -1)
        # Each matrix U has a column for each place, and takes U.T @ U off the rows there.
        updates: list[tuple[int, Floats]] = []
        for t, (block, some) in enumerate(zip(blocks, slices(last[order], len(self._shared_of)))):
            self._blocks.append(block)
            starting = np.flatnonzero(first == t)
            row_at[place[starting]] = starting
            updates.append((t, block.compressed @ _dense(meeting, self._shared_of[t])))
            ending = order[some]
            if not len(ending):
                continue
            at = place[ending]
            whole = _dense(own, some)
            earliest = first[ending].min()
            for part in in_parts((x for x in updates if x[0] >= earliest), _UPDATES_AT_ONCE):
                # Before a row began, its place was another's.
                due = np.vstack([update * (first[row_at] <= s) for s, update in part])
                whole -= due.take(at, 1).T @ due
            row_at[at] = -1
            inverse = lapack.dtrtri(_cholesky(whole.take(at, 1), diagonal[ending]))[0].T
            coupling = inverse @ (whole * (row_at >= 0))
            coupling[np.abs(coupling) < _NEGLIGIBLE] = 0
            self._pivots.append(_Pivot(ending, inverse, row_at.copy(), coupling))
            updates.append((t, coupling))


def places_in_front(first: Ints, last: Ints) -> Ints:
    """Give each row the lowest place that no other holds from its first snapshot to its last."""
    place = np.zeros(len(first), int)
    held_until = np.zeros(0, int)
    for t in np.unique(first):
        starting = np.flatnonzero(first == t)
        missing = len(starting) - (held_until < t).sum()
        held_until = np.r_[held_until, np.full(max(missing, 0), -1)]
        place[starting] = np.flatnonzero(held_until < t)[: len(starting)]
        held_until[place[starting]] = last[starting]
    return place


def _in_places(matrix: sp.csr_array, place: Ints, size: int) -> sp.csr_array:
    """Return a matrix whose columns are joining rows with each column at that row's place."""
    return sp.csr_array(
        (matrix.data, place[matrix.indices], matrix.indptr), (matrix.shape[0], size)
    )


def _dense(matrix: sp.csr_array, rows: slice) -> Floats:
    """Return some rows. SciPy's slicing would take longer than the algebra on them."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    dense = np.zeros((len(starts) - 1, matrix.shape[1]))
    row = np.repeat(np.arange(len(dense)), np.diff(starts))
    dense[row, matrix.indices[entries]] = matrix.data[entries]
    return dense


def _cholesky(matrix: Floats, scale: Floats) -> Floats:
    """Return the upper factor in Fortran's order. `scale` is the diagonal before elimination."""
    diagonal = matrix.diagonal().copy()
    for share in _REGULARISATIONS:
        np.fill_diagonal(matrix, diagonal + share * scale)
        factor, error = lapack.dpotrf(matrix.T)
        if not error:
            return factor
    raise NoOptimum("a singular matrix")


def _triangular(factor: Floats, right: Floats, is_transposed: bool = False) -> Floats:
    return blas.dtrsv(factor, right, trans=is_transposed) if len(right) else right
