"""Constante-Flores and Conejo (2023), Figures 5 to 7: the hybrid method on Illinois 200.

To a gap of 1%, at 70% of the ratings. The 25 contingencies are the most loaded lines whose loss
splits nothing. Shedding costs 10,000 a MWh, before and after an outage.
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

RUNS = {
    "extensive form": {"method": "extensive"},
    "Benders": {"method": "benders"},
    "hybrid, full network": {"method": "hybrid", "method_options": {"kron_reduction": False}},
    "hybrid, reduced network": {"method": "hybrid"},
    "the same, fixed master gap": {"method": "hybrid", "method_options": {"master_gap": 0.001}},
}
#: After an hour of Gurobi.
PAPER = {
    "extensive form": "slower than hybrid",
    "Benders": "stops at 33%",
    "hybrid, full network": "below 1%",
    "hybrid, reduced network": "below 1%, first",
    "the same, fixed master gap": "slower",
}
SIZES = ["promoted", "blocks", "buses_kept"]

arguments = read_arguments(__doc__, hours=6, time_limit=90)
grid = pglib_day("case200_activ", arguments.hours, rating=0.7)
allow_unserved_load(grid, 10_000)
grid.buses["surplus_cost"] = 10_000.0
intact = solve(grid, arguments, seeds=1, outages=[], gap=0.01).n
loading = (intact.lines_t.p0.abs().max() / intact.lines.s_nom).sort_values(ascending=False)
splitting = solve(grid, arguments, seeds=1, time_limit=1).result.skipped.outage
outages = loading.drop(splitting, errors="ignore").index[:25].tolist()

runs = {}
rows = {}
for name, method in RUNS.items():
    runs[name] = solve(
        grid, arguments, mode="corrective", outages=outages, shed_cost=10_000, gap=0.01, **method
    )
    sizes = runs[name].result.iterations.reindex(columns=SIZES).max().to_dict()
    rows[name] = outcome(runs[name]) | sizes | {"paper": PAPER[name]}
show("Figures 5 to 7", rows)
hybrid = runs.pop("hybrid, reduced network")
for name, other in runs.items():
    judge_time(f"The reduced hybrid is faster than '{name}'", hybrid, other)

reduced = rows["hybrid, reduced network"]
networks = arguments.hours + reduced["blocks"]
print(
    f"\nThe reduced networks keep {reduced['buses_kept'] / networks:.1f} of 200 buses on average."
)
assert reduced["blocks"] > 0, "No contingency entered the master."
assert reduced["buses_kept"] < 199 * networks / 2, "No network was reduced."
