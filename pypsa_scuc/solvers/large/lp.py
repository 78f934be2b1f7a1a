"""An LP as arrays: how it is restricted to some columns, and how it splits into parts."""

from collections.abc import Iterator
from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, activity_range
from pypsa_scuc.solvers.highs_calls import load
from pypsa_scuc.solvers.program import Program


@dataclass(frozen=True, eq=False)
class Lp:
    """Minimise ``cost @ x`` with x within `bounds` and ``matrix @ x`` within `sides`.

    Each of the two has the lower ends in its first row, and the upper ends in its second.
    """

    cost: Floats
    bounds: Floats
    matrix: sp.csr_array
    sides: Floats

    @classmethod
    def of(cls, program: Program) -> "Lp":
        """Return the relaxation of a program as it is now."""
        bounds = np.array([program.lower, program.upper])
        sides = np.array([program.row_lower, program.row_upper])
        return cls(program.cost, bounds, program.matrix, sides)

    @property
    def is_movable(self) -> Bools:
        """Which columns are not fixed."""
        return self.bounds[0] < self.bounds[1]

    @property
    def is_equality(self) -> Bools:
        """Which rows have equal sides."""
        return self.sides[0] == self.sides[1]

    def load_into(self, highs: highspy.Highs) -> None:
        """Replace the model in a HiGHS instance."""
        load(highs, self.cost, tuple(self.bounds), self.matrix, tuple(self.sides))

    def reduced_costs(self, duals: Floats) -> Floats:
        """Return the change of the objective for each unit that a column moves."""
        binding = np.flatnonzero(duals)
        return self.cost - self.matrix[binding].T @ duals[binding]

    def violated_rows(self, x: Floats) -> Bools:
        """Tell which rows do not hold."""
        activity = self.matrix @ x
        excess = np.maximum(self.sides[0] - activity, activity - self.sides[1])
        return excess > tolerances.PRIMAL

    def with_rows(self, rows: Ints | Bools | slice) -> "Lp":
        """Return the LP without its other rows."""
        return Lp(self.cost, self.bounds, self.matrix[rows], self.sides[:, rows])

    def restricted(self, free: Bools, x: Floats, moves: sp.csr_array | None = None) -> "Lp":
        """Return the LP of the `free` columns, with all others held at `x`.

        Where sums depend on the free columns, `moves` maps a change of those to all columns.
        """
        matrix = self.matrix[:, free] if moves is None else self.matrix @ moves
        sides = self.sides - self.matrix @ np.where(free, 0, x)
        return Lp(self.cost[free], self.bounds[:, free], matrix, sides)

    def presolved(self, x: Floats) -> "Lp":
        """Turn rows of one column into bounds, and drop the rows that the bounds imply.

        `x` is a solution, which rounding errors must not cut off.
        """
        bounds, can_bind = self.tightened(x)
        return Lp(self.cost, bounds, self.matrix[can_bind], self.sides[:, can_bind])

    def tightened(self, x: Floats) -> tuple[Floats, Bools]:
        """Return the bounds of the `presolved` LP, and which rows it keeps."""
        matrix = self.matrix
        lower, upper = self.bounds.copy()
        length = np.diff(matrix.indptr)
        only_entry = matrix.indptr[:-1][length == 1]
        ends = np.sort(self.sides[:, length == 1] / matrix.data[only_entry], axis=0)
        np.maximum.at(lower, matrix.indices[only_entry], ends[0])
        np.minimum.at(upper, matrix.indices[only_entry], ends[1])
        lower = np.minimum(lower, x)
        upper = np.maximum(upper, x)
        least, most = activity_range(matrix, lower, upper)
        can_bind = (length > 1) & ((least < self.sides[0]) | (most > self.sides[1]))
        return np.array([lower, upper]), can_bind

    def parts(self, is_due: Bools, size: int) -> Iterator[tuple[Ints, Ints, "Lp"]]:
        """Yield the columns, the rows and the LP of each part that no row joins to another.

        `is_due` marks columns and then rows, and a part without a mark is left out. Small parts
        are put together, up to about `size` rows and columns.
        """
        width = len(self.cost)
        component = components(self.matrix)
        is_wanted = np.bincount(component, is_due) > 0
        part = (np.cumsum(np.bincount(component) * is_wanted) // size)[component]
        members = np.flatnonzero(is_wanted[component])
        members = members[np.argsort(part[members], kind="stable")]
        if not len(members):
            return
        place = np.zeros(width, np.int32)
        for group in np.split(members, np.flatnonzero(np.diff(part[members])) + 1):
            columns = group[group < width]
            rows = group[group >= width] - width
            # Slicing the columns instead would cost each part the whole width.
            place[columns] = np.arange(len(columns))
            wide = self.matrix[rows]
            entries = wide.data, place[wide.indices], wide.indptr
            matrix = sp.csr_array(entries, (len(rows), len(columns)))
            lp = Lp(self.cost[columns], self.bounds[:, columns], matrix, self.sides[:, rows])
            yield columns, rows, lp


def components(matrix: sp.csr_array) -> Ints:
    """Label the columns and then the rows, alike where a chain of entries joins them."""
    height, width = matrix.shape
    starts = np.r_[np.zeros(width, matrix.indptr.dtype), matrix.indptr]
    graph = sp.csr_array((matrix.data, matrix.indices, starts), (width + height,) * 2)
    return connected_components(graph, directed=False)[1]
