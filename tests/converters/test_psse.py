"""RAW files with their contingencies, monitored elements and subsystems."""

import gzip
import re

import pandas as pd
import pytest
from helpers import assess
from tables import write

from pypsa_scuc import SecurityWarning, attach_units, read_case
from pypsa_scuc.cli import main
from pypsa_scuc.converters.psse import contingencies

pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore:Conversion:pypsa_scuc.SecurityWarning")
SECTIONS = (
    "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE", "TRANSFORMER",
    "AREA", "TWO-TERMINAL DC", "VOLTAGE SOURCE CONVERTER", "IMPEDANCE CORRECTION",
    "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER",
    "FACTS CONTROL DEVICE", "SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION",
)  # fmt: skip


def rates(*given):
    return ",".join(map(str, [*given, *[0] * (12 - len(given))]))


def winding(*given):
    return f"1.0,0,0,{rates(*given)},0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0"


def raw(tmp_path, **more):
    """Two lines carry 150 MW from a hill to a town, where three windings feed two small buses."""
    places = (
        (1, "HILL", 230, 3, 1),
        (2, "TOWN", 230, 2, 2),
        (3, "WORKS", 69, 1, 2),
        (4, "YARD", 13.8, 1, 2),
    )
    unit = "0,99,-99,1.0,0,0,100,0,1,0,0,1,{},100,300,0,0,1,1"
    records = {
        "BUS": [
            f"{i},'{x}',{kv},{kind},{area},7,1,1.0,0,1.08,0.92,1.1,0.9"
            for i, x, kv, kind, area in places
        ],
        "LOAD": ["2,'1 ',1,2,7,130,0,0,0,0,0,1,1,0,0,0,0", "3,'1 ',1,2,7,20,0,0,0,0,0,1,1,0,0,0,0"],
        "FIXED SHUNT": ["4,'1 ',1,0,5"],
        "GENERATOR": [
            f"1,'1 ',150,{unit.format(1)}",
            f"2,'A ',0,{unit.format(1)}",
            f"2,'B ',0,{unit.format(0)}",
        ],
        "BRANCH": [f"1,2,'{x} ',0,0.1,0,'',{rates(100, 120, 140)},0,0,0,0,1,1,0,1,1" for x in "12"],
        "TRANSFORMER": [
            "2,3,4,'1 ',1,1,1,0,0,2,'STAR',1,1,1",
            "0,0.1,100,0,0.3,100,0,0.2,100,1.0,0",
            *(winding(*x) for x in ((50, 60, 55), (40,), (10,))),
        ],
    }
    lines = ["0,100.0,35,0,0,60.0", "A hill and a town", "", "0 / END OF SYSTEM-WIDE DATA"]
    for section in SECTIONS:
        lines += [*records.get(section, ()), *more.get(section.split()[0], ())]
        lines.append(f"0 / END OF {section} DATA")
    return write(tmp_path / "grid.raw", *lines, "Q")


def read(tmp_path, drop=(), **texts):
    files = [write(tmp_path / f"grid.{suffix}", *x, "END") for suffix, x in texts.items()]
    return read_case(raw(tmp_path), contingencies=files, drop=drop)


def case(name, *actions):
    return [f"CONTINGENCY '{name}'", *actions, "END"]


def ids(n, assets):
    return sorted({n.components[c].static.source_index[name] for c, name in assets})


SUBSYSTEMS = ["SUBSYSTEM 'EAST'", "AREA 2", "END", "SUBSYSTEM 'HIGH'", "KVRANGE 200 240", "END"]


def test_names_ids_rates_and_stopped_units(tmp_path):
    n, _ = read_case(raw(tmp_path))
    town = n.buses.loc["TOWN"]
    assert (town.source_index, town.area, town.zone, town.v_mag_pu_min) == ("B2", "2", "7", 0.92)
    line = n.lines.set_index("source_index").loc["L-1-2-2"]
    assert (line.s_nom, line.s_max_pu_emergency, line.s_max_pu_transient) == (100, 1.2, 1.4)
    # The first winding has no reactance of its own.
    assert n.lines.loc["STAR 1", ["x", "s_nom", "s_max_pu_emergency"]].tolist() == [0, 50, 1.1]
    assert set(n.transformers.outage_group) == {"STAR"}
    assert n.generators.active.to_dict() == {"B1-G1": True, "B2-GA": True, "B2-GB": False}
    assert assess(n).violation.tolist() == pytest.approx([30, 30])


def test_what_pypowsybl_passes_over_is_added_or_refused(tmp_path):
    breaker = f"1,2,'9 ',0.0001,{rates(500)},1,1,1,2,'BYPASS'"
    rooftops = "4,'1 ',1,2,7,8,0,0,0,0,0,1,1,0,3,0,1"
    n, _ = read_case(raw(tmp_path, SYSTEM=[breaker], LOAD=[rooftops]))
    assert n.lines.loc["L-1-2-9", ["x", "s_nom"]].tolist() == [0, 500]
    assert n.loads.p_set["B4-L1"] == 5
    series_device = "'F1',1,2,1,50,0,1,50,100,0.9,1.1,1,0,0.05,100,1,0,0,0,0,0,''"
    with pytest.raises(ValueError, match=r"FACTS.*drop=\['facts_device'\]"):
        read_case(raw(tmp_path, FACTS=[series_device]))


def test_contingencies(tmp_path):
    con = [
        *case("back", "OPEN LINE FROM BUS 2 TO BUS 1 CIRCUIT 2"),
        *case("star", "OPEN THREEWINDING AT BUS 4 TO BUS 2 TO BUS 3"),
        *case("both", "REMOVE MACHINE A FROM BUS 2", "TRIP BRANCH FROM BUS 1 TO BUS 2"),
        *case("bus", "DISCONNECT BUS 3", "REMOVE LOAD FROM BUS 3"),
    ]
    with pytest.warns(SecurityWarning, match="mode='corrective'"):
        n, security = read(tmp_path, con=con)
    assert security.mode == "corrective"
    assert {name: ids(n, x) for name, x in security.outages.items()} == {
        "back": ["L-1-2-2"],
        "star": ["T-2-3-4-1"],
        "both": ["B2-GA", "L-1-2-1"],
        "bus": ["B3"],
    }


def test_rules_for_subsystems_and_interfaces_survive_a_conversion(tmp_path):
    con = ["SINGLE TIE FROM SUBSYSTEM 'EAST'", "SKIP", "1 TO 2 CIRCUIT 2", "END"]
    mon = [
        "MONITOR TIES FROM SUBSYSTEM 'EAST'",
        *("MONITOR INTERFACE 'WEST' RATING 110 MW", "2 1 1", "2 1 2", "END"),
        "MONITOR VOLTAGE RANGE AREA 1 0.97 1.03",
    ]
    read(tmp_path, con=con, mon=mon, sub=SUBSYSTEMS)
    flags = [y for x in ("con", "mon", "sub") for y in ("--contingencies", tmp_path / f"grid.{x}")]
    assert (
        main(["convert", *map(str, [tmp_path / "grid.raw", *flags, "-o", tmp_path / "a.nc"])]) == 0
    )
    n, security = read_case(tmp_path / "a.nc")
    assert [ids(n, x) for x in security.outages.values()] == [["L-1-2-1"]]
    assert ids(n, security.monitored) == ["L-1-2-1", "L-1-2-2"]
    assert n.buses.v_mag_pu_min_emergency["HILL"] == 0.97
    found = n.security.assess(security).query("name == 'WEST'")
    assert found.flow.tolist() == pytest.approx([-150, -150])
    assert found.violation.tolist() == pytest.approx([40, 40])


GOOD = case("good", "OPEN LINE FROM BUS 1 TO BUS 2")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            {"con": GOOD + case("bad", "COM 1 2 3", "OPEN LINE FROM BUS 1 TO BUS 2 CKT 3")},
            "con, line 6: .*no branch",
        ),
        (
            {"con": GOOD + case("bad", "REMOVE MACHINE C FROM BUS 2")},
            "con, line 5: .*matches nothing",
        ),
        (
            {"con": GOOD + case("bad", "REMOVE LOAD 1 FROM BUS 2")},
            "con, line 5: .*only with its bus",
        ),
        (
            {"con": GOOD + case("bad", "CLOSE LINE FROM BUS 1 TO BUS 2")},
            "con, line 5: .*cannot be modelled",
        ),
        ({"con": [*GOOD, "SINGLE BRANCH IN SUBSYSTEM 'HIGH'"]}, r"con, line 4: .*\.sub file"),
        (
            {"con": [*GOOD, "SINGLE UNIT IN SUBSYSTEM 'LOW'"], "sub": SUBSYSTEMS},
            "con, line 4: .*does not have",
        ),
        (
            {"con": GOOD, "mon": ["MONITOR BRANCHES", "1 2 1", "1 3 1", "END"]},
            "mon, line 3: .*no branch",
        ),
        ({"con": GOOD, "mon": ["MONITOR VOLTAGE RANGE AREA 9 0.9 1.1"]}, "mon, line 1: .*no bus"),
    ],
)
def test_a_record_that_cannot_be_used_is_named_by_its_line(tmp_path, texts, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, **texts)
    with pytest.warns(SecurityWarning, match="left out"):
        assert list(read(tmp_path, drop=["records"], **texts)[1].outages) == ["good"]


def edited(path, *changes):
    text = path.read_text()
    for old, new in changes:
        text, count = re.subn(old, new, text)
        assert count
    return write(path, text)


def line(ends, *given):
    return f"{ends},0,0.1,0,'',{rates(*given)},0,0,0,0,1,1,0,1,1"


@pytest.mark.parametrize("change", [("0 / END.*", "0"), ("OF BRANCH", "OF NON-TRANSFORMER BRANCH")])
def test_sections_go_by_their_position(tmp_path, change):
    n, _ = read_case(edited(raw(tmp_path), change))
    assert n.lines.s_max_pu_emergency.tolist() == [1.2, 1.2, 1.1]


def test_a_file_that_breaks_off_or_repeats_a_branch_is_refused(tmp_path):
    with pytest.raises(ValueError, match="breaks off in its branch data"):
        read_case(edited(raw(tmp_path), ("(?s)1,2,'2 '.*", "")))
    with pytest.raises(ValueError, match="two records for: 'L-1-2-2'"):
        read_case(raw(tmp_path, BRANCH=[line("1,2,'2'", 500)]))


def test_each_record_keeps_its_own_rates(tmp_path):
    branches = [
        line("2,1,'  '", 100, 101),
        line('1,2,"3"', 100, 103),
        line("1,2,'a'", 100, 104),
        line("1,2,'A'", 100, 105),
        line("1,-2,'6'", 100, 106),
        line("1,2,'7'", 9999, 107),
        line("1,2,'8'", 108, 9999),
    ]
    path = raw(tmp_path, BRANCH=branches, SYSTEM=[f"1,2,'9',0.0001,{rates(100, 109)},1,1,1,2,''"])
    lines = read_case(path)[0].lines.set_index("source_index")
    found = (lines.s_nom * lines.s_max_pu_emergency)[
        ["L-2-1-1", *(f"L-1-2-{x}" for x in "3aA6789")]
    ]
    assert found.tolist() == pytest.approx([101, 103, 104, 105, 106, 107, 108, 109])
    con = write(tmp_path / "a.con", *case("a", "OPEN LINE FROM BUS 1 TO BUS 2 CKT A"), "END")
    with pytest.raises(ValueError, match="several branches"):
        read_case(path, contingencies=con)


def test_what_the_file_has_switched_off_stays_off(tmp_path):
    shifter = [
        "1,2,0,'5',1,1,1,0,0,2,'SHIFTER',1,1,1",
        "0,0.1,100",
        f"1.0,0,2,{rates(100)},-3,0,0,30,-30,1.1,0.9,33,0,0,0,0",
        "1.0,0",
    ]
    n, _ = read_case(
        edited(
            raw(tmp_path, TRANSFORMER=shifter),
            ("'YARD',13.8,1", "'YARD',13.8,4"),
            ("'STAR',1", "'STAR',2"),
            ("0,100,300,0,", "0,100,0,10,"),
        )
    )
    assert n.transformers.active.to_dict() == {"SHIFTER": True, "STAR 2": False, "STAR 3": False}
    assert not n.shunt_impedances.active.any()
    assert n.transformers.phase_shift["SHIFTER"] == pytest.approx(2)
    assert n.transformers.get("phase_shift_max", pd.Series(0)).max() < 30


def test_rules_take_every_kind_of_branch_and_selectors_add_up(tmp_path, monkeypatch):
    path = raw(tmp_path, SYSTEM=[f"1,2,'9 ',0.0001,{rates(500)},1,1,1,2,'BYPASS'"])
    sub = ["SUBSYSTEM SUM", "AREA 2", "BUS 1", "END"]
    sub += ["SUBSYSTEM BOTH", "JOIN", "AREA 2", "KV 69", "END", "END"]
    sub += ["SUBSYSTEM TWICE", "BUS 1", "END"] * 2

    def outages(rule):
        files = [write(tmp_path / "a.con", rule, "END"), write(tmp_path / "a.sub", *sub, "END")]
        return set(read_case(path, contingencies=files)[1].outages)

    assert outages("SINGLE BRANCH IN SUBSYSTEM SUM") == {
        "L_1_2_1", "L_1_2_2", "L_1_2_9", "T_2_3_4_1",
    }  # fmt: skip
    assert outages("SINGLE TIE FROM SUBSYSTEM BOTH") == {"T_2_3_4_1"}
    assert len(outages("DOUBLE TIE FROM AREA 1")) == 3
    with pytest.raises(ValueError, match="has twice"):
        outages("SINGLE BRANCH IN SUBSYSTEM TWICE")
    monkeypatch.setattr(contingencies, "_MOST_OUTAGES", 5)
    with pytest.raises(ValueError, match="stands for 6 outages"):
        outages("DOUBLE BRANCH IN SUBSYSTEM SUM")


def test_all_branches_may_be_monitored(tmp_path):
    n, security = read(tmp_path, mon=["MONITOR\tALL\xa0BRANCHES"])
    assert ids(n, security.monitored) == ["L-1-2-1", "L-1-2-2", "T-2-3-4-1"]


def test_a_large_imbalance_is_told(tmp_path):
    with pytest.warns(SecurityWarning, match=r"moved by \+50 MW"):
        read_case(edited(raw(tmp_path), ("1,'1 ',150", "1,'1 ',100")))


def test_loads_return_with_the_units_that_reach_them(tmp_path):
    n, _ = read_case(edited(raw(tmp_path), ("1,100,300", "0,100,300")))
    assert not n.loads.active.any()
    with pytest.warns(SecurityWarning, match="in service again"):
        attach_units(n, pd.DataFrame({"name": ["B1-G1"], "active": [True]}))
    assert n.loads.active.all()


def test_costs_from_a_table_are_not_missed(tmp_path, capsys):
    units = write(tmp_path / "units.csv", "name,marginal_cost", "B1-G1,20", "B2-GA,50")
    command = ["convert", str(raw(tmp_path)), "-o"]
    main([*command, str(tmp_path / "a.nc")])
    assert "no cost" in capsys.readouterr().err
    main([*command, str(tmp_path / "b.nc"), "--units", str(units)])
    assert "no cost" not in capsys.readouterr().err


def test_packed_texts_have_a_limit(tmp_path):
    for name in ("a.raw.gz", "a.con"):
        (tmp_path / name).write_bytes(gzip.compress(b"COM\n" * 3_000_000, 1))
    with pytest.raises(ValueError, match="gz would become"):
        read_case(tmp_path / "a.raw.gz")
    with pytest.raises(ValueError, match="con would become"):
        read_case(raw(tmp_path), contingencies=tmp_path / "a.con")
