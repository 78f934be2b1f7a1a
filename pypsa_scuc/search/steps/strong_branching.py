"""Which status to branch on: try a few in the small LP near the margin, before the whole LP."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from pypsa_scuc import tolerances
from pypsa_scuc.search.neighbourhood import Neighbourhood
from pypsa_scuc.search.steps.branching import Branches, Leaf

#: The units that are tried for a leaf.
_CANDIDATES = 10
#: A unit is tried in the middle of so many snapshots in doubt. At their edge it would only shift.
_SPAN = 7
#: What the dearer branch counts for, beside the cheaper one.
_DEARER = 0.02


class StrongBranching:
    """Remembers for each status how much it has raised the small LP's cost."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._neighbourhood = neighbourhood
        self._rise: dict[int, float] = {}

    def choose(self, leaf: Leaf) -> int | None:
        """Return the status whose two branches cost the most."""
        candidates = self._candidates(leaf)
        untried = [x for x in candidates if x not in self._rise]
        cost = self._cost(leaf.branches) if untried else 0.0
        for column in untried:
            cheaper, dearer = sorted(self._cost(x) - cost for x in leaf.split(column))
            # A branch without a solution would end the tree.
            self._rise[column] = cheaper + _DEARER * dearer if np.isfinite(dearer) else -np.inf
        return max(candidates, key=self._rise.__getitem__, default=None)

    def _candidates(self, leaf: Leaf) -> list[int]:
        neighbourhood = self._neighbourhood
        status = neighbourhood.status
        doubt = np.abs(leaf.values[status] - leaf.values[status].round())
        is_open = (doubt > tolerances.INTEGRAL) & np.isin(status, neighbourhood.small.columns)
        power = doubt * neighbourhood.capacity * is_open
        units = np.argsort(-power.max(0), kind="stable")[:_CANDIDATES]
        units = units[power[:, units].any(0)]
        nearby = uniform_filter1d(power, _SPAN, axis=0, mode="constant") * is_open
        return status[nearby[:, units].argmax(0), units].tolist()

    def _cost(self, branches: Branches) -> float:
        small = self._neighbourhood.small
        lower = small.program.lower.copy()
        upper = small.program.upper.copy()
        for column, (least, most) in branches.items():
            place = np.searchsorted(small.columns, column)
            lower[place] = max(lower[place], least)
            upper[place] = min(upper[place], most)
        values = self._neighbourhood.solver.relaxation(lower, upper).values
        return np.inf if values is None else small.program.value(values)
