"""The pictures of a market: a slice of its flow-based domain, and the costs of designs."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.domain import PTDF
from pypsa_scuc.market.outcome import MarketSummary
from pypsa_scuc.market.zones import find_zones
from pypsa_scuc.messages import listing
from pypsa_scuc.report import charts

#: Two zones, or the name of a link.
Border: TypeAlias = tuple[Hashable, Hashable] | str
#: MW. A row that is closer to its margin is at it.
_TOUCHES = 0.01
#: The rows that the legend names.
_NAMED = 6


def domain(
    ax: Axes, summary: MarketSummary, rows: pd.DataFrame, borders: Sequence[Border] | None
) -> None:
    """Draw one snapshot's rows in the plane of two borders that holds the market's point."""
    snapshot = rows.snapshot.iloc[0]
    traded = pd.concat([summary.net_positions.loc[snapshot], summary.link_flows.loc[snapshot]])
    traded = traded[[PTDF + x in rows for x in traded.index]]
    is_zone = traded.index.isin(summary.net_positions.columns)
    if len(traded) < 3:
        return charts.note(ax, "Flow-based domain", "Two zones have one border, and so no plane.")
    if borders is None:
        order = traded[is_zone].sort_values().index
        borders = [*((order[-1], x) for x in order[:-1]), *traded.index[~is_zone]][:2]
    if isinstance(borders, str) or len(borders) != 2:
        raise ValueError("borders are two, each (from zone, to zone) or the name of a link.")
    directions = np.array([_direction(x, traded.index, is_zone) for x in borders])
    if np.linalg.matrix_rank(directions) < 2:
        raise ValueError(f"{borders!r} are not two different borders. Choose another.")
    point = _exchanges(directions, traded.to_numpy())
    factors = rows[PTDF + traded.index].to_numpy(float)
    slopes = factors @ directions.T
    room = rows.ram.to_numpy(float) - factors @ traded.to_numpy()
    steepness = np.linalg.norm(slopes, axis=1)
    is_felt = steepness > 1e-6
    rows = rows[is_felt]
    normals = slopes[is_felt] / steepness[is_felt, None]
    distance = room[is_felt].clip(0) / steepness[is_felt]

    reach = 3 * max(np.median(np.r_[distance, 0]), np.abs(point).max(), 1)
    corners = point + _corners(normals, distance, reach)
    handles: list[Artist] = []
    if len(corners):
        handles += ax.fill(*corners.T, color="#cfe3f5", label="domain")
    seen = np.vstack([corners, point, [0, 0]])
    edge = 0.15 * np.maximum(np.ptp(seen, axis=0), reach / 10)
    for position in np.argsort(-distance):
        foot = point + distance[position] * normals[position]
        ends = foot + 10 * reach * np.outer([-1, 1], normals[position, ::-1] * [1, -1])
        line = ax.plot(*ends.T, color="#a0aec0", linewidth=0.5)[0]
        if distance[position] < _TOUCHES and len(handles) <= _NAMED:
            line.set(color=f"C{len(handles)}", linewidth=1.6, label=_name(rows.iloc[position]))
            handles.append(line)
    handles += ax.plot(*point, "o", color="black", label="market")
    low, high = seen.min(0) - edge, seen.max(0) + edge
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=_axis(borders[0]), ylabel=_axis(borders[1]))
    ax.set_title(f"Flow-based domain, snapshot {charts.label(snapshot)}")
    charts.legend(ax, handles)


def _direction(border: Border, names: pd.Index, is_zone: np.ndarray) -> Floats:
    """Return what 1 MW on a border adds to the net positions and the links."""
    direction = np.zeros(len(names))
    if isinstance(border, tuple | list) and len(border) == 2:
        np.add.at(direction, find_zones(border, names[is_zone], "borders"), [1, -1])
    elif border in names[~is_zone]:
        direction[names.get_loc(border)] = 1
    else:
        raise ValueError(
            f"A border is (from zone, to zone) or a link of the domain, not {border!r}. The domain "
            f"has {listing(names)}."
        )
    return direction


def _exchanges(directions: Floats, traded: Floats) -> Floats:
    """Return each border's MW: the import of its second zone, unless the other border has that."""
    own = np.where(directions[::-1] == 0, directions, 0)
    zone = np.where(own.min(1) < 0, own.argmin(1), own.argmax(1))
    return traded[zone] * own[[0, 1], zone]


def _corners(normals: Floats, distance: Floats, reach: float) -> Floats:
    """Return the polygon around the origin, cut off at `reach`. It may have no area."""
    normals = np.vstack([normals, np.eye(2), -np.eye(2)])
    distance = np.r_[distance, np.full(4, reach)]
    with_radius = np.c_[normals, np.ones(len(normals))]
    centre = linprog([0, 0, -1], with_radius, distance, bounds=(None, None)).x
    if centre[2] < _TOUCHES:
        return np.zeros((0, 2))
    points = HalfspaceIntersection(np.c_[normals, -distance], centre[:2]).intersections
    return points[ConvexHull(points).vertices]


def _name(row: pd.Series) -> str:
    return charts.label(row["name"]) + (f" after {charts.label(row.outage)}" if row.outage else "")


def _axis(border: Border) -> str:
    parts = [border] if isinstance(border, str) else border
    return " to ".join(map(charts.label, parts)) + " (MW)"


def designs(ax: Axes, table: pd.DataFrame) -> None:
    """Draw what each design's market and redispatch cost."""
    table = table[::-1]
    bars = [ax.barh(table.index, table.market_cost, color="#2b6cb0", label="market")]
    start = table.market_cost.fillna(0)
    bars += [
        ax.barh(table.index, table.redispatch_cost, left=start, color="#d1495b", label="redispatch")
    ]
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.set(title="Cost by market design", xlabel="currency units")
    charts.legend(ax, bars[::-1])  # type: ignore[arg-type]
