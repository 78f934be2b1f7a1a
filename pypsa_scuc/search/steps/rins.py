"""RINS (Danna et al., 2005): a MILP of the statuses on which LP and best schedule differ."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.search.bounds import Incumbent
from pypsa_scuc.search.step import Step
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Goal


class SmallMilp(Step):
    """A step that solves a MILP in the neighbourhood, starting from the best schedule."""

    share_of_time = 0.25

    def solve(
        self, best: Incumbent, held: Ints, stage: str, meanwhile: Callable[[], None] | None
    ) -> None:
        """Free all but the `held` statuses, and offer each schedule that looks cheaper."""
        bounds = self.bounds
        small = self.root.neighbourhood.milp_around(best.values, best.duals, held)
        program = small.program
        offered = inf

        def offer(values: Floats | None) -> None:
            nonlocal offered
            if values is not None and program.value(values) < min(bounds.worth_trying, offered):
                offered = program.value(values)
                self.search.solve_dispatch(small.expanded(values), stage)

        def beside(values: Floats | None) -> Goal:
            offer(values)
            if meanwhile and not bounds.is_closed:
                meanwhile()
            return replace(goal, bound_target=-inf) if bounds.is_closed else goal

        gap = self.tuning.rins_gap * bounds.gap
        goal = Goal(
            gap,
            small.reduced(best.values),
            # A little lower, since the dispatch may cost more than the small program says.
            cost_target=bounds.cost_target - gap * bounds.gap_scale,
            most_nodes=self.tuning.rins_nodes,
            branch_only=program.integer.sum() <= self.tuning.rins_statuses,
            meanwhile=beside if meanwhile else None,
        )
        solver = LiveHighs(program, self.search.settings, self.search.clock)
        solution = solver.integer(program.lower, program.upper, goal)
        if not bounds.is_closed:
            self.search.clock.check()
            offer(solution.values)


class Rins(SmallMilp):
    """Frees all the differences if they are few, and else those of some units at a time."""

    #: The cost of the incumbent and the rows of the master, when all were last freed.
    _tried = inf, 0

    def run(self) -> None:
        """Solve such MILPs until one saves nothing."""
        self.repeat(partial(self.turn, self.search.meanwhile), patience=1)

    def turn(self, meanwhile: Callable[[], None] | None = None) -> None:
        """Solve one, unless it would be the same as the last."""
        best = self.bounds.incumbent
        if best is None or self.bounds.is_closed:
            return
        if (best.cost, self.search.program.rows) == self._tried:
            return
        neighbourhood = self.root.neighbourhood
        is_free = neighbourhood.differences(best.values)
        if is_free.sum() <= self.tuning.rins_statuses:
            self._tried = best.cost, self.search.program.rows
        else:
            drawn = neighbourhood.draw_units(best.values, self.tuning.rins_units, self.rng)
            is_free &= np.isin(np.arange(is_free.shape[1]), drawn)
        self.solve(best, neighbourhood.status[~is_free], "differences", meanwhile)


STEP = Rins
