"""The parts that the report's template shows: tables, pictures and the map."""

import base64
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar

import jinja2
import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

from pypsa_scuc.files import replacing
from pypsa_scuc.report import grid_map

#: Characters in the rows of one table, with the markup of a cell. They keep the page under 10 MB.
LARGEST = 700_000
_MARKUP = 30
#: The longer side of the map, in the units of its drawing.
_MAP_SIZE = 1000
_UNITS = {
    "flow": "flow (MW)",
    "limit": "limit (MW)",
    "violation": "violation (MW)",
    "shadow_price": "shadow price (per MWh)",
    "mean_shadow_price": "mean shadow price (per MWh)",
    "highest_shadow_price": "highest (per MWh)",
    "up": "up (MWh)",
    "down": "down (MWh)",
    "curtailment": "curtailment (MWh)",
    "ram": "RAM (MW)",
    "mean_net_position": "mean net position (MW)",
    "min_net_position": "least (MW)",
    "max_net_position": "most (MW)",
    "mean_price": "mean price (per MWh)",
    "market_cost": "market",
    "redispatch_cost": "redispatch",
    "total_cost": "total",
    "premium": "premium (%)",
    "gap": "gap (%)",
    "congestion_income": "congestion income",
    "unserved_energy": "unserved (MWh)",
    "loading_before": "loading before (%)",
    "loading_after": "loading after (%)",
}


@dataclass(frozen=True)
class Text:
    """A paragraph, perhaps under a heading."""

    kind: ClassVar[str] = "text"
    title: str
    about: str = ""


@dataclass(frozen=True)
class Table:
    """The first rows of a table, as text. A column is its heading and its CSS class."""

    kind: ClassVar[str] = "table"
    title: str
    about: str
    columns: list[tuple[str, str]]
    rows: list[list[str]]
    total: int

    @classmethod
    def of(cls, title: str, about: str, table: pd.DataFrame, largest: int = LARGEST) -> "Table":
        """Take as many rows as fit into `largest` characters."""
        columns = []
        for name, values in table.items():
            is_number = pd.api.types.is_numeric_dtype(values)
            style = "number" if is_number else "long" if name == "actions" else ""
            columns.append((_UNITS.get(name, name), style))
        rows = []
        for values in table.itertuples(index=False):
            row = [_text(x) for x in values]
            largest -= sum(len(escape(x).encode(errors="replace")) + _MARKUP for x in row)
            if largest < 0:
                break
            rows.append(row)
        return cls(title, about, columns, rows, len(table))


@dataclass(frozen=True)
class Picture:
    """A PNG in base 64."""

    kind: ClassVar[str] = "picture"
    title: str
    content: str

    @classmethod
    def of(cls, title: str, height: float, draw: Callable[..., Any]) -> "Picture":
        """Draw on new axes, `height` inches high."""
        figure = Figure((9, height), 150, layout="constrained")
        content = io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(content, format="png")
        return cls(title, base64.b64encode(content.getvalue()).decode())


@dataclass(frozen=True)
class Map:
    """The grid as a drawing, in which each branch has a name to show when it is pointed at."""

    kind: ClassVar[str] = "map"
    about: str
    size: list[float]
    #: The fullest last. Each has its two points, its colour, its width and its text.
    branches: list[tuple[list[float], str, float, str]]
    #: The points and names, where the buses are few.
    buses: list[tuple[list[float], str]]
    legend: dict[str, str]

    @classmethod
    def of(cls, n: pypsa.Network, loading: pd.Series) -> "Map":
        """Colour each branch by its `loading`, per unit."""
        percent = 100 * loading.sort_values(na_position="first")
        ends = grid_map.ends_of(n, percent.index)
        place, is_given = grid_map.places(n, ends)
        place = (place - place.min(0)) * _MAP_SIZE / max(np.ptp(place, axis=0).max(), 1e-9)
        size = place.max(0)
        place = np.c_[place[:, 0], size[1] - place[:, 1]].round(1)
        known = percent.fillna(0).to_numpy()
        colours = np.array(grid_map.COLOURS)[np.digitize(known, grid_map.STEPS[1:-1])]
        widths = 2 * grid_map.line_widths(known, len(place))
        texts = [
            f"{component} {name}: " + ("no limit" if np.isnan(x) else f"{x:.0f}%")
            for (component, name), x in percent.items()
        ]
        points = place[ends].reshape(-1, 4).tolist()
        names = n.components["Bus"].static.index if len(place) <= grid_map.FEW_BUSES else []
        about = "In % of the emergency rating, before any action. Point at a branch for its name."
        about += "" if is_given else " The buses have no coordinates, so the layout is computed."
        return cls(
            about,
            size.round().tolist(),
            list(zip(points, colours, widths.round(1), texts)),
            list(zip(place.tolist(), names)),
            dict(zip(grid_map.COLOURS, grid_map.RANGES)),
        )


Part = Text | Table | Picture | Map


def write_page(
    path: Path, title: str, verdict: str, style: str, sentences: list[str], parts: Iterable[Part]
) -> None:
    """Fill the template. The header's `style` is "secure", "unserved", or empty for a failure."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        title=title, verdict=verdict, style=style, sentences=sentences, parts=parts
    )
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.2f}"
    return value.strftime("%Y-%m-%d %H:%M") if isinstance(value, pd.Timestamp) else str(value)
