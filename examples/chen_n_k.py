"""Chen, Fan, Pinar and Watson (2017), Tables 5 and 6: Benders against a worst-case search.

Any generator or branch can fail, and a unit has its hourly ramp to respond. Ratings are 25% higher
after several outages, and fixed injections can be curtailed. The shedding limit is the paper's, or
the least that our data can keep. The gap is 0.1%. WECC 240, whose master is slow, gets half the
hours and a gap of 1%. The paper's claim is for the sizes of --large: try them with --hours 1.
"""

from math import ceil

from paper_cases import (
    judge_time,
    outcome,
    pglib_day,
    read_arguments,
    show,
    solve,
)

#: The paper's shedding limits, its seconds for BD and CSA2, and those of CSA2's three parts.
PAPER = {
    ("case24_ieee_rts", 1): ([0], 58, 11, (6, 46, 1)),
    ("case24_ieee_rts", 2): ([0, 0.08], 3861, 101, (26, 69, 6)),
    ("case118_ieee", 1): ([0.01], 3513, 352, (243, 72, 37)),
    ("case240_pserc", 1): ([0], 262, 108, (4, 102, 2)),
}
#: Here the paper's Benders does not finish in three hours.
LARGE = {
    ("case24_ieee_rts", 3): ([0, 0.08, 0.21], None, 397, (64, 324, 9)),
    ("case118_ieee", 2): ([0.01, 0.12], None, 1232, (377, 796, 59)),
    ("case240_pserc", 2): ([0, 0.06], None, 2484, (3, 2479, 2)),
}
METHODS = {"benders": {}, "interdiction": {"enumerate_singles": False}}
PARTS = ["master_seconds", "search_seconds", "cut_seconds"]

arguments = read_arguments(
    __doc__,
    hours=6,
    time_limit=120,
    large={"action": "store_true", "help": "k=3, and k=2 on large grids"},
)
times = {}
parts = {}
for (case, k), (limits, *seconds, by_part) in (LARGE if arguments.large else PAPER).items():
    is_wecc = case == "case240_pserc"
    grid = pglib_day(case, ceil(arguments.hours / 2) if is_wecc else arguments.hours)
    grid.generators["ramp_limit_corrective"] = grid.generators.ramp_limit_up
    grid.loads["curtailable"] = True
    terms = {"mode": "corrective", "outages": "all", "k": k}
    terms |= {
        "islanding": "enforce",
        "keep_min_output": False,
        "rating_factor": [1, 1.25, 1.25][:k],
    }
    if arguments.large:
        # Two outages can cut off a unit that runs at more than its hourly ramp.
        terms["ramp_factor"] = [1, 10, 10][:k]
    if is_wecc:
        # The paper makes the outages that split this grid immune.
        terms |= {"islanding": "skip", "gap": 0.01}
    least = grid.security.least_shed_limit(terms)
    terms["shed_limit"] = [max(x, ceil(110 * y) / 100) for x, y in zip(limits, least)]
    runs = {}
    for (method, options), own in zip(METHODS.items(), seconds):
        runs[method] = solve(grid, arguments, method=method, method_options=options, **terms)
        limit = {"shed limit": terms["shed_limit"][-1]}
        times[case, k, method] = limit | outcome(runs[method]) | {"paper's seconds": own}
    judge_time(f"The search is faster on {case} at k={k}", runs["interdiction"], runs["benders"])
    result = runs["interdiction"].result
    parts[case, k] = result.iterations.reindex(columns=[*PARTS, "searches"]).sum().to_dict()
    parts[case, k] |= {"critical": len(result.shaping), "paper's seconds": by_part}
show("Table 5", times)
show("Table 6", parts)

assert parts["case24_ieee_rts", 3 if arguments.large else 2]["searches"] > 0, "No search ran."
