"""Prohibited operating zones. A zone enters the master only where a schedule enters the zone."""

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.solvers.program import Program, add_columns, add_rows

_ENDS = ("p_forbidden_min_pu", "p_forbidden_max_pu")


def read_prohibited_zones(tables: Tables) -> Floats:
    """Return the zones in MW: (start, end) by zones by snapshots by generators, NaN for none."""
    p_nom = tables.column("Generator", "p_nom")
    numbers = ["", *tables.numbered("Generator", *_ENDS)]
    zones = np.array([[tables.series("Generator", f"{end}{x}") for x in numbers] for end in _ENDS])
    is_given = ~np.isnan(zones).all(0)
    is_resized = tables.flag("Generator", "p_nom_extendable") | np.isinf(p_nom)
    is_valid = (zones[0] >= 0) & (zones[0] < zones[1]) & np.isfinite(zones[1]) & ~is_resized
    refuse(
        tables.static("Generator").index[(is_given & ~is_valid).any((0, 1))],
        "These generators have a forbidden zone that is incomplete or empty, or no fixed p_nom",
        "Give 0 <= p_forbidden_min_pu < p_forbidden_max_pu.",
    )
    return zones[:, is_given.any((1, 2))] * np.where(is_resized, 1, p_nom)


class ProhibitedZoneSeparator:
    """Makes a unit choose a side of each zone that it has entered."""

    has_choices = True

    def __init__(self, program: Program, base: BaseModel, zones: Floats) -> None:
        self._program = program
        self._start, self._end = zones
        self._output = base.matrices.columns("Generator-p", base.tables.static("Generator").index)
        p_nom = base.tables.column("Generator", "p_nom")
        self._least, self._most = base.tables.output_range("Generator", p_nom)
        self._is_enforced = np.zeros(self._start.shape, bool)

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        rows = self._program.rows
        from_start = x[self._output] - self._start
        to_end = self._end - x[self._output]
        depth = np.nan_to_num(np.minimum(from_start, to_end))
        is_inside = depth > tolerances.ENFORCE
        if purpose is Purpose.HEURISTIC and is_inside.any():
            self._take_sides(is_inside, goes_below=from_start < to_end)
        elif purpose is Purpose.PROOF and is_inside.any():
            self._add_choices(is_inside & ~self._is_enforced)
        return SeparationResult(int(is_inside.sum()), depth.max(), self._program.rows - rows)

    def _take_sides(self, where: Bools, goes_below: Bools) -> None:
        """Add heuristic cuts: (U9) with the choice made, so ``p <= start`` or ``p >= end``."""
        term = np.where(goes_below, 1, -1), self._output
        upper = np.where(goes_below, self._start, -self._end)
        self._program.mark_heuristic(add_rows(self._program, where, term, upper=upper))

    def _add_choices(self, where: Bools) -> None:
        """Let a binary say on which side of a zone the output is.

        (U9)  least + (end - least) * is_above <= p <= start + (most - start) * is_above
        """
        self._is_enforced |= where
        is_above = add_columns(self._program, where, upper=1, integer=True)
        p = 1, self._output
        add_rows(self._program, where, p, (self._start - self._most, is_above), upper=self._start)
        add_rows(self._program, where, p, (self._least - self._end, is_above), lower=self._least)
