"""Corrective runs on the routes of large models: a preventive schedule first, and a working set."""

from dataclasses import replace

import grids
import numpy as np
import pytest
from helpers import AS_IF_LARGE, agrees, assess, secure
from oracles import corrective as brute

from pypsa_scuc.clock import Stop
from pypsa_scuc.screening.states import StateScreener
from pypsa_scuc.search.separators.worst_first import WorstFirstSeparator
from pypsa_scuc.tuning import Tuning

WHOLE = replace(AS_IF_LARGE, largest_whole=np.inf)


def corrective(n, tuning=WHOLE, **options):
    return secure(n, mode="corrective", tuning=tuning, **options)


def ramping_pair():
    """With no action 100 MW may flow, at a cost of 3500. With one, 130 MW may, at 2300."""
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = 0.1
    return n


@pytest.fixture
def stop_at_first_cut(monkeypatch):
    def stopping(_, failed, *__):
        if failed:
            raise Stop("time_limit")

    monkeypatch.setattr(WorstFirstSeparator, "enforce", stopping)


@pytest.mark.usefixtures("stop_at_first_cut")
@pytest.mark.parametrize("committable", [False, True])
def test_a_run_that_is_stopped_has_the_preventive_schedule_and_claims_no_bound_from_it(committable):
    n = ramping_pair()
    n.generators["committable"] = committable
    assert corrective(n.copy(), replace(WHOLE, preventive_columns=np.inf)).status == "warning"
    result = corrective(n)
    assert (result.status, result.condition, result.secure) == ("ok", "time_limit", True)
    assert result.objective == pytest.approx(3500)
    assert result.iterations.bound.max() <= 2300
    assert assess(n).empty


def test_the_preventive_schedule_pays_for_its_overloads():
    # Each MW above 100 costs 10 on either line, and saves 40. An action spares 30 MW of them.
    result = corrective(ramping_pair(), overload_cost=10)
    first = result.iterations.query("stage == 'preventive'").objective.min()
    assert first == pytest.approx(150 * 10 + 50 * 20)
    agrees(result, 150 * 10 + 20 * 20)


def test_the_preventive_schedule_keeps_a_transient_rating_below_the_emergency_one():
    n = ramping_pair()
    n.lines["s_max_pu_transient"] = 0.9
    result = corrective(n)
    assert result.iterations.query("stage == 'preventive'").objective.min() == pytest.approx(3900)
    agrees(result, 90 * 10 + 60 * 50)


def test_a_grid_without_a_preventive_schedule_still_gets_its_corrective_one():
    n = ramping_pair()
    n.generators.loc["cheap", "p_min_pu"] = 0.4
    assert secure(n.copy()).condition == "infeasible"
    agrees(corrective(n, keep_min_output=False), 2300)


def test_outages_of_units_get_no_preventive_start():
    result = corrective(ramping_pair(), outages="all", shed_cost=1000)
    assert "preventive" not in result.route + " ".join(result.iterations.stage)


def congested(seed):
    n = grids.stored_grid(seed, snapshots=3)
    n.remove("StorageUnit", n.storage_units.index)
    n.generators["ramp_limit_corrective"] = 0.05
    return n


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"shed_cost": 300}, {"k": 2, "shed_limit": [0, 0.2]}])
def test_a_working_set_has_the_optimum_of_brute_force(options):
    n = congested(1)
    # The oracle needs a status, and one without a cost or a minimum output changes nothing.
    reference = n.copy()
    reference.generators.loc["B0 base", "committable"] = True
    optimum = brute.optimum(reference, **options)
    result = corrective(n, **options)
    agrees(result, optimum)
    assert "working set" in result.route
    assert brute.replay(n, **options) < 1e-3


@pytest.mark.slow
def test_the_latest_failures_get_rounds_of_their_own(monkeypatch):
    looked_at = []

    def counting(screener, schedule, cases, *arguments, actions=StateScreener.actions, **options):
        cases = list(cases)
        looked_at[-1] += sum(len(snapshots) for _, snapshots in cases)
        return actions(screener, schedule, cases, *arguments, **options)

    monkeypatch.setattr(StateScreener, "actions", counting)
    for many in (0, np.inf):
        looked_at.append(0)
        n = grids.stored_grid(0, snapshots=12)
        n.generators["ramp_limit_corrective"] = 0.05
        corrective(n, replace(WHOLE, many_critical_states=many))
    assert looked_at[0] < looked_at[1]


def battery_behind_two_lines(snapshots):
    """A battery at A supplies the load at B, where each later hour is a little dearer.

    After an outage 40 MW may flow, and the unit at B makes up for 10 more. So an hour gets 50 MWh.
    """
    n = grids.two_lines(snapshots=snapshots)
    n.remove("Generator", "cheap")
    n.lines["s_nom"] = 40.0
    n.generators_t.marginal_cost["dear"] = 50.0 + np.arange(snapshots)
    n.generators["ramp_limit_corrective"] = 10 / 300
    n.add("StorageUnit", "battery", bus="A", p_nom=200, max_hours=9, p_min_pu=0)
    n.storage_units[["ramp_limit_corrective", "corrective_hours"]] = [1.0, 0.0]
    return n


def rounds_with_cuts(result):
    return (result.iterations.query("stage == 'relaxation'").rows_added > 0).sum()


def test_a_failure_that_moves_on_in_time_gets_its_cuts_ahead():
    rounds = []
    for reach in (0, WHOLE.reach_of_cuts):
        n = battery_behind_two_lines(snapshots=12)
        n.storage_units["state_of_charge_initial"] = 400.0
        tuning = replace(WHOLE, reach_of_cuts=reach, preventive_columns=np.inf)
        result = corrective(n, tuning)
        prices = 50.0 + np.arange(12)
        agrees(result, 150 * prices.sum() - 50 * prices[-8:].sum())
        rounds.append(rounds_with_cuts(result))
    assert rounds[1] < rounds[0]


def test_equal_circuits_share_their_cuts_unless_their_emergency_ratings_differ():
    assert len(corrective(ramping_pair(), Tuning()).enforced) == 1
    n = ramping_pair()
    n.lines["s_max_pu_emergency"] = [1.0, 1.1]
    # It is the loss of the second that leaves only 100 MW, and an action spares 30.
    agrees(corrective(n, Tuning()), 130 * 10 + 20 * 50)
