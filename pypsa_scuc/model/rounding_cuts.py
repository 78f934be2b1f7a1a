"""Mixed-integer rounding cuts from the rows on flows (Marchand and Wolsey, 2001).

Behind a limit of 400 MW, the LP runs a 1,000 MW unit at a status of 0.4 and pays only that share
of its start-up. The cut from that limit says ``p <= 400 * status``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, rank_within, sparse
from pypsa_scuc.model.unit_rows import UnitRows
from pypsa_scuc.solvers.program import Program

#: A status this close to 0 or 1 gives no divisor.
_WHOLE = 1e-3
#: The divisors tried for a row: the weights of its largest units that are in doubt.
_DIVISORS = 4
#: MW. A cut must be violated by this much, and is loosened by the other against rounding errors.
_VIOLATION = 0.1
_SAFETY = 1e-7


@dataclass(frozen=True, eq=False)
class _Knapsacks:
    """Rows as ``sum(weight * status) + sum(coefficient * (x - end * status)) <= rhs``.

    `end` is the nearer limit of a column, and a column without a unit has the status 1. All
    arrays but `rhs` have an entry for each term.
    """

    row: Ints
    column: Ints
    #: The status column, or -1, and its value in the LP.
    status: Ints
    online: Floats
    weight: Floats
    #: 0 where the term is never negative, and so can be left out.
    coefficient: Floats
    end: Floats
    rhs: Floats

    def total(self, terms: Floats) -> Floats:
        """Sum by row."""
        return np.asarray(np.bincount(self.row, terms, len(self.rhs)), float)

    def rounded(self, divisor: Floats, counts_as_on: Floats) -> tuple[Floats, Floats]:
        """Return the weights and the right-hand sides after rounding.

        (U10)  sum(rounded(weight) * status) + other terms <= rounded(rhs),  where
               rounded(a) = floor(a / divisor) * (divisor - rest) + max(a % divisor - rest, 0)
               rest = rhs % divisor

        A status above `counts_as_on` is first replaced by one less its complement.
        """
        is_on = self.online > counts_as_on[self.row]
        sign = np.where(is_on, -1, 1)
        whole, rest = np.divmod(self.rhs - self.total(self.weight * is_on), divisor)
        step = divisor - rest
        times, left = np.divmod(sign * self.weight, divisor[self.row])
        weight = sign * (times * step[self.row] + np.maximum(left - rest[self.row], 0))
        return weight, whole * step + self.total(weight * is_on)


def rounding_cuts(
    program: Program, rows: Ints, units: Sequence[UnitRows], x: Floats
) -> tuple[sp.csr_array, Floats]:
    """Return ``matrix @ x <= upper``: the most violated cut, if any, from each ``<=`` row."""
    knapsacks = _knapsacks(program, rows, units, x)
    count = len(knapsacks.rhs)
    row = knapsacks.row
    shift = knapsacks.coefficient * knapsacks.end
    others = knapsacks.total(knapsacks.coefficient * x[knapsacks.column] - shift * knapsacks.online)
    size = np.abs(knapsacks.weight)
    doubt = np.minimum(knapsacks.online, 1 - knapsacks.online)
    in_doubt = np.flatnonzero((doubt > _WHOLE) & (size > _VIOLATION))
    rank = rank_within(row[in_doubt], size[in_doubt])
    most_violated = np.full(count, _VIOLATION)
    best = np.ones((2, count))
    for place in range(min(_DIVISORS, rank.max(initial=-1) + 1)):
        chosen = in_doubt[rank == place]
        for threshold in (0.5, 1 - _WHOLE):
            trial = best.copy()
            trial[0, row[chosen]] = size[chosen]
            trial[1, row[chosen]] = threshold
            weight, rhs = knapsacks.rounded(*trial)
            violation = knapsacks.total(weight * knapsacks.online) + others - rhs
            best = np.where(violation > most_violated, trial, best)
            most_violated = np.maximum(most_violated, violation)
    weight, rhs = knapsacks.rounded(*best)
    terms = (row, knapsacks.column, knapsacks.coefficient), (row, knapsacks.status, weight - shift)
    upper = rhs + knapsacks.total(shift * (knapsacks.status < 0)) + _SAFETY
    is_violated = most_violated > _VIOLATION
    return sparse((count, program.columns), *terms)[is_violated], upper[is_violated]


def _knapsacks(program: Program, rows: Ints, units: Sequence[UnitRows], x: Floats) -> _Knapsacks:
    """Measure each column from its nearer limit. A unit's limits are multiples of its status."""
    status = np.full(program.columns, -1)
    lowest = program.lower.copy()
    highest = program.upper.copy()
    for own in units:
        status[own.x.p] = own.x.status
        lowest[own.x.p] = -own.top[-1]
        highest[own.x.p] = own.top[1]
    online = np.where(status >= 0, x[status], 1)
    with np.errstate(invalid="ignore"):
        nearer_to_top = (x - lowest * online) - (highest * online - x)
    matrix = program.matrix[rows]
    is_usable = abs(matrix) @ np.isnan(nearer_to_top) == 0
    is_usable &= abs(matrix) @ (np.minimum(online, 1 - online) > _WHOLE) > 0
    entries = matrix[is_usable].tocoo()
    row, column, value = entries.row, entries.col, entries.data
    # A unit that is off is as near to both, and takes the limit that lets its term be left out.
    is_top = np.where(np.abs(nearer_to_top[column]) < 1e-6, value < 0, nearer_to_top[column] > 0)
    end = np.where(is_top, highest[column], lowest[column])
    is_unit = status[column] >= 0
    constant = np.bincount(row, value * end * ~is_unit, is_usable.sum())
    return _Knapsacks(
        row=row,
        column=column,
        status=status[column],
        online=online[column],
        weight=value * end * is_unit,
        coefficient=np.where(is_top == (value > 0), value, 0),
        end=end,
        rhs=program.row_upper[rows[is_usable]] - constant,
    )
