"""An LP, solved in the parts that no row joins: often one for each snapshot."""

from collections.abc import Iterator
from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.solvers.highs_calls import accept, condition_of, load, run_here

#: Small parts share one LP with about this many rows and columns.
_AT_ONCE = 4000
_Status = highspy.HighsBasisStatus
_STATUSES = np.array([_Status.kBasic, _Status.kLower, _Status.kUpper, _Status.kZero], object)


@dataclass(frozen=True, eq=False)
class Lp:
    """Minimise ``cost @ x`` with x within `bounds` and ``matrix @ x`` within `sides`.

    Each of the two has the lower ends in its first row, and the upper ends in its second.
    """

    cost: Floats
    bounds: Floats
    matrix: sp.csr_array
    sides: Floats

    @property
    def is_movable(self) -> Bools:
        """Which columns are not fixed."""
        return self.bounds[0] < self.bounds[1]

    @property
    def is_equality(self) -> Bools:
        """Which rows have equal sides."""
        return self.sides[0] == self.sides[1]

    def reduced_costs(self, duals: Floats) -> Floats:
        """Return the change of the objective for each unit that a column moves."""
        binding = np.flatnonzero(duals)
        return self.cost - self.matrix[binding].T @ duals[binding]

    def violated_rows(self, activity: Floats) -> Bools:
        """Tell which rows do not hold."""
        excess = np.maximum(self.sides[0] - activity, activity - self.sides[1])
        return excess > tolerances.PRIMAL

    def paying_columns(self, values: Floats, reduced: Floats) -> Bools:
        """Tell which columns would lower the cost if they moved, or are out of their bounds."""
        lower, upper = self.bounds
        rises = (reduced < -tolerances.DUAL) & (values < upper - tolerances.PRIMAL)
        falls = (reduced > tolerances.DUAL) & (values > lower + tolerances.PRIMAL)
        return rises | falls | (np.abs(values.clip(lower, upper) - values) > tolerances.PRIMAL)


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


def parts(lp: Lp, due_columns: Bools, due_rows: Bools) -> Iterator[tuple[Ints, Ints, Lp]]:
    """Yield the columns, the rows and the LP of the parts that hold a due column or row."""
    height, width = lp.matrix.shape
    starts = np.r_[np.zeros(width, lp.matrix.indptr.dtype), lp.matrix.indptr]
    graph = sp.csr_array((lp.matrix.data, lp.matrix.indices, starts), (width + height,) * 2)
    part = connected_components(graph, directed=False)[1]
    is_due = np.bincount(part, np.r_[due_columns, due_rows]) > 0
    size = np.bincount(part) * is_due
    batch = (np.cumsum(size) // _AT_ONCE)[part]
    members = np.flatnonzero(is_due[part])
    members = members[np.argsort(batch[members], kind="stable")]
    place = np.zeros(width, np.int32)
    for own in np.split(members, np.flatnonzero(np.diff(batch[members])) + 1):
        columns = own[own < width]
        rows = own[own >= width] - width
        place[columns] = np.arange(len(columns))
        wide = lp.matrix[rows]
        matrix = sp.csr_array(
            (wide.data, place[wide.indices], wide.indptr), (len(rows), len(columns))
        )
        if len(own):
            yield (
                columns,
                rows,
                Lp(lp.cost[columns], lp.bounds[:, columns], matrix, lp.sides[:, rows]),
            )


def solve(highs: highspy.Highs, lp: Lp, start: Vertex | None) -> tuple[str, Vertex | None]:
    """Return how the solve has ended, and the optimum if there is one."""
    height, width = lp.matrix.shape
    if not width:
        is_violated = lp.violated_rows(np.zeros(height)).any()
        return ("infeasible", None) if is_violated else ("optimal", Vertex.slack(lp))
    load(highs, lp.cost, tuple(lp.bounds), lp.matrix, tuple(lp.sides))
    if start is not None:
        basis = highspy.HighsBasis()
        basis.col_status = _statuses(start.is_basic, start.values, lp.bounds)
        basis.row_status = _statuses(start.is_slack, lp.matrix @ start.values, lp.sides)
        # HiGHS repairs an alien basis, at the cost of one more factorisation.
        basis.alien = bool(start.is_basic.sum() != (~start.is_slack).sum())
        accept(highs.setBasis(basis))
    run_here(highs)
    if (condition := condition_of(highs)) != "optimal":
        return condition, None
    found = highs.getSolution()
    vertex = Vertex.slack(lp)
    vertex.values[:] = found.col_value
    vertex.duals[:] = found.row_dual
    if lp.matrix.nnz:
        # HiGHS numbers the rows from -1 downwards.
        basic = highs.getBasicVariables()[1]
        vertex.is_basic[basic[basic >= 0]] = True
        vertex.is_slack[:] = False
        vertex.is_slack[-1 - basic[basic < 0]] = True
    return condition, vertex


def _statuses(is_basic: Bools, values: Floats, bounds: Floats) -> list[highspy.HighsBasisStatus]:
    """Put what is not basic at its nearer bound."""
    below, above = np.abs(bounds - values)
    kind = np.select([is_basic, np.isinf(bounds).all(0), above < below], [0, 3, 2], 1)
    return _STATUSES[kind].tolist()
