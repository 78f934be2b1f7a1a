"""The time limit and Ctrl-C, as one reason to stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

#: The termination conditions of a run that the clock has stopped.
STOPS = ("time_limit", "user_interrupt")


class Stop(Exception):
    """The search must end now, with this termination condition."""

    def __init__(self, condition: str, reason: str = "") -> None:
        super().__init__(condition, reason)
        self.condition = condition
        self.reason = reason


class Clock:
    """Counts the seconds of one call."""

    def __init__(self, limit: float | None = None) -> None:
        self.start = time.perf_counter()
        self.limit = inf if limit is None else limit
        self.interrupted = False
        self._grace = -inf

    @property
    def elapsed(self) -> float:
        """Seconds since the call began."""
        return time.perf_counter() - self.start

    @property
    def remaining(self) -> float:
        """Seconds until work must stop."""
        end = -inf if self.interrupted else self.limit
        return max(max(end, self._grace) - self.elapsed, 0.0)

    @property
    def condition(self) -> str:
        """The termination condition of a run that this clock stops."""
        return "user_interrupt" if self.interrupted else "time_limit"

    def check(self) -> None:
        """Raise `Stop` if time is up or the user has asked for it."""
        if not self.remaining:
            raise Stop(self.condition)

    def allow(self, seconds: float) -> None:
        """Let work go on for a moment after a stop, to save what has been found."""
        if self._grace == -inf:
            self._grace = self.elapsed + seconds

    def allow_again(self, seconds: float) -> None:
        """Let one more piece of work go on for a moment after a stop."""
        self._grace = max(self._grace, self.elapsed + seconds)

    @contextmanager
    def at_most(self, share: float) -> Iterator[None]:
        """Stop some work after a share of the time that is left, and then go on after it."""
        limit = self.limit
        grace = self._grace
        if share >= 1 or limit == inf or not self.remaining:
            yield
            return
        self.limit = self.elapsed + share * (limit - self.elapsed)
        try:
            yield
        except Stop as stop:
            if stop.condition != "time_limit" or self.elapsed >= limit:
                raise
        finally:
            self.limit = limit
            if self.elapsed < limit and not self.interrupted:
                self._grace = grace

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a request to stop, so that it never lands inside a write.

        A clock that is already catching shares the request.
        """
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return
        outer = getattr(previous, "__self__", None)
        outer = outer if isinstance(outer, Clock) else self
        signal.signal(signal.SIGINT, self._interrupt)
        self.interrupted |= outer.interrupted
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
            outer.interrupted |= self.interrupted

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
