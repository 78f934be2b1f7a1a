"""The judgement of any schedule: its violations, and its remedial actions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import STOPS, Stop
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.results.playbook import Playbook
from pypsa_scuc.results.worst_rows import WorstRows, worst_first
from pypsa_scuc.screening.flows import intact_overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.subproblem.penalties import Penalties
from pypsa_scuc.subproblem.state_lp import RemedialAction


@dataclass(frozen=True, eq=False)
class Judgement:
    """What a schedule violates, and what is to be done in its states."""

    playbook: pd.DataFrame
    #: The worst ones, and the number of all in each snapshot.
    violations: pd.DataFrame
    counts: Ints
    #: MW in each snapshot: of priced shedding and surplus, weighted over the contingencies, and
    #: of the priced shedding in all of them.
    expected_shedding: Floats
    total_shedding: Floats
    #: False if the screeners' clock has stopped the judgement, which then covers some states only.
    is_complete: bool


def judge(
    schedule: Schedule,
    screeners: Screeners,
    lists_singles: bool = False,
    largest: int | None = None,
    allowed: Penalties | None = None,
    singles: Iterable[RemedialAction] | None = None,
) -> Judgement:
    """Return what a schedule violates, the worst first, and its remedial actions.

    `lists_singles` asks for the playbook of all single outages.
    `largest` leaves out the contingencies above that size, and `allowed` all that has a price.
    `singles` are the actions after single outages, if they are known already.
    """
    contingencies = screeners.contingencies
    grid = contingencies.grid
    sizes = contingencies.sizes[:largest]
    is_listed = np.ones(len(grid.limited), bool)
    if allowed is not None:
        is_listed &= ~allowed.is_soft.all(0)
    rows = WorstRows(contingencies)
    listed = [(i,) for i in range(len(contingencies.outages)) if lists_singles]
    playbook = Playbook(screeners, schedule, rows, listed, allowed)
    intact = intact_overloads(schedule, tolerances.SECURE)
    rows.add_flows(intact[is_listed[intact.quantity]], "overload")
    surplus = schedule.injection @ grid.in_areas
    snapshot, area = np.nonzero(surplus)
    rows.add_table(imbalances(grid, snapshot, grid.topology.slack[area], surplus[snapshot, area]))
    is_complete = True
    try:
        for found in chain(
            *(screeners.flows.of_size(schedule, x, tolerances.SECURE) for x in sizes)
        ):
            rows.add_flows(found[is_listed[found.quantity]], contingencies.before_action.kind)
            screeners.clock.check()
        for size in sizes if contingencies.security.mode == "corrective" else ():
            lists_all = lists_singles and size == 1
            known = singles if size == 1 else None
            playbook.add(_actions(schedule, screeners, size, lists_all) if known is None else known)
    except Stop as stop:
        if stop.condition not in STOPS:
            raise
        is_complete = False
    return Judgement(
        playbook.table(),
        rows.table(),
        rows.counts,
        playbook.expected_shedding,
        playbook.total_shedding,
        is_complete,
    )


def _actions(
    schedule: Schedule, screeners: Screeners, size: int, lists_all: bool
) -> Iterator[RemedialAction]:
    """Yield the action of every state that needs one, or only of those that fail."""
    every = np.ones(len(schedule.flows), bool)
    if not lists_all:
        return screeners.failures(schedule, size, every)
    states = screeners.states
    return states.actions(schedule, states.doubtful(schedule, size, every), closest=True)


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
