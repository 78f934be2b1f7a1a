"""A redispatch: the same run, with costs that count from the dispatch that a network holds."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, MULTI_PORTS, Tables
from pypsa_scuc.market import outcome
from pypsa_scuc.market.copies import Horizon, copy_with_schedule, private_copy, set_series
from pypsa_scuc.market.fuel_prices import FuelPrices
from pypsa_scuc.market.redispatch_prices import PRICES, set_markups
from pypsa_scuc.market.starting_dispatch import (
    check_balanced,
    complete_status,
    dispatch_of,
    hold_storage,
)
from pypsa_scuc.messages import lacked_costs, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.cost_parts import average_curve_cost
from pypsa_scuc.results.result import REDISPATCH, SecurityResult
from pypsa_scuc.results.writing import store
from pypsa_scuc.validation.cost import operating_costs

#: The components that have a cost of operation.
_COSTED = (*market_columns.MOVABLE, "Load", "Bus", "GlobalConstraint")


def redispatch(
    n: pypsa.Network, security: Security, markup: float, given: dict[str, Any]
) -> tuple[pypsa.Network, SecurityResult]:
    """Return a solved copy, or `n` itself if there is no schedule, and the result."""
    horizon = Horizon.read(given)
    tables = private_copy(n, horizon)
    check_balanced(tables)
    complete_status(tables)
    _warn_of_units_partly_on(tables, horizon)
    if markup == 0 and _lacks_costs(tables):
        warn("The units have no costs, so the redispatch moves the fewest MWh, at a markup of 1.")
        markup = 1
    set_markups(tables, markup)
    hold_storage(tables)
    before = _quantities(tables)
    by_asset, by_part = _costs(tables)
    for c, cost in by_asset.items():
        set_series(tables, c, market_columns.COST_BEFORE, cost)
        if c in market_columns.MOVABLE:
            set_series(tables, c, market_columns.POWER_BEFORE, market_columns.power(tables, c))
    result = horizon.solve(tables.n, security)
    result = replace(result, arguments=[*result.arguments, REDISPATCH])
    if result.status != "ok":
        return n, replace(result, reason=result.reason + _advice(tables, result))
    # The run has taken the whole earlier cost off the operation.
    by_part["operation"] -= by_part.sum()
    result = replace(result, costs=result.costs - by_part.reindex(result.costs.index).fillna(0))
    secure = copy_with_schedule(n, tables, result.objective)
    if outcome.recall(n, is_redispatch=False) is None:
        secure.meta.pop(outcome.KEY, None)
    _write_changes(secure, tables, before)
    storage.keep(secure, result)
    return secure, result


def cost_of(n: pypsa.Network, snapshots: pd.Index) -> float:
    """Return the cost of the dispatch that a network holds."""
    tables = single(n, snapshots)
    complete_status(tables)
    return float(_costs(tables)[1].sum())


def _lacks_costs(tables: Tables) -> bool:
    """Tell whether every move would be free, since all units still have a converter's price."""
    can_run = tables.series("Generator", "p_max_pu") != 0
    has_prices = any(x in tables.static("Generator") for x in PRICES)
    costs = tables.series("Generator", "marginal_cost")[can_run]
    return lacked_costs(tables.n.meta) and not has_prices and bool((costs == 1).all())


def _warn_of_units_partly_on(tables: Tables, horizon: Horizon) -> None:
    is_chosen = "linearized_unit_commitment" in horizon.arguments.model
    if dispatch_of(tables).is_linearized and not is_chosen:
        warn(
            "The dispatch has units that are partly on, so the redispatch also pays for making "
            "them whole. Pass linearized_unit_commitment=True to keep them so, or False."
        )


def _quantities(tables: Tables) -> dict[tuple[str, str], Floats]:
    """Return what a redispatch changes, by the component and the series that gets the change."""
    dispatch = dispatch_of(tables)
    sectors = Sectors(tables)
    found = {
        (c, "redispatch"): market_columns.power(tables, c)
        for c in market_columns.MOVABLE
        if dispatch.has(c)
    }
    for c in filter(dispatch.has, MULTI_PORTS):
        at_bus0 = found[c, "redispatch"]
        found[c, "redispatch"] = np.where(sectors.is_plant(c), sectors.electric_power(c), at_bus0)
    if any(np.isfinite(tables.price("Load", x)).any() for x in ("unserved_cost", "marginal_value")):
        found["Load", "redispatch"] = dispatch.result("Load", "unserved")
    for c in market_columns.MOVABLE:
        if tables.flag(c, "committable").any():
            found[c, "redispatch_status"] = dispatch.status(c)
    return found


def _costs(tables: Tables) -> tuple[dict[str, Floats], pd.Series]:
    """Return the cost of the stored dispatch by snapshot and asset, and by part."""
    dispatch = dispatch_of(tables)
    shapes = {c: (len(tables.snapshots), len(tables.static(c))) for c in _COSTED if dispatch.has(c)}
    by_asset: dict[str, Floats] = {c: np.zeros(shape) for c, shape in shapes.items()}
    by_part = {"operation": 0.0}
    for component, part, cost in operating_costs(dispatch):
        by_asset[component] += cost
        by_part[part] = by_part.get(part, 0) + cost.sum()
    if not np.isfinite(list(by_part.values())).all():
        raise ValueError(
            "The cost of the stored dispatch is open, since a unit with start-up steps is partly "
            "on. Solve it without linearized_unit_commitment, or drop the steps."
        )
    return by_asset, pd.Series(by_part)


def _write_changes(
    secure: pypsa.Network, solved: Tables, before: dict[tuple[str, str], Floats]
) -> None:
    after = _quantities(solved)
    costs = _costs(solved)[0]
    moved = (c for c in MULTI_PORTS if c in costs)
    changes = {
        c: market_columns.power(solved, c) - solved.series(c, market_columns.POWER_BEFORE)
        for c in moved
    }
    FuelPrices(solved, Sectors(solved)).charge_to_plants(costs, changes)
    for (c, attr), values in before.items():
        store(secure, solved, c, attr, after[c, attr] - values)
        if attr == "redispatch":
            store(secure, solved, c, "redispatch_cost", costs[c])
    # The restatement lacks the curves that the prices of a redispatch have replaced.
    if not compat.piecewise_of(secure, "Generator").get("marginal_cost", pd.DataFrame()).empty:
        average = average_curve_cost(Tables(secure, solved.snapshots))
        store(secure, solved, "Generator", "marginal_cost_piecewise_opt", average)


def _advice(tables: Tables, result: SecurityResult) -> str:
    if result.condition != "infeasible":
        return ""
    advice = ""
    if np.isfinite(tables.series("Generator", "p_set")).any():
        advice += " Generators with a p_set cannot move."
    if any(tables.flag(c, market_columns.HOLDS_POWER).any() for c in LEVELS):
        advice += f" Storage holds its schedule unless it has {' and '.join(PRICES)}."
    return advice
