"""The ways of large LPs, taken on small ones: working sets and interior points."""

import logging
from dataclasses import replace
from functools import partial

import grids
import helpers
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import AS_IF_LARGE, agrees, assess, plain
from oracles.whole_model import WholeModel, add_security
from scipy.optimize import linprog

from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.search.loop import Search
from pypsa_scuc.solvers import highs_calls
from pypsa_scuc.solvers.highs_calls import NoOptimum, load, new_lp
from pypsa_scuc.solvers.large import vertex
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.large.working_set import WorkingSet
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.tuning import Tuning

WHOLE = replace(AS_IF_LARGE, largest_whole=np.inf)
secure = partial(helpers.secure, tuning=WHOLE)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "pypsa_scuc")
    return caplog


def optimum_of(n):
    model = WholeModel(n)
    add_security(model, n, {})
    return model.optimum()


def with_a_dam():
    """The load at B is 60, 60, 150 and 150 MW, and the dam there takes 30 MW while lines allow."""
    n = grids.two_lines(load=[60, 60, 150, 150], snapshots=4)
    n.add("StorageUnit", "dam", bus="B", p_nom=30, max_hours=4, cyclic_state_of_charge=True)
    n.add("Generator", ["spare 1", "spare 2"], bus="B", p_nom=10, marginal_cost=[70, 80])
    return n


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_working_set_has_the_optimum_and_the_prices_of_pypsas_own_security(seed, log):
    n = grids.stored_grid(seed)
    reference = n.copy()
    reference.optimize.optimize_security_constrained(
        model_kwargs={"include_objective_constant": True}, solver_options={"output_flag": False}
    )
    result = secure(n)
    agrees(result, reference.objective)
    assert result.objective > plain(grids.stored_grid(seed)).objective + 1
    prices = reference.buses_t.marginal_price
    np.testing.assert_allclose(n.buses_t.marginal_price[prices.columns], prices, atol=1e-4)
    assert "working set" in result.route
    assert "given up" not in log.text


@pytest.mark.slow
def test_the_barrier_finds_the_rows_before_the_first_simplex_solve():
    n = grids.stored_grid(0)
    assert secure(n.copy()).iterations.violations.tolist()[:1] == [0]
    assert secure(n, tuning=replace(WHOLE, without_steps=("barrier",))).iterations.violations.any()


@pytest.mark.parametrize(("load", "is_left_out"), [(150, True), (400, False)])
def test_the_barrier_runs_only_where_the_merit_order_overloads_far(load, is_left_out, log):
    """After an outage the other line of 100 MW would carry the whole load."""
    n = grids.two_lines(load=[load] * 4, snapshots=4)
    n.generators["p_nom"] = 500.0
    n.add("Generator", ["spare 1", "spare 2"], bus="B", p_nom=10, marginal_cost=[70, 80])
    n.add("Store", "empty", bus="B", e_nom=1)
    result = secure(n, tuning=replace(WHOLE, congested_branches=1))
    agrees(result, 4 * (100 * 10 + (load - 100) * 50))
    assert ("interior point method is left out" in log.text) == is_left_out


def test_the_simplex_method_starts_from_the_barriers_point(monkeypatch):
    starts = []

    def recording(*arguments, solve=vertex.optimal_vertex):
        starts.append(arguments[-1])
        return solve(*arguments)

    monkeypatch.setattr(vertex, "optimal_vertex", recording)
    n = with_a_dam()
    # The dam moves 60 MWh from the dear unit to the cheap one.
    agrees(secure(n), (120 + 200 + 60) * 10 + 40 * 50)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 10, 50, 50])
    assert starts[0] == "point"
    assert "nothing" not in starts


def test_a_long_horizon_is_crossed_over_in_windows_first(monkeypatch):
    sizes = []

    def recording(highs, lp, near, start, solve=vertex.optimal_vertex):
        sizes.extend([len(lp.cost)] * (start == "point"))
        return solve(highs, lp, near, start)

    monkeypatch.setattr(vertex, "optimal_vertex", recording)
    result = secure(with_a_dam(), tuning=replace(WHOLE, part_size=1, least_freedom=0))
    agrees(result, (120 + 200 + 60) * 10 + 40 * 50)
    assert sum(0 < x <= max(sizes) / 3 for x in sizes) >= 4


@pytest.mark.slow
def test_limits_that_the_barrier_has_not_handed_on_leave_the_working_set_a_solution(monkeypatch):
    failures = []

    def recording(*arguments, solve=vertex.Restriction.solve):
        found = solve(*arguments)
        failures.extend(found[1])
        return found

    monkeypatch.setattr(vertex.Restriction, "solve", recording)
    n = grids.stored_grid(0)
    tuning = replace(WHOLE, nearly_binding=0, near_margin=0, least_freedom=0)
    agrees(secure(n.copy(), tuning=tuning), optimum_of(n))
    assert not failures


@pytest.mark.slow
def test_the_dual_simplex_method_takes_over_from_a_stalled_primal_one(log):
    n = grids.stored_grid(0)
    tuning = replace(WHOLE, primal_pivots=0, primal_pivots_a_row=0)
    agrees(secure(n.copy(), tuning=tuning), optimum_of(n))
    assert "has stalled" in log.text
    assert "given up" not in log.text


@pytest.mark.parametrize("failures", [1, np.inf])
def test_a_failed_crossover_is_tried_again_and_then_left_out(failures, monkeypatch):
    calls = []

    def failing(highs, point, crossover=highspy.Highs.crossover):
        calls.append(point)
        return highspy.HighsStatus.kError if len(calls) <= failures else crossover(highs, point)

    monkeypatch.setattr(highspy.Highs, "crossover", failing)
    agrees(secure(with_a_dam()), (120 + 200 + 60) * 10 + 40 * 50)
    assert calls[0] is calls[1]


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_tiny_factors_on_sums_do_not_keep_an_lp_from_being_proved_infeasible(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(10, 20)) * 10.0 ** rng.integers(-11, 1, (10, 20))
    assert linprog(np.zeros(20), -factors, np.full(10, -10), bounds=(0, 100)).status == 2
    program = Program()
    program.add_columns(60, 0, 100 / 3, rng.uniform(1, 100, 60))
    columns = program.add_columns(20, -np.inf, np.inf)
    one = sp.eye_array(20)
    program.add_rows(sp.hstack([one, one, one, -one], format="csr"), 0, 0)
    program.add_rows(sp.csr_array(np.c_[np.zeros((10, 60)), factors]), lower=10)
    lp = Lp.of(program)
    start = vertex.Vertex.slack(lp)
    start.is_basic[columns] = True
    start.is_slack[:20] = False
    sums = vertex.Sums.of(program, columns, np.arange(20))
    whole = vertex.Restriction(lp, sums, start, np.ones(80, bool), np.ones(30, bool))
    highs = new_lp(SolverSettings(), Clock(), simplex_scale_strategy=0)
    _, failures = whole.solve(highs, np.ones(110, bool), Tuning())
    assert [x.condition for x in failures] == ["infeasible"]


def test_a_crossover_follows_a_solve_with_another_number_of_threads():
    """HiGHS then refuses to run, and asking for the basis afterwards would crash the process."""
    one_row = sp.csr_array([[1.0, 1.0]])
    lp = Lp(np.array([1.0, 2.0]), np.array([[0, 0], [3.0, 3.0]]), one_row, np.full((2, 1), 4.0))
    near = replace(vertex.Vertex.slack(lp), values=np.array([2.0, 2.0]))
    for threads, start in ((2, "nothing"), (1, "point")):
        highs = new_lp(SolverSettings(), Clock(), threads=threads)
        assert vertex.optimal_vertex(highs, lp, near, start).values.tolist() == [3, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"most_barrier_work": 0}, {"barrier_patience": 1}, {"barrier_gap": np.inf}]
)
def test_a_barrier_that_gives_up_or_stops_far_off_changes_nothing(changes, log):
    n = grids.stored_grid(2)
    agrees(secure(n.copy(), tuning=replace(WHOLE, **changes)), optimum_of(n))
    assert ("interior point method has given up" in log.text) == ("barrier_gap" not in changes)


def test_a_time_limit_after_the_rough_rounds_gives_their_dispatch(monkeypatch):
    def out_of_time(*_):
        raise Stop("time_limit")

    monkeypatch.setattr(Search, "solve_relaxation", out_of_time)
    n = with_a_dam()
    result = secure(n)
    assert result.status == "ok"
    assert result.bound <= (120 + 200 + 60) * 10 + 40 * 50 <= result.objective + 1e-6
    assert assess(n).empty


@pytest.mark.slow
@pytest.mark.parametrize(
    ("storage", "is_merged"),
    [
        ({"max_hours": 100}, True),
        ({"max_hours": 100, "cyclic_state_of_charge": False, "state_of_charge_initial": 500}, True),
        ({"max_hours": 100, "cyclic_state_of_charge": False, "state_of_charge_initial": 5}, False),
        ({"max_hours": 100, "standing_loss": 0.01}, False),
        ({"max_hours": 1}, False),
    ],
)
def test_levels_that_cannot_bind_are_left_out_and_come_back_with_their_duals(
    storage, is_merged, log
):
    n = with_a_dam()
    n.storage_units = n.storage_units.assign(marginal_cost=1.0, efficiency_store=0.9, **storage)
    reference = n.copy()
    reference.lines["s_max_pu"] = 0.5
    reference = plain(reference, assign_all_duals=True)
    agrees(secure(n, arguments={"assign_all_duals": True}), reference.objective)
    assert n.security.validate().empty
    water_values = (x.storage_units_t.mu_energy_balance for x in (n, reference))
    np.testing.assert_allclose(*water_values, atol=1e-6)
    assert ("1 storage units cannot reach a bound" in log.text) == is_merged


@pytest.mark.slow
def test_storage_that_the_load_needs_is_used_or_found_too_small():
    # Only the dam can give the last 30 MW.
    n = with_a_dam()
    n.generators.loc["dear", "p_nom"] = 0
    agrees(secure(n), (120 + 200 + 60) * 10 + 20 * 70 + 20 * 80)
    n.storage_units["p_nom"] = 25.0
    result = secure(n)
    agrees(result, None)
    assert result.violations.violation.tolist() == pytest.approx([5] * len(result.violations))


def test_overloads_are_bought_at_their_price():
    # Each MW above 100 costs 10 on either line, and saves 40.
    agrees(secure(with_a_dam(), overload_cost=10), 420 * 10 + 40 * 20)


def test_a_restricted_lp_that_fails_leaves_the_whole_to_highs(monkeypatch, log):
    def failing(*_):
        raise NoOptimum("unknown")

    monkeypatch.setattr(vertex, "optimal_vertex", failing)
    agrees(secure(with_a_dam()), (120 + 200 + 60) * 10 + 40 * 50)
    assert "WorkingSet has given up" in log.text


@pytest.mark.slow
def test_a_rule_that_stops_early_proves_nothing(monkeypatch, log):
    def lazily(rule, solve=WorkingSet.solve_restricted):
        point = solve(rule)
        return point._replace(duals=0 * point.duals)

    monkeypatch.setattr(WorkingSet, "solve_restricted", lazily)
    n = grids.stored_grid(0)
    agrees(secure(n), optimum_of(n))
    assert "WorkingSet has given up" in log.text


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": "ipm", "run_crossover": "off"}])
def test_interior_point_builds_what_brute_force_builds(options):
    n = grids.stored_grid(1)
    n.lines["s_nom_min"] = n.lines.s_nom
    n.lines["s_nom_extendable"] = True
    n.lines["capital_cost"] = 60.0
    optimum = optimum_of(n)
    result = secure(n, arguments={"solver_options": options, "include_objective_constant": True})
    agrees(result, optimum)
    assert (n.lines.s_nom_opt > n.lines.s_nom + 1).any()
    assert "interior point" in result.route


@pytest.mark.slow
def test_a_huge_model_gives_up_the_rows_of_generators_unless_their_duals_are_wanted():
    n = with_a_dam()
    n.generators.loc["cheap", ["p_nom", "ramp_limit_up"]] = [95, 1]
    cost = (120 + 190 + 60) * 10 + 50 * 50
    agrees(secure(n), cost)
    assert "Generator-fix-p-upper" not in n.model.constraints
    assert n.buses_t.marginal_price.A.tolist() == pytest.approx([10, 10, 50, 50])
    agrees(secure(n, arguments={"assign_all_duals": True}), cost)
    assert n.generators_t.mu_upper.cheap.tolist() == pytest.approx([0, 0, -40, -40])


def test_only_pivots_keep_a_restricted_lp_from_its_time_limit():
    rng = np.random.default_rng(0)
    highs = new_lp(SolverSettings(), Clock())
    limits = []
    highs.cbSimplexInterrupt.subscribe(
        lambda _: limits.append(highs.getOptionValue("time_limit")[1])
    )
    bounds, sides = (np.zeros(400), np.ones(400)), (np.ones(300), np.ones(300))
    load(highs, rng.random(400), bounds, np.eye(300, 400), sides)
    values, _ = highs_calls.optimum_of(highs)
    assert values.sum() == pytest.approx(300)
    assert len(limits) > 2
    assert (np.diff(limits) > 0).all()
    assert limits[-1] < 60
