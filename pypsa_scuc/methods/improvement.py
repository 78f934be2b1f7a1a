"""Better schedules from MILPs on the neighbourhood, which start from the incumbent."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.methods.neighbourhood import Neighbourhood
from pypsa_scuc.methods.search import Search
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Goal
from pypsa_scuc.solvers.subprogram import Subprogram

#: A MILP's own gap, as a share of the gap asked for.
_GAP = 0.05
#: Its nodes at most. Unlike seconds, they keep a run repeatable.
_NODES = 30
#: With more differences than this, dives are quicker than a MILP.
_DIFFERENCES = 400


def settle_differences(search: Search, neighbourhood: Neighbourhood) -> bool:
    """Free only the statuses on which the LP and the incumbent differ; tell if they were few.

    This is the search of Danna, Rothberg and Le Pape (2005).
    """
    best = search.bounds.incumbent
    if best is None or search.bounds.is_closed:
        return True
    status = neighbourhood.status
    difference = np.abs(best.values[status] - neighbourhood.relaxed.values[status])
    agreed = status[difference <= tolerances.INTEGRAL]
    if status.size - len(agreed) > _DIFFERENCES:
        return False
    _solve(search, neighbourhood.around(best.values, best.duals, held=agreed), "differences")
    return True


def search_neighbourhood(search: Search, neighbourhood: Neighbourhood) -> None:
    """Free the whole neighbourhood, and let `search.meanwhile` work beside that MILP."""
    best = search.bounds.incumbent
    if best is not None and not search.bounds.is_closed:
        small = neighbourhood.around(best.values, best.duals)
        _solve(search, small, "neighbourhood", search.meanwhile)


def _solve(
    search: Search, small: Subprogram, stage: str, meanwhile: Callable[[], None] | None = None
) -> None:
    bounds = search.bounds
    program = small.program
    tried = inf

    def offer(values: Floats | None) -> None:
        nonlocal tried
        if values is not None and program.value(values) < min(bounds.worth_trying, tried):
            tried = program.value(values)
            search.solve_dispatch(small.expanded(values), stage)

    def beside(values: Floats | None) -> Goal:
        offer(values)
        if meanwhile and not bounds.is_closed:
            meanwhile()
        return replace(goal, bound_target=-inf) if bounds.is_closed else goal

    goal = Goal(
        _GAP * bounds.gap,
        small.start,
        # A little lower, since the dispatch may cost more than the small program says.
        cost_target=bounds.cost_target - _GAP * bounds.gap * bounds.gap_scale,
        most_nodes=_NODES,
        is_heuristic=True,
        branch_only=program.integer.sum() <= _DIFFERENCES,
        meanwhile=beside if meanwhile else None,
    )
    solver = LiveHighs(program, search.settings, search.clock)
    solution = solver.integer(program.lower, program.upper, goal)
    if not bounds.is_closed:
        search.clock.check()
        offer(solution.values)
