"""A redispatch in tables, pictures, comparisons and on the command line."""

import json

import pandas as pd
import pypsa
import pytest
from markets import two_zones
from matplotlib.figure import Figure

from pypsa_scuc.cli import main


@pytest.fixture
def n():
    n = two_zones(load=pd.Series([150, 90, 120]), snapshots=3)
    n.generators["carrier"] = ["wind", "<gas>"]
    n.generators_t.p_max_pu["cheap"] = [1.0, 0.9, 0.8]
    return n


def test_the_summary(n):
    secure = n.security.clear_market("country").security.redispatch(markup=5)
    summary = secure.security.redispatch_summary()
    assert summary.totals.tolist() == pytest.approx([70, 70, 70, 70 * 50, 0, 0])
    assert summary.by_zone.loc["north"].tolist() == pytest.approx([0, 70, 70, -70 * 5])
    assert summary.by_carrier.loc["Generator", "<gas>"].tolist() == pytest.approx([70, 0, 0, 3850])
    assert summary.by_snapshot.up.tolist() == pytest.approx([50, 0, 20])
    assert summary.causes.hours.sum() == 2
    assert set(summary.causes.mean_shadow_price.round(6)) == {50}
    assert repr(summary).startswith("70 MWh up and 70 MWh down")
    whole = secure.security.redispatch_summary(pd.Series("all", n.buses.index))
    assert whole.by_zone.cost.tolist() == pytest.approx([3500])
    circles = secure.security.plot.redispatch_map(Figure().subplots()).collections[-1]
    assert (circles.get_sizes() > 0).sum() == 2
    with pytest.raises(ValueError, match="paid at cost"):
        secure.security.settlement()


@pytest.mark.slow
def test_the_comparison(n):
    market = n.security.clear_market("country")
    table = market.security.compare(redispatch=True, markup=5)
    assert table.index.tolist() == ["no security", "lines at 70%", "preventive", "corrective"]
    # Two lines at 70% carry 140 MW, and one of them alone carries 100 MW.
    assert table.up.tolist() == pytest.approx([0, 10, 70, 0])
    assert table.cost.tolist() == pytest.approx([0, 500, 3500, 0])
    assert table.worst_violation.tolist() == pytest.approx([50, 40, 0, 0])
    assert table.premium["preventive"] == pytest.approx(3500 / 3600)
    with pytest.raises(ValueError, match="redispatch=True"):
        market.security.compare(markup=5)


@pytest.mark.slow
def test_the_command_line(n, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    n.export_to_netcdf("grid.nc")
    flags = "--zones country --markup 5 -o out.nc --market market.nc --report r.html --tables t"
    assert main(["redispatch", "grid.nc", *flags.split()]) == 0
    assert "70 MWh up" in capsys.readouterr().out
    assert pypsa.Network("out.nc").objective == pytest.approx(3500)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "The redispatch costs 3,500.00" in page
    assert "starts from costs 3,600.00" in page
    assert "<td>&lt;gas&gt;</td>" in page
    assert pd.read_csv("t/redispatch_by_zone.csv").up.tolist() == pytest.approx([0, 70])
    assert main(["report", "out.nc", "-o", "r.html"]) == 0
    capsys.readouterr()
    for command, cost in {
        "market.nc --stored-dispatch": 70 * 40,
        "grid.nc --zones country --transfer-limit north south 110": 20 * 40,
    }.items():
        assert main(["redispatch", *command.split(), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["redispatch"]["cost"] == pytest.approx(cost)
    assert main(["compare", "grid.nc", "--redispatch", "--zones", "country"]) == 0
    assert "curtailment" in capsys.readouterr().out
    assert main(["redispatch", "grid.nc", "--rating-factor", "1", "--time-limit", "0"]) == 5
    assert main(["redispatch", "grid.nc", "--stored-dispatch"]) == 2
    assert main(["redispatch", "market.nc", "--stored-dispatch", "--zones", "country"]) == 2
    assert main(["compare", "grid.nc", "--markup", "5"]) == 2
