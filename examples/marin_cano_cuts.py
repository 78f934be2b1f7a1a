"""Marín-Cano et al. (2019), Tables 2 and 3: every N-1 row at once, against rows when violated.

RTS-96 at its normal ratings to a gap of 0.1%, and at 80% of them to 0.5%. The same ratings hold
after an outage. The authors' data are at github.com/IceMerman/SCUC-UserCuts: pass them as --case,
with --hours 24.
"""

from paper_cases import (
    allow_unserved_load,
    authors_day,
    judge_time,
    outcome,
    pglib_day,
    read_arguments,
    show,
    solve,
)

#: By the share of the ratings: the gap, and each method's cost and seconds.
PAPER = {
    1.0: (0.001, {"extensive": (2_694_300, 1209), "cuts": (2_694_000, 169)}),
    0.8: (0.005, {"extensive": (2_704_100, 345), "cuts": (2_701_600, 321)}),
}
PAPER_ROWS_BY_ROUND = [68, 21, 7, 27, 21, 0]

arguments = read_arguments(__doc__, hours=8, time_limit=150, takes_case=True)
if arguments.case:
    grid = authors_day(arguments)
else:
    grid = pglib_day("case73_ieee_rts", arguments.hours)
    allow_unserved_load(grid, 1000)

rows = {}
for rating, (gap, published) in PAPER.items():
    for branches in (grid.lines, grid.transformers):
        branches[["s_max_pu", "s_max_pu_emergency"]] = rating
    runs = {method: solve(grid, arguments, method=method, gap=gap) for method in published}
    for method, (cost, seconds) in published.items():
        limits = runs[method].result.enforced.query("outage != ''").snapshots.sum()
        paper = {"paper's cost": cost, "paper's seconds": seconds}
        rows[rating, method] = outcome(runs[method]) | {"N-1 rows": limits} | paper
    judge_time(f"Cuts are faster at {rating:.0%} of the ratings", runs["cuts"], runs["extensive"])
show("Table 2. At 80% the paper has 13,816 N-1 rows against 144", rows)

n = runs["cuts"].n
rounds = n.security.result.iterations.query("stage == 'commitment'")
print(f"\nTable 3: rows added by round: {rounds.rows_added.tolist()}; paper {PAPER_ROWS_BY_ROUND}")
if n.is_solved:
    found = n.security.weak_points(unsecured=True)
    for name in ("branches", "outages"):
        worst = getattr(found.in_all_rounds, name).overloads.head(4).to_frame("in all rounds")
        first = getattr(found, name).overloads.reindex(worst.index, fill_value=0)
        worst["without security"] = first
        print(f"\nOverloads by {name}. The paper's index counts all rounds\n{worst}")

assert rounds.rows_added.sum() > 0, "No row was added."
assert rows[0.8, "cuts"]["N-1 rows"] < 120 * 118 * arguments.hours / 10, "Most rows were added."
