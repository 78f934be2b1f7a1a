"""The converted AC data and the power flows, against pandapower's own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import secure

from pypsa_scuc import from_pandapower, read_case, to_pandapower

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")


def their_worst(n, net, outages, snapshot=None, **options):
    """Return the results of ``run_contingency`` for some lines and transformers."""
    from pandapower.contingency import run_contingency

    state = to_pandapower(n, net, snapshot)
    for table in ("line", "trafo", "trafo3w"):
        state[table]["max_loading_percent"] = 100.0
    lost = pd.concat([n.lines, n.transformers]).loc[outages].groupby("source_table").source_index
    cases = {table: {"index": own.to_numpy(int)} for table, own in lost}
    return run_contingency(state, cases, numba=False, **options)


def agrees_with_them(n, net, **options):
    found = n.security.check_ac()
    sources = pd.concat([n.lines, n.transformers]).source_table
    solved = found.states.outage[found.states.converged]
    outages = [x for x in solved if sources.get(x) in ("line", "trafo")]
    outages = outages[:: 1 + len(outages) // 15]
    theirs = their_worst(n, net, outages, **options)
    ours = found.branches[found.branches.outage.isin(outages)].groupby("name").ac_loading.max()
    for table, static in (("line", n.lines), ("trafo", n.transformers)):
        own = static[static.get("source_table", static.bus0) == table]
        own = own[own.active & np.isfinite(own.s_nom * own.s_max_pu)]
        if len(own):
            percent = pd.Series(theirs[table]["max_loading_percent"], theirs[table]["index"])
            expected = percent[own.source_index].to_numpy() / 100 / own.s_max_pu
            assert ours[own.index].tolist() == pytest.approx(expected.tolist(), abs=1e-4)
    buses = n.buses[n.buses.source_table == "bus"].source_index
    lowest = found.buses[found.buses.outage.isin(outages)].groupby("bus").v_mag_pu.min()
    expected = pd.Series(theirs["bus"]["min_vm_pu"], theirs["bus"]["index"])[buses].tolist()
    assert lowest[buses.index].tolist() == pytest.approx(expected, abs=1e-4, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "case9",
        "example_multivoltage",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("case24_ieee_rts", "case39", "case89pegase")
        ),
    ],
)
def test_loadings_and_voltages(case):
    import pandapower.networks

    net = getattr(pandapower.networks, case)()
    n = from_pandapower(net)
    secure(n, overload_cost=1000)
    agrees_with_them(n, net)


@pytest.mark.slow
def test_reactive_limits():
    import pandapower.networks

    net = pandapower.networks.case9()
    net.gen[["min_q_mvar", "max_q_mvar"]] = [-10.0, 15.0]
    net.ext_grid["max_p_mw"] = np.nan
    net.poly_cost["cp2_eur_per_mw2"] = 0.0
    n = from_pandapower(net)
    secure(n, reactive_limits=True, overload_cost=1000)
    agrees_with_them(n, net, enforce_q_lims=True)
    free = n.security.check_ac(security="n-1").states.v_min
    assert (free - n.security.check_ac().states.v_min).max() > 0.01


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, 0, 0.97)
    pp.create_load(net, 1, 120, 10)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], 20, 0.05, 0.4, 10, 0.52)
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=100)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "sgen", 50)
    return net


@pytest.mark.slow
def test_a_day_with_reactive_profiles_is_secure_for_pandapower():
    net = feeder()
    profiles = {
        ("load", "q_mvar"): pd.DataFrame({0: [0.0, 50.0]}),
        ("ext_grid", "vm_pu"): pd.DataFrame({0: [0.95, 1.02]}),
    }
    n = from_pandapower(net, profiles)
    assert secure(n, ac=True).secure
    for t, reactive in enumerate([0, 50]):
        assert to_pandapower(n, net, t).load.q_mvar[0] == reactive
        worst = their_worst(n, net, n.lines.index, t)["line"]["max_loading_percent"].max()
        assert 99.4 < worst < 100.5


@pytest.mark.slow
def test_a_bus_keeps_its_voltage_while_another_unit_there_runs():
    net = feeder()
    pp.create_gen(net, 1, 0, 1.01, min_p_mw=10, max_p_mw=50)
    pp.create_poly_cost(net, 0, "gen", 900)
    n = from_pandapower(net)
    n.generators.loc["gen 0", "committable"] = True
    secure(n)
    assert n.generators_t.status["gen 0"].item() == 0
    assert n.security.check_ac().buses.v_mag_pu.max() == pytest.approx(1.01)
    agrees_with_them(n, net)


def test_a_net_gives_the_ac_data_that_an_older_conversion_lacks():
    net = feeder()
    n = from_pandapower(net)
    secure(n)
    expected = n.security.check_ac().states
    n.loads["q_set"] = 0.0
    n.buses["v_mag_pu_set"] = 1.0
    n.generators.drop(columns=["q_min", "q_max"], inplace=True)
    with pytest.warns(UserWarning, match="converted without its reactive power"):
        n.security.check_ac()
    pd.testing.assert_frame_equal(n.security.check_ac(net=net).states, expected)


@pytest.mark.slow
def test_a_matpower_case_keeps_its_ac_data(tmp_path):
    import pandapower.networks
    from pandapower.converter.matpower import to_mpc

    net = pandapower.networks.case14()
    with warnings.catch_warnings(action="ignore"):
        to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    voltages = []
    for n in (from_pandapower(net), read_case(tmp_path / "case.mat")[0]):
        secure(n, outages=[])
        voltages.append(n.security.check_ac().buses.v_mag_pu.tolist())
    assert voltages[1] == pytest.approx(voltages[0], abs=1e-4)


def test_the_static_values_of_the_given_net_stay():
    net = feeder()
    pp.create_gen(net, 1, 0, 0.0, in_service=False)
    n = from_pandapower(net)
    secure(n)
    net.load["q_mvar"] = 33.0
    net.ext_grid["vm_pu"] = 1.05
    state = to_pandapower(n, net)
    assert (state.load.q_mvar[0], state.ext_grid.vm_pu[0]) == (33, 1.05)
