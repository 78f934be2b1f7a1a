"""Better schedules by further dives, each with all but a few units held as in the best one."""

import numpy as np

from pypsa_scuc.search.steps.diving import Diving


class LaterDives(Diving):
    """Draws the free units at random, and their order too."""

    def applies(self) -> bool:
        """Leave the work to RINS if one MILP can take all that differs from the LP."""
        best = self.bounds.incumbent
        if best is None or self.bounds.is_closed:
            return False
        return self.root.neighbourhood.differences(best.values).sum() > self.tuning.rins_statuses

    def run(self) -> None:
        """Dive until a few dives in a row have saved nothing."""
        self.repeat(self.turn, self.tuning.dives_without_gain)

    def turn(self) -> None:
        """Dive once."""
        best = self.bounds.incumbent
        if best is None or self.bounds.is_closed:
            return
        self._enter_neighbourhood()
        drawn = self._neighbourhood.draw_units(best.values, self.tuning.dive_units, self.rng)
        is_held = (self._unit >= 0) & ~np.isin(self._unit, drawn)
        statuses = self._small.reduced(best.values).round()
        lower = np.where(is_held, statuses, self._program.lower)
        upper = np.where(is_held, statuses, self._program.upper)
        units = self._neighbourhood.status.shape[1]
        shares = self.rng.uniform(self.tuning.least_dive_weight, 1, (units,))
        self._weight *= shares[self._unit.clip(0)]
        self._dive(lower, upper, self.bounds.worth_trying)


STEP = LaterDives
