"""Better schedules by further dives, each with all but a few units held as in the best one."""

import numpy as np

from pypsa_scuc.search.steps.diving import Diving


class LaterDives(Diving):
    """Draws the free units at random, and their order too. Each dive has a small LP of its own."""

    def applies(self) -> bool:
        """Tell whether there is a schedule to improve."""
        return super().applies() and self.bounds.incumbent is not None

    def run(self) -> None:
        """Dive until a few dives in a row have saved nothing."""
        self.repeat(self.turn, self.tuning.dives_without_gain)

    def turn(self) -> None:
        """Dive once."""
        best = self.bounds.incumbent
        if best is None or self.bounds.is_closed:
            return
        neighbourhood = self.root.neighbourhood
        units = neighbourhood.status.shape[1]
        drawn = neighbourhood.draw_units(best.values, self.tuning.dive_units, self.rng)
        lp = neighbourhood.lp_around(best.values, np.setdiff1d(np.arange(units), drawn))
        priority = self.rng.uniform(self.tuning.least_dive_weight, 1, (units,))
        self.dive(lp, priority=priority, cutoff=self.bounds.worth_trying)


STEP = LaterDives
