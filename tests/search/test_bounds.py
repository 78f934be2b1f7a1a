"""The edges of the two promises: 0.001 MW, and a true bound."""

from types import SimpleNamespace

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import assess, secure

from pypsa_scuc.clock import Clock
from pypsa_scuc.model.separation import SeparationResult
from pypsa_scuc.search.bounds import Bounds
from pypsa_scuc.search.loop import Search
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program, add_rows
from pypsa_scuc.solvers.settings import SolverSettings


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_two_kilowatts_too_many_are_found_and_removed(mode):
    n = grids.two_lines(load=100.002)
    n.generators["ramp_limit_corrective"] = 0.0
    secure(n, outages=[])
    assert assess(n, mode=mode).violation.tolist() == pytest.approx([0.002] * 2)
    assert secure(n, mode=mode).secure
    assert n.generators_t.p.cheap[0] == pytest.approx(100, abs=1e-6)


def test_the_bound_never_comes_from_a_solve_with_units_fixed():
    result = secure(grids.lumpy())
    assert (result.objective, result.bound) == pytest.approx((3700, 3700))


def half_a_unit():
    """The LP costs 3. With the status at 1 it costs 6, and with it at 0 it costs 5."""
    program = Program()
    status = program.add_columns(1, 0, 1, cost=6, integer=True)
    bought = program.add_columns(1, cost=10)
    add_rows(program, np.ones(1, bool), (1, status), (1, bought), lower=0.5)
    return program, LiveHighs(program, SolverSettings(), Clock()), Bounds(program, 0)


def test_branching_proves_only_its_cheapest_leaf():
    _, solver, bounds = half_a_unit()
    assert not bounds.branch(1, 0.5, solver.relaxation), "that column need not be whole"
    assert bounds.branch(0, 0.5, solver.relaxation)
    assert bounds.lower == pytest.approx(5)


def test_a_solve_within_narrower_bounds_proves_nothing():
    program, solver, bounds = half_a_unit()
    for lower in (np.array([1.0, 0]), program.lower):
        bounds.raise_lower(solver.relaxation(lower, program.upper), lower, program.upper)
    assert bounds.lower == pytest.approx(3)


def test_a_master_whose_columns_were_narrowed_proves_nothing():
    program, solver, bounds = half_a_unit()
    program.restrict(np.array([1]), upper=0.1)
    limits = program.lower, program.upper
    bounds.raise_lower(solver.relaxation(*limits), *limits)
    assert bounds.lower == -np.inf


def test_a_remedy_is_not_reused_beyond_the_range_of_another_snapshot():
    n = grids.two_lines(snapshots=2)
    n.generators_t["ramp_limit_corrective"] = pd.DataFrame({"dear": [1.0, 0.1]})
    result = secure(n, mode="corrective", method="benders")
    assert result.secure
    assert result.objective == pytest.approx(1500 + 130 * 10 + 20 * 50, abs=0.1)


@pytest.mark.parametrize("complete", [True, False])
def test_a_schedule_is_kept_only_after_a_complete_screening(complete):
    program, clock = Program(), Clock()
    program.add_columns(1, 1, 1, 1)
    separator = SimpleNamespace(separate=lambda *_: SeparationResult(is_complete=complete))
    solver, bounds = LiveHighs(program, SolverSettings(), clock), Bounds(program, 0)
    Search(program, solver, [separator], bounds, clock, lambda _: None).solve_relaxation()
    assert (bounds.incumbent is not None) == complete
