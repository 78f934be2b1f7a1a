"""pandapower nets, against pandapower's own power flow and optimiser."""

import copy
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import NEW_PYPSA, secure

from pypsa_scuc import attach_profiles, attach_units, from_pandapower, read_case, to_pandapower
from pypsa_scuc.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore:Conversion:pypsa_scuc.SecurityWarning", "ignore:::pandapower"
)


@pytest.fixture
def pp():
    if NEW_PYPSA:
        pytest.skip("pandapower goes with PyPSA 1.2.4")
    pytest.importorskip("pandapower.networks")
    return sys.modules["pandapower"]


def their_flows(n, net):
    """The flow at bus0 of each branch of n, from the results on the net."""
    flows = {}
    for c in ("Line", "Transformer"):
        table = n.components[c].static
        for name, source, index in zip(
            table.index, table.get("source_table", []), table.get("source_index", [])
        ):
            side = name.split()[-1]
            column = {"trafo": "p_hv_mw", "trafo3w": f"p_{side}_mw"}.get(source, "p_from_mw")
            sign = -1 if source == "trafo3w" and side != "hv" else 1
            flows[c, name] = sign * np.nan_to_num(net[f"res_{source}"].at[index, column])
    return pd.Series(flows)


def flow_error(pp, net, outages=0):
    """The largest difference beyond 1e-6 of the flow, intact and after some outages."""
    from pypsa_scuc import Security
    from pypsa_scuc.results.assessment import stored_dispatches

    n = from_pandapower(net)
    (stored,) = stored_dispatches(n, Security(outages=[]), n.snapshots)
    grid, worst = stored.contingencies.grid, 0
    whole = np.flatnonzero(~grid.topology.disconnects(np.arange(len(grid.branches))[:, None]))
    for lost in [None, *np.random.default_rng(0).permutation(whole)[:outages]]:
        after, ours = copy.deepcopy(net), stored.schedule.flows[0]
        if lost is not None:
            row = n.components[grid.branches[lost][0]].static.loc[grid.branches[lost][1]]
            if row.source_table in ("trafo3w", "switch"):
                continue
            after[row.source_table].loc[row.source_index, "in_service"] = False
            ours = ours + ours[lost] * grid.factors.lodf(np.array([[lost]]), np.ones((1, 1)))[0, 0]
        pp.rundcpp(after)
        if len(after.ext_grid) > 1 and lost is not None:
            continue
        theirs = their_flows(n, after)[grid.branches].to_numpy()
        worst = max(worst, (np.abs(ours - theirs) - 1e-6 * np.abs(theirs)).max())
    return worst


def every_element(pp):
    net = pp.networks.example_multivoltage()
    hv = net.line.from_bus[0], net.line.to_bus[1]
    pp.create_motor(net, hv[0], 3, 0.9, efficiency_percent=90, loading_percent=80, scaling=0.5)
    pp.create_ward(net, hv[1], 2, 1, 1.5, 0)
    pp.create_shunt(net, hv[1], 1, p_mw=0.3, step=2, max_step=2, vn_kv=100)
    pp.create_storage(net, hv[0], -2, 10, scaling=0.7)
    pp.create_storage(net, hv[1], 1, 10, soc_percent=50, controllable=True, min_p_mw=-3, max_p_mw=3)
    pp.create_dcline(net, *hv, 5, 2, 0.1, 1, 1)
    pp.create_switch(net, hv[0], bus := pp.create_bus(net, 110), "b", z_ohm=0.5)
    pp.create_load(net, bus, 4, name=7)
    pp.create_load(net, pp.create_bus(net, 110), 9)
    net.line.loc[0, "parallel"] = 2
    net.trafo.loc[0, "tap_pos"] = 2
    net.load.loc[:1, "name"] = "twin"
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["every element", "case89pegase", "mv_oberrhein", "create_cigre_network_hv"]
)
def test_flows_equal_rundcpp(pp, case):
    net = every_element(pp) if case == "every element" else getattr(pp.networks, case)()
    before = copy.deepcopy(net)
    assert flow_error(pp, net, outages=4) < 1e-4
    assert pp.toolbox.nets_equal(net, before)


def test_a_three_winding_transformer_is_one_outage(pp):
    n = from_pandapower(every_element(pp))
    assert n.transformers.outage_group.dropna().tolist() == ["trafo3w 0"] * 3
    assert "impedance 0" in n.meta["conversion"]["notes"]["have no real rating and are unmonitored"]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["case9", "case30", "case39", "case118"])
def test_cost_equals_rundcopp(pp, case):
    net = getattr(pp.networks, case)()
    n = from_pandapower(net)
    pp.rundcopp(net)
    report = n.meta["conversion"]
    excess = secure(n, outages=[]).objective + report["constant_cost"] - net.res_cost
    assert -1e-6 * net.res_cost <= excess <= report["linearisation_error"] < 0.02 * net.res_cost


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_a_secure_schedule_with_a_phase_shift_replays_in_pandapower(pp, mode):
    net = pp.networks.case39()
    net.trafo.loc[net.trafo.index[net.trafo.hv_bus == 11][0], "shift_degree"] = 4.0
    net.line["max_i_ka"] *= 1.15
    n = from_pandapower(net)
    attach_profiles(n, pd.DataFrame({"load_factor": [0.7, 0.85]}))
    with pytest.warns(UserWarning, match="Typical"):
        attach_units(n, typical=True)
    result, worst = secure(n, mode=mode, gap=1e-3), 0
    assert result.secure
    for outage in {*n.lines.index[::6], *result.binding.outage} - {"", *result.skipped.outage}:
        pp.rundcpp(state := to_pandapower(n, net, 1, outage))
        worst = max(
            worst, state.res_line.loading_percent.max(), state.res_trafo.loading_percent.max()
        )
    assert worst == pytest.approx(100, abs=1e-3)
    pp.runpp(state := to_pandapower(n, net, 1))
    assert state.res_load.p_mw.sum() == pytest.approx(0.85 * net.load.p_mw.sum())


def test_time_series_and_piecewise_costs(pp):
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    net = pp.create_empty_network()
    bus = pp.create_bus(net, 110, geodata=(3, 4))
    pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=100)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 20, 10], [20, 100, 30]])
    pp.create_load(net, bus, 1, scaling=0.5)
    pp.create_sgen(net, bus, 1)
    ConstControl(
        net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [10.0, 50]})), scale_factor=2
    )
    n = from_pandapower(net, {("sgen", "p_mw"): pd.DataFrame({0: [4.0, 5]})})
    assert secure(n).objective == pytest.approx(60 + 200 + 25 * 30)
    assert n.buses[["x", "y"]].to_numpy().tolist() == [[3, 4]]


@pytest.mark.slow
def test_refusing_or_dropping_and_files(pp, tmp_path):
    net = pp.networks.case9()
    pp.create_asymmetric_load(net, 4, p_a_mw=1)
    with pytest.raises(ValueError, match=r"'asymmetric_load 0'.*drop="):
        from_pandapower(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert (
        main(
            [
                "convert",
                str(tmp_path / "net.json"),
                "--drop",
                "asymmetric_load",
                "-o",
                str(tmp_path / "n.nc"),
            ]
        )
        == 0
    )
    pp.to_excel(pp.networks.case9(), str(tmp_path / "net.xlsx"))
    for name in ("n.nc", "net.xlsx"):
        assert read_case(tmp_path / name)[0].loads.p_set.sum() == pytest.approx(315)


def test_advice_instead_of_a_traceback(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(ImportError, match=r"PyPSA 1\.2\.4.*pypsa_scuc\[pandapower\]"):
        from_pandapower("net.json")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["case30", "example_multivoltage"])
def test_ac_check_is_pandapowers_own_power_flow(pp, case):
    net = getattr(pp.networks, case)()
    n = from_pandapower(net)
    secure(n, outages=[n.lines.index[0]], overload_cost=1000)
    found = n.security.check_ac(n.lines.index[0], net=net)
    after = to_pandapower(n, net, outage=n.lines.index[0])
    with pytest.raises(ValueError, match="outage names 3, which is none of the outages"):
        to_pandapower(n, net, outage=3)
    pp.runpp(after, calculate_voltage_angles=True)
    state = found.states.iloc[1]
    assert (state.converged, state.v_min) == (True, pytest.approx(after.res_bus.vm_pu.min()))
    own = found.branches.query("outage != '' and component == 'Transformer'").ac_loading
    theirs = [*after.res_trafo.loading_percent, *after.res_trafo3w.loading_percent]
    assert max([0, *own]) == pytest.approx(max([0, *theirs]) / 100, rel=0.08)
    net.load["q_mvar"] = 1e4
    assert not n.security.check_ac([], net=net).states[["converged", "holds"]].any(axis=None)


def pair(pp):
    """Two equal lines, and a load of 100 MW at their far end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 1, 0.01, 1.0, 0, 1.0)
    pp.create_load(net, 1, 100)
    return net


def test_the_replay_follows_external_grids_wards_and_assets_taken_out(pp):
    net = pair(pp)
    for bus, price in ((0, 10), (1, 50)):
        pp.create_poly_cost(
            net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=110), "ext_grid", price
        )
    pp.create_ward(net, 1, 40, 0, 0, 0)
    pp.create_sgen(net, 1, 60)
    n = from_pandapower(net)
    attach_profiles(n, pd.DataFrame({"load_factor": [0.5, 1.2]}))
    n.remove("Generator", "sgen 0")
    n.lines.loc["line 1", "active"] = False
    secure(n, outages=[])
    pp.rundcpp(state := to_pandapower(n, net, 1))
    assert state.res_line.p_from_mw.tolist() == pytest.approx([110, 0])
    assert state.res_gen.p_mw.tolist() == pytest.approx([1.2 * 140 - 110])


@pytest.mark.parametrize("limits", [{}, {"max_p_mw": 200}])
def test_costs_of_an_unlimited_external_grid_and_of_a_fixed_unit(pp, limits):
    net = pair(pp)
    pp.create_pwl_cost(
        net, pp.create_ext_grid(net, 0, **limits), "ext_grid", [[0, 50, 10], [50, 200, 30]]
    )
    pp.create_poly_cost(net, pp.create_gen(net, 1, 40, controllable=False), "gen", 50)
    assert secure(from_pandapower(net), outages=[]).objective == pytest.approx(500 + 300 + 2000)


def test_a_slack_of_our_choice_keeps_its_limits_and_idle_profiles_are_reported(pp):
    net = pair(pp)
    pp.create_gens(net, [0, 1], [10, 90], controllable=False)
    n = from_pandapower(net, {("gen", "max_p_mw"): pd.DataFrame({1: [5.0, 15.0]})})
    assert n.generators.p_nom.tolist() == [10, 90]
    assert list(n.meta["conversion"]["notes"].values()) == [["gen 1"]]


def test_one_of_two_parallel_transformers_can_fail(pp):
    net = pair(pp)
    pp.create_ext_grid(net, 0)
    low = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 1, low, "40 MVA 110/20 kV", parallel=2)
    pp.create_load(net, low, 70)
    found = from_pandapower(net).security.assess({"single_circuit": True})
    assert found.violation.tolist() == pytest.approx([30])


def test_a_corrective_phase_shift_goes_back_into_the_net(pp):
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 380), pp.create_bus(net, 220)
    pp.create_poly_cost(net, pp.create_ext_grid(net, high), "ext_grid", 10)
    pp.create_load(net, low, 150)
    for rating in (100, 100, 60):
        pp.create_transformer_from_parameters(
            net, high, low, rating, 380, 220, 0, rating / 10, 0, 0
        )
    n = from_pandapower(net)
    n.transformers["phase_shift_corrective"] = [0, 0, 5.0]
    assert secure(n, mode="corrective", outages=[("Transformer", "trafo 0")]).secure
    state = to_pandapower(n, net, outage="trafo 0")
    pp.rundcpp(state)
    assert state.res_trafo.p_hv_mw.tolist() == pytest.approx([0, 90, 60], abs=1e-3)
