"""Castelli et al. (2024), Tables 2 and 3: four methods on one master, on IEEE 118.

To a gap of 1%, with a spinning reserve of 5% of the load. Unserved load costs 10,000 a MWh.
"""

from paper_cases import (
    allow_unserved_load,
    judge_time,
    outcome,
    pglib_day,
    read_arguments,
    show,
    solve,
)

METHODS = {
    "M1 filter": {"method": "filter"},
    "M2 projection": {"method": "qp-filter"},
    # HiGHS takes no row while it runs, so M3 and its baseline are solved by SCIP.
    "M1 filter, SCIP": {"method": "filter", "solver": "scip"},
    "M3 callback": {"method": "callback", "solver": "scip"},
    "M4 aggregated tail": {
        "method": "shrinking-horizon",
        "method_options": {"aggregated_tail": True},
    },
}
PAPER = {
    "M1 filter": {"paper's MILPs": 16, "paper's rows": 360, "paper's k$": 2486},
    "M2 projection": {"paper's MILPs": 6, "paper's rows": 897, "paper's k$": 2406},
    "M3 callback": {"paper's k$": 2413},
    "M4 aggregated tail": {"paper's k$": 2423},
}

arguments = read_arguments(__doc__, hours=24, time_limit=100)
grid = pglib_day("case118_ieee", arguments.hours)
grid.add("GlobalConstraint", "spinning", type="reserve_up", load_share=0.05)
allow_unserved_load(grid, 10_000)

runs = {name: solve(grid, arguments, gap=0.01, **method) for name, method in METHODS.items()}
rounds = {name: x.result.iterations for name, x in runs.items()}
rows = {}
for name, own in rounds.items():
    milps = own.stage.isin(["commitment", "heuristic", "window"]).sum()
    counts = {"MILPs": milps, "rows": own.rows_added.sum()}
    rows[name] = outcome(runs[name]) | counts | PAPER.get(name, {})
show("Tables 2 and 3", rows)
for name in ("M2 projection", "M4 aggregated tail"):
    judge_time(f"{name} is faster than M1", runs[name], runs["M1 filter"])
judge_time("M3 callback is faster than M1", runs["M3 callback"], runs["M1 filter, SCIP"])

assert rounds["M2 projection"].projected_rows.sum() > 0, "No projection found a row."
assert rounds["M3 callback"].query("stage == 'incumbent'").rows_added.any(), "No lazy row."
assert (rounds["M4 aggregated tail"].stage == "window").any(), "No tail was aggregated."
