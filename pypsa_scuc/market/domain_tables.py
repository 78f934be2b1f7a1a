"""Checking the table of a flow-based domain against a network. It may be ours or JAO's."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from pypsa_scuc.arrays import Ints
from pypsa_scuc.grid.domain import PTDF, Domain
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import Tables, as_labels
from pypsa_scuc.messages import listing, nearest, refuse

#: JAO's headings, in lower case, and ours.
_OF_JAO = {"datetimeutc": "snapshot", "cnename": "name", "contname": "outage", "fuaf": "f_uaf"}
_LABELS = ("component", "name", "outage")
_KNOWN = ("snapshot", "ram", "presolved", "f_uaf", *_LABELS)
_INFEASIBLE = 2


@dataclass(frozen=True, eq=False)
class DomainTable:
    """A domain, and for each of its rows the labels, the margin and the factors as a table."""

    domain: Domain
    rows: pd.DataFrame
    #: Whether it says that further zones lie outside its region.
    is_partial: bool

    @classmethod
    def read(
        cls, given: pd.DataFrame, tables: Tables, grid: Grid, zones: pd.Index
    ) -> "DomainTable":
        """Check a table, and keep the rows of the snapshots that are to be solved."""
        table = with_our_headings(given)
        hubs = [x.removeprefix(PTDF) for x in table if x.startswith(PTDF)]
        links = tables.n.components["Link"].static.index
        unknown = [x for x in hubs if x not in zones and x not in links and table[PTDF + x].any()]
        refuse(
            unknown,
            "The domain has factors for these, which are neither zones nor links of the network",
            f"The zones are {listing(zones)}. Rename the columns, or give each hub a bus in a zone "
            f"of its own.{nearest(unknown[0], zones) if unknown else ''}",
        )
        coupled = [x for x in hubs if x in zones]
        if len(coupled) < 2:
            raise ValueError(f"The domain needs the factors of two of the zones {listing(zones)}.")
        active = pd.Index([x for x in hubs if x not in zones and x in tables.static("Link").index])
        position = snapshot_positions(table.snapshot, tables.n.snapshots)
        snapshot = tables.snapshots.get_indexer(tables.n.snapshots)[position]
        refuse(
            tables.snapshots[~np.isin(np.arange(len(tables.snapshots)), snapshot)],
            "The domain has no row for the snapshots",
            "Add them, or pass snapshots= with those that it has.",
        )
        table = table[snapshot >= 0].reset_index(drop=True)
        snapshot = snapshot[snapshot >= 0]
        branch = grid.branches.get_indexer(pd.MultiIndex.from_frame(table[["component", "name"]]))
        domain = Domain(
            snapshots=tables.snapshots,
            zones=zones.get_indexer(coupled),
            links=active,
            snapshot=snapshot,
            bus=np.append(grid.topology.bus0, -1)[branch],
            on_zones=table[[PTDF + x for x in coupled]].to_numpy(float),
            on_links=table[[PTDF + x for x in active]].to_numpy(float),
            ram=table.ram.to_numpy(float),
        )
        _refuse_empty(domain)
        columns = ["snapshot", *_LABELS, "ram", *(PTDF + x for x in (*coupled, *active))]
        rows = table.assign(snapshot=tables.snapshots[snapshot])[columns]
        return cls(domain, rows, "f_uaf" in table or "presolved" in table or _is_of_jao(given))


def with_our_headings(given: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that count, with numbers as numbers and labels as text."""
    if not isinstance(given, pd.DataFrame):
        raise TypeError(f"A domain is a DataFrame or a CSV file, not {type(given).__name__}.")
    headings = {x: _our_heading(str(x).strip()) for x in given}
    table = given[[x for x, ours in headings.items() if ours]].rename(columns=headings)
    missing = [x for x in ("snapshot", "ram") if x not in table]
    missing += [f"{PTDF}<zone>"] * (not any(x.startswith(PTDF) for x in table))
    remedy = "Give the table of flow_based_domain, or one in JAO's layout."
    refuse(missing, "The domain lacks the columns", remedy)
    refuse(table.columns[table.columns.duplicated()], "The domain repeats the columns", remedy)
    if "presolved" in table:
        flags = table.presolved.astype(str).str.strip().str.lower()
        table = table[~flags.isin(["false", "0", "0.0", "no", "falsch", "faux"])]
    if table.empty:
        raise ValueError(f"The domain is empty: it has no rows. {remedy}")
    numbers = {}
    for column in (x for x in table if x == "ram" or x.startswith(PTDF)):
        numbers[column] = pd.to_numeric(table[column], errors="coerce")
        if column != "ram" and _is_of_jao(given):
            # It leaves a hub blank while that takes no part.
            numbers[column] = numbers[column].mask(table[column].isna(), 0)
        refuse(
            table.index[~np.isfinite(numbers[column].astype(float))],
            f"The domain's {column} is no finite number in the rows",
            "Correct or remove them.",
        )
    labels = {x: as_labels(table.get(x, pd.Series("", table.index))) for x in _LABELS}
    table = table.assign(**numbers, **labels)
    return table.assign(component=table.component.str.strip())


def snapshot_positions(cells: pd.Series, snapshots: pd.Index) -> Ints:
    """Return where each cell is among a network's snapshots. Times that state a zone become UTC."""
    which, distinct = pd.factorize(cells, use_na_sentinel=False)
    if isinstance(snapshots, pd.DatetimeIndex):
        readings = [snapshots.get_indexer(_times(distinct, x)) for x in (False, True)]
        fitting = {tuple(x) for x in readings if (x >= 0).all()}
        if len(fitting) > 1:
            raise ValueError(
                f"The domain's {distinct[0]!r} can be read day first or month first. Write its "
                "times as 2030-01-31 18:00."
            )
        found = max(readings, key=lambda x: (x >= 0).sum())
    else:
        found = pd.Index(as_labels(snapshots.to_series())).get_indexer(
            as_labels(pd.Series(distinct))
        )
    refuse(
        distinct[found < 0],
        "The domain has snapshots that the network lacks",
        f"Keep the rows from {snapshots[0]} to {snapshots[-1]}. JAO's times are in UTC.",
    )
    return found[which]


def _times(cells: pd.Index, dayfirst: bool) -> pd.DatetimeIndex:
    texts = cells.astype(str)
    dayfirst = dayfirst and not texts.str.match(r"\s*\d{4}").any()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        times = pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce")
    return times.tz_localize(None)


def _our_heading(heading: str) -> str:
    plain = heading.lower()
    if plain.startswith(PTDF):
        return PTDF + heading[len(PTDF) :]
    return plain if plain in _KNOWN else _OF_JAO.get(plain, "")


def _is_of_jao(table: pd.DataFrame) -> bool:
    return "datetimeutc" in (str(x).strip().lower() for x in table)


def _refuse_empty(domain: Domain) -> None:
    """Refuse snapshots whose rows contradict each other. That takes a negative margin."""
    balance = np.r_[np.ones(len(domain.zones)), np.zeros(len(domain.links))][None]
    empty = []
    for t in np.unique(domain.snapshot[domain.ram < 0]):
        own = domain.snapshot == t
        rows = np.c_[domain.on_zones[own], domain.on_links[own]]
        found = linprog(0 * balance[0], rows, domain.ram[own], balance, [0], (None, None))
        empty += [domain.snapshots[t]] * (found.status == _INFEASIBLE)
    refuse(
        empty,
        "The domain is empty, since no net positions meet all its rows, in the snapshots",
        "Raise the margins that are negative.",
    )
