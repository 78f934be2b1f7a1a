"""Interfaces, against hand calculations."""

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import AS_IF_LARGE, agrees, assess, secure

from pypsa_scuc import SecurityWarning, add_interface

BOTH = {"L1": 1, "L2": 1}


def two_strong_lines(snapshots=1):
    """150 MW are secure, and cost 1500. Each MW less on the lines costs 40 more."""
    n = grids.two_lines(snapshots=snapshots)
    n.lines["s_nom"] = 200.0
    return n


@pytest.mark.parametrize(("weight", "side"), [(1, "upper"), (-0.5, "lower")])
def test_a_limit_has_a_shadow_price_and_is_listed_as_given(weight, side):
    n = two_strong_lines()
    add_interface(n, "import", dict.fromkeys(BOTH, weight), **{side: 120 * weight})
    agrees(result := secure(n), 1500 + 30 * 40)
    (row,) = result.binding.itertuples()
    assert (row.outage, row.component, row.name) == ("", "Interface", "import")
    expected = [120 * weight, 120 * weight, 40 / abs(weight)]
    assert [row.flow, row.limit, row.shadow_price] == pytest.approx(expected)
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 50])


@pytest.mark.parametrize("tuning", [None, AS_IF_LARGE])
def test_after_an_outage_a_lost_branch_counts_nothing(tuning):
    n = two_strong_lines()
    add_interface(n, "one", {"L1": 1}, upper_emergency=110)
    agrees(result := secure(n, tuning=tuning), 1500 + 40 * 40)
    assert result.binding.outage.tolist() == ["L2"]
    n.global_constraints["lower_emergency"] = 1.0
    assert assess(n)[["outage", "flow", "limit"]].values.tolist() == [["L1", 0, 1]]


def test_a_lost_circuit_counts_nothing_either():
    n = two_strong_lines()
    n.lines["num_parallel"] = 2.0
    add_interface(n, "one", {"L1": 1}, lower_emergency=40, upper_emergency=90)
    # After an outage L1 has one or two of the three circuits that are left.
    agrees(secure(n, single_circuit=True), 1500 + 15 * 40)
    n.global_constraints["lower_emergency"] = 46.0
    assert assess(n, single_circuit=True).flow.tolist() == pytest.approx([45])


@pytest.mark.slow
def test_remedial_action_counts_and_so_does_a_link():
    n = two_strong_lines()
    n.add("Link", "DC", bus0="A", bus1="B", p_nom=100, ramp_limit_corrective=1.0)
    n.generators["ramp_limit_corrective"] = 0.1
    add_interface(n, "all", BOTH | {("Link", "DC"): 1}, upper_emergency=100)
    for method in ("auto", "interdiction"):
        agrees(secure(n, mode="corrective", method=method), 1500 + 20 * 40)


def test_a_soft_limit_is_paid_once_and_reported():
    n = two_strong_lines(snapshots=2)
    price = pd.Series([10, 100], n.snapshots)
    add_interface(n, "import", BOTH, upper=120, upper_emergency=110, overload_cost=price)
    agrees(result := secure(n), 1500 + 40 * 10 + 1500 + 40 * 40)
    assert not result.secure
    assert result.violations.violation.tolist() == pytest.approx([40, 40, 30])
    assert result.costs.overload == pytest.approx(400)
    assert n.security.validate().empty


def test_a_limit_that_cannot_be_kept_is_named():
    n = two_strong_lines()
    add_interface(n, "export", BOTH, lower=160)
    agrees(result := secure(n), None)
    assert result.violations[["name", "violation"]].values.tolist() == [["export", 10]]


def test_a_market_ignores_it_and_a_redispatch_keeps_it():
    n = two_strong_lines()
    add_interface(n, "import", BOTH, upper=120)
    market = n.security.clear_market()
    assert market.objective == pytest.approx(1500)
    broken = market.security.validate()
    assert broken[["component", "name", "violation"]].values.tolist() == [
        ["Interface", "import", 30]
    ]
    solved = market.security.redispatch("n-1")
    assert solved.objective == pytest.approx(30 * 40)
    assert solved.security.redispatch_summary().causes.name.tolist() == ["import"]


@pytest.mark.slow
@pytest.mark.parametrize("folder", [False, True])
def test_interfaces_survive_files_beside_other_constraints(folder, tmp_path):
    n = two_strong_lines(snapshots=3)
    add_interface(n, "a/b, <c>", BOTH, upper=pd.Series([120, np.inf, 100], n.snapshots))
    n.add("GlobalConstraint", "spinning", type="reserve_up", constant=10)
    add_interface(n, "7", {"L1": 1}, upper_emergency=140)
    cost = 3 * 1500 + (30 + 10 + 50) * 40
    agrees(secure(n), cost)
    path = tmp_path / ("csv" if folder else "n.nc")
    (n.export_to_csv_folder if folder else n.export_to_netcdf)(path)
    back = pypsa.Network(path)
    assert set(back.security.result.binding.name) == {"a/b, <c>", "7"}
    back.security.report(tmp_path / "report.html")
    assert "a/b, &lt;c&gt;" in (tmp_path / "report.html").read_text("utf-8")
    agrees(secure(back), cost)
    back.remove("GlobalConstraint", "a/b, <c>")
    agrees(secure(back), 3 * 1500 + 30 * 40)


@pytest.mark.parametrize("how", ["rolling", "chunks", "scenarios first", "scenarios later"])
def test_a_series_of_limits_in_any_kind_of_run(how):
    n = two_strong_lines(snapshots=4)
    if how == "scenarios first":
        n.set_scenarios(["a", "b"])
    add_interface(n, "import", BOTH, upper=[120, 150, 100, 140], upper_emergency=145)
    if how == "scenarios later":
        n.set_scenarios(["a", "b"])
    if how == "rolling":
        n.optimize.optimize_with_rolling_horizon(horizon=2, security="n-1")
    else:
        result = secure(n, tuning=AS_IF_LARGE if how == "chunks" else None)
        assert ("chunks" in result.route) == (how == "chunks")
    assert n.objective == pytest.approx(4 * 1500 + (30 + 5 + 50 + 10) * 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"branches": {"L3": 1}}, "'I' names Line 'L3', which does not exist"),
        ({"branches": {("Generator", "dear"): 1}}, "but only 'Line'"),
        ({"branches": ["L1"]}, "dict of branches and weights"),
        ({"branches": {"L1": np.nan}}, "finite weight for 'L1'"),
        ({"branches": {"L1": 1, ("Line", "L1"): 1}}, "'L1' twice"),
        ({"upper": 10, "lower": [0, 20]}, "limits cross.*'I'"),
        ({"upper_emergency": -1, "lower_emergency": 1}, "limits cross.*'I'"),
        ({"upper": pd.Series([1.0])}, "upper of the interface 'I'.*no gaps"),
        ({"lower": "low"}, "lower of the interface 'I'"),
        ({"overload_cost": -1}, "negative.*'I'"),
    ],
)
def test_a_bad_interface_is_refused_and_leaves_nothing(arguments, message):
    n = two_strong_lines(snapshots=2)
    with pytest.raises(ValueError, match=message):
        add_interface(n, "I", **{"branches": BOTH} | arguments)
    assert n.global_constraints.empty


def test_what_changes_later_is_refused_too():
    n = two_strong_lines(snapshots=2)
    add_interface(n, "I", BOTH, upper=[100, 100])
    with pytest.raises(ValueError, match="named 'I' already"):
        add_interface(n, "I", BOTH)
    with pytest.raises(ValueError, match=r"transmission_losses: Interface 'I'"):
        n.optimize(security="n-1", transmission_losses=2)
    n.global_constraints_t["upper"].iloc[1] = np.nan
    with pytest.raises(ValueError, match="upper has gaps for the interfaces: 'I'"):
        secure(n)
    n.global_constraints_t["upper"].iloc[1] = 100
    n.remove("Line", "L2")
    with pytest.raises(ValueError, match="'I' names Line 'L2', which does not exist"):
        secure(n)


def test_a_series_for_other_snapshots_is_refused():
    n = two_strong_lines(2)
    add_interface(n, "import", BOTH, upper=pd.Series(60.0, n.snapshots))
    n.set_snapshots(pd.date_range("2031", periods=2, freq="h"))
    with pytest.raises(ValueError, match="upper has gaps for the interfaces: 'import'"):
        secure(n)
    with pytest.warns(SecurityWarning, match="'idle' has no limit"):
        add_interface(n, "idle", BOTH)


def test_an_emergency_limit_counts_in_the_cost_of_contingencies():
    n = two_strong_lines()
    add_interface(n, "import", BOTH, upper_emergency=100)
    secure(n)
    assert n.security.settlement().totals.contingency_congestion_cost == pytest.approx(50 * 40)
    assert n.global_constraints.upper_emergency.tolist() == [100]
