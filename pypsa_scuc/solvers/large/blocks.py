"""The blocks that a program falls into without its long rows: mostly one for each unit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import highspy
import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import (
    LP_DEFAULTS,
    NoOptimum,
    new_highs,
    optimum_of,
    releasing_scheduler,
)
from pypsa_scuc.solvers.large.lp import Lp, components
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings

#: The simplex method fails on costs far above this.
_DEAREST = 1e3


class Blocks:
    """Solves each block on its own, at given costs and from its last basis.

    Attributes
    ----------
    columns, rows
        Those of the program that belong to a block. All other rows couple the blocks.
    block
        The block of each of these columns.
    lp
        The LP of all blocks.
    """

    def __init__(self, program: Program, settings: SolverSettings, clock: Clock) -> None:
        tuning = settings.tuning
        length = np.diff(program.matrix.indptr)
        short = np.flatnonzero((length > 0) & (length <= tuning.longest_block_row))
        of_column, of_row = np.split(components(program.matrix[short]), [program.columns])
        # A column on its own, such as the total reserve, may have nothing else to bound it.
        has_several = np.bincount(of_column) > 1
        is_in_block = has_several[of_column]
        self.rows = short[has_several[of_row]]
        self.columns = np.flatnonzero(is_in_block)
        self.block = of_column[is_in_block]
        self.lp = Lp.of(program).with_rows(self.rows)
        self.lp = self.lp.restricted(is_in_block, np.zeros(program.columns))
        everything = np.ones(len(self.columns) + len(self.rows), bool)
        self._parts = [
            _Part(*part, stays=number < tuning.live_parts)
            for number, part in enumerate(self.lp.parts(everything, tuning.part_size))
        ]
        self._threads = min(settings.threads, 2)
        self._clock = clock

    def coupling_duals(self, duals: Floats) -> Floats:
        """Return some duals with 0 for the rows of the blocks."""
        prices = duals.copy()
        prices[self.rows] = 0
        return prices

    def best_response(self, whole: Lp, prices: Floats) -> Floats | None:
        """Return the values of `columns` that earn most at these prices of the coupling rows."""
        cost = whole.reduced_costs(prices)[self.columns]
        try:
            return self.solve(cost, whole.bounds[:, self.columns])[0]
        except NoOptimum:
            return None

    def solve(self, cost: Floats, bounds: Floats) -> tuple[Floats, Floats]:
        """Return the cheapest values of `columns` within their bounds, and the duals of `rows`."""
        values = np.zeros(len(self.columns))
        duals = np.zeros(len(self.rows))

        def solve(part: _Part) -> None:
            if not self._clock.remaining:
                raise NoOptimum
            columns = part.columns
            with releasing_scheduler():
                values[columns], duals[part.rows] = part.solve(cost[columns], bounds[:, columns])

        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(solve, self._parts))
        return values, duals


@dataclass(eq=False)
class _Part:
    """The LP of some blocks. Unless its solver `stays` in memory, only the basis is kept."""

    columns: Ints
    rows: Ints
    lp: Lp
    stays: bool
    _highs: highspy.Highs | None = None
    _basis: highspy.HighsBasis | None = None

    def solve(self, cost: Floats, bounds: Floats) -> tuple[Floats, Floats]:
        """Return the values and the duals."""
        scale = max(np.abs(cost).max() / _DEAREST, 1)
        moved = np.flatnonzero((bounds != self.lp.bounds).any(0))
        self.lp = replace(self.lp, cost=cost / scale, bounds=bounds)
        highs = self._highs
        if highs is None:
            highs = new_highs(**LP_DEFAULTS, threads=1)
            self.lp.load_into(highs)
            if self._basis is not None:
                highs.setBasis(self._basis)
        else:
            highs.changeColsCost(len(cost), np.arange(len(cost)), self.lp.cost)
            highs.changeColsBounds(len(moved), moved, bounds[0, moved], bounds[1, moved])
        values, duals = optimum_of(highs)
        if self.stays:
            self._highs = highs
        else:
            self._basis = highs.getBasis()
        return values, scale * duals
