"""What is left of a program when most of its columns are held at a point."""

from math import inf

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, values_at
from pypsa_scuc.search.loop import Search
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.program import Program

#: MW. A column without a bound counts as able to move this far.
_WIDEST_RANGE = 1000.0


class Subprogram:
    """A small `program` of the free columns. It only suggests a commitment, and proves nothing.

    The many small terms in the rows on flows would slow every pivot. So they count as they are at
    some point, at first at `x`, and a move pays for them by the `prices` of those rows instead.

    With a `penalty` for each unit, any row but the `hard_rows` can be missed at that price.

    Attributes
    ----------
    columns, rows
        Those of the whole that it has. Its further columns carry the cost of the held ones, which
        keeps a relative gap the same, and miss the rows.
    """

    def __init__(
        self,
        search: Search,
        x: Floats,
        prices: Floats,
        hard_rows: Ints | None = None,
        penalty: float = 0.0,
    ) -> None:
        self._whole = search.program
        self._first_flow = search.bounds.stated.rows
        self._tuning = search.settings.tuning
        self._x = self._counted_at = x
        self._prices = prices
        self._hard_rows = hard_rows
        self._penalty = penalty
        self.columns: Ints = np.zeros(0, int)
        self.rows: Ints = np.zeros(0, int)
        self._least_term: float | None = None

    def free(self, is_wanted: Bools) -> None:
        """Free these columns too, and take up the rows that the whole has gained."""
        whole = self._whole
        self._x = x = values_at(self._x, np.arange(whole.columns))
        self.columns = np.union1d(self.columns, np.flatnonzero(is_wanted))
        is_free = self.is_free
        lp = Lp.of(whole).restricted(is_free, x)
        bounds, can_bind = lp.with_rows(slice(self._first_flow)).tightened(x[is_free])
        small = self._small_terms(lp)
        large = lp.matrix - small
        is_moved = np.diff(large.indptr)[self._first_flow :] > 0
        self.rows = np.union1d(self.rows, np.flatnonzero(np.r_[can_bind, is_moved]))
        self._small = small[self.rows]
        self._sides = lp.sides[:, self.rows]

        cost = lp.cost - small.T @ values_at(self._prices, np.arange(whole.rows))
        slacks = self._slacks()
        self.program = program = Program()
        program.add_columns(len(cost), bounds[0], bounds[1], cost, whole.integer[is_free])
        program.add_columns(1, cost=1)
        program.add_columns(slacks.shape[1], cost=self._penalty)
        constant = sp.csr_array((len(self.rows), 1))
        program.add_rows(sp.hstack([large[self.rows], constant, slacks], format="csr"))
        self.count_at(self._counted_at)

    @property
    def is_free(self) -> Bools:
        """Which columns of the whole are in the small program."""
        is_free = np.zeros(self._whole.columns, bool)
        is_free[self.columns] = True
        return is_free

    def drift(self, x: Floats) -> float:
        """Return the most MW by which a flow at a point of the whole differs from its row's."""
        moved = values_at(x, self.columns) - values_at(self._counted_at, self.columns)
        return float(np.abs(self._small @ moved).max(initial=0))

    def count_at(self, x: Floats) -> None:
        """Count the small terms as they are at a point of the whole."""
        self._counted_at = x
        program = self.program
        free = values_at(x, self.columns)
        program.row_lower, program.row_upper = self._sides - self._small @ free
        held_cost = self._whole.value(x) - program.cost[: len(free)] @ free
        program.lower[len(free)] = program.upper[len(free)] = held_cost

    def reduced(self, x: Floats) -> Floats:
        """Return a point of the whole as one of the small program."""
        return np.r_[values_at(x, self.columns), self.program.lower[len(self.columns) :]]

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of the small program within some bounds of the whole."""
        free = slice(len(self.columns))
        own_lower = self.program.lower.copy()
        own_upper = self.program.upper.copy()
        own_lower[free] = np.maximum(own_lower[free], values_at(lower, self.columns, -inf))
        own_upper[free] = np.minimum(own_upper[free], values_at(upper, self.columns, inf))
        return own_lower, own_upper

    def expanded(self, values: Floats) -> Floats:
        """Return a point of the small program as one of the whole."""
        x = self._x.copy()
        x[self.columns] = values[: len(self.columns)]
        return x

    def _small_terms(self, lp: Lp) -> sp.csr_array:
        """Return the entries of the rows on flows that can move them by only a few MW."""
        small = lp.matrix.copy()
        reach = np.minimum(lp.bounds[1] - lp.bounds[0], _WIDEST_RANGE)
        first = small.indptr[self._first_flow]
        size = np.abs(small.data[first:]) * reach[small.indices[first:]]
        if self._least_term is None:
            most = int(self._tuning.terms_to_a_column * len(lp.cost))
            last_kept = np.partition(size, -most)[-most] if len(size) > most else 0
            self._least_term = max(self._tuning.least_term, last_kept)
        small.data[:first] = 0
        small.data[first:] *= size < self._least_term
        small.eliminate_zeros()
        return small

    def _slacks(self) -> sp.csc_array:
        """Return a column for each side of a row that may be missed."""
        is_soft = np.isfinite(self._sides)
        is_soft &= self._hard_rows is not None and ~np.isin(self.rows, self._hard_rows)
        one = sp.eye_array(len(self.rows), format="csc")
        return sp.hstack([one[:, is_soft[0]], -one[:, is_soft[1]]], format="csc")
