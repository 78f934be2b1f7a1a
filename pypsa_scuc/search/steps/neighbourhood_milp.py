"""A MILP of the whole neighbourhood, which frees more than RINS does and takes longer."""

import numpy as np

from pypsa_scuc.search.steps.rins import SmallMilp


class NeighbourhoodMilp(SmallMilp):
    """The last try for a cheaper schedule before the full MILP."""

    def run(self) -> None:
        """Solve it once, with no status held."""
        if self.bounds.incumbent is not None:
            held = np.zeros(0, int)
            self.solve(self.bounds.incumbent, held, "neighbourhood", self.search.meanwhile)


STEP = NeighbourhoodMilp
