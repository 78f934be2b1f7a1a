"""Independent networks, solved side by side."""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import pypsa

from pypsa_scuc import compat
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.messages import holding_warnings, warn
from pypsa_scuc.options import Criterion, Security, as_security
from pypsa_scuc.results import storage
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.writing import hand_over
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.call import optimize
from pypsa_scuc.run.solving import Window
from pypsa_scuc.screening.workers import Pool


class Solved(NamedTuple):
    """A network without its model, its result, and the warnings on the way."""

    n: pypsa.Network
    result: SecurityResult
    notes: list[str]


def optimize_many(
    networks: Iterable[pypsa.Network], security: Criterion = "n-1", **arguments: Any
) -> list[SecurityResult]:
    """Solve independent days or cases, one on each of ``security.workers`` at a time.

    Parameters
    ----------
    networks : iterable of pypsa.Network
        Each gets its schedule and its result, as from ``n.optimize``, but no ``n.model``.
    security : Security, dict or str
        The criterion for all. Its ``time_limit`` holds for each network.
    **arguments
        Further arguments of ``n.optimize``.

    Returns
    -------
    list of SecurityResult
        In the order of `networks`.
    """
    networks = list(networks)
    security = as_security(security)
    read = Arguments.read(arguments)
    alone = replace(security, workers=1, progress=False)
    results = []
    tasks = ((compat.working_copy(n), alone, read) for n in networks)
    clock = Clock()
    with clock.catching_interrupts(), closing(Pool(security.workers)) as pool, suppress(Stop):
        if security.workers == 1:
            solutions: Iterable[Solved] = (solve_apart(None, *x) for x in tasks)
        else:
            solutions = pool.map(solve_apart, tasks, lambda *x: solve_apart(None, *x), clock)
        for n, (solved, result, notes) in zip(networks, solutions):
            if result.status == "ok":
                hand_over(solved, n)
            storage.keep(n, result)
            results.append(result)
            for note in notes:
                warn(note)
            clock.interrupted |= result.condition == "user_interrupt"
            clock.check()
    if clock.interrupted:
        raise KeyboardInterrupt
    return results


def solve_apart(
    window: Window | None, n: pypsa.Network, security: Security, arguments: Arguments
) -> Solved:
    """Solve a network, and return all of it in a form that can leave a worker."""
    with holding_warnings() as notes:
        result = optimize(n, security, arguments, window)
    return Solved(compat.working_copy(n), result, notes)
