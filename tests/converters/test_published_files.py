"""Cases and tables with the habits of their publishers."""

import numpy as np
import pandas as pd
import pytest
from helpers import agrees, secure
from scipy.io import savemat
from tables import case_text, demand, town, write

from pypsa_scuc import SecurityWarning, attach_profiles, attach_units, read_case
from pypsa_scuc.converters.matpower.case import read_fields


def solved(tmp_path, *lines, drop=(), **changes):
    """100 MW cost 20 from afar and 50 nearby. Two branches each carry 1000 MW a radian."""
    n, _ = read_case(write(tmp_path / "grid.m", case_text(**changes), *lines), drop=drop)
    return secure(n, outages=[])


def cost_of(imported):
    return 20 * imported + 50 * (100 - imported)


@pytest.mark.parametrize(
    ("low", "high", "shift", "imported"),
    [
        (0, 0, 0, 100),
        (-1, 30, 0, 100),
        (-30, 1, 0, 2000 * np.deg2rad(1)),
        (-30, 0, 0, 0),
        (-360, 0, -2, 2000 * np.deg2rad(2)),
        (0, 360, 0, 100),
    ],
)
def test_each_side_of_an_angle_limit_holds_by_itself(tmp_path, low, high, shift, imported):
    limits = (f"mpc.branch(:, {i}) = {x};" for i, x in ((12, low), (13, high), (10, shift)))
    agrees(solved(tmp_path, *limits), cost_of(imported))


def test_chords_are_refined_where_units_can_run(tmp_path):
    # Equal marginal costs give 75 and 25 MW. Ten chords of 300 MW would cost 4000.
    lines = ["mpc.gen(:, 9) = 3000;", "mpc.gencost = [2 0 0 3 0.1 10 0; 2 0 0 3 0.1 20 0];"]
    exact = 0.1 * 75**2 + 750 + 0.1 * 25**2 + 500
    assert exact <= solved(tmp_path, *lines).objective <= 1.005 * exact
    steps = read_case(tmp_path / "grid.m")[0].generators.filter(like="marginal_cost")
    assert steps.count(axis=1).max() < 30


@pytest.mark.parametrize(
    ("lines", "cost"),
    [
        (["mpc.docstring = 'two buses';", "mpc.owner = {'a'; 'b'};"], 2000),
        (["mpc.gencost = [1 0 0 3 0 0 0 0 200 4000; 1 0 0 3 0 0 150 7500 150 7500];"], 2000),
        (["if nargout == 0", "disp(mpc);", "mpc.gen(1, 9) = 0;", "end"], 2000),
        (["if ~nargout, mpc.gen(1, 9) = 0, end", "fprintf('done');"], 2000),
        (["if nargout < 1", "return", "else", "mpc.gen(1, 9) = 60;", "end"], cost_of(60)),
        (["mpc.if.map = [1 -1; 1 -2];", "mpc.if.lims = [1 -70 0];"], cost_of(70)),
        # The cheap unit has 200 MW, and keeps 130 of them.
        (
            ["mpc.reserves.zones = [1 0];", "mpc.reserves.req = 130;", "mpc.reserves.cost = 2;"],
            cost_of(70) + 260,
        ),
    ],
)
def test_fields_and_statements_beside_the_tables(tmp_path, lines, cost):
    agrees(solved(tmp_path, *lines), cost)


@pytest.mark.slow
def test_a_field_that_changes_the_optimum_needs_a_word(tmp_path):
    with pytest.raises(ValueError, match=r"drop=\['storage'\]"):
        solved(tmp_path, "mpc.storage = [2 0 0];")
    with pytest.warns(SecurityWarning, match="left out: 'storage'"):
        agrees(solved(tmp_path, "mpc.storage = [2 0 0];", drop=["storage"]), 2000)
    with pytest.warns(SecurityWarning, match="'genthermal'.*none of MATPOWER's"):
        agrees(solved(tmp_path, "mpc.genthermal = [3 4; 3 4];"), 2000)
    with pytest.warns(SecurityWarning, match="'storage', but nothing"):
        solved(tmp_path, drop=["storage"])


def test_structs_and_descriptions_in_a_mat_file(tmp_path):
    fields = read_fields(write(tmp_path / "grid.m", case_text()))
    reserves = {"zones": [1, 0], "req": 130, "cost": [0, 0]}
    savemat(tmp_path / "grid.mat", {"mpc": fields | {"note": "two buses", "reserves": reserves}})
    agrees(secure(read_case(tmp_path / "grid.mat")[0], outages=[]), cost_of(70))


@pytest.mark.parametrize("heading", ["GMTIntervalEnd", "ReadingEndUTC", "utc_period_end"])
def test_a_zone_and_an_end_within_a_heading(tmp_path, heading):
    rows = (f"2030-03-01 0{h}:00,2030-03-01 0{h + 6}:00,5" for h in (1, 2))
    n = town()
    attach_profiles(n, write(tmp_path / "a.csv", f"Interval,{heading},town", *rows))
    assert n.snapshots[0] == pd.Timestamp("2030-03-01 06:00")


def test_times_up_to_midnight_may_be_ends():
    times = pd.date_range("2030-01-01 06:00", "2030-01-02", freq="6h")
    table = pd.DataFrame({"Settlement date": times, "town": 5})
    with pytest.warns(SecurityWarning, match="columns={'Settlement date': 'end'}"):
        attach_profiles(town(), table)
    for side, first in (("end", 0), ("start", 6)):
        attach_profiles(n := town(), table, columns={"Settlement date": side})
        assert n.snapshots[0].hour == first


@pytest.mark.parametrize("heading", ["実績(万kW)", "Demand [TJ]", "load_10MW", "Use (thousands)"])
def test_an_unknown_unit_is_not_quietly_mw(heading):
    table = pd.DataFrame({"Zeit (lokal)": [1, 2], heading: [5, 6]})
    with pytest.warns(SecurityWarning, match="states a unit, that is unknown"):
        attach_profiles(town(), table, columns={heading: "town", "Zeit (lokal)": "step"})
    attach_profiles(town(), table, columns={heading: "town [MW]", "Zeit (lokal)": "step"})


def test_a_minimum_below_1_may_be_a_share():
    table = pd.DataFrame({"name": ["coal"], "Min_power": [0.36]})
    with pytest.warns(SecurityWarning, match=r"read as MW.*'p_min_pu \[pu\]'"):
        attach_units(town(), table)
    attach_units(n := town(), table, columns={"Min_power": "p_min_pu [pu]"})
    assert n.generators.p_min_pu["coal"] == 0.36


def test_a_row_for_each_load_beside_other_columns(tmp_path):
    rows = (f"{t},{x},77,{t + mw}" for t in (1, 2) for x, mw in (("town", 50), ("far away", 9)))
    path = write(tmp_path / "a.csv", "step,Name,PTID,Load", *rows)
    with pytest.raises(ValueError, match="unknown column 'PTID'"):
        attach_profiles(town(), path)
    attach_profiles(n := town(), path, columns={"*": None})
    assert demand(n) == [51, 52]


def test_only_rows_at_the_ends_may_be_empty(tmp_path):
    with pytest.warns(SecurityWarning, match="3 empty rows"):
        attach_profiles(
            n := town(), write(tmp_path / "a.csv", "step,town", "0,", "1,5", "2,6", "3,-", "4")
        )
    assert demand(n) == [5, 6]
    with pytest.raises(ValueError, match="gaps"):
        attach_profiles(town(), write(tmp_path / "a.csv", "step,town", "1,5", "2,", "3,6"))


def test_a_table_on_its_side_is_explained(tmp_path):
    path = write(tmp_path / "a.csv", "attribute,CCGT,coal", "ramp_limit_up,1,1", "p_min_pu,0.4,0.3")
    with pytest.raises(ValueError, match="down its first column"):
        attach_units(town(), path)


def test_a_total_load_leaves_a_load_that_supplies_alone():
    n = town()
    n.add("Load", "roofs", bus="a", p_set=30, sign=1)
    attach_profiles(n, pd.DataFrame({"total load": [200, 50]}))
    assert (demand(n), demand(n, "roofs")) == ([120, 30], [30, 30])
