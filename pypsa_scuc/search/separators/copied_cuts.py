"""Benders cuts for the snapshots to which a failure is about to move.

Storage that a cut drives out of one snapshot takes the next, which would go on for a round each.
But the multipliers of one state give a true cut for its contingency in any snapshot.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pypsa_scuc.arrays import times
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.search.method import Master
from pypsa_scuc.subproblem.state_lp import RemedialAction

#: A contingency, the row that weighs most in a cut, and whether that is at its upper bound.
Cause = tuple[Key, int, bool]


class CutCopier:
    """Remembers which snapshots have a cut for each cause."""

    def __init__(self, master: Master) -> None:
        contingencies = master.contingencies
        self._quantities = len(contingencies.grid.limited)
        self._snapshots = len(contingencies.grid.snapshots)
        self._reach = master.route.tuning.reach_of_cuts
        self._has_cut: dict[Cause, set[int]] = defaultdict(set)
        # A cut leaves out unlimited room, which is right only in the state that it comes from.
        ranges = times(contingencies.controls.end, master.rows.controls.largest())
        is_valid = np.isfinite(ranges).all() and not contingencies.security.switching
        # Only on a working set do the rows that stay slack cost nothing.
        self._applies = is_valid and master.route.lp_method == "working set"

    def copies(self, failed: list[RemedialAction]) -> list[RemedialAction]:
        """Take the failures of one round, and copy those whose cause has come to a new snapshot."""
        known = set(self._has_cut)
        moved = {}
        for action in sorted(failed, key=lambda x: x.failure) if self._applies else ():
            if len(action.multipliers.rows):
                cause = self._cause(action)
                if cause in known and action.snapshot not in self._has_cut[cause]:
                    moved[cause] = action
                self._has_cut[cause].add(action.snapshot)
        copies = []
        for cause, action in moved.items():
            first = max(action.snapshot - self._reach, 0)
            end = min(action.snapshot + self._reach + 1, self._snapshots)
            new = set(range(first, end)) - self._has_cut[cause]
            copies += [replace(action, snapshot=t) for t in sorted(new)]
            self._has_cut[cause] |= new
        return copies

    def _cause(self, action: RemedialAction) -> Cause:
        rows = action.multipliers.rows
        weights = action.multipliers.weights
        heaviest = np.abs(weights * (rows < self._quantities)).argmax()
        return action.outaged.key, int(rows[heaviest]), bool(weights[heaviest] > 0)
