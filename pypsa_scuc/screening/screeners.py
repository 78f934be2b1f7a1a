"""The screeners of one grid, and the pieces of their work that can run on any worker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.families import FamilyScreener
from pypsa_scuc.screening.flows import FlowScreener
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.states import Cases, StateScreener
from pypsa_scuc.subproblem.state_lp import RemedialAction


@dataclass(eq=False)
class Screeners:
    """Builds each screener when it is first needed, and so once in each worker."""

    contingencies: Contingencies
    clock: Clock
    #: Whether one failure may stand for others that are just like it.
    merge: bool = False

    @cached_property
    def flows(self) -> FlowScreener:
        """The screener of the flows before any action, which is all of preventive security."""
        return FlowScreener(self.contingencies, self.contingencies.before_action, self.clock)

    @cached_property
    def states(self) -> StateScreener:
        """The screener of corrective states, one by one."""
        emergency = self.contingencies.emergency
        return StateScreener(FlowScreener(self.contingencies, emergency, self.clock))

    @cached_property
    def families(self) -> FamilyScreener:
        """The screener of large corrective contingencies."""
        return FamilyScreener(self.states, self.merge)

    def failures(
        self, schedule: Schedule, size: int, among: Bools, implied: bool = True
    ) -> Iterator[RemedialAction]:
        """Yield the corrective states of one size that fail, by whichever screener suits.

        `implied` says that the smaller sizes are screened too, so what they imply can be left out.
        """
        if size > 1 and self.families.applies:
            subproblems = self.states.subproblems(schedule, size)
            for t in np.flatnonzero(among).tolist():
                yield from self.families.failures(subproblems, size, t, implied)
            return
        cases = self.states.may_fail(schedule, size, among)
        yield from (
            x for x in self.states.actions(schedule, cases, closest=not self.merge) if x.fails
        )

    def overloads(
        self, schedule: Schedule, members: Ints, reduce: Callable[[Iterable[Overloads]], Any]
    ) -> Any:
        """Screen some contingencies by factors, and return what `reduce` makes of the overloads."""
        return reduce(self.flows.of_members(schedule, members, tolerances.ENFORCE))

    def failed_cases(
        self, schedule: Schedule, cases: Cases, shortcuts: bool
    ) -> list[RemedialAction]:
        """Solve some corrective states, and return those that fail."""
        self.states.forget()
        return [x for x in self.states.actions(schedule, cases, shortcuts) if x.fails]

    def counted_cases(
        self, schedule: Schedule, cases: Cases, shortcuts: bool
    ) -> tuple[list[RemedialAction], int]:
        """Return the states that fail, and how many others only an opening has saved."""
        self.states.forget()
        actions = list(self.states.actions(schedule, cases, shortcuts))
        saved = sum(not x.fails and x.without_switching.fails for x in actions)
        return [x for x in actions if x.fails], saved

    def failed_in_snapshot(
        self, schedule: Schedule, size: int, t: int, most: int | None
    ) -> list[RemedialAction]:
        """Screen one size in one snapshot, and return up to `most` failures."""
        self.states.forget()
        return list(
            islice(self.failures(schedule, size, np.arange(len(schedule.flows)) == t), most)
        )
