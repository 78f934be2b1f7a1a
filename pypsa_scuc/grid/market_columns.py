"""The private columns through which a zonal market and a redispatch reach the model.

They exist only on the copy that is solved. Windows, chunks and checkpoints carry them along.
"""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Bools, Floats, pick, widen
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import MULTI_PORTS, Tables

#: Of a bus: the number of its zone.
ZONE = "scuc_zone"
#: Of a bus: whether its zone is within a flow-based domain.
COUPLED = "scuc_coupled"
#: Of a branch, in MW: its normal rating, and the limits of its border from bus0 and from bus1.
RATING = "scuc_rating"
TRANSFER_LIMITS = ("scuc_limit_forward", "scuc_limit_backward")
#: Of a link: whether it may be loaded like its equals.
SHARES_FLOW = "scuc_shares_flow"

#: Public, of a plant: whether what it gives less in a redispatch is curtailment.
WEATHER_DEPENDENT = "weather_dependent"

#: The components that a redispatch moves.
MOVABLE = ("Generator", *MULTI_PORTS, "StorageUnit", "Store")
#: In the dispatch that it starts from: an asset's `power` in MW, and its cost in each snapshot.
POWER_BEFORE = "scuc_power_before"
COST_BEFORE = "scuc_cost_before"
#: Per MWh up and down, on top of the change in the asset's own cost. Infinite forbids the move.
MARKUPS = ("scuc_markup_up", "scuc_markup_down")
#: Of storage: whether it keeps its stored power, and its stored level too.
HOLDS_POWER = "scuc_holds_power"
HOLDS_LEVEL = "scuc_holds_level"


def redispatched(tables: Tables) -> list[str]:
    """Return the components whose cost counts from an earlier dispatch."""
    return [c.name for c in tables.n.components if COST_BEFORE in c.dynamic]


def power(tables: Tables, component: str) -> Floats:
    """Return the stored MW that an asset feeds in, or that a link takes at bus0.

    For a store behind links that is what the links feed into the grid.
    """
    own = tables.series(component, "p0" if component == "Link" else "p", 0)
    own = np.nan_to_num(own) * tables.column(component, "sign", 1)
    if component != "Store":
        return own
    sectors = Sectors(tables)
    fed_in = sectors.sides["Link"].gain * power(tables, "Link")
    through_links = fed_in @ widen(pick(sectors.store_of_link), own.shape[1])
    return np.where(sectors.first_store >= 0, through_links, own)


def has_weather_profile(c: pypsa.Components) -> pd.Series:
    """Tell which units have an availability that varies in time, and are not committable."""
    return ~c.static.committable & c.static.index.isin(c.dynamic["p_max_pu"].columns)


def follows_the_weather(tables: Tables, component: str) -> Bools:
    """Tell which generators or links depend on the weather, as declared or by their profile."""
    names = tables.static(component).index
    by_default = has_weather_profile(tables.n.components[component])[names].to_numpy(bool)
    given = tables.column(component, WEATHER_DEPENDENT)
    return np.where(np.isnan(given), by_default, given != 0)
