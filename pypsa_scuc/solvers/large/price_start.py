"""An LP that starts from known prices of its coupling rows, where it has no basis to start from.

The simplex method starts with all duals at 0. So each coupling row gets a column for its activity,
which costs the row's price, and all other costs count net of the prices. That is the same LP.
"""

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program, Solution
from pypsa_scuc.solvers.settings import SolverSettings


class PriceStart:
    """Solves a program of fixed size. The sides of its coupling `rows` may change."""

    def __init__(
        self, program: Program, rows: Ints, prices: Floats, settings: SolverSettings, clock: Clock
    ) -> None:
        self._program = program
        self._rows = rows
        self._prices = prices
        self._net = net = Program()
        net.add_columns(program.columns, cost=program.cost - program.matrix[rows].T @ prices)
        net.add_columns(len(rows), cost=prices)
        # The solver chooses its pricing by whether there are integers.
        net.change("integer", slice(program.columns), program.integer)
        activity = sp.eye_array(program.rows, format="csc")[:, rows]
        matrix = sp.hstack([program.matrix, -activity], format="csr")
        net.add_rows(matrix, program.row_lower, program.row_upper)
        net.release(rows)
        self._solver = LiveHighs(net, settings, clock)
        self._is_coupled = False

    def relaxation_below(self, lower: Floats, upper: Floats, cutoff: float = inf) -> Solution:
        """Solve the relaxation, but give up as soon as it is known to cost more than `cutoff`."""
        program = self._program
        lower = np.r_[lower, program.row_lower[self._rows]]
        upper = np.r_[upper, program.row_upper[self._rows]]
        if not self._is_coupled:
            # Pivots are cheap until the coupling rows hold, so all else settles first.
            self._solver.relaxation(lower, upper)
            self._net.change("row_lower", self._rows, 0)
            self._net.change("row_upper", self._rows, 0)
            self._is_coupled = True
        solution = self._solver.relaxation_below(lower, upper, cutoff)
        if solution.values is None or solution.duals is None:
            return solution
        solution.duals[self._rows] += self._prices
        return replace(solution, values=solution.values[: program.columns])
