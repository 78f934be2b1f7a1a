"""A large LP: find the rows while storage is tied down, and only then solve the whole horizon.

Storage joins all snapshots, which makes each pivot dear. With its level held at the end of each
window, the windows are separate LPs. They need nearly the same rows as the whole, and give a
secure dispatch early.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import LEVELS
from pypsa_scuc.methods.method import Master
from pypsa_scuc.methods.preventive import FlowSeparator, worst_few
from pypsa_scuc.methods.search import Search
from pypsa_scuc.model.separation import Purpose, SeparationResult

#: The snapshots in a window, for each stage.
_WINDOWS = (1, 12)
#: The rows that one round adds for a snapshot at most.
_ROWS = 64
#: The intact grid comes first while so many branches a snapshot carry twice their rating.
_FAR_OVERLOADED = 4


class CongestionSeparator(FlowSeparator):
    """Adds many rows at once, since the solver leaves out those that stay slack."""

    def __init__(self, master: Master) -> None:
        super().__init__(master, partial(worst_few, most=_ROWS))

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        schedule = self.rows.schedule(x)
        paid = self.rows.paid_overload(x)
        is_far_overloaded = np.abs(schedule.flows) > 2 * schedule.normal + paid
        if is_far_overloaded.sum(1).mean() > _FAR_OVERLOADED:
            result = self.enforce(schedule, paid, after_outages=False)
            if result.added:
                return replace(result, is_complete=False)
        return self.enforce(schedule, paid)


def solve_in_windows(search: Search, master: Master) -> None:
    """Solve roughly in ever longer windows, and then as a whole."""
    snapshots = len(master.rows.grid.snapshots)
    for length in _WINDOWS:
        levels = _held_levels(search, master, length)
        if snapshots >= 2 * length and np.isfinite(levels).any():
            search.solve_roughly(levels)
    search.solve_roughly()


def _held_levels(search: Search, master: Master, length: int) -> Floats:
    """Return values for the levels at the end of each window, and NaN for all other columns."""
    tables = master.base.tables
    program = search.program
    fixed = np.full(program.columns, np.nan)
    for component, (attr, initial, cyclic) in LEVELS.items():
        names = tables.static(component).index
        if names.empty:
            continue
        columns = master.base.matrices.columns(f"{component}-{attr}", names)[length - 1 :: length]
        lower = program.lower[columns]
        upper = program.upper[columns]
        is_held = (columns >= 0) & np.isfinite(lower) & np.isfinite(upper)
        middle = (np.where(is_held, lower, 0) + np.where(is_held, upper, 0)) / 2
        level = np.where(tables.flag(component, cyclic), middle, tables.column(component, initial))
        fixed[columns[is_held]] = level.clip(lower, upper)[is_held]
    return fixed
