"""The zone of each bus."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import pandas as pd

from pypsa_scuc.arrays import Ints
from pypsa_scuc.grid.network import read_grid
from pypsa_scuc.grid.sectors import electric_buses
from pypsa_scuc.grid.tables import Tables, as_labels
from pypsa_scuc.messages import listing, nearest, refuse

#: The column of the buses in which a market leaves its zones.
MARKET_ZONE = "market_zone"
#: A column of the buses, or a zone for each bus.
Zones: TypeAlias = str | pd.Series | Mapping[str, Hashable] | None


def zones_of(tables: Tables, zones: Zones) -> pd.Series:
    """Return the name of each bus's zone, as text. It may be empty outside the electric grid."""
    buses = tables.static("Bus")
    if zones is None:
        return pd.Series(as_labels(pd.Series(read_grid(tables).topology.area)), buses.index)
    if isinstance(zones, str):
        if zones not in buses:
            raise ValueError(f"n.buses has no column {zones!r}.{nearest(zones, buses.columns)}")
        zones = buses[zones]
    if not isinstance(zones, pd.Series | Mapping):
        raise ValueError("zones is the name of a column of n.buses, or a Series by bus.")
    given = pd.Series(zones).rename(str)
    refuse(given.index[given.index.duplicated()], "zones names these buses twice", "Keep one.")
    refuse(given.index.difference(buses.index), "zones names unknown buses", "Leave them out.")
    zone = pd.Series(as_labels(given.reindex(buses.index)), buses.index)
    is_missing = electric_buses(tables) & (zone.str.strip() == "")
    refuse(zone.index[is_missing], "These buses have no zone", "Give each electric bus one.")
    return zone


def find_zones(given: Iterable[Hashable], names: pd.Index, option: str) -> Ints:
    """Return the positions of the zones that an option names."""
    labels = as_labels(pd.Series(list(given), dtype=object))
    refuse(
        [x for x in labels if x not in names],
        f"{option} names zones that do not exist",
        f"The zones are {listing(names)}.",
    )
    return names.get_indexer(labels)


def links_between(tables: Tables, zone: pd.Series) -> pd.Index:
    """Return the active links from an electric bus in one zone to one in another."""
    start, end = (tables.bus_of("Link", x) for x in ("bus0", "bus1"))
    is_electric = electric_buses(tables)
    crosses = zone.to_numpy()[start] != zone.to_numpy()[end]
    return tables.static("Link").index[crosses & is_electric[start] & is_electric[end]]
