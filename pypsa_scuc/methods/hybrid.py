"""Cuts, and the worst contingencies as reduced blocks (Constante-Flores and Conejo, 2023)."""

from collections import defaultdict
from dataclasses import replace
from itertools import count
from math import inf, isfinite

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.limited import share_of
from pypsa_scuc.grid.outaged import Key, State
from pypsa_scuc.model.commitment_cut import add_commitment_cut
from pypsa_scuc.model.kron_flows import KronFlows
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.failed_states import StateSeparator
from pypsa_scuc.subproblem.state_lp import RemedialAction

_FIRST_GAP = 0.05
#: The master's gap is half of what is left, times this for each round so far.
_DECAY = 0.99
#: A round has stalled if it leaves this share of the gap.
_STALL = 0.7


class HybridSeparator(StateSeparator):
    """Cuts off every failed state, and grows the active sets of the base case and the blocks."""

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        self._is_reduced = master.settings["kron_reduction"]
        self._threshold = master.settings["congestion_threshold"]
        self._base_case = KronFlows(master.rows.program, master.rows.coupling, self._is_reduced)
        if not master.rows.coupling.explicit:
            master.rows.flow_terms = self._base_case.flow_terms
        if not self._is_reduced:
            master.rows.add_normal_limits()
        #: The contingencies in the master. A state gets its block when it first fails.
        self._promoted: set[Key] = set()
        #: The latest failures, each with the MW that the master had paid for.
        self._failed: dict[RemedialAction, float] = {}

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        result = super().separate(x, purpose)
        if result.added:
            result = replace(result, added=result.added + self._limit_congested(x))
        in_blocks = sum(block.buses_kept for block in self.blocks.values())
        figures: dict[str, float] = {
            "promoted": len(self._promoted),
            "blocks": len(self.blocks),
            "buses_kept": int((self._base_case.angles >= 0).sum()) + in_blocks,
        }
        return replace(result, figures=figures)

    def enforce(
        self, failed: list[RemedialAction], paid: dict[State, float], purpose: Purpose
    ) -> None:
        """Grow the blocks of the promoted contingencies, and add a cut for every failed state."""
        self._failed = {action: paid.get(action.state, 0) for action in failed} or self._failed
        self._grow_blocks(failed)
        super().enforce(failed, paid, purpose)

    def promote_worst(self) -> None:
        """Move the contingency into the master whose cost that has misjudged most."""
        mismatch: dict[Key, float] = defaultdict(float)
        is_forbidden = any(map(self.penalties.forbidden, self._failed))
        for action, paid in self._failed.items():
            unpaid = self.penalties.price(action.state) * (self.penalties.charged(action) - paid)
            if action.outaged.key not in self._promoted:
                mismatch[action.outaged.key] += action.violation if is_forbidden else unpaid
        if mismatch:
            self._promoted.add(max(mismatch, key=mismatch.__getitem__))
            self._grow_blocks(list(self._failed))

    def _grow_blocks(self, failed: list[RemedialAction]) -> None:
        for action in (x.without_switching for x in failed if x.outaged.key in self._promoted):
            if action.state not in self.blocks:
                has_all_limits = self.has_choices or not self._is_reduced
                self.add_block(action.outaged, action.snapshot, has_all_limits)
            flows = self.screener.statement.flows
            branches = np.flatnonzero(self._is_congested(action.values, action.bounds)[flows])
            self.blocks[action.state].limit(branches, is_reduced=True)

    def _limit_congested(self, x: Floats) -> int:
        schedule = self.master.rows.schedule(x)
        is_congested = self._is_congested(schedule.flows, schedule.normal)
        return self.master.rows.add_limits(Overloads.scheduled(schedule, is_congested))

    def _is_congested(self, flows: Floats, limits: Floats) -> Bools:
        magnitude = self.master.rows.grid.limited.magnitude(flows)
        is_near = magnitude > share_of(limits, self._threshold) - tolerances.ENFORCE
        return is_near & np.isfinite(limits)


def tighten(search: Search, masters: list[Master]) -> None:
    """Alternate a loosely solved master for the bound, and an LP for the schedule."""
    bounds = search.bounds
    program = search.program
    if not program.integer.any():
        search.solve_relaxation()
    fixed_gap = masters[0].settings["master_gap"]
    gap = max(_FIRST_GAP, bounds.gap) if fixed_gap is None else fixed_gap
    left = inf
    for done in count(1):
        if bounds.is_closed:
            return
        rows = program.rows
        solution, _ = search.solve_commitment(gap)
        dispatch = search.solve_dispatch(solution.values, until_priced=True)
        if dispatch is None:
            return
        before, left = left, (bounds.upper - bounds.lower) / max(abs(bounds.lower), 1)
        if not bounds.is_closed and (not isfinite(left) or left > _STALL * before):
            for separator in (x for x in search.separators if isinstance(x, HybridSeparator)):
                separator.promote_worst()
        is_settled = program.rows == rows
        if is_settled and gap <= bounds.gap / 10:
            return
        if masters[0].settings["commitment_cut"] and not bounds.is_closed:
            add_commitment_cut(program, dispatch)
        if is_settled:
            gap /= 4
        elif fixed_gap is None:
            gap = min(gap, left / 2 * _DECAY**done)


METHOD = Method(
    corrective=HybridSeparator,
    strategy=tighten,
    settings={
        "kron_reduction": True,
        "congestion_threshold": 0.9,
        "commitment_cut": True,
        "master_gap": None,
    },
)
