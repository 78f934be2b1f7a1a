"""What is left of a program when most of its columns are held at a point."""

from math import inf

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, values_at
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
        The place of each in the whole program, or -1. New ones go last, so that a basis holds.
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
        # The first column has the cost of the held ones, which keeps a relative gap the same.
        self.columns: Ints = np.array([-1])
        self.rows: Ints = np.zeros(0, int)
        #: For the lower and the upper side of each row, the column that misses it, or -1.
        self._slacks: Ints = np.zeros((0, 2), int)
        self._least_term: float | None = None

    def free(self, is_wanted: Bools) -> None:
        """Free these columns too, and take up the rows that the whole has gained."""
        whole = self._whole
        self._x = x = values_at(self._x, np.arange(whole.columns))
        self.columns = np.r_[self.columns, np.setdiff1d(np.flatnonzero(is_wanted), self.columns)]
        is_free = self.is_free
        lp = Lp.of(whole).restricted(is_free, x)
        bounds, can_bind = lp.with_rows(slice(self._first_flow)).tightened(x[is_free])
        small = self._small_terms(lp)
        large = lp.matrix - small
        is_moved = np.diff(large.indptr)[self._first_flow :] > 0
        self._add_rows(np.flatnonzero(np.r_[can_bind, is_moved]))
        self._small = small[self.rows]
        self._sides = lp.sides[:, self.rows]

        count = len(self.columns)
        place = np.argsort(self.columns)[-is_free.sum() :] if is_free.any() else np.zeros(0, int)
        self._free_columns = self.columns[place]
        self.program = program = Program()
        program.add_columns(count, cost=self._penalty)
        program.lower[place], program.upper[place] = bounds
        program.integer[place] = whole.integer[is_free]
        program.cost[place] = lp.cost - small.T @ values_at(self._prices, np.arange(whole.rows))
        program.cost[0] = 1
        in_place = sparse((len(place), count), (np.arange(len(place)), place, 1))
        slacks = np.arange(len(self.rows))[:, None], self._slacks, [1, -1]
        program.add_rows(large[self.rows] @ in_place + sparse((len(self.rows), count), slacks))
        self.count_at(self._counted_at)

    @property
    def is_free(self) -> Bools:
        """Which columns of the whole are in the small program."""
        is_free = np.zeros(self._whole.columns, bool)
        is_free[self.columns[self.columns >= 0]] = True
        return is_free

    def drift(self, x: Floats) -> float:
        """Return the most MW by which a flow at a point of the whole differs from its row's."""
        moved = values_at(x, self._free_columns) - values_at(self._counted_at, self._free_columns)
        return float(np.abs(self._small @ moved).max(initial=0))

    def count_at(self, x: Floats) -> None:
        """Count the small terms as they are at a point of the whole."""
        self._counted_at = x
        program = self.program
        terms = self._small @ values_at(x, self._free_columns)
        program.row_lower, program.row_upper = self._sides - terms
        held_cost = self._whole.value(x) - program.cost @ values_at(x, self.columns)
        program.lower[0] = program.upper[0] = held_cost

    def reduced(self, x: Floats) -> Floats:
        """Return a point of the whole as one of the small program."""
        return np.r_[self.program.lower[0], values_at(x, self.columns[1:])]

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of the small program within some bounds of the whole."""
        return (
            np.maximum(self.program.lower, values_at(lower, self.columns, -inf)),
            np.minimum(self.program.upper, values_at(upper, self.columns, inf)),
        )

    def expanded(self, values: Floats) -> Floats:
        """Return a point of the small program as one of the whole."""
        x = self._x.copy()
        x[self.columns[self.columns >= 0]] = values[self.columns >= 0]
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

    def _add_rows(self, rows: Ints) -> None:
        new = np.setdiff1d(rows, self.rows)
        slacks = np.full((len(new), 2), -1)
        if self._hard_rows is not None:
            is_soft = np.isfinite([self._whole.row_lower[new], self._whole.row_upper[new]]).T
            is_soft[np.isin(new, self._hard_rows)] = False
            slacks[is_soft] = len(self.columns) + np.arange(is_soft.sum())
            self.columns = np.r_[self.columns, np.full(is_soft.sum(), -1)]
        self.rows = np.r_[self.rows, new]
        self._slacks = np.r_[self._slacks, slacks]
