"""The rating that holds between an outage and its remedial action."""

import grids
import numpy as np
import pytest
from comparing import CORRECTIVE, LINES, check_methods, check_prices
from helpers import agrees, assess, secure
from oracles.angles import AngleModel

from pypsa_scuc import SecurityWarning

OUTAGES = LINES | {"inside": [("Link", "inside")], "mid": [("Generator", "mid")]}


def with_transient(seed, **more):
    n = grids.equipped_grid(seed, **more)
    n.lines["s_max_pu_transient"] = 1.15
    return n


def two_lines(transient=1.2):
    """Redispatch alone would allow all 150 MW to be cheap. The line left may carry 120 MW."""
    n = grids.two_lines()
    n.lines["s_max_pu_transient"] = transient
    return n


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(zip([1, 3, 1, 3], CORRECTIVE)))
def test_methods_agree_with_the_oracle(seed, name):
    options, methods = CORRECTIVE[name]
    options = options | {"mode": "corrective"}
    cost = check_methods(with_transient(seed), OUTAGES, options, methods)
    assert cost > AngleModel(grids.equipped_grid(seed), OUTAGES, **options).optimum() + 10


@pytest.mark.slow
def test_prices_are_the_oracles():
    solved = check_prices(with_transient(3, committable=False), OUTAGES, mode="corrective")
    binding = solved.security.result.binding.query("component == 'Line'")
    assert np.isclose(binding.limit.to_numpy(), 1.15 * solved.lines.s_nom[binding.name]).any()


@pytest.mark.slow
def test_it_binds_at_its_own_limit_and_price(tmp_path):
    n = two_lines()
    result = secure(n, mode="corrective")
    agrees(result, 120 * 10 + 30 * 50)
    assert result.binding.limit.tolist() == pytest.approx([120])
    assert result.binding.shadow_price.sum() == pytest.approx(50 - 10)
    assert result.playbook.loading_before.max() == pytest.approx(1.2)
    n.security.report(tmp_path / "report.html")
    assert ">120.00</td>" in (tmp_path / "report.html").read_text("utf-8")


def test_every_judge_of_a_stored_dispatch_knows_it():
    n, criterion = two_lines(), {"mode": "corrective"}
    secure(n, outages=[])
    found = assess(n, **criterion)
    assert found.kind.tolist() == ["transient overload"] * 2
    assert found.violation.tolist() == pytest.approx([30, 30])
    assert n.security.playbook("L1", criterion).attrs["violation"] == pytest.approx(30)
    assert n.security.worst_contingencies(criterion).shed_limit[1] == np.inf


def test_it_does_not_hold_when_a_balance_is_upset():
    n = two_lines(transient=0.1)
    agrees(secure(n, mode="corrective", outages=[{"unit": ["L1", ("Generator", "cheap")]}]), 1500)


def test_it_can_be_soft_and_can_be_the_cause_of_infeasibility():
    result = secure(two_lines(), mode="corrective", overload_cost=10)
    assert (result.objective, result.secure) == (pytest.approx(1500 + 2 * 30 * 10), False)
    n = two_lines()
    n.generators.loc["cheap", "p_min_pu"] = 0.5
    n.add("Generator", "pump", bus="A", p_nom=100, p_min_pu=-1, p_max_pu=0, p_set=0.0)
    result = secure(n, mode="corrective")
    assert result.condition == "infeasible"
    assert set(result.violations.kind) == {"transient overload"}


def test_preventive_mode_says_that_it_has_no_effect():
    with pytest.warns(SecurityWarning, match="no effect in preventive mode"):
        agrees(secure(two_lines(transient=0.9)), 3500)
