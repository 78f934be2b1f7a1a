"""The tables, the charts and the headline, written between their marks in the pages."""

import re
from statistics import geometric_mean, median

from matplotlib.figure import Figure

from benchmarks import ablation
from benchmarks.runs import TABLES
from benchmarks.sources import is_public

PAGES = ("docs/benchmarks.md", "README.md")
CHART = "docs/benchmarks.png"
GAP_CHART = "docs/gaps.png"
PEERS = {"egret": "Egret", "pypsa": "PyPSA"}
#: From public runs of Gurobi, to 0.01%.
BEST_KNOWN = {"ca": 48_409.12, "ferc": 41_483_157, "rts_gmlc": 1_230_475}


def write_pages(results, ablated, root):
    measured = {name: [x for x in runs if x.key in results] for name, runs in TABLES.items()}
    parts = {name: table(name, runs, results) for name, runs in measured.items()}
    parts["ablation"] = markdown(list(ablation.rows(ablated)))
    parts["setting"] = "; ".join(sorted({x["setting"] for x in results.values()})) + "."
    parts["headline"] = headline(measured, results)
    for page in (root / x for x in PAGES):
        marked = r"(?s)(<!-- benchmark: (\S+) -->\n).*?(<!-- end -->)"
        text = re.sub(marked, lambda x: f"{x[1]}\n{parts[x[2]]}\n\n{x[3]}", page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    chart(measured, results).savefig(root / CHART, dpi=110)
    gap_chart(measured, results).savefig(root / GAP_CHART, dpi=110)


def table(name, runs, results):
    rows = []
    for run in (x for x in runs if x.tool not in (*PEERS, "insecure")):
        ours = results[run.key]
        variant = run.label or {"redispatch": "redispatch"}.get(run.tool)
        row = {
            "case": ", ".join(filter(None, [run.case, variant])) + " †" * (not is_public(run.file))
        }
        row["cost"] = number(ours, "cost", ",.0f")
        if name == "pglib-uc":
            row["bound"] = number(ours, "bound", ",.0f")
            row["best known"] = f"{BEST_KNOWN[run.case]:,.0f}"
        row["gap"] = number(ours, "gap", ".2%")
        if name in ("hard", "seasons"):
            row["seconds to a schedule"] = number(ours, "first schedule", ".0f")
            row |= {x: number(ours, x, ".0f") for x in ("to 1%", "to 0.1%")}
        row |= {"seconds": seconds(ours), "MB": number(ours, "MB", ",.0f")}
        if name == "linear":
            row["seconds to a schedule"] = number(ours, "first schedule", ",.0f")
            plain = (x for x in runs if (x.case, x.tool) == (run.case, "insecure") and not variant)
            row |= beside_insecure(ours, [results[x.key] for x in plain])
        if name == "maintenance":
            row["ratio"] = f"{ours['seconds'] / results[f'{run.case} ours no plan']['seconds']:.1f}"
        if name == "seasons":
            plain = results.get(f"{run.case} insecure")
            row["no security, seconds"] = seconds(plain) if plain else ""
        if name in PEERS:
            row |= beside(PEERS[name], ours, results.get(f"{run.case} {name}"))
        rows.append(row)
    return markdown(rows)


def markdown(rows):
    if not rows:
        return "Not run."
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def beside(name, ours, peer):
    headings = f"{name}, cost", f"{name}, seconds", f"{name}, MB", "ratio"
    if peer is None:
        return dict(zip(headings, ["", "not run", "", ""]))
    ratio = "over " * (peer["end"] == "time_limit") + f"{peer['seconds'] / ours['seconds']:.0f}"
    cells = number(peer, "cost", ",.0f"), seconds(peer), number(peer, "MB", ",.0f"), ratio
    return dict(zip(headings, cells))


def beside_insecure(ours, plain):
    headings = "no security, seconds", "ratio"
    if not plain:
        return dict.fromkeys(headings, "")
    faster = min(plain, key=lambda x: x["seconds"])
    ratio = (
        "under " * (faster["end"] == "time_limit") + f"{ours['seconds'] / faster['seconds']:.2f}"
    )
    return dict(zip(headings, (seconds(faster), ratio)))


def number(figures, name, spec):
    return "" if figures.get(name) is None else format(figures[name], spec)


def seconds(figures):
    text = f"{figures['seconds']:,.{int(figures['seconds'] < 10)}f}"
    return f"limit of {text}" if figures["end"] == "time_limit" else text


def days(measured, results):
    """Return our runs on UnitCommitment.jl's grids."""
    runs = (x for name in ("egret", "hard") for x in measured[name] if x.tool == "ours")
    return {x.case: results[x.key] for x in runs if x.file.endswith(".json.gz")}


def other_families(measured, results):
    """Return our runs of preventive N-1 with commitment on other grids, by grid."""
    families = {}
    for run in (*measured["hard"], *measured["seasons"]):
        if run.tool == "ours" and run.file.endswith(".nc"):
            families.setdefault(run.case.split(",")[0], []).append(results[run.key])
    return families


def worst_case(name, runs):
    first = max(x.get("first schedule") or x["seconds"] for x in runs)
    text = f"{name} ({runs[0]['buses']:,} buses) has a schedule after {first:.0f} s"
    slowest = max(x["seconds"] for x in runs)
    if all(x["end"] == "optimal" for x in runs):
        return f"{text} and is solved after {slowest:.0f} s"
    gap = max(1 if x.get("gap") is None else x["gap"] for x in runs)
    return f"{text} and a gap of {gap:.2%} after {slowest:.0f} s"


def headline(measured, results):
    ours = days(measured, results)
    if not ours:
        return "Not run."
    times = [x["seconds"] for x in ours.values()]
    buses = [x["buses"] for x in ours.values()]
    slowest = max(ours, key=lambda x: ours[x]["seconds"])
    text = (
        f"On {len(ours)} cases of preventive N-1 with commitment from UnitCommitment.jl, "
        f"on {min(buses):,} to "
        f"{max(buses):,} buses, a run takes from {min(times):.0f} to {max(times):.0f} s on two "
        f"cores, and {median(times):.0f} s in the median. The slowest is {slowest}."
    )
    for case, figures in ours.items():
        if figures["end"] != "optimal":
            left = f"a gap of {figures['gap']:.2%}" if figures.get("gap") else "no schedule"
            text += f' The case "{case}" ends at its time limit, with {left}.'
    peers = [x for x in measured["egret"] if x.tool == "egret" and x.case in ours]
    if ratios := [results[x.key]["seconds"] / ours[x.case]["seconds"] for x in peers]:
        text += (
            f" On {len(ratios)} of them Egret, with the same solver, takes "
            f"{geometric_mean(ratios):.0f} times as long as a geometric mean, and "
            f"at least {min(ratios):.0f} times as long in each."
        )
    if others := other_families(measured, results):
        worst = "; ".join(worst_case(*x) for x in others.items())
        text += f" Other grids can be harder. On the worst of their days, {worst}."
    return text


def chart(measured, results):
    figure = Figure((7.5, 4), layout="constrained")
    ax = figure.subplots()
    series = (
        ("egret", "egret", "Egret, plain days", "#d1495b", "s"),
        ("egret", "ours", "pypsa_scuc, the same days", "#2b6cb0", "o"),
        ("hard", "ours", "pypsa_scuc, larger and harder cases", "#1a202c", "D"),
    )
    for name, tool, label, colour, marker in series:
        own = [results[x.key] for x in measured[name] if x.tool == tool]
        faces = ["none" if x["end"] == "time_limit" else colour for x in own]
        points = [x["buses"] for x in own], [x["seconds"] for x in own]
        ax.scatter(*points, marker=marker, facecolors=faces, edgecolors=colour, label=label)
    ax.set(xscale="log", yscale="log", xlabel="buses", ylabel="seconds (hollow: time limit)")
    ax.set(xlim=(1000, 16_000), ylim=(0.5, 1000), title="Preventive N-1 with unit commitment")
    ax.set_xticks([1000, 2000, 5000, 10_000], ["1,000", "2,000", "5,000", "10,000"])
    ax.xaxis.set_minor_formatter("")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return figure


def gap_chart(measured, results):
    figure = Figure((7.5, 4), layout="constrained")
    ax = figure.subplots()
    hard = [results[x.key] for x in measured["hard"] if x.file.endswith(".json.gz")]
    families = {"UnitCommitment.jl, larger cases": hard} | other_families(measured, results)
    for colour, (name, runs) in enumerate(families.items()):
        ax.plot([], [], color=f"C{colour}", label=name)
        for run in (x for x in runs if x.get("gaps")):
            times, gaps = zip(*run["gaps"], (run["seconds"], run["gap"]))
            ax.step(times, gaps, where="post", color=f"C{colour}", linewidth=1)
            ax.plot(times[0], gaps[0], ".", color=f"C{colour}")
    ax.set(xscale="log", yscale="log", xlim=(0.3, 1000), ylim=(2e-4, 1))
    ax.set(xlabel="seconds (dot: first secure schedule)", ylabel="proved gap")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:.1%}")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", fontsize="small")
    return figure
