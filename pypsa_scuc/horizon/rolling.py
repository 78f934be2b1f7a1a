"""A long horizon, window by window. Each window is a small network of its own."""

from dataclasses import dataclass, replace
from math import inf
from os import PathLike

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.clock import STOPS, Clock, Stop
from pypsa_scuc.grid.checks import check_buses
from pypsa_scuc.grid.scenario_periods import check_snapshots
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, NOMINAL, ONE_PORTS, Tables
from pypsa_scuc.horizon.carrying import carry, carry_stored, with_history
from pypsa_scuc.horizon.checkpoints import Checkpoint
from pypsa_scuc.horizon.joining import JoinedSeries, joined_result
from pypsa_scuc.horizon.shared_limits import HorizonLimits
from pypsa_scuc.messages import holding_warnings, listing, refuse, warn
from pypsa_scuc.model.edits import UNKNOWN_EDITS
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.call import optimize, with_limits
from pypsa_scuc.run.checking import checked_as_a_whole
from pypsa_scuc.run.solving import Window, failed

_BY_SNAPSHOT = ("binding", "playbook", "violations", "ac")


@dataclass(frozen=True)
class _Run:
    """What all windows share."""

    security: Security
    arguments: Arguments
    clock: Clock
    checkpoint: str | PathLike[str] | None
    #: A copy over the snapshots of the run, which the joined schedule is checked on.
    whole: pypsa.Network
    limits: HorizonLimits


def roll(
    n: pypsa.Network,
    security: Security,
    arguments: Arguments,
    horizon: int,
    overlap: int,
    checkpoint: str | PathLike[str] | None,
) -> SecurityResult:
    """Solve all windows and, if they join into a valid schedule, write it to the network."""
    snapshots = compat.snapshots_of(n, arguments.snapshots)
    security = with_limits(security, arguments)
    _check(n, snapshots, horizon, overlap)
    solver = replace(arguments.solver, gap=None, time_limit=None)
    arguments = replace(arguments, snapshots=None, solver=solver)
    clock = Clock(security.time_limit)
    with clock.catching_interrupts():
        whole = compat.window_copy(n, snapshots)
        carry_stored(n, whole)
        run = _Run(security, arguments, clock, checkpoint, whole, HorizonLimits(whole))
        if len(snapshots) > horizon:
            run.limits.warn_of_the_rest()
        result = _roll(n, run, horizon, overlap)
        storage.keep(n, result)
    return result


def _roll(n: pypsa.Network, run: _Run, horizon: int, overlap: int) -> SecurityResult:
    snapshots = run.whole.snapshots
    window = Window()
    starts = range(0, max(len(snapshots) - overlap, 1), horizon - overlap)
    results: list[SecurityResult] = []
    series = JoinedSeries(n)
    before: tuple[pypsa.Network, int] | None = None
    for start in starts:
        part = compat.window_copy(n, snapshots[start : start + horizon])
        storage.forget(part)
        window.steps = len(part.snapshots) if start == starts[-1] else horizon - overlap
        if before:
            carry(*before, part)
        else:
            carry_stored(n, part)
        longer = with_history(n, part, series.values, n.snapshots.get_loc(snapshots[0]))
        part, result = _solve_or_read(part, longer, run, window, start)
        if result.status != "ok":
            return _failed_window(result, part, run, window.is_first)
        kept = part.snapshots[: window.steps]
        series.add(part, kept)
        run.limits.record(part, window.steps)
        own = {x: getattr(result, x) for x in _BY_SNAPSHOT}
        results.append(
            replace(result, **{name: x[x.snapshot.isin(kept)] for name, x in own.items()})
        )
        window.known = result.binding.assign(
            snapshot=part.snapshots.get_indexer(result.binding.snapshot)
        )
        window.is_first = False
        before = (part, window.steps)
        if (run.clock.interrupted or result.condition == "user_interrupt") and start != starts[-1]:
            return failed(
                SecurityResult(security=run.security, status="", condition=""),
                Stop("user_interrupt"),
            )
    return _joined(n, run, series, results, window)


def _joined(
    n: pypsa.Network, run: _Run, series: JoinedSeries, results: list[SecurityResult], window: Window
) -> SecurityResult:
    """Check the windows as one schedule, and only then write it to the network."""
    result = replace(_combined(results, run), snapshots=run.whole.snapshots)
    if window.edits.whole_horizon and len(results) > 1:
        warn(
            f"The constraints {listing(sorted(window.edits.whole_horizon))} of extra_functionality "
            "span all snapshots, and hold in each window instead of once. Scale them to a window."
        )
    series.write(result.objective, run.whole)
    run.limits.open_missed_cycles()
    result = checked_as_a_whole(run.whole, result, run.arguments, window.edits, [result.snapshots])
    if result.status != "ok":
        warn(f"{result.reason} The network is unchanged.")
        return result
    series.write(result.objective, n)
    for name in (*BRANCHES, *MULTI_PORTS, "Generator", "StorageUnit", "Store"):
        table = n.components[name].static
        nominal = NOMINAL.get(name, "p_nom")
        table[f"{nominal}_opt"] = table[nominal]
    return replace(result, seconds=run.clock.elapsed)


def _check(n: pypsa.Network, snapshots: pd.Index, horizon: int, overlap: int) -> None:
    if not 0 <= overlap < horizon:
        raise ValueError("overlap must be at least 0 and smaller than horizon.")
    if n.has_scenarios or n.has_periods or snapshots.empty:
        raise ValueError("A rolling horizon needs plain snapshots, without scenarios or periods.")
    check_snapshots(n, snapshots)
    tables = Tables(n, snapshots)
    check_buses(tables)
    for c in (*BRANCHES, *MULTI_PORTS, *ONE_PORTS):
        refuse(
            tables.static(c).index[tables.is_extendable(c) | tables.flag(c, "p_nom_mod")],
            f"A rolling horizon cannot take extendable or modular {c} assets",
            "Fix their capacity first, as n.optimize.fix_optimal_capacities() does.",
        )
    for c in MULTI_PORTS if len(snapshots) > horizon else ():
        refuse(
            tables.static(c).index[tables.has_delay(c)],
            f"A window would lose what these {c} assets have under way, since they have a delay",
            "Solve the horizon at once, or remove the delay.",
        )


def _failed_window(
    result: SecurityResult, part: pypsa.Network, run: _Run, is_first: bool
) -> SecurityResult:
    reason = f"The window from {part.snapshots[0]} to {part.snapshots[-1]} failed. {result.reason}"
    is_whole = len(part.snapshots) == len(run.whole.snapshots)
    if result.condition == "infeasible" and not is_first:
        # Other choices in the windows before might have left a way.
        result = replace(result, condition="other")
        reason += " This holds for the state that earlier windows left; more overlap may help."
    elif result.condition == "infeasible" and run.limits.restrict_a_window and not is_whole:
        result = replace(result, condition="other")
        reason += " This holds with the limits of the whole horizon on so short a window."
    warn(f"{reason} The network is unchanged.")
    seconds = run.clock.elapsed
    return replace(result, security=run.security, reason=reason, bound=-inf, seconds=seconds)


def _solve_or_read(
    part: pypsa.Network, longer: pypsa.Network | None, run: _Run, window: Window, start: int
) -> tuple[pypsa.Network, SecurityResult]:
    """Take one window from the checkpoint, or else solve it and store it there."""
    if run.checkpoint is None:
        return _solve(part, longer, run, window)
    name = f"window-{start:06}"
    checkpoint = Checkpoint.of(
        run.checkpoint, name, part, run.security, run.arguments, window.steps
    )
    if done := checkpoint.read():
        if run.arguments.extra_functionality:
            window.edits |= UNKNOWN_EDITS
        return done
    part, result = _solve(part, longer, run, window)
    checkpoint.write(part, result)
    return part, result


def _solve(
    part: pypsa.Network, longer: pypsa.Network | None, run: _Run, window: Window
) -> tuple[pypsa.Network, SecurityResult]:
    """Solve one window, within a `longer` network if given."""
    snapshots = part.snapshots
    arguments = replace(run.arguments, snapshots=snapshots)
    with holding_warnings() as notes:
        for solved in run.limits.attempts(part if longer is None else longer, snapshots):
            left = None if run.security.time_limit is None else run.clock.remaining
            result = optimize(solved, replace(run.security, time_limit=left), arguments, window)
            if result.condition != "infeasible":
                break
    for note in dict.fromkeys(notes):
        warn(note)
    if longer is not None:
        solved = compat.window_copy(solved, snapshots)
        for c in solved.components[list(COMMITTABLE)]:
            c.static = part.components[c.name].static
    del solved.model
    return solved, run.limits.without_storage_value(solved, snapshots, window.steps, result)


def _combined(results: list[SecurityResult], run: _Run) -> SecurityResult:
    if len(results) == 1:
        return replace(results[0], security=run.security)
    gap = max(x.gap for x in results)
    reasons = [
        f"{len(results)} windows"
        + (f", each within {gap:.3%} of its own bound." if gap < inf else ".")
        + " A rolling horizon has no bound as a whole."
    ]
    if budgets := run.limits.budgets:
        reasons.append(f"The windows have shared the limits of {listing(budgets)}.")
    if cyclic := run.limits.cyclic:
        reasons.append(f"Each window has ended {listing(cyclic)} at a level that closes the cycle.")
    stopped = [x.condition for x in results if x.condition in STOPS]
    return replace(
        joined_result(results),
        security=run.security,
        condition=(stopped or ["suboptimal"])[0],
        reason=" ".join(dict.fromkeys([*reasons, *(x.reason for x in results if x.reason)])),
        bound=-inf,
    )
