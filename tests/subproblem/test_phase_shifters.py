"""Transformers that move their phase shift after an outage."""

import grids
import numpy as np
import pytest
from comparing import CORRECTIVE, LINES, check_methods, check_prices
from helpers import agrees, assess, needs_new_pypsa, secure
from oracles.angles import AngleModel


def with_shifter(seed, degrees=3.0, **more):
    n = grids.equipped_grid(seed, **more)
    n.lines["s_nom"] *= 0.7
    n.transformers["phase_shift_corrective"] = degrees
    return n


def beside_two_lines(degrees):
    """After losing a line, 150 MW split evenly, and each degree moves 500 * pi / 180 MW over."""
    n = grids.two_lines()
    n.lines["x"] = 1e-3
    n.generators["ramp_limit_corrective"] = 0.0
    n.add("Transformer", "T", bus0="A", bus1="B", x=0.06, s_nom=60, phase_shift_corrective=degrees)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(zip([3, 1, 8, 6], CORRECTIVE)))
def test_methods_agree_with_the_oracle(seed, name):
    options, methods = CORRECTIVE[name]
    options = options | {"mode": "corrective", "ramp_factor": 0.5}
    cost = check_methods(with_shifter(seed), LINES, options, methods)
    assert cost < AngleModel(with_shifter(seed, 0), LINES, **options).optimum() - 10


@pytest.mark.slow
@needs_new_pypsa
@pytest.mark.parametrize("name", ["plain", "switching"])
def test_an_optimised_shift_stays_in_its_range(name):
    n = with_shifter(1)
    n.transformers[["phase_shift_min", "phase_shift_max"]] = -0.5, 0.5
    options, methods = CORRECTIVE[name]
    options = options | {"mode": "corrective", "ramp_factor": 0.5}
    cost = check_methods(n, LINES, options, methods)
    assert cost > AngleModel(with_shifter(1), LINES, **options).optimum() + 10


@pytest.mark.slow
def test_prices_are_the_oracles():
    check_prices(with_shifter(1, committable=False), LINES, mode="corrective")


@pytest.mark.slow
def test_a_shifter_that_has_failed_does_not_move():
    outages = {"both": [("Transformer", "shifter"), ("Line", "L0")]}
    check_methods(with_shifter(1), LINES | outages, {"mode": "corrective"}, ["interdiction"])


@pytest.mark.slow
def test_the_playbook_has_the_smallest_shift(tmp_path):
    n, criterion = beside_two_lines(3.0), {"mode": "corrective", "outages": ["L1"]}
    result = secure(n, **criterion)
    agrees(result, 1500)
    (step,) = result.playbook.itertuples()
    assert (step.action, step.component, step.name) == ("shift", "Transformer", "T")
    assert step.phase_shift == pytest.approx(np.rad2deg(15 / 500))
    assert n.security.check_ac("L1").states.dc_loading.iloc[-1] == pytest.approx(1)
    n.security.report(tmp_path / "report.html")
    assert "shift T +1.72°" in (tmp_path / "report.html").read_text("utf-8")
    n.transformers["phase_shift_corrective"] = 1.0
    assert assess(n, **criterion).violation.tolist() == pytest.approx([15 - np.deg2rad(500)])


def test_a_shift_of_a_line_is_refused():
    n = beside_two_lines(1.0)
    n.lines["phase_shift_corrective"] = [2.0, np.nan]
    with pytest.raises(ValueError, match="set for a line: Line 'L1'"):
        secure(n, mode="corrective")
