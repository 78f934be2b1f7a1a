"""The table of controls: all that can change after an outage, by choice or by failing.

`control_kinds.py` fills the table. The rest of the package knows only its columns.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, distinct_rows, rank_within, sparse, times
from pypsa_scuc.grid.network import Grid

#: Two-sided arrays have the upward side first. This is the sign of each side.
SIDES = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlGroup:
    """Controls of one kind. A control has a value, such as a generator's output in MW.

    A number stands for all controls and snapshots, and an array is snapshots by controls.
    """

    #: PyPSA's component, and the active assets of it that these controls belong to.
    component: str
    names: pd.Index
    #: For each port: the position of each control's bus, and the MW injected for one unit.
    ports: Sequence[tuple[Ints, Floats | float]] = ()
    #: The position of each control's branch in ``grid.branches``, and the MW that one unit takes
    #: off its flow from bus0 to bus1 if no angle changes. The grid then shares out that change.
    series: tuple[Ints, Floats] | None = None
    #: Controls by limited quantities: what one unit adds to their terms on links.
    in_sums: sp.csr_array | None = None
    #: The range of the value, and how far it can move after an outage. All four are per unit of
    #: the capacity online, or absolute if the component has no `p_nom`.
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf
    ramp_up: Floats | float = np.inf
    ramp_down: Floats | float = np.inf
    #: The ramps up and down after 2, 3 and more outages, if they differ. The last holds from there.
    larger_ramps: Sequence[Floats] = ()
    #: Where the scheduled value is: the variable of PyPSA's model, and the series of results.
    #: Without them it is 0.
    variable: str = ""
    result: str = ""
    #: The value for one unit of that variable, such as the efficiency of a plant that is a link.
    scale: Floats | float = 1.0
    #: For each control, a second asset of the component whose variable is taken off the value.
    chargers: pd.Index | None = None
    #: Whether the value is the asset's own dispatch, whose ramps ``ramp_factor`` scales.
    is_dispatch: bool = False
    #: Whether a rise counts against ``shed_limit``. Prices take `highest` for the bus's load then.
    is_shedding: bool = False
    #: Whether a change is a violation that has a price, which needs ``shed_cost``. Others are free.
    is_priced: bool = False
    #: That price, as a multiple of the lowest one.
    relative_price: Floats | float = 1.0
    #: Whether the value is all that its bus injects besides the other controls.
    is_rest_of_bus: bool = False
    #: Whether every sub-network still balances when the asset fails.
    loss_keeps_balance: Bools | bool = False
    #: The playbook's words for a rise and for a fall, and its column for the amount.
    actions: tuple[str, str] = ("redispatch", "redispatch")
    column: str = "power"

    def __getitem__(self, some: Ints | Bools) -> "ControlGroup":
        """Return some controls of a group that has only ports, and one asset for each."""

        def part(values: Any) -> Any:
            return values[..., some] if np.ndim(values) else values

        arrays = ("lowest", "highest", "ramp_up", "ramp_down", "scale", "loss_keeps_balance")
        return replace(
            self,
            names=self.names[some],
            ports=[(bus[some], part(mw)) for bus, mw in self.ports],
            larger_ramps=[part(x) for x in self.larger_ramps],
            **{name: part(getattr(self, name)) for name in arrays},
        )


@dataclass(frozen=True, eq=False)
class StoredEnergy:
    """Storage whose level at the end of a snapshot bounds how far its controls can move."""

    component: str
    #: Positions among its active assets, and the control of each.
    assets: Ints
    controls: Ints
    #: Sides by snapshots by these: the MWh that a unit's move takes out, or negative puts in.
    drawn: Floats
    #: The lowest and the highest level, per unit of the nominal size.
    ends: Floats

    @property
    def end_ahead(self) -> Floats:
        """For each side, the one of `ends` that the level moves towards."""
        return np.where(self.drawn > 0, self.ends[0], self.ends[1])

    def reach(self, level: Floats, size: Floats) -> Floats:
        """Return how far each control can move on either side.

        (H4)  abs(drawn) * room <= the level's distance from the end ahead
        """
        distance = np.sign(self.drawn) * (level - times(self.end_ahead, size)).clip(-1e30, 1e30)
        unlimited = np.full(distance.shape, np.inf)
        return np.divide(distance, np.abs(self.drawn), out=unlimited, where=self.drawn != 0)


@dataclass(frozen=True, eq=False)
class Setting:
    """The controls under one schedule, snapshots by controls."""

    value: Floats
    #: The capacity.
    online: Floats
    #: For each side, how far they could move in unlimited time.
    reach: Floats

    def room(self, ramp: Floats) -> Floats:
        """Return how far each can move: sides by snapshots by controls.

        (H1)  room <= ramp * online
        """
        return np.maximum(np.minimum(times(ramp, self.online), self.reach), 0)


class Controls:
    """All groups side by side.

    Attributes
    ----------
    ramps, end
        Sides by snapshots by controls; `ramps` has one such array for each contingency size up to
        the last that differs. `end` is the highest value, and minus the lowest.
    scale
        Snapshots by controls: the value for one unit of the variable behind it.
    price
        What a unit of change adds to the priced MW of a state: 0, or at least 1.
    case
        For each snapshot, the first one in which the controls inject alike. Snapshots differ
        only where an efficiency does.
    """

    def __init__(self, grid: Grid, groups: list[ControlGroup]) -> None:
        self.grid = grid
        self.stored_energy: list[StoredEnergy] = []
        self.groups = [group for group in groups if len(group.names)]
        self.group_of = [group for group in groups for _ in group.names]
        self.names = [(group.component, name) for group in groups for name in group.names]
        sizes = 1 + max((len(group.larger_ramps) for group in self.groups), default=0)
        self.ramps = [self._ramps(size) for size in range(1, sizes + 1)]
        self.end = np.array([self._joined("highest"), -self._joined("lowest")])
        self.scale = self._joined("scale")
        self.is_dispatch = self._joined("is_dispatch")[0] > 0
        self.is_shedding = self._joined("is_shedding")[0] > 0
        self.is_priced = self._joined("is_priced")[0] > 0
        self.is_rest_of_bus = self._joined("is_rest_of_bus")[0] > 0
        self.price = self._joined("relative_price")[0] * self.is_priced
        self.loss_keeps_balance = self._joined("loss_keeps_balance")[0] > 0
        ports, series, in_sums = [], [], []
        first = 0
        for group in self.groups:
            own = first + np.arange(len(group.names))
            ports += [(own, bus, self._over_time(mw, group)) for bus, mw in group.ports]
            series += [(own, *group.series)] if group.series else []
            if group.in_sums is not None:
                control, quantity, weight = sp.find(group.in_sums)
                in_sums.append((own[control], quantity, weight))
            first += len(own)
        #: Controls by branches: the MW that one unit takes off a flow at unchanged angles.
        self.series = sparse((len(self), len(grid.branches)), *series)
        self.in_sums = sparse((len(self), len(grid.limited)), *in_sums)
        gains = self.side_by_side([mw for _, _, mw in ports])
        snapshots, which = distinct_rows(gains[:, (gains != gains[0]).any(0)])
        self.case = snapshots[which]
        shape = len(self), len(grid.buses)
        self._injection = {
            t: sparse(shape, *((own, bus, mw[t]) for own, bus, mw in ports)) for t in snapshots
        }

    def during(self, snapshots: Ints, grid: Grid) -> "Controls":
        """Return the controls of some snapshots, on the grid of those."""
        part = copy(self)
        for cached in ("load", "sheds_added_load"):
            vars(part).pop(cached, None)
        part.grid = grid
        part.ramps = [x[:, snapshots] for x in self.ramps]
        part.end = self.end[:, snapshots]
        part.scale = self.scale[snapshots]
        part.stored_energy = [
            replace(x, drawn=x.drawn[:, snapshots], ends=x.ends[:, snapshots])
            for x in self.stored_energy
        ]
        first, which = distinct_rows(self.case[snapshots, None])
        part.case = first[which]
        part._injection = {t: self.injection(snapshots[t]) for t in first}
        return part

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def load(self) -> Floats:
        """The MW of load in each snapshot that the shedding limit is a share of."""
        return np.maximum(self.grid.electric_load, 0).sum(1)

    @cached_property
    def sheds_added_load(self) -> Bools:
        """For each bus, the one control whose range would grow with the load there."""
        control, bus, _ = sp.find(sp.diags_array(1.0 * self.is_shedding) @ self.injection(0))
        has_load = (self.end[0][:, control] > 0).any(0)
        return np.isin(np.arange(len(self)), control[rank_within(bus, 1.0 * has_load) == 0])

    def injection(self, t: int) -> sp.csr_array:
        """Return controls by buses: the MW injected for one unit of each."""
        return self._injection[self.case[t]]

    def only_ports(self, t: int) -> tuple[Ints, Floats]:
        """Return the bus of each control that has just one, and its MW a unit; else 0 and 0."""
        ports = self.injection(t)
        has_one = np.diff(ports.indptr) == 1
        bus = np.zeros(len(has_one), int)
        gain = np.zeros(len(has_one))
        bus[has_one] = ports.indices[ports.indptr[:-1][has_one]]
        gain[has_one] = ports.data[ports.indptr[:-1][has_one]]
        return bus, gain

    def flows(self, t: int, among: Ints | slice = slice(None)) -> Floats:
        """Return controls by limited quantities: their change in the intact grid for one unit."""
        grid = self.grid
        series = self.series[among]
        injection = self.injection(t)[among] + series @ grid.topology.incidence
        taken_off = series @ grid.limited.on_elements[:, grid.limited.branches].T
        return grid.factors.flows(injection.toarray()) + (self.in_sums[among] - taken_off).toarray()

    def setting(
        self,
        value: Floats,
        online: Floats,
        injection: Floats,
        levels: Sequence[tuple[Floats, Floats]],
    ) -> Setting:
        """Return where a schedule with these bus injections has the controls.

        `levels` has the level and the nominal size for each of `stored_energy`.

        (H2)  room <= end * online - side * value
        """
        if self.is_rest_of_bus.any():
            value = np.where(self.is_rest_of_bus, 0, value)
            bus = self.only_ports(0)[0][self.is_rest_of_bus]
            for t in np.unique(self.case):
                at = self.case == t
                rest = injection[at] - value[at] @ self.injection(t)
                value[np.ix_(at, self.is_rest_of_bus)] = rest[:, bus]
        reach = times(self.end, online) - SIDES * value
        for storage, (level, size) in zip(self.stored_energy, levels, strict=True):
            own = ..., storage.controls
            reach[own] = np.minimum(reach[own], storage.reach(level, size))
        return Setting(value, online, reach)

    def side_by_side(self, parts: list[np.ndarray]) -> np.ndarray:
        """Join snapshots-by-controls arrays, of which there may be none."""
        return np.hstack([np.zeros((len(self.grid.snapshots), 0), int), *parts])

    def _ramps(self, size: int) -> Floats:
        sides: tuple[list[Floats], list[Floats]] = [], []
        for group in self.groups:
            by_size: list[Any] = [(group.ramp_up, group.ramp_down), *group.larger_ramps]
            for side, values in zip(sides, by_size[:size][-1]):
                side.append(self._over_time(values, group))
        return np.array([self.side_by_side(side) for side in sides])

    def _joined(self, attr: str) -> Floats:
        return self.side_by_side([self._over_time(getattr(x, attr), x) for x in self.groups])

    def _over_time(self, values: Floats | float, group: ControlGroup) -> Floats:
        shape = len(self.grid.snapshots), len(group.names)
        return np.broadcast_to(np.asarray(values, float), shape)
