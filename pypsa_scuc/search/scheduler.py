"""Runs the steps of a route in their order, on one core or two.

With two, the solver works on a MILP in its own thread, and this thread gives short turns to the
other steps. Which of them finds what first then depends on timing.
"""

from dataclasses import replace
from importlib import import_module
from math import isfinite

from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.step import Root, Step

#: Seconds that a turn counts for at least, so that a step with nothing to do gives way.
_SHORTEST_TURN = 0.1
#: A step that has gained nothing counts as having had this share of all gains.
_LEAST_GAIN = 0.2


class Scheduler:
    """Keeps the steps of one search, and what each has gained in its turns on the second core."""

    def __init__(self, search: Search, masters: list[Master]) -> None:
        self._route = masters[0].route
        self._clock = search.clock
        self._bounds = search.bounds
        meanwhile = self.take_turn if self._route.uses_second_core else None
        root = Root(replace(search, meanwhile=meanwhile), masters)
        self._steps: dict[str, Step] = {
            name: import_module(f"{__package__}.steps.{name}").STEP(root)
            for name in dict.fromkeys(self._route.steps)
        }
        self._seconds = {name: 0.0 for name, step in self._steps.items() if step.turn}
        self._gains = dict.fromkeys(self._seconds, 0.0)
        self._running = ""

    def run(self) -> None:
        """Run each step that applies when its place comes, for at most its share of the time."""
        for name in self._route.steps:
            self._running = name
            step = self._steps[name]
            if step.applies():
                with self._clock.at_most(step.share_of_time):
                    step.run()

    def take_turn(self) -> None:
        """Give a turn to the step that has had the least time for what it has gained.

        A gain is a cheaper schedule or a higher bound, so the time goes to the side that moves.
        """
        total = sum(self._gains.values()) or 1.0
        time_for_gain = {
            name: seconds / (_LEAST_GAIN + self._gains[name] / total)
            for name, seconds in self._seconds.items()
            if name != self._running
        }
        name = min(time_for_gain, key=time_for_gain.__getitem__, default=None)
        if name is not None and (turn := self._steps[name].turn):
            started = self._clock.elapsed
            before = self._bounds.upper - self._bounds.lower
            turn()
            self._seconds[name] += max(self._clock.elapsed - started, _SHORTEST_TURN)
            if isfinite(before):
                self._gains[name] += before - (self._bounds.upper - self._bounds.lower)
