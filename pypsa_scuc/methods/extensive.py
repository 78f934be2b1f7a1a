"""Every state up front: the baseline that the papers compare with."""

import numpy as np

from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.model.separation import Separator
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.failed_states import StateSeparator
from pypsa_scuc.search.separators.flow_limits import FlowSeparator

MOST_ROWS = 5_000_000


def check_size(contingencies: Contingencies) -> None:
    """Refuse more rows than a solver can hold."""
    each = 2 * int(np.isfinite(contingencies.emergency.per_unit(1)).any(0).sum())
    if contingencies.security.mode == "corrective":
        each += len(contingencies.grid.buses) + 2 * int((~contingencies.controls.is_shedding).sum())
        each += 4 * len(contingencies.grid.branches) if contingencies.security.switching else 0
    contingencies.refuse_above(MOST_ROWS, "rows", each)


def add_all_flows(master: Master) -> Separator:
    """Add both limits of every flow, in the intact grid and after each contingency."""
    master.rows.add_normal_limits()
    schedule = master.rows.schedule(np.zeros(master.rows.program.columns))
    for size in master.contingencies.sizes:
        # With no threshold, screening lists every flow that has a limit.
        for found in master.screening.here.flows.of_size(schedule, size, -np.finfo(float).max):
            master.clock.check()
            master.rows.add_limits(found.in_both_directions(schedule.limited))
    return FlowSeparator(master)


def add_all_blocks(master: Master) -> Separator:
    """Add the redispatch and the whole network of every state besides."""
    add_all_flows(master)
    separator = StateSeparator(master)
    every_snapshot = np.ones(len(master.rows.grid.snapshots), bool)
    for size in master.contingencies.sizes:
        for outaged, snapshots in separator.screener.every(size, every_snapshot):
            for t in snapshots:
                master.clock.check()
                separator.add_block(outaged, t)
    return separator


METHOD = Method(
    preventive=add_all_flows, corrective=add_all_blocks, check_size=check_size, needs_flows=True
)
