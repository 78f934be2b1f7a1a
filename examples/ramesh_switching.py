"""Ramesh, Li and Hedman (2022), Tables II, III and VI to VIII: the screener, and switching.

The largest unit is the reserve. One of the 20 branches nearest to an outage may be opened. The
authors' data are at github.com/rpglab/ABD-Alg_N-1_SCUC_CNR: pass dataFile24BusAll.dat or
dataFile73BusAll.dat as --case. The day then wraps around, as in their model. Without them it is
IEEE 24 with the ratings lowered to 70%.
"""

import re

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from paper_cases import (
    CASE_FLAG,
    authors_day,
    judge_cost,
    judge_time,
    outcome,
    pglib_day,
    read_arguments,
    show,
    solve,
)

SWITCHING = {"switching": 1, "switchable": 20}
NO_SCREENER = {"method_options": {"screener": False}}
RUNS = {
    "typical": NO_SCREENER,
    "accelerated": {},
    "typical, switching": NO_SCREENER | SWITCHING,
    "accelerated, switching": SWITCHING,
}
#: By the number of buses: the cost and the seconds of those runs. On 24 buses the gap is 0.
PAPER = {
    24: [(963_893, 2440), (963_893, 1351), (928_794, 47), (928_794, 9)],
    73: [(3_223_760, 1273), (3_223_760, 367), (3_218_980, 392), (3_218_980, 168)],
}
COUNTS = ["critical_states", "failed_states", "switched_states"]
#: The cost and the bound in the logs that come with the 24-bus data, which differ from the paper's.
LOGS = {"redispatch": (549_103, 544_783), "switching": (547_061, 543_690)}


def read_ampl_tables(path):
    """Return the tables of an AMPL data file that have the form ``param: SET: columns := ...;``."""
    text = re.sub("#.*", "", path.read_text())
    tables = {}
    for name, heading, body in re.findall(r"param\s*:\s*(\w+)\s*:([^:]*):=([^;]*);", text):
        columns = heading.split()
        rows = np.array(body.split(), float).reshape(-1, 1 + len(columns))
        tables[name] = pd.DataFrame(rows[:, 1:], rows[:, 0].astype(int).astype(str), columns)
    return tables


def read_authors_file(path, hours):
    tables = read_ampl_tables(path)
    buses = tables["BUS"]
    branches = tables["BRANCH"]
    units = tables["GEND"].query("genD_Pmax > 0")
    percent = tables["LOAD"].load_pcnt[:hours]
    n = pypsa.Network(snapshots=range(len(percent)))
    n.add("Bus", buses.index)
    n.add("Load", buses.index, bus=buses.index, p_set=np.outer(percent / 100, buses.bus_Pd))
    n.add(
        "Line",
        branches.index,
        bus0=branches.branch_fbus.astype(int).astype(str),
        bus1=branches.branch_tbus.astype(int).astype(str),
        x=-0.01 / branches.branch_b,
        s_nom=branches.branch_rateA,
        s_max_pu_emergency=branches.branch_rateC / branches.branch_rateA,
    )
    per_unit = units.div(units.genD_Pmax, axis=0).clip(upper=1)
    n.add(
        "Generator",
        units.index,
        bus=units.genD_bus.astype(int).astype(str),
        committable=True,
        p_nom=units.genD_Pmax,
        p_min_pu=per_unit.genD_Pmin,
        marginal_cost=units.genC_Cost,
        stand_by_cost=units.genC_NLoad,
        start_up_cost=units.genC_Startup,
        min_up_time=units.genD_minUP.astype(int),
        min_down_time=units.genD_minDN.astype(int),
        ramp_limit_up=per_unit.HRamp,
        ramp_limit_down=per_unit.HRamp,
        ramp_limit_start_up=per_unit.StartRamp,
        ramp_limit_shut_down=per_unit.StartRamp,
        ramp_limit_corrective=per_unit.SPRamp,
    )
    return n


def wrap_around(grid):
    """Take starts and minimum times from the units, and return rows that state them cyclically."""
    units = grid.generators.rename_axis("name")
    column = {x: xr.DataArray(units[x].copy()) for x in units}
    grid.generators[["start_up_cost", "min_up_time", "min_down_time"]] = 0

    def add_rows(n, snapshots):
        m = n.model
        on = m["Generator-status"]
        p = m["Generator-p"]
        start = m.add_variables(0, 1, coords=on.coords, name="cyclic start")
        m.objective += (column["start_up_cost"] * start).sum()
        was_on = on.roll(snapshot=1)
        m.add_constraints(start >= on - was_on)
        lags = range(len(snapshots))
        recent = sum(1 * (column["min_up_time"] > x) * start.roll(snapshot=x) for x in lags)
        coming = sum(1 * (column["min_down_time"] > x) * start.roll(snapshot=-x - 1) for x in lags)
        m.add_constraints(recent <= on)
        m.add_constraints(coming + on <= 1)
        rise = (p - p.roll(snapshot=1)) / column["p_nom"]
        up = column["ramp_limit_up"] * was_on + column["ramp_limit_start_up"] * start
        stop = start - on + was_on
        down = column["ramp_limit_down"] * on + column["ramp_limit_shut_down"] * stop
        m.add_constraints((rise - up).isel(snapshot=0) <= 0)
        m.add_constraints((rise + down).isel(snapshot=0) >= 0)

    return add_rows


arguments = read_arguments(__doc__, hours=24, time_limit=100, case=CASE_FLAG)
terms = {"mode": "corrective"}
if arguments.case:
    is_ampl = arguments.case.suffix == ".dat"
    grid = read_authors_file(arguments.case, arguments.hours) if is_ampl else authors_day(arguments)
    grid.generators["reserve_up_max_pu"] = grid.generators.ramp_limit_corrective
    grid.generators["ramp_from_dispatch"] = True
    terms["extra_functionality"] = wrap_around(grid)
else:
    grid = pglib_day("case24_ieee_rts", arguments.hours, rating=0.7)
grid.add("GlobalConstraint", "spinning", type="reserve_up", largest_unit=True)

runs = {}
rows = {}
for (name, options), published in zip(RUNS.items(), PAPER[len(grid.buses)]):
    runs[name] = solve(grid, arguments, method="benders", gap=0.01, **terms, **options)
    rounds = runs[name].result.iterations.reindex(columns=COUNTS)
    rows[name] = outcome(runs[name]) | rounds.sum().to_dict()
    rows[name] |= dict(zip(["paper's cost", "paper's seconds"], published))
show("To a gap of 1%. On 24 buses the paper has 198 cuts, or 42 and 16 switched states", rows)
print(f"\nThe states of each round, with switching\n{rounds.dropna().astype(int)}\n")
judge_time("The screener saves time", runs["accelerated"], runs["typical"])
judge_time("Switching saves time", runs["accelerated, switching"], runs["accelerated"])

if arguments.case:
    # The paper's method proves no bound with switching, and 1% is more than the saving.
    exact = {
        name: solve(grid, arguments, seeds=1, gap=0.001, **terms, **options)
        for name, options in zip(LOGS, ({}, SWITCHING))
    }
    own = {name: outcome(x) for name, x in exact.items()}
    for name, logged in LOGS.items() if len(grid.buses) == 24 else ():
        own[name] |= dict(zip(["authors' cost", "authors' bound"], logged))
    show("By our own method, to 0.1%", own)
    judge_cost("Switching saves cost", exact["switching"], exact["redispatch"])
else:
    money = runs["accelerated, switching"].n.security.settlement().totals
    costs = money.filter(like="contingency_congestion").round().to_string()
    print(f"\nFigure 10. The paper has 4,125 with switching, and 35,099 without\n{costs}")

assert rows["accelerated"]["critical_states"] < rows["typical"]["critical_states"], "No screening."
assert rows["accelerated, switching"]["switched_states"] > 0, "No opening saved a state."
