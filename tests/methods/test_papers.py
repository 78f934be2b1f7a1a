"""The step that sets each paper's method apart. Each test fails if that step is turned off."""

import grids
import pandas as pd
import pypsa
import pytest
from helpers import agrees, secure
from oracles import corrective as brute
from oracles import preventive as oracle

from pypsa_scuc.screening.states import StateScreener


def three_feeders(snapshots=1):
    """Each source reaches the load over two lines of 50 MW. N-1 costs 50 * (10 + 20) + 20 * 90.

    Without security the first source carries 100 MW, so only its lines fail in the first round.
    """
    n = grids.network(snapshots)
    n.add("Bus", ["A", "B", "town"])
    n.add("Line", ["A1", "A2", "B1", "B2"], bus0=list("AABB"), bus1="town", x=0.1, s_nom=50)
    units = {"p_nom": 200, "marginal_cost": [10, 20, 90], "committable": True}
    n.add("Generator", ["a", "b", "local"], bus=["A", "B", "town"], **units)
    n.add("Load", "demand", bus="town", p_set=120)
    return n


def rounds(result, stage):
    return result.iterations[result.iterations.stage == stage]


@pytest.mark.slow
def test_the_index_of_a_line_counts_overloads_of_later_rounds(tmp_path):
    n = three_feeders(2)
    agrees(secure(n, method="cuts"), 2 * 3300)
    n.export_to_netcdf(tmp_path / "n.nc")
    found = pypsa.Network(tmp_path / "n.nc").security.weak_points(unsecured=True)
    assert found.branches.loc["Line"].overloads.to_dict() == {"A1": 2, "A2": 2, "B1": 0, "B2": 0}
    indices = found.in_all_rounds
    assert indices.matrix.loc[("Line", "B1"), "B2"] == indices.branches.overloads["Line", "B1"] == 2


def test_a_projection_finds_rows_before_the_master_violates_them():
    n = three_feeders()
    n.lines.loc[["B1", "B2"], "s_nom"] = 15
    plain, projected = (secure(n, method=x) for x in ("filter", "qp-filter"))
    agrees(projected, 50 * 10 + 15 * 20 + 55 * 90)
    assert [len(rounds(x, "commitment")) for x in (plain, projected)] == [3, 2]


def test_the_filter_takes_as_many_rows_as_it_is_told():
    result = secure(three_feeders(), method="filter", method_options={"rows_per_snapshot": 1})
    agrees(result, 3300)
    assert result.iterations.rows_added.max() == 1


def test_the_callback_adds_rows_inside_the_solver():
    result = secure(three_feeders(), method="callback")
    agrees(result, 3300)
    assert rounds(result, "incumbent").rows_added.sum() > 0


def slow_unit():
    """The peak of snapshot 3 needs a unit that must then run through snapshot 0."""
    n = grids.two_lines(load=pd.Series([60, 60, 60, 140, 60]), snapshots=5)
    n.generators.loc["dear", ["committable", "p_min_pu", "min_down_time"]] = [True, 0.1, 4]
    n.add("Generator", "shed", bus="B", p_nom=100, marginal_cost=1000, carrier="load")
    return n


def test_an_aggregated_tail_sees_only_the_average_load():
    options = {"window": 1, "block": 4}
    detailed, aggregated = (
        secure(slow_unit(), method="shrinking-horizon", method_options=options | more)
        for more in ({}, {"aggregated_tail": True})
    )
    assert detailed.objective == pytest.approx(3 * (300 + 1500) + (1000 + 2000) + 600)
    # The tail's 80 MW on average need no second unit, so it stops, and the peak is shed.
    assert aggregated.objective == pytest.approx(4 * 600 + 1000 + 40 * 1000)
    assert aggregated.condition == "suboptimal"


def test_the_detailed_tail_makes_one_decision_for_a_block():
    result = secure(slow_unit(), method="shrinking-horizon", method_options={"window": 1})
    # The first window keeps the unit on for the whole tail.
    first = rounds(result, "heuristic").query("violations == 0").master_cost.iloc[0]
    assert first == pytest.approx(4 * (300 + 1500) + (1000 + 2000))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_aggregated_horizon_of_one_window_is_exact(seed):
    n = grids.random_grid(seed, snapshots=4)
    optimum = oracle.preventive_optimum(n)
    result = secure(n, method="shrinking-horizon", method_options={"aggregated_tail": True})
    assert result.objective == pytest.approx(optimum)
    assert not len(rounds(result, "heuristic"))


def test_the_aggregated_tail_refuses_storage():
    n = slow_unit()
    n.add("Store", "tank", bus="B", e_nom=1)
    with pytest.raises(ValueError, match="does not cover: 'Store'"):
        secure(n, method="shrinking-horizon", method_options={"aggregated_tail": True})


def weak_ring(seed):
    n = grids.random_grid(seed, buses=9, snapshots=2)
    n.lines["s_nom"] *= 0.6
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        (8, {}),
        (8, {"kron_reduction": False}),
        (7, {"congestion_threshold": 0.5, "master_gap": 0.01}),
    ],
    ids=str,
)
def test_hybrid_reduces_the_base_case_and_the_blocks(seed, settings):
    options = {"shed_cost": 3000}
    n, reference = weak_ring(seed), weak_ring(seed)
    result = secure(n, mode="corrective", method="hybrid", method_options=settings, **options)
    agrees(result, brute.optimum(reference, **options))
    secure(reference, mode="corrective", **options)
    assert n.buses_t.marginal_price.to_numpy() == pytest.approx(
        reference.buses_t.marginal_price.to_numpy(), abs=1e-3
    )
    last = result.iterations.max(numeric_only=True)
    # Of 12 buses, one is the slack and one stands alone.
    whole = 10 * (2 + last.blocks)
    assert last.blocks > 0
    assert (last.buses_kept == whole) == (settings == {"kron_reduction": False})


def test_the_screener_spares_lps_and_the_counts_say_so():
    n = grids.two_lines(load=pd.Series([80, 150]), snapshots=2)
    n.generators["ramp_limit_corrective"] = 0.1
    counts = ["critical_states", "failed_states", "switched_states"]
    for screener, expected in ((True, [2, 2, 0]), (False, [4, 2, 0])):
        settings = {"screener": screener}
        result = secure(n, mode="corrective", method="benders", method_options=settings)
        agrees(result, 800 + 2300)
        assert result.iterations[counts].iloc[0].tolist() == expected


@pytest.mark.slow
def test_states_that_switching_saves_and_what_that_is_worth():
    n = grids.two_lines()
    n.lines["s_nom"] = 200
    # After the loss of L1 or L2, this line would carry half of 150 MW. It can be opened.
    n.add("Line", "weak", bus0="A", bus1="B", x=0.1, s_nom=60)
    n.generators["ramp_limit_corrective"] = 0.0
    result = secure(n, mode="corrective", method="benders", switching=1)
    assert result.iterations.switched_states.iloc[0] == 2
    costs = n.security.settlement().totals.filter(like="contingency_congestion")
    assert costs.tolist() == pytest.approx([0, 30 * 40])


@pytest.mark.parametrize("settings", [{}, {"known_first": False, "enumerate_singles": False}])
def test_the_search_finds_pairs_without_enumerating_them(monkeypatch, settings):
    def doubtful(self, schedule, size, among):
        assert size == 1
        return original(self, schedule, size, among)

    original = StateScreener.doubtful
    monkeypatch.setattr(StateScreener, "doubtful", doubtful)
    n = grids.two_lines(load=250, snapshots=3)
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    n.generators["ramp_limit_corrective"] = 0.1
    result = secure(n, mode="corrective", k=2, method="interdiction", method_options=settings)
    agrees(result, 3 * (130 * 10 + 120 * 50))
    parts = result.iterations[["master_seconds", "search_seconds", "cut_seconds"]].sum()
    assert result.iterations.searches.sum() > 0
    assert 0 < parts.search_seconds < parts.sum() <= result.seconds
