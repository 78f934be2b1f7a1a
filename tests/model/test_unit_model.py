"""Cost curves, start-up steps, reserves, status, zones and penalties: each worked out by hand."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import one_bus, rich_grid
from helpers import agrees, assess, needs_new_pypsa, plain, secure
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import validator


def cost(n, **options):
    result = secure(n, **options)
    assert (result.status, result.condition) == ("ok", "optimal")
    assert result.costs.sum() == pytest.approx(n.objective)
    return n.objective


@pytest.mark.parametrize("committable", [False, True])
def test_convex_curve(committable):
    n = one_bus(
        [90], p_pu2=0.4, marginal_cost2=30, p_pu3=0.7, marginal_cost3=60, committable=committable
    )
    assert cost(n) == pytest.approx(40 * 10 + 30 * 30 + 20 * 50)
    assert committable or n.security.result.iterations.stage.eq("relaxation").all()


def test_a_curve_that_is_not_convex_is_exact():
    n = one_bus([60, 100], marginal_cost=70, p_pu2=0.5, marginal_cost2=10)
    assert cost(n) == pytest.approx(60 * 50 + (50 * 70 + 50 * 10))


@needs_new_pypsa
@pytest.mark.filterwarnings("ignore:.*:UserWarning:linopy")
def test_pypsas_own_curve_needs_no_binaries():
    n = one_bus([90], marginal_cost={0: 0, 0.4: 10, 0.7: 30, 1: 60}, committable=True)
    assert cost(n) == pytest.approx(2300)
    assert list(n.model.binaries) == [
        "Generator-status",
        "Generator-start_up",
        "Generator-shut_down",
    ]
    assert n.statistics.opex().sum() == pytest.approx(2300, abs=1)


@pytest.mark.parametrize("linearized", [False, True])
@pytest.mark.parametrize(("down_before", "first"), [(1, 100), (2, 300), (4, 900)])
def test_start_up_steps_across_the_start_of_the_horizon(down_before, first, linearized):
    steps = {
        "start_up_cost": 100,
        "start_up_cost2": 300,
        "start_up_down_time2": 3,
        "start_up_cost3": 900,
        "start_up_down_time3": 5,
    }
    n = one_bus(
        [0, 100, 0, 0, 100, 0, 0, 0, 100],
        committable=True,
        p_min_pu=0.5,
        up_time_before=0,
        down_time_before=down_before,
        **steps,
    )
    assert cost(n, arguments={"linearized_unit_commitment": linearized}) == pytest.approx(
        3000 + first + 100 + 300
    )


def test_reserve_by_area_with_offers_and_its_price():
    n = grids.two_lines(load=90)
    n.generators["p_nom"] = 100.0
    n.buses["reserve_area"] = ["north", "south"]
    n.generators["reserve_up_cost"] = [2.0, 0.0]
    n.add("GlobalConstraint", "north", type="reserve_up", constant=30, reserve_area="north")
    assert cost(n) == pytest.approx(700 + 20 * 50 + 30 * 2)
    assert n.generators_t.reserve_up.loc[0].tolist() == pytest.approx([30, 0])
    assert n.global_constraints_t["marginal_price"].north[0] == pytest.approx(42)
    n.global_constraints["shortfall_cost"] = 15.0
    assert cost(n) == pytest.approx(900 + 10 * 2 + 20 * 15)
    assert n.security.result.costs[["reserve", "reserve_shortfall"]].tolist() == pytest.approx(
        [20, 300]
    )


def test_down_reserve_as_a_share_of_load_enters_the_price():
    n = one_bus([80], reserve_down_max_pu=0)
    n.add("GlobalConstraint", "down", type="reserve_down", load_share=0.25)
    assert cost(n) == pytest.approx(60 * 10 + 20 * 50)
    assert n.buses_t.marginal_price.B[0] == pytest.approx(0.75 * 10 + 0.25 * 50)


@pytest.mark.parametrize("committable", [False, True])
def test_reserve_must_be_reachable_within_the_ramp(committable):
    n = one_bus([40, 60], ramp_limit_up=0.3, committable=committable, ramp_limit_start_up=0.3)
    n.generators["reserve_up_max_pu"] = [np.nan, 0]
    n.add("GlobalConstraint", "up", type="reserve_up")
    n.global_constraints_t["p_set"] = pd.DataFrame({"up": [0, 25]})
    assert cost(n) == pytest.approx(400 + 450 + 15 * 50)


def test_largest_unit_rule():
    n = one_bus([90])
    n.generators["reserve_up_max_pu"] = [1, 0.3]
    n.add("GlobalConstraint", "largest", type="reserve_up", largest_unit=True)
    assert cost(n) == pytest.approx(600 + 30 * 50)


def test_storage_gives_reserve_within_its_energy():
    n = one_bus([100])
    n.generators["reserve_up_max_pu"] = [1, 0]
    n.add(
        "StorageUnit",
        "S",
        bus="B",
        p_nom=50,
        p_min_pu=0,
        state_of_charge_initial=20,
        efficiency_dispatch=0.5,
        marginal_cost=99,
    )
    n.add("GlobalConstraint", "up", type="reserve_up", constant=30)
    assert cost(n) == pytest.approx(800 + 20 * 50)
    assert n.storage_units_t["reserve_up"].S[0] == pytest.approx(10)


def test_status_set_and_exclusive_units():
    n = one_bus([50, 50, 50], committable=True, stand_by_cost=5000)
    n.generators_t["status_set"] = pd.DataFrame({"cheap": [1, np.nan, 0]})
    assert cost(n) == pytest.approx(5500 + 2500 + 2500)
    n = one_bus([150])
    n.generators[["committable", "exclusive_group"]] = [True, 1]
    assert cost(n) == pytest.approx(150 * 50)


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        ("auto", "preventive"),
        ("cuts", "preventive"),
        ("benders", "corrective"),
        ("hybrid", "corrective"),
    ],
)
def test_forbidden_zones(method, mode):
    n = one_bus([30, 70, 95], p_forbidden_min_pu=0.5, p_forbidden_max_pu=0.75)
    assert cost(n, method=method, mode=mode) == pytest.approx(300 + (500 + 20 * 50) + 950)


@pytest.mark.slow
def test_unserved_load_surplus_and_valued_load():
    n = one_bus([20, 350], p_min_pu=0.5)
    n.loads["unserved_cost"], n.buses["surplus_cost"] = 400.0, 7.0
    assert cost(n) == pytest.approx(500 + 30 * 7 + 11_000 + 50 * 400)
    assert n.loads_t.p.L.tolist() == pytest.approx([20, 300])
    assert assess(n).empty
    n = one_bus([150])
    n.loads["marginal_value"] = 30.0
    assert cost(n) == pytest.approx(1000 - 3000)
    assert n.security.result.costs[["operation", "revenue"]].tolist() == pytest.approx(
        [1000, -3000]
    )
    assert assess(plain(n)).empty


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        ("auto", "preventive"),
        ("extensive", "preventive"),
        ("auto", "corrective"),
        ("extensive", "corrective"),
    ],
)
def test_soft_limits_are_priced_and_never_called_secure(method, mode):
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = 0.0
    n.lines["overload_cost"] = [5, np.nan]
    result = secure(n, overload_cost=15, method=method, mode=mode)
    assert (result.status, result.secure) == ("ok", False)
    assert result.costs[["operation", "overload"]].tolist() == pytest.approx([1500, 50 * 20])
    assert result.violations.violation.tolist() == pytest.approx([50, 50])
    assert secure(n, overload_cost=100, method=method, mode=mode).secure


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_validator_accepts_random_instances(seed):
    n = rich_grid(seed)
    assert cost(n) == pytest.approx(validator.total_cost(n))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid.nc", "folder"])
def test_the_columns_survive_saving(tmp_path, name):
    n = rich_grid(1)
    (n.export_to_netcdf if name.endswith("nc") else n.export_to_csv_folder)(tmp_path / name)
    assert cost(pypsa.Network(tmp_path / name)) == pytest.approx(cost(n))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"marginal_cost2": 30}, "do not form a step"),
        (
            {
                "start_up_cost": 5,
                "start_up_cost2": 1,
                "start_up_down_time2": 2,
                "committable": True,
            },
            "fall with",
        ),
        ({"status_set": 1}, "need committable"),
        ({"p_forbidden_min_pu": 0.5}, "incomplete"),
    ],
)
def test_refusals_name_the_unit(columns, message):
    with pytest.raises(ValueError, match=f"{message}.*'cheap'"):
        secure(one_bus([10], **columns))


def test_a_zone_on_a_unit_that_keeps_the_rows_of_pypsa():
    n = grids.two_lines()
    n.generators["committable"] = True
    n.generators.loc["cheap", ["p_forbidden_min_pu", "p_forbidden_max_pu"]] = [0.3, 0.4]
    agrees(secure(n, arguments={"linearized_unit_commitment": True}), 90 * 10 + 60 * 50)
