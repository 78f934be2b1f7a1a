"""Busbar faults, couplers and spare circuits, against hand calculations."""

import grids
import numpy as np
import pytest
from helpers import agrees, assess, secure

import pypsa_scuc

CORRECTIVE = {"mode": "corrective"}


def with_substation():
    """A third path leads through bus C, in two lines whose reactances sum to that of one."""
    n = grids.two_lines(load=250)
    n.add("Bus", "C")
    n.add("Line", ["AC", "CB"], bus0=["A", "C"], bus1=["C", "B"], x=0.05, s_nom=100)
    return n


def test_a_bus_where_only_branches_meet_needs_no_action():
    n = with_substation()
    agrees(result := secure(n, outages=[("Bus", "C")]), 200 * 10 + 50 * 50)
    assert set(result.binding.outage) == {"C"}
    with pytest.raises(ValueError, match="nothing replaces in preventive mode: 'A', 'B'"):
        secure(n, outages="buses")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "extensive", "interdiction"])
def test_the_load_of_a_dead_bus_is_lost_with_all_its_assets(method, tmp_path):
    n = with_substation()
    n.loads.p_set = 100.0
    n.add("Load", "town", bus="C", p_set=50)
    n.add("Store", "store", bus="C", e_nom=5, e_initial=5)
    n.add("Generator", "local", bus="C", p_nom=50, marginal_cost=20)
    n.generators["ramp_limit_corrective"] = [0.1, 0, 0]
    # The cheap unit can fall by 30 MW, so C may take no more from the grid, and makes 15 itself.
    result = secure(n, outages=[("Bus", "C")], method=method, **CORRECTIVE)
    agrees(result, 130 * 10 + 15 * 20)
    assert result.secure
    steps = result.playbook[["action", "name", "power"]].values.tolist()
    assert steps == [["lost", "town", 50], ["redispatch", "cheap", pytest.approx(-30)]]
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 10, 20])
    if method == "auto":
        assert n.security.playbook("C").action.tolist() == ["lost", "redispatch"]
        assert n.security.check_ac("C").states.dc_loading.iloc[-1] == pytest.approx(0.5)
        n.security.report(tmp_path / "report.html")
        assert "lost 50.0 at town" in (tmp_path / "report.html").read_text("utf-8")


def test_what_a_busbar_fault_cuts_off_follows_islanding():
    n = with_substation()
    n.add("Bus", "spur")
    n.add("Line", "L3", bus0="C", bus1="spur", x=0.1, s_nom=100)
    n.add("Load", "far", bus="spur", p_set=10)
    criterion = {"outages": [("Bus", "C"), ("Bus", "spur")], **CORRECTIVE}
    assert secure(n, **criterion).skipped.outage.tolist() == ["C"]
    agrees(secure(n, islanding="enforce", **criterion), None)


def test_a_bus_named_like_a_line_renames_no_other_outage():
    n = with_substation()
    n.add("Bus", "L1")
    n.add("Line", "L4", bus0="A", bus1="L1", x=0.1, s_nom=1)
    n.generators_t.p = n.get_switchable_as_dense("Generator", "p_nom") * [250 / 300, 0]
    assert set(assess(n, outages=["L1", ("Bus", "C")]).outage) == {"L1", "Bus C"}


def double_busbar():
    """Bus B is split in two. L1 ends at B, and L2 and the load at B2, behind a coupler."""
    n = grids.two_lines()
    n.lines["s_nom"] = 200.0
    n.add("Bus", "B2")
    n.lines.loc["L2", "bus1"] = n.loads["bus"] = n.generators.loc["dear", "bus"] = "B2"
    n.add("Line", "coupler", bus0="B", bus1="B2", x=0, s_nom=60)
    return n


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_coupler_carries_what_the_balances_leave(method):
    n = double_busbar()
    agrees(secure(n, outages=[], method=method), 120 * 10 + 30 * 50)
    assert n.lines_t.p0.iloc[0].tolist() == pytest.approx([60, 60, 60])
    assert n.buses_t.v_ang.B[0] == pytest.approx(n.buses_t.v_ang.B2[0])
    assert n.security.check_ac([]).states.dc_loading[0] == pytest.approx(1, abs=1e-4)
    n.lines.loc["L2", "s_nom"] = 100.0
    agrees(secure(n, outages=["coupler"], method=method), 100 * 10 + 50 * 50)


def test_opening_a_coupler_splits_the_busbar():
    n = double_busbar()
    n.add("Line", "L3", bus0="A", bus1="B2", x=0.1, s_nom=200)
    n.generators["ramp_limit_corrective"] = 0.0
    agrees(secure(n, outages=["L3"], **CORRECTIVE), 120 * 10 + 30 * 50)
    result = secure(n, outages=["L3"], switching=1, switchable=["coupler"], **CORRECTIVE)
    agrees(result, 1500)
    assert result.playbook[["action", "name"]].values.tolist() == [["open", "coupler"]]


def test_a_loop_of_couplers_is_refused():
    n = double_busbar()
    n.add("Bus", "B3")
    n.add("Line", ["second", "spur"], bus0="B", bus1=["B2", "B3"], x=0, s_nom=60)
    with pytest.raises(ValueError, match=r"form a loop: Line 'coupler', Line 'second'\."):
        secure(n)


def with_spare():
    n = grids.two_lines()
    n.add("Line", "spare", bus0="A", bus1="B", x=0.1, s_nom=70, active=False)
    n.generators["ramp_limit_corrective"] = 0.0
    return n, CORRECTIVE | {"switching": 1, "switchable": ["spare"]}


@pytest.mark.parametrize("method", ["auto", "extensive", "hybrid"])
def test_a_spare_closes_within_its_own_rating(method):
    n, criterion = with_spare()
    agrees(result := secure(n, method=method, **criterion), 140 * 10 + 10 * 50)
    assert result.playbook[["action", "name"]].values.tolist() == [["close", "spare"]] * 2
    assert (result.contingencies, n.lines_t.p0.spare[0]) == (2, 0)
    assert not n.lines.active.spare
    assert n.security.check_ac("L1").states.dc_loading.tolist() == pytest.approx([0.7, 1])


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_spare_can_take_the_place_of_a_bridge(method):
    n, criterion = with_spare()
    n.remove("Line", "L2")
    agrees(secure(n, islanding="enforce", method=method, **criterion), 70 * 10 + 80 * 50)
    n.remove("Line", "L1")
    with pytest.raises(ValueError, match=r"join two sub-networks.*Line 'spare'"):
        secure(n, **criterion)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pandapower", "ignore:Conversion")
def test_named_switches_of_a_pandapower_net_become_couplers():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    a, b, c, d = pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, a)
    pp.create_load(net, c, 30)
    for end, length in ((b, 10), (c, 20)):
        pp.create_line_from_parameters(net, a, end, length, 0.01, 0.4, 0, 1)
    pp.create_switch(net, b, c, "b", name="main", in_ka=0.5)
    pp.create_switch(net, c, d, "b")
    assert len(pypsa_scuc.from_pandapower(net).buses) == 2
    n = pypsa_scuc.from_pandapower(net, couplers=["main"])
    assert (len(n.buses), n.lines.x.main) == (3, 0)
    assert n.lines.s_nom.main == pytest.approx(np.sqrt(3) * 110 * 0.5)
    assert secure(n).contingencies == 3
    # Two thirds take the shorter line.
    assert n.lines_t.p0.main.iloc[0] == pytest.approx(20)
    loading = n.security.check_ac([], net=net).branches.set_index("name").dc_loading
    assert loading.main == pytest.approx(20 / n.lines.s_nom.main, rel=1e-3)
    assert pypsa_scuc.to_pandapower(n, net, outage="main").switch.closed.tolist() == [False, True]
    net.switch.loc[0, "closed"] = False
    n = pypsa_scuc.from_pandapower(net, couplers=[0])
    criterion = {"islanding": "enforce", "switching": 1, "switchable": ["main"], **CORRECTIVE}
    assert secure(n, **criterion).secure
    assert pypsa_scuc.to_pandapower(n, net, outage="line 1").switch.closed.all()
    with pytest.raises(ValueError, match="couplers names 7"):
        pypsa_scuc.from_pandapower(net, couplers=[7])


@pytest.mark.parametrize(("room", "cost"), [(50, None), (55, 55 * 10)])
def test_a_link_to_a_dead_bus_stops_with_its_loss(room, cost):
    """The link takes 55 MW for a load of 44, and the unit must give up all 55."""
    n = grids.two_lines(load=0)
    n.add("Bus", "C")
    n.add("Line", "AC", bus0="A", bus1="C", x=0.1, s_nom=200)
    n.add("Link", "DC", bus0="A", bus1="C", p_nom=100, p_min_pu=0.55, efficiency=0.8)
    n.add("Load", "town", bus="C", p_set=44)
    n.generators["ramp_limit_corrective"] = [room / n.generators.p_nom["cheap"], 0]
    agrees(secure(n, outages=[("Bus", "C")], **CORRECTIVE), cost)


def test_a_line_whose_reactance_was_forgotten_is_named():
    n = grids.two_lines()
    n.add("Line", "forgotten", bus0="A", bus1="B", r=0.01, s_nom=100)
    with pytest.warns(pypsa_scuc.SecurityWarning, match="'forgotten' have x = 0"):
        secure(n)
