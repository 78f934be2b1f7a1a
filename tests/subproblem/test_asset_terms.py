"""Ranges, ratings and prices of shedding that differ by asset, by side and by size."""

import grids
import pytest
from helpers import agrees, assess, secure

from pypsa_scuc import SecurityWarning

METHODS = ["auto", "extensive", "benders", "hybrid", "interdiction"]


def three_lines():
    n = grids.two_lines(load=250)
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    n.generators["ramp_limit_corrective"] = 0.1
    return n


@pytest.mark.parametrize("method", METHODS)
def test_a_range_up_and_a_range_down(method):
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = 0.0
    n.generators["ramp_limit_corrective_down"] = [0.1, None]
    n.generators["ramp_limit_corrective_up"] = [None, 0.05]
    agrees(secure(n, mode="corrective", method=method), 115 * 10 + 35 * 50)


@pytest.mark.parametrize("method", METHODS)
def test_ranges_and_ratings_after_two_outages(method):
    n = three_lines()
    n.generators["ramp_limit_corrective2"] = [0.3, 0.2]
    n.lines["s_max_pu_emergency2"] = [1.2, 1.2, 1.1]
    result = secure(n, mode="corrective", k=2, rating_factor=[1, 1.5], method=method)
    # L3 alone carries 165 MW, and the dear unit takes over 60 MW. After one outage 230 would do.
    agrees(result, 225 * 10 + 25 * 50)
    n.lines["s_max_pu_emergency2"] = 1.0
    assert assess(
        n, mode="corrective", k=2, rating_factor=[1, 1.5]
    ).violation.max() == pytest.approx(15)


def test_ratings_by_size_in_preventive_mode():
    n = three_lines()
    n.lines["s_max_pu_emergency2"] = [1.5, 1.4, 1.3]
    agrees(secure(n, k=2), 130 * 10 + 120 * 50)


@pytest.mark.slow
def test_an_idle_unit_counts_where_the_larger_size_is_stricter():
    n = three_lines()
    n.add("Generator", "idle", bus="A", p_nom=0)
    n.lines["s_max_pu_emergency2"] = 0.5
    outages = ["L1", ("Generator", "idle")]
    for method in METHODS:
        result = secure(n, mode="corrective", k=2, outages=outages, method=method)
        agrees(result, 130 * 10 + 120 * 50)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_each_load_has_its_own_price_of_shedding(method):
    n = grids.two_lines(load=100)
    n.add("Load", ["smelter", "pumps"], bus="B", p_set=[20, 30], shed_cost=[4, 9])
    n.generators["ramp_limit_corrective"] = [1.0, 0.0]
    result = secure(n, mode="corrective", shed_cost=1000, method=method)
    agrees(result, 150 * 10 + 20 * 4 + 30 * 9)
    assert not result.secure
    shed = result.violations.groupby("name").violation.max().to_dict()
    assert shed == pytest.approx({"smelter": 20, "pumps": 30})
    left = assess(n, mode="corrective", shed_cost=1000)
    assert left.attrs["shedding_cost"] == pytest.approx(350)


def test_a_price_of_shedding_that_cannot_count():
    n = grids.two_lines()
    n.loads["shed_cost"] = 0.0
    with pytest.warns(SecurityWarning, match="shed_cost of the loads 'demand' has no effect"):
        secure(n, mode="corrective")
    with pytest.raises(ValueError, match=r"above 0.*'demand'"):
        secure(n, mode="corrective", shed_cost=10)


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_injection_can_be_curtailed(method):
    n = grids.two_lines()
    n.add("Load", "infeed", bus="A", p_set=-40, curtailable=True)
    n.generators["ramp_limit_corrective"] = [0.0, 1.0]
    result = secure(n, mode="corrective", method=method)
    agrees(result, 100 * 10 + 10 * 50)
    assert set(result.playbook.query("action == 'curtail'").power.round(6)) == {-40}


@pytest.mark.parametrize("column", ["s_max_pu_emergency1", "s_max_pu_transient2"])
def test_a_size_that_nothing_reads_is_refused(column):
    n = grids.two_lines()
    n.lines[column] = 0.1
    with pytest.raises(ValueError, match=f"'{column}' would have no effect"):
        secure(n)
