"""Run the benchmark, keep its figures in one file, and write the pages from that file."""

import argparse
import json
import os
import platform
import re
from datetime import date
from importlib.metadata import version
from math import isfinite
from pathlib import Path

from benchmarks import ablation, sources
from benchmarks.measuring import measure
from benchmarks.page import write_pages
from benchmarks.runs import TABLES

ROOT = Path(__file__).parents[1]


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--cases", metavar="FOLDER", help="look for files here before downloading")
    parser.add_argument("--only", default="", metavar="PATTERN", help='such as "^hard|2383.*ours"')
    parser.add_argument("--pages-only", action="store_true", help="run nothing")
    parser.add_argument("--root", type=Path, default=ROOT, help="the checkout to write into")
    parser.add_argument("--ablation", action="store_true", help="leave out each step in turn")
    parser.add_argument("--seeds", type=int, default=3, help="for the ablation")
    arguments = parser.parse_args(argv)
    folder = arguments.root / "benchmarks"
    path = folder / ("ablation.json" if arguments.ablation else "results.json")
    results = read(path)
    if arguments.ablation:
        runs = (("ablation", key, run) for key, run in ablation.runs(arguments.seeds, results))
    else:
        runs = ((table, run.key, run) for table, listed in TABLES.items() for run in listed)
    for table, key, run in () if arguments.pages_only else runs:
        if not re.search(arguments.only, f"{table} {key}"):
            continue
        file = sources.find(run.file, arguments.cases)
        if file is None:
            print(f"{key}: left out, as {run.file} is not in --cases", flush=True)
            continue
        figures = {name: rounded(x) for name, x in measure(run, file).items()}
        print(f"{key}: {figures}", flush=True)
        results[key] = figures | {"setting": setting()}
        lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(results.items()))
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_pages(read(folder / "results.json"), read(folder / "ablation.json"), arguments.root)


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def rounded(value):
    if not isinstance(value, float):
        return value
    return round(value, 6 if abs(value) < 1 else 2) if isfinite(value) else None


def setting():
    versions = (f"{x} {version(x)}" for x in ("pypsa_scuc", "pypsa", "highspy"))
    return f"{date.today()}, {os.cpu_count()} {platform.machine()} cores, {', '.join(versions)}"


if __name__ == "__main__":
    main()
