"""Better schedules from MILPs on the neighbourhood, which start from the incumbent."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.search.bounds import Incumbent
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.neighbourhood import Neighbourhood
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.large.subprogram import Subprogram
from pypsa_scuc.solvers.program import Goal

#: A MILP's own gap, as a share of the gap asked for.
_GAP = 0.05
#: Its nodes at most. Unlike seconds, they keep a run repeatable.
_NODES = 30
#: With more differences than this, one MILP of them all is too slow.
_DIFFERENCES = 400
#: The units whose differences a MILP then takes.
_FREED = 20


def while_it_pays(search: Search, step: Callable[[], None], patience: int) -> None:
    """Repeat a step, until it has saved nothing so many times in a row."""
    failures = 0
    while failures < patience and not search.bounds.is_closed:
        before = search.bounds.upper
        step()
        failures = 0 if search.bounds.upper < before else failures + 1


class Differences:
    """MILPs of the statuses on which the LP and the incumbent differ.

    This is the search of Danna, Rothberg and Le Pape (2005).
    """

    def __init__(self, search: Search, neighbourhood: Neighbourhood) -> None:
        self._search = search
        self._neighbourhood = neighbourhood
        self._rng = np.random.default_rng(1)
        #: The cost of the incumbent and the rows of the master, when a MILP last took them all.
        self._settled = inf, 0

    @property
    def are_few(self) -> bool:
        """Whether one MILP can take them all."""
        best = self._search.bounds.incumbent
        return best is None or self._differs(best).sum() <= _DIFFERENCES

    def settle(self, meanwhile: Callable[[], None] | None = None) -> None:
        """Free them all if they are few, and else those of some units."""
        neighbourhood = self._neighbourhood
        best = self._search.bounds.incumbent
        now = self._search.bounds.upper, self._search.program.rows
        if best is None or now == self._settled or self._search.bounds.is_closed:
            return
        is_free = self._differs(best)
        if self.are_few:
            self._settled = now
        else:
            drawn = neighbourhood.draw_units(best.values, _FREED, self._rng)
            is_free &= np.isin(np.arange(is_free.shape[1]), drawn)
        small = neighbourhood.around(best.values, best.duals, held=neighbourhood.status[~is_free])
        _solve(self._search, small, "differences", meanwhile)

    def _differs(self, best: Incumbent) -> Bools:
        status = self._neighbourhood.status
        relaxed = self._neighbourhood.relaxed.values
        return np.abs(best.values[status] - relaxed[status]) > tolerances.INTEGRAL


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
