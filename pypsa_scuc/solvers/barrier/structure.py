"""The rows of an LP by snapshot: dense blocks, and sparse rows that join several snapshots.

Any assignment of the columns to snapshots gives the same LP. A poor one only makes more rows join.
"""

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse
from pypsa_scuc.solvers.highs_calls import NoOptimum

#: In place of a snapshot, for a row that has columns in several.
JOINING = -1


class Structure:
    """What stays the same while rows come and go.

    The `quantities` are what a limit can weigh, such as the injections at buses, in the order of
    their `snapshots`.

    Columns that are multiples of each other in all rows of their snapshot, as the generators at
    one bus are, form a group. The blocks have one column for each group.

    Attributes
    ----------
    snapshot_of_column
        The snapshot that each column is assigned to.
    first, last
        The earliest and the latest snapshot in each row of the matrix.
    sums
        Groups by columns: what each column adds to its group.
    groups
        The range of the groups of each snapshot.
    """

    def __init__(self, matrix: sp.csr_array, quantities: sp.csr_array, snapshots: Ints) -> None:
        self.matrix = matrix
        count = snapshots[-1] + 1
        row, column = quantities.nonzero()
        snapshot = _spread(matrix, column, snapshots[row])
        if (snapshot[column] != snapshots[row]).any():
            raise NoOptimum("a column injects in two snapshots")
        self.snapshot_of_column = snapshot
        self.first = np.minimum.reduceat(snapshot[matrix.indices], matrix.indptr[:-1])
        self.last = np.maximum.reduceat(snapshot[matrix.indices], matrix.indptr[:-1])
        self.snapshot = np.where(self.first == self.last, self.first, JOINING)
        local = sp.vstack([quantities, matrix[self.snapshot != JOINING]], format="csc")
        self.sums, examples = _parallel_columns(local, snapshot)
        self.groups = slices(snapshot[examples], count)
        # A group counts in the units of its first column.
        self._examples = examples
        by_group = quantities[:, examples]
        self._quantities = [
            by_group[rows, own].T.tocsr()
            for rows, own in zip(slices(snapshots, count), self.groups)
        ]

    def work(self, stated: Ints, snapshots: Ints) -> float:
        """Return about how many multiplications one factorisation of some `Rows` takes."""
        count = len(self.groups)
        rows = np.bincount(snapshots[snapshots != JOINING], minlength=count).astype(float)
        groups = np.array([own.stop - own.start for own in self.groups])
        joining = stated[snapshots == JOINING]
        starting = np.bincount(self.first[joining], minlength=count)
        ending = np.bincount(self.last[joining], minlength=count)
        under_way = np.cumsum(starting - ending) + ending
        return float(rows**2 @ (groups + rows / 3) + (rows + ending) @ under_way**2)

    def stated(self, rows: Ints) -> list[Floats]:
        """Return, for each snapshot, the block of those of some rows that are its own."""
        rows = rows[np.argsort(self.snapshot[rows], kind="stable")]
        by_group = self.matrix[rows][:, self._examples]
        of_snapshot = slices(self.snapshot[rows], len(self.groups))
        return [by_group[some, own].toarray() for some, own in zip(of_snapshot, self.groups)]

    def weighing(self, t: int, weights: Floats) -> Floats:
        """Return the block of some weighted sums of one snapshot's quantities."""
        return (self._quantities[t] @ weights.T).T


class Rows:
    """The rows that are in force, in the order of their entry."""

    def __init__(self, structure: Structure, rows: Ints) -> None:
        self.structure = structure
        self.blocks = structure.stated(rows)
        #: Of each row: its place in the structure's matrix or else -1, and its snapshot.
        self.stated = rows
        self.snapshot = structure.snapshot[rows]
        self._index()

    def add_joining(self, rows: Ints) -> None:
        """Append some rows of the structure's matrix that join snapshots."""
        self.stated = np.r_[self.stated, rows]
        self.snapshot = np.r_[self.snapshot, self.structure.snapshot[rows]]
        self._index()

    def add_limits(self, snapshots: Ints, weights: Floats) -> None:
        """Append weighted sums of the quantities, each in one snapshot."""
        for t in np.unique(snapshots):
            new = self.structure.weighing(t, weights[snapshots == t])
            self.blocks[t] = np.vstack([self.blocks[t], new])
        self.stated = np.r_[self.stated, np.full(len(snapshots), -1)]
        self.snapshot = np.r_[self.snapshot, snapshots]
        self._index()

    def keep(self, is_kept: Bools) -> None:
        """Drop the other rows."""
        for t in np.unique(self.snapshot[~is_kept & (self.snapshot != JOINING)]):
            self.blocks[t] = self.blocks[t][is_kept[self.of_snapshot[t]]]
        self.stated = self.stated[is_kept]
        self.snapshot = self.snapshot[is_kept]
        self._index()

    def times(self, x: Floats) -> Floats:
        """Return the value of each row at a point."""
        sums = self.structure.sums @ x
        values = np.empty(len(self.snapshot))
        values[self.joining] = self.joining_matrix @ x
        for block, rows, groups in zip(self.blocks, self.of_snapshot, self.structure.groups):
            values[rows] = block @ sums[groups]
        return values

    def transposed_times(self, duals: Floats) -> Floats:
        """Return what each column earns at some duals."""
        prices = [duals[rows] @ block for block, rows in zip(self.blocks, self.of_snapshot)]
        own = self.structure.sums.T @ np.concatenate(prices)
        return own + self.joining_matrix.T @ duals[self.joining]

    def _index(self) -> None:
        order = np.argsort(self.snapshot, kind="stable")
        #: The positions of the rows of each snapshot, and of those that join.
        self.of_snapshot = [order[x] for x in slices(self.snapshot[order], len(self.blocks))]
        self.joining = np.flatnonzero(self.snapshot == JOINING)
        self.joining_matrix = self.structure.matrix[self.stated[self.joining]]


def slices(ascending: Ints, count: int) -> list[slice]:
    """Return where each of the numbers below `count` stands in an ascending array."""
    ends = np.searchsorted(ascending, np.arange(count + 1)).tolist()
    return list(map(slice, ends, ends[1:]))


def _spread(matrix: sp.csr_array, known: Ints, snapshots: Ints) -> Ints:
    """Return a snapshot for each column, given those of some.

    A row belongs to the latest snapshot in it, and any other column to its earliest row. So a
    storage level belongs to the snapshot at whose end it holds.
    """
    unknown = np.iinfo(int).max
    snapshot = np.full(matrix.shape[1], unknown)
    snapshot[known] = snapshots
    row, column = matrix.nonzero()
    while True:
        is_known = snapshot[column] != unknown
        latest = np.full(matrix.shape[0], -1)
        np.maximum.at(latest, row[is_known], snapshot[column[is_known]])
        is_next = ~is_known & (latest[row] >= 0)
        if not is_next.any():
            return np.where(snapshot == unknown, 0, snapshot)
        np.minimum.at(snapshot, column[is_next], latest[row[is_next]])


def _parallel_columns(matrix: sp.csc_array, snapshot: Ints) -> tuple[sp.csr_array, Ints]:
    """Group the columns that are multiples of each other, and leave out the empty ones.

    Return groups by columns, with the multiples, and each group's first column. The groups are in
    the order of the snapshots.
    """
    matrix.sort_indices()
    columns = np.flatnonzero(np.diff(matrix.indptr))
    leading = matrix.data[matrix.indptr[columns]]
    scaled = matrix[:, columns]
    scaled.data /= np.repeat(leading, np.diff(scaled.indptr))
    # Two columns that give the same sum with random weights are the same.
    fingerprint = np.random.default_rng(0).uniform(1, 2, matrix.shape[0]) @ scaled
    # Complex numbers sort by their real part first.
    key = snapshot[columns] + 1j * fingerprint
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    multiples = leading / leading[first][group]
    return sparse((len(first), matrix.shape[1]), (group, columns, multiples)), columns[first]
