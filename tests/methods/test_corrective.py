"""Redispatch, shedding and switching, against the extensive oracle and hand calculations."""

import grids
import numpy as np
import pytest
from helpers import agrees, assess, secure
from oracles import corrective as brute
from oracles import preventive as oracle

from pypsa_scuc import Security

CRITERIA = {
    "branches": {},
    "units and islands": {
        "outages": "all",
        "islanding": "enforce",
        "shed_limit": 0.15,
        "keep_min_output": False,
    },
    "priced": {"outages": "all", "islanding": "enforce", "shed_cost": 300},
    "switching": {"switching": 1},
    "priced switching": {"switching": 1, "shed_cost": 200},
}


def corrective(n, **options):
    return secure(n, mode="corrective", **options)


def tight_grid(seed, snapshots=2):
    n = grids.random_grid(seed, buses=5, snapshots=snapshots, awkward=seed % 2 == 1)
    n.lines["s_nom"] = (n.lines.s_nom * 0.8).clip(upper=200)
    return n


def ramping_pair(reach=0.1):
    """As `two_lines`, where both units can move 30 MW: 130 MW may flow, at a cost of 2300."""
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = reach
    return n


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "criterion"), list(enumerate(CRITERIA, start=1)))
def test_exact_methods_agree_with_the_oracle(seed, criterion):
    options = CRITERIA[criterion]
    grid = tight_grid(seed, snapshots=1 if "switching" in options else 2)
    optimum = brute.optimum(grid, **options)
    assert optimum is not None
    for method in ["auto", "extensive", "hybrid"] + ["benders"] * ("switching" not in options):
        n = grid.copy()
        result = corrective(n, method=method, **options)
        agrees(result, optimum)
        assert brute.replay(n, **options) < 1e-3
    failed = brute.failures(n, **options)
    assert result.secure == (not failed) == assess(n, mode="corrective", **options).empty
    assert "shed_cost" in options or not failed


def test_costs_are_ordered():
    criteria = [
        {"outages": []},
        {"mode": "corrective", "switching": 2},
        {"mode": "corrective", "switching": 1},
        {"mode": "corrective"},
        {},
    ]
    costs = [secure(tight_grid(4, 1), **x).objective for x in criteria]
    assert (np.diff(costs) > -1e-3).all()
    assert costs[0] < costs[-1] - 1
    assert costs[1] == pytest.approx(brute.optimum(tight_grid(4, 1), switching=2))


@pytest.mark.parametrize(
    ("method", "settings"),
    [("auto", None), ("benders", {"screener": False}), ("hybrid", {"kron_reduction": False})],
)
def test_redispatch_by_hand(method, settings):
    n = ramping_pair()
    result = corrective(n, method=method, method_options=settings)
    assert result.objective == pytest.approx(2300)
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 50])
    assert result.binding.shadow_price.sum() == pytest.approx(40)
    rows = result.playbook[result.playbook.outage == "L1"]
    assert dict(zip(rows.name, rows.power)) == pytest.approx({"cheap": -30, "dear": 30})
    assert rows[["loading_before", "loading_after"]].iloc[0].tolist() == pytest.approx([1.3, 1])


def test_the_default_range_is_ten_minutes_of_the_ramp_limit():
    n = grids.two_lines()
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = 0.2
    n.snapshot_weightings["stores"] = 0.5
    assert corrective(n, ramp_factor=1.5).objective == pytest.approx(2300)


def test_dummy_generators_neither_move_nor_fail():
    n = ramping_pair(0.0)
    n.generators.loc["cheap", "ramp_limit_corrective"] = 1.0
    n.add("Generator", "shed", bus="B", carrier="load", p_nom=1e3, marginal_cost=1e3)
    assert corrective(n).objective == pytest.approx(3500)
    assert assess(n, mode="corrective", outages="generators").attrs["contingencies"] == 2


def test_storage_and_links_move_only_with_a_range():
    n = ramping_pair(0.0)
    n.generators.loc["cheap", "ramp_limit_corrective"] = 1.0
    n.add("StorageUnit", "battery", bus="B", p_nom=20)
    n.add("Link", "dc", bus0="A", bus1="B", p_nom=20, efficiency=0.5, marginal_cost=100)
    assert corrective(n).objective == pytest.approx(3500)
    n.storage_units[["ramp_limit_corrective", "corrective_hours"]] = [1.0, 0.0]
    n.links["ramp_limit_corrective"] = 1.0
    assert corrective(n).objective == pytest.approx(2300)
    assert assess(n, mode="corrective").empty


def test_priced_shedding_with_weights():
    # Each MW above 130 saves 40, and costs 0.1 * 100 for each outage: all 150 MW flow.
    n, options = ramping_pair(), {"shed_cost": 100, "weights": {"L1": 0.1, "L2": 0.05}}
    n.generators.loc["cheap", "ramp_limit_corrective"] = 1.0
    result = corrective(n, **options)
    assert (result.objective, result.secure) == (pytest.approx(1500 + 20 * 15), False)
    assert (
        result.violations[["kind", "name", "violation"]].to_numpy().tolist()
        == [["shed", "B", pytest.approx(20)]] * 2
    )
    assert assess(n, mode="corrective", **options).attrs["shedding_cost"] == pytest.approx(300)


def loop_with_a_weak_line():
    """After losing L2, a third of the transfer takes a 20 MW detour, unless that is opened."""
    n = ramping_pair(0.0)
    n.lines["s_nom"] = 120.0
    n.add("Line", "detour", bus0="A", bus1="B", x=0.2, s_nom=30, s_max_pu_emergency=1.0)
    return n


def test_the_papers_switching_cut_removes_the_optimum():
    # Closed, the detour allows 90 MW; open, 120 MW. The paper's cut keeps it closed.
    options = {"switching": 1, "outages": ["L2"]}
    n = loop_with_a_weak_line()
    paper = corrective(n, method="benders", **options)
    assert (paper.condition, paper.objective) == ("suboptimal", pytest.approx(900 + 60 * 50))
    assert paper.bound <= 2700
    agrees(corrective(n, **options), 1200 + 30 * 50)
    assert n.security.result.playbook[["action", "name"]].to_numpy().tolist() == [
        ["open", "detour"]
    ]
    agrees(corrective(n, switchable=["L1"], **options), 3900)


@pytest.mark.parametrize("switching", [0, 1])
def test_infeasible_names_the_lost_unit(switching):
    n = ramping_pair(0.2)
    result = corrective(n, outages="generators", switching=switching)
    assert result.condition == "infeasible"
    assert set(result.violations.kind) == {"shortfall"}
    assert result.violations.violation.sum() == pytest.approx(30)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize("options", [{"shed_limit": 0.05}, {"shed_cost": 150}])
def test_prices_lie_between_finite_differences(method, options):
    def grid(bus=None, extra=0.0):
        n = tight_grid(2, 1)
        n.generators[["committable", "p_min_pu"]] = [False, 0.0]
        n.lines["s_nom"] *= 0.5
        n.add("Generator", "idle", bus="B0", committable=True)
        n.loads_t.p_set.loc[:, [bus] if bus else []] += extra
        return n

    n = grid()
    cost = corrective(n, method=method, **options).objective
    assert len(n.security.result.binding.query("outage != ''"))
    for bus in n.loads.index[:2]:
        left, right = ((brute.optimum(grid(bus, x), **options) - cost) / x for x in (-0.01, 0.01))
        assert left - 0.02 <= n.buses_t.marginal_price.loc[0, bus] <= right + 0.02


def test_identical_units_are_merged_without_loss():
    n = tight_grid(2)
    twin = n.generators.loc[["G0", "G1"]].rename(index=lambda x: x + " twin")
    n.add("Generator", twin.index, **twin)
    optimum = brute.optimum(n, outages="all")
    agrees(corrective(n, outages="all"), optimum)
    assert not oracle.overloads(n, outages=[])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"switching": 1}, "switching=1 needs mode='corrective'"),
        ({"islanding": "enforce"}, "needs mode='corrective'"),
        ({"mode": "corrective", "shed_limit": 0.1, "shed_cost": 5}, "contradict"),
        ({"mode": "corrective", "weights": {"L1": 1}}, "without shed_cost"),
        ({"mode": "corrective", "shed_cost": 1, "weights": {"l1": 1}}, "Did you mean 'L1'"),
        ({"mode": "corrective", "method": "filter"}, "does not cover"),
        (
            {"mode": "corrective", "method": "benders", "method_options": {"screen": 1}},
            "'screener'",
        ),
    ],
)
def test_contradictions(options, message):
    with pytest.raises(ValueError, match=message):
        grids.two_lines().optimize(security=Security(**options))
