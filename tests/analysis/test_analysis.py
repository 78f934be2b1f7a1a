"""Weak points, prices, settlement, the comparison of criteria and the AC check."""

import grids
import numpy as np
import pytest
from grids import one_bus, rich_grid
from helpers import plain, secure
from oracles import preventive as oracle
from oracles import validator

from pypsa_scuc import example_network


def test_weak_points_by_hand():
    n = grids.two_lines(load=[150, 90, 130], snapshots=3)
    n.lines["s_nom"] = [100.0, 140.0]
    n.snapshot_weightings["objective"] = 2.0
    secure(n)
    found = n.security.weak_points(unsecured=True)
    assert found.pairs.drop(columns="component").round(6).to_numpy().tolist() == [
        ["L1", "L2", 2, 50, 2, 160, 16_000],
        ["L2", "L1", 1, 10, 0, 0, 0],
    ]
    assert found.matrix.to_numpy().tolist() == [[2, 0], [0, 1]]
    assert found.outages.overloads.to_dict() == {"L2": 2, "L1": 1}
    assert n.security.weak_points().pairs.overloads.sum() == 0


@pytest.mark.slow
def test_weak_points_of_a_plain_schedule_are_the_oracles():
    n = plain(example_network())
    found = n.security.weak_points({"mode": "corrective", "outages": "all"})
    assert found.branches.overloads.sum() == len(oracle.overloads(n)) > 0


def with_storage_and_link(seed):
    n = grids.random_grid(seed)
    n.lines["s_nom"] *= 0.8
    n.snapshot_weightings["objective"] = [1.0, 2.0, 0.5]
    n.add("StorageUnit", "S", bus="B1", p_nom=20, max_hours=2, state_of_charge_initial=15)
    n.add("Link", "K", bus0="B0", bus1="B3", p_nom=15, efficiency=0.9)
    return n


CRITERIA = [
    {},
    {"mode": "corrective"},
    {"mode": "corrective", "outages": "all", "shed_limit": 0.2, "keep_min_output": False},
    {"mode": "corrective", "shed_cost": 200},
]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "options"), list(enumerate(CRITERIA)))
def test_prices_lie_between_the_finite_differences_and_the_money_adds_up(seed, options):
    n = with_storage_and_link(seed)
    cost, step = secure(n, **options).objective, 0.01
    money, prices = n.security.settlement(contingency_cost=False), n.buses_t.marginal_price
    assert money.prices["security"].abs().max(axis=None) > 0.1
    assert np.ptp(money.prices["energy"].drop(columns="lone"), axis=1).max() < 1e-6

    totals, hours = money.totals, n.snapshot_weightings.objective
    paid = hours @ (n.loads_t.p_set * prices[n.loads.bus].to_numpy()).sum(axis=1)
    rent = n.lines_t.p0 * (prices[n.lines.bus1].to_numpy() - prices[n.lines.bus0].to_numpy())
    assert (totals.load_payment, totals.congestion_rent) == pytest.approx(
        (paid, hours @ rent.sum(axis=1))
    )
    assert totals[
        ["generator_revenue", "storage_revenue", "congestion_rent", "link_rent"]
    ].sum() == pytest.approx(paid)

    n.generators_t["status_set"] = n.generators_t.status.loc[:, n.generators.committable]
    for t, bus in enumerate(n.loads.index[:3]):
        slopes = []
        for change in (-step, step):
            other = with_storage_and_link(seed)
            other.generators_t["status_set"] = n.generators_t["status_set"]
            other.loads_t.p_set.loc[t, bus] += change
            slopes.append(
                (secure(other, **options, gap=1e-10).objective - cost) / change / hours[t]
            )
        assert slopes[0] - 0.02 <= prices.at[t, bus] <= np.nan_to_num(slopes[1], nan=np.inf) + 0.02


def test_prices_with_switching_fixed():
    """With one line out, the other of 100 MW needs the weak line opened, and binds."""
    n = grids.two_lines()
    n.add("Line", "weak", bus0="A", bus1="B", x=0.1, s_nom=35)
    n.generators["ramp_limit_corrective"] = 0.0
    result = secure(n, mode="corrective", switching=1)
    assert (result.objective, set(result.playbook.name)) == (pytest.approx(3500), {"weak"})
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 50])


def test_settlement_by_hand():
    n = grids.two_lines()
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 700.0]
    secure(n)
    money = n.security.settlement()
    assert money.prices.loc[0].tolist() == pytest.approx([50, 50, 0, 0, -40, 0])
    assert money.totals[money.totals != 0].to_dict() == pytest.approx(
        {
            "load_payment": 7500,
            "generator_revenue": 3500,
            "congestion_rent": 4000,
            "make_whole": 700,
            "contingency_congestion_cost": 4200 - 1500,
        }
    )


@pytest.mark.parametrize("seed", range(2))
def test_each_unit_is_charged_what_the_validator_counts(seed):
    n = rich_grid(seed)
    costs = secure(n, gap=0.01).costs
    own = n.security.settlement(contingency_cost=False).assets.cost["Generator"]
    assert own[n.generators.carrier != "load"].sum() == pytest.approx(
        costs.operation + costs.reserve
    )
    assert own.tolist() == pytest.approx([validator.unit_cost(n, x) for x in own.index])


def test_reserve_is_paid_at_its_price():
    n = one_bus([50])
    n.generators["reserve_up_cost"] = [3.0, 7.0]
    n.add("GlobalConstraint", "up", type="reserve_up", constant=20)
    secure(n, outages=[])
    assert n.security.settlement(False).totals[
        ["reserve_payment", "make_whole"]
    ].tolist() == pytest.approx([60, 0])


@pytest.mark.slow
def test_compare_by_hand():
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = [1, 0.1]
    before = n.copy()
    table = n.security.compare()
    assert table.cost.to_dict() == pytest.approx(
        {
            "no security": 1500,
            "lines at 70%": 1900,
            "preventive": 3500,
            "corrective": 2300,
            "switching": 2300,
        }
    )
    assert table.worst_violation.tolist() == pytest.approx([50, 40, 0, 0, 0])
    assert table.unserved_energy.tolist() == pytest.approx([2 * 20, 2 * 10, 0, 0, 0])
    assert n.equals(before)
    n.generators.loc["dear", "p_nom"] = 20
    assert n.security.compare(criteria={"N-1": "n-1"}, derating=None).condition.tolist() == [
        "optimal",
        "infeasible",
    ]


def test_a_copy_is_never_solved_without_the_users_constraints():
    def cap(n, _):
        n.model.add_constraints(n.model["Generator-p"].sel(name="cheap") <= 120)

    n = grids.two_lines()
    secure(n, arguments={"extra_functionality": cap})
    with pytest.raises(ValueError, match="extra_functionality"):
        n.security.settlement()
    assert n.security.settlement(
        extra_functionality=cap
    ).totals.contingency_congestion_cost == pytest.approx(800)


def ac_grid(x):
    n = grids.two_lines()
    n.buses["v_nom"], n.lines["x"] = 100.0, x
    n.generators["ramp_limit_corrective"] = [1, 0.1]
    secure(n, mode="corrective")
    return n


def test_ac_check_by_hand():
    """With both ends at 1 p.u., 100 MW over 0.005 p.u. take 30°, and so 100 / cos 15° MVA."""
    found = ac_grid(50.0).security.check_ac()
    assert found.states.outage.tolist()[0] == ""
    assert found.states.holds.tolist() == [True, False, False]
    after = found.branches.query("outage == 'L1'")
    assert after[["name", "dc_loading", "ac_loading"]].to_numpy().tolist() == [
        ["L2", pytest.approx(1), pytest.approx(1 / np.cos(np.pi / 12))]
    ]


def test_a_power_flow_without_a_solution_never_holds():
    n = ac_grid(110.0)
    states = n.security.check_ac("L1").states
    assert (states.converged.tolist(), states.holds.tolist()) == ([True, False], [True, False])
    assert np.isnan(states.ac_loading[1])
    with pytest.raises(ValueError, match="Did you mean 'L"):
        n.security.check_ac("L11")


def test_the_ac_checks_dc_flows_are_the_schedules():
    n = with_storage_and_link(0)
    secure(n)
    found = n.security.check_ac([], snapshots=[1]).branches.set_index("name").dc_loading
    assert found.tolist() == pytest.approx(
        (n.lines_t.p0.loc[1].abs() / n.lines.s_nom).tolist(), abs=1e-6
    )


def test_in_ac_a_slack_does_not_supply_an_island():
    n = grids.two_lines(load=50)
    n.add("Bus", "C")
    n.buses["v_nom"] = 110.0
    n.add("Line", "spur", bus0="B", bus1="C", x=0.1, s_nom=100)
    n.add("Load", "far", bus="C", p_set=40)
    n.add("Generator", "tiny", bus="C", p_nom=1, marginal_cost=99)
    secure(n)
    assert n.security.check_ac(["spur"]).states.holds.tolist() == [True, False]


@pytest.mark.slow
def test_a_copy_starts_from_the_same_state_as_a_run_of_later_snapshots():
    n = grids.two_lines(snapshots=3)
    n.generators.loc["cheap", ["committable", "start_up_cost"]] = [True, 700]
    secure(n, n.snapshots[1:])
    assert n.security.settlement().totals.contingency_congestion_cost == pytest.approx(2 * 2000)
