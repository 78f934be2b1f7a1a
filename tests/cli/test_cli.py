"""The command line."""

import json

import grids
import pypsa
import pytest
from helpers import plain

from pypsa_scuc.cli import main


@pytest.fixture
def grid(tmp_path):
    grids.two_lines().export_to_netcdf(tmp_path / "grid.nc")
    return str(tmp_path / "grid.nc")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.nc", "out"])
def test_solve_then_assess(grid, tmp_path, capsys, name):
    out = str(tmp_path / name)
    assert main(["solve", grid, "-o", out, "--outages", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(1500)
    assert main(["solve", out, "-o", out, "--outages", "Line:L1", "--rating-factor", "1.2"]) == 0
    assert "1 contingency enforced, 0 skipped" in capsys.readouterr().out
    assert pypsa.Network(out).generators_t.p.cheap.iloc[0] == pytest.approx(120)
    assert main(["assess", out, "--rating-factor", "1.2"]) == 0
    assert main(["assess", out, "--rating-factor", "1"]) == 1
    assert "overload of 20.000 MW at Line L2" in capsys.readouterr().out


def test_assess_a_plain_dispatch(tmp_path, capsys):
    plain(grids.two_lines()).export_to_netcdf(tmp_path / "plain.nc")
    capsys.readouterr()
    assert main(["assess", str(tmp_path / "plain.nc"), "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [row["violation"] for row in found["violations"]] == pytest.approx([50, 50])


def test_exit_codes_and_nothing_written(grid, tmp_path, capsys):
    out = tmp_path / "out.nc"
    grids.two_lines(load=500).export_to_netcdf(tmp_path / "short.nc")
    assert main(["solve", str(tmp_path / "short.nc"), "-o", str(out)]) == 3
    assert main(["solve", grid, "-o", str(out), "--time-limit", "0"]) == 5
    assert main(["solve", grid, "-o", str(out), "--outages", "L9"]) == 2
    assert main(["solve", str(tmp_path / "missing.nc")]) == 2
    assert main(["solve", grid, "-o", str(tmp_path)]) == 2
    assert "would be replaced" in capsys.readouterr().err
    assert not out.exists()


def test_a_full_disk_leaves_the_old_file(grid, tmp_path, monkeypatch):
    def half_written(n, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "out.nc").write_text("old")
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", half_written)
    assert main(["solve", grid, "-o", str(tmp_path / "out.nc")]) == 2
    assert (tmp_path / "out.nc").read_text() == "old"
    assert sorted(x.name for x in tmp_path.iterdir()) == ["grid.nc", "out.nc"]


@pytest.mark.slow
def test_example(capsys):
    assert main(["example"]) == 0
    assert "Secure (optimal): 11 contingencies enforced" in capsys.readouterr().out


def test_the_version_names_the_dependencies(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert f"PyPSA {pypsa.__version__}, linopy" in capsys.readouterr().out
