"""Rounds of mixed-integer rounding cuts, which raise the bound where flow limits force units on."""

import numpy as np

from pypsa_scuc.arrays import values_at
from pypsa_scuc.model.rounding_cuts import rounding_cuts
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.search.step import Step


class MirCuts(Step):
    """Derives the cuts from the rows on flows that the search has added."""

    share_of_time = 0.25

    def run(self) -> None:
        """Add cuts and solve the LP again, while that raises the bound enough."""
        program = self.search.program
        bounds = self.bounds
        units = self.root.master.base.units
        while not bounds.is_closed and bounds.master_is_relaxation:
            is_limit = np.isinf(program.row_lower) & np.isfinite(program.row_upper)
            is_limit[: bounds.stated.rows] = False
            is_limit[program.integer_cuts] = False
            limits = np.flatnonzero(is_limit)
            # A dive may have added columns since, such as paid overloads.
            x = values_at(self.root.relaxed.values, np.arange(program.columns))
            matrix, upper = rounding_cuts(program, limits, units, x)
            if not len(upper):
                return
            program.add_integer_cuts(matrix, upper)
            before = bounds.lower
            self.root.move_to(self.search.solve_relaxation(stage="cuts"))
            worthwhile = (
                self.tuning.least_gain_of_cuts * max(bounds.gap, DEFAULT_GAP / 10) * abs(before)
            )
            if bounds.lower - before <= worthwhile:
                return


STEP = MirCuts
