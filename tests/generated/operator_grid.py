"""The operator's grid against the angle oracle: ``python -m generated.operator_grid FIRST COUNT``.

For each feature, and for a mix of them, it goes on until COUNT seeds have changed the optimum.
Further words choose among the features.
"""

import logging
import re
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import count

import grids
import numpy as np
import pandas as pd
from helpers import AS_IF_LARGE, agrees, secure
from oracles.angles import AngleModel

import pypsa_scuc

FEATURES = ("plan", "interfaces", "busbars", "couplers", "closing", "hours")
PREVENTIVE = ["auto", "auto", "extensive", "cuts", "filter", "qp-filter", "callback"]
CORRECTIVE = ["auto", "auto", "extensive", "hybrid", "benders", "interdiction"]
BUSES = [f"B{i}" for i in range(5)]


@dataclass
class Case:
    n: object
    outages: dict
    options: dict
    interfaces: dict = field(default_factory=dict)

    def oracle(self):
        return AngleModel(self.n, self.outages, self.interfaces, **self.options)

    def network(self):
        n = self.n.copy()
        for name, given in self.interfaces.items():
            pypsa_scuc.add_interface(n, name, **given)
        return n


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def plain_case(seed, features):
    """A ring with chords, a spur, a bus where only lines meet, a link and a battery."""
    rng = np.random.default_rng([seed, 0])
    needs_action = {"closing", "hours"} & set(features) or rng.random() < (
        0.9 if "busbars" in features else 0.6
    )
    n = grids.network(pick(rng, 2, 3) if "plan" in features else pick(rng, 1, 2))
    n.add("Bus", [*BUSES, "spur", "junction"])
    ends = [(BUSES[i], BUSES[(i + 1) % 5]) for i in range(5)]
    ends += [tuple(map(str, rng.choice(BUSES, 2, replace=False))), (BUSES[1], "spur")]
    ends += [(str(x), "junction") for x in rng.choice(BUSES, 3, replace=False)]
    names = [f"L{i}" for i in range(len(ends))]
    n.add(
        "Line", names, **dict(zip(("bus0", "bus1"), map(list, zip(*ends)))), **_line_data(rng, 10)
    )
    shifter = {"x": 0.1, "s_nom": 70, "phase_shift": rng.uniform(-1, 1)}
    n.add(
        "Transformer", "T", bus0="B0", bus1="B2", **shifter, phase_shift_corrective=pick(rng, 0, 1)
    )
    units = [f"G{i}" for i in range(5)]
    n.add(
        "Generator",
        units,
        bus=[*map(str, rng.choice(BUSES, 4, replace=False)), "spur"],
        p_nom=[*rng.integers(90, 220, 4), 40],
        committable=rng.random(5) < pick(rng, 0, 0.5),
        marginal_cost=rng.uniform(5, 60, 5).round(2),
        ramp_limit_corrective=rng.choice([0.05, 0.2, 0.4], 5),
    )
    n.generators.loc[n.generators.committable, ["p_min_pu", "stand_by_cost"]] = [0.2, 150.0]
    where = [*map(str, rng.choice(BUSES, 3, replace=False)), "spur"]
    demand = rng.uniform(0.5, 1, (len(n.snapshots), 4)) * [90, 70, 60, 15]
    n.add("Load", where, bus=where, p_set=pd.DataFrame(demand.round(1), n.snapshots, where))
    dummies = {"carrier": "load", "p_nom": 100, "marginal_cost": 500}
    n.add("Generator", where, " shed", bus=where, **dummies)
    link = {"p_nom": 25, "p_min_pu": -1, "ramp_limit_corrective": pick(rng, 0, 0.5)}
    n.add("Link", "DC", bus0="B1", bus1="B3", **link)
    battery = {"p_nom": 40, "max_hours": 0.5, "state_of_charge_initial": rng.uniform(0, 20)}
    battery |= {"efficiency_store": 0.9, "efficiency_dispatch": 0.8, "marginal_cost": 1}
    n.add("StorageUnit", "S", bus=where[0], **battery, ramp_limit_corrective=1, corrective_hours=0)
    failing = [*(("Line", x) for x in names), ("Transformer", "T"), ("Link", "DC")]
    options = {"k": pick(rng, 1, 1, 1, 2), "rating_factor": pick(rng, 1, 1.2)}
    if needs_action:
        failing += [("Generator", "G0")]
        options |= {"mode": "corrective", "islanding": pick(rng, "skip", "enforce")}
        options |= pick(rng, {}, {"shed_limit": 0.1}, {"shed_cost": 2000})
        if rng.random() < 0.2:
            n.lines["s_max_pu_transient"] = 1.6
    chosen = rng.choice(len(failing), 4 if options["k"] > 1 else 7, replace=False)
    return Case(n, {" ".join(failing[i]): [failing[i]] for i in sorted(chosen)}, options)


def _line_data(rng, size):
    return {
        "x": 1e-3 * 10 ** rng.uniform(-0.3, 0.3, size),
        "s_nom": rng.integers(25, 75, size),
        "s_max_pu_emergency": rng.choice([1, 1.2], size),
    }


def add_plan(case, rng):
    n = case.n
    lines = list(map(str, rng.choice(n.lines.index, 3, replace=False)))
    is_in = rng.random((len(n.snapshots), 3)) < 0.6
    n.lines_t["active"] = pd.DataFrame(is_in.astype(pick(rng, bool, int)), n.snapshots, lines)
    n.transformers_t["active"] = pd.DataFrame({"T": rng.random(len(is_in)) < 0.7}, n.snapshots)


def add_interfaces(case, rng):
    n = case.n
    assets = [*(("Line", x) for x in n.lines.index), ("Transformer", "T"), ("Link", "DC")]
    for name in ("north", "south"):
        chosen = rng.choice(len(assets), 3, replace=False)
        given = {"branches": {assets[i]: pick(rng, 1, 1, -1, 0.5, 2) for i in chosen}}
        for ending, width in (("", 30), ("_emergency", 45)):
            upper = rng.uniform(-0.1, 1, len(n.snapshots)) * width
            given["upper" + ending] = pick(rng, None, upper[0], pd.Series(upper, n.snapshots))
            given["lower" + ending] = pick(rng, None, upper.min() - rng.uniform(0.3, 1.5) * width)
        case.interfaces[name] = given | pick(rng, {}, {}, {"overload_cost": 20})


def add_busbars(case, rng):
    buses = ["junction"]
    if "mode" in case.options:
        buses = rng.choice([*BUSES, "spur", "junction"], 3, replace=False)
    case.outages |= {f"Bus {x}": [("Bus", str(x))] for x in buses}


def add_couplers(case, rng):
    lines = [str(x) for x in rng.choice(["L0", "L1", "L2", "L3", "L6", "L7"], 2, replace=False)]
    case.n.lines.loc[lines, "x"] = 0.0
    case.outages[f"Line {lines[0]}"] = [("Line", lines[0])]
    if "mode" in case.options and case.options["k"] == 1 and rng.random() < 0.6:
        _allow_switching(case, 1, lines)


def add_closing(case, rng):
    names = ["spare 0", "spare 1"]
    data = _line_data(rng, 2)
    data["x"][1] *= pick(rng, 1, 1, 0)
    ends = {"bus0": ["B3", "spur"], "bus1": [pick(rng, "B0", "B1", "B4"), "B4"]}
    case.n.add("Line", names, **ends, **data, active=False)
    case.n.add(
        "Transformer", "spare", bus0="B4", bus1="B2", x=0.1, s_nom=60, phase_shift=1, active=False
    )
    case.options["k"] = pick(rng, 1, case.options["k"])
    _allow_switching(case, pick(rng, 1, 1, 2), [*names, pick(rng, "L6", "L1")])
    case.options["switchable"] += pick(rng, [], [("Transformer", "spare")])


def _allow_switching(case, most, lines):
    earlier = case.options.get("switchable", [])
    switchable = list(dict.fromkeys([*earlier, *(("Line", x) for x in lines)]))
    case.options |= {"switching": most, "switchable": switchable}


def add_hours(case, rng):
    case.n.storage_units["corrective_hours"] = pick(rng, 1.0, 2.0, 4.0)


def draw(seed, feature):
    """Return a case with the feature or a mix, the same without, and a method that covers it."""
    rng = np.random.default_rng([seed, 1])
    features = [feature]
    if feature == "mixed":
        features = [FEATURES[i] for i in sorted(rng.choice(6, rng.integers(2, 7), replace=False))]
    without = plain_case(seed, features)
    case = Case(without.n.copy(), dict(without.outages), dict(without.options))
    # The plan and the interfaces come last, and so may name a spare.
    for name in reversed(features):
        globals()[f"add_{name}"](case, rng)
    methods = CORRECTIVE if "mode" in case.options else PREVENTIVE
    if "switching" in case.options:
        methods = methods[:4]
        n = without.n
        in_service = [
            x for x in case.options["switchable"] if x[0] == "Line" and x[1] in n.lines.index
        ]
        without.options = case.options | {"switchable": in_service}
    elif "shed_cost" in case.options:
        methods = methods[:5]
    return case, without, pick(rng, *methods)


def check(seed, feature):
    """Assert that a case comes out as the oracle says; return whether the feature mattered."""
    case, without, method = draw(seed, feature)
    oracle = case.oracle()
    optimum = oracle.optimum()
    before = without.oracle().optimum()
    if optimum == before or (optimum and before and abs(optimum - before) < 1e-2):
        return "same optimum"
    n = case.network()
    options = case.options | {"outages": case.outages}
    tuning = AS_IF_LARGE if method == "auto" and seed % 2 else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some contingencies", pypsa_scuc.SecurityWarning)
        try:
            result = secure(n, method=method, tuning=tuning, **options)
        except ValueError as error:
            if re.search("spare circuits would join|that nothing replaces", str(error)):
                return "refused"
            raise
        agrees(result, optimum)
        if optimum is None:
            return "infeasible"
        assert oracle.admits(n)
        assert n.security.assess(options).empty == result.secure
        assert n.security.validate().empty
    is_priced = "shed_cost" in options or any(
        "overload_cost" in x for x in case.interfaces.values()
    )
    assert result.secure or is_priced
    if options["k"] == 1 and "snapshots" in result.skipped:
        assert result.skipped.snapshots.sum() == sum(map(len, oracle.skipped))
    return "changed"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    first, wanted = map(int, sys.argv[1:3])
    faults = 0
    for feature in sys.argv[3:] or (*FEATURES, "mixed"):
        tally = Counter()
        for seed in count(first):
            if tally["changed"] + tally["FAULT"] >= wanted:
                break
            try:
                tally[check(seed, feature)] += 1
            except Exception as error:  # noqa: BLE001
                tally["FAULT"] += 1
                line = error.__traceback__.tb_next.tb_lineno
                case, _, method = draw(seed, feature)
                print(feature, seed, method, case.options, f"line {line}", repr(error), flush=True)
        print(feature, dict(tally), flush=True)
        faults += tally["FAULT"]
    sys.exit(bool(faults))
