"""Castelli et al. (2024), Tables 2 and 3: four methods on one master, with two objectives.

To a gap of 1%. With the first objective unserved load has a price. With the second, served load
earns the median plus the 99th percentile of the units' costs. The grid is IEEE 118, with a spinning
reserve of 5% of the load and a price of 10,000 a MWh. The paper's gains are on case2383wp,
case2869pegase and case3120sp: pass such a file of UnitCommitment.jl as --case.
"""

import numpy as np
from paper_cases import (
    CASE_FLAG,
    allow_unserved_load,
    authors_day,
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
#: By the number of buses, for OF1 and OF2: the k$ of M1 to M4, and the MILPs of M1 and M2.
PAPER = {
    118: [((2486, 2406, 2413, 2423), (16, 6)), ((2243, 2223, 2255, 2230), (14, 4))],
    2383: [((3332, 3361, 3415, 3344), (11, 8)), ((3386, 3800, 3395, 3324), (11, 7))],
    2869: [((21957, 21999, 21914, 37041), (45, 11)), ((18279, 18346, 18514, 20186), (46, 11))],
    3120: [((None, 6736, 5981, 6074), (None, 31)), ((5454, 5735, 5876, 5464), (42, 31))],
}

arguments = read_arguments(__doc__, hours=24, time_limit=100, case=CASE_FLAG)
grid = authors_day(arguments) if arguments.case else pglib_day("case118_ieee", arguments.hours)
if not arguments.case:
    grid.add("GlobalConstraint", "spinning", type="reserve_up", load_share=0.05)
    allow_unserved_load(grid, 10_000)
welfare = grid.copy()
value = grid.generators.marginal_cost.quantile([0.5, 0.99]).sum()
welfare.loads["marginal_value"] = np.where(grid.loads.unserved_cost > 0, value, np.nan)
welfare.loads["unserved_cost"] = np.nan

runs = {}
rows = {}
for objective, n, (costs, milps) in zip(("OF1", "OF2"), (grid, welfare), PAPER[len(grid.buses)]):
    own = {name: solve(n, arguments, gap=0.01, **method) for name, method in METHODS.items()}
    for name, run in own.items():
        rounds = run.result.iterations
        number = int(name[1]) - 1
        rows[objective, name] = outcome(run) | {
            "operation": run.result.costs.get("operation"),
            "MILPs": rounds.stage.isin(["commitment", "heuristic", "window"]).sum(),
            "rows": rounds.rows_added.sum(),
            "paper's k$": costs[number],
            "paper's MILPs": (*milps, None, None)[number],
        }
    for name in ("M2 projection", "M4 aggregated tail"):
        judge_time(f"{objective}: {name} is faster than M1", own[name], own["M1 filter"])
    judge_time(f"{objective}: M3 is faster than M1", own["M3 callback"], own["M1 filter, SCIP"])
    runs[objective] = own
show("Tables 2 and 3", rows)
judge_time("M1 is faster with OF2", runs["OF2"]["M1 filter"], runs["OF1"]["M1 filter"])

rounds = {name: x.result.iterations for name, x in runs["OF1"].items()}
assert (rounds["M4 aggregated tail"].stage == "window").any(), "No tail was aggregated."
# Another case may need so few rows that these two find nothing to do.
if not arguments.case:
    assert rounds["M2 projection"].projected_rows.sum() > 0, "No projection found a row."
    assert rounds["M3 callback"].query("stage == 'incumbent'").rows_added.any(), "No lazy row."
