"""A network as PyPSA-Eur leaves it: derated corridors, and its configuration in `meta`."""

import grids
import pandas as pd
import pytest
from helpers import agrees

from pypsa_scuc import SecurityWarning, optimize_pypsa_eur

INTERIOR_POINT = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 1e-8}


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
    n = corridors(skip_iterations=False)
    n.meta["solving"]["solver"]["name"] = "no such solver"
    with pytest.warns(SecurityWarning) as caught:
        solved = optimize_pypsa_eur(n)
    assert "iteration of impedances" in str(caught[0].message)
    assert "Using HiGHS" in str(caught[1].message)
    agrees(solved.security.result, 160 * 10 + 30 * 50)


def test_other_networks_are_refused():
    with pytest.raises(ValueError, match="not from PyPSA-Eur"):
        optimize_pypsa_eur(grids.two_lines())
    n = corridors()
    n.lines.loc["L2", "s_max_pu"] = 0
    with pytest.raises(ValueError, match=r"no derating.*L2"):
        optimize_pypsa_eur(n)
