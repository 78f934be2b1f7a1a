"""Input that has no effect, or another than it seems to have, gets a word."""

import re

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, assess, secure

from pypsa_scuc import SecurityWarning

SHEDDING = {"bus": "B", "p_nom": 300, "marginal_cost": 3000}


def judged(n, **options):
    """Read the network as a run does, without the time that PyPSA's model takes."""
    output = n.generators.index.map({"cheap": 100, "dear": 50}).fillna(0)
    n.generators_t.p = pd.DataFrame([output], n.snapshots, n.generators.index)
    return assess(n, **options)


@pytest.mark.parametrize(
    ("table", "column", "advice"),
    [
        ("lines", "ramp_limit_corrective", "read only for 'Generator'"),
        ("generators", "s_max_pu_emergency2", "read only for 'Line'"),
        ("loads", "marginal_cost", "no such rule"),
        ("lines", "p_max_pu", "no such rule"),
        ("generators", "min_uptime", "Did you mean 'min_up_time'"),
        ("lines", "emergency_rating", "manual lists"),
        ("lines", "in_service", "manual lists"),
        ("lines", "v_ang_min", "Set v_ang_max"),
    ],
)
def test_a_column_that_looks_like_input(table, column, advice):
    n = grids.two_lines()
    getattr(n, table)[column] = 0.5
    with pytest.warns(SecurityWarning, match=f"{column}.* no effect.*{advice}"):
        judged(n)


def test_columns_that_describe_an_asset_get_no_warning():
    n = grids.two_lines()
    n.lines[["v_nom", "i_nom", "dc", "under_construction", "s_nom_opt_1", "length_m"]] = 1
    n.buses[["country", "substation_lv", "typ"]] = "DE"
    n.generators[["commissioned", "weight", "outage_rate_source"]] = "", 1, np.nan
    assert judged(n).empty


@pytest.mark.parametrize(
    ("table", "attr", "column", "words"),
    [
        ("lines_t", "s_nom", "L1", "cannot vary in time"),
        ("generators_t", "availability", "dear", "is not read"),
        ("generators_t", "load_shedding", "dear", "cannot vary in time"),
        ("lines_t", "s_max_pu_emergency", "L9", "unknown assets: 'L9'"),
    ],
)
def test_a_series_that_is_not_read(table, attr, column, words):
    n = grids.two_lines()
    getattr(n, table)[attr] = pd.DataFrame({column: [100.0]}, n.snapshots)
    with pytest.warns(SecurityWarning, match=f"'{attr}'.*{words}"):
        judged(n)


def test_a_unit_that_is_inactive_in_some_snapshots_is_refused():
    n = grids.two_lines()
    n.generators_t["active"] = pd.DataFrame({"dear": [False]}, n.snapshots)
    with pytest.raises(ValueError, match=r"'active'.*'dear'.*p_max_pu"):
        judged(n)


@pytest.mark.filterwarnings("ignore:s_max_pu is below 1")
def test_a_line_that_only_seems_absent():
    n = grids.two_lines()
    n.lines_t.s_max_pu["L1"] = [0.0]
    with pytest.warns(SecurityWarning, match="0 in some snapshots for Line 'L1'"):
        judged(n)
    n = grids.two_lines()
    n.add("Line", "new", bus0="A", bus1="B", x=0.1, s_nom_extendable=True)
    with pytest.warns(SecurityWarning, match="'new' are extendable from zero"):
        judged(n)


def test_what_cannot_fail_is_named_as_it_was_given():
    with pytest.raises(ValueError, match="names Load 'demand', but only"):
        judged(grids.two_lines(), outages=[("Load", "demand")])


def test_all_outages_are_named_in_one_way_and_found_in_either():
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = 0.0
    n.lines["s_nom"] = 60
    n.add("Generator", "L1", bus="B")
    assert set(judged(n).outage) == {"Line L1", "Line L2"}
    for name in ("L2", "Line L2"):
        assert n.security.playbook(name, {"mode": "corrective"}).attrs["violation"] == 40


@pytest.mark.parametrize(
    "dummy",
    [
        {"carrier": "load shedding"},
        {"carrier": "Load_Shedding"},
        {"carrier": "Load"},
        {"carrier": "peaker", "load_shedding": True},
    ],
)
def test_shedding_is_no_remedial_action_however_it_is_spelt(dummy):
    n = grids.two_lines()
    n.add("Generator", "extra", **SHEDDING, **dummy)
    n.generators["ramp_limit_corrective"] = [1.0, 0.0, 1.0]
    n.lines["s_nom"] = 80
    assert judged(n, mode="corrective").violation.tolist() == pytest.approx([20, 20])


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("B VoLL", {"marginal_cost": 90}),
        ("x", {"marginal_cost": 90, "carrier": "unserved"}),
        ("x", {}),
    ],
)
def test_a_generator_that_looks_like_shedding_must_be_declared(name, attrs):
    n = grids.two_lines()
    n.add("Generator", name, **SHEDDING | attrs)
    with pytest.warns(SecurityWarning, match=f"'{name}' look like load shedding"):
        judged(n)
    n.generators["load_shedding"] = False
    assert judged(n).empty


@pytest.mark.slow
def test_the_verdict_and_the_report_say_how_much_is_unserved(tmp_path):
    n = grids.two_lines()
    n.snapshot_weightings *= 3
    n.remove("Generator", "dear")
    n.add("Generator", "shed", bus="B", carrier="load", sign=1e-3, p_nom=2e4, marginal_cost=1)
    n.loads["unserved_cost"] = 2000.0
    result = secure(n)
    agrees(result, 3 * (100 * 10 + 20 * 1000 + 30 * 2000))
    assert str(result).startswith("Secure, but 150 MWh unserved (optimal)")
    n.security.report(tmp_path / "page.html", baseline=False)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.search(r'class="unserved">\s*<h1>Secure, but 150 MWh unserved', page)


@pytest.mark.slow
def test_a_constraint_that_pypsa_does_not_build_is_named_or_enforced():
    n = grids.gas_plant()
    n.add("Generator", "clean", bus="B", p_nom=100, marginal_cost=90)
    rule = {"carrier_attribute": "co2_emissions", "sense": "<=", "constant": 10}
    n.add("GlobalConstraint", "CO2Limit", type="co2_atmosphere", **rule)
    with pytest.warns(SecurityWarning, match="'CO2Limit' have no effect"):
        agrees(secure(n), 3500)
    n.global_constraints["enforced"] = True
    # 10 tonnes allow 20 MWh.
    agrees(secure(n), 100 * 10 + 20 * 50 + 30 * 90)
    assert n.global_constraints.mu["CO2Limit"] == pytest.approx(-(90 - 50) * 2)


def test_committable_storage_is_refused():
    n = grids.two_lines()
    n.add("StorageUnit", "battery", bus="B", p_nom=30, committable=True)
    with pytest.raises(ValueError, match="committable is set for: StorageUnit 'battery'"):
        secure(n)


def test_a_line_out_of_service_and_a_profile_for_no_generator():
    n = grids.two_lines()
    n.lines.loc["L1", "in_service"] = False
    n.generators_t.p_max_pu["Cheap"] = 0.5
    with (
        pytest.warns(SecurityWarning, match="'in_service' has no effect"),
        pytest.warns(SecurityWarning, match="names unknown assets: 'Cheap'"),
    ):
        judged(n)
