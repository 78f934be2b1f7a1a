"""The routes that the plan chooses, from shapes alone."""

from dataclasses import replace

import grids
import pypsa
import pytest
from helpers import secure

from pypsa_scuc.run.plan import Shape, plan, plan_chunks
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.tuning import Tuning

SMALL_DAY = Shape(columns=8000, rows=9000, integers=1700, statuses=1700)
LARGE_DAY = Shape(columns=90_000, rows=60_000, integers=7000, statuses=7000)
DISPATCH = Shape(columns=900_000, rows=70_000, assets_to_a_bus=8)
EXPANSION = replace(DISPATCH, has_flow_variables=True, has_extendable_assets=True)
ASKS_FOR_IPM = SolverSettings(options={"solver": "ipm"})


@pytest.mark.parametrize(
    ("shape", "lp_method", "step"),
    [
        (SMALL_DAY, "simplex", "rounding"),
        (LARGE_DAY, "simplex", "diving"),
        (replace(LARGE_DAY, rows=200_000), "sifting", "diving"),
        (replace(LARGE_DAY, loaded_branches=30), "sifting", "diving"),
        (replace(LARGE_DAY, rows=200_000, mode="corrective"), "simplex", "rounding"),
        (replace(LARGE_DAY, rows=200_000, solver=SolverSettings("scip")), "simplex", "rounding"),
        (replace(LARGE_DAY, has_prohibited_zones=True), "simplex", "rounding"),
        (DISPATCH, "working set", "barrier"),
        (replace(DISPATCH, mode="corrective"), "working set", "barrier"),
        (replace(DISPATCH, mode="corrective", has_switching=True), "simplex", "rounding"),
        (replace(DISPATCH, rows=2_000_000), "simplex", "rounding"),
        (replace(DISPATCH, has_costs=False), "simplex", "rounding"),
        (replace(DISPATCH, solver=ASKS_FOR_IPM), "interior point", "rounding"),
        (EXPANSION, "interior point", "rounding"),
    ],
)
def test_a_shape_gets_its_route(shape, lp_method, step):
    route = plan(shape, Tuning())
    assert route.lp_method == lp_method
    common = ("first_schedule", "relaxation", "mir_cuts")
    assert next(x for x in route.steps if x not in common) == step


def test_a_small_run_gets_nothing_that_is_meant_for_large_ones():
    route = plan(SMALL_DAY, Tuning())
    assert not any([route.has_blocks, route.uses_second_core, route.has_bus_injections])
    assert not route.presolves_dispatch


def test_a_published_method_gets_no_step_of_ours():
    route = plan(replace(LARGE_DAY, rows=200_000, method="filter"), Tuning())
    assert (route.lp_method, route.steps, route.has_inactive_columns) == ("simplex", (), False)


def test_a_wide_gap_is_dived_for_before_any_cuts():
    assert plan(replace(LARGE_DAY, gap=0.01), Tuning()).steps[1:4] == (
        "relaxation",
        "diving",
        "mir_cuts",
    )


def test_a_misspelt_step_is_refused():
    with pytest.raises(ValueError, match="dives"):
        plan(LARGE_DAY, Tuning(without_steps=("dives",)))


def test_only_a_long_horizon_that_nothing_joins_is_cut_into_chunks():
    assert plan_chunks(24, 1000, False, lambda: pytest.fail("it was asked"), Tuning())[0] == 0
    assert plan_chunks(2000, 1000, False, list, Tuning())[0] == 8
    assert plan_chunks(24, 1000, True, list, Tuning())[0] == 2
    count, reason = plan_chunks(2000, 1000, False, lambda: ["storage"], Tuning())
    assert count == 0
    assert "storage" in reason


def test_the_result_says_which_route_ran_and_keeps_that_in_a_file(tmp_path):
    n = grids.lumpy()
    route = secure(n).route
    assert "rounding, first_schedule, full_milp, since the model has only 2 statuses" in route
    n.export_to_netcdf(tmp_path / "n.nc")
    assert pypsa.Network(tmp_path / "n.nc").security.result.route == route


@pytest.mark.parametrize(("load", "is_sifted"), [(130, False), (150, True)])
def test_a_commitment_is_sifted_if_the_merit_order_loads_enough_branches(load, is_sifted):
    n = grids.two_lines(load)
    n.generators["committable"] = True
    route = secure(n, tuning=Tuning(few_statuses=0, sifting_branches=2)).route
    assert ("the merit order loads 2 branches above 70%" in route) == is_sifted
