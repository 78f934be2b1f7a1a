"""Busbar faults, which take every branch and asset at a bus."""

from collections.abc import Sequence

import numpy as np

from pypsa_scuc.arrays import Ints
from pypsa_scuc.grid.controls import ControlGroup, Controls
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outages import Outage


def rest_of_buses(grid: Grid, outages: Sequence[Outage]) -> ControlGroup:
    """Let all that cannot move at a bus fail as one control: its loads, stores and the like."""
    buses = np.unique([bus for x in outages for bus in _supplied(grid, x)]).astype(int)
    return ControlGroup(
        component="Bus",
        names=grid.buses[buses],
        ports=[(buses, 1.0)],
        lowest=0.0,
        highest=0.0,
        ramp_up=0.0,
        ramp_down=0.0,
        is_rest_of_bus=True,
    )


def controls_at_dead_buses(controls: Controls, outages: Sequence[Outage]) -> list[Ints]:
    """Return, for each outage, the controls that inject at its buses."""
    by_bus = controls.injection(0).T.tocsr()
    none = np.zeros(0, int)
    return [by_bus[_supplied(controls.grid, x)].indices if x.buses else none for x in outages]


def _supplied(grid: Grid, outage: Outage) -> list[int]:
    return [bus for bus in outage.buses if grid.topology.attached[bus]]
