"""Plots, the report, exported tables, and results in files."""

import copy
import errno
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import grids
import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest
from helpers import needs_new_pypsa, secure
from matplotlib.figure import Figure
from oracles import preventive as oracle

from pypsa_scuc import Security, SecurityWarning, example_network
from pypsa_scuc.cli import main
from pypsa_scuc.files import write_network
from pypsa_scuc.report.grid_map import positions

ODD = ["<script>alert(1)</script>", "=1+1", r"$\frac{$", "@SUM(1)"]


@pytest.fixture(scope="module")
def odd():
    n = grids.network(2)
    n.name = "</title><b>"
    n.add("Bus", ["A", "B", "spur"])
    n.add("Line", [*ODD[:2], "<i>"], bus0="A", bus1=["B", "B", "spur"], x=0.1, s_nom=100)
    units = {
        "p_nom": 300,
        "marginal_cost": [10, 50],
        "ramp_limit_corrective": 0.1,
        "stand_by_cost": 1,
    }
    n.add("Generator", ODD[2:], bus=["A", "B"], committable=True, **units)
    n.add("Load", ["B", "spur"], bus=["B", "spur"], p_set=pd.DataFrame({"B": [150, 60], "spur": 5}))
    secure(n, mode="corrective")
    return n


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.labels = [], [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.labels += [x for name, x in attrs if name == "aria-label"]
        self.links += [x for name, x in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += [data] * (self.lasttag not in ("style", "title") and bool(data.strip()))


def axes():
    return Figure().subplots()


def test_the_report_is_offline_and_names_stay_text(odd, tmp_path):
    odd.security.report(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert page.text[:2] == [
        "Secure with redispatch",
        "2 contingencies enforced, 1 skipped. The run ended optimal.",
    ]
    assert [page.tags.count(x) for x in ("script", "img", "svg", "b", "i")] == [1, 4, 1, 0, 0]
    assert all(x.startswith("data:") for x in page.links)
    assert {ODD[0], "<i>", f"{ODD[2]} -30.0; {ODD[3]} +30.0"} <= set(page.text)
    assert f"Line {ODD[0]}: 130%" in page.labels


def test_the_report_splits_the_cost(tmp_path):
    n = grids.two_lines(snapshots=2)
    terms = ["committable", "up_time_before", "stand_by_cost", "start_up_cost"]
    n.generators.loc["dear", terms] = [True, 0, 30, 400]
    secure(n)
    n.security.report(tmp_path / "r.html", False)
    shown = " ".join(Page(tmp_path / "r.html").text)
    assert "energy 7,000.00 stand-by 60.00 start-up 400.00 total 7,460.00" in shown


def test_carriers_get_their_usual_colours_and_a_year_its_daily_means():
    n = grids.two_lines(snapshots=24 * 40)
    n.generators["carrier"] = ["Solar PV", "hard coal"]
    n.loads_t.p_set = pd.DataFrame({"demand": np.resize([140, 160], 24 * 40)}, n.snapshots)
    secure(n)
    solar, _, coal, _, load = n.security.plot.dispatch(ax=axes()).patches
    red, green, blue, _ = solar.get_facecolor()
    assert min(red, green) > 0.8 > 0.1 > blue
    assert max(coal.get_facecolor()[:3]) < 0.4
    assert load.get_data().values.tolist() == [150] * 40


def test_the_report_of_a_failed_run_says_why(tmp_path):
    n = grids.two_lines(load=450)
    secure(n)
    n.security.report(tmp_path / "r.html")
    assert {"No schedule", "Violations", "L1"} <= set(Page(tmp_path / "r.html").text)
    with pytest.raises(ValueError, match=r"ending in \.html"):
        n.security.report(tmp_path / "grid.nc")


@needs_new_pypsa
def test_the_report_of_scenarios_has_the_tables(tmp_path):
    n = grids.two_lines()
    n.set_scenarios(["wet", "dry"])
    secure(n)
    n.security.report(tmp_path / "r.html")
    n.security.export(tmp_path / "t.xlsx")
    assert {"Secure", "wet", "dry"} <= set(Page(tmp_path / "r.html").text)


def test_exported_names_stay_text(odd, tmp_path):
    odd.security.export(tmp_path / "t.xlsx")
    cells = [
        x for sheet in openpyxl.load_workbook(tmp_path / "t.xlsx") for row in sheet for x in row
    ]
    assert {x.data_type for x in cells if x.value in ODD} == {"s"}
    for _ in range(2):
        odd.security.export(tmp_path / "tables")
    table = pd.read_csv(tmp_path / "tables/playbook.csv")
    assert (set(table.outage), table.power.min()) == ({ODD[0], "'=1+1"}, pytest.approx(-30))
    (tmp_path / "tables/mine.csv").touch()
    with pytest.raises(ValueError, match=r"mine\.csv"):
        odd.security.export(tmp_path / "tables")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "writer", "step"),
    [("r.html", Path, "write_text"), ("tables", pd.DataFrame, "to_csv")],
)
def test_a_full_disk_leaves_the_old_files(odd, tmp_path, monkeypatch, name, writer, step):
    def write():
        odd.security.export(tmp_path / name) if name == "tables" else odd.security.report(
            tmp_path / name, False
        )

    def files():
        return {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}

    def full(one, other, *_, **__):
        (one if isinstance(one, Path) else other).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    write()
    before = files()
    monkeypatch.setattr(writer, step, full)
    with pytest.raises(OSError, match="No space"):
        write()
    assert files() == before


def test_the_plots_show_the_schedule(odd):
    cells = odd.security.plot.commitment(ax=axes()).collections[0].get_array()
    assert cells.tolist() == [[2, 0], [3, 3]]
    assert odd.security.plot.heatmap(ax=axes()).images[0].get_array().sum() == 2
    stacked = odd.security.plot.dispatch(ax=axes()).patches
    assert max(x.get_data().values[0] for x in stacked[:-1]) == pytest.approx(155)
    assert odd.security.plot.bounds(ax=axes()).lines[0].get_ydata()[-1] == pytest.approx(
        odd.objective
    )


@pytest.mark.slow
def test_the_map_shows_the_oracles_worst_loading():
    n = example_network()
    secure(n, mode="corrective", gap=0.01)
    shown = n.security.plot.map(ax=axes()).collections[-1].get_array()
    for share in (0.6, 0.8, 1.0):
        n.lines["s_max_pu"], n.lines["s_max_pu_emergency"] = 10.0, 1.1 * share
        assert (shown > 100 * share + 1e-3).sum() == len({x[1] for x in oracle.overloads(n)})


def test_a_computed_layout_keeps_neighbours_close():
    ring = np.c_[np.arange(200), (np.arange(200) + 1) % 200]
    place, is_given = positions(np.zeros((201, 2)), ring)
    lengths = np.hypot(*(place[ring[:, 0]] - place[ring[:, 1]]).T)
    assert not is_given
    assert lengths.max() < np.ptp(place[:200], axis=0).min() / 20


@pytest.mark.slow
@pytest.mark.parametrize("name", ["n.nc", "folder"])
def test_results_survive_saving_and_never_outlive_an_edit(tmp_path, name):
    n = example_network()
    result = secure(
        n,
        n.snapshots[16:19],
        mode="corrective",
        outages=["branches", {"pair": ["Coast-Port", "City-Works"]}],
    )
    (n.export_to_netcdf if "." in name else n.export_to_csv_folder)(tmp_path / name)
    loaded = pypsa.Network(tmp_path / name)
    again = loaded.security.result
    assert (again.security, again.bound, list(again.snapshots)) == (
        result.security,
        result.bound,
        list(n.snapshots[16:19]),
    )
    for table in ("binding", "playbook", "iterations"):
        pd.testing.assert_frame_equal(
            getattr(again, table), getattr(result, table), check_dtype=False
        )
    assert loaded.security.settlement(False).totals.load_payment == pytest.approx(
        n.security.settlement(False).totals.load_payment
    )
    loaded.lines.loc["Coast-Port", "s_nom"] -= 1
    with pytest.warns(SecurityWarning, match=r"Line\.s_nom"):
        assert loaded.security.result is None
    n.optimize(n.snapshots[:1], include_objective_constant=False, log_to_console=False)
    assert n.security.result is None


def test_edits_that_are_easy_to_miss_outdate_the_result():
    kind = "Al/St 240/40 4-bundle 380.0"
    n = grids.two_lines()
    n.rename_component_names("Bus", A="100000001", B="100000002")
    n.lines["s_max_pu"] = 1.3
    n.lines.loc["L2", ["type", "length"]] = [kind, 0.4]
    secure(n)
    n.calculate_dependent_values()
    assert n.security.result.secure
    copies = [copy.deepcopy(n) for _ in range(3)]
    copies[0].lines_t.s_max_pu = pd.DataFrame(1.0, n.snapshots, n.lines.index)
    copies[1].line_types.loc[kind, "x_per_length"] *= 10
    copies[2].generators.loc["dear", "bus"] = "100000001"
    for edited, column in zip(copies, ["Line.s_max_pu", "x_per_length", "Generator.bus"]):
        with pytest.warns(SecurityWarning, match=column):
            assert edited.security.result is None


@needs_new_pypsa
def test_the_result_follows_piecewise_curves(tmp_path):
    n = grids.two_lines()
    n.add("Generator", "curved", bus="B", p_nom=100, marginal_cost={0: 0, 0.5: 20, 1: 30})
    secure(n)
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "n")
    assert all(pypsa.Network(tmp_path / x).security.result.secure for x in ("n.nc", "n"))
    n.c.generators.piecewise["marginal_cost"].iloc[-1, :] += 1
    with pytest.warns(SecurityWarning, match="curve"):
        assert n.security.result is None


def test_weights_of_pairs_are_stored_and_removed_snapshots_outdate_them(tmp_path):
    n = grids.two_lines(snapshots=3)
    n.add("Line", "L3", bus0="A", bus1="B", x=0.1, s_nom=100)
    secure(n, mode="corrective", k=2, shed_cost=100, weights={("L1", "L2"): 0.1})
    n.export_to_netcdf(tmp_path / "n.nc")
    whole, cut = (pypsa.Network(tmp_path / "n.nc") for _ in range(2))
    assert whole.security.result.security.weights == {"L1 + L2": 0.1}
    cut.set_snapshots(cut.snapshots[:2])
    with pytest.warns(SecurityWarning, match="has changed"):
        assert cut.security.result is None


def test_files_of_the_user_with_names_like_ours_are_not_replaced(tmp_path):
    secure(n := grids.two_lines())
    (tmp_path / "costs.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"costs\.csv"):
        n.security.export(tmp_path)
    for _ in range(2):
        write_network(n, tmp_path / "n")
    (tmp_path / "n/buses-backup.csv").write_text("mine")
    with pytest.raises(ValueError, match="buses-backup"):
        write_network(n, tmp_path / "n")


def test_a_file_of_format_1_opens_whole(tmp_path):
    """Two lines of 100 MW, and a unit that can rise by 30: 130 MW at 10 and 20 at 50."""
    n = pypsa.Network(shutil.copytree(Path(__file__).parents[1] / "data/format_1", tmp_path / "n"))
    result = n.security.result
    assert (result.security, result.secure) == (Security(mode="corrective"), True)
    assert (result.objective, result.costs.operation, result.bound) == pytest.approx([2300] * 3)
    assert result.playbook.power.tolist() == pytest.approx([-30, 30] * 2)
    assert result.binding.shadow_price.sum() == pytest.approx(40)


def test_a_result_from_before_unserved_energy_was_stored_gets_it(tmp_path):
    n = grids.two_lines()
    n.generators.loc["dear", "carrier"] = "load"
    secure(n)
    content = json.loads(n.meta["pypsa_scuc"]["result"])
    del content["unserved_energy"], content["violation_count"]
    n.meta["pypsa_scuc"]["result"] = json.dumps(content)
    n.export_to_netcdf(tmp_path / "n.nc")
    assert pypsa.Network(tmp_path / "n.nc").security.result.unserved_energy == pytest.approx(50)


@pytest.mark.slow
def test_commands(tmp_path, capsys):
    grid, out, page = (str(tmp_path / x) for x in ("grid.nc", "out.nc", "r.html"))
    grids.two_lines().export_to_netcdf(grid)
    assert main(["report", grid, "-o", page]) == 2
    assert main(["solve", grid, "-o", out, "--tables", str(tmp_path / "t.xlsx")]) == 0
    assert main(["report", out, "-o", page]) == 0
    assert "That is 2,000.00 more than without security (+133.33%)." in Page(Path(page)).text
    assert main(["compare", grid, "--derating", "0.6"]) == 0
    assert "lines at 60%" in capsys.readouterr().out
