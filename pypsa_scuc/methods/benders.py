"""Benders decomposition, with a screener and corrective switching (Ramesh et al., 2022)."""

from contextlib import nullcontext
from itertools import chain

from pypsa_scuc.arrays import Bools
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.methods.corrective import Passes, StateSeparator
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.methods.search import Search, solve_until_secure
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.subproblem.lp import RemedialAction

MOST_STATES = 20_000_000


class BendersSeparator(StateSeparator):
    """One cut for each failed state, always from the grid without switching."""

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Without the screener, solve the LP of every state."""
        if self.master.settings["screener"]:
            yield from super().passes(schedule, among, purpose)
        else:
            by_size = (self.screener.every(size, among) for size in self.master.contingencies.sizes)
            yield self.failures(schedule, chain.from_iterable(by_size), shortcuts=False)

    def heuristic_choice(self, action: RemedialAction) -> RemedialAction:
        """Cut as if the state could not switch. This can remove the optimum."""
        return action.without_switching


def decompose(search: Search, master: Master) -> None:
    """Run the papers' loop. With switching, its bound stops rising at the first cut."""
    switches = master.contingencies.security.switching
    with search.with_heuristic_cuts() if switches else nullcontext(search) as own:
        solve_until_secure(own)


METHOD = Method(
    corrective=BendersSeparator,
    strategy=decompose,
    check_size=lambda x: x.refuse_above(MOST_STATES, "states"),
    settings={"screener": True},
)
