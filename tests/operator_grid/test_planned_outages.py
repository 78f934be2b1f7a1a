"""The series ``active``, and `outage_windows`, against hand calculations."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import AS_IF_LARGE, agrees, assess, secure
from oracles import preventive as oracle

from pypsa_scuc import SecurityWarning
from pypsa_scuc.grid.factors import Factors

pytestmark = pytest.mark.filterwarnings("ignore:Some contingencies")


def three_lines(*out, load=180):
    """Three lines of 100 MW, with the given ones out in each snapshot.

    With all three 180 MW cost 1800. With two, N-1 leaves 100 MW: 100 * 10 + 80 * 50 = 5000.
    """
    n = grids.two_lines(load, len(out))
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    plan = {line: [line not in own for own in out] for line in n.lines.index}
    n.lines_t["active"] = pd.DataFrame(plan, n.snapshots)
    return n


@pytest.mark.parametrize("method", ["auto", "extensive", "qp-filter", "shrinking-horizon"])
def test_a_line_that_is_out_carries_nothing_and_cannot_fail(method):
    n = three_lines("", "L1", "", "L3")
    result = secure(n, method=method)
    agrees(result, 2 * 1800 + 2 * 5000)
    assert n.lines_t.p0.L1.tolist() == pytest.approx([60, 0, 60, 50])
    assert n.buses_t.marginal_price.B.tolist() == pytest.approx([10, 50, 10, 50])
    assert set(result.binding.snapshot) == {1, 3}
    assert "L1" not in set(result.binding.outage[result.binding.snapshot == 1])
    assert (result.contingencies, len(result.skipped), result.unrated) == (3, 0, 0)


def test_assess_and_validate_see_a_plan_that_a_schedule_ignores():
    n = three_lines("", "L1")
    plan = n.lines_t.pop("active")
    agrees(secure(n), 2 * 1800)
    n.lines_t["active"] = plan
    found = assess(n)
    assert sorted(found[["snapshot", "outage", "name"]].values.tolist()) == [
        [1, "L2", "L3"],
        [1, "L3", "L2"],
    ]
    assert found.violation.tolist() == pytest.approx([80, 80])
    broken = n.security.validate().set_index("name")
    assert ("flow", pytest.approx(60)) == (broken.rule.L1, broken.violation.L1)


def test_bridges_follow_each_snapshot_and_an_island_balances_by_itself():
    n = three_lines("", "L1 L2", "L1 L2 L3", "L1 L2")
    with pytest.warns(SecurityWarning, match=r"1 skipped \(splits the grid\): 'L3'"):
        n.optimize(security="n-1")
    agrees(result := n.security.result, 1800 + 5000 + 180 * 50 + 5000)
    assert result.skipped.values.tolist() == [["L3", "splits the grid", 1, 2]]
    assert result.contingencies == 2
    assert n.buses_t.marginal_price.B[2] == pytest.approx(50)


def test_commitment_runs_across_a_change_with_the_tight_unit_rows():
    n = three_lines("", "L1", "", "")
    rules = {"committable": True, "p_min_pu": 0.1, "min_up_time": 2, "up_time_before": 0}
    n.generators.loc["dear", list(rules)] = list(rules.values())
    result = secure(n, tuning=AS_IF_LARGE)
    # In one more snapshot the dear unit gives its 30 MW, at 40 more for each.
    agrees(result, 3 * 1800 + 5000 + 30 * 40)
    assert "4 statuses to round" in result.route


@pytest.mark.slow
@pytest.mark.parametrize("how", ["rolling", "chunks", "barrier"])
def test_pieces_of_a_horizon_each_know_their_plan(how, tmp_path):
    n = three_lines("", "L1", "L1", "L1 L2", "L1 L2", "L3", "")
    if how == "rolling":
        n.optimize.optimize_with_rolling_horizon(horizon=3, overlap=1, security="n-1")
    else:
        if how == "barrier":
            n.add("StorageUnit", "idle", bus="A", p_nom=1, marginal_cost=99)
        secure(n, tuning=AS_IF_LARGE)
        assert how in n.security.result.route
    result = n.security.result
    assert result.objective == pytest.approx(2 * 1800 + 5 * 5000)
    assert result.skipped.values.tolist() == [["L3", "splits the grid", 3, 2]]
    assert result.contingencies == 2


@pytest.mark.slow
@pytest.mark.parametrize("folder", [False, True])
def test_the_plan_and_its_result_survive_files(folder, tmp_path):
    n = three_lines("", "L1 L2")
    secure(n)
    path = tmp_path / ("csv" if folder else "n.nc")
    (n.export_to_csv_folder if folder else n.export_to_netcdf)(path)
    back = pypsa.Network(path)
    assert back.security.result.skipped.snapshot.tolist() == [back.snapshots[1]]
    agrees(secure(back), 1800 + 5000)


@pytest.mark.slow
def test_a_market_trades_less_and_a_redispatch_pays_for_the_rest():
    n = three_lines("", "L1", "L1 L2")
    market = n.security.clear_market({"A": "north", "B": "south"})
    assert market.objective == pytest.approx(1800 + 1800 + 5000)
    assert market.security.redispatch("n-1").objective == pytest.approx(80 * 40)
    assert n.security.clear_market().security.redispatch("n-1").objective == pytest.approx(2 * 3200)


@pytest.mark.slow
def test_each_scenario_has_its_own_plan():
    n = three_lines("", "")
    del n.lines_t["active"]
    n.set_scenarios({"work": 0.25, "none": 0.75})
    n.lines_t["active"] = pd.DataFrame(True, n.snapshots, n.lines.index)
    n.lines_t["active"].loc[1, ("work", "L1")] = False
    agrees(secure(n), 1800 + 0.25 * 5000 + 0.75 * 1800)


def test_the_flow_variables_of_a_line_that_is_out_are_zero():
    n = three_lines("", "L1")
    n.lines.loc["L3", ["s_nom_extendable", "capital_cost"]] = [True, 1.0]
    n.lines.loc["L3", ["s_nom", "s_nom_min"]] = 10.0
    # L2 carries 100 MW at most, also when it is alone, and so must L3 then.
    agrees(secure(n), 1800 + 5000 + (100 - 10))
    assert n.lines_t.p0.L1.tolist() == pytest.approx([60, 0])


@pytest.mark.slow
def test_questions_about_a_corrective_schedule(tmp_path):
    n = three_lines("", "L1")
    n.generators["ramp_limit_corrective"] = 0.1
    criterion = {"mode": "corrective"}
    agrees(result := secure(n, workers=2, **criterion), 1800 + 130 * 10 + 50 * 50)
    assert set(zip(result.playbook.snapshot, result.playbook.outage)) == {(1, "L2"), (1, "L3")}
    assert n.security.playbook("L1").empty
    assert n.security.playbook("L2").power.tolist() == pytest.approx([-30, 30])
    assert n.security.least_shed_limit() == [0]
    states = n.security.check_ac(["L1", "L2"]).states
    assert states.dc_loading.tolist() == pytest.approx([0.6, 0.65, 0.9, 0.9, 1])
    n.security.report(tmp_path / "report.html")
    n.generators.loc["dear", "ramp_limit_corrective"] = 0.0
    worst = n.security.worst_contingencies(criterion).loc[1]
    assert (worst.snapshot, worst.shed) == (1, pytest.approx(30))


@pytest.mark.slow
def test_the_updated_factors_miss_nothing_and_need_no_solve_for_each_outage(monkeypatch):
    n = grids.random_grid(2, buses=60, snapshots=6)
    rng = np.random.default_rng(0)
    n.generators_t.p = oracle.dense(n, "Generator", "p_nom") * 0
    n.generators_t.p["G0"] = n.loads_t.p_set.sum(axis=1)
    plan = pd.DataFrame(rng.random((6, 12)) < 0.7, n.snapshots, n.lines.index[60:72])
    n.lines_t["active"] = plan
    solved, transfers = [], Factors.transfers
    monkeypatch.setattr(Factors, "transfers", lambda x, at: solved.extend(at) or transfers(x, at))
    found = assess(n)
    assert len(solved) < 2 * len(n.lines)
    for t in n.snapshots:
        alone = n.copy(snapshots=[t])
        alone.lines.loc[plan.columns, "active"] = plan.loc[t]
        expected = sorted(oracle.overloads(alone).values())
        assert sorted(found.violation[found.snapshot == t]) == pytest.approx(expected, abs=1e-6)
    assert len(found) > 100


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"L1": [True, np.nan]}, "has gaps for: 'L1'"),
        ({"L1": pd.Series([False])}, "has gaps for: 'L1'"),
        ({"L1": [1, 0.5]}, "other values.*'L1'"),
        ({"L1": ["True", "no"]}, "other values.*'L1'"),
        ({"l1": [True, False]}, "do not exist: 'l1'. Did you mean 'L1'"),
        ({"L1": [1, 0], "L2": [1, 0]}, "snapshot 1.*Line 'L1', Line 'L2' cuts the loads 'demand'"),
    ],
)
def test_a_bad_plan(plan, message):
    n = grids.two_lines(50, snapshots=2)
    n.remove("Generator", "dear")
    n.lines_t["active"] = pd.DataFrame(plan)
    with pytest.raises(ValueError, match=message):
        n.optimize(security="n-1")


def test_a_static_flag_wins():
    n = three_lines("", "")
    n.lines.loc["L1", "active"] = False
    agrees(secure(n), 2 * 5000)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_added_cost_of_each_window(workers):
    n = three_lines("", "", "", "", load=[90, 120, 180, 190])
    n.generators.loc["dear", "p_nom"] = 85.0
    before = n.copy()
    windows = n.security.outage_windows("L1", 2, workers=workers)
    # Each MW above 100 costs 40 more, and the dear unit has only 85.
    assert windows.added_cost.tolist() == pytest.approx([20 * 40, 100 * 40, np.inf])
    assert windows.secure.tolist() == [True, True, False]
    assert windows.end.to_dict() == {0: 1, 1: 2, 2: 3}
    assert "No secure schedule" in windows.reason[2]
    assert n.equals(before)


@pytest.mark.slow
def test_a_window_that_hides_an_outage_or_strands_a_load():
    n = three_lines("", "L2", "L2 L3", load=90)
    n.remove("Generator", "dear")
    with pytest.warns(SecurityWarning, match="Line 'L1' out, the outage of 'L3' would split"):
        windows = n.security.outage_windows("L1", 1)
    assert windows.newly_skipped.tolist() == [0, 1, 0]
    assert "cuts the loads 'demand'" in windows.reason[2]
    assert n.security.outage_windows("L1", 1, starts=[0]).added_cost.to_dict() == {0: 0}
    for arguments, message in ((("L9", 1), "no Line 'L9'"), (("L1", 4), "from 1 to 3, not 4")):
        with pytest.raises(ValueError, match=message):
            n.security.outage_windows(*arguments)


def test_a_plan_of_the_wrong_form():
    n = grids.two_lines(snapshots=2)
    n.set_scenarios({"dry": 0.5, "wet": 0.5})
    n.lines_t["active"] = pd.DataFrame({"L1": [True, False]})
    with pytest.raises(ValueError, match="set the plan before set_scenarios"):
        secure(n)
    n.lines_t["active"] = n.lines_t["active"].L1
    with pytest.raises(TypeError, match="must be a DataFrame"):
        secure(n)
