"""Clearing a zonal market: the same run, with limits between the zones instead of on branches."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.market_columns import RATING, SHARES_FLOW, TRANSFER_LIMITS, ZONE
from pypsa_scuc.grid.network import Grid, read_grid
from pypsa_scuc.grid.tables import BRANCHES, NET_POSITION, Tables
from pypsa_scuc.market import outcome
from pypsa_scuc.market.copies import Horizon, copy_with_schedule, private_copy, set_series
from pypsa_scuc.market.coupled_zones import couple
from pypsa_scuc.market.domain_tables import DomainTable
from pypsa_scuc.market.zones import MARKET_ZONE, Zones, find_zones, zones_of
from pypsa_scuc.messages import warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.writing import store

#: The fields of `Security` that a market has a use for.
SETTINGS = ("gap", "time_limit", "workers", "progress")

TransferLimits = Mapping[tuple[Hashable, Hashable], Any] | None


def clear_market(
    n: pypsa.Network,
    zones: Zones,
    transfer_limits: TransferLimits,
    given: dict[str, Any],
    domain: pd.DataFrame | None = None,
) -> tuple[pypsa.Network, SecurityResult]:
    """Return a solved copy, or `n` itself if there is no schedule, and the result."""
    given = dict(given)
    settings = {x: given.pop(x) for x in SETTINGS if x in given}
    if "security" in given:
        raise ValueError("A market knows no outages. Pass security to redispatch instead.")
    if given.get("transmission_losses"):
        raise ValueError("A market knows no losses. Pass transmission_losses to redispatch only.")
    horizon = Horizon.read(given)
    tables = private_copy(n, horizon)
    grid = read_grid(tables)
    zone = zones_of(tables, zones)
    number, names = pd.factorize(zone)
    tables.n.components["Bus"].static[ZONE] = number
    # The user's own rows may treat parallel links differently.
    tables.n.components["Link"].static[SHARES_FLOW] = not horizon.arguments.extra_functionality
    table = None
    if domain is not None:
        table = DomainTable.read(domain, tables, grid, pd.Index(names))
        borders = [_zones_of_border(x, names) for x in as_mapping(transfer_limits)]
        grid = couple(tables, grid, table, names, borders)
        horizon = replace(horizon, arguments=replace(horizon.arguments, domain=table.domain))
    limits = _limits_by_branch(grid, number, pd.Index(names), transfer_limits)
    _lift_branch_limits(tables, grid, limits)
    result = horizon.solve(tables.n, Security(outages=[], **settings))
    if result.status != "ok":
        is_cut_off = result.condition == "infeasible" and zone[grid.is_electric].nunique() > 1
        advice = " The transfer limits between the zones may be too low." * is_cut_off
        if is_cut_off and table is not None:
            # The explanation has looked for a schedule without the domain.
            reason = result.reason * bool(len(result.violations))
            advice = " The flow-based domain may leave too little room for trade. Raise min_ram."
            return n, replace(result, reason=(reason + advice).strip())
        return n, replace(result, reason=result.reason + advice)
    if result.condition in ("time_limit", "user_interrupt"):
        warn(f"The market's schedule is not proved to be the cheapest: {result.condition}.")
    summary = outcome.summarise(tables, grid, zone, result, table)
    added = tables.n.components["Line"].static.index.difference(n.components["Line"].static.index)
    tables.n.remove("Line", added)
    market = copy_with_schedule(n, tables, result.objective)
    market.components["Bus"].static[MARKET_ZONE] = zone
    for attr in ("marginal_price_congestion", "marginal_price_security", NET_POSITION):
        market.components["Bus"].dynamic.pop(attr, None)
    outcome.keep(market, summary)
    if _steers(n):
        shifts = tables.series("Transformer", "phase_shift")
        store(market, tables, "Transformer", "phase_shift_opt", shifts)
    return market, result


def _limits_by_branch(grid: Grid, zone: Ints, names: pd.Index, given: TransferLimits) -> Floats:
    """Return the limit of each branch's border from bus0 and from bus1, NaN where it has none."""
    limits = np.full((2, *grid.phase_shift.shape), np.nan)
    ends = zone[np.array([grid.topology.bus0, grid.topology.bus1])]
    for border, value in as_mapping(given).items():
        start, end = _zones_of_border(border, names)
        is_on_border = (ends == start) & (ends[::-1] == end) & (start != end)
        if not is_on_border.any():
            raise ValueError(
                f"transfer_limits has {border!r}, but no line or transformer joins two such zones. "
                "Leave it out. A link keeps its own limits."
            )
        limit = _by_snapshot(value, grid.snapshots, border)
        limits = np.where(is_on_border[:, None], limit[:, None], limits)
    return limits


def as_mapping(given: TransferLimits) -> dict[Any, Any]:
    """Return transfer limits by border."""
    if given is not None and not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise ValueError("transfer_limits maps (from zone, to zone) to MW, as a dict does.")
    return {} if given is None else dict(given.items())


def _zones_of_border(border: object, names: pd.Index) -> Ints:
    if not isinstance(border, tuple) or len(border) != 2:
        raise ValueError(f"A key of transfer_limits is (from zone, to zone), not {border!r}.")
    return find_zones(border, names, "transfer_limits")


def _by_snapshot(value: Any, snapshots: pd.Index, border: object) -> Floats:
    problem = ValueError(
        f"The transfer limit of {border!r} must be 0 MW or more: one number, or a Series with a "
        "value for every snapshot."
    )
    try:
        value = value.reindex(snapshots) if isinstance(value, pd.Series) else value
        limit = np.broadcast_to(np.asarray(value, float), len(snapshots))
    except (TypeError, ValueError):
        raise problem from None
    if not (limit >= 0).all():
        raise problem
    return limit


def _lift_branch_limits(tables: Tables, grid: Grid, limits: Floats) -> None:
    """Leave the branches only their equations, and note what their borders may carry."""
    rating = grid.normal_limits(grid.s_nom)[:, grid.limited.branches]
    series = {RATING: rating, **dict(zip(TRANSFER_LIMITS, limits))}
    for component in BRANCHES:
        own = grid.branches.get_level_values(0) == component
        for attr, values in series.items():
            set_series(tables, component, attr, values[:, own])
        c = tables.n.components[component]
        c.static[["s_max_pu", "v_ang_max"]] = np.inf
        c.dynamic["s_max_pu"] = c.dynamic["s_max_pu"].iloc[:, :0]
        if "phase_shift_min" in c.static:
            # Steering the flows is the operator's task.
            c.static[["phase_shift_min", "phase_shift_max"]] = 0.0


def _steers(n: pypsa.Network) -> bool:
    """Tell whether any transformer's shift is to be chosen."""
    tables = Tables(n, n.snapshots)
    least, most = (tables.column("Transformer", f"phase_shift_{x}") for x in ("min", "max"))
    return bool((least < most).any())
