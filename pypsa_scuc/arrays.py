"""Array types, and small constructors of sparse matrices."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def sparse(shape: tuple[int, int], *entries: tuple[Any, Any, Any]) -> sp.csr_array:
    """Sum (rows, columns, values) triples, each broadcast, into a matrix.

    A negative column stands for no variable and is left out.
    """
    parts = [[np.ravel(x) for x in np.broadcast_arrays(*entry)] for entry in entries]
    if not parts:
        return sp.csr_array(shape)
    rows, columns, values = (np.concatenate(x) for x in zip(*parts))
    keep = (columns >= 0) & (values != 0)
    index = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
    return sp.csr_array((values[keep].astype(float), index), shape=shape)


def in_columns(dense: Floats, columns: Ints, width: int) -> sp.csr_array:
    """Return a wider matrix that holds a dense one in these ascending columns."""
    is_entry = dense != 0
    starts = np.r_[0, np.cumsum(is_entry.sum(1))].astype(np.int32)
    indices = np.broadcast_to(columns.astype(np.int32), dense.shape)[is_entry]
    return sp.csr_array((dense[is_entry], indices, starts), shape=(len(dense), width))


def widen(matrix: sp.csr_array, columns: int) -> sp.csr_array:
    """Return the same rows over more columns, without a copy."""
    return sp.csr_array(
        (matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], columns)
    )


def rank_within(group: Ints, score: Floats) -> Ints:
    """Return each item's place within its group, 0 for the highest score."""
    order = np.lexsort((-score, group))
    ranked = group[order]
    rank = np.empty(len(group), dtype=int)
    rank[order] = np.arange(len(group)) - np.searchsorted(ranked, ranked)
    return rank


def times(per_unit: Floats | float, nominal: Floats | float) -> Floats:
    """Multiply so that 0 times infinity is 0, as PyPSA does with capacities."""
    with np.errstate(invalid="ignore"):
        return np.where((per_unit == 0) | (nominal == 0), 0.0, per_unit * nominal)


def add_matrices(*matrices: sp.sparray) -> sp.csr_array:
    """Sum matrices of equal height. Columns that one of them lacks count as zeros."""
    width = max(x.shape[1] for x in matrices)
    first, *others = (widen(sp.csr_array(x), width) for x in matrices)
    return sum(others, first)


def activity_range(matrix: sp.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that ``matrix @ x`` can be, with x within bounds."""
    positive = matrix.maximum(0)
    negative = matrix.minimum(0)
    return positive @ lower + negative @ upper, positive @ upper + negative @ lower


def pick(columns: Ints) -> sp.csr_array:
    """Return the matrix with a row for each column number, which is 1 there and else 0."""
    shape = len(columns), columns.max(initial=-1) + 1
    return sparse(shape, (np.arange(len(columns)), columns, 1))


def pick_sum(columns: Ints) -> sp.csr_array:
    """Return the one row that sums some columns."""
    return sparse((1, columns.max(initial=-1) + 1), (0, columns, 1))


def distinct_rows(table: np.ndarray) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, and which of those each row equals."""
    _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def in_parts(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    """Yield lists of up to `size` items."""
    remaining = iter(items)
    while part := list(islice(remaining, size)):
        yield part


def values_at(x: Floats, columns: Ints, otherwise: float = 0.0) -> Floats:
    """Return the entries of a point, and `otherwise` for -1 and for columns added since."""
    exists = (columns >= 0) & (columns < len(x))
    return np.where(exists, x.take(columns, mode="clip"), otherwise)
