"""When a branch can be taken out for work, and what that costs."""

from collections.abc import Hashable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf, nan
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.grid.planned_outages import ACTIVE, StrandedLoadError
from pypsa_scuc.grid.tables import BRANCHES, Asset
from pypsa_scuc.horizon.chunks import optimize_whole_or_in_chunks
from pypsa_scuc.messages import holding_warnings, listing, nearest, refuse, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.screening.workers import Pool


@dataclass(frozen=True, eq=False)
class _Question:
    """What all windows share."""

    n: pypsa.Network
    branch: Asset
    security: Security
    arguments: Arguments


def outage_windows(
    study: Study,
    branch: str | Asset,
    duration: int,
    security: Security,
    starts: Iterable[Hashable] | None,
) -> pd.DataFrame:
    """Solve the horizon once as it is, and once with the branch out in each window."""
    snapshots = study.snapshots
    firsts = _first_positions(snapshots, duration, starts)
    alone, arguments = study.terms_of_a_copy(replace(security, workers=1, progress=False))
    question = _Question(study.unsolved_copy(), _branch(study.n, branch), alone, arguments)
    tasks = [(snapshots[:0],), *((snapshots[t : t + duration],) for t in firsts)]
    here = partial(_solve, question)
    solved = []
    clock = Clock()
    with (
        clock.catching_interrupts(),
        closing(Pool(security.workers, question)) as pool,
        suppress(Stop),
    ):
        is_here = security.workers == 1
        for own in (here(*x) for x in tasks) if is_here else pool.map(_solve, tasks, here, clock):
            solved.append(own)
            clock.interrupted |= own[0].condition == "user_interrupt"
            clock.check()
    if clock.interrupted:
        raise KeyboardInterrupt
    (without, notes), *windows = solved
    for note in notes:
        warn(note)
    if without.status != "ok":
        warn(f"There is no added cost, since nothing is found without the work. {without.reason}")
    table = pd.DataFrame([_row(x, without) for x, _ in windows], snapshots[firsts])
    table.insert(0, "end", snapshots.to_flat_index()[firsts + duration - 1])
    if unsecured := sorted({name for x, _ in windows for name in _newly_skipped(x, without)}):
        warn(
            f"With {listing([question.branch])} out, the outage of {listing(unsecured)} would "
            "split the grid. That is skipped, and so costs nothing: see the column newly_skipped. "
            "islanding='enforce' secures it."
        )
    return table if isinstance(table.index, pd.MultiIndex) else table.rename_axis("start")


def _first_positions(
    snapshots: pd.Index, duration: Any, starts: Iterable[Hashable] | None
) -> np.ndarray:
    if not isinstance(duration, Integral) or not 1 <= int(duration) <= len(snapshots):
        raise ValueError(
            f"duration counts snapshots, and must be a whole number from 1 to {len(snapshots)}, "
            f"not {duration!r}."
        )
    possible = snapshots[: len(snapshots) - int(duration) + 1]
    if starts is None:
        return np.arange(len(possible))
    given = list(starts) if pd.api.types.is_list_like(starts) else [starts]
    if not given:
        raise ValueError("starts is empty. Give some snapshots, or leave it out.")
    refuse(
        [str(x) for x in given if x not in possible],
        "No window of that duration starts at",
        f"Give snapshots from {possible[0]} to {possible[-1]}.",
    )
    return np.unique(np.r_[tuple(np.arange(len(possible))[possible.get_loc(x)] for x in given)])


def _branch(n: pypsa.Network, given: str | Asset) -> Asset:
    component, name = given if isinstance(given, tuple) else ("Line", given)
    if component not in BRANCHES:
        raise ValueError(f"Only {listing(BRANCHES)} can have a planned outage, not {given!r}.")
    table = n.components[component].static
    names = table.index.get_level_values(-1)
    if str(name) not in names:
        hint = nearest(name, names) or " A transformer is given as ('Transformer', name)."
        raise ValueError(f"There is no {component} {name!r}.{hint}")
    if not table.active[names == str(name)].any():
        raise ValueError(f"The {component} {name!r} is inactive, and so out already. Activate it.")
    return component, str(name)


def _solve(question: _Question, window: pd.Index) -> tuple[SecurityResult, list[str]]:
    """Return the result with the branch out in these snapshots too, and the warnings on the way."""
    n = compat.working_copy(question.n)
    component, name = question.branch
    c = n.components[component]
    columns = c.static.index[c.static.index.get_level_values(-1) == name]
    plan = c.dynamic.get(ACTIVE, pd.DataFrame())
    added = pd.DataFrame(True, n.snapshots, columns.difference(plan.columns))
    plan = (added if plan.empty else pd.concat([plan, added], axis=1)).astype(object)
    plan.loc[window, columns] = False
    c.dynamic[ACTIVE] = plan
    with holding_warnings() as notes:
        try:
            result = optimize_whole_or_in_chunks(n, question.security, question.arguments)
        except StrandedLoadError as error:
            if window.empty:
                raise
            result = SecurityResult(
                security=question.security,
                status="warning",
                condition="infeasible",
                reason=str(error),
            )
    # The large tables need not come back from a worker.
    return replace(result, playbook=result.playbook[:0], binding=result.binding[:0]), notes


def _row(result: SecurityResult, without: SecurityResult) -> dict[str, Any]:
    cost = inf if result.condition == "infeasible" else result.objective
    open_costs = [x.objective - x.bound for x in (result, without)]
    return {
        "secure": result.secure,
        "condition": result.condition,
        "cost": cost,
        "added_cost": cost - without.objective,
        "tolerance": max(open_costs) if result.status == without.status == "ok" else nan,
        "unserved_energy": result.unserved_energy if result.status == "ok" else nan,
        "newly_skipped": len(_newly_skipped(result, without)),
        "reason": result.reason,
    }


def _newly_skipped(result: SecurityResult, without: SecurityResult) -> list[str]:
    """Return the contingencies that are skipped in more snapshots than without the work."""
    if result.skipped.empty:
        return []
    after = result.skipped.groupby("outage").snapshots.sum()
    before = (
        without.skipped.groupby("outage").snapshots.sum() if len(without.skipped) else 0 * after
    )
    return list(after.index[after > before.reindex(after.index, fill_value=0)])
