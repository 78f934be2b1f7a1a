"""What each step and switch of `auto` is worth: the wide set, solved with and without it."""

from dataclasses import replace
from math import inf
from statistics import geometric_mean

from benchmarks.runs import WIDE_SET
from pypsa_scuc.methods import auto

OPTIONAL_STEPS = {*auto.WITH_DIVES, *auto.WITH_BARRIER} - {"relaxation", "full_milp"}
#: For each part: words of ``result.route`` that show it may run, and the `Tuning` without it.
PARTS = {step: (step, {"without_steps": (step,)}) for step in sorted(OPTIONAL_STEPS)} | {
    "merged levels": ("working set", {"merges_levels": False}),
    "all dives": ("diving", {"few_statuses": inf}),
    "correcting a dive": ("diving", {"drift": inf, "final_drift": inf}),
    "second core": ("diving", {"uses_second_core": False}),
    "sifting": ("sifting", {"sifting_rows": inf, "sifting_branches": inf}),
    "leaving out rows with room": ("sifting", {"sifting_room": inf}),
    "steepest edge in sifting": ("sifting", {"many_coupling_rows": inf}),
    "ending before the last rows": ("sifting", {"last_rows": 0}),
    "freeing units in a dive": ("diving", {"units_freed_at_once": 0}),
    "remedies in a dive": ("diving", {"remedies": 0}),
    "first prices of sifting": ("sifting", {"first_price_steps": 0}),
    "presolved dispatch": ("sifting", {"presolved_rows": 0}),
    "inactive columns": ("statuses", {"fewest_inactive": inf}),
    "small MILPs without heuristics": ("rounding", {"few_integers": -1}),
    "intact grid first": ("Steps", {"far_overloaded_branches": inf, "most_overloads": inf}),
    "working set": ("working set", {"large_lp_columns": inf}),
    "preventive start": ("preventive schedule", {"preventive_columns": inf}),
    "latest failures first": ("preventive schedule", {"many_critical_states": inf}),
    "copied cuts": ("preventive schedule", {"reach_of_cuts": 0}),
    "bus injections": ("working set", {"assets_to_a_bus": inf}),
    "interior point": ("interior point", {"large_lp_columns": inf}),
    "simplex after interior point": ("interior point", {"few_new_rows": -1}),
}


def key(run, seed, part=None):
    return f"{run.key}, seed {seed}, " + (f"without {part}" if part else "all")


def runs(seeds, results):
    """Yield each run with its key. The caller adds its figures to `results` before the next."""
    for run in WIDE_SET:
        for seed in range(seeds):
            yield key(run, seed), replace(run, seed=seed)
            route = results.get(key(run, seed), {}).get("route", "")
            for part, (words, tuning) in PARTS.items():
                if words in route:
                    yield key(run, seed, part), replace(run, seed=seed, tuning=tuning)


def rows(results):
    """Yield a row of the table for each part that has been measured."""
    for part in PARTS:
        suffix = f"without {part}"
        pairs = [
            (name.split(", seed")[0].replace(" ours", ""), results[whole], without)
            for name, without in results.items()
            if name.endswith(suffix) and (whole := name.removesuffix(suffix) + "all") in results
        ]
        if not pairs:
            continue
        ratios = [(without["seconds"] / whole["seconds"], case) for case, whole, without in pairs]
        decided = sum(whole["end"] == "optimal" != without["end"] for _, whole, without in pairs)
        yield {
            "without": part,
            "cases": str(len({case for case, _, _ in pairs})),
            "pairs": str(len(pairs)),
            "ratio": f"{geometric_mean(x for x, _ in ratios):.2f}",
            "lowest": f"{min(ratios)[0]:.2f}",
            "highest": "{:.2f} ({})".format(*max(ratios)),
            "decides": str(decided),
        }
