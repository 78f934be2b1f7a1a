"""Loads that a converter has switched off, because no running unit could reach them."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.converters.builder import CUT_OFF
from pypsa_scuc.grid.tables import BRANCHES
from pypsa_scuc.grid.topology import Topology


def reconnect_loads(n: pypsa.Network) -> list[str]:
    """Switch on those that a unit can now reach, and return their names."""
    conversion = n.meta.get("conversion", {})
    notes = dict(conversion.get("notes", {}))
    keys = notes.pop(CUT_OFF, [])
    loads = n.components["Load"].static
    if not keys or "source_index" not in loads:
        return []
    buses = n.components["Bus"].static.index
    branches = pd.concat(n.components[c].static.query("active") for c in (*BRANCHES, "Link"))
    bus0, bus1 = (buses.get_indexer(branches[x]) for x in ("bus0", "bus1"))
    island = pd.Series(Topology(bus0, bus1, np.ones(len(buses), bool)).area, buses)
    units = n.components["Generator"].static.query("active and p_max_pu > 0")
    key = loads.source_table.astype(str) + " " + loads.source_index.astype(str)
    key = key.mask(loads.source_table == "dcline", key + " loss")
    reached = key[key.isin(keys) & loads.bus.map(island).isin(island[units.bus])]
    loads.loc[reached.index, "active"] = True
    if left := sorted(set(keys) - set(reached)):
        notes[CUT_OFF] = left
    # A new dict, as copies of a network may share the old one.
    n.meta = n.meta | {"conversion": conversion | {"notes": notes}}
    return list(reached.index)
