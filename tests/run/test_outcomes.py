"""Runs that end early or without a schedule."""

import signal

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import assess, secure
from oracles import preventive as oracle

from pypsa_scuc import SecurityWarning, example_network
from pypsa_scuc.clock import Clock
from pypsa_scuc.results import storage
from pypsa_scuc.results.progress import Progress
from pypsa_scuc.run import solving
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Solution


def after_round(monkeypatch, stage, action):
    record = Progress.__call__

    def hooked(self, row):
        record(self, row)
        if row["stage"] == stage:
            action()

    monkeypatch.setattr(Progress, "__call__", hooked)


def after_ctrl_c(function):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    return interrupted


def test_infeasible_names_the_outage_the_branch_and_the_mw():
    n = grids.two_lines(load=[90, 150], snapshots=2)
    n.generators.loc["dear", "p_nom"] = 20
    before, result = n.copy(), secure(n)
    assert (result.status, result.condition, result.secure) == ("warning", "infeasible", False)
    rows = result.violations[["snapshot", "outage", "name"]].to_numpy().tolist()
    assert sorted(rows) == [[1, "L1", "L2"], [1, "L2", "L1"]]
    assert result.violations.violation.tolist() == pytest.approx([30, 30])
    assert n.equals(before)


@pytest.mark.parametrize("overload_cost", [None, 1000])
def test_a_price_on_overloads_does_not_hide_an_island_without_supply(overload_cost):
    n = grids.two_lines(load=50)
    n.add("Bus", "C")
    n.add("Line", "spur", bus0="B", bus1="C", x=0.1, s_nom=100)
    n.add("Load", "village", bus="C", p_set=20)
    terms = {"mode": "corrective", "islanding": "enforce", "overload_cost": overload_cost}
    result = secure(n, **terms)
    assert result.condition == "infeasible"
    rows = result.violations[["kind", "name", "violation"]].to_numpy().tolist()
    assert rows == [["island imbalance", "spur", pytest.approx(20)]]
    assert "shed_cost" in str(result)
    assert "overload_cost" not in str(result)
    assert secure(n, shed_cost=1000, **terms).status == "ok"


def test_infeasible_only_through_the_commitment():
    n = grids.two_lines()
    n.generators.loc["dear", ["committable", "p_min_pu"]] = [True, 0.6]
    result = secure(n)
    assert result.condition == "infeasible"
    assert result.violations.violation.tolist() == pytest.approx([50, 50])


def test_infeasible_for_want_of_supply():
    result = secure(grids.two_lines(load=700))
    assert result.condition == "infeasible"
    assert result.violations[["kind", "violation"]].to_numpy().tolist() == [
        ["shortfall", pytest.approx(100)]
    ]


def test_unbounded_is_told_from_merely_unlimited_flows():
    n = grids.two_lines()
    n.generators[["p_nom", "p_min_pu"]] = [np.inf, -1.0]
    assert secure(n).objective == pytest.approx(3500)
    n.generators["bus"] = "A"
    n.loads["p_set"] = 10.0
    assert secure(n).condition == "unbounded"


@pytest.mark.slow
def test_a_false_infeasible_of_the_solver_is_caught(monkeypatch):
    honest = LiveHighs.integer

    def unreliable(self, lower, upper, goal):
        return (
            honest(self, lower, upper, goal)
            if goal.without_presolve
            else Solution("infeasible", bound=1e9)
        )

    monkeypatch.setattr(LiveHighs, "integer", unreliable)
    n = grids.random_grid(2)
    assert secure(n).objective == pytest.approx(oracle.preventive_optimum(grids.random_grid(2)))


def test_infeasible_only_deep_in_the_tree():
    n = grids.two_lines(load=100.5)
    n.remove("Generator", ["cheap", "dear"])
    sizes = [7.0, 11, 13, 17, 19, 23, 29, 31]
    n.add(
        "Generator", sizes, bus="B", p_nom=sizes, committable=True, p_min_pu=0.999, marginal_cost=1
    )
    result = secure(n)
    assert (result.condition, result.bound) == ("infeasible", -np.inf)


def test_infeasible_is_not_claimed_before_it_is_confirmed(monkeypatch):
    diagnose, n = solving.diagnose, grids.two_lines()
    monkeypatch.setattr(solving, "diagnose", after_ctrl_c(diagnose))
    n.generators.loc["dear", "p_nom"] = 10
    assert secure(n).condition == "user_interrupt"


@pytest.mark.slow
def test_ctrl_c_while_the_result_is_stored_loses_nothing(monkeypatch):
    monkeypatch.setattr(storage, "keep", after_ctrl_c(storage.keep))
    assert secure(grids.two_lines()).objective == pytest.approx(3500)
    n = grids.two_lines(snapshots=2)
    n.optimize.optimize_with_rolling_horizon(horizon=1, security="n-1")
    assert n.security.result.objective == pytest.approx(7000)


def test_a_solver_that_drops_integrality_gives_no_fractional_schedule():
    n = grids.two_lines(load=80)
    n.generators[["committable", "stand_by_cost"]] = [True, 300.0]
    result = secure(n, arguments={"solver_options": {"solve_relaxation": True}})
    assert result.condition != "optimal"
    assert set(n.generators_t.status.to_numpy().ravel()) <= {0, 1}


def test_a_candidate_that_breaks_the_units_rows_is_not_kept():
    pytest.importorskip("pyscipopt")
    n = grids.two_lines(load=80, snapshots=2)
    n.generators[["committable", "p_min_pu", "stand_by_cost"]] = [True, 0.1, 50.0]
    options = {"lp/solvefreq": -1, "limits/nodes": 50}
    result = secure(
        n, method="callback", arguments={"solver_name": "scip", "solver_options": options}
    )
    assert result.status != "ok" or result.objective == pytest.approx(2 * (800 + 50))


def test_another_solver_may_stop_without_a_solution():
    pytest.importorskip("pyscipopt")
    arguments = {"solver_name": "scip", "solver_options": {"limits/totalnodes": 0}}
    result = secure(grids.random_grid(1), arguments=arguments)
    assert (result.status, result.condition) == ("warning", "terminated_by_limit")


def test_a_solver_error_is_never_ok(monkeypatch):
    monkeypatch.setattr(LiveHighs, "relaxation", lambda *_: Solution("internal_solver_error"))
    n = grids.two_lines()
    assert secure(n).status == "error"
    assert n.equals(grids.two_lines())


@pytest.mark.slow
@pytest.mark.parametrize("how", ["time_limit", "user_interrupt"])
@pytest.mark.parametrize("stage", ["relaxation", "dispatch"])
def test_a_stop_keeps_a_secure_schedule_or_nothing(monkeypatch, how, stage):
    def stop():
        if how == "user_interrupt":
            signal.raise_signal(signal.SIGINT)
        else:
            monkeypatch.setattr(Clock, "elapsed", 1e6)

    after_round(monkeypatch, stage, stop)
    n = example_network()
    result = secure(n, time_limit=1e5)
    assert result.condition == how
    if stage == "relaxation":
        assert result.status == "warning"
        assert n.equals(example_network())
    else:
        assert (result.status, result.secure) == ("ok", True)
        assert not oracle.overloads(n)
        assert result.bound <= oracle.preventive_optimum(example_network()) <= n.objective + 1e-3
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_solvers_own_limits_stand_in():
    n = grids.two_lines()
    assert n.optimize(security="n-1", solver_options={"time_limit": 0}) == ("warning", "time_limit")
    with pytest.raises(ValueError, match=r"Both Security and the solver.*gap"):
        n.optimize(security={"gap": 0.01}, mip_rel_gap=0.1)


def test_progress_is_shown_or_silent(capfd):
    secure(grids.two_lines(), progress=True)
    assert "round 2 relaxation: cost 3,500, bound 3,500, 0 violations" in capfd.readouterr().err
    secure(grids.two_lines(), progress=False)
    assert capfd.readouterr() == ("", "")


def test_the_verdict_shows_what_dummy_generators_shed():
    n = grids.two_lines()
    n.generators.loc["dear", "carrier"] = "load"
    assert "operation 1,000.00, unserved_load 2,500.00" in repr(secure(n))


def test_assess_sees_angles_units_that_must_be_off_and_impossible_output():
    n = grids.two_lines()
    n.generators_t.p = pd.DataFrame({"cheap": [150.0], "dear": [0.0]})
    n.lines.loc["L1", "v_ang_max"] = np.rad2deg(0.1 * 70)
    assert assess(n, outages=[])[["kind", "violation"]].to_numpy().tolist() == [
        ["angle", pytest.approx(5)]
    ]
    n.lines["v_ang_max"] = np.inf
    assert assess(n, mode="corrective").empty
    n.generators.loc["dear", ["committable", "p_min_pu"]] = [True, 0.1]
    assert len(assess(n, mode="corrective")) == 2
    n.generators.loc["cheap", "p_nom"] = 20
    with pytest.warns(SecurityWarning, match="'cheap' is outside"):
        n.security.assess()
