"""What each kind of control, outage and rating must pass, against the oracle with angles."""

import numpy as np
import pytest
from helpers import agrees, assess, secure
from oracles.angles import AngleModel

LINES = {f"L{i}": [("Line", f"L{i}")] for i in range(6)}
SWITCHING = {"switching": 1, "switchable": [("Line", x) for x in ("L1", "L2", "L5")]}
#: Criteria by name, and the exact methods that cover each.
CORRECTIVE = {
    "plain": ({}, ["auto", "extensive", "benders", "hybrid", "interdiction"]),
    "priced": ({"shed_cost": 400}, ["auto", "extensive", "hybrid"]),
    "switching": (SWITCHING, ["auto", "extensive", "hybrid"]),
    "n-2": (
        {"k": 2, "islanding": "enforce", "shed_limit": [0.02, 0.3], "rating_factor": [1, 1.3]},
        ["auto", "benders", "interdiction"],
    ),
}


def check_methods(n, outages, options, methods):
    """Assert that each method has the oracle's optimum and a secure schedule; return that cost."""
    expected = AngleModel(n, outages, **options).optimum()
    assert expected is not None
    for method in methods:
        agrees(secure(solved := n.copy(), outages=outages, method=method, **options), expected)
    assert AngleModel(n, outages, **options).admits(solved)
    assert "shed_cost" in options or assess(solved, outages=outages, **options).empty
    return expected


def check_prices(n, outages, **options):
    """Assert that the prices of a network without commitment are the oracle's slopes."""
    secure(solved := n.copy(), outages=outages, **options)
    for bus in n.loads.index:
        costs = []
        for step in (-0.01, 0, 0.01):
            other = n.copy()
            other.loads_t.p_set.loc[0, bus] += step
            costs.append(AngleModel(other, outages, **options).optimum())
        below, above = np.diff(costs) / 0.01
        assert above == pytest.approx(below, abs=0.01), "the seed has a kink here"
        assert solved.buses_t.marginal_price.at[0, bus] == pytest.approx(above, abs=0.01)
    return solved
