"""What is left of a program when most of its columns are held at a point."""

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, values_at
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.program import Program

#: In the test for a small coefficient, a status counts as this many MW.
_STATUS_MW = 50.0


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
        lp = Lp.of(whole)
        first_flow = whole.rows - len(prices)
        stated = lp.with_rows(slice(first_flow)).restricted(free, x).presolved(x[free])
        flows = lp.with_rows(slice(first_flow, None)).restricted(free, x)
        small = flows.matrix.copy()
        least = least_factor * np.where(whole.integer[free], _STATUS_MW, 1)
        small.data *= np.abs(small.data) < least[small.indices]
        small.eliminate_zeros()
        large = flows.matrix - small
        is_moved = np.diff(large.indptr) > 0
        self._sides = (flows.sides - small @ x[free])[:, is_moved]
        self._small = small[is_moved]
        cost = whole.cost[free] - small.T @ prices

        self.program = Program()
        lower, upper = stated.bounds
        self.program.add_columns(len(cost), lower, upper, cost, whole.integer[free])
        self.program.add_rows(stated.matrix, *stated.sides)
        self._flows = self.program.add_rows(large[is_moved], *self._sides)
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
