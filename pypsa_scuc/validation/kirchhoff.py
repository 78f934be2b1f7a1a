"""Kirchhoff's laws, the branches' limits, and what links deliver."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_scuc.arrays import Floats, Ints, sparse, times
from pypsa_scuc.grid.interfaces import read_limits, read_weights
from pypsa_scuc.grid.market_columns import ZONE
from pypsa_scuc.grid.network import Grid, read_grid
from pypsa_scuc.grid.planned_outages import by_topology, has_plan
from pypsa_scuc.grid.tables import BRANCHES, INTERFACE, MULTI_PORTS
from pypsa_scuc.validation.dispatch import Dispatch, Rule, between, equal


def balance_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State that what enters each bus leaves it."""
    tables = dispatch.tables
    demand = tables.series("Load", "p_set") * -tables.column("Load", "sign")
    unserved = dispatch.result("Load", "unserved")
    surplus = dispatch.result("Bus", "surplus")
    may_shed = np.isfinite(tables.price("Load", "unserved_cost"))
    may_shed |= np.isfinite(tables.price("Load", "marginal_value"))
    may_dump = np.isfinite(tables.price("Bus", "surplus_cost"))
    yield between("unserved", "Load", unserved, 0, np.maximum(demand, 0) * may_shed)
    yield between("surplus", "Bus", surplus, 0, np.where(may_dump, np.inf, 0))

    def at_buses(component: str, port: str, power: Floats) -> Floats:
        buses = tables.bus_of(component, port)
        return power @ sparse((len(buses), surplus.shape[1]), (np.arange(len(buses)), buses, 1))

    withdrawn = surplus + at_buses("Load", "bus", demand - unserved)
    supplied = np.zeros(surplus.shape)
    for c in filter(dispatch.has, ("Generator", "StorageUnit", "Store")):
        supplied += at_buses(c, "bus", dispatch.result(c, "p") * tables.column(c, "sign"))
    for c in filter(dispatch.has, (*BRANCHES, *MULTI_PORTS)):
        for port in tables.ports(c):
            withdrawn += at_buses(c, port, dispatch.result(c, port.replace("bus", "p")))
    yield equal("balance", "Bus", supplied, withdrawn)


def flow_rules(dispatch: Dispatch, has_soft_limits: bool) -> Iterator[Rule]:
    """State that flows follow from the injections, and keep their ratings and angles."""
    tables = dispatch.tables
    sent = tables.of_branches(dispatch.result, "p0")
    received = -tables.of_branches(dispatch.result, "p1")
    flows = (sent + received) / 2
    least = tables.of_branches(tables.column, "phase_shift_min")
    most = tables.of_branches(tables.column, "phase_shift_max")
    chosen = tables.of_branches(dispatch.result, "phase_shift_opt")
    in_service = tables.of_branches(dispatch.in_service)
    is_steered = (least < most) & in_service

    physical = np.zeros(flows.shape)
    angle_flow = np.zeros(flows.shape)
    angle_limit = np.full(flows.shape, np.inf)
    for own, grid in _grids(dispatch):
        shift = np.where(is_steered[own], np.deg2rad(chosen[own]), grid.phase_shift)
        injection = flows[own] @ grid.topology.incidence
        physical[own] = grid.factors.flows(injection, shift)[:, grid.limited.branches]
        angle_flow[own] = np.abs(flows[own] + grid.susceptance * shift)
        angle_limit[own] = np.abs(grid.susceptance) * grid.max_angle

    loss = sent - received
    loading = np.abs(flows) + loss
    lines = len(tables.static("Line"))
    for c, part in zip(BRANCHES, (np.s_[:, :lines], np.s_[:, lines:])):
        is_hard = np.isinf(tables.price(c, "overload_cost")) & (not has_soft_limits)
        rating = times(tables.series(c, "s_max_pu"), dispatch.capacity(c))
        yield equal("flow", c, flows[part], physical[part])
        yield between("loss", c, loss[part], 0, np.inf)
        yield Rule("rating", c, loading[part], rating, is_hard)
        yield Rule("angle", c, angle_flow[part], angle_limit[part])
        steering = between("phase_shift", c, chosen[part], least[part[1]], most[part[1]])
        yield replace(steering, applies=is_steered[part])
    if dispatch.has(INTERFACE) and ZONE not in tables.static("Bus"):
        totals = np.hstack([sent, dispatch.result("Link", "p0")]) @ read_weights(tables).T
        (upper, lower), _, price = read_limits(tables)
        is_hard = np.where(np.isnan(price), not has_soft_limits, np.isinf(price))
        yield replace(between("rating", INTERFACE, totals, lower, upper), applies=is_hard)


def _grids(dispatch: Dispatch) -> Iterator[tuple[tuple[Ints, ...], Grid]]:
    """Yield the grid of each period and topology, with its snapshots and branches among all."""
    tables = dispatch.tables
    in_service = tables.of_branches(dispatch.in_service)
    periods = tables.snapshots.get_level_values(0)
    for period in periods.unique() if tables.n.has_periods else [None]:
        snapshots = tables.snapshots if period is None else tables.snapshots[periods == period]
        own = replace(tables, snapshots=snapshots, period=period)
        whole = read_grid(own)
        for grid in (x for _, x in by_topology(own, whole)) if has_plan(own) else [whole]:
            during = tables.snapshots.get_indexer(grid.snapshots)
            yield np.ix_(during, in_service[during[0]]), grid


def conversion_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State that each port of a link or process gives its share of the power, after its delay."""
    for c in filter(dispatch.has, MULTI_PORTS):
        power = dispatch.power(c)
        for port in dispatch.tables.ports(c):
            number = port.removeprefix("bus")
            if c == "Link" and number == "0":
                continue
            suffix = "" if c == "Link" and number == "1" else number
            attr = ("efficiency" if c == "Link" else "rate") + suffix
            linear = power * dispatch.tables.series(c, attr, 1)
            converted = dispatch.along_curves(c, attr, power, linear, np.multiply)
            delivered = _delayed(dispatch, c, suffix, converted)
            delivered[:, dispatch.tables.bus_of(c, port) < 0] = np.nan
            yield equal("conversion", c, -dispatch.result(c, f"p{number}"), delivered)


def _delayed(dispatch: Dispatch, component: str, suffix: str, power: Floats) -> Floats:
    tables = dispatch.tables
    delays = tables.column(component, f"delay{suffix}", 0)
    is_cyclic = tables.column(component, f"cyclic_delay{suffix}", 1) != 0
    delayed = power.copy()
    for delay, wraps in set(zip(delays[delays > 0], is_cyclic[delays > 0])):
        own = (delays == delay) & (is_cyclic == wraps)
        source, has_source = tables.n.components[component].get_delay_source_indexer(
            tables.snapshots, tables.n.snapshot_weightings.generators, int(delay), bool(wraps)
        )
        delayed[:, own] = power[source][:, own] * has_source[:, None]
    return delayed
