"""Nets that have come from SimBench, or through MATPOWER's format."""

import pandas as pd
import pytest
from helpers import secure
from tables import case_text, demand, write

from pypsa_scuc import SecurityWarning, attach_units, from_pandapower, read_case

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::FutureWarning")


@pytest.fixture
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300)
    pp.create_load(net, 1, 70, name="town")
    pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 1, max_loading_percent=100)
    for name in (1, 2):
        pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=50, controllable=True, name=name)
    for table, index, price in (("ext_grid", 0, 20), ("gen", 0, 30), ("gen", 1, 40)):
        pp.create_poly_cost(net, index, table, price)
    return net


def test_a_name_comes_before_an_index(net):
    n = from_pandapower(net)
    attach_units(n, pd.DataFrame({"name": [1], "marginal_cost": [5]}))
    assert n.generators.marginal_cost[["gen 0", "gen 1"]].tolist() == [5, 40]


def test_simbench_schedules_and_empty_tables(net):
    net.gen["controllable"] = None
    profiles = {("gen", "p_mw"): pd.DataFrame({0: [1.0, 2]}), ("storage", "p_mw"): pd.DataFrame()}
    with pytest.warns(SecurityWarning, match="'gen 0' are dispatched up to max_p_mw"):
        n = from_pandapower(net, profiles)
    assert n.generators.p_nom["gen 0"] == 50
    assert n.generators_t.p_max_pu.empty
    assert demand(n) == [70, 70]


@pytest.mark.slow
def test_through_matpowers_format(net, tmp_path):
    from pandapower.converter.matpower import from_mpc, to_mpc

    to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    n, _ = read_case(tmp_path / "net.mat")
    assert secure(n, outages=[]).objective == pytest.approx(70 * 20)
    text = case_text(rating=30).replace("1 0 110", "1 0 220", 1).replace("; ", ";\n")
    text = text.replace("[", "[\n").replace("];", ";\n];")
    with pytest.warns(SecurityWarning, match="rated by sn_mva"):
        n = from_pandapower(from_mpc(str(write(tmp_path / "grid.m", text))))
    assert secure(n, outages=[]).objective == pytest.approx(60 * 20 + 40 * 50)


def test_the_limit_after_an_outage_is_read(net):
    pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 1, max_loading_percent=100)
    net.line["max_loading_percent"] = 20
    net.line["max_loading_percent_nminus1"] = [30, 50]
    n = from_pandapower(net)
    # The first line alone may carry 30% of sqrt(3) * 110 MW, and the unit at 30 covers the rest.
    imported = 0.3 * 3**0.5 * 110
    assert secure(n).objective == pytest.approx(20 * imported + 30 * (70 - imported))
