"""A few branches on the live LP, which can close a gap that is nearly closed already.

The solver's own tree would first presolve, solve the root again and look for cuts.
"""

import heapq

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.methods.search import Search

#: It goes on only while its pace would close the gap within this many branchings.
_BRANCHINGS = 6


def branch_for_bound(search: Search, relaxed: Floats) -> None:
    """Split the leaf with the lowest bound, on the largest unit that it leaves most in doubt."""
    bounds = search.bounds
    first = bounds.lower
    missing = bounds.target - first
    is_near = 0 < missing < 2 * (bounds.upper - bounds.target)
    if bounds.is_closed or not bounds.master_is_relaxation or not is_near:
        return
    size = abs(search.program.matrix).max(axis=0).toarray().ravel() * search.program.integer
    leaves = [(first, 0, relaxed, search.program.lower, search.program.upper)]
    for count in range(1, _BRANCHINGS + 1):
        bound, _, x, lower, upper = heapq.heappop(leaves)
        doubt = np.abs(x - x.round())
        weight = np.where(doubt > tolerances.INTEGRAL, doubt * size[: len(x)], 0)
        if not weight.any():
            return
        column = weight.argmax()
        below = upper.copy()
        above = lower.copy()
        below[column] = np.floor(x[column])
        above[column] = np.ceil(x[column])
        for side, limits in enumerate([(lower, below), (above, upper)]):
            leaf = search.solver.relaxation(*limits, bounds.gap / 20)
            if leaf.condition != "optimal" or leaf.values is None:
                return
            heapq.heappush(leaves, (max(leaf.bound, bound), 2 * count + side, leaf.values, *limits))
        search.record_branching(leaves[0][0])
        if bounds.is_closed or bounds.lower - first < missing * count / _BRANCHINGS:
            return
