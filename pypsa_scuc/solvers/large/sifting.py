"""The pricing rule for commitment LPs, whose units are blocks that a few long rows couple.

At given prices on the coupling rows, each block finds its own best schedule. The restricted LP
frees the columns that the blocks have lately wanted to move, and gives new prices within a step
of the last. This is the scheme of Bienstock and Zuckerberg (2010) with the box step of Marsten,
Hogan and Blankenship (1975).
"""

from copy import copy
from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, values_at
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import (
    PRICING,
    STEEPEST_EDGE,
    NoOptimum,
    new_lp,
    optimum_of,
    run_here,
)
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.inactive_columns import price_in
from pypsa_scuc.solvers.large.lp import Lp, components
from pypsa_scuc.solvers.large.pricing import Point, PricingRule
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings

#: Prices this many times the dearest cost suggest that the coupling rows cannot hold.
_ABSURD = 100
#: Smaller changes and savings are the solver's rounding.
_TINY = 1e-6
#: Each pivot costs more, but among many dense rows far fewer are needed.
_IF_CONGESTED = {PRICING: STEEPEST_EDGE, "simplex_scale_strategy": 0}


class Sifting(PricingRule):
    """Keeps the prices and the point of the blocks from one LP to the next."""

    has_bound_in_each_pass = True

    def __init__(
        self, program: Program, blocks: Blocks, settings: SolverSettings, clock: Clock
    ) -> None:
        self._program = program
        self._blocks = blocks
        self._settings = settings
        self._clock = clock
        self._tuning = tuning = settings.tuning
        self.passes_to_find_rows = tuning.passes_to_find_rows
        count = max(len(blocks.columns), 1)
        self._most_freed = max(tuning.freed_share * count, tuning.least_freed)
        # A longer step would make more columns want to move than a pass can free.
        self._first_step = min(
            tuning.step_by_freed_share * self._most_freed / count, tuning.first_price_step
        )
        #: For each coupling row: its price, how far that may move, and which way it last had to.
        self._prices: Floats = np.zeros(0)
        self._step: Floats = np.zeros(0)
        self._direction: Floats = np.zeros(0)
        #: The solution of the last restricted LP.
        self._last: Floats = np.zeros(0)
        #: For the columns of the blocks: values, bounds, and the passes since each last moved.
        self._x: Floats = np.zeros(0)
        self._bounds: Floats = np.zeros(0)
        self._unmoved = np.full(len(blocks.columns), inf)

    def copy(self) -> "Sifting":
        """Return a rule that goes on from the same point and prices, but on its own."""
        other = copy(self)
        # All other arrays are replaced at the start of an LP.
        other._unmoved = self._unmoved.copy()
        return other

    def start(self, lp: Lp) -> None:
        """Find prices for all coupling rows, and a point of the blocks within the bounds."""
        blocks = self._blocks
        largest = np.bincount(blocks.block, minlength=1).max()
        if not 0 < largest <= self._tuning.largest_block * len(lp.cost):
            raise NoOptimum
        self._rows = np.delete(np.arange(self._program.rows), blocks.rows)
        self._coupling = lp.with_rows(self._rows)
        self._is_coupled = np.bincount(self._coupling.matrix.indices, minlength=len(lp.cost)) > 0
        self._prices = np.r_[self._prices, np.zeros(len(self._rows) - len(self._prices))]
        self._prices[np.isinf(self._coupling.sides).all(0)] = 0
        is_first = not len(self._x)
        if is_first:
            self._find_first_prices()
        if not np.array_equal(lp.bounds[:, blocks.columns], self._bounds):
            self._solve_blocks()
            if not is_first:
                self._unmoved[np.abs(self._best - self._x) > _TINY] = 0
            self._x = self._best
            self._bounds = lp.bounds[:, blocks.columns]
        # A row that the last point has missed goes on with the step that it has reached.
        missed = np.flatnonzero(self._direction)
        step = np.full(len(self._rows), self._first_step * _typical(self._prices))
        step[missed] = self._step[missed]
        self._step = step
        self._direction = np.pad(self._direction, (0, len(step) - len(self._direction)))
        self._passes = 0

    def solve_restricted(self) -> Point:
        """Solve for the columns that have lately moved, and ask the blocks at the new prices."""
        tuning = self._tuning
        if self._step.max(initial=0) > _ABSURD * max(np.abs(self._coupling.cost).max(), 1):
            raise NoOptimum
        # In the end no column is held again, which rules out cycles.
        patience = tuning.unmoved_passes + max(self._passes - tuning.narrow_passes, 0)
        self._passes += 1
        self._free = self._unmoved < patience
        x, missed = self._solve_within_step()
        direction = np.sign(missed) * (np.abs(missed) > _TINY / 10)
        has_turned = direction * self._direction < 0
        self._step *= np.select([has_turned, direction != 0], [0.5, tuning.step_growth], 1)
        self._direction = direction
        has_moved = np.abs(x[self._blocks.columns] - self._x) > _TINY
        self._unmoved = np.where(has_moved, 0, self._unmoved + 1)
        self._x = x[self._blocks.columns]
        duals = np.zeros(self._program.rows)
        duals[self._blocks.rows] = self._solve_blocks()
        duals[self._rows] = self._prices
        repair = float(np.abs(missed) @ (np.abs(self._prices) + self._step))
        return Point(x, duals, is_feasible=not direction.any(), repair=repair)

    def price(self, point: Point) -> bool:
        """Free the moves of the blocks that save most for each MW, and any inactive columns."""
        tuning = self._tuning
        columns = self._blocks.columns
        reduced = self._coupling.reduced_costs(self._prices)
        change = self._best - self._x
        moves = np.abs(change) > _TINY / 10
        # Columns that share a row must move together.
        move = components(self._blocks.lp.matrix[:, moves])[: moves.sum()]
        saving = np.bincount(move, (-reduced[columns] * change)[moves])
        size = np.bincount(move, (np.abs(change) * self._is_coupled[columns])[moves])
        held = np.bincount(move, ~self._free[moves])
        paying = np.flatnonzero((saving > _TINY * (1 + size)) & (held > 0))
        paying = paying[np.argsort(-saving[paying] / (size[paying] + _TINY))]
        freed_before = np.cumsum(held[paying]) - held[paying]
        taken = paying[freed_before < self._most_freed]
        self._unmoved[np.flatnonzero(moves)[np.isin(move, taken) | (held == 0)[move]]] = 0
        return price_in(self._program, reduced, tuning) or bool(len(paying))

    def _find_first_prices(self) -> None:
        """Start from the merit order, and move each balance's price towards its shortage."""
        coupling = self._coupling
        x = np.zeros(len(coupling.cost))
        highs = new_lp(self._settings, self._clock)
        coupling.restricted(self._is_coupled, x).load_into(highs)
        x[self._is_coupled], self._prices = optimum_of(highs)
        is_balance = coupling.is_equality & (self._prices != 0)
        demand = np.where(is_balance, coupling.sides[0], 0)
        step = 0.2 * _typical(self._prices) * is_balance
        previous = np.zeros(len(step))
        for _ in range(self._tuning.first_price_steps):
            self._solve_blocks()
            x[self._blocks.columns] = self._best
            direction = np.sign(demand - coupling.matrix @ x)
            step *= np.select([direction * previous > 0, direction * previous < 0], [1.2, 0.5], 1)
            self._prices = self._prices + direction * step
            previous = direction

    def _solve_blocks(self) -> Floats:
        """Find the best point of the blocks at the present prices; return the duals of its rows."""
        columns = self._blocks.columns
        cost = self._coupling.reduced_costs(self._prices)[columns]
        self._best, duals = self._blocks.solve(cost, self._coupling.bounds[:, columns])
        return duals

    def _solve_within_step(self) -> tuple[Floats, Floats]:
        """Move the prices by up to their step; return the point, and how far it misses each row."""
        in_blocks = self._blocks.columns
        is_free = (self._program.inactive_in < 0) & self._coupling.bounds.any(0)
        is_free[in_blocks] = self._free
        x = np.zeros(len(is_free))
        x[in_blocks] = self._x
        is_near = self._may_bind()
        count = is_near.sum()
        lp = self._elastic_lp(is_free, x, is_near)
        is_congested = count >= self._tuning.many_coupling_rows * lp.matrix.shape[0]
        highs = new_lp(self._settings, self._clock, **_IF_CONGESTED if is_congested else {})
        lp.load_into(highs)
        # Pivots are cheap until the coupling rows hold, so the blocks settle first.
        run_here(highs)
        coupling_rows = np.arange(lp.matrix.shape[0] - count, lp.matrix.shape[0])
        highs.changeRowsBounds(count, coupling_rows, np.zeros(count), np.zeros(count))
        try:
            values, duals = optimum_of(highs)
        except NoOptimum:
            # A warm basis can be numerically beyond repair.
            highs.clearSolver()
            values, duals = optimum_of(highs)
        x[is_free] = values[: is_free.sum()]
        _, shortage, excess = values[is_free.sum() :].reshape(3, -1)
        self._prices[is_near] += duals[coupling_rows]
        self._prices[np.abs(self._prices) < _TINY / 1000] = 0
        activity = self._coupling.matrix @ x
        missed = activity.clip(*self._coupling.sides) - activity
        missed[is_near] = shortage - excess
        self._last = x
        return x, missed

    def _may_bind(self) -> Bools:
        """Mark the coupling rows that have a price, or little room at the last point."""
        coupling = self._coupling
        if not len(self._last):
            return np.ones(len(self._rows), bool)
        activity = coupling.matrix @ values_at(self._last, np.arange(len(coupling.cost)))
        room = np.minimum(coupling.sides[1] - activity, activity - coupling.sides[0])
        return (self._prices != 0) | (room <= self._tuning.sifting_room)

    def _elastic_lp(self, is_free: Bools, x: Floats, is_near: Bools) -> Lp:
        """Return the LP of the free columns, with its coupling rows last and not yet enforced.

        Each of those gets a column for its activity, and two that miss it at the cost of a step.
        Costs count net of the last prices, so that the simplex method starts from those.
        """
        coupling = self._coupling.with_rows(is_near).restricted(is_free, x)
        prices = self._prices[is_near]
        step = self._step[is_near]
        blocks = replace(self._blocks.lp, bounds=self._bounds).restricted(self._free, self._x)
        blocks = blocks.presolved(self._x[self._free])
        places = np.flatnonzero(np.isin(np.flatnonzero(is_free), self._blocks.columns))
        bounds = coupling.bounds.copy()
        bounds[:, places] = blocks.bounds
        count = len(step)
        one = sp.eye_array(count)
        in_place = sp.eye_array(len(coupling.cost), format="csr")[places]
        rows = [[blocks.matrix @ in_place, None, None, None], [coupling.matrix, -one, one, -one]]
        return Lp(
            np.r_[coupling.reduced_costs(prices), prices, step, step],
            np.c_[bounds, coupling.sides, np.tile([[0], [inf]], 2 * count)],
            sp.block_array(rows, format="csr"),
            np.c_[blocks.sides, np.tile([[-inf], [inf]], count)],
        )


def _typical(prices: Floats) -> float:
    paid = np.abs(prices[np.abs(prices) > _TINY])
    return float(np.median(paid)) if len(paid) else 1.0
