"""Sifting of large LPs, made to run on small ones."""

import grids
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import agrees, needs_new_pypsa, secure
from oracles import preventive as oracle
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_scuc.clock import Clock
from pypsa_scuc.methods import auto
from pypsa_scuc.solvers.large import blocks, sifting
from pypsa_scuc.solvers.program import Program, add_rows
from pypsa_scuc.solvers.settings import SolverSettings

STEPS, UNITS = 6, 120


@pytest.fixture(autouse=True)
def _always_sift(monkeypatch):
    monkeypatch.setattr(sifting, "LARGE", 0)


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
    solver = sifting.SiftingHighs(program, SolverSettings(), Clock())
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
        assert solver._sifter is not None, "it was not sifted"
        assert rough.bound <= expected + 1e-4 <= 1.06 * rough.bound
        assert [program.value(exact.values), exact.bound] == pytest.approx([expected] * 2)
        assert dual_value(program, lower, upper, exact.duals) == pytest.approx(expected)
        for activity in (program.matrix @ x.values for x in (rough, exact)):
            assert activity == pytest.approx(
                np.clip(activity, program.row_lower, program.row_upper), abs=1e-5
            )


def test_coupling_rows_that_cannot_hold_are_infeasible():
    program, _, _ = fleet(np.random.default_rng(0))
    solver = sifting.SiftingHighs(program, SolverSettings(), Clock())
    assert solver.relaxation(program.lower, program.upper).condition == "optimal"
    assert solver._sifter is not None
    program.add_rows(sp.csr_array(program.matrix[-1:]), upper=program.row_lower[-1] - 1)
    assert solver.relaxation(program.lower, program.upper).condition == "infeasible"


def test_no_time_gives_no_bound():
    program, _, _ = fleet(np.random.default_rng(0))
    solver = sifting.SiftingHighs(program, SolverSettings(), Clock(0))
    solution = solver.relaxation(program.lower, program.upper)
    assert (solution.condition, solution.values, solution.bound) == ("time_limit", None, -np.inf)


@needs_new_pypsa
@pytest.mark.parametrize("seed", range(3))
def test_a_sifted_run_has_the_oracles_optimum(seed, monkeypatch):
    sifted, solve = [], sifting._Sifter.solve
    monkeypatch.setattr(sifting._Sifter, "solve", lambda *x: sifted.append(1) or solve(*x))
    monkeypatch.setattr(auto, "FEW_STATUSES", 0)
    monkeypatch.setattr(auto, "_FLOOD", 0)
    monkeypatch.setattr(blocks, "_LONG", 6)
    monkeypatch.setattr(sifting, "_SHARE", 0.5)
    n = grids.random_grid(seed)
    expected = oracle.preventive_optimum(n)
    agrees(secure(n), expected)
    assert sifted
    assert not oracle.overloads(n)
