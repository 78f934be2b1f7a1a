"""`n.security.validate`, and the same check before every "ok"."""

import grids
import pytest
from helpers import agrees, plain, secure

from pypsa_scuc import compat
from pypsa_scuc.model import unit_rows


@pytest.fixture(scope="module")
def solved():
    n = grids.two_lines(load=[150, 60, 150], snapshots=3)
    n.generators["committable"] = True
    n.generators.loc["dear", ["p_min_pu", "stand_by_cost"]] = 0.1, 5
    n.add("StorageUnit", "battery", bus="B", p_nom=10, efficiency_store=0.9)
    n.add("Store", "tank", bus="B", e_nom=5)
    n.add("Link", "cable", bus0="A", bus1="B", p_nom=10, efficiency=0.9)
    secure(n)
    return n


@pytest.mark.slow
def test_a_secure_and_a_plain_dispatch_hold(solved):
    assert solved.security.validate().empty
    assert plain(solved).security.validate().empty


@pytest.mark.parametrize(
    ("table", "attr", "name", "change", "rule"),
    [
        ("generators", "p", "cheap", 2, "balance"),
        ("links", "p1", "cable", 2, "conversion"),
        ("storage_units", "state_of_charge", "battery", -2, "storage_balance"),
        ("stores", "e", "tank", -2, "storage_balance"),
        ("generators", "status", "cheap", -0.25, "status"),
    ],
)
def test_a_changed_result_is_named(solved, table, attr, name, change, rule):
    n = solved.copy()
    getattr(n, f"{table}_t")[attr].loc[1, name] += change
    broken = n.security.validate().query("rule == @rule and snapshot == 1")
    assert broken.violation.max() == pytest.approx(abs(change))


@pytest.mark.parametrize(
    ("table", "attr", "name", "value", "rule"),
    [
        ("generators", "p_max_pu", "cheap", 0.2, "output_limit"),
        ("generators", "ramp_limit_down", "cheap", 0.01, "ramp_limit_down"),
        ("generators", "ramp_limit_up", "cheap", 0.01, "ramp_limit_up"),
        ("generators", "min_down_time", "dear", 2, "min_down_time"),
        ("generators", "e_sum_max", "cheap", 10, "energy_sum"),
        ("generators", "marginal_cost", "cheap", 11, "cost"),
        ("lines", "s_nom", "L1", 40, "rating"),
        ("stores", "e_nom", "tank", 1, "storage_level"),
    ],
)
def test_a_tightened_input_is_named(solved, table, attr, name, value, rule):
    n = solved.copy()
    getattr(n, table).loc[name, attr] = value
    assert rule in set(n.security.validate().rule)


def test_a_flow_around_a_loop_is_named(solved):
    n = solved.copy()
    n.lines_t.p0.loc[1] += [2, -2]
    n.lines_t.p1.loc[1] -= [2, -2]
    broken = n.security.validate()
    assert list(broken.rule) == ["flow", "flow"]
    assert list(broken.violation) == pytest.approx([2, 2])


def test_a_network_without_results_is_refused():
    with pytest.raises(ValueError, match="dispatch"):
        grids.two_lines().security.validate()


def ramping_unit():
    n = grids.two_lines(load=[10, 70], snapshots=2)
    n.generators.loc["cheap", ["committable", "ramp_limit_up", "ramp_limit_start_up"]] = (
        True,
        0.1,
        0.1,
    )
    return n


@pytest.mark.slow
def test_a_fault_in_our_rows_is_mended_by_pypsas(monkeypatch):
    add_to = unit_rows.UnitRows.add_to

    def without_ramps(self, program, *rest):
        first = program.rows
        add_to(self, program, *rest)
        program.release(list(range(first, program.rows)))

    monkeypatch.setattr(unit_rows.UnitRows, "add_to", without_ramps)
    agrees(secure(ramping_unit()), (10 + 40) * 10 + 30 * 50)


@pytest.mark.slow
def test_a_schedule_that_stays_invalid_is_never_ok(monkeypatch):
    assign = type(grids.EMPTY.optimize).assign_solution

    def with_an_error(self, *args, **kwargs):
        assign(self, *args, **kwargs)
        compat.network_of(self).generators_t.p["dear"] += 1

    monkeypatch.setattr(type(grids.EMPTY.optimize), "assign_solution", with_an_error)
    n = ramping_unit()
    result = secure(n)
    assert (result.status, result.condition) == ("warning", "other")
    assert "'balance'" in result.reason
    assert n.generators_t.p.empty


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        # 50 MW of overload on each line, at 2, beat the dear unit.
        ({"overload_cost": 2}, 150 * 10 + 2 * 50 * 2),
        # After either outage, at half the weight, 50 MW are shed at B and spilt at A.
        ({"mode": "corrective", "ramp_factor": 0, "shed_cost": 2}, 150 * 10 + 100 * 2),
    ],
)
def test_penalties_in_the_overlap_of_a_window_pass_the_check(options, cost):
    n = grids.two_lines(snapshots=3)
    n.optimize.optimize_with_rolling_horizon(horizon=2, overlap=1, security=options)
    assert n.objective == pytest.approx(3 * cost)
    assert n.security.validate().empty
