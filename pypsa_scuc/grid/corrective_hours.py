"""``corrective_hours``: storage counts after an outage only for the energy that it holds."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.grid.controls import Controls, StoredEnergy
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, Tables
from pypsa_scuc.messages import listing, refuse, warn

HOURS = "corrective_hours"


def stored_energy(tables: Tables, sectors: Sectors, controls: Controls) -> list[StoredEnergy]:
    """Return the levels that bound how far storage can move."""
    found = []
    for c in LEVELS:
        hours = tables.series(c, HOURS, 0)
        names = tables.static(c).index
        is_wrong = ((hours < 0) | np.isinf(hours)).any(0)
        refuse(names[is_wrong], f"{HOURS} is negative or infinite for", "Set it to 0 or more.")
        if not hours.any():
            continue
        control, storage = _moving(tables, sectors, controls, c)
        has_hours = hours[:, storage].any(0)
        control, storage = control[has_hours], storage[has_hours]
        if c == "StorageUnit":
            efficiencies = [tables.series(c, f"efficiency_{x}") for x in ("dispatch", "store")]
            drawn = np.array([1 / efficiencies[0].clip(1e-9), -efficiencies[1]])[..., storage]
            ends = np.array([0 * hours, tables.series(c, "max_hours")])
        else:
            _refuse_shared(tables, control, storage)
            drawn = _drawn_by_links(tables, controls, control, storage)
            ends = np.array([tables.series(c, f"e_{x}_pu") for x in ("min", "max")])
        found.append(
            StoredEnergy(c, storage, control, drawn * hours[:, storage], ends[..., storage])
        )
    return found


def warn_of_hours(tables: Tables, sectors: Sectors, controls: Controls) -> None:
    """Warn of storage that can move without the column, and of the column where none can."""
    unbounded, idle = [], []
    for c in LEVELS:
        names = tables.static(c).index
        hours = tables.series(c, HOURS)
        moves = np.isin(np.arange(len(names)), _moving(tables, sectors, controls, c)[1])
        # Fuel and CO2 are only tallied, unless the user says otherwise.
        is_storage = sectors.first_store >= 0 if c == "Store" else True
        unbounded += list(names[moves & is_storage & np.isnan(hours).any(0)])
        idle += list(names[~moves & (hours > 0).any(0)])
    if unbounded:
        warn(
            f"After an outage {listing(unbounded)} are bound by their power alone, even if empty "
            f"or full. Set {HOURS} to the hours that a remedial action must last, or to 0."
        )
    if idle:
        warn(
            f"The {HOURS} of {listing(idle)} has no effect, since they cannot move after an "
            "outage. Give a ramp_limit_corrective to a storage unit, or to the links of a store."
        )


def _moving(tables: Tables, sectors: Sectors, controls: Controls, c: str) -> tuple[Ints, Ints]:
    """Return the controls that can move the level of some storage, and which that is of each."""
    component = "Link" if c == "Store" else c
    can_move: Bools = np.any(controls.ramps, axis=(0, 1, 2))
    control = np.flatnonzero(can_move & np.array([x == component for x, _ in controls.names], bool))
    storage = tables.static(component).index.get_indexer([controls.names[i][1] for i in control])
    if c == "StorageUnit":
        return control, storage
    bus = tables.bus_of("Store")
    at_ports = sum(tables.at_buses("Link", port) for port in tables.ports("Link"))
    link, stores = sp.csr_array(at_ports)[storage][:, bus].nonzero()
    is_outside_grid = ~sectors.is_electric[bus[stores]]
    return control[link[is_outside_grid]], stores[is_outside_grid]


def _refuse_shared(tables: Tables, control: Ints, stores: Ints) -> None:
    """Refuse energy that several controls or stores share, since each has its own bound."""
    bus = tables.bus_of("Store")
    is_shared = np.bincount(bus)[bus[stores]] > 1
    for own in (control, stores):
        is_shared |= np.bincount(own)[own] > 1
    refuse(
        tables.static("Store").index[np.unique(stores[is_shared])],
        f"{HOURS} cannot be kept for these stores, which share their bus or their links",
        "Each must be alone at its bus, and behind one link that moves, or behind a charger and a "
        "discharger of fixed size that fail together. Write them as storage units.",
    )


def _drawn_by_links(tables: Tables, controls: Controls, control: Ints, stores: Ints) -> Floats:
    """Return the MW out of each store, for a unit's rise and for a unit's fall of its control."""
    links: pd.Index = tables.static("Link").index
    rising = links.get_indexer([controls.names[i][1] for i in control])
    falling = rising.copy()
    for place, i in enumerate(control.tolist()):
        group = controls.group_of[i]
        if group.chargers is not None:
            falling[place] = links.get_loc(
                group.chargers[group.names.get_loc(controls.names[i][1])]
            )

    def into_store(own: Ints) -> Floats:
        bus = tables.bus_of("Store")[stores]
        ports = tables.ports("Link")
        gains = [
            tables.gain("Link", x)[:, own] * (tables.bus_of("Link", x)[own] == bus) for x in ports
        ]
        return np.sum(gains, axis=0)

    for_rise = -into_store(rising) / controls.scale[:, control]
    return np.array([for_rise, np.where(falling == rising, -for_rise, -into_store(falling))])
