"""The cheapest way from a dispatch to a secure one."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import AS_IF_LARGE, needs_new_pypsa, plain, secure
from markets import EXACT, RING, exact, two_zones, zoned
from oracles.market import up_and_down

from pypsa_scuc import compat


def moved(n, component="Generator"):
    return n.components[component].dynamic["redispatch"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "markup"), [(0, 0), (1, 7), (6, 7), (7, 0)])
def test_the_cost_is_that_of_units_up_and_down(seed, markup):
    market = zoned(seed, storage=seed % 2).security.clear_market("country")
    if seed == 6:
        market.generators["redispatch_cost_up"] = 2 * market.generators.marginal_cost + 20
        market.generators["redispatch_cost_down"] = 15 - market.generators.marginal_cost / 2
    before = market.copy()
    n = market.security.redispatch(exact(), markup)
    assert n.objective == pytest.approx(up_and_down(market, RING, markup))
    assert n.objective > 100
    assert market.equals(before)
    assert n.generators.marginal_cost.equals(market.generators.marginal_cost)
    assert moved(n) == pytest.approx((n.generators_t.p - market.generators_t.p).to_numpy())
    assert n.security.assess().empty
    assert n.security.validate().empty
    result = n.security.result
    assert (result.objective, result.costs.sum()) == pytest.approx((n.objective,) * 2)
    assert n.security.redispatch_summary().by_carrier.cost.sum() == pytest.approx(n.objective)
    as_large = market.security.redispatch(exact(), markup, _tuning=AS_IF_LARGE)
    assert as_large.objective == pytest.approx(n.objective)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some contingencies")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "extensive"},
        {"method": "callback"},
        {"mode": "corrective"},
        {"mode": "corrective", "switching": 1, "outages": RING[:3]},
        {"mode": "corrective", "k": 2, "shed_limit": [0, 0.1], "outages": RING[:4]},
        {"mode": "corrective", "shed_cost": 300, "outages": "all"},
        {"overload_cost": 20},
    ],
    ids=str,
)
def test_with_the_market_it_costs_the_secure_optimum(options):
    n = zoned(7, committable=True, snapshots=3)
    n.generators.loc[["G0", "G1"], ["marginal_cost2", "p_pu2"]] = [70, 0.5]
    market = n.security.clear_market("country")
    total = market.objective + market.security.redispatch(exact(**options)).objective
    assert total == pytest.approx(secure(n, **exact(**options)).objective)
    assert total > market.objective + 1 or options.get("mode") == "corrective"


def test_units_are_started_and_stopped_at_their_costs():
    n = two_zones(snapshots=2)
    n.generators["committable"] = True
    n.generators.loc["dear", ["p_min_pu", "start_up_cost", "stand_by_cost"]] = [0.2, 400, 30]
    n.generators.loc["dear", "up_time_before"] = 0
    n = n.security.clear_market("country").security.redispatch("n-1", markup=5)
    # The dear unit cannot give less than 60 MW.
    assert n.objective == pytest.approx(2 * (60 * (55 - 5) + 30) + 400)
    assert n.generators_t.redispatch_status.to_numpy().tolist() == [[0, 1], [0, 1]]
    assert n.generators_t.redispatch_cost.dear.tolist() == pytest.approx([3730, 3330])
    assert "Redispatch cost 6,460.00" in repr(n.security.result)


def test_validate_judges_the_cost_of_a_redispatch():
    n = two_zones().security.clear_market("country").security.redispatch("n-1", markup=5)
    assert n.security.validate().empty
    compat.set_objective(n, n.objective - 50)
    assert n.security.validate().set_index("rule").violation.to_dict() == {
        "cost": pytest.approx(50)
    }


def test_a_unit_between_its_limits_pays_the_markup_either_way():
    n = grids.two_lines(load=pd.Series([150, 150, 100]), snapshots=3)
    n.generators["committable"] = [False, True]
    n.generators.loc["dear", "p_min_pu"] = 0.01
    # No status is given, and nothing has solved this dispatch.
    n.generators_t.p = pd.DataFrame({"cheap": [120.0, 70, 100], "dear": [30.0, 80, 0]}, n.snapshots)
    assert n.security.redispatch(EXACT, 5).objective == pytest.approx(20 * 50 - 30 * 30)
    assert moved(n.security.redispatch(EXACT, 25))[:, 1] == pytest.approx([20, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steps", "quadratic", pytest.param("pw", marks=needs_new_pypsa)])
def test_a_cost_curve_counts_unless_prices_replace_it(kind):
    n = grids.two_lines()
    n.remove("Generator", "dear")
    curve, extra = {
        "steps": ({"marginal_cost": 50, "marginal_cost2": 80, "p_pu2": 0.1}, 20 * 30),
        "quadratic": ({"marginal_cost": 50, "marginal_cost_quadratic": 0.2}, 0.2 * 50**2),
        "pw": ({"marginal_cost": {0: 0, 0.1: 50, 1: 80}}, 20 * 30),
    }[kind]
    n.add("Generator", "dear", bus="B", p_nom=300, **curve)
    market = n.security.clear_market()
    assert market.security.redispatch(markup=2).objective == pytest.approx(50 * 44 + extra)
    market.generators["redispatch_cost_up"] = [np.nan, 60]
    with pytest.raises(ValueError, match=r"cost curve.*'dear'.*Give both"):
        market.security.redispatch()
    market.generators["redispatch_cost_down"] = [np.nan, 0]
    n = market.security.redispatch(markup=2)
    assert n.objective == pytest.approx(50 * (60 - 8))
    assert n.generators.equals(market.generators)


def test_shedding_in_kilowatts_is_reported_in_megawatts():
    n = grids.two_lines()
    n.remove("Generator", "dear")
    n.add("Generator", "shed", bus="B", carrier="load", sign=1e-3, p_nom=1e9, marginal_cost=0.3)
    n = n.security.clear_market().security.redispatch(markup=5)
    assert moved(n)[0] == pytest.approx([-50, 50])
    assert n.objective == pytest.approx(50 * (305 - 5))
    assert n.security.result.costs["unserved_load"] == pytest.approx(50 * 305)


@pytest.mark.slow
@pytest.mark.parametrize("component", ["StorageUnit", "Store"])
def test_storage_moves_only_where_it_has_prices(component):
    n = grids.two_lines(load=pd.Series([60, 150]), snapshots=2)
    size = {"StorageUnit": {"p_nom": 30, "marginal_cost": 3}, "Store": {"e_nom": 30}}[component]
    n.add(component, "battery", bus="B", standing_loss=0.01, **size)
    market = n.security.clear_market()
    held = market.security.redispatch()
    assert (held.objective, *moved(held, component)[:, 0]) == pytest.approx((50 * 40, 0, 0))
    market.components[component].static["redispatch_cost_up"] = 4
    assert market.security.redispatch().objective == pytest.approx(50 * 40)
    market.components[component].static["redispatch_cost_down"] = 1
    n = market.security.redispatch()
    assert moved(n, component)[:, 0] == pytest.approx([-30, 29.7])
    assert n.objective == pytest.approx(30 * 11 + 29.7 * 4 + 20.3 * 50 - 50 * 10)


@pytest.mark.slow
def test_storage_with_rounded_numbers_or_without_a_level_is_held():
    market = zoned(7, storage=True).security.clear_market("country")
    assert market.storage_units_t.p.abs().max(axis=None) > 1
    expected = market.security.redispatch(exact()).objective
    rounded = market.copy()
    for attr, frame in market.storage_units_t.items():
        rounded.storage_units_t[attr] = frame.round(4)
    for attr in ("p_dispatch", "p_store", "state_of_charge"):
        market.storage_units_t[attr] = market.storage_units_t[attr].iloc[:, :0]
    for n in (rounded, market):
        assert n.security.redispatch(exact()).objective == pytest.approx(expected, abs=0.2)


def test_an_infinite_price_forbids_a_move():
    market = grids.two_lines().security.clear_market()
    market.generators["redispatch_cost_down"] = [np.inf, np.nan]
    with pytest.raises(ValueError, match="The redispatch has no solution"):
        market.security.redispatch()


@pytest.mark.slow
def test_a_rolling_horizon_and_some_of_the_snapshots(tmp_path):
    market = zoned(7, storage=True).security.clear_market("country")
    whole = market.security.redispatch(exact(), 3)
    hourly = whole.security.redispatch_summary().by_snapshot.cost
    for _ in range(2):
        rolled = market.security.redispatch(exact(), 3, horizon=2, overlap=1, checkpoint=tmp_path)
        assert rolled.objective == pytest.approx(whole.objective)
        assert moved(rolled) == pytest.approx(moved(whole), abs=1e-6)
        assert rolled.storage_units.equals(market.storage_units)
    with pytest.raises(ValueError, match="checkpoint"):
        market.security.redispatch(exact(), 4, horizon=2, overlap=1, checkpoint=tmp_path)
    part = market.security.redispatch(exact(), 3, snapshots=market.snapshots[1:3])
    assert part.objective == pytest.approx(hourly.iloc[1:3].sum())
    assert part.generators_t.p.iloc[0].equals(market.generators_t.p.iloc[0])


@pytest.mark.slow
def test_a_rolling_horizon_counts_each_start_once():
    n = zoned(7, committable=True)
    market = n.security.clear_market("country")
    rolled = market.security.redispatch(exact(), horizon=2, overlap=1)
    fixed = n.copy()
    fixed.generators_t["status_set"] = rolled.generators_t.status.loc[:, n.generators.committable]
    assert market.objective + rolled.objective == pytest.approx(secure(fixed, **exact()).objective)


def test_it_starts_from_pypsas_own_dispatch_with_weightings():
    n = grids.two_lines(snapshots=2)
    n.snapshot_weightings.loc[:, :] = 3.0
    n = plain(n).security.redispatch(markup=1)
    assert n.objective == pytest.approx(6 * 50 * 42)
    summary = n.security.redispatch_summary()
    assert summary.totals[["up", "down"]].tolist() == pytest.approx([300, 300])
    assert summary.causes.saving.sum() == pytest.approx(6 * 42)


@pytest.mark.slow
def test_results_survive_a_file_until_the_next_solve(tmp_path):
    n = zoned(0, committable=True).security.clear_market("country").security.redispatch(exact(), 2)
    n.export_to_netcdf(tmp_path / "n.nc")
    read = pypsa.Network(tmp_path / "n.nc")
    assert read.objective == n.objective
    one, other = (x.security.redispatch_summary() for x in (n, read))
    for name in ("by_carrier", "by_zone", "by_snapshot", "causes"):
        pd.testing.assert_frame_equal(
            getattr(one, name), getattr(other, name), check_dtype=False, check_index_type=False
        )
    secure(read, **exact())
    assert not moved(read).any()
    with pytest.raises(ValueError, match="redispatch"):
        read.security.redispatch_summary()


def test_bad_input():
    n = grids.two_lines()
    with pytest.raises(ValueError, match="no dispatch to start from"):
        n.security.redispatch()
    n.generators_t.p = pd.DataFrame({"cheap": [140.0]}, n.snapshots)
    with pytest.raises(ValueError, match=r"does not balance.*-10.000 MW.*bus 'A'"):
        n.security.redispatch()
    n.generators_t.p += 10
    for markup in (-1, np.nan, "5"):
        with pytest.raises(ValueError, match="markup is one price"):
            n.security.redispatch(markup=markup)
    n.generators["redispatch_cost_down"] = [-13, np.nan]
    with pytest.raises(ValueError, match=r"up and down at once.*'cheap'"):
        n.security.redispatch(markup=2)
    n.generators["p_set"] = [150, np.nan]
    with pytest.raises(ValueError, match="p_set cannot move"):
        n.security.redispatch(markup=3)
    n.loads["redispatch_cost_up"] = 100
    with pytest.raises(ValueError, match="not for: 'Load'"):
        n.security.redispatch()
    n.generators["p_nom_extendable"] = [False, True]
    with pytest.raises(ValueError, match="still extendable: Generator 'dear'"):
        n.security.redispatch()
