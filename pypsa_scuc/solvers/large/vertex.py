"""A vertex of a large LP, moved by solving a restriction of that LP from the vertex's basis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, pick, widen
from pypsa_scuc.solvers.highs_calls import NoOptimum, accept, optimum_of
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.tuning import Tuning

#: A sum of one or two free columns makes no row shorter, so it is written out.
_FEW_TERMS = 3
#: The bound of a sum, as a multiple of the most that its terms can add up to.
_FAR_BEYOND = 100
#: A pivot on a tiny coefficient can make a crossover's basis singular. These are tried in turn.
_SMALLEST_IN_CROSSOVER = (1e-5, 1e-3)
#: What of a vertex a solve starts from. Its values alone may be those of an interior point.
Start = Literal["basis", "point", "nothing"]
_Status = highspy.HighsBasisStatus
_STATUSES = np.array([_Status.kBasic, _Status.kLower, _Status.kUpper, _Status.kZero], object)


@dataclass(frozen=True, eq=False)
class Vertex:
    """A basic solution: the values and duals, and which columns and rows are in the basis."""

    values: Floats
    duals: Floats
    is_basic: Bools
    is_slack: Bools

    @classmethod
    def slack(cls, lp: Lp) -> "Vertex":
        """Return the point 0, with every row in the basis."""
        height, width = lp.matrix.shape
        return cls(np.zeros(width), np.zeros(height), np.zeros(width, bool), np.ones(height, bool))

    def of(self, columns: Ints, rows: Ints) -> "Vertex":
        """Return a copy of some columns and rows."""
        return Vertex(
            self.values[columns], self.duals[rows], self.is_basic[columns], self.is_slack[rows]
        )

    def assign(self, columns: Ints, rows: Ints, part: "Vertex") -> None:
        """Overwrite some columns and rows."""
        self.values[columns] = part.values
        self.duals[rows] = part.duals
        self.is_basic[columns] = part.is_basic
        self.is_slack[rows] = part.is_slack


@dataclass(frozen=True, eq=False)
class Sums:
    """Unbounded columns without a cost, each with the row ``terms @ x - column == 0``."""

    columns: Ints
    rows: Ints
    terms: sp.csr_array

    @classmethod
    def of(cls, program: Program, columns: Ints, rows: Ints) -> "Sums":
        """Read the terms from these rows of a program."""
        terms = program.matrix[rows] + widen(pick(columns), program.columns)
        terms.eliminate_zeros()
        return cls(columns, rows, terms)

    def bounded(self, bounds: Floats) -> Floats:
        """Return the bounds of all columns, with some for the sums that no solution comes near.

        Rounding errors on an unbounded column void HiGHS's proof that an LP is infeasible. It then
        goes on into singular bases, and may not come back.
        """
        largest = np.abs(bounds[:, : self.terms.shape[1]]).max(0)
        far = _FAR_BEYOND * (1 + abs(self.terms) @ largest)
        bounds = bounds.copy()
        bounds[:, self.columns] = -far, far
        return bounds

    @cached_property
    def pattern(self) -> sp.csr_array:
        """1 for each term."""
        return self.terms.astype(bool).astype(float)


class Failure(NamedTuple):
    """How the solve of a part without an optimum has ended, its rows, and its number of columns."""

    condition: str
    rows: Ints
    columns: int


class Restriction:
    """The LP of the `free` columns and the `enforced` rows, with other columns held at a vertex.

    A point of the whole is ``held + expansion @ values of the LP``. With nothing to start
    from, all sums are written out.
    """

    def __init__(
        self,
        whole: Lp,
        sums: Sums,
        vertex: Vertex,
        free: Bools,
        enforced: Bools,
        start: Start = "basis",
    ) -> None:
        self._whole = whole
        self._sums = sums
        self._vertex = vertex
        self._start = start
        free_terms = sums.pattern @ free[: sums.terms.shape[1]]
        self._is_written_out = (free_terms < _FEW_TERMS) | (start == "nothing")
        written_out = sums.columns[self._is_written_out]
        free = free.copy()
        enforced = enforced.copy()
        free[sums.columns] = enforced[sums.rows] = ~self._is_written_out
        self._columns = np.flatnonzero(free)
        self._rows = np.flatnonzero(enforced)
        terms = widen(sums.terms[self._is_written_out], len(free))
        self._held = np.where(free, 0, vertex.values)
        self._held[written_out] = terms @ self._held
        of_free = _placing(self._columns, len(free))
        self._expansion = of_free + _placing(written_out, len(free)) @ (terms @ of_free)
        lp = whole.with_rows(self._rows)
        if start == "basis":
            lp = replace(lp, bounds=sums.bounded(whole.bounds))
        self._lp = lp.restricted(free, self._held, self._expansion)

    @property
    def rows(self) -> int:
        """The number of its rows."""
        return len(self._rows)

    def solve(
        self, highs: highspy.Highs, is_due: Bools, tuning: Tuning
    ) -> tuple[Vertex, list[Failure]]:
        """Solve the parts with a column or row that is due. A part that fails stays as it was."""
        vertex = self._vertex.of(self._columns, self._rows)
        is_due = is_due[np.r_[self._columns, len(self._held) + self._rows]]
        failures = []
        for columns, rows, part in self._lp.parts(is_due, tuning.part_size):
            try:
                found = optimal_vertex(highs, part, vertex.of(columns, rows), self._start)
                vertex.assign(columns, rows, found)
            except NoOptimum as error:
                failures.append(Failure(error.args[0], self._rows[rows], len(columns)))
        return self._expanded(vertex), failures

    def _expanded(self, found: Vertex) -> Vertex:
        """Return a vertex of the restricted LP as one of the whole."""
        duals = np.zeros(len(self._vertex.duals))
        duals[self._rows] = found.duals
        # A sum is basic, so the dual of its row makes its reduced cost 0.
        reduced = self._whole.reduced_costs(duals)
        written_out = self._sums.columns[self._is_written_out]
        duals[self._sums.rows[self._is_written_out]] = -reduced[written_out]
        is_basic = self._vertex.is_basic.copy()
        is_slack = self._vertex.is_slack.copy()
        is_basic[self._columns] = found.is_basic
        is_slack[self._rows] = found.is_slack
        return Vertex(self._held + self._expansion @ found.values, duals, is_basic, is_slack)


def optimal_vertex(highs: highspy.Highs, lp: Lp, near: Vertex, start: Start) -> Vertex:
    """Solve an LP, or raise `NoOptimum`."""
    vertex = Vertex.slack(lp)
    if not len(lp.cost):
        if lp.violated_rows(vertex.values).any():
            raise NoOptimum("infeasible")
        return vertex
    if start == "point" and lp.matrix.nnz:
        _cross_over(highs, lp, near.values)
    else:
        lp.load_into(highs)
    if start == "basis":
        basis = highspy.HighsBasis()
        basis.col_status = _statuses(near.is_basic, near.values, lp.bounds)
        basis.row_status = _statuses(near.is_slack, lp.matrix @ near.values, lp.sides)
        # HiGHS repairs an alien basis, at the cost of one more factorisation.
        basis.alien = bool(near.is_basic.sum() != (~near.is_slack).sum())
        accept(highs.setBasis(basis))
    vertex.values[:], vertex.duals[:] = optimum_of(highs)
    if lp.matrix.nnz:
        # HiGHS numbers the rows from -1 downwards.
        basic = highs.getBasicVariables()[1]
        vertex.is_basic[basic[basic >= 0]] = True
        vertex.is_slack[:] = False
        vertex.is_slack[-1 - basic[basic < 0]] = True
    return vertex


def _cross_over(highs: highspy.Highs, lp: Lp, values: Floats) -> None:
    """Load an LP with a basis near a point, or raise `NoOptimum`.

    The smallest coefficients are held at the point. The next solve of the true LP corrects that.
    """
    point = highspy.HighsSolution()
    point.col_value = values
    point.value_valid = True
    for smallest in _SMALLEST_IN_CROSSOVER:
        matrix = lp.matrix.copy()
        matrix.data[np.abs(matrix.data) < smallest] = 0
        matrix.eliminate_zeros()
        held = lp.matrix @ values - matrix @ values
        Lp(lp.cost, lp.bounds, matrix, lp.sides - held).load_into(highs)
        if highs.crossover(point) != highspy.HighsStatus.kError:
            return
    raise NoOptimum("unknown")


def _statuses(is_basic: Bools, values: Floats, bounds: Floats) -> list[highspy.HighsBasisStatus]:
    """Put what is not basic at its nearer bound."""
    below, above = np.abs(bounds - values)
    kind = np.select([is_basic, np.isinf(bounds).all(0), above < below], [0, 3, 2], 1)
    return _STATUSES[kind].tolist()


def _placing(columns: Ints, width: int) -> sp.csr_array:
    """Return the matrix that puts the entries of a short vector in these places of a long one."""
    starts = np.arange(len(columns) + 1, dtype=np.int32)
    entries = np.ones(len(columns)), columns.astype(np.int32), starts
    return sp.csc_array(entries, shape=(width, len(columns))).tocsr()
