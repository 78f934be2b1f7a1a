"""The controls that shed load or drop a fixed injection after an outage."""

import numpy as np

from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.controls import ControlGroup
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Security

#: The optional columns of loads that are read here.
SHEDDING_COLUMNS = ("shed_cost", "curtailable")


def shedding(
    tables: Tables, grid: Grid, security: Security, is_free: Bools
) -> tuple[ControlGroup, ControlGroup]:
    """Let buses shed within ``shed_limit``, or shed and dump surplus at ``shed_cost``.

    A load with a price of its own is a control of its own, in the second group. Buses that
    balance by themselves, as `is_free` says, need neither.
    """
    for column in SHEDDING_COLUMNS:
        varying = list(tables.n.components["Load"].dynamic.get(column, {}))
        refuse(varying, f"{column} cannot vary in time for the loads", "Make it static.")
    is_priced = security.shed_cost is not None
    prices = _own_prices(tables, security)
    own = np.flatnonzero(~np.isnan(prices))
    demand = np.maximum(tables.demand()[:, own], 0)
    lowest = lowest_shed_cost(tables, security)
    may_shed = (grid.electric_load > 0).any(0) & np.any(security.shed_limit)
    buses = np.flatnonzero((may_shed | is_priced) & ~is_free)
    at_buses = ControlGroup(
        component="Bus",
        names=grid.buses[buses],
        ports=[(buses, 1.0)],
        lowest=-np.inf if is_priced else 0.0,
        highest=np.maximum(grid.load - demand @ tables.at_buses("Load")[own], 0)[:, buses],
        is_shedding=True,
        is_priced=is_priced,
        relative_price=(security.shed_cost or 0) / lowest if lowest else 1.0,
        actions=("shed", "surplus"),
    )
    loads = ControlGroup(
        component="Load",
        names=tables.static("Load").index[own],
        ports=[(tables.bus_of("Load")[own], 1.0)],
        lowest=0.0,
        highest=demand,
        is_shedding=True,
        is_priced=True,
        relative_price=prices[own] / (lowest or 1),
        actions=("shed", "shed"),
    )
    return at_buses, loads


def curtailment(tables: Tables, security: Security) -> ControlGroup:
    """Let the infeed of a `curtailable` load fall as far as 0, for free."""
    own = np.flatnonzero(tables.flag("Load", "curtailable") & (security.mode == "corrective"))
    return ControlGroup(
        component="Load",
        names=tables.static("Load").index[own],
        ports=[(tables.bus_of("Load")[own], 1.0)],
        lowest=np.minimum(tables.demand()[:, own], 0),
        highest=0.0,
        actions=("curtail", "curtail"),
    )


def lowest_shed_cost(tables: Tables, security: Security) -> float | None:
    """Return the price per MWh that all others are multiples of, or None if there is none."""
    if security.shed_cost is None:
        return None
    return float(np.nanmin([security.shed_cost, *_own_prices(tables, security)]))


def warn_of_idle_shed_cost(tables: Tables, security: Security) -> None:
    """Warn of prices that a corrective run does not use."""
    names = tables.static("Load").index[~np.isnan(tables.column("Load", "shed_cost"))]
    if len(names) and security.mode == "corrective" and security.shed_cost is None:
        warn(
            f"The shed_cost of the loads {listing(names)} has no effect without "
            "Security(shed_cost=...), which prices all other loads and surplus."
        )


def _own_prices(tables: Tables, security: Security) -> Floats:
    prices = tables.column("Load", "shed_cost")
    if security.shed_cost is None:
        return np.full(len(prices), np.nan)
    names = tables.static("Load").index
    refuse(
        names[(prices <= 0) | np.isinf(prices) | (~np.isnan(prices) & (security.shed_cost == 0))],
        "A price of shedding must be finite and above 0, beside that of the loads",
        "Correct their shed_cost, or that of the criterion.",
    )
    return prices
