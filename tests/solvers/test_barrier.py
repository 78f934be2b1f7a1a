"""The interior point method on random LPs with the shape of a dispatch with storage."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from pypsa_scuc.solvers.barrier.barrier_solver import BarrierSolver
from pypsa_scuc.solvers.barrier.normal_equations import NormalEquations
from pypsa_scuc.solvers.barrier.structure import JOINING, Rows, Structure
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.tuning import Tuning

SNAPSHOTS = 6
UNITS = 8
#: Each of the four buses of a snapshot has two units.
INJECTIONS = sp.csr_array(np.kron(np.eye(4 * SNAPSHOTS), [1, 1]))
OF_INJECTION = np.arange(SNAPSHOTS).repeat(4)


def random_rows(rng):
    """Two rows in each snapshot, two that join it to the one before it, and two on all."""
    own = np.kron(np.eye(SNAPSHOTS), np.ones((2, UNITS)))
    neighbours = own + np.roll(own, -UNITS, axis=1)
    pattern = np.vstack([own, neighbours, np.ones((2, own.shape[1]))])
    return pattern * rng.normal(size=pattern.shape)


@pytest.mark.parametrize("seed", range(3))
def test_the_sweep_through_time_solves_the_normal_equations(seed):
    rng = np.random.default_rng(seed)
    matrix = random_rows(rng)
    structure = Structure(sp.csr_array(matrix), INJECTIONS, OF_INJECTION)
    assert (structure.snapshot == JOINING).sum() == 2 * SNAPSHOTS + 2
    rows = Rows(structure, np.arange(len(matrix)))
    limits = rng.normal(size=(2, 4))
    rows.add_limits(np.array([4, 1]), limits)
    whole = np.vstack([matrix, limits[0] @ INJECTIONS[16:20], limits[1] @ INJECTIONS[4:8]])
    weights = rng.uniform(0.01, 100, whole.shape[1])
    extra, right = rng.random((2, len(whole)))
    with ThreadPoolExecutor(2) as pool:
        solution = NormalEquations(rows, weights, extra, pool.map).solve(right)
    expected = np.linalg.solve(whole * weights @ whole.T + np.diag(extra), right)
    np.testing.assert_allclose(solution, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_point_ends_at_the_optimum_with_a_limit_that_enters_on_the_way(seed):
    rng = np.random.default_rng(seed)
    matrix = random_rows(rng)
    inside = rng.uniform(20, 80, matrix.shape[1])
    cost = rng.uniform(1, 50, len(inside))
    is_equality = np.arange(len(matrix)) % 2 == 0
    upper = matrix @ inside + 10 * ~is_equality
    sides = np.array([np.where(is_equality, upper, -np.inf), upper])
    bounds = np.array([0 * inside, 0 * inside + 100])
    lp = Lp(matrix=sp.csr_array(matrix), sides=sides, cost=cost, bounds=bounds)
    solver = BarrierSolver(lp, INJECTIONS, OF_INJECTION, Tuning())
    # The units of the third snapshot must give at least what they do inside.
    limit = -INJECTIONS[8:12].sum(0)
    for iteration in range(40):
        if iteration == 3:
            room = np.array([limit @ (inside - solver.point)])
            solver.add_limits(np.array([1]), np.array([2]), -np.ones((1, 4)), room, np.array([400]))
        if solver.gap > 1e-7:
            solver.iterate(map)
    inequalities = np.vstack([matrix[~is_equality], limit]), [*upper[~is_equality], limit @ inside]
    best = linprog(cost, *inequalities, matrix[is_equality], upper[is_equality], bounds.T)
    assert cost @ solver.point == pytest.approx(best.fun, rel=1e-5)
    np.testing.assert_allclose(solver.point, best.x, atol=0.5)
