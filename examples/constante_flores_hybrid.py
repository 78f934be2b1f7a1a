"""Constante-Flores and Conejo (2023): Table 1 on IEEE 24, and Figures 5 to 7 on Illinois 200.

To a gap of 1%. Shedding costs 10,000 a MWh, before and after an outage. IEEE 24 has 55% of its
ratings, and each branch can fail whose loss splits nothing. Illinois 200 has 70%, and the 25 most
loaded of such lines.
"""

from paper_cases import (
    allow_unserved_load,
    judge_time,
    outcome,
    pglib_day,
    print_verdict,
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
#: Its cost of scheduling and generation, and that after outages.
PAPER_TABLE_1 = {"no security": (254_597, 2_836_431), "security": (280_962, 663_909)}
PRICE = 10_000.0


def priced_day(case, hours, rating):
    n = pglib_day(case, hours, rating)
    allow_unserved_load(n, PRICE)
    n.buses["surplus_cost"] = PRICE
    return n


arguments = read_arguments(__doc__, hours=6, time_limit=90)
grid = priced_day("case24_ieee_rts", arguments.hours, rating=0.55)
terms = {"mode": "corrective", "shed_cost": PRICE}
schedules = {
    "no security": solve(grid, arguments, seeds=1, outages=[], gap=0.01),
    "security": solve(grid, arguments, seeds=1, method="hybrid", gap=0.01, **terms),
}
costs = {}
for name, run in schedules.items():
    found = run.n.security.assess(terms)
    after = PRICE * found.violation.sum() / found.attrs["contingencies"]
    before = run.result.objective - run.result.costs["post_outage_shedding"]
    costs[name] = {"before outages": before, "after outages": after, "total": before + after}
    costs[name] |= dict(zip(["paper, before", "paper, after"], PAPER_TABLE_1[name]))
show("Table 1", costs)
# Each total is the exact cost of one schedule.
saving = costs["no security"]["total"] - costs["security"]["total"]
print_verdict("Security saves more after outages than it costs before", saving > 0, False)

grid = priced_day("case200_activ", arguments.hours, rating=0.7)
intact = solve(grid, arguments, seeds=1, outages=[], gap=0.01).n
loading = (intact.lines_t.p0.abs().max() / intact.lines.s_nom).sort_values(ascending=False)
splitting = solve(grid, arguments, seeds=1, time_limit=1).result.skipped.outage
outages = loading.drop(splitting, errors="ignore").index[:25].tolist()

runs = {}
rows = {}
for name, method in RUNS.items():
    runs[name] = solve(grid, arguments, outages=outages, gap=0.01, **terms, **method)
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
