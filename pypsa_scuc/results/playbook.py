"""What to do in each state that needs action, and what is left undone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid.controls import Controls
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.states import StateScreener
from pypsa_scuc.subproblem.lp import RemedialAction
from pypsa_scuc.subproblem.statement import Statement, Subproblem

PLAYBOOK = (
    "snapshot", "outage", "action", "component", "name", "power", "loading_before", "loading_after",
)  # fmt: skip
VIOLATIONS = ("snapshot", "outage", "kind", "component", "name", "flow", "limit", "violation")
#: MW. Smaller actions are rounding.
_SMALLEST = 1e-7


@dataclass(frozen=True, eq=False)
class Judgement:
    """The tables of some states."""

    playbook: pd.DataFrame
    violations: pd.DataFrame
    #: MW of priced shedding and surplus in each snapshot, weighted over the contingencies.
    expected_shedding: Floats


def tabulate(
    screener: StateScreener,
    schedule: Schedule,
    actions: Iterable[RemedialAction],
    playbook_size: int,
) -> Judgement:
    """List the failures, and the smallest actions of contingencies up to `playbook_size`."""
    contingencies = screener.contingencies
    snapshots = list(contingencies.grid.snapshots)
    shedding = np.zeros(len(snapshots))
    steps, failures = [], []
    for action in actions:
        key, t = action.state
        if len(key) > playbook_size and action.failure <= tolerances.SECURE:
            continue
        subproblem = screener.subproblems(schedule, len(key)).of(
            action.without_switching.outaged, t
        )
        action = smallest_action(screener, subproblem, action)
        where = {"snapshot": snapshots[t], "outage": contingencies.name(key)}
        shedding[t] += contingencies.weight(key) * action.priced
        if action.failure > tolerances.SECURE:
            failures += [(*where.values(), *row) for row in _failures(screener.statement, action)]
        if len(key) <= playbook_size:
            flows = screener.statement.flows
            where["loading_before"] = _loading(subproblem.values()[flows], subproblem.bounds[flows])
            where["loading_after"] = _loading(action.values[flows], action.bounds[flows])
            steps += [where | step for step in _steps(contingencies.controls, action)]
    columns = dict.fromkeys([*PLAYBOOK, *(group.column for group in contingencies.controls.groups)])
    playbook = pd.DataFrame(steps, columns=list(columns))
    playbook = playbook.sort_values("snapshot", kind="stable", ignore_index=True)
    return Judgement(playbook, pd.DataFrame(failures, columns=VIOLATIONS), shedding)


def smallest_action(
    screener: StateScreener, subproblem: Subproblem, action: RemedialAction
) -> RemedialAction:
    """Return the action that does as well as the given one with the least change."""
    # An action from another snapshot may open a branch that this one can leave closed.
    for outaged in dict.fromkeys([subproblem.outaged, action.outaged]):
        small = screener.solver.solve(replace(subproblem, outaged=outaged), smallest=True)
        if (
            max(small.violation - action.violation, small.priced - action.priced)
            <= tolerances.ENFORCE
        ):
            return small
    return action


def _steps(controls: Controls, action: RemedialAction) -> Iterator[dict[str, Any]]:
    for branch in action.outaged.opened:
        component, name = controls.grid.branches[branch]
        yield {"action": "open", "component": component, "name": name}
    for i in np.flatnonzero(np.abs(action.change) > _SMALLEST).tolist():
        word, component, name = _describe(controls, i, action.change[i])
        yield {
            "action": word,
            "component": component,
            "name": name,
            controls.group_of[i].column: action.change[i],
        }


def _describe(controls: Controls, control: int, change: float) -> tuple[str, str, str]:
    rise, fall = controls.group_of[control].actions
    return rise if change > 0 else fall, *controls.names[control]


def _failures(statement: Statement, action: RemedialAction) -> Iterator[tuple[Any, ...]]:
    """Yield the kind, component, name, flow, limit and MW of all that an action leaves."""
    grid = statement.grid
    remaining = action.outaged.remaining
    flows = action.values[statement.flows] * remaining
    limits = times(action.bounds[statement.flows], remaining)
    for i in np.flatnonzero(np.abs(flows) > limits + _SMALLEST).tolist():
        kind = "island imbalance" if i in action.outaged.ties else "overload"
        yield kind, *grid.branches[i], flows[i], limits[i], abs(flows[i]) - limits[i]
    surplus = action.values[statement.balances]
    for area in np.flatnonzero(np.abs(surplus) > tolerances.ENFORCE):
        kind = "surplus" if surplus[area] > 0 else "shortfall"
        yield kind, "Bus", grid.buses[grid.topology.slack[area]], nan, nan, abs(surplus[area])
    for i in np.flatnonzero(
        statement.controls.is_priced & (np.abs(action.change) > _SMALLEST)
    ).tolist():
        yield *_describe(statement.controls, i, action.change[i]), nan, nan, abs(action.change[i])


def _loading(flows: Floats, limit: Floats) -> float:
    is_rated = limit > 0
    return float((np.abs(flows[is_rated]) / limit[is_rated]).max(initial=0))
