"""The steps of `auto`, made to run on small masters. Each has a test that fails without it."""

import re
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import grids
import helpers
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import AS_IF_LARGE, agrees, needs_new_pypsa
from oracles import preventive as oracle
from scipy.optimize import linprog

from pypsa_scuc.methods import auto
from pypsa_scuc.model.rounding_cuts import rounding_cuts
from pypsa_scuc.route import Route
from pypsa_scuc.search import steps
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.scheduler import Scheduler
from pypsa_scuc.search.steps.branching import Branching
from pypsa_scuc.search.steps.later_dives import LaterDives
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.tuning import Tuning

ONE_CORE = {"solver_options": {"threads": 1}}
DIVES = replace(AS_IF_LARGE, sifting_rows=np.inf)
secure = partial(helpers.secure, tuning=DIVES)


def behind_a_limit():
    """A large cheap unit can send only 100 of its 1,000 MW, and pays 3,000 to start."""
    n = grids.two_lines(load=150)
    attrs = ["committable", "p_nom", "start_up_cost", "up_time_before"]
    n.generators.loc["cheap", attrs] = [True, 1000.0, 3000.0, 0]
    return n


def test_cuts_make_the_lp_pay_more_of_the_start_up():
    n = behind_a_limit()
    result = secure(n)
    bound = result.iterations.groupby("stage").bound.last()
    assert bound["relaxation"] == pytest.approx(100 * 10 + 50 * 50 + 0.1 * 3000)
    assert bound["relaxation"] + 1 < bound["cuts"]
    agrees(result, 100 * 10 + 50 * 50 + 3000)


@pytest.mark.slow
def test_the_rounds_of_the_lp_can_end_before_the_last_rows():
    rounds = []
    for share in (0, 1):
        result = secure(behind_a_limit(), tuning=replace(DIVES, last_rows=share))
        agrees(result, 100 * 10 + 50 * 50 + 3000)
        rounds.append((result.iterations.stage == "relaxation").sum())
    assert rounds == [2, 1]


def test_a_cut_takes_no_share_of_the_prices():
    n = behind_a_limit()
    result = secure(n)
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 50])
    assert result.binding.shadow_price.sum() == pytest.approx(40)


def test_no_cut_removes_a_whole_point():
    count = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        top = rng.uniform(50, 400, 3)
        least = top * rng.uniform(-0.2, 0.7, 3)
        program = Program()
        p = program.add_columns((1, 3), np.minimum(least, 0), top)
        status = program.add_columns((1, 3), 0, 1, integer=True)
        program.add_columns(2, [-20, 0], [30, np.inf])
        online = rng.uniform(0.05, 0.95, 3)
        x = np.r_[online * np.where(rng.random(3) < 0.7, top, least), online, 30, 0]
        row = np.r_[rng.normal(size=3), 0, 0, 0, rng.normal(), -1]
        rows = program.add_rows(sp.csr_array([row]), upper=row @ x)
        unit = SimpleNamespace(x=SimpleNamespace(p=p, status=status), top={1: top, -1: -least})
        cuts, upper = rounding_cuts(program, rows, [unit], x)
        count += len(upper)
        assert (cuts @ x > upper).all()
        for (cut, most), on in product(zip(cuts.toarray(), upper), product((0, 1), repeat=3)):
            bounds = [*zip(least * on, top * on), *zip(on, on), (-20, 30), (0, None)]
            assert -linprog(-cut, [row], [row @ x], bounds=bounds).fun <= most + 1e-6
    assert count >= 15


@pytest.mark.slow
@needs_new_pypsa
@pytest.mark.parametrize("seed", range(6))
def test_the_steps_keep_the_oracles_optimum(seed):
    # Crude small programs, and MILPs of two units, may cost time but never the proof.
    crude = replace(DIVES, least_term=30, rins_units=2, rins_statuses=-1)
    n = grids.random_grid(seed, buses=8, snapshots=4, awkward=seed > 3, shedding=seed < 2)
    expected = oracle.preventive_optimum(n)
    result = secure(n, tuning=crude if seed % 2 else DIVES)
    agrees(result, expected)
    if result.status == "ok":
        assert result.iterations.bound.max() <= expected + 1e-3
        assert not oracle.overloads(n)


@needs_new_pypsa
def test_work_beside_the_milp_keeps_the_oracles_optimum(monkeypatch):
    turns = []

    def take_turn(scheduler, take=Scheduler.take_turn):
        turns.append(take(scheduler))

    monkeypatch.setattr(Scheduler, "take_turn", take_turn)
    at_once = replace(DIVES, head_start=-1, without_steps=("mir_cuts",))
    for seed in range(3):
        n = grids.random_grid(seed, buses=8, snapshots=4)
        expected = oracle.preventive_optimum(n)
        agrees(secure(n, tuning=at_once, arguments={"solver_options": {"threads": 2}}), expected)
        assert not oracle.overloads(n)
    assert turns


@pytest.mark.slow
def test_one_core_repeats_its_steps(monkeypatch):
    monkeypatch.setattr(Scheduler, "take_turn", None)
    tuning = replace(DIVES, rins_statuses=-1, head_start=-1)
    first, second = (
        secure(grids.random_grid(1, buses=8, snapshots=4), tuning=tuning, arguments=ONE_CORE)
        for _ in range(2)
    )
    assert "dive" in set(first.iterations.stage)
    assert first.iterations.drop(columns="seconds").equals(
        second.iterations.drop(columns="seconds")
    )


def turns_taken(monkeypatch, gain_of_dives):
    """Return the seconds of eight turns, if a dive takes 3 and a branching takes 1."""
    clock = SimpleNamespace(elapsed=0.0)
    bounds = SimpleNamespace(upper=100.0, lower=0.0)
    taken = []

    def turn(seconds, gain):
        clock.elapsed += seconds
        bounds.upper -= gain
        taken.append(seconds)

    monkeypatch.setattr(LaterDives, "turn", lambda _: turn(3, gain_of_dives))
    monkeypatch.setattr(Branching, "turn", lambda _: turn(1, 0))
    route = Route(Tuning(), steps=("relaxation", "later_dives", "branching"))
    search = Search(None, None, [], bounds, clock, None)
    scheduler = Scheduler(search, [SimpleNamespace(route=route)])
    for _ in range(8):
        scheduler.take_turn()
    return taken


def test_steps_that_gain_nothing_get_equal_time(monkeypatch):
    assert turns_taken(monkeypatch, gain_of_dives=0) == [3, 1, 1, 1, 3, 1, 1, 1]


def test_the_step_that_gains_gets_six_times_the_time(monkeypatch):
    assert turns_taken(monkeypatch, gain_of_dives=1) == [3, 1, 3, 3, 1, 3, 3, 1]


def stages(n, tuning, without, **options):
    """Return the stages of a run with and without a step, which must both prove the gap."""
    found = []
    others = "first_schedule", "later_dives", "neighbourhood_milp"
    for left_out in (others, (*others, without)):
        result = secure(n.copy(), tuning=replace(tuning, without_steps=left_out), **options)
        assert result.condition == "optimal"
        found.append(set(result.iterations.stage))
    return found


@pytest.mark.parametrize(
    ("step", "tuning", "gap", "stage"),
    [
        # The LP costs 3,600, the schedule with the large unit 4,100, and the optimum 3,700.
        ("rounding", Tuning(), 0.15, "heuristic"),
        ("diving", DIVES, 0.03, "dive"),
        ("branching", DIVES, 0.02, "branching"),
    ],
)
def test_a_step_spares_the_full_milp(step, tuning, gap, stage):
    with_it, without_it = stages(grids.lumpy(), tuning, step, gap=gap)
    assert stage in with_it - without_it
    assert "commitment" in without_it - with_it


def fleet(seed):
    """Twenty units whose start-ups and minimum times make a first dive miss the optimum."""
    rng = np.random.default_rng(seed)
    n = grids.one_bus(rng.uniform(900, 1300, 6).round())
    n.remove("Generator", "cheap")
    n.generators.loc["dear", "marginal_cost"] = 200
    n.add(
        "Generator",
        [f"G{i}" for i in range(20)],
        bus="B",
        committable=True,
        p_nom=rng.uniform(50, 200, 20),
        p_min_pu=0.6,
        marginal_cost=rng.uniform(18, 22, 20),
        stand_by_cost=rng.uniform(300, 900, 20),
        start_up_cost=rng.uniform(300, 2000, 20),
        min_up_time=3,
        up_time_before=0,
    )
    return n


@pytest.mark.slow
@pytest.mark.parametrize("step", ["later_dives", "rins", "neighbourhood_milp"])
def test_a_step_improves_on_the_first_dive(step):
    tuning = replace(DIVES, longest_block_row=10, dive_units=8, dives_without_gain=10)
    tuning = replace(tuning, rins_statuses=400 if step == "rins" else 0)
    others = {"later_dives", "rins", "neighbourhood_milp", "branching", "full_milp"}
    with_it, without_it = (
        secure(fleet(1), tuning=replace(tuning, without_steps=tuple(x)), arguments=ONE_CORE)
        for x in (others - {step}, others)
    )
    assert helpers.plain(fleet(1)).objective - 0.01 <= with_it.objective < without_it.objective - 1


def test_the_step_of_the_contributing_page_works(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/contributing.md").read_text("utf-8")
    (tmp_path / "all_on.py").write_text(re.findall(r"```py\n(.*?)```", page, re.S)[1], "utf-8")
    monkeypatch.setattr(steps, "__path__", [*steps.__path__, str(tmp_path)])
    monkeypatch.setattr(auto, "WITH_ROUNDING", ("relaxation", "all_on", "full_milp"))
    rounds = secure(grids.lumpy(), tuning=Tuning()).iterations
    assert rounds[rounds.stage == "all on"].objective.tolist() == pytest.approx([3500 + 800])
