"""A minimisation in matrix form that can grow, and what a solver makes of it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from math import inf
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, widen


class Program:
    """Minimise ``cost @ x + x @ hessian @ x / 2`` within bounds on x and on ``matrix @ x``.

    Arrays are replaced when they grow or change, never written to, so copies can share them.
    """

    def __init__(self, cost: Floats, lower: Floats, upper: Floats, integer: Bools) -> None:
        self.cost, self.lower, self.upper, self.integer = cost, lower, upper, integer
        self.hessian: sp.csc_array | None = None
        self.row_lower: Floats = np.zeros(0)
        self.row_upper: Floats = np.zeros(0)
        #: Columns that are nearly always 0 carry the equality row that they enter, others -1.
        self.dormant_in: Ints = np.full(len(cost), -1)
        #: Rows that the problem does not imply. While any holds, no solve proves anything.
        self.guesses: Ints = np.zeros(0, int)
        #: How often the guesses have been released.
        self.guess_round = 1
        self._blocks: list[sp.csr_array] = []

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
        self, shape: Any, lower: Any = 0.0, upper: Any = inf, cost: Any = 0.0, integer: bool = False
    ) -> Ints:
        """Append variables, and return their positions in the given shape."""
        first = self.columns
        new = {"cost": cost, "lower": lower, "upper": upper, "integer": integer, "dormant_in": -1}
        for name, values in new.items():
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(values, shape)))
        return np.arange(first, self.columns).reshape(shape)

    def add_rows(self, matrix: sp.csr_array, lower: Any = -inf, upper: Any = inf) -> Ints:
        """Append constraints, and return their positions."""
        first, count = self.rows, matrix.shape[0]
        self._blocks = [*self._blocks, sp.csr_array(matrix)]
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, count))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, count))
        return np.arange(first, self.rows)

    def change(self, array: str, at: Any, values: Any) -> None:
        """Set some entries of a cost, bound or flag array."""
        changed = getattr(self, array).copy()
        changed[at] = values
        setattr(self, array, changed)

    def restrict(self, columns: Ints, lower: Any = -inf, upper: Any = inf) -> None:
        """Narrow the bounds of some variables."""
        self.change("lower", columns, np.maximum(self.lower[columns], lower))
        self.change("upper", columns, np.minimum(self.upper[columns], upper))

    def release(self, rows: Ints) -> None:
        """Let some rows no longer hold."""
        self.change("row_lower", rows, -inf)
        self.change("row_upper", rows, inf)

    def mark_guesses(self, rows: Ints) -> None:
        """Declare rows to be guesses."""
        self.guesses = np.r_[self.guesses, rows]

    def release_guesses(self) -> None:
        """Return to the rows that the problem implies."""
        self.release(self.guesses)
        self.guesses, self.guess_round = self.guesses[:0], self.guess_round + 1

    def value(self, x: Floats) -> float:
        """Return the objective at `x`."""
        head = x[: 0 if self.hessian is None else self.hessian.shape[0]]
        square = 0.0 if self.hessian is None else head @ (self.hessian @ head) / 2
        return float(self.cost[: len(x)] @ x + square)

    def admits(self, x: Floats) -> bool:
        """Tell whether the first entries of `x` keep all bounds, rows and integrality."""
        x, matrix = x[: self.columns], self.matrix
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
        reduced = self.cost - self.matrix[: len(duals)].T @ duals
        if self.hessian is not None:
            size = self.hessian.shape[0]
            reduced[:size] += self.hessian @ x[:size]
        return reduced

    def dual_bound(self, x: Floats, duals: Floats, lower: Floats, upper: Floats) -> float:
        """Return the bound on the relaxation that any duals prove, however inexact they are."""
        slope = np.r_[self.reduced_costs(x, duals), duals]
        point = np.r_[x, self.matrix @ x]
        best = np.where(slope > 0, np.r_[lower, self.row_lower], np.r_[upper, self.row_upper])
        is_rounding = np.isinf(best) & (np.abs(slope) <= 10 * tolerances.DUAL)
        return self.value(x) + float(slope @ np.where(is_rounding, 0, best - point))


def add_rows(program: Program, where: Bools, *terms: tuple[Any, Any], **bounds: Any) -> Ints:
    """Add a row of (coefficient, column) terms for each true entry; return -1 for the others."""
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
    complete: bool = True
    #: Columns far from the margin, if the solver knows any.
    resting: Ints | None = None


@dataclass(frozen=True, eq=False)
class Goal:
    """When an integer solve may stop, and where it starts."""

    gap: float
    start: Floats | None = None
    #: A bound that is enough for the caller, whatever the solver's own best solution.
    enough: float = inf
    #: Seconds to leave on the clock.
    spare: float = 0.0
    #: Distrust presolve, which has called this program infeasible.
    careful: bool = False
    #: Branch at once, and spend no time on smaller MILPs that look for solutions.
    branch_only: bool = False
    #: Integer columns to treat as continuous.
    relaxed: Ints | None = None
    #: Screens an incumbent, adds rows if it fails, and tells whether it did.
    separate: Callable[[Floats], bool] | None = None

    def integer(self, program: Program) -> Bools:
        """Return which columns must be whole."""
        integer = program.integer.copy()
        if self.relaxed is not None:
            integer[self.relaxed] = False
        return integer


class Solver(Protocol):
    """Solves one growing program again and again, within the time on a clock."""

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality.

        A solver may stop within the relative `gap` of its bound, and then gives no duals.
        """

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
