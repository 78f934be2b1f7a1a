"""Identical units at one bus, whose symmetry makes branch and bound repeat itself.

Each set gets an integer count of its running units. With only the counts kept whole the master
is a relaxation, and usually an exact one, so nothing here has to be identical for correctness.
"""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_scuc.arrays import Floats, Ints, sparse, values_at
from pypsa_scuc.solvers.program import Goal, Program, Solution, Solver


def add_counts(program: Program, status: Ints, which: Ints) -> Ints:
    """Count the running units of each set; return the status columns that need not be whole.

    (U10)  count[t, set] == sum(status[t, units of the set])
    """
    size = np.bincount(which)
    counts = program.add_columns((len(status), len(size)), upper=size, integer=True)
    rows = np.arange(counts.size).reshape(counts.shape)
    terms = (rows, counts, -1), (rows[:, which], status, 1)
    program.add_rows(sparse((counts.size, program.columns), *terms), 0, 0)
    return status.ravel()


@dataclass(eq=False)
class MergingSolver:
    """Proves bounds on the counts alone, and then shares each count out among its units."""

    solver: Solver
    program: Program
    #: The status columns that have a count. They are dropped if sharing out fails or costs more.
    merged: Ints

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        return self.solver.relaxation(lower, upper, gap)

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        if goal.is_heuristic or not len(self.merged):
            return self.solver.integer(lower, upper, goal)
        counted = self.solver.integer(lower, upper, replace(goal, relaxed=self.merged))
        if counted.values is None:
            return counted
        # Work beside the MILP may have added columns.
        new = slice(len(lower), None)
        lower = np.r_[lower, self.program.lower[new]]
        upper = np.r_[upper, self.program.upper[new]]
        values = values_at(counted.values, np.arange(len(lower)), np.nan)
        fixed = np.where(self.program.integer, values.round(), np.nan)
        fixed[self.merged] = np.nan
        quick = Goal(goal.gap / 10, time_reserve=goal.time_reserve / 2)
        shared = self.solver.integer(np.fmax(lower, fixed), np.fmin(upper, fixed), quick)
        cost = self.program.value(counted.values)
        allowed = cost + goal.gap / 2 * max(abs(cost), 1)
        if shared.values is None or self.program.value(shared.values) > allowed:
            self.merged = self.merged[:0]
        if shared.values is None:
            return replace(counted, is_complete=False)
        has_adapted = not len(self.merged)
        return replace(
            counted, values=shared.values, is_complete=shared.is_complete, has_adapted=has_adapted
        )
