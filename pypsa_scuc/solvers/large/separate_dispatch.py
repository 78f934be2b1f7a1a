"""An LP with fixed commitment gets a solver of its own.

The one that sifts the relaxation would else lose the point and the prices that it goes on from.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.solvers.program import Goal, Program, Solution, Solver


@dataclass(eq=False)
class SeparateDispatch:
    """Gives each commitment a `fresh` solver, and all else to the `other`."""

    program: Program
    fresh: Callable[[], Solver]
    other: Solver
    _last: tuple[Floats, Solver] | None = None

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        commitment = lower[self.program.integer]
        if (commitment != upper[self.program.integer]).any():
            return self.other.relaxation(lower, upper, gap)
        if self._last is None or not np.array_equal(commitment, self._last[0]):
            self._last = commitment, self.fresh()
        return self._last[1].relaxation(lower, upper)

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        return self.other.integer(lower, upper, goal)
