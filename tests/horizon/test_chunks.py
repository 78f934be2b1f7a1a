"""Snapshots that nothing couples, solved apart."""

import warnings
from dataclasses import replace
from functools import partial

import grids
import helpers
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import AS_IF_LARGE, agrees, assess, plain
from oracles import preventive as oracle

from pypsa_scuc import SecurityWarning, compat
from pypsa_scuc.horizon import chunks
from pypsa_scuc.solvers.large.pricing import PricingSolver
from pypsa_scuc.solvers.program import Solution

pytestmark = pytest.mark.slow

LOADS = [80, 150, 120, 90]
#: The cheap unit gives up to 100 MW.
COST = 370 * 10 + 70 * 50


IN_PAIRS = replace(AS_IF_LARGE, chunk_size=4)
secure = partial(helpers.secure, tuning=IN_PAIRS)


@pytest.fixture
def solved(monkeypatch):
    """The snapshots of each chunk that has been solved."""
    found = []

    def solve_apart(window, part, *more, solve=chunks.solve_apart):
        found.append(part.snapshots.tolist())
        return solve(window, part, *more)

    monkeypatch.setattr(chunks, "solve_apart", solve_apart)
    return found


def four_hours():
    return grids.two_lines(load=LOADS, snapshots=4)


def test_the_chunks_add_up_to_the_whole_with_its_prices(solved, tmp_path):
    n = four_hours()
    result = secure(n)
    agrees(result, COST)
    assert solved == [[0, 1], [2, 3]]
    assert result.route.startswith("2 chunks")
    assert n.objective == pytest.approx(COST)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 50, 50, 10])
    assert n.lines_t.p0.L1.tolist() == pytest.approx([40, 50, 50, 45])
    assert n.generators.p_nom_opt.tolist() == [300, 300]
    assert set(result.binding.snapshot) == {1, 2}
    assert n.security.validate().empty
    n.export_to_netcdf(tmp_path / "n.nc")
    agrees(pypsa.Network(tmp_path / "n.nc").security.result, COST)


def test_a_chunk_starts_from_the_limits_of_the_one_before(monkeypatch):
    results = []

    def solve_apart(*arguments, solve=chunks.solve_apart):
        results.append(solve(*arguments))
        return results[-1]

    monkeypatch.setattr(chunks, "solve_apart", solve_apart)
    # The barrier would find the limits before any round has a violation.
    agrees(secure(four_hours(), tuning=replace(AS_IF_LARGE, without_steps=("barrier",))), COST)
    first, second = (x.result.iterations.violations.sum() for x in results)
    assert first > 0
    assert second == 0


def test_workers_give_the_same_answer():
    n = grids.stored_grid(0, snapshots=2)
    n.remove("StorageUnit", n.storage_units.index)
    alone = n.copy()
    agrees(secure(n, workers=2), oracle.preventive_optimum(alone))
    secure(alone)
    pd.testing.assert_frame_equal(n.generators_t.p, alone.generators_t.p)
    assert assess(n).empty


def test_other_snapshots_keep_what_they_had():
    n = four_hours()
    secure(n, outages=[])
    agrees(secure(n, n.snapshots[2:]), 190 * 10 + 20 * 50)
    assert n.generators_t.p.cheap.tolist() == pytest.approx([80, 150, 100, 90])


def test_corrective_chunks_have_one_playbook():
    n = four_hours()
    n.generators["ramp_limit_corrective"] = 0.1
    result = secure(n, mode="corrective")
    agrees(result, 420 * 10 + 20 * 50)
    assert set(result.playbook.snapshot) == {1, 2}


def test_a_chunk_without_a_dispatch_is_named_and_nothing_is_written():
    n = grids.two_lines(load=[80, 150, 450, 90], snapshots=4)
    before = n.copy()
    result = secure(n)
    agrees(result, None)
    assert result.reason.startswith("From 2 to 3")
    assert set(result.violations.snapshot) == {2}
    assert n.equals(before)


def test_a_checkpoint_resumes_and_is_refused_for_other_data(solved, tmp_path):
    arguments = {"checkpoint": tmp_path}
    secure(four_hours(), arguments=arguments)
    max(tmp_path.iterdir()).unlink()
    solved.clear()
    n = four_hours()
    agrees(secure(n, arguments=arguments), COST)
    assert solved == [[2, 3]]
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 50, 50, 10])
    n.loads_t.p_set *= 0.9
    with pytest.raises(ValueError, match="empty checkpoint folder"):
        secure(n, arguments=arguments)


def with_a_link(carrier="DC"):
    n = four_hours()
    n.add("Link", "K", bus0="A", bus1="B", p_nom=10, carrier=carrier)
    return n


def a_day_later():
    n = with_a_link()
    n.set_snapshots(n.snapshots + 24)
    n.loads_t.p_set["demand"] = LOADS
    return n


def rolling(n, **arguments):
    n.optimize.optimize_with_rolling_horizon(horizon=2, security="n-1", **arguments)


@pytest.mark.parametrize("solve", [lambda n, **x: secure(n, arguments=x), rolling])
def test_a_checkpoint_is_refused_for_other_snapshots_carriers_or_duals(solve, tmp_path):
    solve(with_a_link(), checkpoint=tmp_path)
    for n, all_duals in (a_day_later(), False), (with_a_link("AC"), False), (with_a_link(), True):
        with pytest.raises(ValueError, match="empty checkpoint folder"):
            solve(n, checkpoint=tmp_path, assign_all_duals=all_duals)


@pytest.mark.parametrize("solve", [lambda n, **x: secure(n, arguments=x), rolling])
def test_a_resumed_run_leaves_nothing_of_an_earlier_solve(solve, tmp_path):
    n = grids.two_lines(load=[80, 90, 150, 120], snapshots=4)
    n.generators.loc["cheap", "marginal_cost"] = 0
    solve(n, checkpoint=tmp_path)
    n.buses_t.marginal_price += 30
    compat.set_objective_constant(n, 99.0)
    solve(n, checkpoint=tmp_path)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([0, 0, 50, 50])
    assert n.security.validate().empty


def test_losses_and_duals_are_results_and_warnings_come_again(solved, tmp_path):
    n = four_hours()
    n.lines["r"] = 4e-4
    n.add("Bus", "C")
    n.add("Line", "spur", bus0="B", bus1="C", x=0.1, s_nom=9)
    n.add("Load", "far", bus="C", p_set=1)
    losses = {"mode": "tangents", "segments": 2}
    arguments = {"transmission_losses": losses, "assign_all_duals": True}
    whole = plain(n, **arguments)
    for _ in range(2):
        # pytest.warns would raise PyPSA's own warnings again, past their filters.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SecurityWarning)
            n.optimize(security="n-1", checkpoint=tmp_path, _tuning=IN_PAIRS, **arguments)
        assert any("Some contingencies" in str(x.message) for x in caught)
    assert len(solved) == 2
    assert {x for x in whole.lines_t if "loss" in x} <= set(n.lines_t)


def test_a_chunk_without_prices_is_not_stored(monkeypatch, tmp_path):
    def relaxation(self, lower, upper, gap=0.0, solve=PricingSolver.relaxation):
        return solve(self, lower, upper, gap) if gap else Solution("time_limit")

    monkeypatch.setattr(PricingSolver, "relaxation", relaxation)
    result = secure(four_hours(), arguments={"checkpoint": tmp_path}, gap=1e-3)
    assert "marginal_price is NaN" in result.reason
    assert not list(tmp_path.iterdir())


def test_the_worst_violation_of_all_chunks_comes_first():
    n = grids.two_lines(load=[110, 105, 190, 150], snapshots=4)
    violations = secure(n, overload_cost=1).violations
    assert violations.violation.tolist() == pytest.approx([90, 90, 50, 50, 10, 10, 5, 5])


def test_arguments_that_cannot_leave_the_process():
    gurobipy = pytest.importorskip("gurobipy")
    arguments = {"solver_name": "gurobi", "env": gurobipy.Env(params={"OutputFlag": 0})}
    agrees(secure(four_hours(), arguments=arguments), COST)
    with pytest.warns(SecurityWarning, match="cannot be sent to workers"):
        agrees(secure(four_hours(), arguments=arguments, workers=2), COST)


def test_a_checkpoint_needs_security(tmp_path):
    with pytest.raises(ValueError, match="checkpoint needs security"):
        four_hours().optimize(checkpoint=tmp_path)


COUPLINGS = {
    "storage": lambda n: n.add("Store", "S", bus="B", e_nom=10),
    "commitment": lambda n: n.add("Generator", "G", bus="B", p_nom=1, committable=True),
    "ramp limits": lambda n: n.add("Generator", "G", bus="B", p_nom=1, ramp_limit_down=0.5),
    "energy limits": lambda n: n.add("Generator", "G", bus="B", p_nom=1, e_sum_max=2),
    "extendable assets": lambda n: n.add("Generator", "G", bus="B", p_nom_extendable=True),
    "global constraints": lambda n: n.add("GlobalConstraint", "CO2", constant=1),
    "scenarios": lambda n: n.set_scenarios({"a": 0.5, "b": 0.5}),
}


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_checkpoint_is_refused_where_snapshots_are_coupled(coupling, tmp_path):
    n = four_hours()
    COUPLINGS[coupling](n)
    with pytest.raises(ValueError, match=f"joined by .*{coupling}"):
        secure(n, arguments={"checkpoint": tmp_path})


@pytest.mark.parametrize(
    ("limit", "cost", "count"), [(np.nan, COST, 2), (1, COST, 2), (5 / 300, COST + 5 * 40, 0)]
)
def test_only_a_ramp_limit_that_can_bind_keeps_the_horizon_whole(limit, cost, count, solved):
    # With 5 MW an hour, the cheap unit is at 95 MW before it comes down to 90.
    n = four_hours()
    n.generators.loc["cheap", "ramp_limit_down"] = limit
    agrees(secure(n), cost)
    assert len(solved) == count
