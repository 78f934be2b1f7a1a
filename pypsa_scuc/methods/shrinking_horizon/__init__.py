"""A detailed window and a coarse tail, moved through the horizon (M4 of Castelli et al., 2024).

In the tail each unit makes one decision for a block of snapshots. By default its dispatch stays
detailed, so that an early decision cannot hide a later shortage. `aggregated_tail.py` has the
paper's tail.
"""

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.methods.filter import SETTINGS, FilterSeparator
from pypsa_scuc.methods.shrinking_horizon.aggregated_tail import commitment_by_aggregation
from pypsa_scuc.model.status import status_columns
from pypsa_scuc.search.loop import Search, solve_until_secure
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.solvers.program import add_rows


def shrink(search: Search, masters: list[Master]) -> None:
    """Decide window after window. The LP relaxation then gives the only bound.

    If the windows find no schedule, the plain loop takes over.
    """
    master = masters[0]
    if master.settings["aggregated_tail"]:
        search.solve_dispatch(commitment_by_aggregation(search, master))
    if search.bounds.incumbent is None:
        search.solve_dispatch(_commitment_in_detail(search, master))
    if search.bounds.incumbent is None:
        solve_until_secure(search)
    else:
        search.solve_relaxation()


def _commitment_in_detail(search: Search, master: Master) -> Floats | None:
    status = status_columns(master.base.matrices)
    window = master.settings["window"]
    #: For each window so far: the snapshot after it, and its solution.
    decided: list[tuple[int, Floats]] = []
    while status.size:
        start, past = decided[-1] if decided else (0, None)
        if start >= len(status):
            return past
        fixed = np.full(search.program.columns, np.nan)
        if past is not None:
            fixed[status[:start]] = past[status[:start]].round()
        values = _solve_window(search, fixed, status[start + window :], master.settings["block"])
        if values is not None:
            decided.append((start + window, values))
        elif decided or window < len(status):
            # Step back, and look further ahead in detail.
            decided = decided[:-1]
            window *= 2
        else:
            break
    return None


def _solve_window(search: Search, fixed: Floats, tail: Ints, block: int) -> Floats | None:
    """Solve with a coarse tail, whose rows are heuristic cuts.

    (M1)  status[t] == status[first snapshot of its block]
    """
    program = search.program
    first = tail[np.arange(len(tail)) // block * block]
    with search.with_heuristic_cuts() as search:
        program.mark_heuristic(
            add_rows(program, tail != first, (1, tail), (-1, first), lower=0, upper=0)
        )
        while True:
            rows = program.rows
            # At the full gap, a window would just hand back the schedule that it starts from.
            gap = search.bounds.gap / (4 if search.bounds.incumbent else 1)
            solution, _ = search.solve_commitment(gap, fixed)
            if program.rows == rows or solution.values is None:
                return solution.values


METHOD = Method(
    preventive=FilterSeparator,
    strategy=shrink,
    settings=SETTINGS | {"window": 4, "block": 4, "aggregated_tail": False},
    is_lazy=True,
)
