"""LPs for the interior point method, such as those with capacities to build.

It cannot start from an earlier solution. The simplex method can, and is faster after a few rows.
"""

from pypsa_scuc import tolerances
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings


class InteriorPointHighs(LiveHighs):
    """Chooses between the two methods before each solve."""

    def __init__(self, program: Program, settings: SolverSettings, clock: Clock) -> None:
        super().__init__(program, settings, clock)
        options = settings.options
        self._method = options["solver"] if settings.is_highs_interior_point else "ipm"
        self._solved_rows = 0
        self._highs.setOptionValue("presolve", options.get("presolve", "on"))
        if float(options.get("ipm_optimality_tolerance", 0)) > tolerances.GAP:
            # The solve would be too inexact for a proof, and would have to be repeated.
            self._finish_exactly()

    def _run(self) -> str:
        new_rows = self.program.rows - self._solved_rows
        few = self.settings.tuning.few_new_rows * self.program.rows
        is_near = self._highs.getBasis().valid and new_rows <= few
        self._highs.setOptionValue("solver", "simplex" if is_near else self._method)
        self._solved_rows = self.program.rows
        return super()._run()
