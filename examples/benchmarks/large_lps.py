"""Time N-1 on a linear programme, beside plain PyPSA with no security.

    python large_lps.py CASE.nc FIRST:LAST --run n-1 --run simplex --run ipm

Each run has a fresh process, and is timed from the loaded network to the returned call. A network
from PyPSA-Eur gets its own losses, and its own solver options except in the run "simplex". The run
"pypsa-eur" is `optimize_pypsa_eur`.
"""

import argparse
import logging
import sys
import time
import warnings

import variations
from benchmark import measure


def configuration(n):
    """Return the arguments that PyPSA-Eur would give."""
    if "solving" not in n.meta:
        return {"solver_options": {}}
    solving = n.meta["solving"]
    losses = {"mode": "tangents", "segments": solving["options"]["transmission_losses"]}
    options = solving["solver_options"]["highs-default"]
    return {"transmission_losses": losses, "solver_options": options}


def solve(arguments):
    from dataclasses import replace

    import pypsa_scuc

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    n, security = pypsa_scuc.read_case(arguments.case)
    security = replace(security, workers=arguments.workers)
    n.set_snapshots(n.snapshots[slice(*map(int, arguments.snapshots.split(":")))])
    for step in arguments.prepare:
        getattr(variations, step)(n)
    given = configuration(n) | {"log_to_console": False}
    start = time.perf_counter()
    if arguments.here == "n-1":
        _, condition = n.optimize(security=security, **given)
    elif arguments.here == "pypsa-eur":
        n = pypsa_scuc.optimize_pypsa_eur(n, security, **given)
        condition = n.security.result.condition
    else:
        options = given["solver_options"] if arguments.here == "ipm" else {}
        given["solver_options"] = options | {"solver": arguments.here}
        _, condition = n.optimize(io_api="direct", **given)
    print(f"{condition} | {n.objective or 0:,.0f} | {time.perf_counter() - start:.1f}")
    if arguments.save:
        n.export_to_netcdf(arguments.save)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("snapshots", help="positions, as FIRST:LAST")
    parser.add_argument("--run", action="append", choices=["n-1", "pypsa-eur", "simplex", "ipm"])
    parser.add_argument("--prepare", action="append", default=[], help="from variations.py")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=1800, help="seconds for each run")
    parser.add_argument("--save", help="a file for the solved network")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return solve(arguments)
    print("| run | end | cost | seconds | MB |\n|---|---|---|---|---|")
    for run in arguments.run or ["n-1"]:
        text, _, memory = measure([sys.executable, *sys.argv, "--here", run], arguments.time_limit)
        figures = text.splitlines()[-1] if text else f"limit | | {arguments.time_limit:.0f}"
        print(f"| {run} | {figures} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
