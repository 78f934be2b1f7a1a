"""Processes, threads, files, and the versions of the libraries."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grids
import highspy
import linopy
import pandas as pd
import psutil
import pypsa
import pytest
from helpers import NEW_PYPSA, agrees, needs_new_pypsa, secure

from pypsa_scuc import compat, files
from pypsa_scuc.cli import main
from pypsa_scuc.clock import Clock
from pypsa_scuc.screening.workers import Pool

CONSTANT = "params.optimize.include_objective_constant"
ORPHANING = """
import os, time
from pypsa_scuc.screening.workers import Pool

def own_pid(_):
    return os.getpid()

if __name__ == "__main__":
    pool = Pool(1)
    print(pool.submit(own_pid).result(), flush=True)
    time.sleep(600)
"""


def option_here(_):
    return pypsa.get_option(CONSTANT)


def option_in_a_pool():
    with closing(Pool(1)) as pool:
        return list(pool.map(option_here, [()], lambda: "no worker", Clock()))


@pytest.mark.slow
def test_workers_have_pypsas_options():
    with pypsa.option_context(CONSTANT, False):
        assert option_in_a_pool() == [False]


def test_a_daemonic_process_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert option_in_a_pool() == ["no worker"]


@pytest.mark.slow
def test_a_worker_ends_when_its_parent_is_killed(tmp_path):
    (tmp_path / "parent.py").write_text(ORPHANING)
    command = [sys.executable, tmp_path / "parent.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(600):
        if not (is_alive := worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE):
            break
        time.sleep(0.1)
    else:
        worker.kill()
    assert not is_alive


def test_each_thread_that_has_run_highs_frees_its_scheduler(monkeypatch):
    def recording(function, threads):
        return lambda *args: threads.add(threading.current_thread()) or function(*args)

    ran, freed = set(), set()
    reset = highspy.Highs.resetThreadScheduler
    monkeypatch.setattr(highspy.Highs, "run", recording(highspy.Highs.run, ran))
    monkeypatch.setattr(
        highspy.Highs, "resetThreadScheduler", staticmethod(recording(reset, freed))
    )
    n = grids.two_lines()
    n.generators[["committable", "p_min_pu"]] = True, 0.1
    with ThreadPoolExecutor(1) as pool:
        agrees(pool.submit(secure, n, method="filter").result(), 3500)
    assert len(ran) > 1
    assert freed == ran


def test_one_thread_at_a_time_uses_netcdf(tmp_path, monkeypatch):
    def slowly(_, path):
        inside.append(path)
        time.sleep(0.05)
        at_once.append(len(inside))
        inside.remove(path)
        path.touch()

    inside, at_once = [], []
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", slowly)
    paths = [tmp_path / f"{i}.nc" for i in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(files.write_network, [grids.two_lines() for _ in paths], paths))
    assert at_once == [1, 1, 1]


def test_a_full_disk_is_bad_input_and_a_file_managers_litter_is_not(tmp_path, monkeypatch, capsys):
    def failing(*_):
        raise RuntimeError("NetCDF: HDF error")

    grids.two_lines().export_to_netcdf(tmp_path / "grid.nc")
    convert = ["convert", str(tmp_path / "grid.nc"), "-o"]
    assert main([*convert, str(tmp_path / "folder")]) == 0
    (tmp_path / "folder" / "Thumbs.db").touch()
    assert main([*convert, str(tmp_path / "folder")]) == 0
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", failing)
    assert main([*convert, str(tmp_path / "out.nc")]) == 2
    assert "disk full" in capsys.readouterr().err


@pytest.mark.slow
def test_the_next_commit_of_pypsa_on_a_narrow_code_page(tmp_path):
    n = grids.two_lines(load=450)
    n.lines.index = pd.Index(["Łódź 1", "Łódź 2"], name="name")
    code = (
        "import sys, pypsa; pypsa.__version__ = '1.4.0.post1.dev8+g0123abc'\n"
        "from pypsa_scuc import cli, compat\n"
        "assert not compat.is_tested_version()\n"
        "sys.exit(10 + cli.main(['assess', sys.argv[1]]))"
    )
    n.generators_t.p = pd.DataFrame({"cheap": [450.0]}, n.snapshots)
    n.export_to_netcdf(tmp_path / "grid.nc")
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-c", code, tmp_path / "grid.nc"]
    done = subprocess.run(command, env=narrow, capture_output=True, check=False)
    assert done.returncode == 11, done.stderr
    assert b"\\u0141" in done.stdout


def test_a_patch_release_of_pypsa_keeps_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(compat, "has_own_model_code", lambda: True)
    monkeypatch.setattr(compat, "NEWEST_TESTED", (*compat.PYPSA_VERSION[:2], -1))
    agrees(secure(grids.two_lines(), arguments={"checkpoint": tmp_path}), 3500)


@pytest.mark.skipif(NEW_PYPSA, reason="PyPSA 1.4 builds it")
def test_commitment_in_scenarios_is_refused_where_pypsa_fails():
    n = grids.two_lines()
    n.generators.loc["dear", "committable"] = True
    n.set_scenarios({"a": 0.5, "b": 0.5})
    with pytest.raises(ValueError, match=r"Generator 'dear'. Upgrade to PyPSA 1.4"):
        secure(n)


@needs_new_pypsa
def test_the_string_dtype_of_pandas_3():
    with pypsa.option_context("api.legacy_string_dtype", False):
        n = grids.two_lines()
        n.lines["bus0"] = ["A", "A"]
        agrees(secure(n), 3500)
    # The whole model, which is the last resort, would have the flows.
    assert "Line-s" not in n.model.variables


def test_a_bus_with_only_lines_and_an_inactive_asset():
    n = grids.two_lines()
    n.add("Bus", "C")
    n.add("Line", ["L3", "L4"], bus0="B", bus1="C", x=0.1, s_nom=100)
    n.add("Store", "retired", bus="C", e_nom=10, active=False)
    n.add("Generator", ["A1", "B1"], bus=["A", "B"], p_nom=1, marginal_cost=99)
    agrees(secure(n, arguments={"meshed_thresholds": [1]}), 3500)
    assert "Line-s" not in n.model.variables


def test_any_failure_of_the_pruned_network_gives_way_to_the_whole_model(monkeypatch):
    def failing(*_):
        raise KeyError("name")

    monkeypatch.setattr(compat, "without_unit_rows", failing)
    agrees(secure(grids.two_lines()), 3500)


@pytest.mark.parametrize(("works_with", "shedding"), [("simplex_strategy", 0), ("columns", 30)])
def test_an_unknown_from_highs_is_not_the_answer(works_with, shedding, monkeypatch):
    def status(highs):
        is_primal = highs.getOptionValue("simplex_strategy")[1] == 4
        works = is_primal if works_with == "simplex_strategy" else highs.getNumCol() > shedding
        return true_status(highs) if works else highspy.HighsModelStatus.kUnknown

    true_status = highspy.Highs.getModelStatus
    monkeypatch.setattr(highspy.Highs, "getModelStatus", status)
    n = grids.two_lines()
    names = [f"shed {i}" for i in range(shedding)]
    if names:
        n.add("Generator", names, bus="B", carrier="load", p_nom=10, marginal_cost=1000)
    agrees(secure(n), 3500)


def test_linopy_without_its_warning_about_semantics(monkeypatch):
    monkeypatch.delattr(linopy.config, "LinopySemanticsWarning", raising=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        agrees(secure(grids.two_lines()), 3500)
