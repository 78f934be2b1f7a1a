"""A secure schedule comes first, and no step can use up the time before there is one."""

from dataclasses import replace

import grids
import numpy as np
import pytest
from helpers import AS_IF_LARGE, agrees, assess, needs_new_pypsa, secure
from oracles import preventive as oracle

from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.search.steps.rounding import Rounding
from pypsa_scuc.tuning import Tuning

#: Time is short from the start, and nothing but the first schedule is looked for.
HURRIED = Tuning(time_before_schedule=0, time_for_rounds=0, without_steps=("rounding", "full_milp"))


def first_cost(result, stage="first"):
    rounds = result.iterations
    return rounds.objective[rounds.stage == stage].min()


def test_a_sifted_lp_is_rounded_up_within_the_minimum_times():
    n = grids.two_lines(load=[90, 150, 90, 90, 90], snapshots=5)
    attrs = ["committable", "stand_by_cost", "min_up_time", "up_time_before"]
    n.generators.loc["dear", attrs] = [True, 600.0, 3, 0]
    result = secure(n, tuning=AS_IF_LARGE)
    # The dear unit gives 50 MW once, and must be on three times.
    assert first_cost(result) == pytest.approx(460 * 10 + 50 * 50 + 3 * 600)


def test_a_unit_whose_minimum_output_would_overload_a_line_is_rounded_down():
    n = grids.two_lines()
    n.generators.loc["cheap", ["committable", "p_min_pu", "stand_by_cost"]] = [True, 0.5, 30.0]
    assert first_cost(secure(n, tuning=AS_IF_LARGE)) == pytest.approx(150 * 50)


def test_all_units_are_turned_on_where_rounding_leaves_too_few():
    n = grids.two_lines(load=110)
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 600.0]
    result = secure(n, tuning=replace(HURRIED, time_before_schedule=1), time_limit=1000)
    assert result.objective == pytest.approx(100 * 10 + 10 * 50 + 600)


def test_the_rounds_get_their_share_of_the_time_however_long_the_model_took_to_build():
    n = grids.two_lines()
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 600.0]
    result = secure(n, tuning=replace(AS_IF_LARGE, time_before_schedule=0), time_limit=1000)
    # The first round knows no limit, and would leave the dear unit off.
    dispatches = result.iterations.query("stage == 'first'")
    assert dispatches.master_cost.tolist() == pytest.approx([100 * 10 + 50 * 50 + 600])


def test_a_small_model_with_time_to_spare_gets_no_such_schedule():
    assert "first" not in set(secure(grids.lumpy(), time_limit=1000).iterations.stage)


@pytest.mark.parametrize(
    "options",
    [{}, {"k": 2}, {"mode": "corrective"}, {"mode": "corrective", "switching": 1}],
    ids=str,
)
def test_each_mode_has_a_secure_schedule_after_one_round(options):
    n = grids.random_grid(3)
    n.generators["p_min_pu"] = 0.0
    result = secure(n, tuning=HURRIED, time_limit=1000, **options)
    assert result.iterations.stage.tolist()[:2] == ["relaxation", "first"]
    assert result.secure
    assert assess(n, **options).empty


@needs_new_pypsa
@pytest.mark.parametrize("seed", range(3))
def test_a_dive_from_an_unfinished_lp_is_secure_and_keeps_the_optimum(seed):
    n = grids.random_grid(seed, buses=8, snapshots=4)
    expected = oracle.preventive_optimum(n)
    tuning = replace(AS_IF_LARGE, first_thresholds=(), time_for_rounds=0)
    agrees(result := secure(n.copy(), tuning=tuning, time_limit=1000), expected)
    assert result.iterations.stage.tolist()[:2] == ["relaxation", "dive"]
    later = ("diving", "later_dives", "rins", "neighbourhood_milp", "full_milp")
    result = secure(n, tuning=replace(tuning, without_steps=later), time_limit=1000)
    assert expected - 0.01 <= result.objective < np.inf
    assert not oracle.overloads(n)


def use_up_the_time(clock):
    clock.start -= clock.remaining + 1
    clock.check()


def test_a_milp_that_finds_nothing_leaves_time_for_a_schedule(monkeypatch):
    monkeypatch.setattr(Rounding, "run", lambda step: use_up_the_time(step.search.clock))
    result = secure(grids.lumpy(), time_limit=1000)
    assert first_cost(result) == pytest.approx(100 * 10 + 50 * 50 + 600)
    agrees(result, 100 * 10 + 50 * 50 + 200)


def test_a_share_of_the_time_ends_without_ending_the_run():
    clock = Clock(1000)
    with clock.at_most(0.25):
        clock.allow(0)
        use_up_the_time(clock)
    assert clock.remaining == pytest.approx(750, abs=20)
    with pytest.raises(Stop):
        use_up_the_time(clock)
    clock.allow(100)
    assert clock.remaining > 50, "the grace after the true limit is still to be had"


def test_ctrl_c_within_a_share_of_the_time_ends_the_run():
    clock = Clock(1000)
    with pytest.raises(Stop, match="user_interrupt"), clock.at_most(0.25):  # noqa: PT012
        clock.interrupted = True
        clock.check()
