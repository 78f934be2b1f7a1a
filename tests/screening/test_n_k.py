"""N-k: the family screener, the worst-case search and the planners' tools, against enumeration."""

import grids
import numpy as np
import pytest
from helpers import agrees, assess, secure
from oracles import corrective as brute
from oracles import preventive as oracle
from scipy.optimize import linprog

from pypsa_scuc import Security
from pypsa_scuc.clock import Clock
from pypsa_scuc.results.assessment import stored_dispatches
from pypsa_scuc.screening.worst_case import WorstCaseSearch
from pypsa_scuc.subproblem import nodal

N_K = {"mode": "corrective", "outages": "all", "keep_min_output": False}


def dispatched(seed, buses=5):
    """A meshed grid with reactances over three orders of magnitude, and any dispatch."""
    rng, n = (
        np.random.default_rng(seed),
        grids.random_grid(seed, buses=buses, snapshots=1, shedding=False),
    )
    n.lines["x"] = 1e-3 * 10 ** rng.uniform(-1.5, 1.5, len(n.lines))
    n.generators[["committable", "p_nom", "ramp_limit_corrective"]] = [False, 200.0, 0.25]
    n.generators["bus"] = n.generators.bus.iloc[[0, 0, 2, 3, 4]].to_numpy()
    share = np.array([[0.2, 0.2, 0.25, 0.35, 0]])
    n.generators_t.p = (
        oracle.dense(n, "Generator", "p_nom") * 0 + share * n.loads_t.p_set.sum().sum()
    )
    n.generators.loc["G4", "p_max_pu"] = 0.0
    return n


def violation_by_lp(n, equations, size, lost):
    """The least MW of imbalance at buses plus overload, in an LP of angles."""
    grid, alive, p = equations.grid, equations.alive(lost), n.generators_t.p.to_numpy()[0]
    to_flow = (grid.b * grid.left(lost))[:, None] * grid.incidence / 1e3
    lines, buses = to_flow.shape
    eye, limit, (most, total) = np.eye(buses), grid.emergency[0], equations.shedding(0, size)
    low = np.maximum(equations.low[0], p - equations.down[0]) * alive
    high = np.minimum(equations.high[0], p + equations.up[0]) * alive
    balance = np.hstack(
        [equations.at_bus.T, -grid.incidence.T @ to_flow, eye, eye, -eye, np.zeros((buses, lines))]
    )
    flows = [
        np.hstack(
            [np.zeros((lines, len(p))), x * to_flow, np.zeros((lines, 3 * buses)), -np.eye(lines)]
        )
        for x in (1, -1)
    ]
    shed = np.r_[np.zeros(len(p) + buses), np.ones(buses), np.zeros(2 * buses + lines)]
    bounds = [
        *zip(low, high),
        *[(None, None)] * buses,
        *((0, x) for x in most[:buses]),
        *[(0, None)] * (2 * buses + lines),
    ]
    cost = np.r_[np.zeros(len(p) + 2 * buses), np.ones(2 * buses + lines)]
    return linprog(
        cost, np.vstack([*flows, shed]), np.r_[limit, limit, total], balance, grid.load[0], bounds
    ).fun


def searched(n, size, options):
    (stored,) = stored_dispatches(n, Security(**options), n.snapshots)
    subproblems = stored.screeners.states.subproblems(stored.schedule, size)
    found = WorstCaseSearch(subproblems, size, 0, Clock()).worst()
    return found[1] if found else 0


@pytest.mark.parametrize(("seed", "islanding"), [(0, "enforce"), (1, "skip"), (2, "enforce")])
def test_the_search_finds_the_worst_violation_of_enumeration(seed, islanding):
    n, options = (
        dispatched(seed),
        N_K | {"k": 3, "islanding": islanding, "shed_limit": [0, 0.1, 0.2]},
    )
    equations, worst = brute.StateEquations(n, options), [0, 0, 0]
    for size, lost in equations.grid.contingencies(options):
        worst[size - 1] = max(worst[size - 1], violation_by_lp(n, equations, size, lost))
    assert [searched(n, size, options) for size in (1, 2, 3)] == pytest.approx(worst, abs=2e-3)
    assert max(worst) > 1


def test_a_dual_above_one_is_needed(monkeypatch):
    # The path of three 1 MW lines overloads three times over, so the bus prices differ by 2.
    n = grids.two_lines(load=200)
    n.add("Line", "weak", bus0="A", bus1="B", x=0.1, s_nom=10)
    n.add("Line", "spare", bus0="A", bus1="B", x=0.1, s_nom=10)
    n.lines.loc[["L1", "L2"], "x"], n.lines.loc["spare", "x"] = 100.0, 0.1
    n.lines.loc[["L1", "L2"], "s_nom"] = 1e-3
    n.generators["ramp_limit_corrective"] = 0.0
    n.generators_t.p = oracle.dense(n, "Generator", "p_nom") * [2 / 3, 0]
    n.add("Bus", ["C", "D"])
    n.add("Line", ["a", "b", "c"], bus0=["A", "C", "D"], bus1=["C", "D", "B"], x=1e-3, s_nom=1)
    options = N_K | {"outages": [("Line", "L1")], "islanding": "enforce"}
    expected = violation_by_lp(n, brute.StateEquations(n, options), 1, {("Line", "L1"): 1})
    assert searched(n, 1, options) == pytest.approx(expected, abs=2e-3)
    monkeypatch.setattr(nodal, "FLOW_EQUATION_DUAL", 1.0)
    assert searched(n, 1, options) < expected - 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "more"),
    [
        (0, {"islanding": "enforce"}),
        (3, {"rating_factor": [1.2, 1, 1.1]}),
        (4, {"k": 2, "switching": 1, "shed_limit": 0.2}),
    ],
)
def test_families_miss_no_failure(seed, more):
    n, options = dispatched(seed), N_K | {"k": 3, "shed_limit": [0.1, 0.3, 0.4]} | more
    expected = {" + ".join(x[1] for x in lost) for _, lost in brute.failures(n, **options)}
    assert set(assess(n, **options).outage) - {""} == expected
    assert 0 < len(expected) < 0.8 * len(list(oracle.DenseGrid(n).contingencies(options)))


def small_grid():
    n = grids.random_grid(2, buses=4, snapshots=1)
    n.generators.loc[n.generators.committable, "ramp_limit_corrective"] = 0.6
    return n


@pytest.mark.slow
@pytest.mark.parametrize("islanding", ["enforce", "skip"])
def test_all_methods_agree_with_the_oracle(islanding):
    options = N_K | {
        "k": 2,
        "islanding": islanding,
        "shed_limit": [0.1, 0.45],
        "ramp_factor": [1, 1.5],
    }
    optimum = brute.optimum(small_grid(), **options)
    assert optimum is not None
    for method in ("auto", "benders", "interdiction"):
        agrees(result := secure(n := small_grid(), method=method, **options), optimum)
    agrees(
        secure(
            small_grid(), method="interdiction", method_options={"known_first": False}, **options
        ),
        optimum,
    )
    assert 0 < len(result.shaping) < result.contingencies
    assert not brute.failures(n, **options)


def radial_load():
    """After losing both lines, the 60 MW unit at B leaves 90 of 150 MW unserved."""
    n = grids.two_lines()
    n.generators.loc["dear", "p_nom"] = 60.0
    n.add("Generator", "shed", bus="B", carrier="load", p_nom=150, marginal_cost=1e3)
    return n


@pytest.mark.slow
def test_the_smallest_shed_limit_and_the_contingency_behind_it():
    options, n = {"mode": "corrective", "k": 2, "islanding": "enforce"}, radial_load()
    assert n.security.least_shed_limit(options) == [0, 0.6]
    assert not n.is_solved
    assert secure(n, shed_limit=[0, 0.6], **options).secure
    worst = n.security.worst_contingencies()
    assert worst.outage.tolist() == ["", "L1 + L2"]
    assert worst.shed_limit.tolist() == pytest.approx([0, 0.6])
    actions = n.security.playbook(["L2", "L1"])
    assert dict(zip(actions.name, actions.power)) == pytest.approx(
        {"cheap": -150, "dear": 60, "B": 90}
    )
    n.remove("Generator", "shed")
    result = secure(n, shed_limit=[0, 0.5], **options)
    assert (result.condition, set(result.violations.outage)) == ("infeasible", {"L1 + L2"})
    assert secure(n, shed_limit=[0, 0.5], immune=["L1"], **options).contingencies == 1


def test_worst_contingencies_match_the_limit_that_enumeration_accepts():
    n, options = dispatched(0), N_K | {"k": 2}
    limits = n.security.worst_contingencies(options).shed_limit.to_numpy()
    assert np.isfinite(limits).all()
    assert not brute.failures(n, shed_limit=list(limits + 1e-6), **options)
    assert brute.failures(n, shed_limit=list(limits - [0, 1e-3]), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "extensive", "k": 5}, r"[\d,]+ rows for [\d,]+ contingencies.*'auto'"),
        ({"method": "benders", "k": 7}, r"states for [\d,]+ contingencies.*'auto'"),
        (
            {"method": "interdiction", "k": 2, "switching": 1},
            "cannot prove security with: 'switching'",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        grids.random_grid(0, buses=24).optimize(security=N_K | {"islanding": "enforce"} | options)


def test_an_idle_unit_changes_which_branch_is_nearest():
    """With the unit at C lost too, the one branch that may open no longer helps."""
    n = grids.network()
    n.add("Bus", ["A", "B", "C"])
    ends = {"bus0": ["A", "C", "A", "A"], "bus1": ["C", "B", "B", "B"]}
    n.add(
        "Line", ["AC", "CB", "L1", "L2"], x=[0.1, 0.1, 0.01, 0.2], s_nom=[200, 200, 300, 20], **ends
    )
    n.add(
        "Generator",
        ["cheap", "dear"],
        bus=["A", "B"],
        p_nom=300,
        marginal_cost=[10, 50],
        ramp_limit_corrective=0.0,
    )
    n.add("Generator", "solar", bus="C", p_nom=10, p_max_pu=0.0)
    n.add("Load", "demand", bus="B", p_set=150)
    outages = ["L1", ("Generator", "solar")]
    result = secure(n, mode="corrective", outages=outages, k=2, switching=1, switchable=1)
    # L2 takes half of the transfer, which is then 40 MW.
    agrees(result, 40 * 10 + 110 * 50)
