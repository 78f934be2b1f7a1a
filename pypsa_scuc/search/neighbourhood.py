"""The part of the master around the LP's solution, where nearly all good schedules differ."""

from collections.abc import Sequence

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.model.unit_rows import UnitRows
from pypsa_scuc.search.loop import Relaxation, Search
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.large.margin import Margin
from pypsa_scuc.solvers.large.sifting import LARGE
from pypsa_scuc.solvers.large.subprogram import Subprogram

#: A column is near the margin if a change of the prices by this share would move it.
_NEAR = 0.1
#: The share instead, if the small LP would have more columns than the second figure.
_NEAREST = 0.03
_COLUMNS = 10_000
#: The least flow factor in the rows. A dive corrects for the rest as it goes, which a MILP cannot.
_IN_DIVES = 0.02
_IN_MILPS = 0.003


class Neighbourhood:
    """The units that the LP leaves in doubt, and the columns near the margin.

    Attributes
    ----------
    status, capacity
        The status columns and the MW of all units, snapshots by units.
    small, solver
        The subprogram around the LP's solution, and a solver that keeps its basis.
    """

    def __init__(self, search: Search, units: Sequence[UnitRows], relaxed: Relaxation) -> None:
        self._program = search.program
        self._stated_rows = search.bounds.stated.rows
        self._margin = Margin(search.bounds.stated, search.program, search.solver, search.clock)
        self.relaxed = relaxed
        self.status = np.hstack([own.x.status for own in units])
        self.capacity = np.abs(np.hstack([own.top[1] for own in units]))
        for share in [_NEAR, _NEAREST] if search.program.rows < LARGE else [_NEAREST]:
            self._share = share
            self._near = self._margin.moved(*relaxed, share)
            self.small = self._subprogram(relaxed.values, None, None, _IN_DIVES)
            if self.small.program.columns <= _COLUMNS:
                break
        self.solver = LiveHighs(self.small.program, search.settings, search.clock)

    def around(
        self, x: Floats, duals: Floats | None = None, held: Ints | None = None
    ) -> Subprogram:
        """Return the MILP around a point, without the `held` columns.

        What differs there from the LP is free too, as is what is near the margin at its `duals`.
        """
        return self._subprogram(x, duals, held, _IN_MILPS)

    def _subprogram(
        self, x: Floats, duals: Floats | None, held: Ints | None, least_factor: float
    ) -> Subprogram:
        program = self._program
        x = _padded(x, program.columns)
        relaxed = _padded(self.relaxed.values, program.columns)
        differs = _differs(x, relaxed)
        in_doubt = program.integer & (differs | _differs(relaxed, relaxed.round()))
        free = self._margin.with_their_blocks(np.flatnonzero(in_doubt)) | differs
        free[self._near] = True
        if duals is not None:
            free[self._margin.moved(x, duals, self._share)] = True
        if held is not None:
            free[held] = False
        prices = _padded(self.relaxed.duals, program.rows)[self._stated_rows :]
        return Subprogram(program, x, free, prices, least_factor)

    def draw_units(self, incumbent: Floats, count: int, rng: np.random.Generator) -> Ints:
        """Draw units, and rather those on which the incumbent and the LP differ by more MWh."""
        difference = np.abs(incumbent[self.status] - self.relaxed.values[self.status])
        weight = np.sqrt((difference * self.capacity).sum(0)) + tolerances.INTEGRAL
        chance = weight / weight.sum()
        return rng.choice(len(chance), min(count, len(chance)), replace=False, p=chance)


def _differs(one: Floats, other: Floats) -> Bools:
    return np.abs(one - other) > tolerances.INTEGRAL


def _padded(values: Floats, length: int) -> Floats:
    return np.r_[values, np.zeros(length - len(values))]
