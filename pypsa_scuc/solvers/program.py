"""A minimisation in matrix form that can grow, and what a solver makes of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, widen


class Estimate(NamedTuple):
    """A point near the optimum of an LP."""

    values: Floats
    #: Far above 1 for a column that seems to end between its bounds, and far below for the others.
    freedom: Floats
    #: The position of each column's snapshot, or -1.
    snapshots: Ints


@dataclass(eq=False)
class Program:
    """Minimise ``cost @ x + x @ hessian @ x / 2`` within bounds on x and on ``matrix @ x``.

    Arrays are replaced when they grow or change, never written to, so copies can share them.
    """

    cost: Floats = field(default_factory=lambda: np.zeros(0))
    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    integer: Bools = field(default_factory=lambda: np.zeros(0, bool))
    #: For an inactive column, the equality row that it enters; -1 for all others.
    inactive_in: Ints = field(default_factory=lambda: np.zeros(0, int))
    hessian: sp.csc_array | None = None
    row_lower: Floats = field(default_factory=lambda: np.zeros(0))
    row_upper: Floats = field(default_factory=lambda: np.zeros(0))
    #: Rows that the problem does not imply. While any holds, no solve proves anything.
    heuristic_cuts: Ints = field(default_factory=lambda: np.zeros(0, int))
    #: How often those have been released.
    releases: int = 0
    #: Rows that the others imply for whole numbers, but not in the relaxation.
    integer_cuts: Ints = field(default_factory=lambda: np.zeros(0, int))
    #: A solver may start from this. Nothing relies on its being right.
    estimate: Estimate | None = None
    _blocks: list[sp.csr_array] = field(default_factory=list)

    @property
    def columns(self) -> int:
        """The number of variables."""
        return len(self.cost)

    @property
    def rows(self) -> int:
        """The number of constraints."""
        return len(self.row_lower)

    @property
    def matrix(self) -> sp.csr_array:
        """The coefficients of all rows."""
        blocks = [widen(x, self.columns) for x in self._blocks] or [sp.csr_array((0, self.columns))]
        self._blocks = blocks if len(blocks) == 1 else [sp.vstack(blocks, format="csr")]
        return self._blocks[0]

    def copy(self) -> "Program":
        """Return a program that grows independently of this one."""
        return copy(self)

    def add_columns(
        self,
        shape: int | tuple[int, ...],
        lower: ArrayLike = 0.0,
        upper: ArrayLike = inf,
        cost: ArrayLike = 0.0,
        integer: ArrayLike = False,
    ) -> Ints:
        """Append variables, and return their positions in the given shape."""
        first = self.columns
        new = {"cost": cost, "lower": lower, "upper": upper, "integer": integer, "inactive_in": -1}
        for name, values in new.items():
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(values, shape)))
        return np.arange(first, self.columns).reshape(shape)

    def add_rows(
        self, matrix: sp.csr_array, lower: ArrayLike = -inf, upper: ArrayLike = inf
    ) -> Ints:
        """Append constraints, and return their positions."""
        first = self.rows
        count = matrix.shape[0]
        self._blocks = [*self._blocks, sp.csr_array(matrix)]
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, count))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, count))
        return np.arange(first, self.rows)

    def change(self, array: str, at: Any, values: ArrayLike) -> None:
        """Set some entries of a cost, bound or flag array."""
        changed = getattr(self, array).copy()
        changed[at] = values
        setattr(self, array, changed)

    def restrict(self, columns: Ints, lower: ArrayLike = -inf, upper: ArrayLike = inf) -> None:
        """Narrow the bounds of some variables."""
        self.change("lower", columns, np.maximum(self.lower[columns], lower))
        self.change("upper", columns, np.minimum(self.upper[columns], upper))

    def release(self, rows: Ints) -> None:
        """Let some rows no longer hold."""
        self.change("row_lower", rows, -inf)
        self.change("row_upper", rows, inf)

    def mark_heuristic(self, rows: Ints) -> None:
        """Declare rows to be heuristic cuts. -1 stands for no row."""
        self.heuristic_cuts = np.r_[self.heuristic_cuts, rows[rows >= 0]]

    def release_heuristic_cuts(self) -> None:
        """Return to the rows that the problem implies."""
        self.release(self.heuristic_cuts)
        self.heuristic_cuts = self.heuristic_cuts[:0]
        self.releases += 1

    def add_integer_cuts(self, matrix: sp.csr_array, upper: Floats) -> None:
        """Append rows that cut off only fractional points."""
        self.integer_cuts = np.r_[self.integer_cuts, self.add_rows(matrix, upper=upper)]

    @contextmanager
    def without_integer_cuts(self) -> Iterator[None]:
        """Release them for a while, so that they take no share of the prices."""
        rows = self.integer_cuts
        upper = self.row_upper[rows]
        self.release(rows)
        try:
            yield
        finally:
            self.change("row_upper", rows, upper)

    @property
    def rows_in_force(self) -> int:
        """The number of rows that have not been released."""
        return int((np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).sum())

    def value(self, x: Floats) -> float:
        """Return the objective at `x`."""
        head = x[: 0 if self.hessian is None else self.hessian.shape[0]]
        square = 0.0 if self.hessian is None else head @ (self.hessian @ head) / 2
        return float(self.cost[: len(x)] @ x + square)

    def admits(self, x: Floats) -> bool:
        """Tell whether the first entries of `x` keep all bounds, rows and integrality."""
        x = x[: self.columns]
        matrix = self.matrix
        activity = matrix @ x
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        doubtful = np.flatnonzero(~(excess <= tolerances.SECURE))
        excess = np.r_[excess[doubtful], np.maximum(self.lower - x, x - self.upper)]
        size = np.r_[abs(matrix[doubtful]) @ np.abs(x), np.abs(x)]
        return bool(
            (excess <= tolerances.SECURE + tolerances.ROUNDING * size).all()
            and (np.abs(x - x.round())[self.integer] <= tolerances.WHOLE).all()
        )

    def reduced_costs(self, x: Floats, duals: Floats) -> Floats:
        """Return the change of the objective for each unit that a variable's bound moves."""
        binding = np.flatnonzero(duals)
        reduced = self.cost - self.matrix[binding].T @ duals[binding]
        if self.hessian is not None:
            size = self.hessian.shape[0]
            reduced[:size] += self.hessian @ x[:size]
        return reduced

    def dual_bound(self, x: Floats, duals: Floats, lower: Floats, upper: Floats) -> float:
        """Return the bound on the relaxation that any duals prove, however inexact they are."""
        rows = np.flatnonzero(duals)
        slope = np.r_[self.reduced_costs(x, duals), duals[rows]]
        point = np.r_[x, self.matrix[rows] @ x]
        lowest = np.r_[lower, self.row_lower[rows]]
        highest = np.r_[upper, self.row_upper[rows]]
        best = np.where(slope > 0, lowest, highest)
        is_rounding = np.isinf(best) & (np.abs(slope) <= 10 * tolerances.DUAL)
        return self.value(x) + float(slope @ np.where(is_rounding, 0, best - point))


def add_columns(
    program: Program,
    where: Bools,
    upper: ArrayLike = inf,
    cost: ArrayLike = 0.0,
    integer: bool = False,
) -> Ints:
    """Add a column of at least 0 for each true entry; return -1 for the others."""
    columns = np.full(where.shape, -1)
    upper, cost = (np.broadcast_to(x, where.shape)[where] for x in (upper, cost))
    columns[where] = program.add_columns(where.sum(), 0, upper, cost, integer)
    return columns


def add_rows(program: Program, where: Bools, *terms: tuple[Any, Ints], **bounds: ArrayLike) -> Ints:
    """Add a row for each true entry of `where`; return their positions, and -1 for the others.

    Each term is (coefficients, columns), and the bounds are `lower` and `upper`. All broadcast
    to the shape of `where`. A column of -1 leaves its term out.
    """
    if not where.any():
        return np.full(where.shape, -1)
    each = np.arange(where.sum())
    picked = [[np.broadcast_to(x, where.shape)[where] for x in term] for term in terms]
    matrix = sparse((len(each), program.columns), *((each, col, value) for value, col in picked))
    rows = np.full(where.shape, -1)
    sides = {name: np.broadcast_to(x, where.shape)[where] for name, x in bounds.items()}
    rows[where] = program.add_rows(matrix, **sides)
    return rows


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of one solve. `condition` is one of linopy's termination conditions."""

    condition: str
    values: Floats | None = None
    #: A proved lower bound on the program, within the bounds that it was solved with.
    bound: float = -inf
    #: The change of the objective for each unit that a row's bound moves.
    duals: Floats | None = None
    #: False if the values only suggest a commitment and need not satisfy the rows.
    is_complete: bool = True
    #: In place of `duals` if the LP has stopped within a gap. They may guide a heuristic.
    rough_duals: Floats | None = None

    @property
    def is_infeasible(self) -> bool:
        """Whether the solver says that there is no solution, or cannot tell that from unbounded."""
        return self.condition.startswith("infeasible")


@dataclass(frozen=True, eq=False)
class Goal:
    """When an integer solve may stop, and where it starts."""

    gap: float
    start: Floats | None = None
    #: The solve may stop once it has proved this bound, whatever its own best solution.
    bound_target: float = inf
    #: It may also stop at a solution this cheap, or after so many nodes.
    cost_target: float = -inf
    most_nodes: int | None = None
    #: Seconds to leave on the clock.
    time_reserve: float = 0.0
    #: Distrust presolve, which has called this program infeasible.
    without_presolve: bool = False
    #: Branch at once, and spend no time on smaller MILPs that look for solutions.
    branch_only: bool = False
    #: Screens an incumbent, adds rows if it fails, and tells whether it did.
    separate: Callable[[Floats], bool] | None = None
    #: Work for another core, which a solver may call again and again while it runs. It is given
    #: the best solution if that is new, and returns the goal as it is now.
    meanwhile: Callable[[Floats | None], "Goal"] | None = None


class Solver(Protocol):
    """Solves one growing program again and again, within the time on a clock."""

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality.

        A solver may stop within the relative `gap` of its bound, and then gives no duals. Its
        point may then not be complete. With an infinite gap, it is only good for finding rows.
        """

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
