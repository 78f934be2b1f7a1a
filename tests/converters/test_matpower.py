"""MATPOWER as it is distributed, and a schedule written back."""

import pandas as pd
import pytest
from helpers import assess, secure
from matpowercaseframes import CaseFrames
from tables import case_text, demand, write

from pypsa_scuc import SecurityWarning, attach_profiles, attach_units, read_case, to_matpower
from pypsa_scuc.cli import main


@pytest.fixture
def case(tmp_path):
    return lambda *more, **changes: write(tmp_path / "grid.m", case_text(**changes), *more)


def test_statements_that_convert_units(case):
    path = case(
        "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...",
        "    VA, BASE_KV] = idx_bus;",
        "define_constants; share = 0.8; fixed = 0;",
        "base = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);  % ohm",
        "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ base;",
        "mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(share));",
        "if fixed",
        "  k = find(isinf(mpc.gen(:, QMIN)));",
        "end",
        load="1e3/sqrt(100)",
        x=12.1,
    )
    n, _ = read_case(path)
    assert n.lines.x.tolist() == pytest.approx([12.1, 12.1])
    assert n.loads.loc["load 2", ["p_set", "q_set"]].tolist() == pytest.approx([100, 60])


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch x');",
        "x = __import__('os');",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(3, 3) = 1;",
        "mpc.bus(:, 3) = 2^3^2;",
        "mpc.gen = [1 2 3]';",
        "mpc.gen(1, [9 10]) = [100 -40];",
        "for i = 1:2",
        "if 0; elseif 1; end",
    ],
)
def test_any_other_statement_is_refused_by_line(case, statement):
    with pytest.raises(ValueError, match=r"grid.m, line 10: .* never run"):
        read_case(case("% a remark", statement))


def test_a_dc_grid_is_refused(case):
    with pytest.raises(ValueError, match=r"DC grid with converters.*'busdc'"):
        read_case(case("mpc.busdc = [1 1 0];"))


def test_units_go_by_their_names(case):
    n, _ = read_case(case("mpc.gen_name = {", "'Ash' 'CT';", "'St John''s' 'ST';", "};"))
    attach_units(n, pd.DataFrame({"name": ["st john's"], "start_up_cost": [7]}))
    assert n.generators.start_up_cost.to_dict() == {"gen 1": 0, "gen 2": 7}


def test_one_rate_in_all_ramp_columns(case):
    with pytest.warns(SecurityWarning, match="MW a minute"):
        unit = read_case(case(ramps="1 1 1"))[0].generators.iloc[0]
    assert [unit.ramp_limit_up, unit.ramp_limit_corrective] == pytest.approx([0.3, 0.05])


@pytest.mark.slow
def test_the_verdict_has_unrated_branches_and_constant_costs(case, capsys):
    with pytest.warns(SecurityWarning, match="no real rating"):
        n, _ = read_case(case(rating=0, constant=300))
    attach_profiles(n, pd.DataFrame({"load_factor": [1, 1, 1]}))
    result = secure(n)
    assert "2 branches have no rating" in str(result)
    assert "the total is 6,900.00" in str(result)
    n.optimize.optimize_with_rolling_horizon(horizon=2, overlap=1, security="n-1")
    assert (n.security.result.constant_cost, n.security.result.unrated) == (900, 2)
    assert main(["assess", str(case(rating=0))]) == 0
    assert "2 branches have no rating" in capsys.readouterr().out


def test_a_table_of_changes_is_read_as_outages(case, tmp_path):
    def read(*rows):
        start = "function chgtab = contab", "define_constants;", "chgtab = ["
        table = write(tmp_path / "contab.m", *start, *rows, "];")
        return read_case(case(rating=60), contingencies=table)

    first, second = (f"7 0 CT_TBRCH {x} BR_STATUS CT_REP 0;" for x in (1, 2))
    n, security = read(first)
    n.optimize(security=security)
    assert (n.objective, n.security.result.contingencies) == (60 * 20 + 40 * 50, 1)
    with pytest.warns(SecurityWarning, match="corrective"):
        _, security = read(first, second, "8 0 CT_TGEN 2 GEN_STATUS CT_REP 0;")
    assert security.mode == "corrective"
    assert security.outages == {
        "contingency 7": [("Line", "branch 1"), ("Line", "branch 2")],
        "contingency 8": [("Generator", "gen 2")],
    }
    with pytest.raises(ValueError, match="change 2 is no outage"):
        read(first, "8 0 CT_TBUS 2 PD CT_REL 1.1;")
    with pytest.raises(ValueError, match="names branch 3"):
        read("7 0 CT_TBRCH 3 BR_STATUS CT_REP 0;")


def test_a_state_is_written_back(case, tmp_path):
    path = case("mpc.dcline = [1 2 1 0 0 0 0 1 1 0 10 0 0 0 0 1 0.1];", rating=60)
    n, _ = read_case(path)
    attach_profiles(n, pd.DataFrame({"load_factor": [1, 1.5]}))
    n.add("Generator", "roof", bus="2", p_nom=5)
    secure(n, mode="corrective")
    to_matpower(n, path, tmp_path / "state.m", snapshot=1, outage="branch 2")
    written = CaseFrames(str(tmp_path / "state.m"))
    assert written.bus.PD.tolist() == pytest.approx([0, 145])
    assert written.branch.BR_STATUS.tolist() == [1, 0]
    sent = written.dcline.PF.item()
    assert written.gen.PG.iloc[0] - sent == pytest.approx(60)
    assert written.gen.PG.sum() == pytest.approx(145 + 1 + 0.1 * sent)
    with pytest.raises(ValueError, match="original case"):
        to_matpower(n, path, path, snapshot=1)


def test_the_command_line_writes_a_secure_case(case, tmp_path):
    assert main(["solve", str(case(rating=60)), "--matpower", str(tmp_path / "out.mat")]) == 0
    n, _ = read_case(tmp_path / "out.mat")
    assert n.generators_t.p.iloc[0].tolist() == pytest.approx([60, 40])
    assert demand(n, "load 2") == pytest.approx([100])
    assert assess(n).empty


def test_a_unit_out_of_service_may_have_limits_that_contradict(tmp_path):
    text = case_text().replace("100 1 200 0", "100 0 0 20")
    n, _ = read_case(write(tmp_path / "grid.m", text))
    assert n.generators.active.tolist() == [False, True]
    assert n.generators_t.p.iloc[0].tolist() == [0, 100]


@pytest.mark.parametrize(
    "lines",
    [
        ["function mpc = unused(mpc)", "mpc.branch(:, 6) = 500;", "end"],
        ["%{", "%{", "%}", "mpc.branch(:, 6) = 500;", "%}"],
    ],
)
def test_what_matlab_would_not_run_has_no_effect(case, lines):
    assert read_case(case(*lines))[0].lines.s_nom.tolist() == [120, 120]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["if 0", "x = 1", "mpc.branch(:, 6) = 50;"], "without an 'end'"),
        (["mpc.version = '1';"], "version 1"),
        (["mpc.gencost = [2 0 0 3 10 0; 2 0 0 3 0 50 0];"], "gen 1 .* as many values"),
    ],
)
def test_what_would_be_misread_is_refused(case, lines, message):
    with pytest.raises(ValueError, match=message):
        read_case(case(*lines))


@pytest.mark.parametrize(
    "text",
    [
        "disp('derated'), {};",
        'fprintf("100%% done; "); {};',
        'mpc.note = "50% load"; mpc.bus_name = {{"a;}}"; "b%"}}; {};',
        "if 0\n x = 1;\nelse {};\nend",
        "if nargin > 0, x = 1; else, {}; end",
        "if(nargout==0) , if 1, x = 1 end, end, {};",
    ],
)
def test_no_statement_is_lost(case, text):
    assert read_case(case(text.format("mpc.branch(:, 6) = 70")))[0].lines.s_nom.tolist() == [70, 70]


def test_without_rate_c_the_emergency_rating_is_b_or_else_a(case):
    path = case("mpc.branch(:, 8) = 0; mpc.branch(1, 7) = 150; mpc.version = [];")
    assert read_case(path)[0].lines.s_max_pu_emergency.tolist() == [1.25, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mpc.gencost(1, 4) = Inf;", "cost of gen 1"),
        ("mpc.baseMVA = [100 100];", "baseMVA .* one number"),
        (f"a = [{'1 ' * 5000}];" + "".join(f"b{i} = a;" for i in range(500)), "would become"),
    ],
    ids=["count", "base", "copies"],
)
def test_odd_values_get_a_clear_error(case, text, message):
    with pytest.raises(ValueError, match=message):
        read_case(case(text))
