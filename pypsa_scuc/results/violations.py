"""The table of violations, for any schedule."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.results.playbook import PLAYBOOK, VIOLATIONS, Judgement, tabulate
from pypsa_scuc.screening.flows import intact_overloads
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners


def no_violations() -> pd.DataFrame:
    """Return the table of a secure schedule."""
    return pd.DataFrame(columns=VIOLATIONS).astype(dict.fromkeys(VIOLATIONS[-3:], float))


def judge(
    schedule: Schedule, screeners: Screeners, playbook_size: int = 0, largest: int | None = None
) -> Judgement:
    """Return all that a schedule violates, the worst first, and its remedial actions.

    `largest` leaves out the contingencies above that size.
    """
    contingencies = screeners.contingencies
    grid = contingencies.grid
    sizes = contingencies.sizes[:largest]
    intact = flow_table(intact_overloads(schedule, tolerances.SECURE), contingencies)
    by_size = (screeners.flows.of_size(schedule, size, tolerances.SECURE) for size in sizes)
    before_action = flow_table(Overloads.join(list(chain(*by_size))), contingencies)
    surplus = schedule.injection @ grid.in_areas
    snapshot, area = np.nonzero(surplus)
    found = Judgement(pd.DataFrame(columns=PLAYBOOK), no_violations(), np.zeros(len(surplus)))
    if contingencies.security.mode == "corrective":
        states = screeners.states
        every = np.ones(len(surplus), bool)
        actions = [
            states.actions(schedule, states.doubtful(schedule, size, every), closest=True)
            if size <= playbook_size
            else screeners.failures(schedule, size, every)
            for size in sizes
        ]
        found = tabulate(states, schedule, chain(*actions), playbook_size)
    violations = worst_first(
        intact.assign(kind="overload"),
        before_action.assign(kind=contingencies.before_action.kind),
        imbalances(grid, snapshot, grid.topology.slack[area], surplus[snapshot, area]),
        found.violations,
    )
    return replace(found, violations=violations)


def worst_first(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join tables of violations."""
    filled = [table.reindex(columns=VIOLATIONS) for table in tables if len(table)]
    if not filled:
        return no_violations()
    return pd.concat(filled).sort_values(
        "violation", ascending=False, kind="stable", ignore_index=True
    )


def flow_table(found: Overloads, contingencies: Contingencies) -> pd.DataFrame:
    """Name the states and branches of some flows."""
    keys, back = np.unique(found.members, axis=0, return_inverse=True)
    branches = contingencies.grid.branches[found.branch]
    left = contingencies.remaining(found.members, found.branch)
    return pd.DataFrame(
        {
            "snapshot": contingencies.grid.snapshots[found.snapshot].to_flat_index(),
            "outage": np.array([contingencies.name(key) for key in keys], object)[back.ravel()],
            "component": branches.get_level_values(0),
            "name": branches.get_level_values(1),
            "flow": found.flow * left,
            "limit": found.limit * left,
            "violation": found.excess * left,
        }
    )


def imbalances(grid: Grid, snapshot: Ints, bus: Ints, surplus: Floats) -> pd.DataFrame:
    """List the sub-networks, each named by a bus, whose supply and demand differ."""
    table = pd.DataFrame(
        {
            "snapshot": grid.snapshots[snapshot].to_flat_index(),
            "outage": "",
            "kind": np.where(surplus > 0, "surplus", "shortfall"),
            "component": "Bus",
            "name": grid.buses[bus],
            "violation": np.abs(surplus),
        }
    )
    return worst_first(table[table.violation > tolerances.SECURE])
