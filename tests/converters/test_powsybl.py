"""Exchange formats, against pypowsybl's own power flows on its example networks."""

import gzip
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import NEW_PYPSA, assess, secure

from pypsa_scuc import SecurityWarning, attach_units, from_powsybl, read_case
from pypsa_scuc.files import write_network

pp = pytest.importorskip("pypowsybl")
from oracles.powsybl_flows import largest_difference  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Conversion:pypsa_scuc.SecurityWarning")
CGMES_3 = {"iidm.export.cgmes.cim-version": "100"}
FORMATS = {
    "xiidm": ("grid.xiidm", "XIIDM", {}),
    "raw": ("grid.raw", "PSS/E", {}),
    "cgmes 2.4.15": ("grid.zip", "CGMES", {}),
    "cgmes 3": ("grid.zip", "CGMES", CGMES_3),
}
UCTE = """##C 2007.05.01
##N
##ZAT
OHILL_11 Hügel        0 2 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
OHILL_12 Hügel        0 0 400.00 0.00000 0.00000 0.00000 0.00000
OMID__11 Mitte        0 0 400.00 50.0000 0.00000 0.00000 0.00000
##ZCH
STOWN_11 Stadt        0 2 400.00 300.000 0.00000 -100.00 0.00000 0.00000 -900.00 900.000 -900.00
##ZXX
XONE__11              0 0        0.00000 0.00000 0.00000 0.00000
XTWO__11              0 0        0.00000 0.00000 0.00000 0.00000
XOUT__11              0 0        50.0000 0.00000 0.00000 0.00000
##L
OHILL_11 OHILL_12 1 2 0.0000 0.0000 0.000000   2000
OHILL_11 XONE__11 1 0 0.1000 10.000 0.000000    500
STOWN_11 XONE__11 1 0 0.1000 10.000 0.000000    400
OMID__11 XTWO__11 1 0 0.1000 5.0000 0.000000    500
STOWN_11 XTWO__11 1 0 0.1000 5.0000 0.000000    500
STOWN_11 XOUT__11 1 0 0.1000 5.0000 0.000000    500
##T
OHILL_12 OMID__11 1 0 400.0 400.0 1000. 0.0000 10.000 0.000000 0.0000   1000
##R
OHILL_12 OMID__11 1                    0.500 90.00 10   2       SYMM
"""


def example(name):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(pp.network, f"create_{name}")()


def saved(network, folder, kind):
    name, format_, parameters = FORMATS[kind]
    network.save(folder / name, format_, parameters)
    return folder / name


def assert_same_flows(network, n):
    difference, count = largest_difference(network, n)
    assert count > 2
    assert difference < 0.01


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ieee14", "raw"),
        ("ieee14", "cgmes 3"),
        ("micro_grid_be_network", "xiidm"),
        ("micro_grid_be_network", "raw"),
        ("metrix_tutorial_six_buses_network", "cgmes 2.4.15"),
        ("four_substations_node_breaker_network", "raw"),
        ("eurostag_tutorial_example1_with_tie_lines_and_areas", "xiidm"),
    ],
)
def test_flows_before_and_after_every_outage(tmp_path, name, kind):
    path = saved(example(name), tmp_path, kind)
    assert_same_flows(pp.network.load(path), read_case(path)[0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_ucte_with_tie_lines_a_coupler_and_a_phase_shifter(tmp_path, encoding):
    path = tmp_path / "grid.UCT"
    path.write_text(UCTE, encoding, newline="\r\n")
    n, _ = read_case(path, couplers=["OHILL_11 OHILL_12 1"])
    assert_same_flows(pp.network.load_from_string("grid.uct", UCTE), n)
    # The weaker half rates a tie line. UCTE's nominal voltage is 380 kV.
    tie = n.lines.loc["OHILL_11 XONE__11 1 + STOWN_11 XONE__11 1"]
    assert (tie.x, tie.s_nom) == pytest.approx((20, 3**0.5 * 380 * 0.4))
    coupler = n.lines.loc["OHILL_11 OHILL_12 1"]
    assert (coupler.x, coupler.s_nom) == pytest.approx((0, 3**0.5 * 380 * 2))
    assert n.buses.country["STOWN_11"] == "CH"
    if NEW_PYPSA:
        widest = np.rad2deg(2 * np.arctan(10 * 0.005 / 2))
        assert n.transformers.phase_shift_max.item() == pytest.approx(widest)
    with pytest.warns(SecurityWarning, match="'OHILL_11 OHILL_12 1' are couplers whose rating"):
        assert "OHILL_12" not in read_case(path)[0].buses.index


def test_the_users_network_is_not_changed_and_may_be_per_unit():
    network = example("four_substations_node_breaker_network")
    network.per_unit = True
    before = network.save_to_string()
    n = from_powsybl(network, couplers=["S1VL2_COUPLER"])
    assert network.save_to_string() == before
    assert network.per_unit
    assert n.loads.p_set["LD1"] == 80
    assert n.lines.x["S1VL2_COUPLER"] == 0
    assert n.links.carrier.tolist() == ["DC", "DC"]
    assert_same_flows(example("four_substations_node_breaker_network"), n)


def test_a_stopped_unit_waits_at_its_busbar_until_a_table_starts_it():
    network = example("four_substations_node_breaker_network")
    network.open_switch("S1VL2_GH1_BREAKER")
    n = from_powsybl(network)
    assert not n.generators.active["GH1"]
    assert n.generators.bus["GH1"] == n.generators.bus["GH2"]
    table = pd.DataFrame({"name": ["GH1"], "marginal_cost": [0.5]})
    with pytest.warns(SecurityWarning, match="'GH1' stay out of service.*'GH2'.*still cost 1"):
        attach_units(n, table)
    attach_units(n, pd.DataFrame({"name": ["GH1"], "active": "yes"}))
    assert secure(n, outages=[]).secure
    assert n.generators_t.p.GH1.item() == pytest.approx(100)


def rated(*limits):
    """Two lines at 380 kV, with these amperes by seconds at one end."""
    network = example("eurostag_tutorial_example1_network")
    rows = [("NHV1_NHV2_1", "ONE", f"limit {x}", "CURRENT", y, x, "own") for x, y in limits]
    columns = ["element_id", "side", "name", "type", "value", "acceptable_duration", "group_name"]
    network.create_loading_limits(pd.DataFrame(rows, columns=columns).set_index("element_id"))
    network.update_lines(id="NHV1_NHV2_1", selected_limits_group_1="own")
    return from_powsybl(network).lines.loc["NHV1_NHV2_1"]


def test_only_a_limit_that_lasts_is_an_emergency_rating():
    line = rated((-1, 500), (1200, 600), (300, 700), (20, 800))
    assert line.s_nom == pytest.approx(3**0.5 * 380 * 0.5)
    assert (line.s_max_pu_emergency, line.s_max_pu_transient) == pytest.approx((1.2, 1.6))
    assert line.i_nom_pu0 == 1
    line = rated((-1, 500), (20, 800))
    assert (line.s_max_pu_emergency, line.s_max_pu_transient) == pytest.approx((1, 1.6))


def test_voltages_are_those_of_pypowsybl():
    # It has lines between unequal nominal voltages.
    network = example("ieee118")
    n = from_powsybl(network)
    pp.loadflow.run_ac(network, pp.loadflow.Parameters(use_reactive_limits=False))
    buses = network.get_bus_breaker_view_buses()
    expected = buses.v_mag / buses.voltage_level_id.map(network.get_voltage_levels().nominal_v)
    n.buses["v_mag_pu_min"] = 2.0
    found = n.security.check_ac(outages=[]).buses.set_index("bus").v_mag_pu
    assert (found - n.buses.source_index.map(expected)).abs().max(skipna=False) < 1e-3


def test_a_redispatch_without_costs_moves_what_it_must(tmp_path):
    path = tmp_path / "grid.uct"
    path.write_text(UCTE.replace("    400\n", "    300\n").split("##R")[0], "utf-8")
    write_network(read_case(path)[0], tmp_path / "grid.nc")
    n, security = read_case(tmp_path / "grid.nc")
    assert not assess(n).empty
    with warnings.catch_warnings(record=True, action="always") as caught:
        moved = n.security.redispatch(security)
    assert any("no costs" in str(x.message) for x in caught)
    # Without the transformer, all 300 MW would have to cross the tie line.
    excess = 300 - 3**0.5 * 380 * 0.3
    assert moved.generators_t.redispatch.iloc[0].tolist() == pytest.approx([-excess, excess])


def test_cgmes_as_a_folder_or_as_archives_within_an_archive(tmp_path):
    whole = saved(example("ieee9"), tmp_path, "cgmes 2.4.15")
    with zipfile.ZipFile(whole) as archive:
        archive.extractall(tmp_path / "folder" / "model")
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.write(whole, "day/inner.zip")
        archive.writestr("__MACOSX/._inner.zip", "")
        archive.writestr("readme.txt", "")
    for path in (tmp_path / "folder", tmp_path / "outer.zip"):
        assert read_case(path)[0].loads.p_set.sum() == pytest.approx(315)
    next((tmp_path / "folder" / "model").glob("*SSH*")).unlink()
    with pytest.raises(ValueError, match="SSH profile"):
        read_case(tmp_path / "folder")


def test_what_cannot_be_modelled_is_refused_or_dropped(tmp_path):
    network = example("four_substations_node_breaker_network")
    droop = {"id": "HVDC1", "droop": 180.0, "p0": 0.0, "enabled": True}
    network.create_extensions("hvdcAngleDroopActivePowerControl", **droop)
    path = tmp_path / "grid.xiidm.gz"
    path.write_bytes(gzip.compress(network.save_to_string().encode()))
    with pytest.raises(ValueError, match=r"'HVDC1'.*drop=\['ac_emulation'\]"):
        read_case(path)
    with pytest.warns(SecurityWarning, match="left out: 'ac_emulation'"):
        assert read_case(path, drop=["ac_emulation"])[0].links_t.p0.HVDC1.item() == 10
    with pytest.raises(ValueError, match=r"DC grid.*drop=\['dc_grid'\]"):
        from_powsybl(example("ac_dc_monopolar_network"))
    with pytest.raises(ValueError, match="Did you mean 'S1VL2_COUPLER'"):
        from_powsybl(network, drop=["ac_emulation"], couplers=["S1VL2_COUPLE"])


@pytest.mark.parametrize("name", ["a.raw", "a.uct", "a.xiidm", "a.zip"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_text("no grid")
    with pytest.raises(ValueError, match=name):
        read_case(tmp_path / name)


def test_all_selected_groups_hold_and_no_fictitious_limit(tmp_path):
    def group(name, permanent, temporary, fictitious):
        return (
            f'<iidm:operationalLimitsGroup1 id="{name}"><iidm:activePowerLimits '
            f'detectionKind="HIGH" permanentLimit="{permanent}"><iidm:temporaryLimit name="t" '
            f'acceptableDuration="1200" value="{temporary}" fictitious="{fictitious}"/>'
            "</iidm:activePowerLimits></iidm:operationalLimitsGroup1>"
        )

    groups = group("a", 100, 150, "true") + group("b", 200, 250, "false")
    text = re.sub(
        '(<iidm:line id="L7-8-0"[^>]*)/>',
        rf'\1 selectedOperationalLimitsGroupIds1="a,b">{groups}</iidm:line>',
        example("ieee9").save_to_string(),
    )
    (tmp_path / "a.xiidm").write_text(text)
    line = read_case(tmp_path / "a.xiidm")[0].lines.loc["L7-8-0"]
    assert (line.s_nom, line.s_max_pu_emergency) == (100, 1)


@pytest.mark.skipif(not NEW_PYPSA, reason="needs ranges of phase shifts")
def test_a_phase_shifter_whose_control_is_off_is_held():
    network = example("metrix_tutorial_six_buses_network")
    network.update_phase_tap_changers(id="NE_NO_1", regulating=False)
    with pytest.warns(SecurityWarning, match="control is off"):
        shifter = from_powsybl(network).transformers.loc["NE_NO_1"]
    assert shifter.phase_shift_min == shifter.phase_shift_max


def test_an_archive_of_countless_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for number in range(5001):
            archive.writestr(f"{number}.xml", "")
    with pytest.raises(ValueError, match="over 5,000 files"):
        read_case(tmp_path / "a.zip")
