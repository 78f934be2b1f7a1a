"""The edges of the two promises: 0.001 MW, and a true bound."""

from types import SimpleNamespace

import grids
import pandas as pd
import pytest
from helpers import assess, secure

from pypsa_scuc.clock import Clock
from pypsa_scuc.model.separation import SeparationResult
from pypsa_scuc.search.bounds import Bounds
from pypsa_scuc.search.loop import Search
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_two_kilowatts_too_many_are_found_and_removed(mode):
    n = grids.two_lines(load=100.002)
    n.generators["ramp_limit_corrective"] = 0.0
    secure(n, outages=[])
    assert assess(n, mode=mode).violation.tolist() == pytest.approx([0.002] * 2)
    assert secure(n, mode=mode).secure
    assert n.generators_t.p.cheap[0] == pytest.approx(100, abs=1e-6)


def lumpy():
    """The LP takes a sixth of the large unit and none of the small one, which is the optimum."""
    n = grids.two_lines()
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 600.0]
    n.add(
        "Generator",
        "small",
        bus="B",
        p_nom=50,
        committable=True,
        marginal_cost=50,
        stand_by_cost=200,
    )
    return n


def test_the_bound_never_comes_from_a_solve_with_units_fixed():
    result = secure(lumpy())
    assert (result.objective, result.bound) == pytest.approx((3700, 3700))


def test_branching_proves_only_its_cheapest_leaf():
    """The LP costs 3600. With the large unit on it costs 4100, and with it off 3700."""
    result = secure(lumpy(), gap=0.11)
    assert result.iterations.stage.iloc[-1] == "branching"
    assert (result.objective, result.bound) == pytest.approx((4100, 3700))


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
