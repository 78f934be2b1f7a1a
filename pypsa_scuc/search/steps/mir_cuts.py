"""Rounds of rounding cuts, which raise the LP bound where flow limits decide the commitment."""

from collections.abc import Sequence

import numpy as np

from pypsa_scuc.model.rounding_cuts import rounding_cuts
from pypsa_scuc.model.unit_rows import UnitRows
from pypsa_scuc.search.loop import Relaxation, Search

#: Another round follows if the last has raised the bound by this share of the gap asked for.
_WORTHWHILE = 0.25


def cut_for_bound(search: Search, units: Sequence[UnitRows], relaxed: Relaxation) -> Relaxation:
    """Add cuts and solve the LP again, for as long as that pays."""
    program = search.program
    bounds = search.bounds
    while not bounds.is_closed and bounds.master_is_relaxation:
        is_limit = np.isinf(program.row_lower) & np.isfinite(program.row_upper)
        is_limit[: bounds.stated.rows] = False
        is_limit[program.integer_cuts] = False
        matrix, upper = rounding_cuts(program, np.flatnonzero(is_limit), units, relaxed.values)
        if not len(upper):
            break
        program.add_integer_cuts(matrix, upper)
        before = bounds.lower
        relaxed = search.solve_relaxation(stage="cuts")
        if bounds.lower - before <= _WORTHWHILE * max(bounds.gap, 1e-4) * abs(before):
            break
    return relaxed
