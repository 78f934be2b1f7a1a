"""Many states solved at once, against an LP for each."""

import grids
import numpy as np
import pytest
from helpers import assess, secure
from oracles import corrective as brute
from scipy.optimize import linprog

from pypsa_scuc.screening.states import StateScreener
from pypsa_scuc.solvers.many_lps import solve_many
from pypsa_scuc.subproblem import survivors
from pypsa_scuc.subproblem.state_lp import SubproblemSolver


def solve_all(cost, upper, rows, sides):
    def worst_row(lps, x):
        excess = np.einsum("lrc,lc->lr", rows[lps], x) - sides[lps]
        worst = excess.max(1)
        return rows[lps, excess.argmax(1)], np.where(worst > 1e-6, worst, 0)

    return solve_many(cost, upper, worst_row)


@pytest.mark.parametrize("has_ties", [False, True])
def test_each_lp_gets_scipys_optimum_or_nothing_if_it_has_none(has_ties):
    rng = np.random.default_rng(0)
    cost = np.ones(12) if has_ties else rng.uniform(1, 9, 12)
    upper = rng.choice([0, 0.3, 1, np.inf], (60, 12), p=[0.2, 0.4, 0.3, 0.1])
    rows = rng.normal(size=(60, 8, 12)).round(0 if has_ties else 9)
    sides = rng.normal(0.5, 1, (60, 8))
    found = solve_all(cost, upper, rows, sides) @ cost
    bounds = np.stack([np.zeros(upper.shape), upper], axis=2)
    solved = [linprog(cost, a, b, bounds=own) for a, b, own in zip(rows, sides, bounds)]
    expected = np.array([x.fun if x.success else np.nan for x in solved])
    assert 10 < np.isnan(expected).sum() < 50
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_lp_with_too_many_binding_rows_is_left_unsolved():
    rows = np.tile(-np.eye(40), (2, 1, 1))
    sides = -1.0 * (np.arange(40) < np.array([[40], [3]]))
    found = solve_all(np.ones(40), np.full((2, 40), 5.0), rows, sides)
    np.testing.assert_allclose(found.sum(1), [np.nan, 3])


def fan():
    """Twelve lines of 10 MW. Units can move 5 MW, so 115 MW may flow: 115 * 10 + 35 * 50."""
    n = grids.two_lines()
    n.add("Line", [f"L{i}" for i in range(3, 13)], bus0="A", bus1="B", x=n.lines.x.iloc[0])
    n.lines["s_nom"] = 10.0
    n.generators["ramp_limit_corrective"] = 5 / n.generators.p_nom
    return n


def test_most_states_that_are_survived_need_no_lp_of_their_own(monkeypatch):
    survived = []

    def recording(*arguments, solve=SubproblemSolver.solve, **options):
        action = solve(*arguments, **options)
        survived.append(not action.fails)
        return action

    monkeypatch.setattr(SubproblemSolver, "solve", recording)
    result = secure(fan(), mode="corrective")
    assert result.objective == pytest.approx(115 * 10 + 35 * 50)
    assert sorted(result.playbook.power) == pytest.approx([-5] * 12 + [5] * 12)
    # The search and the playbook each look at all twelve.
    assert sum(survived) < 12


def test_a_wrong_action_is_not_believed(monkeypatch):
    monkeypatch.setattr(survivors, "solve_many", lambda _, upper, __: np.zeros(upper.shape))
    result = secure(fan(), mode="corrective")
    assert result.objective == pytest.approx(115 * 10 + 35 * 50)
    assert sorted(result.playbook.power) == pytest.approx([-5] * 12 + [5] * 12)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"shed_limit": 0.3}, {"shed_cost": 300}])
def test_lost_units_and_islands_come_out_as_by_brute_force(terms):
    options = {"outages": "all", "islanding": "enforce", "keep_min_output": False} | terms
    n = grids.random_grid(3, buses=6, snapshots=1, awkward=True)
    optimum = brute.optimum(n, **options)
    result = secure(n, mode="corrective", **options)
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    assert brute.replay(n, **options) < 1e-3


def fully_loaded():
    """Thirty lines carry 5 MW each, which is their rating. After an outage 5 MW must go."""
    n = grids.two_lines(load=150)
    n.add("Line", [f"L{i}" for i in range(3, 31)], bus0="A", bus1="B", x=n.lines.x.iloc[0])
    n.lines["s_nom"] = 5.0
    secure(n, outages=[])
    return n


@pytest.mark.parametrize(("room", "failures"), [(10.0, 0), (4.9, 30)])
def test_one_action_of_a_snapshot_clears_the_states_that_it_saves(room, failures, monkeypatch):
    looked_at = []

    def recording(screener, schedule, cases, *rest, actions=StateScreener.actions, **options):
        cases = list(cases)
        looked_at.extend(cases)
        return actions(screener, schedule, cases, *rest, **options)

    n = fully_loaded()
    n.generators["ramp_limit_corrective"] = room / n.generators.p_nom
    monkeypatch.setattr(StateScreener, "actions", recording)
    assert assess(n, mode="corrective").outage.nunique() == failures
    assert len(looked_at) == failures
