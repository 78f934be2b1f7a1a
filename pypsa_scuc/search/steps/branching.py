"""A few branches on the live LP, which can close a gap that is nearly closed already.

The solver's own tree would first presolve, solve the root again and look for cuts. The status to
branch on is chosen by strong branching, in the small LP of the neighbourhood.
"""

from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from pypsa_scuc import tolerances
from pypsa_scuc.search.bounds import Branches, Leaf, halves, narrowed
from pypsa_scuc.search.step import Root, Step


class Branching(Step):
    """Always splits the leaf with the lowest bound."""

    share_of_time = 0.25

    def __init__(self, root: Root) -> None:
        super().__init__(root)
        self._is_stuck = False
        #: For each status that has been tried, how much it has raised the small LP's cost.
        self._rise: dict[int, float] = {}

    def applies(self) -> bool:
        """Tell whether the gap is open, and at most three times as wide as asked for."""
        bounds = self.bounds
        return 0 < bounds.target - bounds.lower < 2 * (bounds.upper - bounds.target)

    def run(self) -> None:
        """Branch for as long as the pace would close the gap within a few branchings."""
        first = self.bounds.lower
        pace = (self.bounds.target - first) / self.tuning.branchings
        for count in range(1, self.tuning.branchings + 1):
            if not self.turn() or self.bounds.lower - first < pace * count:
                return

    def turn(self) -> bool:
        """Branch once; tell whether that was of use and possible."""
        bounds = self.bounds
        if self._is_stuck or bounds.is_closed or len(bounds.leaves) >= self.tuning.most_leaves:
            return False
        leaf = bounds.leaves[0] if bounds.leaves else Leaf(bounds.lower, self.root.relaxed.values)
        column = self._strongest(leaf)
        solve = partial(self.search.solver.relaxation, gap=self.tuning.leaf_gap * bounds.gap)
        self._is_stuck = column is None or not bounds.branch(column, leaf.values[column], solve)
        if not self._is_stuck:
            self.search.record("branching")
        return not self._is_stuck

    def _strongest(self, leaf: Leaf) -> int | None:
        """Return the status whose two branches cost the most."""
        candidates = self._candidates(leaf)
        untried = [x for x in candidates if x not in self._rise]
        cost = self._cost(leaf.branches) if untried else 0.0
        for column in untried:
            both = halves(leaf.branches, column, leaf.values[column])
            cheaper, dearer = sorted(self._cost(x) - cost for x in both)
            # A branch without a solution would end the tree.
            rise = cheaper + self.tuning.weight_of_dearer_branch * dearer
            self._rise[column] = rise if np.isfinite(dearer) else -np.inf
        return max(candidates, key=self._rise.__getitem__, default=None)

    def _candidates(self, leaf: Leaf) -> list[int]:
        """Return one status of each of the units with the most MW in doubt."""
        neighbourhood = self.root.neighbourhood
        status = neighbourhood.status
        doubt = np.abs(leaf.values[status] - leaf.values[status].round())
        is_open = (doubt > tolerances.INTEGRAL) & neighbourhood.lp.is_free[status]
        power = doubt * neighbourhood.most * is_open
        units = np.argsort(-power.max(0), kind="stable")[: self.tuning.branching_candidates]
        units = units[power[:, units].any(0)]
        # At the edge of a unit's hours in doubt, a branch would only shift those hours.
        nearby = uniform_filter1d(power, self.tuning.branching_span, axis=0, mode="constant")
        return status[(nearby * is_open)[:, units].argmax(0), units].tolist()

    def _cost(self, branches: Branches) -> float:
        node = self.root.neighbourhood.lp.solve(*narrowed(self.search.program, branches))
        return node.cost if node else np.inf


STEP = Branching
