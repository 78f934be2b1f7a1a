"""The optimum of every preventive method, against the oracle and hand calculations."""

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, assess, plain, secure
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import preventive as oracle

from pypsa_scuc import Security, SecurityWarning
from pypsa_scuc.methods import METHODS


def test_two_lines_by_hand():
    n = grids.two_lines()
    assert n.optimize(security="n-1") == ("ok", "optimal")
    result = n.security.result
    assert (n.objective, result.bound, result.secure) == (
        pytest.approx(3500),
        pytest.approx(3500),
        True,
    )
    assert n.lines_t.p0.loc[0].tolist() == pytest.approx([50, 50])
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 50])
    assert n.buses_t.v_ang.loc[0].tolist() == pytest.approx([0, -5])
    assert result.binding.shadow_price.sum() == pytest.approx(40)
    assert result.binding.flow.tolist() == pytest.approx(result.binding.limit.tolist())
    assert n.statistics.opex().sum() == pytest.approx(3500)
    assert n.security.assess().empty
    assert "2 contingencies enforced, 0 skipped" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [name for name, x in METHODS.items() if x.preventive and name != "shrinking-horizon"]
)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_every_method_agrees_with_the_oracle(method, seed):
    n = grids.random_grid(seed, awkward=seed % 2 == 1)
    optimum = oracle.preventive_optimum(n)
    agrees(secure(n, method=method), optimum)
    assert optimum is None or not oracle.overloads(n)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 2, "rating_factor": [1, 1.5]},
        {"outages": {"tower": [("Line", "L0"), ("Line", "L8")], "one": [("Line", "L3")]}},
        {"monitored": [("Line", "L1"), ("Line", "L4")]},
    ],
)
def test_criteria_agree_with_the_oracle(options):
    n = grids.random_grid(2)
    agrees(secure(n, **options), oracle.preventive_optimum(grids.random_grid(2), **options))
    assert not oracle.overloads(n, **options)


def test_pypsas_own_security_constrained_optimum():
    n = grids.random_grid(5)
    n.lines = n.lines.drop(columns="s_max_pu_emergency")
    outages, theirs = n.lines.index[:9], n.copy()
    with pytest.warns(FutureWarning):
        theirs.optimize.optimize_security_constrained(branch_outages=outages, mip_rel_gap=1e-9)
    agrees(secure(n, outages=outages), theirs.objective)
    assert n.objective > plain(n).objective + 1


def test_outage_groups_in_a_column_fail_as_one():
    n = grids.two_lines()
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    n.lines["outage_group"] = ["tower", "tower", ""]
    result = secure(n)
    assert (result.objective, result.contingencies) == (pytest.approx(3500), 2)
    assert set(result.binding.outage) == {"tower"}


def test_splitting_outages_are_listed_with_one_warning():
    n = grids.random_grid(0)
    n.lines.loc["L8", "active"] = False
    outages = pd.MultiIndex.from_product([["Line"], n.lines.index])
    with pytest.warns(SecurityWarning, match="splits the grid") as caught:
        n.optimize(security=Security(outages=outages))
    assert len(caught) == 1
    # L10 leads to a bus with nothing on it, which is no split.
    assert n.security.result.skipped.to_numpy().tolist() == [
        ["L9", "splits the grid"],
        ["L8", "not in service"],
    ]


def test_ratings_and_weightings_that_vary_in_time():
    n = grids.two_lines(snapshots=2)
    n.lines_t["s_max_pu_emergency"] = pd.DataFrame({"L1": [1.2, np.nan], "L2": [1.3, 1.4]})
    n.snapshot_weightings["objective"] = [2.0, 3.0]
    assert secure(n).objective == pytest.approx(2 * (1200 + 30 * 50) + 3 * 3500)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([50, 50])
    assert n.security.result.binding.shadow_price.tolist() == pytest.approx([40, 40])


def test_extendable_lines_are_built_for_the_outage():
    n = grids.two_lines()
    n.lines[["s_nom", "s_nom_extendable", "capital_cost", "s_max_pu_emergency"]] = [
        0.0,
        True,
        3.0,
        1.25,
    ]
    with pytest.warns(SecurityWarning, match="'L1', Line 'L2' are extendable from zero"):
        assert secure(n).objective == pytest.approx(1500 + 2 * 120 * 3)
    with pytest.warns(SecurityWarning, match="extendable from zero"):
        assert assess(n).empty
    assert n.lines.s_nom_opt.tolist() == pytest.approx([120, 120])


@pytest.mark.slow
def test_shedding_at_many_buses_is_priced_in():
    n = grids.random_grid(7, buses=36, snapshots=2, shedding=False)
    buses = n.buses.index[:37]
    n.add("Load", buses, " small", bus=buses, p_set=3)
    n.add(
        "Generator",
        buses,
        " shed",
        bus=buses,
        carrier="load",
        sign=1e-3,
        p_nom=4e4,
        marginal_cost=0.2,
    )
    n.lines["s_nom"] *= 0.5
    optimum = oracle.preventive_optimum(n)
    agrees(secure(n), optimum)
    assert n.generators_t.p.filter(like="shed").sum().sum() > 1000
    assert not oracle.overloads(n)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_prices_lie_between_finite_differences(method):
    def grid(extra=0.0, bus="B0"):
        n = grids.random_grid(2, snapshots=1)
        n.generators[["committable", "p_min_pu"]] = [False, 0.0]
        n.lines["s_nom"] *= 0.3
        n.add("Load", "probe", bus=bus, p_set=extra)
        return n

    n = grid()
    cost = secure(n, method=method).objective
    assert n.buses_t.marginal_price.loc[0, "B0":"B5"].std() > 1
    for bus in ("B1", "B4"):
        left, right = ((oracle.preventive_optimum(grid(x, bus)) - cost) / x for x in (-0.01, 0.01))
        assert left - 1e-3 <= n.buses_t.marginal_price.loc[0, bus] <= right + 1e-3


def test_another_solver():
    n = grids.random_grid(2)
    optimum = oracle.preventive_optimum(n)
    agrees(secure(n, arguments={"solver_name": "scip"}), optimum)
    n = grids.two_lines()
    secure(n, arguments={"solver_name": "scip"})
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 50])
