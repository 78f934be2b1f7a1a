"""Limits that bind in a sample of the snapshots, as a head start for all of them.

The interior point method starts afresh after each round. With these rows, one round nearly does.
"""

from collections.abc import Callable
from dataclasses import replace
from math import isfinite

import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.clock import Stop
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.run.starts import in_all_snapshots
from pypsa_scuc.solvers.settings import SolverSettings

#: It shares no factor with 24, so a sample of hourly snapshots meets every hour of the day.
_STRIDE = 5
#: The share of the time left that the sample may take.
_TIME_SHARE = 0.25


def limits_of_a_sample(
    problem: Problem, arguments: Arguments, optimize: Callable[..., SecurityResult]
) -> pd.DataFrame | None:
    """Return a table for `add_known_limits`, or None where a sample is of no use."""
    tables = problem.bases[0].tables
    count = len(tables.snapshots)
    is_interior_point = problem.large_lp is not None and problem.large_lp.sums is None
    if not is_interior_point or count < 2 * _STRIDE or tables.n.has_periods or tables.at:
        return None
    peak = problem.criteria[0].grid.load.sum(1).argmax()
    sample = compat.window_copy(tables.n, tables.snapshots[peak % _STRIDE :: _STRIDE])
    sample.snapshot_weightings *= count / len(sample.snapshots)
    seconds = _TIME_SHARE * problem.clock.remaining
    security = replace(
        problem.security,
        time_limit=seconds if isfinite(seconds) else None,
        progress=False,
        workers=1,
        warm_start=False,
    )
    # The user's function may rely on the whole horizon.
    plain = replace(
        arguments,
        snapshots=None,
        extra_functionality=None,
        has_model=False,
        solver=SolverSettings(),
    )
    try:
        result = optimize(sample, security, plain)
    except ValueError:
        # A sample may be too short for a delay or a maintenance that the horizon has room for.
        return None
    if result.condition == "user_interrupt":
        raise Stop(result.condition)
    return in_all_snapshots(result.binding, count)
