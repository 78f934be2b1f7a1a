"""With no outages the answer is PyPSA's, whatever the network holds."""

import pickle

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, assess, needs_new_pypsa, plain, secure
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import preventive as oracle


def unit_park(seed):
    rng, n = np.random.default_rng(seed), grids.network(7)
    n.add("Bus", "B")
    names = grids.random_units(n, rng, ["B"] * 4, awkward=True)
    n.generators["p_init"] = np.where(rng.random(4) < 0.5, n.generators.p_nom * 0.5, np.nan)
    n.generators.loc["G0", "p_min_pu"] = rng.choice([1, 0.5, -0.2])
    n.generators_t.p_max_pu[names[1]] = rng.choice([0.1, 0.6, 1], 7, p=[0.1, 0.3, 0.6])
    n.generators_t.ramp_limit_up[names[2]] = rng.choice([0.1, 0.3, np.nan], 7)
    n.add(
        "Generator",
        "market",
        bus="B",
        p_nom=900,
        p_min_pu=-1,
        marginal_cost=rng.uniform(-30, 120, 7),
    )
    n.add("Load", "L", bus="B", p_set=100)
    return n


@pytest.mark.slow
@needs_new_pypsa
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_tight_unit_rows_allow_exactly_pypsas_schedules(seed):
    n = unit_park(seed)
    theirs = plain(n)
    agrees(secure(n, outages=[]), theirs.objective)


@needs_new_pypsa
@pytest.mark.parametrize("seed", [1, 4])
def test_later_snapshots_continue_from_the_stored_ones(seed):
    n = plain(unit_park(seed), range(3))
    first = n.generators_t.p.loc[:2].copy()
    theirs = plain(n, range(3, 7))
    agrees(secure(n, range(3, 7), outages=[]), theirs.objective)
    pd.testing.assert_frame_equal(n.generators_t.p.loc[:2], first)


def sector_grid():
    n = grids.random_grid(1, snapshots=4)
    n.generators[["committable", "p_min_pu"]] = [False, 0.0]
    n.snapshot_weightings.loc[:, :] = np.array([1.0, 2, 3, 1])[:, None]
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("Bus", ["gas", "heat"], carrier="gas")
    n.add("Generator", "well", bus="gas", carrier="gas", p_nom=500, marginal_cost=[1, 9, 2, 6])
    n.add(
        "Link",
        "chp",
        bus0="gas",
        bus1="B4",
        bus2="heat",
        efficiency=0.4,
        efficiency2=0.45,
        p_nom=150,
    )
    n.add("Store", "tank", bus="heat", e_nom_extendable=True, capital_cost=0.5, standing_loss=0.1)
    # Without a demand of its own, the price of gas is not unique while the plant is off.
    n.add("Load", ["gas", "heat"], bus=["gas", "heat"], p_set=[1, 10])
    n.add("StorageUnit", "battery", bus="B2", p_nom=30, max_hours=3, efficiency_store=0.9, inflow=2)
    n.add(
        "Generator",
        "solar",
        bus="B5",
        p_nom=5,
        p_nom_extendable=True,
        capital_cost=45,
        p_max_pu=[0, 0.8, 0.5, 0],
    )
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=60)
    return n


@pytest.mark.slow
def test_sector_coupling_costs_prices_and_duals():
    n = sector_grid()
    theirs = plain(n, assign_all_duals=True)
    agrees(secure(n, outages=[], arguments={"assign_all_duals": True}), theirs.objective)
    assert n.objective_constant == pytest.approx(theirs.objective_constant)
    assert n.global_constraints.mu.co2 == pytest.approx(theirs.global_constraints.mu.co2)
    assert n.generators.p_nom_opt.solar == pytest.approx(theirs.generators.p_nom_opt.solar)
    for c, attr in [
        ("Bus", "marginal_price"),
        ("Bus", "p"),
        ("Line", "p1"),
        ("Link", "p2"),
        ("Generator", "mu_upper"),
        ("Line", "mu_upper"),
        ("Line", "mu_lower"),
    ]:
        ours, expected = (oracle.dense(x, c, attr).fillna(0) for x in (n, theirs))
        pd.testing.assert_frame_equal(ours, expected, atol=1e-5, obj=attr)


@pytest.mark.slow
def test_sector_coupling_is_secured():
    n = sector_grid()
    assert secure(n).secure
    assert not oracle.overloads(n)
    assert assess(n).empty
    assert len(assess(plain(sector_grid())))


@pytest.mark.slow
def test_quadratic_costs():
    n = grids.two_lines()
    n.generators.loc["dear", "marginal_cost_quadratic"] = 0.1
    assert secure(n).objective == pytest.approx(3500 + 0.1 * 50**2)
    assert n.buses_t.marginal_price.B[0] == pytest.approx(60, abs=1e-3)
    n.generators["committable"] = True
    with pytest.raises(ValueError, match="marginal_cost_quadratic"):
        secure(n)
    assert secure(n, arguments={"solver_name": "scip"}).objective == pytest.approx(3750, rel=1e-5)


@pytest.mark.slow
def test_linearized_unit_commitment():
    n, arguments = grids.random_grid(3), {"linearized_unit_commitment": True}
    theirs = plain(n, **arguments)
    agrees(secure(n, outages=[], arguments=arguments), theirs.objective)


@needs_new_pypsa
def test_phase_shifts_angle_limits_and_inactive_assets():
    n = grids.random_grid(6, awkward=True)
    n.generators.loc["G1", "active"] = False
    n.lines.loc["L2", "v_ang_max"] = 0.3
    n.transformers[["phase_shift_min", "phase_shift_max"]] = [-3.0, 3.0]
    theirs = plain(n)
    agrees(secure(n, outages=[]), theirs.objective)
    assert secure(n).secure
    assert assess(n).empty


def test_extra_functionality_on_units_and_flows():
    def limit_output(m, snapshots):
        assert n.model is m.model
        m.model.add_constraints(m.model["Generator-p"].sel(name="cheap").sum() <= 80, name="cap")

    def limit_flow(m, snapshots):
        m.model.add_constraints(m.model["Line-s"].sel(name="L1") <= 30, name="corridor")

    n = grids.two_lines()
    assert secure(n, arguments={"extra_functionality": limit_output}).objective == pytest.approx(
        4300
    )
    assert n.model.constraints["cap"].dual.item() == pytest.approx(-40)
    assert n.model["Line-s"].solution.values.ravel() == pytest.approx([40, 40])
    assert secure(n, arguments={"extra_functionality": limit_flow}).objective == pytest.approx(5100)
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx([10, 50])


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["removes rows", "counts start-ups"])
def test_extra_functionality_on_the_commitment(edit):
    def change(n, snapshots):
        if edit == "removes rows":
            n.model.remove_constraints(["Generator-com-up-time", "Generator-com-down-time"])
        else:
            n.model.add_constraints(n.model["Generator-start_up"].sum() >= 12, name="starts")

    n = grids.random_grid(8)
    n.generators["min_up_time"] = 2 if edit == "removes rows" else 0
    theirs = plain(n, extra_functionality=change)
    agrees(secure(n, outages=[], arguments={"extra_functionality": change}), theirs.objective)


def test_inputs_stay_and_the_network_still_copies():
    n = grids.random_grid(0, awkward=True)
    n.lines["s_nom"] *= 3
    before = n.copy()
    assert secure(n).secure
    for c in before.components:
        outputs = c.defaults.index[c.defaults.status == "Output"]
        after = n.components[c.name]
        inputs = c.static.columns.difference(outputs)
        pd.testing.assert_frame_equal(after.static[inputs], c.static[inputs])
        for attr in set(c.dynamic).difference(outputs):
            pd.testing.assert_frame_equal(after.dynamic[attr], c.dynamic[attr])
    assert n.equals(n.copy())
    assert assess(pickle.loads(pickle.dumps(n))).empty


def test_a_plain_solve_outdates_the_result_and_the_pruned_model_is_guarded():
    n = grids.two_lines()
    secure(n)
    with pytest.raises(ValueError, match="cannot be solved alone"):
        n.optimize.solve_model()
    n.optimize(include_objective_constant=False, log_to_console=False)
    assert (n.objective, n.security.result) == (pytest.approx(1500), None)
