"""The market within a flow-based domain, and the comparison of designs."""

import json

import grids
import pandas as pd
import pypsa
import pytest
from generated.flow_based import check
from helpers import needs_new_pypsa
from markets import EXACT, RING, triangle, zoned
from matplotlib.figure import Figure
from oracles import flow_based

from pypsa_scuc.cli import main

PLAIN = {"reliability_margin": 0, "min_ram": 0}


def intact_domain(n):
    return n.security.flow_based_domain("country", {"outages": []}, **PLAIN)


@pytest.fixture(scope="module")
def market():
    n = triangle(2)
    n.loads_t.p_set["demand"] = [240.0, 90.0]
    n.generators_t.p["c"] = [240.0, 90.0]
    return n.security.clear_market("country", domain=intact_domain(n))


@pytest.mark.slow
def test_a_generated_market_is_the_textbooks():
    assert check(0) == "rows bind"


@pytest.mark.slow
@needs_new_pypsa
def test_commitment_and_storage():
    n = zoned(1, committable=True, storage=True)
    base = n.security.clear_market("country")
    domain = base.security.flow_based_domain("country", {"outages": RING}, min_ram=0.2)
    ours = n.security.clear_market("country", domain=domain, **EXACT)
    assert ours.objective == pytest.approx(flow_based.by_pypsa(n, domain).objective)
    assert ours.objective > base.objective + 1
    assert set(ours.security.validate().rule) <= {"rating"}


def test_positions_prices_and_income(market):
    summary = market.security.market_summary()
    assert summary.cost == pytest.approx(6400 + 900)
    assert summary.net_positions.iloc[0].tolist() == pytest.approx([100, 100, -200])
    assert summary.prices.to_numpy().ravel() == pytest.approx([10, 30, 60, 10, 10, 10])
    # 60 - 10 = 2/3 ac + 1/3 bc, and 60 - 30 = 1/3 ac + 2/3 bc.
    assert summary.binding["name"].tolist() == ["ac", "bc"]
    assert summary.binding.shadow_price.tolist() == pytest.approx([70, 10])
    assert summary.congestion_income.tolist() == pytest.approx([8000, 0])
    assert summary.binding.income.sum() == pytest.approx(8000)


def test_the_outcome_survives_a_file_and_not_another_solve(market, tmp_path):
    market.export_to_netcdf(tmp_path / "market.nc")
    loaded = pypsa.Network(tmp_path / "market.nc")
    assert loaded.security.market_summary().binding.equals(market.security.market_summary().binding)
    loaded.optimize(security="n-1")
    with pytest.raises(ValueError, match="clear_market"):
        loaded.security.market_summary()


def test_the_plot_has_the_hexagon_and_the_point(market):
    ax = market.security.plot.domain([("A", "C"), ("B", "C")], ax=Figure().subplots())
    corners = {tuple(x) for x in ax.patches[0].get_xy().round(6)}
    assert corners == {(100, 100), (200, -100), (100, -200), (-100, -100), (-200, 100), (-100, 200)}
    assert ax.lines[-1].get_xydata().tolist() == [pytest.approx([100, 100])]
    assert {x.get_text() for x in ax.get_legend().texts} == {"market", "domain", "ac", "bc"}
    with pytest.raises(ValueError, match="domain="):
        market.security.plot.domain(snapshot=1)
    ax = market.security.plot.domain(None, 1, intact_domain(market), Figure().subplots())
    assert (ax.get_xlabel(), ax.lines[-1].get_xdata()[0]) == ("A to C (MW)", pytest.approx(90))
    with pytest.raises(ValueError, match="not two different borders"):
        market.security.plot.domain([("A", "C"), ("C", "A")], ax=ax)


@pytest.mark.slow
def test_each_window_has_its_own_rows():
    n = triangle(3)
    n.lines_t.s_max_pu = pd.DataFrame(dict.fromkeys(n.lines.index, (1, 0.5, 1)), n.snapshots)
    rolled = n.security.clear_market("country", domain=intact_domain(n), horizon=2, overlap=1)
    summary = rolled.security.market_summary()
    assert summary.net_positions.C.tolist() == pytest.approx([-200, -100, -200])
    assert summary.cost == pytest.approx(2 * 6400 + 500 + 1500 + 140 * 60)
    assert summary.binding.groupby("snapshot").income.sum().tolist() == pytest.approx(
        [8000, 4000, 8000]
    )


def test_a_table_of_jao_needs_no_lines(tmp_path):
    n = triangle()
    n.remove("Line", n.lines.index)
    n.set_snapshots(pd.DatetimeIndex(["2030-01-31 18:00"]))
    (tmp_path / "jao.csv").write_text(
        "Id;DateTimeUtc;CneName;ContName;Presolved;Ram;Ptdf_A;Ptdf_B;Ptdf_C;Ptdf_CH\n"
        "1;31/01/2030 18:00:00;007;;True;75,0;0,5;0,25;0;\n"
        "2;31/01/2030 18:00:00;other;;False;1;1;1;0;\n"
    )
    market = n.security.clear_market("country", domain=tmp_path / "jao.csv")
    # 2 A + B <= 300 and A + B <= 240.
    summary = market.security.market_summary()
    assert summary.net_positions.iloc[0].tolist() == pytest.approx([60, 180, -240])
    assert summary.binding["name"].tolist() == ["007"]
    assert market.lines.empty


def test_a_zone_outside_the_region_keeps_its_transfer_limits():
    n = triangle()
    domain = n.security.flow_based_domain("country", {"outages": []}, coupled=["A", "C"], **PLAIN)
    limits = {("B", "C"): 20, ("B", "A"): 0, ("A", "B"): 0}
    summary = n.security.clear_market("country", limits, domain=domain).security.market_summary()
    # Two thirds of A's 150 MW fill ac.
    assert summary.cost == pytest.approx(150 * 10 + 20 * 30 + 70 * 60)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.rename(columns={"ptdf_B": "ptdf_X"}), "neither zones nor links.*'X'"),
        (lambda x: x.drop(columns="ptdf_B"), "no factors for these zones of the network: 'B'"),
        (lambda x: x.assign(snapshot=x.snapshot + 1), "snapshots that the network lacks"),
        (lambda x: x[x.snapshot == 0], "no row for the snapshots"),
        (lambda x: x[:0], "The domain is empty"),
        (lambda x: x.assign(ram=-1.0), "no net positions meet"),
        (lambda x: x.assign(ram="much"), "ram is no finite number"),
        (lambda x: x.drop(columns="ram"), "lacks the columns: 'ram'"),
    ],
)
def test_bad_domains(change, message):
    n = triangle(2)
    with pytest.raises(ValueError, match=message):
        n.security.clear_market("country", domain=change(intact_domain(n)))


def test_a_border_has_a_domain_or_a_transfer_limit():
    n = triangle()
    with pytest.raises(ValueError, match=r"so do transfer_limits: 'A to C'"):
        n.security.clear_market("country", {("A", "C"): 50}, domain=intact_domain(n))


@pytest.mark.slow
def test_a_domain_that_starves_a_zone_is_named():
    n = triangle()
    domain = intact_domain(n)
    n.generators.loc["c", "p_nom"] = 10
    with pytest.raises(ValueError, match="Raise min_ram"):
        n.security.clear_market("country", domain=domain)


@pytest.mark.slow
def test_designs_side_by_side():
    n = triangle()
    before = n.copy()
    options = {"reliability_margin": 0.5}
    table = n.security.compare(zones="country", min_ram=[0.2, 1], domain_options=options, markup=1)
    assert table.index[1:].tolist() == ["flow-based at 20%", "flow-based at 100%", "nodal"]
    # The markets let A export 200 MW, 50 MW and 100 MW, and the grid 100 MW.
    assert table.market_cost.tolist() == pytest.approx([4400, 11900, 9400, 9400])
    assert table.up.tolist() == pytest.approx([100, 50, 0, 0])
    assert table.total_cost.tolist() == pytest.approx([9600, 9500, 9400, 9400])
    assert table.premium.iloc[0] == pytest.approx(200 / 9400)
    assert table.secure.all()
    assert n.equals(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_ram": 0.7}, "needs zones"),
        ({"zones": "country", "criteria": {}}, "no effect: 'criteria'"),
        ({"zones": "country", "min_ram": [20, 70]}, "give 0.2"),
        ({"zones": "country", "domain_options": {"gks": "flat"}}, "cannot have: 'gks'"),
    ],
)
def test_bad_comparisons(options, message):
    with pytest.raises(ValueError, match=message):
        grids.two_lines().security.compare(**options)


@pytest.mark.slow
def test_from_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    n = triangle()
    n.lines = n.lines.rename(index={"ac": "=<b>ac"})
    n.export_to_netcdf("grid.nc")
    grid = ["grid.nc", "--zones", "country"]
    assert main(["domain", *grid, "--outages", "--reliability-margin", "0", "-o", "d.csv"]) == 0
    assert "'=<b>ac" in set(pd.read_csv("d.csv")["name"])
    assert (
        main(["redispatch", *grid, "--domain", "d.csv", "--report", "r.html", "--tables", "t"]) == 0
    )
    assert pd.read_csv("t/market_binding.csv")["name"].tolist() == ["'=<b>ac", "bc"]
    page = (tmp_path / "r.html").read_text()
    assert "The market costs 6,400" in page
    assert "<b>ac" not in page
    capsys.readouterr()
    assert main(["compare", *grid, "--min-ram", "0.7", "--json", "--report", "c.html"]) == 0
    costs = [x["market_cost"] for x in json.loads(capsys.readouterr().out)["designs"]]
    assert costs == pytest.approx([4400, 90 * 10 + 150 * 60, 9400])
    assert "Market: flow-based at 70%" in (tmp_path / "c.html").read_text()
    assert main(["redispatch", *grid, "--threshold", "0"]) == 2
    assert "no effect without --min-ram" in capsys.readouterr().err
