"""Checks a solved network's units step by step and adds up its cost, without any model."""

import numpy as np
from oracles import preventive as oracle

EPS = 1e-4


def _series(n, component, attr, default=np.nan):
    return oracle.dense(n, component, attr).fillna(default)


def unit_cost(n, name):
    """Assert that one generator's schedule is allowed, and return what it costs."""
    unit = n.generators.loc[name]

    def get(attr, default=np.nan):
        return _series(n, "Generator", attr, default)[name].to_numpy()

    p, up, down, hours = (
        get("p", 0),
        get("reserve_up", 0),
        get("reserve_down", 0),
        n.snapshot_weightings.objective.to_numpy(),
    )
    on = get("status", 1) if unit.committable else np.ones(len(p))
    low, high, wanted = (
        get("p_min_pu") * unit.p_nom,
        get("p_max_pu") * unit.p_nom,
        get("status_set"),
    )
    assert set(on) <= {0, 1}
    assert (np.isnan(wanted) | (wanted == on)).all()
    assert (p - down >= low * on - EPS).all()
    assert (p + up <= high * on + EPS).all()
    assert (up <= get("reserve_up_max_pu", 9) * unit.p_nom + EPS).all()
    zone = (
        get("p_forbidden_min_pu") * unit.p_nom + 1e-3,
        get("p_forbidden_max_pu") * unit.p_nom - 1e-3,
    )
    assert not ((p > zone[0]) & (p < zone[1])).any()
    for t in range(1, len(p)):
        if on[t] and on[t - 1]:
            assert (p[t] + up[t]) - (p[t - 1] - down[t - 1]) <= get("ramp_limit_up", 9)[
                t
            ] * unit.p_nom + EPS
            assert (p[t - 1] + up[t - 1]) - (p[t] - down[t]) <= get("ramp_limit_down", 9)[
                t
            ] * unit.p_nom + EPS
        elif on[t]:
            assert p[t] + up[t] <= get("ramp_limit_start_up", 9)[t] * unit.p_nom + EPS
        elif on[t - 1]:
            stop = get("ramp_limit_shut_down", 9)[t] * unit.p_nom
            with_reserve = max(stop, get("ramp_limit_shut_down_reserve", 0)[t] * unit.p_nom)
            assert p[t - 1] <= stop + EPS
            assert p[t - 1] + up[t - 1] <= with_reserve + EPS

    cost = hours @ (up * get("reserve_up_cost", 0) + down * get("reserve_down_cost", 0))
    was_on, run = (not unit.down_time_before, unit.down_time_before or unit.up_time_before)
    for t in range(len(p)):
        start, slope = 0, get("marginal_cost")[t]
        for step in (2, 3, 4, 5):
            if (kink := get(f"p_pu{step}")[t] * unit.p_nom) < p[t]:
                cost += hours[t] * slope * (kink - start)
                start, slope = kink, get(f"marginal_cost{step}")[t]
        cost += hours[t] * (
            slope * (p[t] - start) + unit.committable * on[t] * get("stand_by_cost")[t]
        )
        if unit.committable and on[t] != was_on:
            assert run >= (unit.min_up_time if was_on else unit.min_down_time)
            due = [
                get(f"start_up_cost{x}")[t]
                for x in (2, 3)
                if run >= get(f"start_up_down_time{x}")[t]
            ]
            cost += unit.shut_down_cost if was_on else [unit.start_up_cost, *due][-1]
            was_on, run = on[t], 0
        run += 1
    return cost


def total_cost(n):
    """Assert that the schedule and its reserves are allowed, and return the objective."""
    hours, cost = n.snapshot_weightings.objective, sum(unit_cost(n, x) for x in n.generators.index)
    demand, served = _series(n, "Load", "p_set"), _series(n, "Load", "p")
    assert np.allclose(_series(n, "Generator", "p", 0).sum(axis=1), served.sum(axis=1), atol=1e-3)
    cost += hours @ ((demand - served) * _series(n, "Load", "unserved_cost", 0)).sum(axis=1)
    cost -= hours @ (served * _series(n, "Load", "marginal_value", 0)).sum(axis=1)
    for name, rule in n.global_constraints.iterrows():
        held = _series(n, "Generator", rule.type, 0)
        short = _series(n, "GlobalConstraint", "shortfall", 0)[name]
        needed = _series(n, "GlobalConstraint", "p_set", 0)[name] + rule.constant
        needed += _series(n, "GlobalConstraint", "load_share", 0)[name] * demand.sum(axis=1)
        assert (held.sum(axis=1) + short >= needed - EPS).all()
        cost += hours @ (short * _series(n, "GlobalConstraint", "shortfall_cost", 0)[name])
    return cost
