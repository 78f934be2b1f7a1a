"""Sector coupling: which links are plants or storage, and which buses only tally fuel or CO2."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, Tables

_ELECTRIC = re.compile(
    r"|([ehml]+v[\W_]*)?[ad]c|[ehml]+v|el|elec(tric(al|ity)?)?|power|.*voltage", re.IGNORECASE
)
_FUEL = re.compile(
    r"((natural|bio|hard)[\W_]*)?(gas|coal|methane)|lignite|oil|uranium|(solid )?biomass|fuel",
    re.IGNORECASE,
)


def _has_carrier(tables: Tables, pattern: re.Pattern[str]) -> Bools:
    carriers = tables.static("Bus").carrier
    return np.array(carriers.isin([x for x in set(carriers) if pattern.fullmatch(str(x))]))


def electric_buses(tables: Tables) -> Bools:
    """Tell which buses have an electric carrier or a branch. If none has, all count."""
    is_electric = _has_carrier(tables, _ELECTRIC)
    for component in () if is_electric.all() else BRANCHES:
        for port in ("bus0", "bus1"):
            is_electric[tables.bus_of(component, port)] = True
    return is_electric | ~is_electric.any()


@dataclass(frozen=True, eq=False)
class GridSide:
    """How the links, or the processes, join the grid to another sector."""

    #: The one electric bus of each, and its main bus in the other sector; -1 for all others.
    bus: Ints
    other_bus: Ints
    #: Snapshots by assets: the MW into `bus` for one unit of power, 0 without such a bus.
    gain: Floats
    #: Whether it can move energy from the grid to `other_bus`, and from there to the grid.
    can_charge: Bools
    can_discharge: Bools

    @property
    def feeds_in(self) -> Bools:
        """Which give the grid more when their own power rises."""
        return np.asarray((self.gain >= 0).all(0) & self.gain.any(0))

    @property
    def scale(self) -> Floats:
        """The electric MW for one unit of power of those that feed in, and 1 for the rest."""
        return np.where(self.feeds_in & (self.gain > 0), self.gain, 1.0)


class Sectors:
    """The roles of the assets around buses that are not electric."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        #: By bus.
        self.is_electric = electric_buses(tables)
        self.sides = {c: self._grid_side(c) for c in MULTI_PORTS}

    def grid_bus(self, component: str) -> Ints:
        """Return the electric bus at which each asset counts, and -1 if there is none."""
        if component in MULTI_PORTS:
            return self.sides[component].bus
        bus = self._tables.bus_of(component)
        found = np.where(self.is_electric[bus], bus, -1)
        if component == "Store":
            links = np.flatnonzero((self.store_of_link >= 0) & self.sides["Link"].can_discharge)
            found[self.store_of_link[links]] = self.sides["Link"].bus[links]
        return found

    def is_plant(self, component: str) -> Bools:
        """Tell which assets are plants: real generators in the grid, and links from fuel to it."""
        if component == "Generator":
            is_dummy = is_load_shedding(self._tables.static(component))
            return (self.grid_bus(component) >= 0) & ~is_dummy
        side = self.sides[component]
        return side.can_discharge & ~self._is_storage_bus[side.other_bus]

    def gives_reserve(self, component: str) -> Bools:
        """Tell which plants can hold reserve: links only if more power always means more output."""
        if component == "Generator":
            return self.is_plant(component)
        return self.is_plant(component) & (self.sides[component].gain > 0).all(0)

    @cached_property
    def first_store(self) -> Ints:
        """For each store behind links, the first at its bus, which stands for all; else -1."""
        return self._first_store_at[self._tables.bus_of("Store")]

    @cached_property
    def store_of_link(self) -> Ints:
        """For each link that charges or discharges storage, its first store; else -1."""
        side = self.sides["Link"]
        is_converter = side.can_charge | side.can_discharge
        return np.where(is_converter, self._first_store_at[side.other_bus], -1)

    @cached_property
    def is_tally(self) -> Bools:
        """Which stores only count fuel or CO2."""
        bus = self._tables.bus_of("Store")
        return ~self.is_electric[bus] & ~self._is_charged[bus]

    @cached_property
    def follows_freely(self) -> Bools:
        """Which buses balance by themselves whatever their links do: by a store, or ample fuel."""
        if self.is_electric.all():
            return ~self.is_electric
        return ~self.is_electric & (self._has("Store", self._has_room()) | self._has_ample_supply())

    def electric_power(self, component: str) -> Floats:
        """Return the stored MW that each link or process feeds into its one electric bus."""
        tables = self._tables
        power = np.zeros(self.sides[component].gain.shape)
        for port in tables.ports(component):
            bus = tables.bus_of(component, port)
            drawn = np.nan_to_num(tables.series(component, f"p{port[3:]}", 0))
            power -= drawn * ((bus >= 0) & (bus == self.sides[component].bus))
        return power

    def _grid_side(self, c: str) -> GridSide:
        tables = self._tables
        count = len(tables.static(c))
        if self.is_electric.all() or not count:
            none = np.full(count, -1)
            no_gain = np.broadcast_to(0.0, (len(tables.snapshots), count))
            return GridSide(none, none, no_gain, none >= 0, none >= 0)
        ports = sorted(tables.ports(c), key=lambda x: int(x[3:]))
        buses = np.array([tables.bus_of(c, x) for x in ports])
        gains = np.array([tables.gain(c, x) for x in ports])
        is_in_grid = (buses >= 0) & self.is_electric[buses]
        is_outside = (buses >= 0) & ~self.is_electric[buses]
        each = np.arange(count)
        grid_port = is_in_grid.argmax(0)
        other_port = is_outside.argmax(0)
        has_one_grid_bus = (is_in_grid == (buses == buses[grid_port, each])).all(0)
        couples = is_in_grid.any(0) & has_one_grid_bus & is_outside.any(0)
        gain = np.where((is_in_grid & couples)[:, None], gains, 0).sum(0)
        converts = gain * gains[other_port, :, each].T < 0
        fed_in = gain * np.array([tables.series(c, f"p_{x}_pu") for x in ("min", "max")])
        return GridSide(
            bus=np.where(couples, buses[grid_port, each], -1),
            other_bus=np.where(couples, buses[other_port, each], -1),
            gain=gain,
            # A plant that is unavailable throughout is still a plant.
            can_charge=(converts & (fed_in.min(0) < 0)).any(0),
            can_discharge=(converts & ((fed_in.max(0) > 0) | ((gain > 0) & ~fed_in.any(0)))).any(0),
        )

    @cached_property
    def _is_charged(self) -> Bools:
        """Which buses the grid can charge, other than those of fuel."""
        tables = self._tables
        side = self.sides["Link"]
        has_price = (tables.series("Generator", "marginal_cost") > 0).any(0)
        sells_fuel = has_price & ~is_load_shedding(tables.static("Generator"))
        is_fuel = (
            self._has("Generator", sells_fuel) | _has_carrier(tables, _FUEL)
        ) & ~self.is_electric
        is_fuel |= self._downstream_of(is_fuel) & self._marked(side.other_bus[side.can_discharge])
        return self._marked(side.other_bus[side.can_charge]) & ~is_fuel

    def _downstream_of(self, is_source: Bools) -> Bools:
        """Tell which buses outside the grid these can supply, through any number of links."""
        tables = self._tables
        ends = np.array([tables.bus_of("Link", port) for port in ("bus0", "bus1")])
        is_two_way = (tables.series("Link", "p_min_pu") < 0).any(0)
        start, end = np.hstack([ends, ends[::-1, is_two_way]])
        is_reached = is_source.copy()
        while (is_new := is_reached[start] & ~is_reached[end] & ~self.is_electric[end]).any():
            is_reached[end[is_new]] = True
        return is_reached

    @cached_property
    def _is_storage_bus(self) -> Bools:
        side = self.sides["Link"]
        is_discharged = self._marked(side.other_bus[side.can_discharge])
        if not is_discharged.any():
            return is_discharged
        return is_discharged & self._is_charged & self._has("Store")

    @cached_property
    def _first_store_at(self) -> Ints:
        buses, first = np.unique(self._tables.bus_of("Store"), return_index=True)
        found = np.full(len(self.is_electric), -1)
        found[buses] = first
        return np.where(self._is_storage_bus, found, -1)

    def _has_room(self) -> Bools:
        """Tell which stores can be counted on. One that costs money to build may not be built."""
        tables = self._tables
        c = "Store"
        is_optional = tables.flag(c, "capital_cost") | tables.flag(c, "overnight_cost")
        # Storage is bound by the power of its links, as an extendable storage unit is by its own.
        is_optional &= self.first_store < 0
        built = np.where(is_optional, tables.column(c, "e_nom_min"), tables.column(c, "e_nom_max"))
        return np.where(tables.flag(c, "e_nom_extendable"), built, tables.column(c, "e_nom")) > 0

    def _has_ample_supply(self) -> Bools:
        """Tell at which buses without a load the generators can match whatever the links do."""
        tables = self._tables
        c = "Generator"
        is_simple = ~is_load_shedding(tables.static(c)) & ~tables.flag(c, "committable")
        is_simple &= ~(tables.flag(c, "p_nom_extendable") & tables.flag(c, "capital_cost"))
        for attr in ("ramp_limit_up", "ramp_limit_down", "p_set"):
            is_simple &= np.isnan(tables.series(c, attr)).all(0)
        ends = np.array([tables.series(c, f"p_{x}_pu") for x in ("min", "max")])
        supply = self._range_at_buses(c, "bus", times(ends, self._largest(c) * is_simple))
        by_links = np.zeros(supply.shape)
        for kind in (x for x in MULTI_PORTS if len(tables.static(x))):
            ends = np.array(tables.output_range(kind, self._largest(kind)))
            for port in tables.ports(kind):
                by_links += self._range_at_buses(kind, port, ends)
        can_match = (supply[1] >= -by_links[0]) & (supply[0] <= -by_links[1])
        has_other_users = self._has("Load") | self._has("StorageUnit")
        return can_match.all(0) & self._has(c, is_simple) & ~has_other_users

    def _largest(self, c: str) -> Floats:
        tables = self._tables
        size = np.where(
            tables.flag(c, "p_nom_extendable"),
            tables.column(c, "p_nom_max", np.inf),
            tables.column(c, "p_nom"),
        )
        # Finite, so that sums of either sign stay numbers. No link outgrows an unlimited supply.
        return np.minimum(size, 1e30 if c == "Generator" else 1e15)

    def _range_at_buses(self, c: str, port: str, ends: Floats) -> Floats:
        """Sum the least and the most MW that assets inject at a port: 2 by snapshots by buses."""
        placed = self._tables.at_buses(c, port)
        injected = np.sort(np.nan_to_num(ends * self._tables.gain(c, port)), axis=0)
        return np.array([x @ placed for x in injected])

    def _has(self, component: str, among: Bools | slice = slice(None)) -> Bools:
        return self._marked(self._tables.bus_of(component)[among])

    def _marked(self, buses: Ints) -> Bools:
        return np.bincount(buses, minlength=len(self.is_electric)) > 0
