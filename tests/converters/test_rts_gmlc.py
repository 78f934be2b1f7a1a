"""A folder with invented data, laid out as RTS-GMLC publishes its own."""

import pandas as pd
import pytest
from tables import demand, write

from pypsa_scuc import SecurityWarning, read_case
from pypsa_scuc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Conversion.*Reg_Up:pypsa_scuc.SecurityWarning")
STEAM = {
    "GEN UID": "steam", "Bus ID": 11, "Category": "Coal", "MW Inj": 50, "PMax MW": 200,
    "PMin MW": 40, "Min Down Time Hr": 2.5, "Min Up Time Hr": 4, "Ramp Rate MW/Min": 2,
    "Start Time Hot Hr": 1, "Start Time Warm Hr": 2, "Start Time Cold Hr": 9,
    "Start Heat Hot MBTU": 10, "Start Heat Warm MBTU": 20, "Start Heat Cold MBTU": 30,
    "Non Fuel Start Cost $": 5, "Non Fuel Shutdown Cost $": 0, "Fuel Price $/MMBTU": 2,
    "Output_pct_0": 0.2, "Output_pct_1": 0.3, "Output_pct_2": 1, "Output_pct_3": None,
    "Output_pct_4": None, "HR_avg_0": 12000, "HR_incr_1": 8000, "HR_incr_2": 9000,
    "HR_incr_3": None, "HR_incr_4": None, "VOM": 1, "Pump Load MW": 0,
    "Storage Roundtrip Efficiency": 0,
}  # fmt: skip


@pytest.fixture
def folder(tmp_path):
    source = tmp_path / "SourceData"
    source.mkdir()
    (tmp_path / "Series").mkdir()
    other = dict.fromkeys(STEAM, 0) | {"Bus ID": 12, "PMax MW": 40}
    wind = other | {"GEN UID": "wind", "Category": "Wind"}
    battery = other | {"GEN UID": "battery", "Category": "Storage", "Pump Load MW": 20}
    battery["Storage Roundtrip Efficiency"] = 81
    pd.DataFrame([STEAM, wind, battery]).to_csv(source / "gen.csv", index=False, na_rep="NA")
    tables = {
        "bus": [
            "Bus ID,BaseKV,MW Load,MW Shunt G,Area,lat,lng",
            "11,138,10,0,1,3,4",
            "12,138,30,0,1,5,6",
        ],
        "branch": [
            "UID,From Bus,To Bus,R,X,B,Cont Rating,LTE Rating,STE Rating,Tr Ratio",
            *(f"A{x},11,12,0,0.1,0,100,120,130,{x}" for x in (0, 1)),
        ],
        "storage": [
            "GEN UID,Storage,Max Volume GWh,Initial Volume GWh,position",
            "battery,top,0.08,0,head",
        ],
        "reserves": [
            "Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,"
            "Eligible Device SubCategories",
            'Spin_Up_R1,600,7,1,"(Coal,Wind)"',
            'Reg_Up,300,3,1,"(Coal)"',
        ],
        "timeseries_pointers": [
            "Simulation,Category,Object,Parameter,Data File",
            "DAY_AHEAD,Area,1,MW Load,../SERIES/day.csv",
            "DAY_AHEAD,Generator,wind,PMax MW,../SERIES/day.csv",
            "REAL_TIME,Area,1,MW Load,../SERIES/absent.csv",
        ],
    }  # fmt: skip
    for name, lines in tables.items():
        write(source / f"{name}.csv", *lines)
    rows = (f"2020,3,{day},{x + 1},{40 * day},10" for day in (1, 2, 3) for x in range(24))
    write(tmp_path / "Series" / "day.csv", "Year,Month,Day,Period,1,wind", *rows)
    return tmp_path


def test_a_day_by_hand(folder):
    n, security = read_case(folder, days="2020-03-02")
    assert list(n.snapshots) == list(pd.date_range("2020-03-02", periods=24, freq="h"))
    assert set(demand(n, "load 12")) == {60}
    steps = ["start_up_cost", "start_up_down_time2", "start_up_cost2", "reserve_up_max_pu"]
    assert n.generators.loc["steam", steps].tolist() == [45, 9, 65, 0.1]
    battery = ["p_min_pu", "max_hours", "efficiency_store"]
    assert n.storage_units.loc["battery", battery].tolist() == pytest.approx([-0.5, 2, 0.9])
    assert n.transformers.s_max_pu_emergency.to_dict() == {"A1": 1.2}
    n.optimize(security=security)
    assert n.objective == pytest.approx(24 * (40 * 25 + 20 * 17 + 10 * 19))
    assert n.generators_t.reserve_up.steam.min() >= 7 - 1e-6


def test_the_ac_data_are_kept(folder):
    source = folder / "SourceData"
    buses = {"Bus Type": ["Ref", "PQ"], "MVAR Load": [0, 6], "MVAR Shunt B": [0, -100]}
    units = {"V Setpoint p.u.": [1.04, 1, 1], "QMax MVAR": [80, 0, 0], "QMin MVAR": [-30, 0, 0]}
    for name, columns in (("bus.csv", buses), ("gen.csv", units)):
        pd.read_csv(source / name).assign(**columns).to_csv(source / name, index=False)
    n, _ = read_case(folder, days="2020-03-02")
    # The load is twice that of the table, and keeps its power factor.
    assert set(n.get_switchable_as_dense("Load", "q_set")["load 12"]) == {12}
    assert n.shunt_impedances.b.tolist() == pytest.approx([-100 / 138**2])
    assert n.buses.v_mag_pu_set["11"] == 1.04
    assert n.generators.loc["steam", ["control", "q_min", "q_max"]].tolist() == ["Slack", -30, 80]


def test_an_unknown_bus_type_is_named(folder):
    path = folder / "SourceData" / "bus.csv"
    pd.read_csv(path).assign(**{"Bus Type": ["Swing", "PQ"]}).to_csv(path, index=False)
    with pytest.warns(SecurityWarning, match="'11' are buses of an unknown Bus Type"):
        read_case(folder, days="2020-03-02")


@pytest.mark.parametrize("row", ["Total,276,40,0,2,8,10", "Source: own data,,,,,,"])
def test_a_total_or_a_note_under_the_buses_is_refused(folder, row):
    path = folder / "SourceData" / "bus.csv"
    path.write_text(f"{path.read_text().rstrip()}\n{row}\n")
    with pytest.raises(ValueError, match=f"totals, or have no BaseKV: '{row.split(',')[0]}'"):
        read_case(folder)


def test_the_choice_of_days(folder, capsys):
    assert len(read_case(folder / "SourceData")[0].snapshots) == 72
    with pytest.warns(SecurityWarning) as caught:
        read_case(folder, days=["2020-03-01", "2020-03-03"])
    assert "before '2020-03-03' are left out" in str(caught[0].message)
    with pytest.raises(ValueError, match="Choose from 2020-03-01 to 2020-03-03"):
        read_case(folder, days="2021-03-01")
    output = str(folder / "n.nc")
    assert main(["convert", str(folder), "--days", "2020-03-01", "2020-03-03", "-o", output]) == 0
    assert "72 snapshots" in capsys.readouterr().out


def test_a_folder_as_prescient_has_it(folder):
    source = folder / "SourceData"
    units = pd.read_csv(source / "gen.csv").iloc[:2].rename(columns={"Category": "Unit Type"})
    units = units.drop(columns=["VOM", "Pump Load MW", "Output_pct_3", "Output_pct_4"])
    units[["Output_pct_2", "Output_pct_5", "HR_incr_5"]] = [0.5, 1, 10_000]
    units.to_csv(source / "gen.csv", index=False)
    write(source / "bus.csv", "Bus ID,BaseKV,MW Load,Area", "11,138,10,1", "12,138,30,1")
    write(source / "reserves.csv", "Reserve Product,Requirement (MW)", "Spin_Up_R1,7")
    write(source / "initial_status.csv", "steam", "-2", "0")
    steam = read_case(folder)[0].generators.loc["steam"]
    assert (steam.p_pu3, steam.marginal_cost3) == pytest.approx((0.5, 10 * 2))
    assert (steam.up_time_before, steam.down_time_before) == (0, 2)
    assert steam.reserve_up_max_pu == pytest.approx(10 * 2 / 200)
