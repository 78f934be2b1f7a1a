"""Topology, sensitivities and LODF screening, against dense equations for each outage."""

import grids
import numpy as np
import pytest
from helpers import assess
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import preventive as oracle

from pypsa_scuc import Security, SecurityWarning
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.network import read_grid
from pypsa_scuc.grid.ratings import Ratings
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.screening.flows import FlowScreener


def dispatched(n, seed):
    """Give the network a balanced but arbitrary dispatch."""
    rng, demand = np.random.default_rng(seed), n.loads_t.p_set.sum(axis=1).to_numpy()
    p = oracle.dense(n, "Generator", "p_nom") * 0
    units = n.generators.index[n.generators.committable]
    p[units] = rng.dirichlet(np.ones(len(units)), len(demand)) * demand[:, None]
    if "F1" in p:
        p["F1"] = 40.0
    n.generators_t.p = p
    return n


def assert_same_overloads(n, **options):
    expected, found = oracle.overloads(n, **options), assess(n, **options)
    assert found.violation.to_numpy() == pytest.approx(sorted(expected.values())[::-1], abs=1e-4)
    branches = sorted((t, branch) for t, branch, _ in expected)
    assert sorted(zip(found.snapshot, zip(found.component, found.name))) == branches
    return found


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_assess_finds_exactly_the_overloads(seed, k):
    n = dispatched(grids.random_grid(seed, awkward=True, snapshots=2), seed)
    found = assert_same_overloads(n, k=k, rating_factor=[1, 1.1, 1.3][:k])
    assert found.attrs["contingencies"] == len(list(oracle.DenseGrid(n).contingencies({"k": k})))


def test_groups_overlap_and_may_be_large():
    n = dispatched(grids.random_grid(3, buses=12, awkward=True), 3)
    lines = [("Line", x) for x in n.lines.index]
    groups = {
        "a": lines[:2],
        "b": lines[1:3],
        "c": [("Transformer", "L0")],
        "d": lines[12:17:1] + lines[20:22],
    }
    assert len(assert_same_overloads(n, outages=groups, k=2))


def test_one_circuit_of_a_line_with_a_type():
    n = dispatched(grids.random_grid(4), 4)
    n.buses["v_nom"] = 220.0
    n.lines["x"], n.lines["length"], n.lines["type"] = 0.0, 50.0, "Al/St 240/40 2-bundle 220.0"
    n.lines["num_parallel"] = np.resize([2.0, 1, 3], len(n.lines))
    n.lines["s_nom"] *= 0.3
    assert len(assert_same_overloads(n, single_circuit=True))
    with pytest.warns(SecurityWarning, match="fail whole: 'L0', 'L2'"):
        assert_same_overloads(n)


def test_n_minus_2_takes_two_circuits_of_one_line():
    n = grids.two_lines(load=90)
    n.remove("Line", "L2")
    n.lines["num_parallel"] = 3.0
    n.generators_t.p = oracle.dense(n, "Generator", "p_nom") * [0.3, 0]
    found = assess(n, k=2, single_circuit=True)
    assert found.violation.tolist() == pytest.approx([90 - 100 / 3, 90 - 200 / 3, 90 - 200 / 3])


def test_the_stored_bounds_miss_nothing_as_flows_change():
    n = grids.random_grid(1, buses=60, snapshots=2)
    tables = single(n, n.snapshots)
    grid, dense, rng = read_grid(tables), oracle.DenseGrid(n), np.random.default_rng(0)
    limit = dense.emergency.copy()
    screener = FlowScreener(Contingencies(tables, grid, Security()), Ratings([limit]), Clock())
    equations = [dense.equations(lost)[0] for _, lost in dense.contingencies({})]
    for scale in (1, 8, 25, 400):
        injection = scale * rng.normal(size=grid.load.shape) * (np.arange(63) < 60)
        injection[:, 0] -= injection.sum(1)
        schedule = Schedule.of(grid, injection, grid.phase_shift, 0.0, 1.0, None, None)
        # Limits at the intact flows make the faintest factor count.
        limit[:, ::7] = np.abs(schedule.flows[:, ::7]) + 1e-3
        expected = sum((np.abs(injection @ x.T) > limit + 1e-4).sum() for x in equations)
        assert sum(map(len, screener.of_size(schedule, 1, 1e-4))) == expected > 0
