"""An LP in which only some columns may move, and only some rows are enforced."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Ints, pick, widen
from pypsa_scuc.solvers.large.lp import Lp, Vertex, parts, solve
from pypsa_scuc.solvers.program import Program

#: A sum of fewer free columns than this is written out wherever it occurs.
_FEW_TERMS = 3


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

    The program's point is ``held + expansion @ values of the LP``. Sums stay columns of the
    LP if `keeps_sums`, and if they have enough free terms to make rows shorter.
    """

    def __init__(
        self,
        whole: Lp,
        sums: Sums,
        vertex: Vertex,
        free: Bools,
        enforced: Bools,
        keeps_sums: bool = True,
    ) -> None:
        self._whole = whole
        self._sums = sums
        self._vertex = vertex
        width = sums.terms.shape[1]
        self._is_written_out = (sums.pattern @ free[:width] < _FEW_TERMS) | (not keeps_sums)
        written_out = sums.columns[self._is_written_out]
        free = free.copy()
        enforced = enforced.copy()
        free[sums.columns] = enforced[sums.rows] = ~self._is_written_out
        self._columns = np.flatnonzero(free)
        self._rows = np.flatnonzero(enforced)
        terms = widen(sums.terms[self._is_written_out], len(free))
        self._held = np.where(free, 0, vertex.values)
        self._held[written_out] = terms @ self._held
        own = _placing(self._columns, len(free))
        self._expansion = own + _placing(written_out, len(free)) @ (terms @ own)
        matrix = whole.matrix[self._rows]
        self.lp = Lp(
            whole.cost[self._columns],
            whole.bounds[:, self._columns],
            matrix @ self._expansion,
            whole.sides[:, self._rows] - matrix @ self._held,
        )

    def solve(
        self, highs: highspy.Highs, columns: Bools, rows: Bools, is_warm: bool = True
    ) -> tuple[Vertex, list[Failure]]:
        """Solve the parts with one of these columns or rows. A part that fails stays as it was."""
        vertex = self._vertex.of(self._columns, self._rows)
        failures = []
        for own_columns, own_rows, part in parts(self.lp, columns[self._columns], rows[self._rows]):
            start = vertex.of(own_columns, own_rows) if is_warm else None
            condition, found = solve(highs, part, start)
            if found is None:
                failures.append(Failure(condition, self._rows[own_rows], len(own_columns)))
            else:
                vertex.assign(own_columns, own_rows, found)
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


def _placing(columns: Ints, width: int) -> sp.csr_array:
    """Return the matrix that puts the entries of a short vector in these places of a long one."""
    starts = np.arange(len(columns) + 1, dtype=np.int32)
    entries = np.ones(len(columns)), columns.astype(np.int32), starts
    return sp.csc_array(entries, shape=(width, len(columns))).tocsr()
