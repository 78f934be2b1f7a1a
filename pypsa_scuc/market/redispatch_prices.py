"""What each asset is paid for moving, restated as markups on its own cost."""

from numbers import Real

import numpy as np
import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Floats, times
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import BRANCHES, LEVELS, MULTI_PORTS, Tables
from pypsa_scuc.market.copies import set_series
from pypsa_scuc.market.fuel_prices import FuelPrices
from pypsa_scuc.messages import listing, refuse, warn

PRICES = ("redispatch_cost_up", "redispatch_cost_down")
#: Per MWh. Prices that were meant to cancel may differ by this much.
_ROUNDING = 1e-9


def set_markups(tables: Tables, markup: float) -> None:
    """Write the markups on the private copy, and take off it the costs that prices replace."""
    if not isinstance(markup, Real) or not 0 <= float(markup) < np.inf:
        raise ValueError(
            f"markup is one price per MWh, 0 or more, not {markup!r}. A negative one would pay for "
            f"moving a unit up and down at once. For single units, set {' and '.join(PRICES)}."
        )
    refuse(
        [c for c in ("Load", *BRANCHES) if not np.isnan(_prices(tables, c)).all()],
        f"{' and '.join(PRICES)} are for generators, links and storage, not for",
        "Remove them. A load that may be shed takes an unserved_cost.",
    )
    sectors = Sectors(tables)
    prices = {c: _prices(tables, c) for c in market_columns.MOVABLE if len(tables.static(c))}
    if "Store" in prices:
        prices["Store"] = _on_first_stores(tables, sectors, prices["Store"])
    defaults = {c: _default_markups(tables, sectors, c, markup) for c in prices}
    for c, given in prices.items():
        _drop_replaced_costs(tables, c, ~np.isnan(given))
    _clear_cost(tables, "Link", tables.static("Link").index[_has_priced_store(tables, sectors)])
    for c, given in prices.items():
        own_cost = tables.series(c, "marginal_cost") / tables.column(c, "sign", 1)
        scale: Floats | float = 1.0
        if c in MULTI_PORTS:
            # Prices are for a MWh in the grid, and the model counts the power at bus0.
            side = sectors.sides[c]
            scale = np.where(sectors.is_plant(c), np.abs(side.gain), side.scale)
            given = np.where(sectors.is_plant(c) & (side.gain < 0), given[::-1], given)
            own_cost = own_cost + _replaced_fuel_cost(tables, sectors, c, ~np.isnan(given), markup)
        priced = times(given, scale) + np.array([-own_cost, own_cost])
        up, down = np.where(np.isnan(given), defaults[c] * scale, priced)
        with np.errstate(invalid="ignore"):
            pays = ~(up + down >= -_ROUNDING)
        refuse(
            tables.static(c).index[pays.any(0)],
            f"These {c} assets pay back more for 1 MWh down than they are paid for 1 MWh up, so "
            "moving them up and down at once would earn money",
            f"Make {' + '.join(PRICES)} at least 0. A refund is negative.",
        )
        for attr, values in zip(market_columns.MARKUPS, (up, down)):
            set_series(tables, c, attr, values)


def _prices(tables: Tables, component: str) -> Floats:
    return np.array([tables.series(component, attr) for attr in PRICES])


def _is_priced(tables: Tables, component: str) -> Bools:
    return np.asarray(~np.isnan(_prices(tables, component)).all((0, 1)))


def _has_priced_store(tables: Tables, sectors: Sectors) -> Bools:
    """Tell which links charge or discharge a store that has prices."""
    is_behind_links = sectors.first_store >= 0
    priced = sectors.first_store[is_behind_links & _is_priced(tables, "Store")]
    return np.isin(sectors.store_of_link, priced)


def _default_markups(tables: Tables, sectors: Sectors, c: str, markup: float) -> Floats:
    """Return the markup of each asset where it has no price. An infinite one holds its power."""
    if c == "Generator":
        return np.where(sectors.grid_bus(c) >= 0, markup, 0.0)
    if c == "StorageUnit":
        return np.full(len(tables.static(c)), np.inf)
    if c == "Store":
        first = sectors.first_store
        is_converter = sectors.store_of_link >= 0
        by_links = np.isin(first, sectors.store_of_link[is_converter & _is_priced(tables, "Link")])
        is_priced = _is_priced(tables, c)[first] & (first >= 0)
        is_first = first == np.arange(len(first))
        follows = sectors.is_tally | np.where(is_priced, ~is_first, by_links)
        return np.where(follows, 0.0, np.inf)
    markups = np.where(sectors.is_plant(c), markup, 0.0)
    if c == "Link":
        markups[(sectors.store_of_link >= 0) & ~_has_priced_store(tables, sectors)] = np.inf
    return markups


def _on_first_stores(tables: Tables, sectors: Sectors, prices: Floats) -> Floats:
    """Leave the prices of several stores behind the same links with the first, as they are one."""
    first = sectors.first_store
    is_further = (first >= 0) & (first != np.arange(len(first)))
    agrees = np.isclose(prices, prices[..., first], equal_nan=True).all((0, 1))
    refuse(
        tables.static("Store").index[is_further & ~agrees],
        "These stores have other redispatch costs than another store behind the same links",
        "Give them all the same.",
    )
    return np.where(is_further, np.nan, prices)


def _replaced_fuel_cost(
    tables: Tables, sectors: Sectors, c: str, is_priced: Bools, markup: float
) -> Floats:
    """Return the plants' cost of fuel and CO2 for one unit of power, which a price replaces too."""
    names = tables.static(c).index
    is_plant = sectors.is_plant(c)
    has_price = is_plant & is_priced.any((0, 1))
    fuel = FuelPrices(tables, sectors)
    if (is_unclear := has_price & fuel.is_unclear(c)).any():
        warn(
            f"The fuel of {listing(names[is_unclear])} has no single price, so their redispatch "
            "costs replace only the lowest at their buses. What it costs beyond that is added."
        )
    has_curve = names.isin(tables.piecewise_assets(c, "efficiency"))
    if (is_inexact := is_plant & has_curve & (has_price | bool(markup))).any():
        warn(
            f"{listing(names[is_inexact])} have a piecewise efficiency. Their markup and "
            "redispatch costs are paid on the MWh that the column efficiency gives."
        )
    return fuel.cost_per_unit(c) * is_plant


def _drop_replaced_costs(tables: Tables, component: str, is_priced: Bools) -> None:
    """Clear the cost of energy where it is not one price for each MWh up and down."""
    names = tables.static(component).index
    if component in LEVELS:
        # A storage unit pays its marginal cost on discharging only.
        _clear_cost(tables, component, names[is_priced.any((0, 1))])
        return
    has_curve = names.isin(tables.piecewise_assets(component, "marginal_cost"))
    has_curve |= tables.series(component, "marginal_cost_quadratic", 0).any(0)
    for number in tables.numbered(component, "marginal_cost"):
        has_curve |= ~np.isnan(tables.series(component, f"marginal_cost{number}")).all(0)
    is_replaced = has_curve & is_priced.any((0, 1))
    refuse(
        names[is_replaced & ~is_priced.all((0, 1))],
        f"These {component} assets have a cost curve, which their redispatch costs replace in part",
        f"Give both {' and '.join(PRICES)} for all snapshots, or neither.",
    )
    _clear_cost(tables, component, names[is_replaced])


def _clear_cost(tables: Tables, component: str, names: pd.Index) -> None:
    if names.empty:
        return
    c = tables.n.components[component]
    cleared = {"marginal_cost": 0.0, "marginal_cost_quadratic": 0.0}
    for number in tables.numbered(component, "marginal_cost"):
        cleared |= {f"marginal_cost{number}": np.nan, f"p_pu{number}": np.nan}
    for attr, value in cleared.items():
        if attr in c.static:
            c.static[attr] = c.static[attr].mask(c.static.index.isin(names), value)
        if attr in c.dynamic:
            c.dynamic[attr] = c.dynamic[attr].drop(columns=names, errors="ignore")
    curves = compat.piecewise_of(tables.n, component)
    if not curves.get("marginal_cost", pd.DataFrame()).empty:
        own = curves["marginal_cost"]
        curves["marginal_cost"] = own.loc[:, ~own.columns.get_level_values(0).isin(names)]
