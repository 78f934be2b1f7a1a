"""A network as PyPSA-Eur leaves it: derated corridors, and its configuration in `meta`."""

import grids
import pandas as pd
import pypsa
import pytest
from helpers import agrees, secure
from oracles import preventive as oracle

from pypsa_scuc import SecurityWarning, optimize_pypsa_eur
from pypsa_scuc.solvers.highs_calls import has_hipo, new_highs
from pypsa_scuc.solvers.settings import SolverSettings

INTERIOR_POINT = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 1e-8}
LINE_TYPE = "Al/St 240/40 4-bundle 380.0"


def corridors(circuits=2.5, **options):
    """Two corridors of 100 MW carry cheap power to a load of 190 MW."""
    n = grids.two_lines(load=190)
    n.lines["s_max_pu"] = 0.7
    n.lines["num_parallel"] = circuits
    solving = {"solver": {"name": "highs", "options": "highs-default"}, "options": options}
    n.meta = {"solving": solving | {"solver_options": {"highs-default": INTERIOR_POINT}}}
    return n


@pytest.mark.parametrize(("circuits", "transfer"), [(2.5, 160), (1, 100), (0.4, 100)])
def test_one_circuit_fails_at_full_ratings(circuits, transfer):
    n = corridors(circuits)
    before = n.copy()
    solved = optimize_pypsa_eur(n)
    agrees(solved.security.result, transfer * 10 + (190 - transfer) * 50)
    assert n.equals(before)


def test_dynamic_ratings_stay_without_their_derating():
    n = corridors()
    n.lines_t.s_max_pu = pd.DataFrame(0.7 * 1.1, n.snapshots, n.lines.index)
    agrees(optimize_pypsa_eur(n).security.result, 176 * 10 + 14 * 50)


def test_the_configuration_gives_the_losses_and_the_call_wins_over_it():
    # One tangent: a line with the flow f loses 0.08 * f - 4. After an outage, the intact
    # corridor has 1.25 * f + 0.08 * f - 4 <= 100.
    n = corridors(transmission_losses=1)
    n.lines["r"] = 4e-4
    flow = 104 / 1.33
    loss = 0.08 * flow - 4
    cost = (2 * flow + loss) * 10 + (190 - 2 * flow + loss) * 50
    agrees(optimize_pypsa_eur(n).security.result, cost)
    agrees(optimize_pypsa_eur(n, transmission_losses=0).security.result, 160 * 10 + 30 * 50)


@pytest.mark.slow
def test_compare_shows_the_lines_that_each_rule_builds():
    # A MW of corridor costs 1, so all 190 MW come from the cheap unit.
    n = corridors()
    n.lines[["s_nom_extendable", "s_nom_min", "capital_cost"]] = [True, 100.0, 1.0]
    solved = optimize_pypsa_eur(n, include_objective_constant=True)
    table = solved.security.compare(
        criteria={"one circuit": {"single_circuit": True}}, include_objective_constant=True
    )
    built = [0, 190 / 0.7 - 200, 190 / 0.8 - 200]
    assert table.line_expansion.tolist() == pytest.approx(built, abs=1e-3)
    assert table.cost.tolist() == pytest.approx([1900 + x for x in built])
    assert table.violations.gt(0).tolist() == [True, False, False]


def test_what_is_not_followed_is_said():
    n = corridors(noisy_costs=True, curtailment_mode=False)
    n.meta["solving"]["constraints"] = {"BAU": True, "CCL": False}
    n.meta["solving"]["solver"]["name"] = "no such solver"
    with pytest.warns(SecurityWarning) as caught:
        solved = optimize_pypsa_eur(n)
    assert "applies 'noisy_costs', and" in str(caught[0].message)
    assert "would add 'BAU'." in str(caught[1].message)
    assert "Using HiGHS" in str(caught[2].message)
    agrees(solved.security.result, 160 * 10 + 30 * 50)


def test_other_networks_are_refused():
    with pytest.raises(ValueError, match="not from PyPSA-Eur"):
        optimize_pypsa_eur(grids.two_lines())
    n = corridors()
    n.lines.loc["L2", "s_max_pu"] = 0
    with pytest.raises(ValueError, match=r"no derating.*L2"):
        optimize_pypsa_eur(n)


@pytest.mark.parametrize(
    ("option", "price"),
    [
        (True, 1e5),
        (3000, 3000),
        ({"enable": True, "carriers": {"AC": 700}, "all_carriers": False}, 700),
    ],
)
def test_load_shedding_is_added(option, price):
    n = corridors(load_shedding=option)
    n.generators.loc["dear", "p_nom"] = 10
    result = optimize_pypsa_eur(n).security.result
    agrees(result, 160 * 10 + 10 * 50 + 20 * price)
    assert result.unserved_energy == pytest.approx(20)


def sector_model():
    n = grids.gas_plant()
    n.add("Generator", "clean", bus="B", p_nom=100, marginal_cost=90)
    rule = {"carrier_attribute": "co2_emissions", "sense": "<=", "constant": 10}
    n.add("GlobalConstraint", "CO2Limit", type="co2_atmosphere", **rule)
    n.meta = {"solving": {}, "wildcards": {"planning_horizons": 2035}}
    return n


def test_the_caps_on_emissions_and_on_sequestration_hold():
    n = sector_model()
    n.add("Bus", "underground", carrier="co2 sequestered")
    n.add("Store", "underground", bus="underground", carrier="co2 sequestered", e_nom=1e6)
    n.add("Link", "capture", bus0="air", bus1="underground", p_nom=100)
    # Halfway between the two years, an hour may store 5 tonnes.
    n.meta["sector"] = {"co2_sequestration_potential": {"2030": 0, "2040": 10 * 8760 / 1e6}}
    agrees(optimize_pypsa_eur(n).security.result, 100 * 10 + 30 * 50 + 20 * 90)


@pytest.mark.slow
def test_its_function_gets_its_configuration_and_may_build_the_cap_itself(tmp_path):
    def extra_functionality(n, snapshots, planning_horizons=None):
        assert (n.config["solving"], planning_horizons) == ({}, "2035")
        assert not n.params.custom_extra_functionality
        level = n.model["Store-e"].loc[snapshots[-1]]
        n.model.add_constraints(level <= 10, name="GlobalConstraint-CO2Limit")

    solved = optimize_pypsa_eur(sector_model(), extra_functionality=extra_functionality)
    # The solve script ends like this.
    solved.meta = {"solving": {}}
    solved.export_to_netcdf(tmp_path / "solved.nc")
    agrees(pypsa.Network(tmp_path / "solved.nc").security.result, 100 * 10 + 20 * 50 + 30 * 90)


def test_its_presets_for_highs():
    coarse = SolverSettings(options={"small_matrix_value": 1e-6})
    assert new_highs(coarse).getOptionValue("small_matrix_value")[1] == 1e-12
    if not has_hipo():
        with pytest.warns(SecurityWarning, match="highspy-extras"):
            agrees(secure(grids.two_lines(), arguments={"solver": "hipo"}), 3500)


def test_a_line_without_a_circuit_is_absent():
    n = corridors()
    n.add("Line", "planned", bus0="A", bus1="B", type=LINE_TYPE, length=100, num_parallel=0)
    result = optimize_pypsa_eur(n).security.result
    agrees(result, 160 * 10 + 30 * 50)
    assert result.contingencies == 2


def expandable(**options):
    """With equal impedances each of the three lines needs 100 MW. Only L1 lacks them."""
    n = grids.two_lines(load=200)
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    n.lines.loc["L1", ["s_nom", "s_nom_min", "s_nom_extendable", "capital_cost"]] = 50, 50, True, 1
    n.meta = {"solving": {"options": options}}
    return n


@pytest.mark.slow
def test_one_pass_says_that_its_new_circuits_overload_and_the_iteration_secures_them():
    # With two circuits L1 takes two thirds of 200 MW after another line has failed.
    with pytest.warns(SecurityWarning, match=r"overloaded by up to 33.3 MW"):
        one_pass = optimize_pypsa_eur(expandable())
    verdict = str(one_pass.copy().security.result)
    assert verdict.startswith("Secure only at the impedances from before the expansion (")
    assert "overloaded by up to 33.3 MW" in verdict
    n = optimize_pypsa_eur(expandable(skip_iterations=False, max_iterations=1))
    assert n.lines.x.tolist() == pytest.approx([0.05, 0.1, 0.1])
    assert n.security.result.objective == pytest.approx(n.objective)
    assert n.security.validate().empty
    n.lines[["s_nom", "s_nom_extendable"]] = n.lines.s_nom_opt.to_frame().assign(fixed=False)
    # Two thirds of 150 MW fill L1.
    assert n.generators_t.p.cheap.tolist() == pytest.approx([150])
    assert oracle.preventive_optimum(n) == pytest.approx(150 * 10 + 50 * 50)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These branches have num_parallel")
def test_a_line_that_the_iteration_rounds_to_nothing_is_taken_out():
    n = grids.two_lines(load=50)
    n.buses["v_nom"] = 380
    n.lines[["type", "length", "s_nom", "s_nom_min"]] = LINE_TYPE, 100, 1700.0, 1700.0
    n.add("Line", "weak", bus0="A", bus1="B", type=LINE_TYPE, length=100, s_nom=85, s_nom_min=85)
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 1.0
    with pytest.warns(SecurityWarning, match="'weak' have no capacity left"):
        outcome = n.optimize.optimize_transmission_expansion_iteratively(
            security="n-1", max_iterations=1, line_unit_size=1700
        )
    assert outcome == ("ok", "optimal")
    assert n.lines.s_nom_opt.tolist() == [1700, 1700, 0]
    assert n.security.result.contingencies == 2


@pytest.mark.slow
def test_the_verdict_outlasts_a_power_flow():
    n = grids.two_lines()
    n.buses["v_nom"] = 110
    n.lines["r"] = 0.01
    n.optimize.optimize_and_run_non_linear_powerflow(security="n-1")
    agrees(n.security.result, 3500)
    assert "DC schedule" in n.security.result.reason


@pytest.mark.slow
@pytest.mark.parametrize("is_reset", [False, True])
def test_each_period_keeps_its_own_cap_on_co2(is_reset):
    n = grids.gas_plant(load=50)
    n.generators.loc["cheap", "marginal_cost"] = 100
    n.investment_periods = [2030, 2040]
    n.stores["e_initial_per_period"] = is_reset
    cap = {"type": "co2_atmosphere", "carrier_attribute": "co2_emissions", "sense": "<="}
    n.add("GlobalConstraint", ["a", "b"], constant=[10, 5], investment_period=[2030, 2040], **cap)
    n.global_constraints["enforced"] = True
    secure(n, arguments={"multi_investment_periods": True})
    assert (0.2 * n.links_t.p0.dear).tolist() == pytest.approx([10, 5])
