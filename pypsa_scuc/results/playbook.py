"""What to do in each state that needs action, and what is left undone."""

from collections.abc import Iterable, Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid.controls import Controls
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.results.worst_rows import WorstRows
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.states import smallest_action
from pypsa_scuc.subproblem.penalties import Penalties
from pypsa_scuc.subproblem.state_lp import RemedialAction
from pypsa_scuc.subproblem.statement import Statement

PLAYBOOK = (
    "snapshot", "outage", "action", "component", "name", "power", "loading_before", "loading_after",
)  # fmt: skip
#: MW. Smaller actions are rounding.
_SMALLEST = 1e-7


class Playbook:
    """Lists the smallest actions of the `listed` contingencies, and all that they leave.

    What is left goes into `violations`, less what is `allowed` at a price.
    """

    def __init__(
        self,
        screeners: Screeners,
        schedule: Schedule,
        violations: WorstRows,
        listed: Iterable[Key],
        allowed: Penalties | None = None,
    ) -> None:
        self._screeners = screeners
        self._schedule = schedule
        self._violations = violations
        self._listed = dict.fromkeys(listed)
        self._allowed = allowed
        self._steps: list[dict[str, Any]] = []
        #: See `Judgement`.
        self.expected_shedding = np.zeros(len(schedule.flows))
        self.total_shedding = np.zeros(len(schedule.flows))

    def add(self, actions: Iterable[RemedialAction]) -> None:
        """Take the actions of some states."""
        screener = self._screeners.states
        contingencies = screener.contingencies
        controls = contingencies.controls
        for action in actions:
            key, t = action.state
            if key not in self._listed and action.failure <= tolerances.SECURE:
                continue
            subproblems = screener.subproblems(self._schedule, len(key))
            subproblem = subproblems.of(action.without_switching.outaged, t)
            action = smallest_action(screener, subproblem, action)
            outage = contingencies.name(key)
            self.expected_shedding[t] += contingencies.weight(key) * action.priced
            if action.failure > tolerances.SECURE:
                self.total_shedding[t] += np.maximum(action.change, 0) @ controls.is_priced
                failures = _failures(screener.statement, action, self._allowed)
                self._violations.add_state(t, outage, failures)
            if key in self._listed:
                flows = contingencies.grid.limited.branches
                where = {
                    "snapshot": contingencies.grid.snapshots[t],
                    "outage": outage,
                    "loading_before": _loading(
                        subproblem.values()[flows], subproblem.bounds[flows]
                    ),
                    "loading_after": _loading(action.values[flows], action.bounds[flows]),
                }
                self._steps += [where | step for step in _steps(controls, action)]

    def table(self) -> pd.DataFrame:
        """Return a row for each action, by snapshot."""
        groups = self._screeners.contingencies.controls.groups
        columns = dict.fromkeys([*PLAYBOOK, *(group.column for group in groups)])
        table = pd.DataFrame([*self._lost_loads(), *self._steps], columns=list(columns))
        return table.sort_values("snapshot", kind="stable", ignore_index=True)

    def _lost_loads(self) -> Iterator[dict[str, Any]]:
        """Yield the loads that go with the dead buses of the listed contingencies."""
        contingencies = self._screeners.contingencies
        tables = contingencies.tables
        outages = contingencies.outages
        dead = {key: [bus for i in key for bus in outages[i].buses] for key in self._listed}
        if not any(dead.values()):
            return
        names = tables.static("Load").index
        demand = tables.demand()
        at_bus = tables.bus_of("Load")
        for key, buses in dead.items():
            own = np.flatnonzero(np.isin(at_bus, buses))
            if not len(own) or not len(contingencies.enforced_among(np.array([key]))):
                continue
            lost = {"outage": contingencies.name(key), "action": "lost", "component": "Load"}
            for (t, i), mw in np.ndenumerate(demand[:, own]):
                if mw > 0:
                    yield lost | {
                        "snapshot": tables.snapshots[t],
                        "name": names[own[i]],
                        "power": mw,
                    }


def _steps(controls: Controls, action: RemedialAction) -> Iterator[dict[str, Any]]:
    for branch in action.outaged.opened:
        component, name = controls.grid.limited.names[branch]
        word = "close" if branch in controls.grid.equations.closers else "open"
        yield {"action": word, "component": component, "name": name}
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


def _failures(
    statement: Statement, action: RemedialAction, allowed: Penalties | None
) -> Iterator[tuple[Any, ...]]:
    """Yield the kind, component, name, flow, limit and MW of all that an action leaves."""
    grid = statement.grid
    remaining = action.outaged.remaining
    flows = action.values[statement.flows] * remaining
    limits = times(action.bounds[statement.flows], remaining)
    excess = grid.limited.magnitude(flows) - limits
    is_above = excess > _SMALLEST
    if allowed is not None:
        # An island's imbalance shows on a branch too, but has no price.
        is_above &= ~allowed.is_soft.all(0) | np.isin(np.arange(len(flows)), action.outaged.ties)
    for i in np.flatnonzero(is_above).tolist():
        kind = "island imbalance" if i in action.outaged.ties else "overload"
        sign = grid.limited.sign[i]
        yield kind, *grid.limited.names[i], sign * flows[i], sign * limits[i], excess[i]
    surplus = action.values[statement.balances]
    for area in np.flatnonzero(np.abs(surplus) > tolerances.ENFORCE):
        kind = "surplus" if surplus[area] > 0 else "shortfall"
        yield kind, "Bus", grid.buses[grid.topology.slack[area]], nan, nan, abs(surplus[area])
    is_paid_for = statement.controls.is_priced & (np.abs(action.change) > _SMALLEST)
    for i in np.flatnonzero(is_paid_for & (allowed is None)).tolist():
        yield *_describe(statement.controls, i, action.change[i]), nan, nan, abs(action.change[i])


def _loading(flows: Floats, limit: Floats) -> float:
    is_rated = limit > 0
    return float((np.abs(flows[is_rated]) / limit[is_rated]).max(initial=0))
