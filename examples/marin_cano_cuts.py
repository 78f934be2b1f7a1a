"""Marín-Cano et al. (2019), Tables 2 to 4: every N-1 row at once, against rows when violated.

RTS-96 at its normal ratings to a gap of 0.1%, and at 80% of them to 0.5%. The same ratings hold
after an outage. The authors' data are at github.com/IceMerman/SCUC-UserCuts: pass them as --case,
with --hours 24. --doubled joins two such grids, at 160% of the ratings and to a gap of 1%.
"""

import numpy as np
import pypsa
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

#: By the share of the ratings: the gap, and each method's cost and seconds.
PAPER = {
    1.0: (0.001, {"extensive": (2_694_300, 1209), "cuts": (2_694_000, 169)}),
    0.8: (0.005, {"extensive": (2_704_100, 345), "cuts": (2_701_600, 321)}),
}
PAPER_DOUBLED = {1.6: (0.01, {"extensive": (4_874_800, 7494), "cuts": (4_870_100, 210)})}
PAPER_ROWS_BY_ROUND = [68, 21, 7, 27, 21, 0]


def doubled(single):
    """Join two copies by double circuits from bus 221 to 612, and from 114 to 613."""
    n = pypsa.Network(snapshots=single.snapshots)
    for copy in (" first", " second"):
        for c in single.components[["Bus", "Line", "Transformer", "Generator", "Load"]]:
            static = c.static.add_suffix(copy, axis=0)
            static[static.filter(regex="^bus[01]?$").columns] += copy
            n.add(c.name, static.index, **static)
            for attr, series in c.dynamic.items():
                table = n.components[c.name].dynamic
                table[attr] = table.get(attr, series.iloc[:, :0]).join(series.add_suffix(copy))
    # The buses are in the order of their numbers, 24 to an area.
    first = n.buses.index[[24 + 20, 13]].repeat(2)
    second = n.buses.index[73 + np.array([48 + 11, 48 + 12])].repeat(2)
    ohms = 0.084 * n.buses.v_nom[first].to_numpy() ** 2 / 100
    n.add("Line", list("ABCD"), " tie", bus0=list(first), bus1=list(second), x=ohms, s_nom=500)
    return n


flags = {"case": CASE_FLAG, "doubled": {"action": "store_true", "help": "for Table 4"}}
arguments = read_arguments(__doc__, hours=8, time_limit=150, **flags)
if arguments.case:
    grid = authors_day(arguments)
else:
    grid = pglib_day("case73_ieee_rts", arguments.hours)
    allow_unserved_load(grid, 1000)
grid = doubled(grid) if arguments.doubled else grid

rows = {}
for rating, (gap, published) in (PAPER_DOUBLED if arguments.doubled else PAPER).items():
    for branches in (grid.lines, grid.transformers):
        branches[["s_max_pu", "s_max_pu_emergency"]] = rating
    runs = {method: solve(grid, arguments, method=method, gap=gap) for method in published}
    for method, (cost, seconds) in published.items():
        limits = runs[method].result.enforced.query("outage != ''").snapshots.sum()
        paper = {"paper's cost": cost, "paper's seconds": seconds}
        rows[rating, method] = outcome(runs[method]) | {"N-1 rows": limits} | paper
    judge_time(f"Cuts are faster at {rating:.0%} of the ratings", runs["cuts"], runs["extensive"])
show("Table 2 or 4. At 80% the paper has 13,816 N-1 rows against 144", rows)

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

assert arguments.doubled or rounds.rows_added.sum() > 0, "No row was added."
assert rows[rating, "cuts"]["N-1 rows"] < 120 * 118 * arguments.hours / 10, "Most rows were added."
