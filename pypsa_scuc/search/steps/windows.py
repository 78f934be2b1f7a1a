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
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.options import Security
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.flow_limits import FlowSeparator, worst_few
from pypsa_scuc.solvers.choice import LargeLp
from pypsa_scuc.solvers.large.restricted import Sums
from pypsa_scuc.solvers.settings import SolverSettings

#: With fewer columns, the simplex method is as fast on the whole LP.
LARGE = 20_000
#: The snapshots in a window, for each stage.
_WINDOWS = (1, 12)
#: The rows that one round adds for a snapshot at most.
_ROWS = 64
#: The intact grid comes first while so many branches a snapshot carry twice their rating.
_FAR_OVERLOADED = 4


def prepare_large_lp(
    bases: list[BaseModel], security: Security, settings: SolverSettings
) -> LargeLp | None:
    """Choose how to solve a large LP, and add the columns that this takes; None for the rest."""
    program = bases[0].matrices.program
    is_lp = not program.integer.any() and program.hessian is None
    is_ours = security.method == "auto" and security.mode == "preventive"
    if not (is_lp and is_ours and program.columns >= LARGE and settings.name == "highs"):
        return None
    method = settings.options.get("solver", "choose")
    has_flows = any(x.coupling.explicit for x in bases)
    builds = any(x.tables.has_extendable_assets for x in bases)
    if settings.is_highs_interior_point or (method == "choose" and has_flows and builds):
        return LargeLp()
    # With many rows to a column, as in linearised commitment, few columns could be held.
    if has_flows or builds or program.rows > program.columns or method not in ("choose", "simplex"):
        return None
    columns, rows = np.hstack([x.coupling.add_bus_injections(program) for x in bases])
    return LargeLp(Sums.of(program, columns, rows))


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
