"""Ramesh, Li and Hedman (2022), Tables II, III and VIII: the screener, and switching, on IEEE 24.

The largest unit is the reserve. One of the 20 branches nearest to an outage may be opened. The
authors' data are at github.com/rpglab/ABD-Alg_N-1_SCUC_CNR: pass them as --case. Their day then
wraps around, as in their model. Without them the ratings are lowered to 70%.
"""

import xarray as xr
from paper_cases import (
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
#: Its times are for a gap of 0.
PAPER = {
    "typical": (963_893, 2440, 198),
    "accelerated": (963_893, 1351, 198),
    "typical, switching": (928_794, 47, 42),
    "accelerated, switching": (928_794, 9, 42),
}
COUNTS = ["critical_states", "failed_states", "switched_states"]
#: The cost and the bound in the logs that come with the 24-bus data, which differ from the paper's.
LOGS = {"redispatch": (549_103, 544_783), "switching": (547_061, 543_690)}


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


arguments = read_arguments(__doc__, hours=24, time_limit=100, takes_case=True)
terms = {"mode": "corrective"}
if arguments.case:
    grid = authors_day(arguments)
    grid.generators["reserve_up_max_pu"] = grid.generators.ramp_limit_corrective
    grid.generators["ramp_from_dispatch"] = True
    terms["extra_functionality"] = wrap_around(grid)
else:
    grid = pglib_day("case24_ieee_rts", arguments.hours, rating=0.7)
grid.add("GlobalConstraint", "spinning", type="reserve_up", largest_unit=True)

runs = {}
rows = {}
for name, options in RUNS.items():
    runs[name] = solve(grid, arguments, method="benders", gap=0.01, **terms, **options)
    rounds = runs[name].result.iterations.reindex(columns=COUNTS)
    rows[name] = outcome(runs[name]) | rounds.sum().to_dict()
    rows[name] |= dict(zip(["paper's cost", "paper's seconds", "paper's cuts"], PAPER[name]))
show("Tables II, III and VIII, to a gap of 1%. The paper has 16 switched states", rows)
print(f"\nThe states of each round, with switching\n{rounds.dropna().astype(int)}\n")
judge_time("The screener saves time", runs["accelerated"], runs["typical"])
judge_time("Switching saves time", runs["accelerated, switching"], runs["accelerated"])

if arguments.case:
    # The paper's method proves no bound with switching, and 1% is more than the saving.
    exact = {
        name: solve(grid, arguments, seeds=1, gap=0.001, **terms, **options)
        for name, options in zip(LOGS, ({}, SWITCHING))
    }
    logs = {name: dict(zip(["authors' cost", "authors' bound"], x)) for name, x in LOGS.items()}
    show("By our own method, to 0.1%", {name: outcome(x) | logs[name] for name, x in exact.items()})
    judge_cost("Switching saves cost", exact["switching"], exact["redispatch"])
else:
    money = runs["accelerated, switching"].n.security.settlement().totals
    costs = money.filter(like="contingency_congestion").round().to_string()
    print(f"\nFigure 10. The paper has 4,125 with switching, and 35,099 without\n{costs}")

assert rows["accelerated"]["critical_states"] < rows["typical"]["critical_states"], "No screening."
assert rows["accelerated, switching"]["switched_states"] > 0, "No opening saved a state."
