"""What a step of `auto` is, and what the steps of one search share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pypsa_scuc.search.loop import Relaxation, Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.neighbourhood import Neighbourhood


class Root:
    """The latest solution of the master's LP relaxation."""

    def __init__(self, search: Search, masters: list[Master]) -> None:
        self.search = search
        #: One for each topology and scenario-period. What they share can be read from the first.
        self.masters = masters
        self.master = masters[0]
        self._relaxed: Relaxation | None = None
        self._rows = 0

    @property
    def relaxed(self) -> Relaxation:
        """Its values and duals."""
        if self._relaxed is None:
            raise RuntimeError("This step needs the LP's solution. Put it after 'relaxation'.")
        return self._relaxed

    @property
    def is_solved(self) -> bool:
        """Whether the rounds of the LP have ended, and no row has been added since."""
        return bool(
            self._relaxed and self._relaxed.is_final and self._rows == self.search.program.rows
        )

    def move_to(self, relaxed: Relaxation) -> None:
        """Take a new solution."""
        self._relaxed = relaxed
        self._rows = self.search.program.rows
        vars(self).pop("neighbourhood", None)

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """The part of the master around that solution."""
        return Neighbourhood(self.search, self.master, self.relaxed)


class Step:
    """A way to find a schedule or a bound. Its name is that of its file in `steps/`.

    A step hands what it finds to `search`, which screens it.
    It keeps its state from one place in the list of steps to the next.
    """

    #: A short piece of its work, if it can take turns on a second core while a MILP runs.
    turn: Callable[[], object] | None = None
    #: The most that it may take of what is left of a time limit.
    share_of_time = 1.0

    def __init__(self, root: Root) -> None:
        self.root = root
        self.search = root.search
        self.bounds = root.search.bounds
        self.tuning = root.search.settings.tuning
        self.rng = np.random.default_rng(root.search.settings.options.get("random_seed", 0))

    def applies(self) -> bool:
        """Tell whether the step is of use at this point of the search."""
        return not self.bounds.is_closed

    def run(self) -> None:
        """Work for as long as that pays."""
        raise NotImplementedError

    def repeat(self, attempt: Callable[[], None], patience: int) -> None:
        """Repeat an attempt at a cheaper schedule, until it has failed so many times in a row."""
        failures = 0
        while failures < patience and not self.bounds.is_closed:
            before = self.bounds.upper
            attempt()
            failures = 0 if self.bounds.upper < before else failures + 1
