"""A schedule from one MILP, in which every status that is whole in the LP is held."""

from contextlib import nullcontext
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.search.loop import Relaxation, Search

_ATTEMPTS = 4


def round_by_milp(search: Search, relaxed: Relaxation) -> Relaxation:
    """Look for a schedule, with heuristic cuts if there are any; return the latest relaxation."""
    with search.with_heuristic_cuts() if search.has_choices else nullcontext(search) as rounding:
        if search.has_choices and not search.bounds.is_closed:
            relaxed = rounding.solve_relaxation(or_else=relaxed)
        if search.commitment.any() and not search.bounds.is_closed:
            relaxed = _round(rounding, relaxed)
    return relaxed


def _round(search: Search, relaxed: Relaxation) -> Relaxation:
    """Fix the units that the LP has decided and solve for the rest, again if that adds rows."""
    bounds = search.bounds
    for _ in range(_ATTEMPTS):
        rows = search.program.rows
        solution, _ = search.solve_commitment(bounds.gap / 2, _decided(search, relaxed.values))
        search.solve_dispatch(solution.values)
        hoped = -inf if solution.values is None else search.program.value(solution.values)
        if (
            bounds.is_closed
            or search.program.rows == rows
            or bounds.upper <= hoped * (1 + bounds.gap / 2)
        ):
            break
        relaxed = search.solve_relaxation(or_else=relaxed)
    return relaxed


def _decided(search: Search, relaxed: Floats) -> Floats:
    relaxed = relaxed[: len(search.commitment)]
    is_whole = np.abs(relaxed - relaxed.round()) < tolerances.INTEGRAL
    return np.where(search.commitment & is_whole, relaxed.round(), np.nan)
