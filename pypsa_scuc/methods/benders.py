"""Benders decomposition, with a screener and corrective switching (Ramesh et al., 2022)."""

from collections.abc import Iterable
from contextlib import nullcontext
from itertools import chain

from pypsa_scuc.arrays import Bools, in_parts
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.search.loop import Search, solve_until_secure
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.failed_states import Passes, StateSeparator
from pypsa_scuc.subproblem.state_lp import RemedialAction

MOST_STATES = 20_000_000


class BendersSeparator(StateSeparator):
    """One cut for each failed state, always from the grid without switching."""

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Solve the LP of each critical state or, without the screener, of every state."""
        has_screener = self.master.settings["screener"]
        by_size = (
            self.screener.doubtful(schedule, size, among)
            if has_screener
            else self.screener.every(size, among)
            for size in self.master.contingencies.sizes
        )
        # An action from another snapshot would hide whether this one needs an opening.
        shortcuts = has_screener and not self.has_choices
        parts = in_parts(map(self._counted, chain.from_iterable(by_size)), self.at_once)
        tasks = ((schedule, part, shortcuts) for part in parts)
        self.figures |= dict.fromkeys(("critical_states", "failed_states", "switched_states"), 0)
        failed = []
        for more, saved in self.master.screening.map(Screeners.counted_cases, tasks):
            failed += more
            self.figures["failed_states"] += len(more) + saved
            self.figures["switched_states"] += saved
        yield failed

    def _counted(self, case: tuple[OutagedGrid, Iterable[int]]) -> tuple[OutagedGrid, list[int]]:
        outaged, snapshots = case[0], list(case[1])
        self.figures["critical_states"] += len(snapshots)
        return outaged, snapshots

    def heuristic_choice(self, action: RemedialAction) -> RemedialAction:
        """Cut as if the state could not switch. This can remove the optimum."""
        return action.without_switching


def decompose(search: Search, masters: list[Master]) -> None:
    """Run the papers' loop. With switching, its bound stops rising at the first cut."""
    switches = masters[0].contingencies.security.switching
    with search.with_heuristic_cuts() if switches else nullcontext(search) as own:
        solve_until_secure(own)


METHOD = Method(
    corrective=BendersSeparator,
    strategy=decompose,
    check_size=lambda x: x.refuse_above(MOST_STATES, "states"),
    settings={"screener": True},
)
