"""The pictures of a redispatch: when it happens, and where."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from pypsa_scuc.analysis.redispatch import carriers, change_in_grid, moved_components, summarise
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import BRANCHES
from pypsa_scuc.report import charts
from pypsa_scuc.report.grid_map import layout

_COLOURS = {"up": "#d1495b", "down": "#2b6cb0"}
_GRID = "#c9d3df"
_BINDING = "#1a202c"
#: The area of the largest circle, in square points.
_LARGEST = 600


def over_time(ax: Axes, study: Study, most: int) -> None:
    """Draw the MW up above the axis and the MW down below it, by carrier."""
    study.require_redispatch()
    tables = single(study.n, study.snapshots)
    sectors = Sectors(tables)
    parts = []
    for c in moved_components(tables):
        change, counts = change_in_grid(tables, sectors, c)
        parts.append(pd.DataFrame(change.T, list(carriers(tables, c)))[counts])
    power = pd.concat(parts)
    if not (power.abs() > 1e-3).any(axis=None):
        return charts.note(ax, "Redispatch", "No unit is moved.")
    charts.legend(ax, charts.stack(ax, tables, power, most))
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(title="Redispatch", ylabel="MW down (below 0) and up")


def by_bus(ax: Axes, study: Study) -> None:
    """Draw the energy up and down at each bus as circles, and the branches that cause it."""
    summary = summarise(study)
    n = study.n
    branches = pd.concat({c: n.components[c].static[["bus0", "bus1"]] for c in BRANCHES}).index
    place, ends = layout(ax, n, branches, "Redispatch by bus")
    binds = branches.isin(list(zip(summary.causes.component, summary.causes.name)))
    ax.add_collection(LineCollection(list(place[ends[~binds]]), color=_GRID, linewidth=0.8))
    ax.add_collection(LineCollection(list(place[ends[binds]]), color=_BINDING, zorder=5, lw=1.8))
    energy = summary.by_bus[list(_COLOURS)].to_numpy()
    largest = max(energy.max(), 1e-3)
    # The smaller circles go on top.
    bus, direction = np.unravel_index(np.argsort(-energy, axis=None), energy.shape)
    ax.scatter(
        place[bus, 0],
        place[bus, 1],
        _LARGEST * energy[bus, direction] / largest,
        np.array(list(_COLOURS.values()))[direction],
        alpha=0.65,
        linewidths=0,
        zorder=4,
    )
    dot = {"marker": "o", "linestyle": "", "alpha": 0.65, "markeredgewidth": 0}
    handles = [Line2D([], [], color=x, label=name, ms=9, **dot) for name, x in _COLOURS.items()]  # type: ignore[arg-type]
    size = np.sqrt(_LARGEST) / 2
    scale = f"{largest / 4:,.0f} MWh"
    handles.append(Line2D([], [], color="grey", label=scale, ms=size, **dot))  # type: ignore[arg-type]
    handles.append(Line2D([], [], color=_BINDING, label="binding limit", linewidth=1.8))
    charts.legend(ax, handles[::-1])
