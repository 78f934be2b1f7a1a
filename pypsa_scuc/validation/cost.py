"""The cost of a schedule, added up from its tables."""

from collections.abc import Iterator

import numpy as np
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.tables import BRANCHES, NOMINAL
from pypsa_scuc.validation.dispatch import UNITS, Dispatch, previous
from pypsa_scuc.validation.held_reserves import DIRECTIONS, PROVIDERS

_DISPATCHED = (*UNITS, "StorageUnit", "Store")
#: The component, the result, the column with its price per hour, and its part of the costs.
_PRICED = (
    ("StorageUnit", "state_of_charge", "marginal_cost_storage", "operation"),
    ("StorageUnit", "spill", "spill_cost", "operation"),
    ("Store", "e", "marginal_cost_storage", "operation"),
    ("Load", "unserved", "unserved_cost", "unserved_load"),
    ("Bus", "surplus", "surplus_cost", "surplus"),
    ("GlobalConstraint", "shortfall", "shortfall_cost", "reserve_shortfall"),
    *((c, kind, f"{kind}_cost", "reserve") for c in PROVIDERS for kind in DIRECTIONS),
)


def total_cost(n: pypsa.Network, scenarios: list[Dispatch]) -> float:
    """Return the objective with its constant, or NaN if the tables do not determine it."""
    weights = np.array([x.tables.weight for x in scenarios])
    operation = np.array([sum(cost.sum() for *_, cost in operating_costs(x)) for x in scenarios])
    investment = np.array([_investment_cost(x) for x in scenarios])
    expected = weights @ operation
    if n.has_risk_preference:
        # The conditional value at risk of Rockafellar and Uryasev (2000).
        excess = np.maximum(operation - operation[:, None], 0) @ weights
        at_risk = (operation + excess / (1 - n.risk_preference["alpha"])).min()
        expected += n.risk_preference["omega"] * (at_risk - expected)
    return float(weights @ investment + expected)


def operating_costs(dispatch: Dispatch) -> Iterator[tuple[str, str, Floats]]:
    """Yield a component, a part of ``result.costs``, and its cost by snapshot and asset."""
    tables = dispatch.tables
    hours = tables.n.snapshot_weightings.objective.loc[tables.snapshots].to_numpy()
    weight = (hours * _period_weights(dispatch))[:, None]
    for component, part, hourly in _hourly_costs(dispatch):
        if dispatch.has(component):
            yield component, part, weight * hourly
    for c in (x for x in UNITS if tables.flag(x, "committable").any()):
        yield c, "operation", _transition_costs(dispatch, c)
    for c, cost in costs_before(dispatch):
        yield c, "operation", -cost
        if c in market_columns.MOVABLE:
            yield c, "operation", weight * _markups(dispatch, c)


def costs_before(dispatch: Dispatch) -> Iterator[tuple[str, Floats]]:
    """Yield each component with the cost that a redispatch counts from."""
    tables = dispatch.tables
    for c in market_columns.redispatched(tables):
        yield c, tables.series(c, market_columns.COST_BEFORE, 0)


def _hourly_costs(dispatch: Dispatch) -> Iterator[tuple[str, str, Floats]]:
    tables = dispatch.tables
    yield "Generator", "operation", _curve_steps(dispatch)
    yield "Load", "revenue", -_revenue(dispatch)
    for c in filter(dispatch.has, _DISPATCHED):
        power = dispatch.power(c)
        linear = power * tables.series(c, "marginal_cost")
        cost = dispatch.along_curves(c, "marginal_cost", power, linear, _integral)
        cost += power**2 * tables.series(c, "marginal_cost_quadratic", 0)
        if c == "Generator" and (is_dummy := is_load_shedding(tables.static(c))).any():
            yield c, "unserved_load", cost * is_dummy
            cost *= ~is_dummy
        yield c, "operation", cost
        if (is_committable := tables.flag(c, "committable")).any():
            stand_by_cost = tables.series(c, "stand_by_cost", 0) * is_committable
            yield c, "operation", dispatch.status(c) * stand_by_cost
    for c, attr, column, part in _PRICED:
        if dispatch.has(c) and (amount := dispatch.result(c, attr)).any():
            yield c, part, times(amount, _finite(tables.series(c, column)))


def _transition_costs(dispatch: Dispatch, c: str) -> Floats:
    """Return the cost of starting and stopping."""
    tables = dispatch.tables
    status = dispatch.status(c)
    change = (status - previous(status, dispatch.status_before(c, 1)[0])) * dispatch.in_service(c)
    cost = _start_up_steps(dispatch) if c == "Generator" else np.zeros(status.shape)
    for event, direction in (("start_up", 1), ("shut_down", -1)):
        price = tables.series(c, f"{event}_cost", 0) * tables.flag(c, "committable")
        # PyPSA charges for an event that it records, even if the status does not change.
        cost += price * np.maximum(np.maximum(direction * change, 0), dispatch.result(c, event))
    return cost


def _markups(dispatch: Dispatch, c: str) -> Floats:
    """Return what a redispatch pays each hour on top of the assets' own costs."""
    tables = dispatch.tables
    change = market_columns.power(tables, c) - tables.series(c, market_columns.POWER_BEFORE)
    up, down = (_finite(tables.series(c, attr)) for attr in market_columns.MARKUPS)
    return np.where(change > 0, up * change, -down * change)


def _investment_cost(dispatch: Dispatch) -> float:
    tables = dispatch.tables
    total = 0.0
    for c in filter(dispatch.has, (*_DISPATCHED, *BRANCHES)):
        is_extendable = tables.flag(c, NOMINAL.get(c, "p_nom") + "_extendable")
        if not is_extendable.any():
            continue
        capacity = np.where(is_extendable, dispatch.capacity(c), 0)
        linear = capacity * compat.capital_costs(tables.n, c, tables.static(c).index)
        cost = dispatch.along_curves(c, "capital_cost", capacity, linear, _integral)
        periods = dispatch.in_service(c, tables.n.snapshots).any(0)
        if dispatch.is_multi_period:
            is_first = np.r_[True, tables.period_starts[1:]]
            periods = (_period_weights(dispatch) * is_first) @ dispatch.in_service(c)
        total += (cost * periods)[is_extendable].sum()
    return total


def _period_weights(dispatch: Dispatch) -> Floats:
    if not dispatch.is_multi_period:
        return np.ones(len(dispatch.tables.snapshots))
    periods = dispatch.tables.snapshots.get_level_values(0)
    return dispatch.tables.n.investment_period_weightings.objective.loc[periods].to_numpy()


def _revenue(dispatch: Dispatch) -> Floats:
    tables = dispatch.tables
    demand = np.maximum(tables.series("Load", "p_set") * -tables.column("Load", "sign"), 0)
    served = demand - dispatch.result("Load", "unserved")
    return served * _finite(tables.series("Load", "marginal_value"))


def _curve_steps(dispatch: Dispatch) -> Floats:
    """Return what the numbered steps add to the generators' cost per hour."""
    c = "Generator"
    power = dispatch.power(c)
    cost = np.zeros(power.shape)
    for start, rise in _steps(dispatch, "marginal_cost", "p_pu"):
        kink = np.nan_to_num(times(start, dispatch.capacity(c)))
        # A unit that is partly on reaches a dearer step sooner.
        kink = np.where(rise > 0, kink * dispatch.status(c), kink)
        cost += rise * np.maximum(power - kink, 0)
    return cost


def _start_up_steps(dispatch: Dispatch) -> Floats:
    """Return what starts after a long time offline cost on top."""
    cost = np.zeros(dispatch.in_service("Generator").shape)
    for wait, rise in _steps(dispatch, "start_up_cost", "start_up_down_time"):
        if dispatch.is_linearized:
            return cost + np.nan
        wait = np.maximum(np.ceil(np.where(rise > 0, wait, 0)), 1)
        history = dispatch.status_before("Generator", int(wait.max()))
        is_on = np.vstack([history, dispatch.status("Generator")]) > 0.5
        position = np.arange(len(is_on))[:, None]
        last_on = np.maximum.accumulate(np.where(is_on, position, -np.inf))
        offline = (position - last_on)[len(history) - 1 : -1]
        cost += rise * (is_on[len(history) :] & (offline >= wait))
    return cost


def _steps(dispatch: Dispatch, cost: str, start: str) -> list[tuple[Floats, Floats]]:
    """Return where each numbered step of a generator cost starts, and by how much it rises."""
    tables = dispatch.tables
    steps: list[tuple[Floats, Floats]] = []
    level = tables.series("Generator", cost, 0)
    for number in tables.numbered("Generator", cost, start):
        rise = np.nan_to_num(tables.series("Generator", f"{cost}{number}") - level)
        steps.append((tables.series("Generator", f"{start}{number}"), rise))
        level = level + rise
    return steps


def _integral(breakpoints: Floats, slopes: Floats) -> Floats:
    return np.r_[0, np.cumsum(np.diff(breakpoints) * slopes[1:])]


def _finite(prices: Floats) -> Floats:
    return np.where(np.isfinite(prices), prices, 0)
