"""Castelli's methods, rolling horizons, scenarios, periods and workers."""

import os
import signal
import threading

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, assess, needs_new_pypsa, plain, secure
from oracles import preventive as oracle
from oracles import validator

from pypsa_scuc import Security, SecurityWarning, example_network, optimize_many
from pypsa_scuc.horizon import rolling
from pypsa_scuc.run import solving
from pypsa_scuc.screening import workers

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Some contingencies:pypsa_scuc.SecurityWarning"),
]


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_true_lazy_rows_need_one_tree(solver):
    pytest.importorskip({"scip": "pyscipopt", "gurobi": "gurobipy"}[solver])
    n = grids.random_grid(1, snapshots=2)
    optimum = oracle.preventive_optimum(n)
    result = secure(n, method="callback", arguments={"solver_name": solver})
    agrees(result, optimum)
    assert (result.iterations.stage == "commitment").sum() == 1
    assert result.iterations.query("stage == 'incumbent'").rows_added.sum() > 0


def test_callback_with_soft_limits():
    n = grids.two_lines()
    n.generators["committable"] = True
    agrees(secure(n, method="callback", overload_cost=10, arguments={"solver_name": "scip"}), 2500)


@pytest.mark.parametrize("method", ["qp-filter", "callback"])
def test_the_example_day(method):
    agrees(secure(example_network(), method=method), oracle.preventive_optimum(example_network()))


def test_shrinking_horizon_is_honest_and_can_start_an_exact_method():
    n = example_network()
    n.set_snapshots(n.snapshots[:22])
    optimum = oracle.preventive_optimum(n)
    result = secure(n, method="shrinking-horizon")
    assert (result.condition, result.secure) == ("suboptimal", True)
    assert result.bound <= optimum <= n.objective + 1e-3 <= 1.02 * optimum
    agrees(again := secure(n, warm_start=True), optimum)
    assert again.iterations.objective.iloc[:6].min() <= result.objective + 1e-3


def test_shrinking_horizon_widens_where_the_coarse_tail_fails():
    n = grids.two_lines(load=[0, 0, 90, 0, 90, 0], snapshots=6)
    n.generators[["committable", "p_min_pu", "stand_by_cost"]] = [True, 0.2, 50.0]
    assert secure(
        n, method="shrinking-horizon", method_options={"window": 1, "block": 2}
    ).objective == pytest.approx(1900)


def two_days():
    n = grids.random_grid(3, snapshots=12)
    n.generators.loc[
        n.generators.committable,
        ["min_up_time", "min_down_time", "ramp_limit_up", "ramp_limit_start_up"],
    ] = [5, 4, 0.3, 0.3]
    n.loads_t.p_set *= np.resize([1, 1, 0.3, 0.3, 0.4], 12)[:, None]
    return n


@pytest.mark.parametrize(("overlap", "mode"), [(0, "preventive"), (2, "corrective")])
def test_rolling_horizon_keeps_the_units_rules_across_windows(overlap, mode):
    n = two_days()
    assert (
        n.optimize.optimize_with_rolling_horizon(
            horizon=4 + overlap, overlap=overlap, security={"mode": mode}
        )
        is n
    )
    result = n.security.result
    assert (result.condition, result.secure, result.bound) == ("suboptimal", True, -np.inf)
    assert n.objective == pytest.approx(validator.total_cost(n))
    assert assess(n, mode=mode).empty


def test_rolling_horizon_carries_storage_and_reports_a_failed_window():
    n = grids.two_lines(load=150, snapshots=4)
    n.add(
        "StorageUnit",
        "S",
        bus="B",
        p_nom=10,
        max_hours=9,
        state_of_charge_initial=30,
        standing_loss=0.1,
    )
    n.optimize.optimize_with_rolling_horizon(horizon=2, security="n-1")
    level, power = n.storage_units_t.state_of_charge.S, n.storage_units_t.p.S
    assert level[2] == pytest.approx(0.9 * level[1] - power[2])
    assert level[1] > 1
    n = grids.two_lines(load=[150, 150, 450, 150], snapshots=4)
    before = n.copy()
    with pytest.warns(SecurityWarning, match="window from 2 to 3 failed"):
        n.optimize.optimize_with_rolling_horizon(horizon=2, security="n-1")
    assert n.security.result.condition == "other"
    assert n.equals(before)


def test_rolling_horizon_resumes(tmp_path, monkeypatch):
    def roll(n, **more):
        return n.optimize.optimize_with_rolling_horizon(horizon=4, security="n-1", **more)

    def dying(*arguments):
        solved.append(1)
        if len(solved) == 3:
            raise MemoryError
        return solve(*arguments)

    whole, solved, solve = roll(two_days()), [], rolling.optimize
    monkeypatch.setattr(rolling, "optimize", dying)
    with pytest.raises(MemoryError):
        roll(two_days(), checkpoint=tmp_path)
    resumed = roll(two_days(), checkpoint=tmp_path)
    assert (len(solved), resumed.objective) == (4, whole.objective)
    pd.testing.assert_frame_equal(resumed.generators_t.p, whole.generators_t.p)
    other = two_days()
    other.generators["marginal_cost"] += 1
    with pytest.raises(ValueError, match="another network"):
        roll(other, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="or arguments"):
        roll(two_days(), checkpoint=tmp_path, extra_functionality=lambda *_: None)


def test_rolling_horizon_goes_on_from_stored_results():
    n = grids.two_lines(load=[10, 10, 100, 100], snapshots=4)
    n.generators.loc["cheap", "ramp_limit_up"] = 0.05
    secure(n, n.snapshots[:2])
    n.optimize.optimize_with_rolling_horizon(n.snapshots[2:], horizon=1, security="n-1")
    assert n.generators_t.p.cheap.tolist() == pytest.approx([10, 10, 25, 40])


def test_ctrl_c_after_a_window_has_its_schedule_stops_the_run(monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        write(*arguments)

    write, n = solving.write_schedule, grids.two_lines(snapshots=3)
    monkeypatch.setattr(solving, "write_schedule", interrupted)
    n.optimize.optimize_with_rolling_horizon(horizon=1, security="n-1")
    assert n.security.result.condition == "user_interrupt"
    assert n.equals(grids.two_lines(snapshots=3))


@needs_new_pypsa
def test_scenarios_with_their_own_or_one_commitment():
    n = grids.two_lines()
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 700.0]
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.loads.loc[("low", "demand"), "p_set"] = 80.0
    agrees(secure(n, outages=[]), plain(n).objective)
    agrees(result := secure(n), 0.25 * 800 + 0.75 * 4200)
    assert set(result.binding.scenario) == {"high"}
    assert n.lines_t.p0.loc[0].tolist() == pytest.approx([40, 40, 50, 50])
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 10, 10, 50])
    agrees(secure(n, shared_commitment=True), 0.25 * 1500 + 0.75 * 4200)
    assert assess(n).empty
    assert set(assess(n, rating_factor=0.9).scenario) == {"high"}


@pytest.mark.filterwarnings("ignore")
def test_scenarios_after_pypsa_has_built_or_solved_its_own_model():
    n = grids.two_lines(snapshots=2)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.optimize.create_model()
    n.optimize.solve_model(security="n-1")
    agrees(n.security.result, 2 * 3500)
    n.optimize(log_to_console=False)
    assert len(assess(n)) == 2 * 2 * 2
    assert n.security.validate().empty
    agrees(secure(n, n.snapshots[1:]), 3500)


def test_a_generator_that_is_retired_throughout_owes_no_energy():
    n = grids.two_lines()
    n.investment_periods = [2030]
    n.add("Generator", "old", bus="B", p_nom=50, build_year=1990, lifetime=25, e_sum_min=20)
    agrees(secure(n, arguments={"multi_investment_periods": True}), 3500)


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_each_period_has_its_own_branches(mode):
    n = grids.two_lines()
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 2.0]
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100, build_year=2035)
    n.generators["ramp_limit_corrective"] = 0.0
    result = secure(n, mode=mode, arguments={"multi_investment_periods": True})
    assert (result.objective, result.contingencies) == (pytest.approx(3500 + 2 * 1500), 5)
    assert n.lines_t.p0.L3.tolist() == pytest.approx([0, 50])
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([50, 10])
    assert assess(n, mode=mode).empty


def heavy():
    n = grids.random_grid(2, snapshots=3)
    n.generators.loc[n.generators.committable, "ramp_limit_corrective"] = 0.6
    return n, {
        "mode": "corrective",
        "outages": "all",
        "k": 2,
        "keep_min_output": False,
        "shed_limit": [0.1, 0.4],
        "gap": 0.01,
    }


def same_run(one, other):
    pd.testing.assert_frame_equal(
        one.iterations.drop(columns="seconds"), other.iterations.drop(columns="seconds")
    )
    assert one.secure


def test_local_workers_give_the_same_answer():
    (n, options), (other, _) = heavy(), heavy()
    same_run(secure(n, workers=2, **options), secure(other, **options))
    days = [grids.two_lines(load) for load in (150, 700, 90)]
    results = optimize_many(days, Security(workers=2))
    assert [x.condition for x in results] == ["optimal", "infeasible", "optimal"]
    assert [days[0].objective, days[2].security.result.objective] == pytest.approx([3500, 900])


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_killed_dask_worker_changes_nothing(monkeypatch):
    distributed = pytest.importorskip("distributed")
    (n, options), (other, _), submitted, submit = heavy(), heavy(), [], workers.Pool.submit

    def killing(pool, *task):
        submitted.append(submit(pool, *task))
        if len(submitted) == 6:
            threading.Timer(0.01, os.kill, (next(iter(client.run(os.getpid).values())), 9)).start()
        return submitted[-1]

    monkeypatch.setattr(workers.Pool, "submit", killing)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        same_run(secure(n, workers=client, **options), secure(other, **options))
    assert len(submitted) > 6
