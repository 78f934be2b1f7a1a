"""What is left of a program when most of its columns are held at a point."""

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, values_at
from pypsa_scuc.solvers.program import Program

#: In the test for a small coefficient, a status counts as this many MW.
_STATUS_MW = 50.0


def around(
    matrix: sp.sparray, sides: Floats, bounds: Floats, x: Floats, free: Bools
) -> tuple[Floats, sp.csr_array, Floats]:
    """Hold all but the `free` columns at `x`; return their bounds, and the rows that matter.

    `sides` and `bounds` have the lower ends in their first row, and the upper ends in their second.
    """
    sides = sides - matrix @ (x * ~free)
    matrix = matrix[:, free].tocsr()
    lower, upper = bounds[:, free]
    length = np.diff(matrix.indptr)
    first = matrix.indptr[:-1][length == 1]
    ends = np.sort(sides[:, length == 1] / matrix.data[first], axis=0)
    np.maximum.at(lower, matrix.indices[first], ends[0])
    np.minimum.at(upper, matrix.indices[first], ends[1])
    # Rounding must not cut off the point itself.
    lower = np.minimum(lower, x[free])
    upper = np.maximum(upper, x[free])
    plus = matrix.maximum(0)
    minus = matrix.minimum(0)
    least = plus @ lower + minus @ upper
    most = plus @ upper + minus @ lower
    matters = (length > 1) & ((least < sides[0]) | (most > sides[1]))
    return np.array([lower, upper]), matrix[matters], sides[:, matters]


class Subprogram:
    """A small `program` of the free columns. It only suggests a commitment, and proves nothing.

    `prices` has the duals of the last rows, those on flows. Their many small coefficients would
    slow every pivot. So those below `least_factor`, in MW for each MW, count as they are at `x`,
    and a move pays the row's price instead.
    """

    def __init__(
        self, whole: Program, x: Floats, free: Bools, prices: Floats, least_factor: float
    ) -> None:
        self._x = x
        #: The place of each free column in the whole program.
        self.columns = np.flatnonzero(free)
        sides = np.array([whole.row_lower, whole.row_upper])
        bounds = np.array([whole.lower, whole.upper])
        first = whole.rows - len(prices)
        bounds, rows, own_sides = around(whole.matrix[:first], sides[:, :first], bounds, x, free)

        flows = whole.matrix[first:]
        large = flows[:, free]
        small = large.copy()
        least = least_factor * np.where(whole.integer[free], _STATUS_MW, 1)
        small.data *= np.abs(small.data) < least[small.indices]
        small.eliminate_zeros()
        large = large - small
        is_moved = np.diff(large.indptr) > 0
        flow_sides = sides[:, first:] - flows @ x + large @ x[free]
        cost = whole.cost[free] - small.T @ prices

        self.program = Program()
        self.program.add_columns(len(cost), bounds[0], bounds[1], cost, whole.integer[free])
        self.program.add_rows(rows, *own_sides)
        self._flows = self.program.add_rows(large[is_moved], *flow_sides[:, is_moved])
        self._sides = flow_sides[:, is_moved]
        self._small = small[is_moved]
        # The cost of the held columns keeps a relative gap the same as in the whole.
        self.program.add_columns(1, 1, 1, whole.value(x) - cost @ x[free])
        self.start = np.r_[x[free], 1]
        #: The point at which the small coefficients count.
        self.counted_at = self.start

    def drift(self, values: Floats) -> float:
        """Return the most MW by which a flow at this point differs from what its row counts."""
        return float(np.abs(self._small @ (values - self.counted_at)[:-1]).max(initial=0))

    def count_at(self, values: Floats) -> None:
        """Count the small coefficients as they are at this point."""
        self.counted_at = values
        lower, upper = self._sides - self._small @ (values - self.start)[:-1]
        self.program.change("row_lower", self._flows, lower)
        self.program.change("row_upper", self._flows, upper)

    def reduced(self, values: Floats) -> Floats:
        """Return the entries of the free columns, and -1 for the column of the held ones."""
        return np.r_[values_at(values, self.columns), -1]

    def expanded(self, values: Floats) -> Floats:
        """Return a point of the small program as one of the whole."""
        x = self._x.copy()
        x[self.columns] = values[:-1]
        return x
