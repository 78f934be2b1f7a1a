"""Cases in which a method could stop too early, or with too little."""

import grids
import pytest
from helpers import agrees, secure


@pytest.mark.parametrize("method", ["auto", "benders", "hybrid", "interdiction"])
def test_a_state_gets_a_second_cut_though_its_flows_are_the_same(method):
    n = grids.two_lines(load=200)
    n.lines["s_nom"] = 30.0
    n.generators["marginal_cost"] = [20, 10]
    n.generators.loc["cheap", ["committable", "stand_by_cost"]] = True, 40
    n.add("Generator", "spare", bus="B", p_nom=200, marginal_cost=90, committable=True)
    n.generators.loc["spare", "stand_by_cost"] = 700
    result = secure(n, mode="corrective", outages=[("Generator", "dear")], method=method)
    # The lines bring 60 MW at most, so only the spare unit can stand in.
    agrees(result, 200 * 10 + 700)


@pytest.mark.parametrize("is_committable", [False, True])
def test_the_shrinking_horizon_falls_back_to_the_plain_loop(is_committable):
    n = grids.two_lines()
    n.generators["committable"] = is_committable
    n.generators.loc["dear", ["p_forbidden_min_pu", "p_forbidden_max_pu"]] = 0.15, 0.3
    result = secure(n, method="shrinking-horizon")
    # Security needs 50 MW of it, and the zone reaches from 45 to 90.
    assert result.objective == pytest.approx(60 * 10 + 90 * 50)


def corridors(count):
    """Each far unit, dearer than the last, can send 10 MW securely to a load of 200 MW."""
    n, far = grids.network(), [f"F{i}" for i in range(count)]
    n.add("Bus", [*far, "B"])
    for circuit in "ab":
        n.add("Line", far, suffix=circuit, bus0=far, bus1="B", x=0.1, s_nom=10)
    n.add("Generator", far, bus=far, p_nom=400, marginal_cost=range(1, count + 1))
    n.add("Generator", "local", bus="B", p_nom=400, marginal_cost=60)
    n.add("Load", "demand", bus="B", p_set=200)
    return n


def test_rejected_incumbents_are_no_stall():
    n = corridors(7)
    n.generators[["committable", "stand_by_cost"]] = True, 3
    n.generators.loc["local", ["p_forbidden_min_pu", "p_forbidden_max_pu"]] = 0.9, 0.95
    agrees(secure(n, method="callback"), 10 * 28 + 130 * 60 + 8 * 3)


def test_projections_save_rounds_of_an_lp():
    results = [secure(corridors(6), method=x) for x in ("qp-filter", "filter")]
    for result in results:
        agrees(result, 10 * 21 + 140 * 60)
    assert len(results[0].iterations) < len(results[1].iterations)


def test_the_worst_case_search_sees_an_overload_that_a_capacitor_magnifies():
    n = grids.two_lines(load=10)
    n.lines["x"] = 0.001
    n.add("Line", ["coil", "capacitor"], bus0="A", bus1="B", x=[1, -0.98], s_nom=[900, 499.99])
    n.generators["ramp_limit_corrective"] = 0.0
    secure(n, mode="corrective", outages=["L1", "L2"], k=2, method="interdiction")
    # Alone with the coil, the capacitor carries 50 times the transfer.
    assert 50 * n.generators_t.p.cheap[0] == pytest.approx(499.99, abs=1e-3)
