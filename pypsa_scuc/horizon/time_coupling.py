"""What in a network joins one snapshot to another."""

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, times
from pypsa_scuc.grid.tables import LEVELS, MULTI_PORTS, Tables
from pypsa_scuc.model.unit_rows import COMMITTABLE


def time_couplings(tables: Tables) -> list[str]:
    """Return a few words for each kind of coupling that the network has."""
    energy_limits = [tables.column("Generator", f"e_sum_{x}") for x in ("min", "max")]
    found = {
        "storage": any(len(tables.static(c)) for c in LEVELS),
        "commitment": any(tables.flag(c, "committable").any() for c in COMMITTABLE),
        "maintenance": any(tables.flag(c, "maintainable").any() for c in COMMITTABLE),
        "ramp limits": not all(ramps_freely(tables, c).all() for c in COMMITTABLE),
        "energy limits": np.isfinite(energy_limits).any(),
        "delays": any(tables.has_delay(c).any() for c in MULTI_PORTS),
        "extendable assets": tables.has_extendable_assets,
        "global constraints": not tables.static("GlobalConstraint").empty,
    }
    return [name for name, is_there in found.items() if is_there]


def ramps_freely(tables: Tables, component: str) -> Bools:
    """Tell which units have no ramp limit, or one that covers their whole range."""
    limits = []
    for direction, event in (("up", "start_up"), ("down", "shut_down")):
        limit = tables.series(component, f"ramp_limit_{direction}")
        # Where only the limit of the event is set, PyPSA takes the other one to be 1.
        has_event = ~np.isnan(tables.column(component, f"ramp_limit_{event}"))
        unset = np.where(has_event & np.isnan(limit).any(0), 1, np.inf)
        limits.append(np.fmin(np.fmin.reduce(limit, initial=np.inf), unset))
    tightest = np.minimum(*limits)
    is_plain = ~tables.flag(component, "committable") & ~tables.flag(component, "p_nom_extendable")
    p_nom = tables.column(component, "p_nom")
    # The first ramp starts from zero, from `p_init`, or from a stored dispatch.
    stored = tables.n.components[component].dynamic["p0" if component == "Link" else "p"]
    names = tables.static(component).index
    reached = [
        np.zeros(len(names)),
        tables.column(component, "p_init", 0),
        *(pd.Series(x, dtype=float).reindex(names) for x in (stored.min(), stored.max())),
        times(tables.series(component, "p_min_pu").min(0, initial=0), p_nom),
        times(tables.series(component, "p_max_pu").max(0, initial=0), p_nom),
    ]
    span = np.nanmax(reached, axis=0) - np.nanmin(reached, axis=0)
    covers = times(tightest, p_nom) >= span - tolerances.PRIMAL
    return np.isinf(tightest) | (is_plain & covers)
