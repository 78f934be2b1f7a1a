"""A detailed window and a coarse tail, moved through the horizon (M4 of Castelli et al., 2024).

In the tail each unit makes one decision for a block of snapshots. Unlike in the paper its
dispatch stays detailed, so ramps, minimum times, reserves and storage need no averaged form,
and an early decision cannot hide a later shortage.
"""

from functools import partial

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.methods.loop import Search, solve_until_secure
from pypsa_scuc.methods.method import Method
from pypsa_scuc.methods.preventive import FlowGuard, worst_few
from pypsa_scuc.solvers.program import add_rows


def shrink(search: Search) -> None:
    """Decide window after window. The LP relaxation gives the only bound.

    If the windows find no schedule, the plain loop takes over.
    """
    search.relax()
    status, window = search.status, search.settings["window"]
    decided: list[tuple[int, Floats]] = []
    while status.size and not search.closed:
        start, past = decided[-1] if decided else (0, None)
        if start >= len(status):
            break
        fixed = np.full(search.program.columns, np.nan)
        if past is not None:
            fixed[status[:start]] = past[status[:start]].round()
        values = _solve_window(search, fixed, status[start + window :])
        if values is not None:
            decided.append((start + window, values))
            search.dispatch(values)
        elif decided or window < len(status):
            # Step back, and look further ahead in detail.
            decided, window = decided[:-1], 2 * window
        else:
            break
    if search.best is None:
        solve_until_secure(search)


def _solve_window(search: Search, fixed: Floats, tail: Ints) -> Floats | None:
    program, block = search.program, search.settings["block"]
    first = tail[np.arange(len(tail)) // block * block]
    with search.guessing():
        ties = add_rows(program, tail != first, (1, tail), (-1, first), lower=0, upper=0)
        program.mark_guesses(ties[ties >= 0])
        while True:
            rows = program.rows
            # At the full gap, a window would just hand back the schedule that it starts from.
            solution, _ = search.commit(fixed, search.gap / (4 if search.best else 1))
            if program.rows == rows or solution.values is None:
                return solution.values


METHOD = Method(
    preventive=partial(FlowGuard, select=worst_few),
    drive=shrink,
    settings={"window": 4, "block": 4},
    lazy=True,
    lean=True,
)
