"""The part of the master around the LP's solution, where nearly all good schedules differ."""

from functools import cached_property

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, values_at
from pypsa_scuc.search.loop import Relaxation, Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.small_lp import SmallLp
from pypsa_scuc.search.subprogram import Subprogram
from pypsa_scuc.solvers.large.lp import Lp


class Neighbourhood:
    """The units that the LP leaves in doubt, and the columns near the margin.

    A column is near the margin if a small change of all prices would move it.

    Attributes
    ----------
    status, least, most
        The status columns of all units, and their range in MW while on, snapshots by units.
    """

    def __init__(self, search: Search, master: Master, relaxed: Relaxation) -> None:
        if master.blocks is None:
            raise RuntimeError("Only the steps of auto.WITH_DIVES have a neighbourhood.")
        self._search = search
        self._program = search.program
        self._blocks = master.blocks
        self._tuning = search.settings.tuning
        self._values = relaxed.values
        self._prices = self._blocks.coupling_duals(relaxed.duals)
        self._balances = master.base.balance_rows
        units = master.base.units
        self.status = np.hstack([x.x.status for x in units])
        self._events = np.hstack([np.vstack([x.x.start_up, x.x.shut_down]) for x in units])
        self.least, self.most = (np.abs(np.hstack([x.top[s] for x in units])) for s in (-1, 1))

    @cached_property
    def lp(self) -> SmallLp:
        """The small LP around the LP's own solution."""
        return self.lp_around(self._values, np.zeros(0, int))

    def lp_around(self, x: Floats, held_units: Ints) -> SmallLp:
        """Return the small LP around a point, in which some units keep their statuses."""
        free = self._free(x, self._near_in_dives) & ~self._far_from_margin(x)
        free[np.vstack([self.status, self._events])[:, held_units]] = False
        return SmallLp(self._search, self._blocks, x, self._prices, free)

    def milp_around(self, x: Floats, duals: Floats | None, held: Ints) -> Subprogram:
        """Return the MILP around a point, without the `held` columns.

        What is near the margin at its `duals` is free too, since a MILP cannot grow.
        """
        near = self._near_in_milps
        if duals is not None:
            prices = self._blocks.coupling_duals(duals)
            near = np.r_[near, self._moved_by(self._tuning.price_change_in_milps, x, prices)]
        free = self._free(x, near)
        free[held] = False
        small = Subprogram(self._search, x, self._prices)
        small.free(free)
        return small

    def differences(self, x: Floats) -> Bools:
        """Tell on which statuses a schedule and the LP differ, snapshots by units."""
        return _differs(x[self.status], self._values[self.status])

    def draw_units(self, x: Floats, count: int, rng: np.random.Generator) -> Ints:
        """Draw units, and rather those on which a schedule and the LP differ by more MWh."""
        difference = np.abs(x[self.status] - self._values[self.status])
        weight = np.sqrt((difference * self.most).sum(0)) + tolerances.INTEGRAL
        chance = weight / weight.sum()
        return rng.choice(len(chance), min(count, len(chance)), replace=False, p=chance)

    @cached_property
    def _near_in_dives(self) -> Ints:
        return self._moved_by(self._tuning.price_change_in_dives, self._values, self._prices)

    @cached_property
    def _near_in_milps(self) -> Ints:
        return self._moved_by(self._tuning.price_change_in_milps, self._values, self._prices)

    def _free(self, x: Floats, near: Ints) -> Bools:
        """Mark the `near` columns, the units in doubt, and all that differs from the LP."""
        program = self._program
        relaxed = values_at(self._values, np.arange(program.columns))
        differs = self._differs_from_lp(x)
        in_doubt = program.integer & (differs | _differs(relaxed, relaxed.round()))
        # A unit in doubt is free in all snapshots, as is a column that belongs to no unit.
        in_blocks = self._blocks.columns
        free = (program.inactive_in < 0) & (program.lower < program.upper)
        free[in_blocks] &= np.isin(self._blocks.block, self._blocks.block[in_doubt[in_blocks]])
        free[near] = True
        return free | differs

    def _far_from_margin(self, x: Floats) -> Bools:
        """Mark the columns outside the units that only a great change of the prices would move."""
        typical = np.median(np.abs(self._prices[self._balances]))
        reduced = Lp.of(self._program).reduced_costs(self._prices)
        is_far = np.abs(reduced) > self._tuning.margin_in_dives * typical + tolerances.DUAL
        is_far[self._blocks.columns] = False
        return is_far & ~self._differs_from_lp(x)

    def _differs_from_lp(self, x: Floats) -> Bools:
        every = np.arange(self._program.columns)
        return _differs(values_at(x, every), values_at(self._values, every))

    def _moved_by(self, change: float, x: Floats, prices: Floats) -> Ints:
        """Return the columns that would leave `x` if all prices rose or fell by this share."""
        columns = self._blocks.columns
        moves = np.zeros(len(columns), bool)
        for factor in (1 - change, 1 + change):
            best = self._blocks.best_response(Lp.of(self._program), factor * prices)
            moves |= True if best is None else _differs(best, x[columns])
        return columns[moves]


def _differs(one: Floats, other: Floats) -> Bools:
    return np.abs(one - other) > tolerances.INTEGRAL
