"""Flow-based markets on generated grids, against the textbook's LP.

Run many with ``python -m generated.flow_based FIRST COUNT`` in the folder of the tests.
"""

import sys

import grids
import numpy as np
import pandas as pd
import pytest
from generated.running import run_seeds
from markets import EXACT
from oracles import flow_based


def generated(seed):
    """Return a grid with zones and a dispatch, the weights of its buses, and the domain's rules."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 13))
    n = grids.random_grid(seed, size, snapshots=3)
    n.remove("Bus", "lone")
    n.generators[["committable", "p_min_pu"]] = [False, 0.0]
    # Prices are unique only where costs and sizes do not tie.
    n.add(
        "Generator", n.buses.index, " peak", bus=n.buses.index, p_nom=rng.uniform(5, 20, size + 2)
    )
    n.generators["marginal_cost"] += rng.uniform(1, 90, len(n.generators))
    n.add("Load", n.buses.index, " small", bus=n.buses.index, p_set=rng.uniform(1, 4, size + 2))
    n.lines["s_nom"] *= rng.uniform(0.3, 0.8, len(n.lines))
    count = rng.integers(2, 6)
    zones = np.sort(np.r_[np.arange(count), rng.integers(count, size=size - count)])
    n.buses["country"] = [f"Z{x}" for x in (*zones, zones[1], rng.choice(zones))]
    for number in range(rng.integers(3)):
        start, end = map(str, rng.choice(n.buses.index, 2, replace=False))
        both_ways = rng.random() < 0.5
        kind = {"p_min_pu": -1.0} if both_ways else {"efficiency": 0.95, "marginal_cost": 0.5}
        n.add("Link", f"cable {number}", bus0=start, bus1=end, p_nom=rng.uniform(5, 30), **kind)
    n.optimize(security={"outages": []} | EXACT)
    rules = {
        "threshold": rng.choice([0, 0.05, 0.2]),
        "reliability_margin": rng.choice([0, 0.1, 0.3]),
        "min_ram": rng.choice([0.05, 0.2, 0.7]),
    }
    return n, rng, rules


def shift_keys(n, rng):
    """Return a gsk, and the weights that it stands for."""
    ones = pd.DataFrame(1.0, n.snapshots, n.buses.index)
    given = ones * rng.uniform(0.1, 1, ones.shape)
    capacity = n.generators.query("carrier != 'load'").groupby("bus").p_nom.sum()
    choices = [
        ("flat", ones),
        ("capacity", ones * capacity),
        (given.iloc[0], ones * given.iloc[0]),
        (given, given),
    ]
    return choices[rng.integers(len(choices))]


def check(seed):
    """Compare costs and prices, and change what must not matter."""
    n, rng, rules = generated(seed)
    gsk, weights = shift_keys(n, rng)
    outages = list(n.lines.index[:-2])
    criterion = {"outages": outages}

    def domain(grid, zones="country", gsk=gsk, **changes):
        return grid.security.flow_based_domain(zones, criterion, gsk, **rules | changes)

    rows = flow_based.domain(n, weights, outages, slack=rng.choice(n.buses.index), **rules)
    cost, prices = flow_based.clear(n, rows, n.buses.country)
    ours = n.security.clear_market("country", domain=domain(n), **EXACT)
    summary = ours.security.market_summary()
    assert ours.objective == pytest.approx(cost, rel=1e-7)
    assert ours.buses_t.marginal_price[n.buses.index].to_numpy() == pytest.approx(
        prices[n.buses.country].to_numpy(), abs=1e-3
    )
    factors = summary.binding["ptdf_" + prices.columns].mul(summary.binding.shadow_price, axis=0)
    charge = factors.groupby(summary.binding.snapshot).sum().reindex(n.snapshots, fill_value=0)
    assert np.ptp(prices.to_numpy() + charge.to_numpy(), axis=1) == pytest.approx(0, abs=1e-3)

    reordered = n.copy()
    reordered.buses = n.buses.iloc[rng.permutation(len(n.buses))]
    reordered.generators["control"] = "PQ"
    reordered.generators.loc[rng.choice(n.generators.index), "control"] = "Slack"
    whole = domain(reordered, presolve=False)
    assert len(whole) == len(rows)
    again = reordered.security.clear_market("country", domain=whole, **EXACT)
    assert again.objective == pytest.approx(cost, rel=1e-7)
    wider = domain(n, min_ram=rules["min_ram"] + 0.2)
    assert flow_based.clear(n, wider, n.buses.country)[0] <= cost * (1 + 1e-7)

    buses = n.buses.index.to_series()
    exact = domain(n, buses, "flat", **dict.fromkeys(rules, 0))
    nodal = n.security.clear_market(buses, domain=exact, **EXACT)
    assert nodal.objective == pytest.approx(flow_based.nodal_optimum(n, outages), rel=1e-7)
    return "rows bind" if len(summary.binding) else "no row binds"


if __name__ == "__main__":
    run_seeds(check, *map(int, sys.argv[1:]))
