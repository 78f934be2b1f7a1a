"""The ways of large LPs, taken on small ones: working sets, windows and interior point."""

import logging
from dataclasses import replace
from functools import partial

import grids
import helpers
import numpy as np
import pytest
from helpers import AS_IF_LARGE, agrees, assess, plain
from oracles.whole_model import WholeModel, add_security

from pypsa_scuc.clock import Stop
from pypsa_scuc.search.loop import Search
from pypsa_scuc.solvers.highs_calls import NoOptimum
from pypsa_scuc.solvers.large import vertex
from pypsa_scuc.solvers.large.working_set import WorkingSet

secure = partial(helpers.secure, tuning=replace(AS_IF_LARGE, largest_whole=np.inf))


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


def test_windows_do_not_hold_the_storage_in_the_end():
    # The dam moves 60 MWh from the dear unit to the cheap one.
    n = with_a_dam()
    result = secure(n)
    agrees(result, (120 + 200 + 60) * 10 + 40 * 50)
    assert "heuristic" in set(result.iterations.stage)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 10, 50, 50])


def test_a_time_limit_after_the_windows_gives_their_dispatch_and_not_their_bound(monkeypatch):
    solve_roughly = Search.solve_roughly

    def out_of_time(self, fixed=None):
        if fixed is None:
            raise Stop("time_limit")
        solve_roughly(self, fixed)

    monkeypatch.setattr(Search, "solve_roughly", out_of_time)
    n = with_a_dam()
    result = secure(n)
    assert (result.status, result.condition) == ("ok", "time_limit")
    assert result.objective <= (120 + 200) * 10 + 100 * 50
    assert result.bound <= (120 + 200 + 60) * 10 + 40 * 50
    assert assess(n).empty


def test_windows_without_a_dispatch_are_no_proof_that_there_is_none():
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


def test_a_rule_that_stops_early_proves_nothing(monkeypatch, log):
    def lazily(rule, solve=WorkingSet.solve_restricted):
        point = solve(rule)
        return point._replace(duals=0 * point.duals)

    monkeypatch.setattr(WorkingSet, "solve_restricted", lazily)
    n = grids.stored_grid(0)
    agrees(secure(n), optimum_of(n))
    assert "WorkingSet has given up" in log.text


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


def test_a_huge_model_gives_up_the_rows_of_generators_unless_their_duals_are_wanted():
    n = with_a_dam()
    n.generators.loc["cheap", ["p_nom", "ramp_limit_up"]] = [95, 1]
    cost = (120 + 190 + 60) * 10 + 50 * 50
    agrees(secure(n), cost)
    assert "Generator-fix-p-upper" not in n.model.constraints
    assert n.buses_t.marginal_price.A.tolist() == pytest.approx([10, 10, 50, 50])
    agrees(secure(n, arguments={"assign_all_duals": True}), cost)
    assert n.generators_t.mu_upper.cheap.tolist() == pytest.approx([0, 0, -40, -40])
