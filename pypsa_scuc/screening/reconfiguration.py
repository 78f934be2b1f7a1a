"""Corrective switching: which opening saves a state that redispatch alone cannot.

The multipliers of every failed LP give a lower bound for all openings at once. An opening gets
an LP only while its bound leaves hope.
"""

from collections import defaultdict
from dataclasses import replace
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.switching import switched
from pypsa_scuc.subproblem.openings import Openings
from pypsa_scuc.subproblem.state_lp import RemedialAction, SubproblemSolver
from pypsa_scuc.subproblem.statement import Statement, Subproblem

#: When no opening saves a state, this many more are tried for the one that comes closest.
_SECOND_BEST = 6
#: MW. An action is better than another only by more than this.
_TIE = tolerances.ENFORCE / 10


class Reconfiguration:
    """Tries openings, first those that have helped the same contingency before."""

    def __init__(self, statement: Statement, solver: SubproblemSolver, clock: Clock) -> None:
        self._statement = statement
        self._solver = solver
        self._clock = clock
        self._helped: dict[Key, list[tuple[int, ...]]] = defaultdict(list)
        self._openings: Openings | None = None

    def forget(self) -> None:
        """Drop the openings that have helped."""
        self._helped.clear()

    def best(self, closed: RemedialAction, subproblem: Subproblem, closest: bool) -> RemedialAction:
        """Improve on the action that opens no branch.

        An opening that saves the state is always found, as is the least priced shedding. With
        `closest` the least violation is exact too.
        """
        helped = self._helped[closed.outaged.key]
        tried = [closed]
        for opened in helped[:3]:
            if _best_of(tried).fails:
                tried.append(self._try(subproblem, opened))
        best = _best_of(tried)
        if best.fails:
            best = self._search(subproblem, tried, inf if closest else _SECOND_BEST)
        if best is closed:
            return closed
        helped[:] = dict.fromkeys([best.outaged.opened, *helped])
        return replace(best, alternative=closed)

    def _search(
        self, subproblem: Subproblem, tried: list[RemedialAction], second_tries: float
    ) -> RemedialAction:
        if self._openings is None or self._openings.outaged.key != subproblem.outaged.key:
            self._openings = Openings(self._statement, subproblem.outaged)
        openings = self._openings
        # Lower bounds under each opening: on the violation, on the priced MW, and on either.
        violation, priced = np.zeros((2, len(openings.sets)))
        either = np.full(len(openings.sets), -np.inf)
        is_untried = np.ones(len(openings.sets), bool)
        best = _best_of(tried)
        while best.fails:
            for action in tried:
                lower = openings.lower_bounds(subproblem, action.multipliers)
                for known in (priced if action.multipliers.is_priced else violation, either):
                    np.maximum(known, lower, out=known)
            hopeful = is_untried & (violation <= tolerances.ENFORCE)
            if not best.violation:
                hopeful &= priced < best.priced - _TIE
            elif not hopeful.any() and second_tries > 0:
                second_tries -= 1
                hopeful = is_untried & (violation < best.violation - tolerances.ENFORCE)
            if not hopeful.any():
                break
            chosen = np.flatnonzero(hopeful)[either[hopeful].argmin()]
            is_untried[chosen] = False
            tried = [self._try(subproblem, openings.sets[chosen])]
            best = _best_of([best, *tried])
        return best

    def _try(self, subproblem: Subproblem, opened: tuple[int, ...]) -> RemedialAction:
        self._clock.check()
        after = switched(self._statement.grid, subproblem.outaged, opened)
        return self._solver.solve(replace(subproblem, outaged=after))


def _best_of(actions: list[RemedialAction]) -> RemedialAction:
    """Return the first action with the least violation, and then the least priced MW."""
    best = actions[0]
    for action in actions[1:]:
        if 1e6 * (action.violation - best.violation) + action.priced - best.priced < -_TIE:
            best = action
    return best
