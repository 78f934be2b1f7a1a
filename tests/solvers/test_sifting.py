"""Sifting of large LPs, made to run on small ones."""

import logging
from dataclasses import replace

import grids
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import AS_IF_LARGE, agrees, needs_new_pypsa, secure
from oracles import preventive as oracle
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_scuc.clock import Clock
from pypsa_scuc.route import Route
from pypsa_scuc.solvers.choice import new_solver
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.inactive_columns import InactiveColumns, mark_inactive
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.large.pricing import PricingSolver
from pypsa_scuc.solvers.large.sifting import Sifting
from pypsa_scuc.solvers.program import Program, add_rows
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.tuning import Tuning

STEPS, UNITS = 6, 120


def sifting(program, clock):
    blocks = Blocks(program, SolverSettings(), clock)
    return new_solver(
        program, SolverSettings(), clock, Route(Tuning(), lp_method="sifting"), blocks
    )


def fleet(rng):
    """Return units with ramps and a balance in each step, their output and their status."""
    program, shape = Program(), (STEPS, UNITS)
    size, every = rng.uniform(20, 200, UNITS), np.ones(shape, bool)
    p = program.add_columns(shape, 0, size, rng.uniform(-5, 60, UNITS))
    on = program.add_columns(shape, 0, 1, rng.uniform(0, 900, UNITS), integer=True)
    add_rows(program, every, (1, p), (-size, on), upper=0)
    add_rows(program, every, (1, p), (-0.3 * size, on), lower=0)
    add_rows(program, every[1:], (1, p[1:]), (-1, p[:-1]), lower=-0.2 * size, upper=0.2 * size)
    load = size.sum() * rng.uniform(0.45, 0.6, STEPS)
    add_rows(program, every[:, 0], *((1, x) for x in p.T), lower=load, upper=load)
    return program, p, on


def optimum(program, lower, upper):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    return milp(program.cost, constraints=rows, bounds=Bounds(lower, upper)).fun


def dual_value(program, lower, upper, duals):
    """Return what some duals prove, by LP duality."""
    slope = np.r_[program.cost - program.matrix.T @ duals, duals]
    ends = np.where(slope > 0, np.r_[lower, program.row_lower], np.r_[upper, program.row_upper])
    return slope[np.abs(slope) > 1e-7] @ ends[np.abs(slope) > 1e-7]


@pytest.mark.parametrize("seed", range(3))
def test_values_bound_and_duals_follow_new_rows_and_bounds(seed):
    rng = np.random.default_rng(seed)
    program, p, on = fleet(rng)
    solver = sifting(program, Clock())
    lower, upper = program.lower, program.upper
    for change in ("none", "rows", "bounds"):
        if change == "rows":
            flows = rng.normal(size=(STEPS, UNITS)).T
            terms = zip(flows, p.T)
            add_rows(program, np.ones(STEPS, bool), *terms, lower=-50, upper=50)
        if change == "bounds":
            upper = upper.copy()
            upper[on[:, rng.random(UNITS) < 0.1]] = 0
        expected = optimum(program, lower, upper)
        rough, exact = (solver.relaxation(lower, upper, gap) for gap in (0.05, 0))
        assert solver.other.rule is not None, "it was not sifted"
        assert rough.bound <= expected + 1e-4 <= 1.06 * rough.bound
        assert [program.value(exact.values), exact.bound] == pytest.approx([expected] * 2)
        assert dual_value(program, lower, upper, exact.duals) == pytest.approx(expected)
        for activity in (program.matrix @ x.values for x in (rough, exact) if x.is_complete):
            assert activity == pytest.approx(
                np.clip(activity, program.row_lower, program.row_upper), abs=1e-5
            )


def test_a_point_that_is_only_wanted_for_its_rows_comes_sooner_and_with_a_true_bound():
    program, p, _ = fleet(rng := np.random.default_rng(0))
    flows = zip(rng.normal(size=(UNITS, STEPS)), p.T)
    add_rows(program, np.ones(STEPS, bool), *flows, lower=1500, upper=2000)
    point = sifting(program, Clock()).relaxation(program.lower, program.upper, np.inf)
    assert not point.is_complete
    assert -np.inf < point.bound <= optimum(program, program.lower, program.upper)


def test_rows_with_much_room_stay_out_of_a_pass(monkeypatch):
    program, p, _ = fleet(rng := np.random.default_rng(0))
    solver = sifting(program, Clock())
    solver.relaxation(program.lower, program.upper)
    flows = zip(rng.normal(size=(UNITS, STEPS)), p.T)
    add_rows(program, np.ones(STEPS, bool), *flows, upper=1e5)
    long_rows = []
    load = Lp.load_into

    def count(lp, highs):
        # Each coupling row has two columns without an upper bound, which miss it.
        long_rows.append(np.isinf(lp.bounds[1]).sum() // 2)
        load(lp, highs)

    monkeypatch.setattr(Lp, "load_into", count)
    solver.relaxation(program.lower, program.upper)
    assert max(long_rows) == STEPS, "only the balances"


def test_a_dispatch_leaves_the_relaxation_where_it_was(monkeypatch):
    program, _, on = fleet(np.random.default_rng(0))
    solver = sifting(program, Clock())
    solver.relaxation(program.lower, program.upper)
    all_on = program.lower.copy()
    all_on[on] = 1
    dispatch = solver.relaxation(all_on, program.upper)
    assert program.value(dispatch.values) == pytest.approx(optimum(program, all_on, program.upper))
    passes = []
    solve = Sifting.solve_restricted
    monkeypatch.setattr(Sifting, "solve_restricted", lambda x: passes.append(x) or solve(x))
    solver.relaxation(program.lower, program.upper, 1e-6)
    assert len(passes) == 1


def test_a_dispatch_without_a_solution_leaves_the_shedding_out(caplog):
    caplog.set_level(logging.INFO, "pypsa_scuc")
    n = grids.two_lines()
    n.generators.loc["cheap", ["committable", "p_min_pu", "stand_by_cost"]] = [True, 0.5, 30.0]
    names = [f"shed {i}" for i in range(40)]
    n.add("Generator", names, bus="B", p_nom=3, marginal_cost=500, carrier="load")
    result = secure(n, tuning=AS_IF_LARGE)
    agrees(result, 150 * 50)
    assert result.iterations.query("stage == 'first'").master_cost.isna().any()
    assert "InactiveColumns has given up" not in caplog.text


def test_a_solver_that_has_needed_all_the_shedding_is_not_asked_without_it_again(monkeypatch):
    program = Program()
    program.add_columns(41, 0, np.r_[100, np.full(40, 3)], np.r_[10, 500 + np.arange(40)])
    program.add_rows(sp.csr_array(np.ones((1, 41))), 103, 103)
    mark_inactive(program, np.array([0]), Tuning())
    highs = LiveHighs(program, SolverSettings(), Clock(), presolve="on")
    solver = PricingSolver(program, InactiveColumns(highs), highs, Clock())
    assert solver.relaxation(program.lower, program.upper).bound == 100 * 10 + 3 * 500
    solves = []
    solve = LiveHighs.relaxation
    monkeypatch.setattr(LiveHighs, "relaxation", lambda *x: solves.append(x) or solve(*x))
    upper = np.r_[97, program.upper[1:]]
    assert solver.relaxation(program.lower, upper).bound == 97 * 10 + 3 * 500 + 3 * 501
    assert len(solves) == 1


@pytest.mark.parametrize(("limits", "rule"), [(0, 1), (20, 2)])
def test_steepest_edge_pricing_is_for_passes_with_many_coupling_rows(limits, rule, monkeypatch):
    program, p, _ = fleet(rng := np.random.default_rng(0))
    for _ in range(limits):
        add_rows(
            program, np.ones(STEPS, bool), *zip(rng.normal(size=(UNITS, STEPS)), p.T), upper=900
        )
    rules = []
    load = Lp.load_into

    def note(lp, highs):
        if np.isinf(lp.bounds[1]).any():
            rules.append(highs.getOptionValue("simplex_dual_edge_weight_strategy")[1])
        load(lp, highs)

    monkeypatch.setattr(Lp, "load_into", note)
    exact = sifting(program, Clock()).relaxation(program.lower, program.upper)
    assert exact.bound == pytest.approx(optimum(program, program.lower, program.upper))
    assert rules[1] == rule


def test_coupling_rows_that_cannot_hold_are_infeasible():
    program, _, _ = fleet(np.random.default_rng(0))
    solver = sifting(program, Clock())
    assert solver.relaxation(program.lower, program.upper).condition == "optimal"
    assert solver.other.rule is not None
    program.add_rows(sp.csr_array(program.matrix[-1:]), upper=program.row_lower[-1] - 1)
    assert solver.relaxation(program.lower, program.upper).condition == "infeasible"


def test_no_time_gives_no_bound():
    program, _, _ = fleet(np.random.default_rng(0))
    solver = sifting(program, Clock(0))
    solution = solver.relaxation(program.lower, program.upper)
    assert (solution.condition, solution.values, solution.bound) == ("time_limit", None, -np.inf)


@needs_new_pypsa
@pytest.mark.parametrize("seed", range(3))
def test_a_sifted_run_has_the_oracles_optimum(seed, caplog):
    caplog.set_level(logging.INFO, "pypsa_scuc")
    n = grids.random_grid(seed)
    expected = oracle.preventive_optimum(n)
    result = secure(n, tuning=replace(AS_IF_LARGE, most_overloads=0, presolved_rows=seed * 1e6))
    agrees(result, expected)
    assert "sifting" in result.route
    assert "given up" not in caplog.text
    assert not oracle.overloads(n)


def test_load_shedding_at_many_buses_is_priced_in_where_it_pays():
    n = grids.two_lines()
    n.remove("Generator", "dear")
    names = [f"shed {i}" for i in range(40)]
    n.add(
        "Generator", names, bus=["A"] * 20 + ["B"] * 20, p_nom=3, marginal_cost=500, carrier="load"
    )
    n.generators.loc["cheap", "committable"] = True
    agrees(secure(n), 100 * 10 + 50 * 500)
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 500])
