"""The steps that `auto` takes on large masters, made to run on small ones."""

import time
from itertools import product
from types import SimpleNamespace

import grids
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import agrees, needs_new_pypsa, secure
from oracles import preventive as oracle
from scipy.optimize import linprog

from pypsa_scuc.clock import Clock
from pypsa_scuc.methods import auto
from pypsa_scuc.model.rounding_cuts import rounding_cuts
from pypsa_scuc.search import neighbourhood
from pypsa_scuc.search.scheduler import Turns
from pypsa_scuc.search.steps import rins as improvement
from pypsa_scuc.solvers import highs_milp
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.large import blocks
from pypsa_scuc.solvers.merging import MergingSolver
from pypsa_scuc.solvers.program import Goal, Program
from pypsa_scuc.solvers.settings import SolverSettings

ONE_CORE = {"solver_options": {"threads": 1}}


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(auto, "FEW_STATUSES", 0)
    monkeypatch.setattr(blocks, "_LONG", 6)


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
def test_the_steps_keep_the_oracles_optimum(seed, monkeypatch):
    if seed % 2:
        # Crude small programs, and MILPs of two units, may cost time but never the proof.
        monkeypatch.setattr(neighbourhood, "_IN_DIVES", 0.3)
        monkeypatch.setattr(neighbourhood, "_IN_MILPS", 0.3)
        monkeypatch.setattr(improvement, "_FREED", 2)
        monkeypatch.setattr(improvement, "_DIFFERENCES", -1)
    n = grids.random_grid(seed, buses=8, snapshots=4, awkward=seed > 3, shedding=seed < 2)
    expected = oracle.preventive_optimum(n)
    result = secure(n)
    agrees(result, expected)
    if result.status == "ok":
        assert result.iterations.bound.max() <= expected + 1e-3
        assert not oracle.overloads(n)


@needs_new_pypsa
def test_work_beside_the_milp_keeps_the_oracles_optimum(monkeypatch):
    turns = []

    def keep(run, event, keep=highs_milp.MilpRun._keep):
        keep(run, event)
        time.sleep(0.05)

    monkeypatch.setattr(highs_milp, "_HEAD_START", -1)
    monkeypatch.setattr(highs_milp.MilpRun, "_keep", keep)
    monkeypatch.setattr(auto.Tree, "while_it_pays", lambda _: None)
    monkeypatch.setattr(Turns, "__call__", lambda x, call=Turns.__call__: turns.append(call(x)))
    monkeypatch.setattr("pypsa_scuc.solvers.settings.cpu_count", lambda: 2)
    for seed in range(3):
        n = grids.random_grid(seed, buses=8, snapshots=4)
        expected = oracle.preventive_optimum(n)
        agrees(secure(n), expected)
        assert not oracle.overloads(n)
    assert turns


def test_one_core_repeats_its_steps(monkeypatch):
    monkeypatch.setattr(improvement, "_DIFFERENCES", -1)
    monkeypatch.setattr(Turns, "__call__", None)
    monkeypatch.setattr(highs_milp, "_HEAD_START", -1)
    first, second = (
        secure(grids.random_grid(1, buses=8, snapshots=4), arguments=ONE_CORE).iterations
        for _ in range(2)
    )
    assert "dive" in set(first.stage)
    assert first.drop(columns="seconds").equals(second.drop(columns="seconds"))


def test_the_quicker_step_gets_more_turns():
    clock = SimpleNamespace(elapsed=0.0)
    taken = []

    def step(seconds):
        clock.elapsed += seconds
        taken.append(seconds)

    turns = Turns(clock, [lambda: step(3), lambda: step(1)])
    for _ in range(8):
        turns()
    assert taken == [3, 1, 1, 1, 3, 1, 1, 1]


def test_counts_are_shared_out_after_columns_were_added_beside_the_milp():
    program = Program()
    statuses = program.add_columns(2, 0, 1, cost=5, integer=True)
    count = program.add_columns(1, 1, 2, integer=True)
    program.add_rows(sp.csr_array([[1.0, 1, -1]]), 0, 0)

    class Growing(LiveHighs):
        def integer(self, lower, upper, goal):
            solution = super().integer(lower, upper, goal)
            if goal.relaxed is not None:
                program.add_columns(1, cost=1)
            return solution

    solver = MergingSolver(Growing(program, SolverSettings(), Clock()), program, statuses)
    values = solver.integer(program.lower, program.upper, Goal(0)).values
    assert sorted(values[statuses]) == [0, 1]
    assert program.value(values) == 5 * values[count].sum() == 5
