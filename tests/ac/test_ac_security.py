"""``ac=True`` and `check_ac`, against hand calculations."""

import threading
from math import hypot, sqrt

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import AS_IF_LARGE, assess, secure

import pypsa_scuc
from pypsa_scuc.ac import engines
from pypsa_scuc.analysis import ac_check
from pypsa_scuc.cli import main

#: The MW that fit beside 60 MVAr into 99.9 MVA.
FITS = sqrt(99.9**2 - 60**2)


def feeder(q=60.0, snapshots=1, ohms=0.001):
    """Lines so short that one alone carries the load's MVAr and its MW, with no losses."""
    n = grids.two_lines(snapshots=snapshots)
    n.buses["v_nom"] = 110.0
    n.lines[["r", "x"]] = [ohms / 100, ohms]
    n.generators["control"] = ["PV", "PQ"]
    n.loads["q_set"] = q
    return n


def cost(imported):
    return pytest.approx(10 * imported + 50 * (150 - imported), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"tuning": AS_IF_LARGE}, {"method": "extensive"}, {"method": "filter"}, {"k": 2}],
)
def test_a_limit_falls_to_what_reactive_flow_leaves(options):
    n = feeder()
    result = secure(n, ac=True, **options)
    assert (result.secure, result.condition, result.objective) == (True, "suboptimal", cost(FITS))
    assert result.bound == pytest.approx(3500)
    assert result.iterations.bound.max() == pytest.approx(3500)
    assert "0 states do not converge, and 0 voltages are out of band" in str(result)
    assert result.binding.limit.tolist()[0] == pytest.approx(FITS, abs=0.02)
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 50])
    assert n.security.check_ac().states.holds.all()
    assert assess(n, ac=True).empty


def test_only_the_snapshot_that_needs_it_pays():
    n = feeder(snapshots=2)
    n.loads_t["q_set"] = pd.DataFrame({"demand": [0.0, 60.0]})
    secure(n, ac=True)
    assert n.generators_t.p.cheap.tolist() == pytest.approx([100, FITS], abs=0.15)


def test_the_dc_bound_proves_a_schedule_that_ac_leaves_alone():
    n = feeder(q=5.0)
    n.loads["p_set"] = 50.0
    result = secure(n, ac=True)
    assert (result.condition, result.objective) == ("optimal", pytest.approx(500))


def test_the_intact_grid_has_its_normal_rating():
    n = feeder(q=120.0)
    n.loads["p_set"] = 190.0
    secure(n, ac=True, outages=[])
    assert n.generators_t.p.cheap[0] == pytest.approx(2 * FITS, abs=0.05)


def test_assess_lists_the_overloads_of_a_dc_schedule():
    n = feeder()
    secure(n)
    found = assess(n, ac=True)
    assert found.kind.tolist() == ["AC overload"] * 2
    assert found.flow.tolist() == pytest.approx([hypot(100, 60)] * 2, abs=0.01)


def test_a_unit_is_started_for_ac():
    n = feeder()
    n.loads["p_set"] = 95.0
    n.generators.loc["dear", ["committable", "stand_by_cost", "up_time_before"]] = [True, 70.0, 0]
    assert secure(n).objective == pytest.approx(950)
    result = secure(n, ac=True)
    assert result.objective == pytest.approx(70 + 10 * FITS + 50 * (95 - FITS), abs=0.5)


@pytest.mark.parametrize(("room", "imported"), [(30, FITS + 30), (90, 150)])
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_remedial_action_goes_as_far_as_ac_needs(room, imported, workers):
    n = feeder()
    n.generators["ramp_limit_corrective"] = room / 300
    result = secure(n, ac=True, mode="corrective", workers=workers)
    assert result.objective == cost(imported)
    for playbook in (result.playbook.query("outage == 'L1'"), n.security.playbook("L1")):
        moved = playbook.set_index("name").power
        assert moved["dear"] == pytest.approx(imported - FITS, abs=0.05)
    assert n.security.check_ac().states.holds.all()


def test_a_large_grid_is_solved_on_threads_with_the_same_outcome(monkeypatch):
    threads = set()

    def recording(*arguments, solve=engines.solve):
        threads.add(threading.current_thread())
        return solve(*arguments)

    monkeypatch.setattr(engines, "solve", recording)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    n = feeder(snapshots=3)
    spurs = [f"spur {i}" for i in range(200)]
    n.add("Bus", spurs, v_nom=110.0)
    n.add("Line", spurs, bus0="A", bus1=spurs, x=1.0, r=0.1, s_nom=10)
    n.generators["ramp_limit_corrective"] = 0.1
    result = secure(n, ac=True, mode="corrective", outages=["L1", "L2"])
    assert result.objective / 3 == cost(FITS + 30)
    assert threads - {threading.main_thread()}


def test_reactive_flow_alone_is_named_and_the_network_stays():
    n = feeder(q=110.0)
    result = secure(n, ac=True)
    assert (result.status, result.condition, result.secure) == ("warning", "other", False)
    assert "Line 'L2' at up to" in result.reason
    assert "reactive flow alone exceeds the rating" in result.reason
    assert set(result.violations.name) == {"L1", "L2"}
    assert n.generators_t.p.empty


def test_the_curable_overloads_are_cleared_beside_an_accepted_one():
    n = feeder(snapshots=2)
    n.loads_t["q_set"] = pd.DataFrame({"demand": [110.0, 60.0]})
    result = secure(n, ac=True, accept_incurable=True)
    assert (result.status, result.verdict) == ("ok", "NOT secure")
    assert result.violations.snapshot.tolist() == [0, 0]
    assert n.generators_t.p.cheap.tolist() == pytest.approx([100, FITS], abs=0.02)


def test_an_overload_within_the_tolerance_that_cannot_fall_is_borne():
    n = feeder()
    n.remove("Generator", "dear")
    n.loads["p_set"] = sqrt(100.3**2 - 60**2)
    result = secure(n, ac=True)
    assert result.secure
    assert result.ac.value.tolist() == pytest.approx([1.003] * 2, abs=1e-4)


def weak_feeder():
    """Over one line of 0.002 p.u., 50 MVAr leave V with V * (1 - V) = 0.1."""
    n = feeder(q=50.0, ohms=0.002 * 110**2)
    n.lines["r"] = 1e-9
    n.loads["p_set"] = 0.0
    n.buses["v_mag_pu_min"] = 0.9
    return n


@pytest.mark.slow
def test_a_low_voltage_is_listed_with_the_idle_unit_that_cures_it(tmp_path):
    n = weak_feeder()
    n.remove("Generator", "dear")
    idle = {"committable": True, "up_time_before": 0, "stand_by_cost": 9.0, "p_min_pu": 0.1}
    n.add("Generator", "idle", bus="B", p_nom=10, control="PV", **idle)
    result = secure(n, ac=True)
    assert (result.secure, result.ac_voltages) == (True, 2)
    worst = result.ac.iloc[0]
    assert worst[["kind", "name", "limit", "cured_by"]].tolist() == [
        "low voltage", "B", pytest.approx(0.9), "idle",
    ]  # fmt: skip
    assert worst.value == pytest.approx(0.5 + sqrt(0.15))
    n.export_to_netcdf(tmp_path / "n.nc")
    pd.testing.assert_frame_equal(pypsa.Network(tmp_path / "n.nc").security.result.ac, result.ac)
    n.security.report(tmp_path / "report.html", baseline=False)
    assert "low voltage" in (tmp_path / "report.html").read_text()
    n.security.export(tmp_path / "tables")
    assert len(pd.read_csv(tmp_path / "tables" / "ac.csv")) == 2
    n.buses["v_mag_pu_min_emergency"] = 0.85
    assert secure(n, ac=True).ac.empty


def test_a_unit_at_its_reactive_limit_gives_up_its_voltage():
    n = weak_feeder()
    n.generators["control"] = ["Slack", "PV"]
    n.generators["q_max"] = [np.inf, 30.0]
    secure(n)
    assert n.security.check_ac("L1").states.v_min[1] == pytest.approx(1)
    limited = n.security.check_ac("L1", security={"reactive_limits": True})
    assert limited.states.v_min[1] == pytest.approx(0.5 + sqrt(0.25 - 0.002 * 20))


def test_a_state_without_a_solution_is_counted():
    n = weak_feeder()
    n.loads["q_set"] = 130.0
    result = secure(n, ac=True)
    assert "no solved state is overloaded by more than 0.5%; 2 states do not" in str(result)
    assert result.ac.kind.tolist()[:2] == ["no solution"] * 2


def test_running_units_share_the_losses_by_their_size():
    """Both ends hold 1 p.u. A line of r = x = 0.001 p.u. that takes in P loses about r * 2 * P²."""
    n = feeder(q=0.0, ohms=0.001 * 110**2)
    n.lines["r"] = n.lines.x
    n.generators["control"] = "PV"
    n.generators["p_nom"] = [100.0, 300.0]
    secure(n)
    found = n.security.check_ac("L1")
    angle = np.linspace(0, 0.5, 500_001)
    sent = (1 - np.cos(angle) + np.sin(angle)) / 0.002
    loss = 2 * (1 - np.cos(angle)) / 0.002
    assert found.states.slack[1] == pytest.approx(np.interp(100, sent - loss / 4, loss), abs=1e-3)


def test_a_change_of_ac_data_outdates_only_a_result_in_ac():
    n = feeder()
    secure(n)
    n.loads["q_set"] = 50.0
    assert n.security.result.secure
    secure(n, ac=True)
    n.loads["q_set"] = 70.0
    with pytest.warns(pypsa_scuc.SecurityWarning, match="changed since.*Load.q_set"):
        assert n.security.result is None


@pytest.mark.slow
def test_with_a_rolling_horizon_a_plan_scenarios_and_a_redispatch():
    n = feeder(snapshots=3)
    n.add("Line", "L3", bus0="A", bus1="B", r=1e-5, x=0.001, s_nom=100)
    n.lines_t["active"] = pd.DataFrame({"L3": [False, True, False]})
    expected = pytest.approx([FITS, 150, FITS], abs=0.02)
    rolled = n.copy()
    rolled.optimize.optimize_with_rolling_horizon(horizon=2, overlap=1, security={"ac": True})
    assert rolled.generators_t.p.cheap.tolist() == expected
    assert rolled.security.result.secure
    moved = n.security.clear_market().security.redispatch({"ac": True})
    assert moved.generators_t.p.cheap.tolist() == expected
    n.set_scenarios({"calm": 0.5, "reactive": 0.5})
    n.loads.loc[("calm", "demand"), "q_set"] = 0.0
    secure(n, ac=True)
    output = n.generators_t.p.xs("cheap", axis=1, level=1)
    assert output.reactive.tolist() == expected
    assert output.calm.tolist() == pytest.approx([100, 150, 100], abs=0.15)


def test_what_is_missing_is_named(monkeypatch):
    with pytest.raises(ValueError, match=r"lacks the resistance r.*the reactive power q_set"):
        secure(grids.two_lines(), ac=True)
    with pytest.raises(ValueError, match="does not go with overload_cost"):
        secure(feeder(), ac=True, overload_cost=100)
    with pytest.raises(ValueError, match="accept_incurable has no effect without ac"):
        secure(feeder(), accept_incurable=True)
    with pytest.raises(ValueError, match="least_shed_limit is found on the DC network only"):
        feeder().security.least_shed_limit({"ac": True, "mode": "corrective"})
    monkeypatch.setattr(engines, "find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"pypsa_scuc\[ac\]"):
        secure(feeder(), ac=True)


@pytest.mark.slow
def test_without_the_extra_the_check_says_first_how_much_it_covers(monkeypatch):
    n = feeder(snapshots=2, ohms=5.0)
    n.loads_t["p_set"] = pd.DataFrame({"demand": [40.0, 90.0]})
    secure(n)
    whole = n.security.check_ac("n-1").states.set_index(["snapshot", "outage"])
    monkeypatch.setattr(engines, "find_spec", lambda _: None)
    monkeypatch.setattr(ac_check, "_FEW_STATES", 1)
    found = n.security.check_ac()
    assert str(found).startswith("Only 3 of 6 states were checked.")
    assert found.states.snapshot.tolist() == [0, 1, 1]
    part = found.states.set_index(["snapshot", "outage"])
    pd.testing.assert_frame_equal(part, whole.loc[part.index], atol=1e-5)


def test_large_tables_keep_their_extremes(monkeypatch):
    n = feeder(ohms=5.0)
    n.add("Line", "L3", bus0="A", bus1="B", r=0.1, x=7, s_nom=100)
    secure(n)
    whole = n.security.check_ac()
    monkeypatch.setattr(ac_check, "_MOST_ROWS", 0)
    reduced = n.security.check_ac()
    assert len(reduced.branches) < len(whole.branches)
    pd.testing.assert_series_equal(
        *(x.branches.groupby("name").ac_loading.max() for x in (whole, reduced))
    )
    assert reduced.buses.v_mag_pu.min() == whole.buses.v_mag_pu.min()


def test_the_check_says_that_it_leaves_interfaces_out():
    n = feeder()
    pypsa_scuc.add_interface(n, "import", {"L1": 1, "L2": 1}, upper=50)
    secure(n)
    assert "Interfaces are not checked" in n.security.check_ac().verdict


@pytest.mark.slow
def test_the_plot_and_the_command_line(tmp_path, capsys):
    n = feeder()
    n.export_to_netcdf(tmp_path / "in.nc")
    secure(n)
    (points,) = n.security.plot.ac().collections
    assert points.get_offsets().max(0).tolist() == pytest.approx([100, hypot(100, 60)], abs=0.01)
    assert main(["solve", str(tmp_path / "in.nc"), "--ac", "-o", str(tmp_path / "out.nc")]) == 4
    assert "In AC no state is overloaded" in capsys.readouterr().out


def sagging():
    """A regulator at B would supply the load's reactive power, and so allow about 100 MW."""
    n = feeder(ohms=1.0)
    return n, secure(n.copy(), ac=True).objective


@pytest.mark.slow
def test_a_unit_that_is_not_built_holds_no_voltage():
    n, without = sagging()
    n.add("Generator", "new", bus="B", p_nom_extendable=True, capital_cost=1e4, control="PV")
    assert secure(n, ac=True).objective == pytest.approx(without, abs=1)
    assert n.security.check_ac().states.v_min.max() < 1


def test_a_regulator_that_is_off_has_no_reactive_range():
    n, without = sagging()
    off = {"committable": True, "stand_by_cost": 1e4, "up_time_before": 0}
    n.add("Generator", "off", bus="B", p_nom=9, control="PV", q_min=-99.0, q_max=99.0, **off)
    assert secure(n, ac=True, reactive_limits=True).objective == pytest.approx(without, abs=1)


def test_a_change_of_control_outdates_the_result_and_pypsas_own_slack_is_named():
    n = feeder()
    secure(n, ac=True)
    n.generators["control"] = ["PQ", "PV"]
    with pytest.warns(pypsa_scuc.SecurityWarning, match="Generator.control"):
        assert n.security.result is None
    n.determine_network_topology()
    with pytest.warns(pypsa_scuc.SecurityWarning, match="'cheap' hold their voltage without"):
        secure(n, ac=True)


def test_buses_of_another_carrier_are_not_passed_unchecked():
    n = feeder()
    n.buses["carrier"] = "electricity"
    with pytest.raises(ValueError, match="carrier 'AC', and so none at: 'A'"):
        secure(n, ac=True)
    secure(n)
    assert "keep their DC loading" in n.security.check_ac().verdict


@pytest.mark.slow
def test_a_comparison_and_a_network_without_branches():
    n = feeder()
    secure(n, ac=True)
    assert n.security.compare().cost.max() == cost(FITS)
    n.remove("Line", ["L1", "L2"])
    secure(n)
    assert n.security.check_ac().states.holds.tolist() == [True]


def test_an_overload_that_a_stop_leaves_is_not_called_incurable(monkeypatch):
    def out_of_time(problem, *_):
        problem.clock.limit = 0
        problem.clock.check()

    monkeypatch.setattr("pypsa_scuc.run.ac_search._committed", out_of_time)
    n = feeder()
    n.loads["p_set"] = 95.0
    n.generators.loc["dear", ["committable", "stand_by_cost", "up_time_before"]] = [True, 70.0, 0]
    result = secure(n, ac=True)
    assert (result.status, result.condition) == ("warning", "time_limit")
    assert "stopped before it had cleared these AC overloads: Line" in result.reason
