"""Plants and storage written as links and stores. `generated/sectors.py` tries many more."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import agrees, assess, secure

from pypsa_scuc import SecurityWarning

PRICES = ["redispatch_cost_up", "redispatch_cost_down"]


def dispatched(n, cheap, **links):
    """Fill in a dispatch of one snapshot. `links` have their p0, and the other assets follow."""
    p0 = pd.Series(links, dtype=float).reindex(n.links.index, fill_value=0.0)
    supply = pd.Series(0.0, n.buses.index)
    for port, share in ((0, 1), (1, -n.links.efficiency), (2, -n.links.get("efficiency2", 0))):
        if f"bus{port}" in n.links:
            n.links_t[f"p{port}"] = pd.DataFrame([p0 * share], n.snapshots)
            drawn = (p0 * share).groupby(n.links[f"bus{port}"]).sum()
            supply += drawn.reindex(supply.index, fill_value=0)
    supply[["A", "B"]] = cheap, 0
    n.generators_t.p = pd.DataFrame([n.generators.bus.map(supply)], n.snapshots)
    n.stores_t.p = pd.DataFrame([n.stores.bus.map(supply)], n.snapshots)
    return n


def test_a_plant_with_a_co2_port_moves_by_its_range_in_electric_mw():
    n = grids.gas_plant()
    n.links["ramp_limit_corrective"] = 0.1
    result = secure(n, mode="corrective")
    # A tenth of 300 electric MW may replace cheap power after an outage.
    agrees(result, 130 * 10 + 20 * 50)
    actions = result.playbook[result.playbook.outage == "L1"].set_index("name").power
    assert actions.to_dict() == pytest.approx({"cheap": -30, "dear": 30})


def test_the_plant_fails_among_the_generators_and_its_fuel_does_not():
    n = dispatched(grids.gas_plant(), cheap=100, dear=125)
    n.generators["ramp_limit_corrective"] = [0.1, np.nan]
    left = assess(n, mode="corrective", outages="generators", immune=[("Generator", "cheap")])
    assert left.attrs["contingencies"] == 1
    assert left[["outage", "kind", "violation"]].values.tolist() == [["dear", "shortfall", 50 - 30]]


def test_a_scarce_fuel_still_limits_the_plant():
    n = dispatched(grids.gas_plant(), cheap=150)
    n.links["ramp_limit_corrective"] = 1.0
    assert assess(n, mode="corrective").empty
    n.generators.loc["gas", "p_nom"] = 100
    left = assess(n, mode="corrective", shed_cost=1)
    assert left[left.kind == "shed"].violation.tolist() == pytest.approx([50 - 40] * 2)


def test_a_range_that_cannot_be_used_is_named():
    n = dispatched(grids.gas_plant(), cheap=150)
    n.links["ramp_limit_corrective"] = 1.0
    n.generators["ramp_limit_corrective"] = 1.0
    with pytest.warns(SecurityWarning, match="of 'gas' has no effect"):
        assess(n, mode="corrective")
    n.remove("Store", "air")
    n.generators.loc["gas", "ramp_limit_corrective"] = np.nan
    with pytest.warns(SecurityWarning, match="Link 'dear' cannot use"):
        assess(n, mode="corrective")


def test_only_electric_load_counts_for_the_shedding_limit():
    n = grids.gas_plant()
    n.add("Load", "boilers", bus="gas", p_set=850)
    n = dispatched(n, cheap=150)
    n.generators_t.p["gas"] = 850.0
    left = assess(n, mode="corrective", shed_limit=0.1)
    assert left.violation.tolist() == pytest.approx([50 - 15] * 2)


def test_a_store_behind_links_moves_once_by_its_range_and_fails_whole():
    n = grids.add_linked_battery(grids.two_lines(load=130))
    n.remove("Generator", "dear")
    n.links["ramp_limit_corrective"] = 1.0
    n.stores["corrective_hours"] = 0.0
    # It charges at 40 MW, so 170 MW flow. As a storage unit it can stop, but not reverse as well.
    left = assess(dispatched(n, cheap=170, **{"in": 40}), mode="corrective")
    assert left.violation.tolist() == pytest.approx([170 - 40 - 100] * 2)
    n.generators["ramp_limit_corrective"] = 0.0
    left = assess(dispatched(n, cheap=100, out=30), mode="corrective", outages="storage")
    assert left[["outage", "violation"]].values.tolist() == [["battery", 30]]


def test_a_plant_gives_reserve_and_its_fuel_supply_none():
    n = grids.gas_plant(load=80)
    n.generators["reserve_up_max_pu"] = [0.0, np.nan]
    n.links["reserve_up_cost"] = 3.0
    n.add("GlobalConstraint", "spinning", type="reserve_up", constant=320, shortfall_cost=100)
    agrees(secure(n), 80 * 10 + 300 * 3 + 20 * 100)
    assert n.links_t.reserve_up.dear.tolist() == pytest.approx([300])


@pytest.mark.slow
def test_a_plant_is_redispatched_on_its_electric_side(tmp_path):
    n = grids.gas_plant()
    n.buses["country"] = ["north", "south", None, None]
    market = n.security.clear_market("country")
    market.security.redispatch(markup=5).export_to_netcdf(tmp_path / "n.nc")
    solved = pypsa.Network(tmp_path / "n.nc")
    summary = solved.security.redispatch_summary()
    assert solved.links_t.redispatch.dear.tolist() == pytest.approx([50])
    expected = {"north": [0, 50, 0, 50 * (5 - 10)], "south": [50, 0, 0, 50 * (50 + 5)]}
    assert summary.by_zone.T.round(6).to_dict("list") == expected
    assert solved.security.validate().empty
    # A price replaces the cost of the fuel too.
    market.links[PRICES] = 70.0, -10.0
    assert market.security.redispatch().objective == pytest.approx(50 * (70 - 10))


@pytest.mark.slow
def test_a_store_behind_links_holds_its_schedule_unless_it_has_prices():
    n = grids.add_linked_battery(grids.two_lines(), e_initial=100)
    n.links["marginal_cost"] = 60.0
    market = n.security.clear_market()
    assert market.security.redispatch().objective == pytest.approx(50 * (50 - 10))
    market.stores[PRICES] = 20.0, 0.0
    solved = market.security.redispatch()
    assert solved.objective == pytest.approx(40 * 20 + 10 * 50 - 50 * 10)
    assert str(solved.security.redispatch_summary()).startswith("50 MWh up and 50 MWh down")


@pytest.mark.slow
def test_curtailment_at_full_availability_survives_a_file(tmp_path):
    n = grids.two_lines()
    n.generators_t.p_max_pu["cheap"] = [1.0]
    n.security.clear_market().export_to_netcdf(tmp_path / "market.nc")
    solved = pypsa.Network(tmp_path / "market.nc").security.redispatch()
    assert solved.security.redispatch_summary().totals["curtailment"] == pytest.approx(50)


def in_reverse(n):
    reversed_link = {"p_nom": 300, "efficiency": 2.5, "p_min_pu": -1, "p_max_pu": 0}
    n.remove("Link", "dear")
    n.add("Link", "dear", bus0="B", bus1="gas", **reversed_link)


def with_own_use(n):
    n.remove("Link", "dear")
    ports = {"bus0": "gas", "bus1": "B", "bus2": "B", "efficiency": 0.45, "efficiency2": -0.05}
    n.add("Link", "dear", p_nom=750, **ports)


def behind_a_pipe_with_power_to_gas(n):
    n.buses.loc["gas", "carrier"] = "CH4"
    n.add("Bus", "well", carrier="CH4")
    n.generators.loc["gas", "bus"] = "well"
    n.add(
        "Link", ["pipe", "p2g"], bus0=["well", "A"], bus1="gas", p_nom=[1e4, 1], efficiency=[1, 0.1]
    )
    n.add("Store", "cavern", bus="gas", e_nom=100, e_cyclic=True)


@pytest.mark.slow
@pytest.mark.parametrize("rewrite", [in_reverse, with_own_use, behind_a_pipe_with_power_to_gas])
def test_a_plant_is_one_however_it_is_written(rewrite):
    n = grids.gas_plant()
    rewrite(n)
    n = n.security.clear_market().security.redispatch("n-1", markup=5)
    assert n.objective == pytest.approx(50 * (50 + 5) - 50 * (10 - 5))
    assert n.security.redispatch_summary().totals["up"] == pytest.approx(50)
    n.generators.loc["cheap", "ramp_limit_corrective"] = 0.0
    assert "dear" in set(assess(n, mode="corrective", outages="generators").outage)


@pytest.mark.slow
def test_prices_replace_the_cost_of_fuel_or_say_that_they_cannot():
    reverse, piped = grids.gas_plant(), grids.gas_plant()
    in_reverse(reverse)
    behind_a_pipe_with_power_to_gas(piped)
    for n in (reverse, piped):
        n.links.loc["dear", PRICES] = 70.0, -20.0
    assert reverse.security.clear_market().security.redispatch().objective == pytest.approx(3000)
    with pytest.warns(SecurityWarning, match="fuel of 'dear' has no single price"):
        piped.security.clear_market().security.redispatch()


@pytest.mark.parametrize("tank", [{"e_nom": 0}, {"e_nom_extendable": True, "capital_cost": 1e6}])
def test_a_tank_that_is_not_there_balances_nothing(tank):
    n = grids.two_lines(load=100)
    n.generators["ramp_limit_corrective"] = [1.0, 0.0]
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "heat", bus="heat", p_set=150)
    n.add("Link", "pump", bus0="B", bus1="heat", p_nom=50, efficiency=3, ramp_limit_corrective=1.0)
    n.add("Store", "tank", bus="heat", **tank)
    with pytest.warns(SecurityWarning, match="'pump' cannot use"):
        agrees(secure(n, mode="corrective"), 100 * 10 + 50 * 50)


def test_fuel_that_a_process_takes_is_not_there_for_the_plant():
    n = grids.gas_plant()
    n.generators.loc["gas", "p_nom"] = 750
    n.links["ramp_limit_corrective"] = 1.0
    n.add("Bus", "steam", carrier="heat")
    n.add("Load", "steam", bus="steam", p_set=700)
    n.add("Process", "boiler", bus0="gas", bus1="steam", rate0=-1, rate1=1, p_nom=700)
    # The 50 MW of gas that are left give 20 MW, and 50 are needed.
    assert n.optimize(security={"mode": "corrective"}) == ("warning", "infeasible")


def test_a_plant_may_leave_its_minimum_output_where_a_generator_may():
    n = grids.gas_plant()
    n.generators.loc["cheap", "bus"] = "B"
    n.links[["bus1", "p_min_pu", "ramp_limit_corrective"]] = "A", 0.5, 1.0
    n = dispatched(n, cheap=0, dear=375)
    assert assess(n, mode="corrective", keep_min_output=False).empty
    assert assess(n, mode="corrective").violation.tolist() == pytest.approx([50, 50])


@pytest.mark.parametrize("carrier", ["HVDC", "DC", "electricity", "low voltage"])
def test_a_generator_behind_a_converter_is_a_plant_and_no_fuel_supply(carrier):
    n = grids.two_lines()
    n.add("Bus", "offshore", carrier=carrier)
    n.add("Link", "converter", bus0="offshore", bus1="B", p_nom=300)
    n.generators.loc["dear", "bus"] = "offshore"
    n.add("Generator", "second", bus="offshore", p_nom=300, marginal_cost=60)
    secure(n, outages=[])
    assert assess(n, mode="corrective", outages="generators").attrs["contingencies"] == 3
