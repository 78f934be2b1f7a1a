"""A schedule from a MILP in which every status that is whole in the LP is held (RENS)."""

from contextlib import nullcontext
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.step import Step


class Rounding(Step):
    """The usual schedule of a small master, and that of a large one which has none yet."""

    share_of_time = 0.5

    def applies(self) -> bool:
        """Leave it out where a route with dives has a schedule."""
        has_dives = "diving" in self.root.master.route.steps
        return super().applies() and not (has_dives and self.bounds.incumbent)

    def run(self) -> None:
        """Look for a schedule. Choices of a separator, such as openings, are made heuristically."""
        has_choices = self.search.has_choices
        with (
            self.search.with_heuristic_cuts() if has_choices else nullcontext(self.search) as search
        ):
            if has_choices:
                self.root.move_to(search.solve_relaxation(or_else=self.root.relaxed))
            if search.commitment.any() and not self.bounds.is_closed:
                self._round(search)

    def _round(self, search: Search) -> None:
        """Solve the MILP, and again if the rows that its schedule needs have made that dearer."""
        bounds = self.bounds
        for _ in range(self.tuning.rounding_attempts):
            rows = search.program.rows
            relaxed = self.root.relaxed.values[: len(search.commitment)]
            is_whole = np.abs(relaxed - relaxed.round()) < tolerances.INTEGRAL
            held = np.where(search.commitment & is_whole, relaxed.round(), np.nan)
            solution, _ = search.solve_commitment(bounds.gap / 2, held)
            search.solve_dispatch(solution.values)
            hoped = -inf if solution.values is None else search.program.value(solution.values)
            is_as_hoped = bounds.upper <= hoped * (1 + bounds.gap / 2)
            if bounds.is_closed or search.program.rows == rows or is_as_hoped:
                return
            self.root.move_to(search.solve_relaxation(or_else=self.root.relaxed))


STEP = Rounding
