"""The benchmark command, on a file of the test's own."""

import gzip
import json
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import grids
import pooch
import pytest

from benchmarks import __main__ as command
from benchmarks import ablation, runs, sources
from pypsa_scuc.tuning import Tuning

pytestmark = pytest.mark.slow


def test_figures_go_from_the_runs_to_one_file_and_from_there_to_the_pages(tmp_path, monkeypatch):
    n = grids.two_lines()
    n.meta = {"outages": ["L1", "L2"]}
    n.export_to_netcdf(tmp_path / "pair.nc")
    monkeypatch.setitem(sources.HASHES, "pair.nc", pooch.file_hash(tmp_path / "pair.nc"))
    monkeypatch.setitem(runs.TABLES, "pypsa", runs.beside("pypsa", runs.Run("pair", "pair.nc"), 60))
    for folder in ("benchmarks", "docs"):
        (tmp_path / folder).mkdir()
    (tmp_path / "README.md").write_text("No marks.")
    page = tmp_path / "docs/benchmarks.md"
    page.write_text("Before.\n<!-- benchmark: pypsa -->\nold\n<!-- end -->\nAfter.")
    command.main(["--cases", str(tmp_path), "--only", "pair", "--root", str(tmp_path)])
    results = json.loads((tmp_path / "benchmarks/results.json").read_text())
    assert [x["cost"] for x in results.values()] == [3500, 3500]
    text = page.read_text("utf-8")
    assert (text.count("3,500"), "old" in text, text.endswith("After.")) == (2, False, True)


def test_the_ablation_leaves_out_only_what_a_route_has():
    run = runs.WIDE_SET[0]
    results = {ablation.key(run, 0): {"route": "Steps: barrier", "seconds": 2, "end": "optimal"}}
    tunings = {key: x.tuning for key, x in ablation.runs(1, results) if x.tuning}
    assert tunings[ablation.key(run, 0, "barrier")] == {"without_steps": ("barrier",)}
    assert ablation.key(run, 0, "rins") not in tunings
    results[ablation.key(run, 0, "barrier")] = {"seconds": 5, "end": "time_limit"}
    (row,) = ablation.rows(results)
    assert (row["without"], row["ratio"], row["decides"]) == ("barrier", "2.50", "1")
    for _, changes in ablation.PARTS.values():
        assert Tuning(**changes) != Tuning()


def test_a_download_is_checked_by_its_hash(tmp_path, monkeypatch):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid/2017-08-01.json.gz").write_bytes(gzip.compress(b"{}"))
    name = "grid_august.json.gz"
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(sources, "UNIT_COMMITMENT_JL", f"http://127.0.0.1:{own.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setitem(sources.HASHES, name, "0" * 64)
        with pytest.raises(ValueError, match="does not match"):
            sources.find(name, None)
        sources.HASHES[name] = pooch.file_hash(tmp_path / "grid/2017-08-01.json.gz")
        assert gzip.decompress(sources.find(name, None).read_bytes()) == b"{}"
        own.shutdown()
