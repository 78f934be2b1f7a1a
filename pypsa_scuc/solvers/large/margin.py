"""The columns that are near the margin: those that a slightly different price would move."""

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import NoOptimum
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.sifting import SiftingHighs
from pypsa_scuc.solvers.merging import MergingSolver
from pypsa_scuc.solvers.program import Program, Solver


class Margin:
    """Asks the blocks of the `stated` program, to which `program` has added rows and columns."""

    def __init__(self, stated: Program, program: Program, solver: Solver, clock: Clock) -> None:
        self._program = program
        self._clock = clock
        solver = solver.solver if isinstance(solver, MergingSolver) else solver
        # A second copy of the solver's own blocks would double the memory.
        self._blocks = (isinstance(solver, SiftingHighs) and solver.blocks) or Blocks(stated)

    def moved(self, x: Floats, duals: Floats, share: float) -> Ints:
        """Return the columns that would leave `x` if all prices rose or fell by this share."""
        program = self._program
        own = self._blocks.columns
        prices = duals.copy()
        prices[self._blocks.rows] = 0
        income = (program.matrix[: len(prices)].T @ prices)[own]
        bounds = np.array([program.lower[own], program.upper[own]])
        moves = np.zeros(len(own), bool)
        for factor in (1 - share, 1 + share) if len(own) else ():
            try:
                best, _ = self._blocks.solve(
                    program.cost[own] - factor * income, bounds, self._clock
                )
            except NoOptimum:
                return own
            moves |= np.abs(best - x[own]) > tolerances.INTEGRAL
        return own[moves]

    def with_their_blocks(self, columns: Ints) -> Bools:
        """Mark the blocks of these columns, and the active columns that belong to no block."""
        program = self._program
        own = self._blocks.columns
        block = self._blocks.block
        marked = (program.inactive_in < 0) & (program.lower < program.upper)
        marked[own] &= np.isin(block, block[np.isin(own, columns)])
        return marked
