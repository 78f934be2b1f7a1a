"""Clearing a zonal market."""

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import AS_IF_LARGE, assess, needs_new_pypsa
from markets import EXACT, two_zones, zoned
from oracles.market import zonal


@pytest.mark.slow
@pytest.mark.parametrize("committable", [False, pytest.param(True, marks=needs_new_pypsa)])
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_that_of_a_zonal_network(seed, committable):
    n = zoned(seed, committable, storage=True)
    varying = pd.Series([5.0, 40, 0, 20], n.snapshots)
    limits = {("north", "east"): varying, ("south", "north"): 10, ("north", "south"): 25}
    limits = limits if seed % 2 else None
    before = n.copy()
    market = n.security.clear_market("country", limits, **EXACT)
    assert market.objective == pytest.approx(zonal(n, n.buses.country, limits).objective)
    assert n.equals(before)
    assert market.security.result is None
    assert set(market.security.validate().rule) <= {"rating"}
    assert market.lines[["s_nom", "s_max_pu"]].equals(n.lines[["s_nom", "s_max_pu"]])
    prices = market.buses_t.marginal_price.T.groupby(n.buses.country)
    assert (prices.max() - prices.min()).max(axis=None) < 1e-6


def test_prices_flows_and_overloads():
    n = two_zones(load=250)
    n.lines["s_max_pu"] = [1.0, 0.8]
    market = n.security.clear_market("country")
    # The border carries 100 + 80 MW, and equal lines share that equally.
    assert market.objective == pytest.approx(180 * 10 + 70 * 50)
    assert market.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 50])
    assert market.lines_t.p0.iloc[0].tolist() == pytest.approx([90, 90])
    found = market.security.assess({"outages": []})
    assert (found.name.tolist(), found.violation.tolist()) == (["L2"], pytest.approx([10]))
    assert market.buses.market_zone.tolist() == ["north", "south"]


def test_without_zones_each_sub_network_is_one():
    n = grids.two_lines(load=250)
    n.lines["v_ang_max"] = 1.0
    n.add("Bus", "island")
    n.add("Generator", "diesel", bus="island", p_nom=50, marginal_cost=90)
    n.add("Load", "village", bus="island", p_set=30)
    n.add("Link", "cable", bus0="B", bus1="island", p_nom=20)
    # One zone for all still cannot move more than the cable carries.
    for zones in (None, pd.Series(7, n.buses.index)):
        market = n.security.clear_market(zones)
        assert market.objective == pytest.approx(270 * 10 + 10 * 90)
        assert market.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 10, 90])


def test_a_border_in_two_sub_networks_shares_its_limit():
    n = two_zones()
    n.add("Bus", ["C", "D"], country=["north", "south"])
    n.add("Line", "L3", bus0="D", bus1="C", x=0.1, s_nom=100)
    n.add("Generator", ["C", "D"], bus=["C", "D"], p_nom=300, marginal_cost=[10, 70])
    n.add("Load", "D", bus="D", p_set=80)
    market = n.security.clear_market("country", {("north", "south"): 100})
    assert market.generators_t.p.iloc[0].tolist() == pytest.approx([20, 130, 80, 0])


def test_the_users_own_rows_on_flows_hold():
    def limit(n, snapshots):
        n.model.add_constraints(n.model["Line-s"].sel(name="L1") <= 60, name="own")

    n = two_zones()
    for most, sent in ((200, 120), (90, 90)):
        limits = {("north", "south"): most}
        market = n.security.clear_market("country", limits, extra_functionality=limit)
        assert market.generators_t.p.cheap.iloc[0] == pytest.approx(sent)
        assert market.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 50])


@needs_new_pypsa
def test_a_phase_shifter_rests():
    n = two_zones()
    shift = {"phase_shift_min": -10, "phase_shift_max": 10, "phase_shift": 0.5}
    n.add("Transformer", "T", bus0="A", bus1="B", x=0.1, s_nom=100, **shift)
    market = n.security.clear_market("country")
    assert market.transformers_t.phase_shift_opt.iloc[0].tolist() == [0.5]
    assert "flow" not in set(market.security.validate().rule)


@pytest.mark.slow
@pytest.mark.parametrize("storage", [False, True])
def test_the_ways_of_large_lps_and_of_windows_agree(storage):
    n = zoned(7, storage=storage)
    limits = {("north", "east"): pd.Series([5.0, 40, 0, 20], n.snapshots)}
    expected = zonal(n, n.buses.country, limits).objective
    market = n.security.clear_market("country", limits, _tuning=AS_IF_LARGE)
    assert market.objective == pytest.approx(expected)
    assert set(assess(market).kind) <= {"overload"}
    if not storage:
        rolled = n.security.clear_market("country", limits, horizon=2, overlap=1)
        assert rolled.objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("zones", "limits", "message"),
    [
        ("contry", None, "no column 'contry'. Did you mean 'country'"),
        (pd.Series({"A": "north"}), None, "no zone: 'B'"),
        (pd.Series({"A": 1, "B": np.nan}), None, "no zone: 'B'"),
        (pd.Series({"A": 1, "B": 2, "Z": 3}), None, "unknown buses: 'Z'"),
        (["north", "south"], None, "a Series by bus"),
        ("country", {("north", "west"): 5}, "do not exist: 'west'. The zones are 'north'"),
        ("country", {("north", "north"): 5}, "no line or transformer joins"),
        ("country", {"north": 5}, r"is \(from zone, to zone\)"),
        ("country", {("north", "south"): -5}, "0 MW or more"),
        ("country", {("north", "south"): pd.Series({3: 5})}, "every snapshot"),
        ("country", 5, "maps"),
    ],
)
def test_bad_zones_and_limits(zones, limits, message):
    with pytest.raises(ValueError, match=message):
        two_zones().security.clear_market(zones, limits)


def test_what_a_market_cannot_take():
    n = two_zones(load=400)
    with pytest.raises(ValueError, match=r"(?s)no solution.*transfer limits"):
        n.security.clear_market("country", {("north", "south"): 50})
    with pytest.raises(RuntimeError, match="time_limit"):
        n.security.clear_market(time_limit=0)
    with pytest.raises(ValueError, match="no losses"):
        n.security.clear_market(transmission_losses=2)
    with pytest.raises(ValueError, match="overlap needs a horizon"):
        n.security.clear_market(overlap=2)
    n.lines.loc["L2", "s_nom_extendable"] = True
    with pytest.raises(ValueError, match="still extendable: Line 'L2'"):
        n.security.clear_market()


def test_equal_links_share_the_trade_and_carry_no_loop_flow():
    n = grids.two_lines(load=90)
    n.add("Bus", "abroad")
    n.add("Generator", "imports", bus="abroad", p_nom=60, marginal_cost=1)
    ends = {"bus0": ["abroad", "B", "A"], "bus1": ["A", "abroad", "B"]}
    n.add("Link", ["in", "out", "inside"], **ends, p_nom=[1e5, 2e5, 1e5], p_min_pu=-1)
    market = n.security.clear_market()
    assert market.objective == pytest.approx(60 * 1 + 30 * 10)
    assert market.links_t.p0.iloc[0].tolist() == pytest.approx([20, -40, 0])
