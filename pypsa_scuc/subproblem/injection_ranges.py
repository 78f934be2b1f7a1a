"""A relaxation of one state over all schedules: each bus may inject anything within a range."""

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.solvers.highs_calls import condition_of, load, new_highs, run_here
from pypsa_scuc.subproblem.nodal import network_equations


class StateRelaxation:
    """Finds how large a weighted sum of injections can be while no flow exceeds its `limit`.

    `injection` holds the least and the most MW of each bus.
    """

    def __init__(
        self,
        grid: Grid,
        outaged: OutagedGrid,
        t: int,
        limit: Floats,
        injection: Floats,
        weights: Floats,
    ) -> None:
        remaining = outaged.remaining
        remaining[outaged.ties] = 0
        self._limit = limit * remaining
        matrix, shifted = network_equations(grid, t, remaining)
        largest = np.r_[self._limit, np.zeros(len(limit)), np.full(len(grid.buses), np.inf)]
        largest[2 * len(limit) + grid.topology.slack] = 0
        sides = np.r_[injection[0], shifted], np.r_[injection[1], shifted]
        self._highs = new_highs(presolve="off", solver="simplex")
        load(self._highs, -(weights @ matrix[: len(weights)]), (-largest, largest), matrix, sides)

    def most(self, opened: int | None) -> float:
        """Return the largest sum, ``-inf`` if no state survives, or ``inf`` if that is unknown."""
        if opened is not None:
            self._bound(opened, flow=0, transfer=np.inf)
        run_here(self._highs)
        found = {"optimal": -self._highs.getObjectiveValue(), "infeasible": -np.inf}
        most = found.get(condition_of(self._highs), np.inf)
        if opened is not None:
            self._bound(opened, flow=self._limit[opened], transfer=0)
        return most

    def _bound(self, branch: int, flow: float, transfer: float) -> None:
        self._highs.changeColBounds(branch, -flow, flow)
        self._highs.changeColBounds(len(self._limit) + branch, -transfer, transfer)
