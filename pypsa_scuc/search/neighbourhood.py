"""The part of the master around the LP's solution, where nearly all good schedules differ."""

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, values_at
from pypsa_scuc.search.loop import Relaxation, Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.subprogram import Subprogram
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.highs_calls import NoOptimum


class Neighbourhood:
    """The units that the LP leaves in doubt, and the columns near the margin.

    A column is near the margin if a small change of all prices would move it.

    Attributes
    ----------
    status, capacity
        The status columns and the MW of all units, snapshots by units.
    small, solver
        The subprogram around the LP's solution, and a solver that keeps its basis.
    """

    def __init__(self, search: Search, master: Master, relaxed: Relaxation) -> None:
        if master.blocks is None:
            raise RuntimeError("Only the steps of auto.WITH_DIVES have a neighbourhood.")
        self._program = search.program
        self._stated_rows = search.bounds.stated.rows
        self._blocks = master.blocks
        self._tuning = tuning = search.settings.tuning
        self.relaxed = relaxed
        self.status = np.hstack([units.x.status for units in master.base.units])
        self.capacity = np.abs(np.hstack([units.top[1] for units in master.base.units]))
        for self._price_change in master.route.price_changes:
            self._near = self._moved_by_prices(relaxed.values, relaxed.duals)
            self.small = self._subprogram(relaxed.values, self._near, tuning.least_factor_in_dives)
            if self.small.program.columns <= tuning.neighbourhood_columns:
                break
        self.solver = LiveHighs(self.small.program, search.settings, search.clock)

    def around(self, x: Floats, duals: Floats | None, held: Ints) -> Subprogram:
        """Return the MILP around a point, without the `held` columns.

        What differs there from the LP is free too, as is what is near the margin at its `duals`.
        """
        near = self._near if duals is None else np.r_[self._near, self._moved_by_prices(x, duals)]
        return self._subprogram(x, near, self._tuning.least_factor_in_milps, held)

    def differences(self, x: Floats) -> Bools:
        """Tell on which statuses a schedule and the LP differ, snapshots by units."""
        return _differs(x[self.status], self.relaxed.values[self.status])

    def draw_units(self, x: Floats, count: int, rng: np.random.Generator) -> Ints:
        """Draw units, and rather those on which a schedule and the LP differ by more MWh."""
        difference = np.abs(x[self.status] - self.relaxed.values[self.status])
        weight = np.sqrt((difference * self.capacity).sum(0)) + tolerances.INTEGRAL
        chance = weight / weight.sum()
        return rng.choice(len(chance), min(count, len(chance)), replace=False, p=chance)

    def _subprogram(
        self, x: Floats, near: Ints, least_factor: float, held: Ints | None = None
    ) -> Subprogram:
        program = self._program
        x = values_at(x, np.arange(program.columns))
        relaxed = values_at(self.relaxed.values, np.arange(program.columns))
        differs = _differs(x, relaxed)
        in_doubt = program.integer & (differs | _differs(relaxed, relaxed.round()))
        # A unit in doubt is free in all snapshots, as is a column that belongs to no unit.
        in_blocks = self._blocks.columns
        free = (program.inactive_in < 0) & (program.lower < program.upper)
        free[in_blocks] &= np.isin(self._blocks.block, self._blocks.block[in_doubt[in_blocks]])
        free |= differs
        free[near] = True
        if held is not None:
            free[held] = False
        prices = values_at(self.relaxed.duals, np.arange(self._stated_rows, program.rows))
        return Subprogram(program, x, free, prices, least_factor)

    def _moved_by_prices(self, x: Floats, duals: Floats) -> Ints:
        """Return the columns that would leave `x` if all prices rose or fell a little."""
        program = self._program
        columns = self._blocks.columns
        prices = duals.copy()
        prices[self._blocks.rows] = 0
        income = (program.matrix[: len(prices)].T @ prices)[columns]
        bounds = np.array([program.lower[columns], program.upper[columns]])
        moves = np.zeros(len(columns), bool)
        for factor in (1 - self._price_change, 1 + self._price_change):
            try:
                best, _ = self._blocks.solve(program.cost[columns] - factor * income, bounds)
            except NoOptimum:
                return columns
            moves |= _differs(best, x[columns])
        return columns[moves]


def _differs(one: Floats, other: Floats) -> Bools:
    return np.abs(one - other) > tolerances.INTEGRAL
