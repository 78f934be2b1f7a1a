"""Benders cuts, and the worst states as reduced blocks (Constante-Flores and Conejo, 2023)."""

from collections import defaultdict
from math import isfinite

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.state import Key
from pypsa_scuc.methods.corrective import StateGuard
from pypsa_scuc.methods.loop import Purpose, Search
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.screening.states import Response

_FIRST_GAP = 0.05
#: A round has stalled if it leaves this share of the gap.
_STALL = 0.7


class HybridGuard(StateGuard):
    """Grows the active set of each block, and cuts off the states that have none."""

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        self._failed: list[Response] = []

    def enforce(self, failed: list[Response], x: Floats, purpose: Purpose) -> None:
        """Add the congested branches to the blocks, and a cut for every failed state."""
        self._failed = failed if purpose is Purpose.PROOF else self._failed
        for response in failed:
            if (response.closed.state.key, response.closed.snapshot) in self.blocks:
                self._activate(response)
        super().enforce(failed, x, purpose)

    def promote_worst(self) -> None:
        """Move the contingency that the last master misjudged most into it."""
        states: dict[Key, list[Response]] = defaultdict(list)
        for response in self._failed:
            if (response.closed.state.key, response.closed.snapshot) not in self.blocks:
                states[response.closed.state.key].append(response)
        worst = max(states.values(), key=lambda x: sum(y.best.failure for y in x), default=[])
        full = not self.master.settings["kron_reduction"] or bool(self.master.security.switching)
        for response in worst:
            self.add_block(response.closed.state, response.closed.snapshot, limited=full)
            self._activate(response)

    def _activate(self, response: Response) -> None:
        state, now = response.closed.state, response.situation
        congested = np.abs(response.closed.flows) > state.limits(now.limit) - tolerances.ENFORCE
        self.blocks[state.key, now.snapshot].limit(np.flatnonzero(congested), reduced=True)


def tighten(search: Search) -> None:
    """Alternate a loosely solved master for the bound, and an LP for the schedule."""
    if not search.program.integer.any():
        search.relax()
    gap, left = max(_FIRST_GAP, search.gap), np.inf
    while not search.closed:
        rows = search.lasting_rows
        solution, _ = search.commit(gap=gap)
        if solution.values is None:
            return
        search.dispatch(solution.values)
        before, left = left, (search.cost - search.bound) / max(abs(search.bound), 1)
        if not search.closed and (not isfinite(left) or left > _STALL * before):
            for guard in search.guards:
                if isinstance(guard, HybridGuard):
                    guard.promote_worst()
        settled = search.lasting_rows == rows
        if settled and gap <= search.gap / 10:
            return
        gap = gap / 4 if settled else max(min(gap, left / 2), min(gap, search.gap / 2))


METHOD = Method(corrective=HybridGuard, drive=tighten, settings={"kron_reduction": True})
