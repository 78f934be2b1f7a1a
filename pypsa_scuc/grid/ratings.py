"""The branch ratings that hold after an outage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import BRANCHES, Tables
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Security, for_size

#: The optional columns that are read here.
RATING_COLUMNS = ("s_max_pu_emergency", "s_max_pu_transient")


@dataclass(frozen=True, eq=False)
class Ratings:
    """One rating for each snapshot and limited quantity."""

    #: Per unit of `s_nom`, and infinite where the flow is not limited. There is one for each
    #: contingency size from 1 on, and the last also holds for all larger sizes.
    by_size: Sequence[Floats]
    #: What the table of violations calls a flow above them.
    kind: str = "overload"

    @cached_property
    def limit_anything(self) -> bool:
        """Whether any flow is limited."""
        return any(np.isfinite(x).any() for x in self.by_size)

    def during(self, snapshots: Ints, absent: Ints) -> "Ratings":
        """Return the ratings of some snapshots, in which some branches have none."""
        by_size = [x[snapshots] for x in self.by_size]
        for ratings in by_size:
            ratings[:, absent] = np.inf
        return replace(self, by_size=by_size)

    def per_unit(self, size: int, at: Any = ...) -> Floats:
        """Return the ratings after a contingency of one size, or only some entries."""
        return self.by_size[min(size, len(self.by_size)) - 1][at]

    def limits(self, s_nom: Floats, size: int) -> Floats:
        """Return the limit in MW of each quantity after a contingency of one size."""
        given = self.per_unit(size)
        return np.where(np.isinf(given), np.inf, times(given, s_nom))


def read_ratings(
    tables: Tables, grid: Grid, security: Security, monitored: Bools
) -> tuple[Ratings, Ratings]:
    """Return the ratings that hold before any remedial action, and the emergency ratings."""
    limited = grid.limited
    given = grid.normal_pu[:, limited.branches]
    endings = tables.size_endings(BRANCHES, ["s_max_pu_emergency"], security.k)
    by_size = []
    for size in range(1, max(len(endings), np.size(security.rating_factor)) + 1):
        if size <= len(endings):
            own = _read(tables, grid, f"s_max_pu_emergency{endings[size - 1]}")
            given = np.where(np.isnan(own), given, own)
        is_limited = monitored & np.isfinite(times(given, grid.any_s_nom[limited.branches]))
        scaled = np.where(is_limited, times(given, for_size(security.rating_factor, size)), np.inf)
        by_size.append(limited.padded(scaled, np.inf, limited.sums.emergency))
    emergency = Ratings(by_size)
    if security.mode == "preventive":
        return emergency, emergency
    given = _read(tables, grid, "s_max_pu_transient")
    transient = np.where(monitored & ~np.isnan(given), given, np.inf)
    return Ratings([limited.padded(transient, np.inf)], kind="transient overload"), emergency


def warn_of_ratings(tables: Tables, grid: Grid, security: Security, monitored: Bools) -> None:
    """Warn of ratings that are probably not what the user means."""
    normal = grid.normal_pu[:, grid.limited.branches]
    emergency = _read(tables, grid, "s_max_pu_emergency")
    is_derated = monitored & (np.isnan(emergency) & (normal < 1)).any(0)
    if is_derated.any():
        warn(
            f"s_max_pu is below 1 and s_max_pu_emergency is unset for "
            f"{listing(grid.branches[is_derated])}, so the derating also holds after an outage. If "
            "it stands in for N-1 security it now counts twice: set s_max_pu_emergency, or "
            "raise s_max_pu."
        )
    is_low = monitored & ((emergency < normal) & np.isfinite(normal)).any(0)
    if is_low.any():
        warn(
            f"s_max_pu_emergency is below s_max_pu for {listing(grid.branches[is_low])}. Both are "
            "per unit of s_nom; check them."
        )
    in_force = np.where(np.isnan(emergency), normal, emergency)
    is_lower = monitored & (_read(tables, grid, "s_max_pu_transient") < in_force).any(0)
    if security.mode == "preventive" and is_lower.any():
        warn(
            "s_max_pu_transient has no effect in preventive mode, and is below the emergency "
            f"rating for {listing(grid.branches[is_lower])}. Lower s_max_pu_emergency instead."
        )


def warn_of_tied_angles(tables: Tables, grid: Grid) -> None:
    """Warn of branches that tie the angles at their ends, but are hardly meant to."""
    is_real = tables.of_branches(tables.flag, "r") | tables.of_branches(tables.flag, "length")
    if len(couplers := grid.equations.couplers[is_real[grid.equations.couplers]]):
        warn(
            f"{listing(grid.branches[couplers])} have x = 0, which makes them couplers, though "
            "they have a resistance or a length. If they are lines, give them their reactance."
        )
    branches = grid.limited.branches
    is_rated_zero = (grid.normal_pu[:, branches] == 0).any(0)
    if is_rated_zero.any():
        warn(
            f"s_max_pu is 0 in some snapshots for {listing(grid.branches[is_rated_zero])}. That "
            "is no outage: the branch stays in the grid, holds its ends at the same angle, and "
            "takes flow after other outages. To take it out, set the series 'active' to False."
        )
    least = tables.of_branches(tables.column, "s_nom_min", 0)
    is_candidate = grid.extendable[branches] & (np.maximum(grid.s_nom[branches], least) == 0)
    if is_candidate.any():
        warn(
            f"{listing(grid.branches[is_candidate])} are extendable from zero. As in PyPSA, such a "
            "branch keeps its impedance even if it is not built, which can force it to be built. "
            "Compare with a run in which it has active=False."
        )


def check_room_for_losses(grid: Grid, emergency: Ratings) -> None:
    """Refuse emergency ratings that a branch's loss alone could exceed, whatever the action."""
    is_lower = np.min(emergency.by_size, axis=0) < grid.normal_pu
    refuse(
        grid.branches[is_lower.any(0)[grid.limited.branches]],
        "With transmission_losses, corrective mode needs emergency ratings of at least the normal "
        "ones, which these branches lack",
        "Raise s_max_pu_emergency or rating_factor, or lower s_max_pu.",
    )


def _read(tables: Tables, grid: Grid, column: str) -> Floats:
    per_unit = tables.of_branches(tables.series, column)
    refuse(grid.branches[(per_unit < 0).any(0)], f"{column} is negative", "Set it to 0 or more.")
    return per_unit
