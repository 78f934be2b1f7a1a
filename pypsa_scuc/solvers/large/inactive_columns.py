"""The pricing rule for columns that seldom pay, such as load shedding at every bus.

They would make each row on a flow several times as dense, so they stay out of the solver until
their reduced cost is negative.
"""

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, rank_within
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.highs_calls import NoOptimum
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.large.pricing import Infeasible, Point, PricingRule
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.tuning import Tuning


class InactiveColumns(PricingRule):
    """Holds the program's inactive columns at zero."""

    def __init__(self, highs: LiveHighs) -> None:
        self._highs = highs
        self._program = highs.program
        self._tuning = highs.settings.tuning
        self._has_all = False

    def start(self, lp: Lp) -> None:
        """Take the bounds. The solver follows the program by itself."""
        self._bounds = lp.bounds

    def solve_restricted(self) -> Point:
        """Solve, and if that is infeasible, free the columns that the solver's proof points to."""
        program = self._program
        lower, upper = self._bounds
        while not self._has_all:
            is_active = program.inactive_in < 0
            solution = self._highs.relaxation(lower, np.where(is_active, upper, lower))
            if solution.values is not None and solution.duals is not None:
                return Point(solution.values, solution.duals, is_feasible=True)
            if not solution.is_infeasible:
                raise NoOptimum
            if not self._highs.has_dual_ray:
                # The solver would take longer to find a proof than to solve with all columns.
                # It then has their entries, so nothing is gained by holding them again.
                self._has_all = True
            elif not price_in(program, -(program.matrix.T @ self._highs.dual_ray()), self._tuning):
                raise NoOptimum
        return self._solve_with_all()

    def price(self, point: Point) -> bool:
        """Activate the columns that would pay most."""
        reduced = self._program.reduced_costs(point.values, point.duals)
        return price_in(self._program, reduced, self._tuning)

    def _solve_with_all(self) -> Point:
        solution = self._highs.relaxation(*self._bounds)
        if solution.values is None or solution.duals is None:
            raise Infeasible if solution.is_infeasible else NoOptimum
        self._program.change("inactive_in", solution.values > 0, -1)
        return Point(solution.values, solution.duals, is_feasible=True)

    def give_up(self) -> None:
        """Activate all columns."""
        self._program.change("inactive_in", slice(None), -1)


def mark_inactive(program: Program, balance: Ints, tuning: Tuning) -> None:
    """Mark the dearest supply in each of these balance rows, if no other row mentions it."""
    entries = program.matrix[balance].tocoo()
    column = entries.col
    is_alone = np.bincount(program.matrix.indices, minlength=program.columns)[column] == 1
    is_supply = is_alone & (entries.data > 0) & ~program.integer[column]
    is_supply &= (program.lower[column] == 0) & (program.upper[column] > 0)
    price = np.where(is_supply, program.cost[column] / np.where(is_supply, entries.data, 1), 0)
    dearest = np.zeros(len(balance))
    np.maximum.at(dearest, entries.row, price)
    is_dear = price > 0.9 * dearest[entries.row]
    is_dear &= (
        np.bincount(entries.row, is_dear, len(balance))[entries.row] >= tuning.fewest_inactive
    )
    program.change("inactive_in", column[is_dear], balance[entries.row[is_dear]])


def price_in(program: Program, reduced: Floats, tuning: Tuning) -> bool:
    """Activate the columns with the most negative reduced cost; tell if there were any."""
    paying = np.flatnonzero((program.inactive_in >= 0) & (reduced < -tolerances.DUAL))
    best = rank_within(program.inactive_in[paying], -reduced[paying]) < tuning.priced_in_at_once
    program.change("inactive_in", paying[best], -1)
    return bool(len(paying))
