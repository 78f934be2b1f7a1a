"""Benders cuts, and the worst states as reduced blocks (Constante-Flores and Conejo, 2023)."""

from collections import defaultdict
from collections.abc import Sequence
from math import isfinite

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.grid.outaged import State
from pypsa_scuc.methods.corrective import StateSeparator
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.methods.search import Search
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.subproblem.lp import RemedialAction

_FIRST_GAP = 0.05
#: A round has stalled if it leaves this share of the gap.
_STALL = 0.7


class HybridSeparator(StateSeparator):
    """Grows the active set of each block, and cuts off the states that have none."""

    #: The failures of the last MILP's schedule.
    _failed: Sequence[RemedialAction] = ()

    def enforce(
        self, failed: list[RemedialAction], paid: dict[State, float], purpose: Purpose
    ) -> None:
        """Add the congested branches to the blocks, and a cut for every failed state."""
        self._failed = failed if purpose is Purpose.PROOF else self._failed
        for action in failed:
            if action.state in self.blocks:
                self._activate(action.without_switching)
        super().enforce(failed, paid, purpose)

    def promote_worst(self) -> None:
        """Move the contingency that the last master misjudged most into it."""
        by_contingency = defaultdict(list)
        for action in self._failed:
            if action.state not in self.blocks:
                by_contingency[action.outaged.key].append(action)
        worst = max(by_contingency.values(), key=lambda x: sum(y.failure for y in x), default=[])
        has_all_limits = self.has_choices or not self.master.settings["kron_reduction"]
        for action in (x.without_switching for x in worst):
            self.add_block(action.outaged, action.snapshot, has_all_limits)
            self._activate(action)

    def _activate(self, action: RemedialAction) -> None:
        is_congested = np.abs(action.values) > action.bounds - tolerances.ENFORCE
        branches = np.flatnonzero(is_congested[self.screener.statement.flows])
        self.blocks[action.state].limit(branches, is_reduced=True)


def tighten(search: Search, master: Master) -> None:
    """Alternate a loosely solved master for the bound, and an LP for the schedule."""
    bounds = search.bounds
    if not search.program.integer.any():
        search.solve_relaxation()
    gap = max(_FIRST_GAP, bounds.gap)
    left = np.inf
    while not bounds.is_closed:
        rows = search.program.rows_in_force
        solution, _ = search.solve_commitment(gap)
        if solution.values is None:
            return
        search.solve_dispatch(solution.values)
        before = left
        left = (bounds.upper - bounds.lower) / max(abs(bounds.lower), 1)
        if not bounds.is_closed and (not isfinite(left) or left > _STALL * before):
            for separator in search.separators:
                if isinstance(separator, HybridSeparator):
                    separator.promote_worst()
        is_settled = search.program.rows_in_force == rows
        if is_settled and gap <= bounds.gap / 10:
            return
        gap = gap / 4 if is_settled else min(gap, max(left, bounds.gap) / 2)


METHOD = Method(corrective=HybridSeparator, strategy=tighten, settings={"kron_reduction": True})
