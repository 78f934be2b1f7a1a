"""What the calling thread does while the solver works on a MILP in another."""

from collections.abc import Callable, Sequence

from pypsa_scuc.clock import Clock


class Turns:
    """Shares the time evenly among some steps, such as one for each side of the gap."""

    def __init__(self, clock: Clock, steps: Sequence[Callable[[], object]]) -> None:
        self._clock = clock
        self._seconds = dict.fromkeys(steps, 0.0)

    def __call__(self) -> None:
        """Take the step that has had the least time."""
        step = min(self._seconds, key=self._seconds.__getitem__)
        started = self._clock.elapsed
        step()
        # A step that has nothing left to do must not keep its turn.
        self._seconds[step] += max(self._clock.elapsed - started, 0.1)
