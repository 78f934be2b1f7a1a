"""What we take out of PyPSA's model, or put in its place, never changes the problem."""

import logging
import warnings

import grids
import pandas as pd
import pytest
import xarray as xr
from helpers import agrees, needs_new_pypsa, plain, secure

from pypsa_scuc import compat


def market(load):
    """One bus that can buy any amount at 80."""
    n = grids.network(len(load))
    n.add("Bus", "B")
    n.add("Load", "demand", bus="B", p_set=load)
    n.add("Generator", "market", bus="B", p_nom=1000, marginal_cost=80)
    return n


def add_base_unit(n, **attrs):
    unit = {"p_nom": 60, "p_min_pu": 0.5, "marginal_cost": 20, "committable": True}
    n.add("Generator", "base", bus="B", **unit | attrs)


@pytest.mark.parametrize(
    "neighbour",
    [
        {"p_nom": 10, "p_nom_mod": 5},
        {"p_nom_extendable": True, "p_nom_mod": 5, "p_nom_max": 10},
        {"p_nom_extendable": True, "capital_cost": 1},
    ],
    ids=["modular", "modular and extendable", "extendable"],
)
def test_a_unit_keeps_its_down_time_whatever_stands_beside_it(neighbour):
    n = market([60, 0, 60, 60])
    add_base_unit(n, min_down_time=2)
    n.add("Generator", "other", bus="B", committable=True, marginal_cost=500, **neighbour)
    # It must stop for the empty snapshot, and so misses one of the others.
    agrees(secure(n, outages=[]), 120 * 20 + 60 * 80)


def test_the_big_m_of_an_extendable_link_is_that_of_the_whole_network():
    n = market([900])
    n.generators["p_nom"] = 1.0
    n.add("Bus", "far")
    n.add("Generator", "wind", bus="far", p_nom_extendable=True, capital_cost=2)
    n.add("Link", "cable", bus0="far", bus1="B", committable=True, p_nom_extendable=True)
    n.links["capital_cost"] = 3.0
    agrees(secure(n, outages=[]), 900 * (2 + 3))


def test_crowded_buses_beside_buses_without_units():
    n = grids.two_lines(load=90)
    n.remove("Generator", "dear")
    n.add("Generator", [f"panel {i}" for i in range(40)], bus="A", p_nom=2, marginal_cost=1)
    agrees(secure(n), 80 * 1 + 10 * 10)


@needs_new_pypsa
def test_periods_without_the_flag_are_solved_as_pypsa_does():
    n = grids.EMPTY.copy()
    n.set_snapshots(pd.MultiIndex.from_product([[2025, 2035], [0, 1]]))
    n.investment_periods = [2025, 2035]
    n.add("Bus", "B")
    n.add("Load", "demand", bus="B", p_set=[30, 30, 60, 60])
    n.add("Generator", "market", bus="B", p_nom=100, marginal_cost=80)
    add_base_unit(n, ramp_limit_up=0.1)
    n.add("Generator", "late", bus="B", p_nom=10, committable=True, build_year=2035, lifetime=9)
    agrees(secure(n, outages=[]), (30 + 30 + 50 + 50) * 20)


def test_rows_from_a_patched_pypsa_are_kept(monkeypatch):
    create_model = compat.OptimizationAccessor.create_model

    def with_one_start_at_most(self, *args, **kwargs):
        model = create_model(self, *args, **kwargs)
        model.add_constraints(model["Generator-start_up"].sum() <= 1, name="Generator-com-starts")
        return model

    monkeypatch.setattr(compat.OptimizationAccessor, "create_model", with_one_start_at_most)
    n = market([60, 0, 60])
    add_base_unit(n, up_time_before=0, down_time_before=1)
    agrees(secure(n, outages=[]), 60 * 20 + 60 * 80)


@needs_new_pypsa
def test_an_untested_pypsa_keeps_its_rows_and_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(compat, "PYPSA_VERSION", (1, 99, 0))
    monkeypatch.setattr("pypsa.__version__", "1.99.0")
    caplog.set_level(logging.WARNING, "pypsa_scuc")
    for _ in range(2):
        n = grids.two_lines()
        n.generators["committable"] = True
        agrees(secure(n), 3500)
    assert {"Generator-com-p-upper", "Kirchhoff-Voltage-Law"} <= set(n.model.constraints)
    assert caplog.text.count("PyPSA 1.99.0 is newer") == 1


@needs_new_pypsa
def test_pypsas_strict_checks_see_the_branches():
    n = grids.two_lines()
    n.add(
        "Transformer", "T", bus0="A", bus1="B", x=1, s_nom=9, phase_shift_min=1, phase_shift_max=0
    )
    with pytest.raises(ValueError, match="phase_shift_min"):
        secure(n)


def test_a_balance_in_other_units_is_secured_in_mw():
    def in_kilowatts(n, snapshots):
        balance = n.model.constraints["Bus-nodal_balance"]
        balance.update(lhs=1000 * balance.lhs, rhs=1000 * balance.rhs)

    n = grids.two_lines()
    agrees(secure(n, arguments={"extra_functionality": in_kilowatts}), 3500)
    assert n.lines_t.p0.loc[0].tolist() == pytest.approx([50, 50])


def test_a_loss_term_in_a_balance_is_paid_for():
    def with_losses(n, snapshots):
        balance = n.model.constraints["Bus-nodal_balance"]
        at_the_load = xr.DataArray([0, 0.2], coords={"name": ["A", "B"]})
        balance.update(lhs=balance.lhs - at_the_load * n.model["Line-s"].sum("name"))

    result = secure(grids.two_lines(), arguments={"extra_functionality": with_losses})
    # Of the 100 MW that may be sent, 80 arrive.
    agrees(result, 100 * 10 + 70 * 50)


@pytest.mark.slow
def test_a_model_built_beforehand_is_solved_with_its_added_rows():
    n = grids.two_lines()
    model = n.optimize.create_model(include_objective_constant=False)
    model.add_constraints(model["Generator-p"].sel(name="dear") >= 20, name="loose")
    assert n.optimize.solve_model(security="n-1") == ("ok", "optimal")
    assert n.objective == pytest.approx(3500)
    n.optimize.create_model(include_objective_constant=False)
    n.model.add_constraints(n.model["Line-s"].sel(name="L1") <= 20, name="corridor")
    assert n.optimize.solve_model(security="n-1") == ("ok", "optimal")
    assert n.objective == pytest.approx(40 * 10 + 110 * 50)


def test_a_model_whose_ratings_were_edited_is_refused():
    n = grids.two_lines()
    n.optimize.create_model(include_objective_constant=False)
    n.model.remove_constraints("Line-fix-s-upper")
    with pytest.raises(ValueError, match="Line-fix-s-upper"):
        n.optimize.solve_model(security="n-1")


@pytest.mark.filterwarnings("ignore")
def test_the_power_flow_wrapper_passes_security_on():
    n = grids.two_lines()
    n.buses["v_nom"] = 220.0
    outcome = n.optimize.optimize_and_run_non_linear_powerflow(security="n-1")
    assert outcome["converged"].all(axis=None)
    assert n.objective == pytest.approx(3500)


@needs_new_pypsa
def test_a_unit_that_is_partly_on_stays_so_from_window_to_window():
    n = market([15] * 6)
    add_base_unit(n, p_min_pu=1, start_up_cost=200, up_time_before=0)
    n.optimize.optimize_with_rolling_horizon(
        horizon=2, linearized_unit_commitment=True, security={"outages": []}
    )
    assert n.objective == pytest.approx(90 * 20 + 0.25 * 200)


@needs_new_pypsa
def test_a_unit_without_earlier_results_need_not_ramp_from_zero():
    n = market([50] * 4)
    n.add("Generator", "old", bus="B", p_nom=1, marginal_cost=90, committable=True)
    n = plain(n, n.snapshots[:2])
    add_base_unit(n, ramp_limit_up=0.05)
    agrees(secure(n, n.snapshots[2:], outages=[]), 100 * 20)


@pytest.mark.slow
def test_alternatives_near_the_optimum_are_secure():
    n = grids.two_lines()
    n.generators["p_nom_extendable"] = True
    n.generators["capital_cost"] = 1.0
    secure(n)
    weights = {"Generator": {"p_nom": pd.Series({"cheap": 0, "dear": 1})}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        status = n.optimize.optimize_mga(weights=weights, security="n-1")
    assert status == ("ok", "optimal")
    assert n.generators.p_nom_opt["dear"] == pytest.approx(50)


@pytest.mark.slow
def test_lines_expanded_in_rounds_are_secure():
    n = grids.two_lines()
    # PyPSA 1.2.4 divides by s_nom_opt before the first round.
    n.lines[["s_nom_extendable", "capital_cost", "s_nom_opt"]] = True, 1.0, 100.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        n.optimize.optimize_transmission_expansion_iteratively(security="n-1", max_iterations=2)
    assert list(n.lines.s_nom_opt) == pytest.approx([150, 150])


def test_an_inactive_asset_with_a_set_capacity_is_absent():
    n = grids.two_lines()
    n.add("Generator", "plan", bus="B", p_nom_extendable=True, p_nom_set=40, active=False)
    agrees(secure(n), 3500)


@needs_new_pypsa
def test_the_curve_of_a_modular_unit_is_that_of_the_whole_unit():
    n = grids.two_lines()
    curve = {0: 0, 0.5: 40, 1: 20}
    modular = {"p_nom": 60, "p_nom_mod": 20, "committable": True}
    n.add("Generator", "modules", bus="B", marginal_cost=curve, **modular)
    agrees(secure(n), 100 * 10 + 30 * 40 + 20 * 20)
