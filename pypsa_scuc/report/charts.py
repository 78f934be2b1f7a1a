"""Charts of a schedule. Each draws on the axes that it is given."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pypsa_scuc.ac.screener import TOLERATED
from pypsa_scuc.analysis.ac_check import AcCheck
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.analysis.weak_points import WeakPoints
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, MULTI_PORTS, Tables
from pypsa_scuc.report.colours import colours_of
from pypsa_scuc.results.assessment import stored
from pypsa_scuc.results.result import SecurityResult

_STATUS = {
    "off": "#f2f2f2",
    "off for security": "#7fb8e0",
    "on for security": "#d1495b",
    "on": "#4a5568",
}
#: More steps over time cannot be told apart, and are averaged.
_MOST_STEPS = 750
_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}


def commitment(ax: Axes, study: Study, baseline: Study | None, most: int) -> None:
    """Draw the status of the units, those that security changes most first."""
    tables = single(study.n, study.snapshots)
    committable = tables.flag("Generator", "committable")
    names = tables.static("Generator").index[committable]
    if names.empty:
        return note(ax, "Commitment", "No generator is committable.")
    status = before = stored(tables, "Generator", "status", 1)[:, committable] > 0.5
    if baseline is not None:
        other = single(baseline.n, study.snapshots)
        if not other.static("Generator").index.equals(tables.static("Generator").index):
            raise ValueError("The baseline has other generators. Solve a copy of this network.")
        before = stored(other, "Generator", "status", 1)[:, committable] > 0.5
    switches = np.abs(np.diff(status.astype(int), axis=0)).sum(0)
    shown = np.lexsort((-status.sum(0), -switches, -(status != before).sum(0)))[:most]
    colours = ListedColormap(list(_STATUS.values()))
    edges = {"edgecolors": "white", "linewidth": 0.3} if len(status) <= 100 else {}
    cells = (2 * status + before)[:, shown].T
    steps, rows = (np.arange(x + 1) - 0.5 for x in cells.shape[::-1])
    ax.pcolormesh(steps, rows, cells, cmap=colours, vmin=0, vmax=3, **edges)  # type: ignore[arg-type]
    ax.set_yticks(range(len(shown)), map(label, names[shown]), fontsize=8)
    ax.invert_yaxis()
    _time_axis(ax, tables)
    kinds = [x for x in _STATUS if baseline is not None or "security" not in x]
    ax.legend(handles=[Patch(color=_STATUS[x], label=x) for x in reversed(kinds)], **_BESIDE)
    ax.set_title("Commitment" + _share(len(shown), len(names), "units"))


def dispatch(ax: Axes, study: Study, most: int) -> None:
    """Draw the output by carrier or, where there is only one, by generator."""
    tables = single(study.n, study.snapshots)
    sectors = Sectors(tables)
    parts = []
    for c in ("Generator", "StorageUnit", "Store", *MULTI_PORTS):
        table = tables.static(c)
        dummies = is_load_shedding(table)
        groups = table.carrier.replace("", "storage" if c in LEVELS else "other")
        if c == "Generator" and groups[~dummies].nunique() == 1:
            groups = table.index.to_series()
        groups = groups.mask(dummies, "load shed")
        if c in MULTI_PORTS:
            fed_in, is_shown = sectors.electric_power(c), sectors.grid_bus(c) >= 0
        else:
            fed_in = stored(tables, c, "p") * tables.column(c, "sign", 1)
            is_shown = sectors.is_electric[tables.bus_of(c)]
        power = pd.DataFrame(fed_in.T, list(groups))[is_shown]
        parts += [power] if len(power) else []
    handles = stack(ax, tables, pd.concat(parts).groupby(level=0).sum(), most)
    demand = -stored(tables, "Load", "p") * tables.column("Load", "sign")
    load = demand @ sectors.is_electric[tables.bus_of("Load")]
    edges = _edges(tables)
    load = _averaged(load, edges)
    handles.append(ax.stairs(load, edges, baseline=None, color="black", label="load"))
    legend(ax, handles)
    ax.set(title="Dispatch", ylabel="MW")


def stack(ax: Axes, tables: Tables, power: pd.DataFrame, most: int) -> list[Artist]:
    """Stack the MW of the `most` largest groups over time. Rows with one name are a group."""
    above = power.clip(lower=0).groupby(level=0).sum()
    below = power.clip(upper=0).groupby(level=0).sum()
    energy = (above - below).sum(axis=1).sort_values(ascending=False, kind="stable")
    names = list(energy.index[energy > 1e-6])
    shown = names if len(names) <= most else names[: most - 1]
    given = tables.n.components["Carrier"].static.color
    groups = [(x, [x], colour) for x, colour in zip(shown, colours_of(shown, given))]
    if others := names[len(shown) :]:
        groups.append((f"{len(others):,} others", others, "#cbd5e0"))
    edges = _edges(tables)
    levels = np.zeros((2, len(edges) - 1))
    for _, members, colour in groups:
        for level, side in zip(levels, (above, below)):
            top = level + _averaged(side.loc[members].sum().to_numpy(), edges)
            ax.stairs(top, edges, baseline=level.copy(), fill=True, color=colour, linewidth=0)
            level[:] = top
    ax.set_xlim(edges[0], edges[-1])
    _time_axis(ax, tables)
    if (width := edges[1] - edges[0]) > 1:
        ax.set_xlabel(f"averages over {width:.0f} snapshots")
    return [Patch(color=colour, label=label(name)) for name, _, colour in groups]


def legend(ax: Axes, handles: Sequence[Artist]) -> None:
    """List some artists beside the axes, the last on top."""
    handles = handles[::-1]
    ax.legend(handles, [str(x.get_label()) for x in handles], fontsize=8, **_BESIDE)


def _edges(tables: Tables) -> np.ndarray:
    """Return the edges of the steps: the snapshots, or of a long horizon their days."""
    count = len(tables.snapshots)
    day = max(round(24 / (np.median(tables.weightings("stores")) or 1)), 1)
    width = 1 if count <= _MOST_STEPS else day * -(-count // (day * _MOST_STEPS))
    return np.r_[0:count:width, count] - 0.5


def _averaged(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, (edges[:-1] + 0.5).astype(int)) / np.diff(edges)


def heatmap(ax: Axes, found: WeakPoints, title: str, most: int) -> None:
    """Draw the overloads by branch and outage or, without any, the binding limits."""
    column = "overloads" if found.pairs.overloads.any() else "binding"
    pairs = found.pairs[found.pairs[column] > 0]
    if pairs.empty:
        return note(ax, title, "No overload, and no binding limit.")
    branches = (
        pairs.groupby(["component", "name"])[column]
        .sum()
        .sort_values(ascending=False, kind="stable")
    )
    pairs = pairs.set_index(["component", "name"]).loc[branches.index[:most]]
    outages = pairs.groupby("outage")[column].sum().sort_values(ascending=False, kind="stable")
    cells = pairs.set_index("outage", append=True)[column].unstack()
    cells = cells.reindex(index=branches.index[:most], columns=outages.index[:most]).dropna(
        how="all"
    )
    image = ax.imshow(cells.to_numpy(float), cmap="YlOrRd", vmin=0, aspect="auto")
    ax.set_xticks(
        range(cells.shape[1]),
        [label(x or "no outage") for x in cells.columns],
        rotation=90,
        fontsize=8,
    )
    ax.set_yticks(range(len(cells)), [label(x) for _, x in cells.index], fontsize=8)
    what = "snapshots overloaded" if column == "overloads" else "snapshots at the limit"
    ax.figure.colorbar(image, ax=ax, label=what, ticks=MaxNLocator(integer=True))
    ax.set(
        xlabel="outage"
        + _share(cells.shape[1], found.pairs.outage[found.pairs[column] > 0].nunique(), "outages")
    )
    ax.set(ylabel="branch" + _share(len(cells), len(branches), "branches"))
    ax.set_title(title if column == "overloads" else "Binding limits")


def bounds(ax: Axes, result: SecurityResult) -> None:
    """Draw the best cost and the proved bound over the time of the call."""
    rounds = result.iterations.replace([np.inf, -np.inf], np.nan)
    if "window" in rounds:
        rounds = rounds[rounds.window == rounds.window.max()]
    if rounds[["objective", "bound"]].isna().all(axis=None):
        return note(ax, "Bounds", "The run has neither a cost nor a bound.")
    for column, name, colour in (
        ("objective", "best secure cost", "#d1495b"),
        ("bound", "proved bound", "#2b6cb0"),
    ):
        ax.plot(
            rounds.seconds, rounds[column], ".-", drawstyle="steps-post", color=colour, label=name
        )
    ax.set(
        title="Bounds" + " in the last window" * ("window" in rounds),
        xlabel="seconds",
        ylabel="cost",
    )
    ax.set_xlim(left=0)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.grid(alpha=0.3)
    ax.legend(**_BESIDE)


def ac_against_dc(ax: Axes, found: AcCheck) -> None:
    """Draw each branch's worst state in each snapshot, and name the overloaded branches."""
    rows = found.branches.dropna().sort_values("ac_loading", ascending=False)
    rows = rows[rows.ac_loading > 0].drop_duplicates(["snapshot", "component", "name"])
    if rows.empty:
        return note(ax, "AC loading", "No state with a rated branch has converged.")
    dc, ac = 100 * rows.dc_loading, 100 * rows.ac_loading
    is_overloaded = rows.ac_loading > TOLERATED
    colours = np.where(is_overloaded, "#d1495b", "#2b6cb0")
    ax.scatter(dc, ac, s=9, c=colours, alpha=0.6, linewidths=0, rasterized=True)
    ax.axline((0, 0), slope=1, color="#4a5568", linewidth=0.8)
    ax.axhline(100, color="#d1495b", linewidth=0.8)
    for row in rows[is_overloaded].drop_duplicates(["component", "name"]).head(5).itertuples():
        point = 100 * row.dc_loading, 100 * row.ac_loading
        ax.annotate(label(row.name), point, (-4, 2), textcoords="offset points", ha="right")
    ax.set(xlabel="DC loading, %", ylabel="AC loading, %", xlim=(0, None), ylim=(0, None))
    ax.set_title(fill(found.verdict, 90))
    ax.grid(alpha=0.3)


def note(ax: Axes, title: str, text: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_title(title)
    ax.set_axis_off()


def label(name: object) -> str:
    """Return a name that is short, and that Matplotlib does not read as a formula."""
    text = " ".join(str(name).split())
    return (text if len(text) <= 26 else f"{text[:13]}…{text[-12:]}").replace("$", r"\$")


def _share(shown: int, total: int, what: str) -> str:
    return f" ({shown} of {total:,} {what})" if shown < total else ""


def _time_axis(ax: Axes, tables: Tables) -> None:
    snapshots = tables.snapshots.get_level_values(-1)
    at = np.arange(0, len(snapshots), -(-len(snapshots) // 8))
    is_time = isinstance(snapshots, pd.DatetimeIndex)
    ax.set_xticks(
        at,
        snapshots[at].strftime("%H:%M\n%d %b") if is_time else map(label, snapshots[at]),
        fontsize=8,
    )
    ax.set_xlabel("" if is_time else "snapshot")
