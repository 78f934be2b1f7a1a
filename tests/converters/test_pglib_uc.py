"""pglib-uc files, with costs worked out by hand."""

import json

import pytest
from helpers import agrees

from pypsa_scuc import read_case


def unit(price, **changes):
    """Return a unit of 10 to 100 MW that runs at 50 MW, with a linear cost."""
    return {
        "must_run": 0,
        "power_output_minimum": 10,
        "power_output_maximum": 100,
        "ramp_up_limit": 100,
        "ramp_down_limit": 100,
        "ramp_startup_limit": 100,
        "ramp_shutdown_limit": 10,
        "time_up_minimum": 1,
        "time_down_minimum": 1,
        "power_output_t0": 50,
        "unit_on_t0": 1,
        "time_up_t0": 5,
        "time_down_t0": 0,
        "startup": [{"lag": 1, "cost": 0}],
        "piecewise_production": [{"mw": 10, "cost": 10 * price}, {"mw": 100, "cost": 100 * price}],
        "name": "unit",
    } | changes


OFF = {"power_output_t0": 0, "unit_on_t0": 0, "time_up_t0": 0, "time_down_t0": 3}


def document(demand, reserves=0, renewables=None, **units):
    return {
        "time_periods": len(demand),
        "demand": demand,
        "reserves": reserves or [0] * len(demand),
        "thermal_generators": units,
        "renewable_generators": renewables or {},
    }


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "case.json").write_text(json.dumps(content))
        return read_case(tmp_path / "case.json")[0]

    return read


def solved(n):
    n.optimize(security={"gap": 0})
    return n.security.result


@pytest.mark.parametrize("committable", [True, False])
@pytest.mark.parametrize(("from_dispatch", "cost"), [(True, 800), (False, 800 + 10 * 20)])
def test_reserve_does_not_count_in_the_ramp_down(read, committable, from_dispatch, cost):
    # A falls by its whole ramp of 20 MW. If its reserve counted, B would have to hold that.
    units = {"A": unit(10, ramp_down_limit=20), "B": unit(30, **OFF)}
    n = read(document([50, 30], [30, 0], **units))
    assert n.generators.ramp_from_dispatch.all()
    n.generators.loc["A", ["committable", "ramp_from_dispatch"]] = [committable, from_dispatch]
    # Or else B could not stop with its reserve on top of 10 MW.
    n.generators.loc["B", "ramp_limit_shut_down"] = 1.0
    agrees(solved(n), cost)


@pytest.mark.parametrize("tight", [True, False])
def test_reserve_counts_before_a_shut_down(read, tight):
    # B holds reserve in the first hour, so it cannot stop for the second.
    n = read(document([100, 50], [30, 0], A=unit(10), B=unit(30)))
    # A shut-down that earns money keeps PyPSA's own rows. This one is next to nothing.
    n.generators.loc["B", "shut_down_cost"] = 0.0 if tight else -1e-6
    agrees(solved(n), 130 * 10 + 20 * 30)


@pytest.mark.parametrize("tight", [True, False])
@pytest.mark.parametrize(
    ("load", "reserve", "cost"),
    [(130, 20, 1500 + 900), (130, 21, 1400 + 1200), (131, 0, 1390 + 1260)],
)
def test_output_and_reserve_each_have_a_limit_before_a_shut_down(read, tight, load, reserve, cost):
    # B can stop from 10 + 20 MW, and from 50 MW with its reserve. Or else it falls by 20 MW.
    slow = unit(30, ramp_shutdown_limit=50, ramp_down_limit=20, power_output_t0=30)
    n = read(document([load, 50], [reserve, 0], A=unit(10, ramp_shutdown_limit=100), B=slow))
    n.generators.loc["B", "shut_down_cost"] = 0.0 if tight else -1e-6
    agrees(solved(n), cost)


def test_reserve_counts_in_the_ramp_up(read):
    units = {"A": unit(10, ramp_up_limit=20), "B": unit(30, **OFF)}
    agrees(solved(read(document([60], [30], **units))), 50 * 10 + 10 * 30)


def test_curves_start_up_steps_must_run_and_renewables(read):
    points = [{"mw": 10, "cost": 300}, {"mw": 40, "cost": 600}, {"mw": 100, "cost": 1800}]
    steps = [{"lag": 1, "cost": 100}, {"lag": 3, "cost": 250}, {"lag": 5, "cost": 900}]
    units = {
        "A": unit(0, piecewise_production=points, startup=steps, **OFF),
        "B": unit(50, must_run=1, power_output_t0=10),
    }
    wind = {"W": {"power_output_minimum": [0], "power_output_maximum": [25], "name": "W"}}
    agrees(solved(read(document([85], renewables=wind, **units))), 600 + 10 * 20 + 250 + 500)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fuel": 3}, "'fuel' cannot be modelled"),
        ({"time_up_minimum": 1.5}, "'time_up_minimum' must be a whole number"),
        ({"unit_on_t0": 0}, "'unit_on_t0' contradicts"),
        ({"power_output_maximum": 90}, "'piecewise_production' must rise"),
        ({"startup": [{"lag": 1}]}, "'cost' is missing"),
        ({"startup": [{"lag": 1, "cost": 2}, {"lag": 2, "cost": 1}]}, "'startup' must"),
    ],
)
def test_a_bad_unit_is_named(read, changes, words):
    with pytest.raises(ValueError, match=f"thermal_generators 'A'.*{words}"):
        read(document([50], A=unit(10, **changes)))


def test_a_series_of_another_length_is_refused(read):
    with pytest.raises(ValueError, match="'reserves' has 2 values for 1 time steps"):
        read(document([50], [0, 0], A=unit(10)))
