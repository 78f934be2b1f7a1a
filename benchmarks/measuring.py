"""One run in a process of its own, for its time and its peak memory."""

import logging
import multiprocessing
import os
import resource
import sys
import warnings
from time import perf_counter

from benchmarks import cases
from benchmarks.adapters import TOOLS
from pypsa_scuc.tuning import Tuning

#: Seconds beyond its limit, after which a run is stopped. Egret has no limit on a whole call.
GRACE = {"egret": 0, "pypsa": 30}
GAP = 1e-3


def measure(run, path):
    """Return the figures of a run. One that is out of time counts at its limit."""
    context = multiprocessing.get_context("spawn")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=solve, args=(run, path, sending))
    process.start()
    sending.close()
    try:
        figures = receiving.recv()
        is_done = receiving.poll(run.time_limit + GRACE.get(run.tool, 120))
        figures |= receiving.recv() if is_done else {"end": "time_limit"}
        process.join(10 * is_done)
    except EOFError:
        raise RuntimeError(f"The run {run.key!r} has failed.") from None
    finally:
        process.kill()
        process.join()
    return figures | ({"seconds": run.time_limit} if figures["end"] == "time_limit" else {})


def solve(run, path, pipe):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    n = cases.build(path, run.steps)
    security = {"outages": n.meta.get("outages", "branches"), "gap": GAP, "progress": False}
    security |= {"time_limit": run.time_limit} | run.security
    arguments = run.arguments | ({"random_seed": run.seed} if run.seed else {})
    arguments |= {"_tuning": Tuning(**run.tuning)} if run.tuning else {}
    pipe.send({"buses": len(n.buses), "snapshots": len(n.snapshots)})
    started = perf_counter()
    figures = TOOLS[run.tool](n, security, **arguments)
    seconds = perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pipe.send(
        {"seconds": seconds, "MB": peak / 2 ** (20 if sys.platform == "darwin" else 10)} | figures
    )
