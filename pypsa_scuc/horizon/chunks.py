"""A long horizon whose snapshots nothing couples, solved in chunks, here or on workers.

The optima of the chunks add up to that of the whole, and so do their bounds. Each starts from
the limits that often bind in the last chunk of its process.
"""

import pickle
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.grid.criteria import skip_notice
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.horizon.checkpoints import Checkpoint
from pypsa_scuc.horizon.joining import JoinedSeries, joined_result
from pypsa_scuc.horizon.time_coupling import time_couplings
from pypsa_scuc.messages import listing, warn
from pypsa_scuc.model.edits import Edits
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.options import DEFAULT_GAP, Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.progress import Progress
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.writing import hand_over_static
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.batch import Solved, solve_apart
from pypsa_scuc.run.call import optimize, with_limits
from pypsa_scuc.run.checking import checked_as_a_whole
from pypsa_scuc.run.plan import plan_chunks
from pypsa_scuc.run.solving import Window, failed
from pypsa_scuc.screening.workers import Pool

Folder = str | PathLike[str]


@dataclass(frozen=True)
class _Run:
    """What all chunks share."""

    security: Security
    arguments: Arguments
    folder: Folder | None
    #: Keeps the factors and the binding limits from one chunk to the next, in each process.
    window: Window


def optimize_whole_or_in_chunks(
    n: pypsa.Network, security: Security, arguments: Arguments, checkpoint: Folder | None = None
) -> SecurityResult:
    """Find the schedule and, if there is one, write it to the network."""
    snapshots = compat.snapshots_of(n, arguments.snapshots)
    assets = sum(len(n.components[c].static) for c in COMMITTABLE)
    couplings = partial(_couplings, n, snapshots, arguments)
    tuning = arguments.solver.tuning
    count, reason = plan_chunks(len(snapshots), assets, checkpoint is not None, couplings, tuning)
    if not count and checkpoint is None:
        result = optimize(n, security, arguments)
        return replace(result, route=f"{reason} {result.route}".strip())
    if not count:
        raise ValueError(
            f"checkpoint needs snapshots that can be solved apart, and these are joined by "
            f"{listing(couplings())}. Leave it out, or use optimize_with_rolling_horizon."
        )
    chunks = [snapshots[at] for at in np.array_split(np.arange(len(snapshots)), count)]
    security = with_limits(security, arguments)
    clock = Clock(security.time_limit)
    with clock.catching_interrupts():
        try:
            result = _solve_chunks(n, security, arguments, checkpoint, chunks, clock)
        except Stop as stop:
            result = failed(SecurityResult(status="", condition="", security=security), stop)
    route = f"{reason} {result.route}".strip()
    return replace(
        result, security=security, snapshots=snapshots, route=route, seconds=clock.elapsed
    )


def _couplings(n: pypsa.Network, snapshots: pd.Index, arguments: Arguments) -> list[str]:
    """Return whatever may join one snapshot to another."""
    if n.has_scenarios or n.has_periods:
        return ["scenarios or investment periods"]
    if arguments.extra_functionality or arguments.has_model:
        return ["constraints of your own"]
    if not (compat.has_known_attributes() and compat.has_own_model_code()):
        return ["the rows of an untested PyPSA"]
    return time_couplings(Tables(n, snapshots))


def _solve_chunks(
    n: pypsa.Network,
    security: Security,
    arguments: Arguments,
    folder: Folder | None,
    chunks: list[pd.Index],
    clock: Clock,
) -> SecurityResult:
    run = _Run(
        replace(security, workers=1, progress=False),
        replace(
            arguments, snapshots=None, solver=replace(arguments.solver, gap=None, time_limit=None)
        ),
        # A worker may have another working directory.
        None if folder is None else Path(folder).resolve(),
        Window(),
    )
    series = JoinedSeries(n)
    results: list[SecurityResult] = []
    solved = _solved_chunks(run, n, chunks, security.workers, clock)
    progress = Progress(arguments.shows_progress(security))
    with closing(progress), closing(solved):
        for part, result, notes in solved:
            for note in notes:
                warn(note)
            if result.status != "ok":
                where = f"From {part.snapshots[0]} to {part.snapshots[-1]}: "
                return replace(result, reason=where + result.reason, bound=-np.inf)
            series.add(part, part.snapshots)
            results.append(result)
            done = sum(len(x.snapshots) for x in results)
            progress.show_snapshots(done, sum(map(len, chunks)), clock.elapsed)
    result = _with_verdict(joined_result(results), results)
    joined = compat.working_copy(n, shares_series=True)
    series.write(result.objective, joined)
    result = checked_as_a_whole(joined, result, arguments, Edits(), chunks)
    if result.status == "ok":
        series.write(result.objective, n)
        hand_over_static(part, n)
    return result


def _solved_chunks(
    run: _Run, n: pypsa.Network, chunks: list[pd.Index], workers: Any, clock: Clock
) -> Generator[Solved, None, None]:
    """Yield the chunks in order, from the workers if they can be sent the arguments."""
    here = partial(_solve_chunk, run)
    if workers != 1:
        try:
            pool = Pool(workers, run)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            warn(f"The arguments cannot be sent to workers ({error}). Solving in this process.")
        else:
            with closing(pool):
                yield from pool.map(_solve_chunk, _tasks(n, chunks, clock), here, clock)
            return
    yield from starmap(here, _tasks(n, chunks, clock))


def _tasks(
    n: pypsa.Network, chunks: list[pd.Index], clock: Clock
) -> Iterator[tuple[pypsa.Network, int, float]]:
    """Yield the network of each chunk when it is due, its number, and the seconds left."""
    for number, snapshots in enumerate(chunks):
        clock.check()
        part = compat.window_copy(n, snapshots)
        storage.forget(part)
        yield part, number, clock.remaining


def _solve_chunk(run: _Run, part: pypsa.Network, number: int, seconds: float) -> Solved:
    checkpoint = None
    if run.folder is not None:
        name = f"chunk-{number:06}"
        checkpoint = Checkpoint.of(run.folder, name, part, run.security, run.arguments)
        if done := checkpoint.read():
            part, result = done
            skips = len(result.skipped) and not number
            return Solved(part, result, [skip_notice(result.skipped)] if skips else [])
    run.window.is_first = not number
    count = len(part.snapshots)
    security = replace(run.security, time_limit=seconds if np.isfinite(seconds) else None)
    solved = solve_apart(run.window, part, security, run.arguments)
    often = run.arguments.solver.tuning.often_binding * count
    run.window.known = _in_all_snapshots(solved.result.binding, count, often)
    if checkpoint is not None:
        checkpoint.write(solved.n, solved.result)
    return solved


def _in_all_snapshots(binding: pd.DataFrame, count: int, least: float) -> pd.DataFrame | None:
    """Return, for each of `count` snapshots, the limits that bind at `least` so many times."""
    if binding.empty:
        return None
    key = ["outage", "component", "name", "direction"]
    limits = binding.assign(direction=np.sign(binding.flow))
    limits = limits[limits.groupby(key).snapshot.transform("size") >= least]
    limits = limits.drop(columns="snapshot").drop_duplicates(key)
    return limits.merge(pd.DataFrame({"snapshot": range(count)}), how="cross")


def _with_verdict(whole: SecurityResult, results: list[SecurityResult]) -> SecurityResult:
    """Add the bound. Costs of either sign can leave a wider gap in the sum than in any chunk."""
    whole = replace(whole, bound=min(sum(x.bound for x in results), whole.objective))
    gap = DEFAULT_GAP if whole.security.gap is None else whole.security.gap
    conditions = [x.condition for x in results if x.condition != "optimal"]
    is_proved = not conditions and whole.gap <= gap + tolerances.GAP
    reason = " ".join(dict.fromkeys(x.reason for x in results if x.reason))
    condition = "optimal" if is_proved else (conditions or ["suboptimal"])[0]
    return replace(whole, condition=condition, reason=reason)
