"""What fuel and CO2 cost the plants that are written as links."""

from collections.abc import Mapping

import numpy as np

from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import MULTI_PORTS, Tables


class FuelPrices:
    """The price at each bus outside the grid: that of its cheapest generator, or else store."""

    def __init__(self, tables: Tables, sectors: Sectors) -> None:
        self._tables = tables
        self._sectors = sectors
        buses = len(sectors.is_electric)
        #: Snapshots by buses, and 0 where nothing is sold.
        self._price = np.zeros((len(tables.snapshots), buses))
        #: By bus: the component and the position of the asset that sets the price.
        self._seller: dict[int, tuple[str, int]] = {}
        self._is_single = sectors.is_electric.copy()
        for c in ("Store", "Generator"):
            bus = tables.bus_of(c)
            price = tables.series(c, "marginal_cost") / tables.column(c, "sign", 1)
            sells = sectors.is_tally if c == "Store" else ~is_load_shedding(tables.static(c))
            sells = sells & ~sectors.is_electric[bus]
            for at in np.unique(bus[sells]).tolist():
                sellers = np.flatnonzero(sells & (bus == at))
                cheapest = sellers[price[:, sellers].mean(0).argmin()]
                self._price[:, at] = price[:, cheapest]
                self._seller[at] = c, cheapest
                self._is_single[at] = (price[:, sellers] == price[:, [cheapest]]).all()
        # Fuel that is piped in has its price at another bus.
        start, end = (tables.bus_of("Link", port) for port in ("bus0", "bus1"))
        self._is_single[end[~sectors.is_electric[start] & ~sectors.is_electric[end]]] = False

    def cost_per_unit(self, component: str) -> Floats:
        """Return what each link or process pays outside the grid for one unit of its power."""
        tables = self._tables
        cost = np.zeros((len(tables.snapshots), len(tables.static(component))))
        for port in tables.ports(component):
            bus = tables.bus_of(component, port)
            cost -= np.where(bus >= 0, tables.gain(component, port) * self._price[:, bus], 0)
        return cost

    def is_unclear(self, component: str) -> Bools:
        """Tell which take their fuel from a bus with several prices, or with none of its own."""
        fuel_bus = self._sectors.sides[component].other_bus
        return (fuel_bus >= 0) & ~self._is_single[fuel_bus]

    def charge_to_plants(self, costs: dict[str, Floats], changes: Mapping[str, Floats]) -> None:
        """Move the cost of the fuel and CO2 that a change of power takes from sellers to plants."""
        tables = self._tables
        hours = tables.weightings("objective")[:, None]
        for c in (x for x in MULTI_PORTS if x in changes):
            energy = changes[c] * self._sectors.is_plant(c) * hours
            costs[c] += energy * self.cost_per_unit(c)
            for port in tables.ports(c):
                bus = tables.bus_of(c, port)
                drawn = -energy * np.nan_to_num(tables.gain(c, port))
                for at in set(self._seller).intersection(bus.tolist()):
                    component, seller = self._seller[at]
                    costs[component][:, seller] -= drawn[:, bus == at].sum(1) * self._price[:, at]
