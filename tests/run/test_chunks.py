"""Snapshots that nothing couples, solved apart."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import agrees, as_if_large, assess, secure
from oracles import preventive as oracle

from pypsa_scuc.run import chunks

LOADS = [80, 150, 120, 90]
#: The cheap unit gives up to 100 MW.
COST = 370 * 10 + 70 * 50


@pytest.fixture(autouse=True)
def large():
    with as_if_large(chunk=4):
        yield


@pytest.fixture
def solved(monkeypatch):
    """The snapshots of each chunk that has been solved."""
    found = []

    def solve_apart(window, part, *more, solve=chunks.solve_apart):
        found.append(part.snapshots.tolist())
        return solve(window, part, *more)

    monkeypatch.setattr(chunks, "solve_apart", solve_apart)
    return found


def four_hours():
    return grids.two_lines(load=LOADS, snapshots=4)


def test_the_chunks_add_up_to_the_whole_with_its_prices(solved, tmp_path):
    n = four_hours()
    result = secure(n)
    agrees(result, COST)
    assert solved == [[0, 1], [2, 3]]
    assert n.objective == pytest.approx(COST)
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 50, 50, 10])
    assert n.lines_t.p0.L1.tolist() == pytest.approx([40, 50, 50, 45])
    assert n.generators.p_nom_opt.tolist() == [300, 300]
    assert set(result.binding.snapshot) == {1, 2}
    assert n.security.validate().empty
    n.export_to_netcdf(tmp_path / "n.nc")
    agrees(pypsa.Network(tmp_path / "n.nc").security.result, COST)


def test_workers_give_the_same_answer():
    n = grids.stored_grid(0, snapshots=2)
    n.remove("StorageUnit", n.storage_units.index)
    alone = n.copy()
    agrees(secure(n, workers=2), oracle.preventive_optimum(alone))
    secure(alone)
    pd.testing.assert_frame_equal(n.generators_t.p, alone.generators_t.p)
    assert assess(n).empty


def test_other_snapshots_keep_what_they_had():
    n = four_hours()
    secure(n, outages=[])
    agrees(secure(n, n.snapshots[2:]), 190 * 10 + 20 * 50)
    assert n.generators_t.p.cheap.tolist() == pytest.approx([80, 150, 100, 90])


def test_corrective_chunks_have_one_playbook():
    n = four_hours()
    n.generators["ramp_limit_corrective"] = 0.1
    result = secure(n, mode="corrective")
    agrees(result, 420 * 10 + 20 * 50)
    assert set(result.playbook.snapshot) == {1, 2}


def test_a_chunk_without_a_dispatch_is_named_and_nothing_is_written():
    n = grids.two_lines(load=[80, 150, 450, 90], snapshots=4)
    before = n.copy()
    result = secure(n)
    agrees(result, None)
    assert result.reason.startswith("From 2 to 3")
    assert set(result.violations.snapshot) == {2}
    assert n.equals(before)


def test_a_checkpoint_resumes_and_is_refused_for_other_data(solved, tmp_path):
    arguments = {"checkpoint": tmp_path}
    secure(four_hours(), arguments=arguments)
    max(tmp_path.iterdir()).unlink()
    solved.clear()
    n = four_hours()
    agrees(secure(n, arguments=arguments), COST)
    assert solved == [[2, 3]]
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 50, 50, 10])
    n.loads_t.p_set *= 0.9
    with pytest.raises(ValueError, match="empty checkpoint folder"):
        secure(n, arguments=arguments)


def test_a_checkpoint_needs_security(tmp_path):
    with pytest.raises(ValueError, match="checkpoint needs security"):
        four_hours().optimize(checkpoint=tmp_path)


COUPLINGS = {
    "storage": lambda n: n.add("Store", "S", bus="B", e_nom=10),
    "commitment": lambda n: n.add("Generator", "G", bus="B", p_nom=1, committable=True),
    "ramp limits": lambda n: n.add("Generator", "G", bus="B", p_nom=1, ramp_limit_down=0.5),
    "energy limits": lambda n: n.add("Generator", "G", bus="B", p_nom=1, e_sum_max=2),
    "extendable assets": lambda n: n.add("Generator", "G", bus="B", p_nom_extendable=True),
    "global constraints": lambda n: n.add("GlobalConstraint", "CO2", constant=1),
    "scenarios": lambda n: n.set_scenarios({"a": 0.5, "b": 0.5}),
}


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_checkpoint_is_refused_where_snapshots_are_coupled(coupling, tmp_path):
    n = four_hours()
    COUPLINGS[coupling](n)
    with pytest.raises(ValueError, match=f"joined by .*{coupling}"):
        secure(n, arguments={"checkpoint": tmp_path})


@pytest.mark.parametrize(
    ("limit", "cost", "count"), [(np.nan, COST, 2), (1, COST, 2), (5 / 300, COST + 5 * 40, 0)]
)
def test_only_a_ramp_limit_that_can_bind_keeps_the_horizon_whole(limit, cost, count, solved):
    # With 5 MW an hour, the cheap unit is at 95 MW before it comes down to 90.
    n = four_hours()
    n.generators.loc["cheap", "ramp_limit_down"] = limit
    agrees(secure(n), cost)
    assert len(solved) == count
