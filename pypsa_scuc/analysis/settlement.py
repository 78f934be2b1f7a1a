"""Prices, and who pays whom (Ramesh, Li and Hedman, 2022)."""

from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.interfaces import lift_emergency_limits
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, ONE_PORTS, Tables
from pypsa_scuc.model.costs import steps
from pypsa_scuc.model.reserves import PROVIDERS, TYPES, in_area
from pypsa_scuc.results.assessment import stored
from pypsa_scuc.results.cost_parts import average_curve_cost, commitment_costs

_COLUMNS = ["energy", "revenue", "reserve_revenue", "cost", "make_whole"]


@dataclass(frozen=True, eq=False, repr=False)
class Settlement:
    """A schedule settled at its nodal prices. Money is in currency units over the horizon.

    Attributes
    ----------
    prices : pandas.DataFrame
        Per MWh, by snapshot. ``prices["energy"]``, ``["congestion"]`` (of the intact grid, with
        any marginal losses) and ``["security"]`` (after outages) each have a column for every bus,
        and sum to ``marginal_price``.
    assets : pandas.DataFrame
        By component and name: the net ``energy`` given to the grid in MWh, its ``revenue``, and
        the ``reserve_revenue``. Generators also have their ``cost``, and the ``make_whole``
        payment that covers what their revenues leave of it.
    totals : pandas.Series
        ``load_payment``, which is the sum of ``generator_revenue``, ``storage_revenue``,
        ``congestion_rent``, ``link_rent`` and ``surplus_revenue``; then ``reserve_payment``,
        ``make_whole`` and ``contingency_congestion_cost``. After a run with switching there is
        also ``contingency_congestion_cost_without_switching``, which may be infinite.
    """

    prices: pd.DataFrame
    assets: pd.DataFrame
    totals: pd.Series

    def __repr__(self) -> str:
        return self.totals.to_string(float_format="{:,.2f}".format)


def settle(study: Study, contingency_cost: bool) -> Settlement:
    """Settle the schedule of a result."""
    if study.is_redispatch:
        raise ValueError(
            "A redispatch is paid at cost, and not at nodal prices. See redispatch_summary()."
        )
    tables = single(study.n, study.snapshots)
    buses = tables.static("Bus").index
    hours = tables.weightings("objective")
    series = tables.n.components["Bus"].dynamic
    price, congestion, security = (
        series.get(f"marginal_price{x}", pd.DataFrame()).reindex(
            index=tables.snapshots, columns=buses, fill_value=0.0
        )
        for x in ("", "_congestion", "_security")
    )
    if not has_prices(study):
        raise ValueError("The run was stopped before it had prices. Solve again with more time.")
    parts = {
        "energy": price - congestion - security,
        "congestion": congestion,
        "security": security,
    }
    value = np.nan_to_num(price.to_numpy()) * hours[:, None]
    kinds = (*ONE_PORTS, *MULTI_PORTS, *BRANCHES, "Bus")
    assets = pd.concat({c: _accounts(tables, c, value) for c in kinds}, names=["component", "name"])
    of_kind = assets.index.get_level_values(0)
    assets = assets[(of_kind != "Bus") | (assets.energy != 0)]

    def revenue(*components: str) -> float:
        return assets.revenue[assets.index.get_level_values(0).isin(components)].sum()

    totals = {
        "load_payment": -revenue("Load"),
        "generator_revenue": revenue("Generator"),
        "storage_revenue": revenue("StorageUnit", "Store"),
        "congestion_rent": revenue(*BRANCHES),
        "link_rent": revenue(*MULTI_PORTS),
        "surplus_revenue": revenue("Bus"),
        "reserve_payment": assets.reserve_revenue.sum(),
        "make_whole": assets.make_whole.sum(),
        "contingency_congestion_cost": nan,
    }
    if contingency_cost:
        totals |= _congestion_costs(study)
    return Settlement(
        pd.concat(parts, axis=1, names=["part", "bus"]), assets, pd.Series(totals) + 0.0
    )


def _congestion_costs(study: Study) -> dict[str, float]:
    """Return what the limits after outages cost, also without switching if the run had it."""

    def cost(n: pypsa.Network, **changes: Any) -> float:
        security = replace(study.solved.security, switching=0, switchable=None, **changes)
        result = study.variant(security, n).result
        return (
            nan if result is None else inf if result.condition == "infeasible" else result.objective
        )

    lifted = compat.working_copy(study.n)
    lift_emergency_limits(lifted)
    unlimited = cost(lifted, monitored=[])
    costs = {"contingency_congestion_cost": study.solved.objective - unlimited}
    if study.solved.security.switching:
        costs["contingency_congestion_cost_without_switching"] = cost(study.n) - unlimited
    return costs


def has_prices(study: Study) -> bool:
    """Tell whether the last LP of the run has finished."""
    prices = study.n.components["Bus"].dynamic["marginal_price"].reindex(study.snapshots)
    counted = study.n.snapshot_weightings.objective.loc[study.snapshots].to_numpy() > 0
    return not prices[counted].isna().any(axis=None)


def _accounts(tables: Tables, c: str, value: Floats) -> pd.DataFrame:
    """Return the money of one component. `value` is the price times the snapshot's weight."""
    hours = tables.weightings("objective")
    table = tables.static(c)
    if c == "Bus":
        ports = [(np.arange(len(table)), -stored(tables, c, "surplus"))]
    elif c in ONE_PORTS:
        ports = [(tables.bus_of(c), stored(tables, c, "p") * tables.column(c, "sign", 1))]
    else:
        ports = [(tables.bus_of(c, x), -stored(tables, c, f"p{x[3:]}")) for x in tables.ports(c)]
    accounts = pd.DataFrame(nan, table.index.astype(object), _COLUMNS)
    accounts["energy"] = sum(hours @ (power * (bus >= 0)) for bus, power in ports)
    accounts["revenue"] = sum((value[:, bus] * power * (bus >= 0)).sum(0) for bus, power in ports)
    if c in PROVIDERS:
        accounts["reserve_revenue"] = hours @ _reserve_revenue(tables, c)
    if c == "Generator":
        accounts["cost"] = _running_cost(tables)
        loss = (accounts.cost - accounts.revenue - accounts.reserve_revenue).clip(lower=0)
        accounts["make_whole"] = loss.mask(is_load_shedding(table), 0)
    return accounts


def _reserve_revenue(tables: Tables, c: str) -> Floats:
    rules = tables.static("GlobalConstraint")
    prices = tables.n.components["GlobalConstraint"].dynamic.get("marginal_price", pd.DataFrame())
    prices = prices.reindex(index=tables.snapshots, columns=rules.index).fillna(0).to_numpy(float)
    earned = np.zeros((len(tables.snapshots), len(tables.static(c))))
    for rule in np.flatnonzero(rules.type.isin(TYPES.values())).tolist():
        held = stored(tables, c, rules.type.iloc[rule]) * in_area(tables, c, rule)
        earned += held * prices[:, [rule]]
    return earned


def _running_cost(tables: Tables) -> Floats:
    """Return what each generator's schedule costs, without investment."""
    c = "Generator"

    def price(attr: str) -> Floats:
        return tables.series(c, attr, 0)

    p = stored(tables, c, "p")
    linear = price("marginal_cost")
    if curved := tables.piecewise_assets(c, "marginal_cost"):
        linear = np.where(tables.static(c).index.isin(curved), average_curve_cost(tables), linear)
    hourly = linear * p + price("marginal_cost_quadratic") * p**2
    hourly += sum(price(f"{kind}_cost") * stored(tables, c, kind) for kind in TYPES.values())
    for at, rise in steps(tables, "marginal_cost", "p_pu"):
        hourly += rise * np.fmax(p - times(at, tables.column(c, "p_nom")), 0)
    return tables.weightings("objective") @ hourly + sum(commitment_costs(tables, c).values())
