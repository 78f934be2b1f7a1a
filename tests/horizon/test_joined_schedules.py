"""Windows and chunks must be one valid schedule, with the limits of the whole horizon."""

import grids
import numpy as np
import pytest
from helpers import secure

from pypsa_scuc import SecurityWarning
from pypsa_scuc.horizon.joining import JoinedSeries

pytestmark = pytest.mark.slow


def roll(n, horizon=2, security="n-1", **more):
    n.optimize.optimize_with_rolling_horizon(horizon=horizon, security=security, **more)
    return n.security.result


def capped(load, **rule):
    """The dear unit emits a tonne for each MWh, and a clean one at 90 can replace it."""
    n = grids.two_lines(load, len(load))
    n.add("Carrier", "gas", co2_emissions=1.0)
    n.generators.loc["dear", "carrier"] = "gas"
    n.add("Generator", "clean", bus="B", p_nom=100, marginal_cost=90)
    if rule:
        n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", **rule)
    return n


@pytest.mark.parametrize("committable", [False, True])
def test_a_ramp_counts_from_the_reserve_of_the_window_before(committable):
    n = grids.two_lines([50, 50, 80], 3)
    n.generators["committable"] = [committable, False]
    n.generators["ramp_limit_up"] = [0.1, np.nan]
    n.generators["reserve_down_max_pu"] = [1.0, 0.0]
    n.add("GlobalConstraint", "down", type="reserve_down", constant=10)
    result = roll(n)
    # From the lower edge at 40 MW, the cheap unit reaches 70.
    assert n.generators_t.p.cheap.tolist() == pytest.approx([50, 50, 70])
    assert "no proved bound" in str(result)
    assert "inf" not in str(result)


def test_a_cap_is_shared_and_what_one_window_leaves_goes_to_the_next():
    n = capped([110, 150], constant=60)
    assert "'cap'" in roll(n, 1).reason
    assert n.generators_t.p.dear.tolist() == pytest.approx([10, 50])
    n.global_constraints["constant"] = 55
    assert n.security.validate()[["rule", "name", "violation"]].values.tolist() == [
        ["global_limit", "cap", pytest.approx(5)]
    ]


def test_a_window_that_needs_more_than_its_share_of_energy_takes_it():
    n = capped([250, 150])
    n.generators.loc["dear", "e_sum_max"] = 70
    roll(n, 1)
    # Its share is 35 MWh, but it needs 50 beside the clean unit. It then takes all that pays.
    assert n.generators_t.p.dear.tolist() == pytest.approx([70, 0])


def test_a_rolling_redispatch_shares_the_cap_that_the_market_has_left():
    market = capped([150, 150], constant=60).security.clear_market()
    solved = market.security.redispatch(horizon=1)
    assert solved.generators_t.p.dear.tolist() == pytest.approx([30, 30])


def test_cyclic_storage_comes_back_to_where_it_began():
    n = grids.two_lines([50, 150, 150, 150], 4)
    n.add("StorageUnit", "S", bus="B", p_nom=50, max_hours=4, cyclic_state_of_charge=True)
    roll(n, overlap=1)
    assert n.storage_units_t.p.S.sum() == pytest.approx(0, abs=1e-6)
    assert n.security.validate().empty


def test_a_rolling_redispatch_starts_cyclic_storage_from_the_markets_level():
    n = grids.two_lines([150, 150, 150], 3)
    battery = {"p_nom": 50, "max_hours": 4, "efficiency_store": 0.9}
    n.add("StorageUnit", "S", bus="B", cyclic_state_of_charge=True, **battery)
    n.storage_units[["redispatch_cost_up", "redispatch_cost_down"]] = 1.0
    solved = n.security.clear_market().security.redispatch(horizon=2, overlap=1)
    # No hour has room to charge, so the battery cannot help.
    assert solved.objective == pytest.approx(3 * 50 * (50 - 10))
    assert solved.security.validate().empty


def test_a_cycle_that_cannot_be_closed_is_named():
    n = grids.two_lines([50, 430], 2)
    n.add("StorageUnit", "S", bus="B", p_nom=50, cyclic_state_of_charge=True)
    n.storage_units_t.state_of_charge_set["S"] = [50, np.nan]
    with pytest.warns(SecurityWarning, match="'S' are cyclic, but"):
        assert roll(n, 1).secure


def test_a_window_keeps_the_water_that_it_has_no_use_for():
    n = grids.two_lines([100, 150], 2)
    dam = {"p_nom": 50, "max_hours": 10, "p_min_pu": 0, "marginal_cost": 20}
    n.add("StorageUnit", "dam", bus="B", inflow=[50, 0], **dam)
    assert roll(n, 1).objective == pytest.approx(200 * 10 + 50 * 20, abs=1e-6)


def test_what_cannot_be_shared_is_named_or_refused():
    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="dear").sum() <= 80, name="fuel")

    n = grids.two_lines(snapshots=2)
    with pytest.warns(SecurityWarning, match="'fuel' of extra_functionality"):
        roll(n, 1, extra_functionality=cap)
    n.add("Link", "pipe", bus0="A", bus1="B", p_nom=10, delay=1)
    with pytest.raises(ValueError, match=r"delay.*'pipe'"):
        roll(n, 1)


@pytest.mark.parametrize("way", ["windows", "chunks"])
def test_a_fault_in_the_joining_is_never_ok(way, monkeypatch, tmp_path):
    def add_wrongly(self, part, kept):
        add(self, part, kept)
        self.values["Generator", "p"][-1, 1] += 1

    add = JoinedSeries.add
    monkeypatch.setattr(JoinedSeries, "add", add_wrongly)
    n = grids.two_lines(snapshots=2)
    if way == "chunks":
        result = secure(n, arguments={"checkpoint": tmp_path})
    else:
        with pytest.warns(SecurityWarning, match="do not join"):
            result = roll(n, 1)
    assert (result.status, result.condition) == ("warning", "other")
    assert "'balance'" in result.reason
    assert n.equals(grids.two_lines(snapshots=2))


def test_outages_with_a_plus_in_their_names_carry_over():
    n = grids.two_lines(snapshots=2)
    n.remove("Line", ["L1", "L2"])
    n.add("Line", ["A + B 1", "A + B 2", "A + B 3"], bus0="A", bus1="B", x=0.1, s_nom=100)
    assert roll(n, 1, "n-2").objective == pytest.approx(2 * 3500)


def test_a_redispatch_of_units_that_are_partly_on_says_what_it_pays_for():
    n = grids.two_lines(load=90)
    n.generators.loc["cheap", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.1, 100.0
    market = n.security.clear_market(linearized_unit_commitment=True)
    with pytest.warns(SecurityWarning, match="linearized_unit_commitment"):
        assert market.security.redispatch().objective == pytest.approx(100 * (1 - 90 / 300))


def test_a_cyclic_reservoir_is_named():
    n = grids.two_lines(snapshots=2)
    n.add("StorageUnit", "dam", bus="B", p_nom=50, inflow=10, cyclic_state_of_charge=True)
    with pytest.warns(SecurityWarning, match="'dam' are cyclic, so each window must use"):
        n.optimize.optimize_with_rolling_horizon(horizon=1, security="n-1")
    assert n.objective == pytest.approx(2 * (100 * 10 + 40 * 50))
