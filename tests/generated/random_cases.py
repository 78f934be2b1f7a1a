"""Seeded cases against the oracles: ``python -m generated.random_cases FIRST COUNT``."""

import logging
import sys
import warnings
from collections import Counter

import grids
import numpy as np
from oracles import corrective as brute
from oracles import preventive as oracle

import pypsa_scuc  # noqa: F401

PREVENTIVE = ["auto", "auto", "extensive", "cuts", "filter", "qp-filter", "callback"]
CORRECTIVE = ["auto", "auto", "auto", "extensive", "benders", "hybrid", "interdiction"]


def draw(seed):
    """Return a network, a criterion, a method, and the factor on all MW."""
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    is_corrective = rng.random() < 0.6
    options = {"k": pick(1, 1, 1, 2), "rating_factor": pick(1, 1, 1.15)}
    method = pick(*(CORRECTIVE if is_corrective else PREVENTIVE))
    if is_corrective:
        options |= {
            "mode": "corrective",
            "outages": pick("branches", "all"),
            "islanding": pick("skip", "enforce"),
            "keep_min_output": pick(True, False),
            "ramp_factor": pick(1, 2.5),
        }
        extras = [{}, {"shed_limit": pick(0.05, 0.3)}]
        if method != "interdiction":
            extras += [{"shed_cost": pick(100, 2000)}]
        options |= pick(*extras)
        if method not in ("interdiction", "benders") and options["k"] == 1 and rng.random() < 0.3:
            options["switching"] = 1
    is_large = is_corrective and (options["k"] > 1 or "switching" in options)
    awkward = rng.random() < (0.3 if is_large else 0.7)
    snapshots = 1 if is_large else pick(1, 2, 3)
    n = grids.random_grid(seed, 5, snapshots, awkward, shedding=rng.random() < 0.75)
    n.lines["s_nom"] *= pick(0.7, 1, 1.5)
    if rng.random() < 0.1:
        n.lines.loc["L2", ["s_max_pu", "s_max_pu_emergency"]] = 0.0
    if rng.random() < 0.2:
        n.add("Generator", "twin", **n.generators.loc["G0"].dropna())
    if is_large and awkward and options["k"] > 1:
        options["outages"] = [
            ("Line", str(x)) for x in rng.choice(n.lines.index[n.lines.active], 8, False)
        ]
    return n, options, method, pick(0.01, 1, 1, 30)


def scaled(n, factor):
    """The same problem in other units, whose every cost is `factor` times as high."""
    n = n.copy()
    n.generators[["p_nom", "stand_by_cost", "start_up_cost", "shut_down_cost"]] *= factor
    n.lines[["s_nom", "x", "r"]] *= [factor, 1 / factor, 1 / factor]
    n.transformers["s_nom"] *= factor
    n.loads["p_set"] *= factor
    n.loads_t.p_set *= factor
    return n


def check(seed):
    """Assert that one case comes out as the oracle says, and return how it ended."""
    n, options, method, factor = draw(seed)
    is_corrective = "mode" in options
    optimum = (brute.optimum if is_corrective else oracle.preventive_optimum)(n, **options)
    n, gap = scaled(n, factor), 1e-5
    outcome = n.optimize(security=options | {"method": method, "gap": gap, "time_limit": 120})
    result = n.security.result
    if optimum is None:
        assert outcome == ("warning", "infeasible")
        return "infeasible"
    assert outcome == ("ok", "optimal")
    optimum *= factor
    noise = 2e-6 * abs(optimum) + 1e-3 * factor
    assert result.bound <= optimum + noise
    assert result.objective <= optimum + gap * max(abs(optimum), 1) + noise
    # A schedule may use the tolerance on flows, which is worth up to the dearest price.
    assert result.objective >= optimum - noise - 2
    assert not oracle.overloads(n, **({"outages": []} if is_corrective else options))
    failed = brute.failures(n, **options) if is_corrective else {}
    assert not (result.secure and failed)
    assert result.secure or ("shed_cost" in options and np.isfinite(list(failed.values())).all())
    return "secure" if result.secure else "priced"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed)] += 1
        except Exception as error:  # noqa: BLE001
            tally["FAULT"] += 1
            line = error.__traceback__.tb_next.tb_lineno
            print(seed, *draw(seed)[1:], f"line {line}", repr(error), flush=True)
        print(seed, dict(tally), end="\r", file=sys.stderr)
    print(dict(tally))
    sys.exit(bool(tally["FAULT"]))
