"""That units hold no more reserve than they offer, and areas as much as they need."""

from collections.abc import Iterator

import numpy as np

from pypsa_scuc.arrays import Bools, times
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.validation.dispatch import Dispatch, Rule, between

PROVIDERS = ("Generator", "Link", "StorageUnit")
DIRECTIONS = ("reserve_up", "reserve_down")
_REQUIREMENTS = "GlobalConstraint"


def reserve_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State the offers and the requirements. The units' own rules cover their headroom."""
    tables = dispatch.tables
    kinds = tables.static(_REQUIREMENTS).type.to_numpy(str)
    if not np.isin(kinds, DIRECTIONS).any():
        return
    for c in filter(dispatch.has, PROVIDERS):
        for kind in DIRECTIONS:
            offered = times(tables.series(c, f"{kind}_max_pu", np.inf), dispatch.capacity(c))
            yield between("reserve", c, dispatch.reserve(c, kind)[0], 0, offered)

    may_fall_short = np.isfinite(tables.price(_REQUIREMENTS, "shortfall_cost"))
    held = dispatch.result(_REQUIREMENTS, "shortfall") * may_fall_short
    needed = tables.column(_REQUIREMENTS, "constant", 0) + tables.series(_REQUIREMENTS, "p_set", 0)
    load_share = tables.series(_REQUIREMENTS, "load_share", 0)
    demand = tables.series("Load", "p_set") * -tables.column("Load", "sign")
    sectors = Sectors(tables)
    outputs = {"Generator": dispatch.power("Generator"), "Link": sectors.electric_power("Link")}
    for rule in np.flatnonzero(np.isin(kinds, DIRECTIONS)):
        area = tables.labels(_REQUIREMENTS, "reserve_area")[rule]
        for c in PROVIDERS:
            held[:, rule] += dispatch.result(c, kinds[rule]) @ _in_area(tables, sectors, c, area)
        needed[:, rule] += load_share[:, rule] * (demand @ _in_area(tables, sectors, "Load", area))
        for c in outputs if tables.flag(_REQUIREMENTS, "largest_unit")[rule] else ():
            loss = outputs[c] + dispatch.result(c, "reserve_up")
            largest = loss[:, _in_area(tables, sectors, c, area)].max(1, initial=0)
            needed[:, rule] = np.maximum(needed[:, rule], largest)
    yield Rule("reserve", _REQUIREMENTS, needed, held, np.isin(kinds, DIRECTIONS))


def _in_area(tables: Tables, sectors: Sectors, component: str, area: str) -> Bools:
    bus = sectors.grid_bus(component)
    counts = sectors.gives_reserve(component) if component in ("Generator", "Link") else bus >= 0
    labels = tables.labels("Bus", "reserve_area")[bus]
    if component in PROVIDERS:
        own = tables.labels(component, "reserve_area")
        labels = np.where(own == "", labels, own)
    return counts & ((labels == area) | (area == ""))
