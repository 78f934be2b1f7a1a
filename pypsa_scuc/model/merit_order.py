"""How congested a grid is, as far as the merit order can tell before anything is solved."""

import numpy as np

from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.solvers.highs_calls import LP_DEFAULTS, NoOptimum, new_highs, optimum_of
from pypsa_scuc.solvers.large.lp import Lp


def loaded_branches(base: BaseModel, share: float) -> float:
    """Count the branches above a share of their rating, in the mean snapshot of the merit order.

    That is the cheapest supply for each snapshot, with no regard to commitment or to the grid.
    """
    lp = Lp.of(base.matrices.program).with_rows(base.balance_rows)
    supplies = np.bincount(lp.matrix.indices, minlength=len(lp.cost)) > 0
    supplies &= np.isfinite(lp.bounds).all(0)
    x = np.zeros(len(lp.cost))
    highs = new_highs(**LP_DEFAULTS)
    lp.restricted(supplies, x).load_into(highs)
    try:
        x[supplies] = optimum_of(highs)[0]
    except NoOptimum:
        return 0.0
    count = 0
    for coupling in base.couplings:
        grid = coupling.grid
        flows = grid.factors.flows(coupling.injections(x), coupling.phase_shifts(x))
        is_loaded = np.abs(flows) > share * grid.normal_limits(grid.s_nom)
        count += is_loaded[:, grid.limited.branches].sum()
    return count / len(base.tables.snapshots)
