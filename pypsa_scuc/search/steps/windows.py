"""A large LP's rows, found while the storage levels are held at the end of each window.

Storage joins all snapshots, which makes each pivot dear. With those levels held, the windows are
separate LPs. They need nearly the same rows as the whole, and give a secure dispatch early.
"""

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import LEVELS
from pypsa_scuc.search.step import Step


class Windows(Step):
    """Holds each level at its initial value, or half full if it is cyclic."""

    def run(self) -> None:
        """Solve roughly in ever longer windows, and then as a whole."""
        snapshots = len(self.root.master.rows.grid.snapshots)
        for length in self.tuning.window_lengths:
            levels = self._held_levels(length)
            if snapshots >= 2 * length and np.isfinite(levels).any():
                self.search.solve_roughly(levels)
        self.search.solve_roughly()

    def _held_levels(self, length: int) -> Floats:
        """Return values for the levels at the end of each window, and NaN for all other columns."""
        base = self.root.master.base
        program = self.search.program
        fixed = np.full(program.columns, np.nan)
        for component, (attr, initial, cyclic) in LEVELS.items():
            names = base.tables.static(component).index
            if names.empty:
                continue
            columns = base.matrices.columns(f"{component}-{attr}", names)[length - 1 :: length]
            lower = program.lower[columns]
            upper = program.upper[columns]
            is_held = (columns >= 0) & np.isfinite(lower) & np.isfinite(upper)
            middle = (np.where(is_held, lower, 0) + np.where(is_held, upper, 0)) / 2
            is_cyclic = base.tables.flag(component, cyclic)
            level = np.where(is_cyclic, middle, base.tables.column(component, initial))
            fixed[columns[is_held]] = level.clip(lower, upper)[is_held]
        return fixed


STEP = Windows
