"""Very large LPs, solved through the few columns that are near the margin.

At given prices on the coupling rows each block finds its own best schedule. A restricted LP frees
only the columns that the blocks have lately wanted to move, and gives new prices within a step
of the last. This is the scheme of Bienstock and Zuckerberg (2010) with the box step of Marsten,
Hogan and Blankenship (1975). The bound is the Lagrangian one, which is true at any prices.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.highs_calls import NoOptimum, condition_of, load, new_lp, run_here
from pypsa_scuc.solvers.large.blocks import Blocks, connected
from pypsa_scuc.solvers.large.inactive_columns import price_in
from pypsa_scuc.solvers.program import Program, Solution
from pypsa_scuc.solvers.settings import SolverSettings

#: With fewer rows, the simplex method is as fast on the whole LP.
LARGE = 100_000
#: With more rows, presolve takes too much memory even for a fixed commitment.
_PRESOLVED = 500_000
#: The share of the columns that one step frees at most, and of the rows in one block.
_SHARE = 0.02
#: A column is held again after so many steps without a move.
_PATIENCE = 2
#: After so many steps nothing is held again, which rules out cycles. Then sifting gives up.
_NARROW_STEPS = 15
_MOST_STEPS = 60
_PRICE_STEPS = 8
#: Prices this many times the dearest cost suggest that the coupling rows cannot hold.
_ABSURD = 100
#: Smaller changes and savings are the solver's rounding.
_TINY = 1e-6


@dataclass(frozen=True, eq=False)
class _CouplingRows:
    """The rows that belong to no block, and the bounds of one solve."""

    rows: Ints
    matrix: sp.csr_array
    sides: Floats
    bounds: Floats

    @cached_property
    def enters(self) -> Bools:
        """Which columns appear in these rows."""
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]) > 0


class SiftingHighs(LiveHighs):
    """Sifts the LPs of a large program of many small blocks, and else solves them whole."""

    def __init__(self, program: Program, settings: SolverSettings, clock: Clock) -> None:
        super().__init__(program, settings, clock)
        self.blocks: Blocks | None = None
        self._sifter: _Sifter | None = None
        self._presolved: LiveHighs | None = None
        self._commitment: Floats = np.zeros(0)
        if program.rows >= LARGE and program.integer.any() and program.hessian is None:
            self.blocks = Blocks(program, 1 + settings.has_second_core)
            if 0 < self.blocks.largest <= _SHARE * program.rows:
                self._sifter = _Sifter(program, self.blocks, settings, clock)

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        is_dispatch = (lower == upper)[self.program.integer].all()
        if self._sifter is not None and is_dispatch and self.program.rows <= _PRESOLVED:
            return self._dispatch(lower, upper)
        if self._sifter is not None:
            try:
                return self._sifter.solve(np.array([lower, upper]), gap)
            except NoOptimum:
                if not self.clock.remaining:
                    return Solution("time_limit")
                # Only the whole LP can tell infeasible from unbounded or merely hard.
                self._sifter = None
        return super().relaxation(lower, upper)

    def _dispatch(self, lower: Floats, upper: Floats) -> Solution:
        """Solve whole: with the commitment fixed, presolve leaves little of the blocks."""
        commitment = lower[self.program.integer]
        if self._presolved is None or not np.array_equal(commitment, self._commitment):
            self._presolved = LiveHighs(self.program, self.settings, self.clock, presolve="on")
            self._commitment = commitment
        return self._presolved.relaxation(lower, upper)


class _Sifter:
    """Keeps the prices and the point from one LP to the next."""

    def __init__(
        self, program: Program, blocks: Blocks, settings: SolverSettings, clock: Clock
    ) -> None:
        self.program = program
        self.blocks = blocks
        self.settings = settings
        self.clock = clock
        self._prices: Floats = np.zeros(0)
        #: For the columns of the blocks: values, bounds, and the steps since each last moved.
        self._x: Floats = np.zeros(0)
        self._bounds: Floats = np.zeros(0)
        self._unmoved = np.full(len(blocks.columns), 2 * _MOST_STEPS)

    def solve(self, bounds: Floats, gap: float) -> Solution:
        """Return a point within `gap` of the optimum, and its duals if it is the optimum."""
        program = self.program
        own = self.blocks.columns
        rows = np.delete(np.arange(program.rows), self.blocks.rows)
        sides = np.array([program.row_lower[rows], program.row_upper[rows]])
        coupling = _CouplingRows(rows, program.matrix[rows], sides, bounds)
        self._start(coupling)
        step, last = np.full(len(rows), 0.1 * _typical(self._prices)), np.zeros(len(rows))
        bound = -inf
        for count in range(_MOST_STEPS):
            free = self._unmoved < _PATIENCE + max(count - _NARROW_STEPS, 0)
            x, missed = self._restricted(coupling, free, step)
            way = np.sign(missed) * (np.abs(missed) > _TINY / 10)
            step, last = step * np.where(way * last < 0, 0.5, 1 + np.abs(way)), way
            reduced, best, duals = self._solve_blocks(coupling)
            self._unmoved = np.where(np.abs(x[own] - self._x) > _TINY, 0, self._unmoved + 1)
            self._x = x[own]
            bound = max(bound, self._bound(coupling, reduced, best, x))
            is_open = self._free(best, reduced[own], free, coupling.enters[own])
            is_open |= price_in(program, reduced)
            cost = program.value(x)
            scale = max(abs(cost), 1)
            if not way.any() and not is_open and cost - bound <= tolerances.GAP * scale:
                return Solution("optimal", x, bound, duals)
            if not way.any() and cost - bound < gap * scale:
                return Solution("optimal", x, bound, rough_duals=duals)
            if step.max() > _ABSURD * max(np.abs(program.cost).max(), 1):
                break
        raise NoOptimum

    def _start(self, coupling: _CouplingRows) -> None:
        """Find prices for all coupling, and a point of the blocks within the present bounds."""
        is_first = not len(self._x)
        bounds = coupling.bounds[:, self.blocks.columns]
        self._prices = np.r_[self._prices, np.zeros(len(coupling.rows) - len(self._prices))]
        self._prices[np.isinf(coupling.sides).all(0)] = 0
        if is_first:
            self._first_prices(coupling)
        if not np.array_equal(bounds, self._bounds):
            best = self._solve_blocks(coupling)[1]
            if not is_first:
                self._unmoved[np.abs(best - self._x) > _TINY] = 0
            self._x = best
            self._bounds = bounds

    def _first_prices(self, coupling: _CouplingRows) -> None:
        """Start from the merit order, and move each balance's price towards its shortage."""
        highs = new_lp(self.settings, self.clock)
        used = np.flatnonzero(coupling.enters)
        lower, upper = coupling.bounds[:, used]
        load(
            highs,
            self.program.cost[used],
            (lower, upper),
            coupling.matrix[:, used],
            tuple(coupling.sides),
        )
        run_here(highs)
        if condition_of(highs) != "optimal":
            raise NoOptimum
        found = highs.getSolution()
        x = np.zeros(self.program.columns)
        self._prices = np.array(found.row_dual)
        x[used] = found.col_value
        is_balance = (coupling.sides[0] == coupling.sides[1]) & (self._prices != 0)
        step, last = 0.2 * _typical(self._prices) * is_balance, np.zeros(len(coupling.rows))
        for _ in range(_PRICE_STEPS):
            x[self.blocks.columns] = self._solve_blocks(coupling)[1]
            way = np.sign(np.where(is_balance, coupling.sides[0], 0) - coupling.matrix @ x)
            step, last = step * np.select([way * last > 0, way * last < 0], [1.2, 0.5], 1), way
            self._prices = self._prices + way * step

    def _solve_blocks(self, coupling: _CouplingRows) -> tuple[Floats, Floats, Floats]:
        """Return the costs net of the prices, the best point of the blocks, and all duals."""
        reduced = self.program.cost - coupling.matrix.T @ self._prices
        own = self.blocks.columns
        duals = np.zeros(self.program.rows)
        duals[coupling.rows] = self._prices
        best, duals[self.blocks.rows] = self.blocks.solve(
            reduced[own], coupling.bounds[:, own], self.clock
        )
        return reduced, best, duals

    def _restricted(
        self, coupling: _CouplingRows, free: Bools, step: Floats
    ) -> tuple[Floats, Floats]:
        """Move the prices by up to `step`; return the point, and by how much it misses each row.

        Costs count net of the last prices, so that the simplex method starts from those.
        """
        own = self.blocks.columns
        count = len(coupling.rows)
        loose = (self.program.inactive_in < 0) & coupling.bounds.any(0)
        loose[own] = False
        columns = np.r_[own[free], np.flatnonzero(loose)]
        x = np.zeros(self.program.columns)
        x[own] = self._x * ~free
        bounds, rows, sides = self.blocks.around(self._x, free, coupling.bounds[:, own])
        one = sp.eye_array(count)
        none = np.zeros(count)
        # After the columns come each coupling row's activity, its shortage and its excess.
        joining = [coupling.matrix[:, own[free]], coupling.matrix[:, loose], -one, one, -one]
        misses = np.tile([[0], [inf]], 2 * count)
        highs = new_lp(self.settings, self.clock)
        load(
            highs,
            np.r_[
                (self.program.cost - coupling.matrix.T @ self._prices)[columns],
                self._prices,
                step,
                step,
            ],
            tuple(
                np.c_[
                    bounds, coupling.bounds[:, loose], coupling.sides - coupling.matrix @ x, misses
                ]
            ),
            sp.block_array([[rows, *[None] * 4], joining], format="csr"),
            (np.r_[sides[0], none - inf], np.r_[sides[1], none + inf]),
        )
        # Pivots are cheap until the coupling rows hold, so the blocks settle first.
        run_here(highs)
        at = rows.shape[0] + np.arange(count)
        highs.changeRowsBounds(count, at, none, none)
        run_here(highs)
        if condition_of(highs) != "optimal":
            # A warm basis can be numerically beyond repair.
            highs.clearSolver()
            run_here(highs)
        if condition_of(highs) != "optimal":
            raise NoOptimum
        found = highs.getSolution()
        values = np.array(found.col_value)
        x[columns] = values[: len(columns)]
        (_, short, over) = values[len(columns) :].reshape(3, -1)
        self._prices = self._prices + np.array(found.row_dual)[at]
        return x, short - over

    def _bound(self, coupling: _CouplingRows, reduced: Floats, best: Floats, x: Floats) -> float:
        """Return the least cost of any point, with the coupling rows priced and not enforced."""
        slope = np.r_[reduced, self._prices]
        lower, upper = np.c_[coupling.bounds, coupling.sides]
        ends = np.where(slope > 0, lower, upper)
        ends[self.blocks.columns] = best
        is_rounding = np.isinf(ends) & (np.abs(slope) <= _TINY)
        return float(slope @ np.where(is_rounding, np.r_[x, coupling.matrix @ x], ends))

    def _free(self, best: Floats, reduced: Floats, free: Bools, is_coupled: Bools) -> bool:
        """Free the moves that save most for each MW; tell whether any that saves was held."""
        change = best - self._x
        moved = np.flatnonzero(np.abs(change) > _TINY / 10)
        if not len(moved):
            return False
        move = connected(self.blocks.matrix[:, moved])
        saving, size, held = (
            np.bincount(move, x[moved])
            for x in (-reduced * change, np.abs(change) * is_coupled, ~free)
        )
        wanted = np.flatnonzero((saving > _TINY * (1 + size)) & (held > 0))
        wanted = wanted[np.argsort(-saving[wanted] / (size[wanted] + _TINY))]
        taken = wanted[np.cumsum(held[wanted]) - held[wanted] < _SHARE * len(free)]
        self._unmoved[moved[np.isin(move, taken) | (held == 0)[move]]] = 0
        return bool(len(wanted))


def _typical(prices: Floats) -> float:
    paid = np.abs(prices[np.abs(prices) > _TINY])
    return float(np.median(paid)) if len(paid) else 1.0
