"""The one loop of large LPs: solve a restricted LP, free the columns that would pay, repeat.

A rule chooses the columns. The bound comes from the duals and the whole program, so no choice
of a rule can make it wrong. If a rule gives up, the whole LP is solved.
"""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import NoOptimum
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.program import Goal, Program, Solution, Solver

#: A rule that has not converged after so many restricted LPs is taken to cycle.
_MOST_PASSES = 100

logger = logging.getLogger("pypsa_scuc")


class Infeasible(Exception):
    """A restricted LP has no solution, though none of its columns was held."""


class Point(NamedTuple):
    """The solution of a restricted LP, in the columns and rows of the whole."""

    values: Floats
    duals: Floats
    #: Whether the values satisfy the whole LP, and the rule lets them be returned.
    is_feasible: bool
    #: If not: about what it would cost to make them satisfy it.
    repair: float = inf


class PricingRule(ABC):
    """A way to choose the free columns. It raises `NoOptimum` to give up."""

    #: Whether the duals give a useful bound even while the point misses some rows.
    has_bound_in_each_pass = False
    #: After so many passes a point is near enough to the optimum to find rows with.
    passes_to_find_rows = inf

    @abstractmethod
    def start(self, lp: Lp) -> None:
        """Take up the whole LP, which may have new rows, columns and bounds since the last."""

    @abstractmethod
    def solve_restricted(self) -> Point:
        """Solve for the free columns."""

    @abstractmethod
    def price(self, point: Point) -> bool:
        """Free the held columns that would pay; tell whether anything is left to do."""

    def give_up(self) -> None:  # noqa: B027
        """Prepare for the whole LP to be solved from now on."""


@dataclass(eq=False)
class PricingSolver:
    """Solves LPs by a rule for as long as that works, and all else with the solver `whole`."""

    program: Program
    rule: PricingRule | None
    whole: Solver
    clock: Clock

    def relaxation(self, lower: Floats, upper: Floats, gap: float = 0.0) -> Solution:
        """Solve with these variable bounds and without integrality."""
        if self.rule is not None:
            try:
                return self._solve_by(self.rule, lower, upper, gap)
            except Infeasible:
                return Solution("infeasible")
            except NoOptimum:
                if not self.clock.remaining:
                    return Solution("time_limit")
            logger.info("%s has given up, so the LP is solved whole.", type(self.rule).__name__)
            self.rule.give_up()
            self.rule = None
        return self.whole.relaxation(lower, upper, gap)

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        return self.whole.integer(lower, upper, goal)

    def _solve_by(self, rule: PricingRule, lower: Floats, upper: Floats, gap: float) -> Solution:
        program = self.program
        rule.start(replace(Lp.of(program), bounds=np.array([lower, upper])))
        bound = -inf
        stalled_at = None
        for passes in range(1, _MOST_PASSES + 1):
            point = rule.solve_restricted()
            is_done = not rule.price(point)
            if point.is_feasible or rule.has_bound_in_each_pass:
                bound = max(bound, program.dual_bound(point.values, point.duals, lower, upper))
            cost = program.value(point.values)
            above = cost - bound if point.is_feasible else max(cost - bound, 0) + point.repair
            unproved = above / max(abs(cost), 1)
            if point.is_feasible and is_done and unproved <= tolerances.GAP:
                return Solution("optimal", point.values, min(bound, cost), point.duals)
            is_enough = passes >= rule.passes_to_find_rows if gap == inf else unproved < gap
            if gap and is_enough:
                return Solution(
                    "optimal",
                    point.values,
                    min(bound, cost) if point.is_feasible else bound,
                    is_complete=point.is_feasible,
                    rough_duals=point.duals,
                )
            if not point.is_feasible:
                continue
            if is_done and bound == stalled_at:
                break
            stalled_at = bound if is_done else None
        raise NoOptimum
