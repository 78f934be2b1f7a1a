"""Runs the steps of a route in their order, on one core or two.

With two, the solver works on a MILP in its own thread, and this thread gives short turns to the
other steps. Which of them finds what first then depends on timing.
"""

from dataclasses import replace
from importlib import import_module

from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.step import Root, Step

#: Seconds that a turn counts for at least, so that a step with nothing to do gives way.
_SHORTEST_TURN = 0.1


class Scheduler:
    """Keeps the steps of one search, and the time that each has had on the second core."""

    def __init__(self, search: Search, masters: list[Master]) -> None:
        self._route = masters[0].route
        self._clock = search.clock
        meanwhile = self.take_turn if self._route.uses_second_core else None
        root = Root(replace(search, meanwhile=meanwhile), masters)
        self._steps: dict[str, Step] = {
            name: import_module(f"{__package__}.steps.{name}").STEP(root)
            for name in dict.fromkeys(self._route.steps)
        }
        self._seconds = {name: 0.0 for name, step in self._steps.items() if step.turn}
        self._running = ""

    def run(self) -> None:
        """Run each step that applies when its place comes."""
        for name in self._route.steps:
            self._running = name
            if self._steps[name].applies():
                self._steps[name].run()

    def take_turn(self) -> None:
        """Give a turn to the step that has had the least time, of those that are not running."""
        waiting = [name for name in self._seconds if name != self._running]
        name = min(waiting, key=self._seconds.__getitem__, default=None)
        if name is not None and (turn := self._steps[name].turn):
            started = self._clock.elapsed
            turn()
            self._seconds[name] += max(self._clock.elapsed - started, _SHORTEST_TURN)
