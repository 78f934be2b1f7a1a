"""A flow-based domain as a table, from the dispatch that a network holds."""

from collections.abc import Hashable, Iterable, Iterator
from numbers import Real

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Ints, distinct_rows
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.criteria import coverage_of, criteria_of, skip_notice
from pypsa_scuc.grid.domain import PTDF
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import electric_buses
from pypsa_scuc.grid.tables import INTERFACE, Tables
from pypsa_scuc.market.domain_rows import DomainRows, Rules, terms_of
from pypsa_scuc.market.shift_keys import ShiftKeys, bus_weights
from pypsa_scuc.market.starting_dispatch import check_balanced
from pypsa_scuc.market.zonal_flows import Region, ZonalFlows
from pypsa_scuc.market.zones import Zones, find_zones, links_between, zones_of
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.assessment import stored_schedule
from pypsa_scuc.screening.overloads import Overloads

#: The cells of a table with all its rows.
_MOST_CELLS = 100_000_000


def flow_based_domain(
    n: pypsa.Network,
    zones: Zones,
    security: Security,
    snapshots: pd.Index,
    gsk: ShiftKeys = "flat",
    threshold: float = 0.05,
    reliability_margin: float = 0.1,
    min_ram: float = 0.7,
    coupled: Iterable[Hashable] | None = None,
    presolve: bool = True,
) -> pd.DataFrame:
    """Return the table of ``n.security.flow_based_domain``."""
    shares = {"threshold": threshold, "reliability_margin": reliability_margin, "min_ram": min_ram}
    check_shares(shares)
    tables = single(n, snapshots)
    criteria = _criteria(tables, security)
    check_balanced(tables)
    zone = zones_of(tables, zones)
    region, names, columns = _region(tables, zone, coupled)
    needs_key = electric_buses(tables) & region.is_coupled[region.zone]
    weights = bus_weights(tables, gsk, zone[needs_key])
    rules = Rules(**shares, is_partial=region.is_partial)
    parts = []
    cells = 0
    for contingencies in criteria:
        schedule = stored_schedule(contingencies)
        own = weights[contingencies.positions]
        first, keys = distinct_rows(own)
        for number, t in enumerate(first):
            during = np.flatnonzero(keys == number)
            rows = DomainRows(
                ZonalFlows(contingencies, schedule, region, during, own[t]), schedule, rules
            )
            for found, at in _by_snapshot(rows, presolve):
                cells += len(found) * (len(columns) + 10)
                if cells > _MOST_CELLS:
                    raise ValueError(
                        f"The domain has more than {_MOST_CELLS:,} cells. Use presolve=True, fewer "
                        "snapshots, or a higher threshold."
                    )
                parts.append(_table(rows, found, at, region, columns, reliability_margin))
    table = pd.concat(parts).query("f_max < inf")
    if table.empty:
        raise ValueError(
            f"The domain is empty, since trade between {listing(names)} loads no rated branch by "
            f"threshold={threshold:g} or more. Lower that, or rate the branches on the borders."
        )
    table = table.sort_values("snapshot", kind="stable", ignore_index=True)
    return table.assign(snapshot=snapshots.to_flat_index()[table.snapshot])


def check_shares(shares: dict[str, float]) -> None:
    """Refuse options that are no shares, such as percentages."""
    for name, value in shares.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
            raise ValueError(f"{name} must be a share from 0 to 1, not {value!r}.")
        if value > 1 or (value == 1 and name == "reliability_margin"):
            raise ValueError(
                f"{name} is a share, not a percentage: for {value:g}%, give {value / 100:g}."
            )


def _criteria(tables: Tables, security: Security) -> list[Contingencies]:
    if security.mode != "preventive" or security.ac or security.overload_cost is not None:
        raise ValueError(
            "A flow-based domain has hard DC limits and no remedial action. Leave out "
            "mode='corrective', ac and overload_cost, and pass them to the redispatch."
        )
    criteria = criteria_of(tables, security, warn=True)
    refuse(
        [x.name for x in criteria[0].outages if x.others],
        "Only lines and transformers can fail in a flow-based domain, and so not",
        "Leave these out, and pass them to the redispatch.",
    )
    if len(interfaces := tables.static(INTERFACE).index):
        warn(f"The interfaces {listing(interfaces)} are left to the redispatch.")
    if len(skipped := coverage_of(criteria, Clock()).skipped):
        warn(skip_notice(skipped).removesuffix(" See result.skipped."))
    return criteria


def _region(
    tables: Tables, zone: pd.Series, coupled: Iterable[Hashable] | None
) -> tuple[Region, pd.Index, list[str]]:
    """Return the region, the names of its zones, and the names of the table's last columns."""
    number, names = pd.factorize(zone)
    is_electric = np.bincount(number, electric_buses(tables)) > 0
    is_coupled = is_electric
    if coupled is not None:
        chosen = find_zones([coupled] if isinstance(coupled, str) else coupled, names, "coupled")
        is_coupled = np.isin(np.arange(len(names)), chosen)
    if is_coupled.sum() < 2:
        raise ValueError(
            f"A flow-based domain needs two zones or more, and has only "
            f"{listing(names[is_coupled]) or 'none'}. Give the buses their zones."
        )
    links = tables.static("Link").index
    start, end = (is_coupled[number[tables.bus_of("Link", x)]] for x in ("bus0", "bus1"))
    own = np.flatnonzero(links.isin(links_between(tables, zone)) & start & end)
    refuse(links[own].intersection(names), "These links have the name of a zone", "Rename them.")
    region = Region(number, is_coupled, bool((is_electric & ~is_coupled).any()), own)
    return region, names[is_coupled], [PTDF + x for x in (*names[is_coupled], *links[own])]


def _by_snapshot(rows: DomainRows, presolve: bool) -> Iterator[tuple[Overloads, Ints]]:
    """Yield parts of the table: rows, and the snapshot of each."""
    if presolve:
        found = list(rows.bounding())
        snapshots = np.repeat([t for t, _ in found], [len(x) for _, x in found]).astype(int)
        yield Overloads.join([x for _, x in found]), snapshots
        return
    for part in rows.every():
        for t in range(len(rows.flows.snapshots)):
            yield part, np.full(len(part), t)


def _table(
    rows: DomainRows, found: Overloads, t: Ints, region: Region, columns: list[str], margin: float
) -> pd.DataFrame:
    """Return some rows with their terms. Snapshots are still positions."""
    flows = rows.flows
    contingencies = flows.contingencies
    branches = contingencies.grid.branches[found.quantity]
    first, outage = distinct_rows(found.members)
    outages = np.array([contingencies.name(x) for x in found.members[first]], object)
    terms = rows.margins(found, t)
    f_max = np.where(np.isinf(terms["f_max"]), 0, terms["f_max"])
    table = {
        "snapshot": contingencies.positions[flows.snapshots[t]],
        "component": branches.get_level_values(0),
        "name": branches.get_level_values(1),
        "outage": outages[outage],
        "direction": found.direction.astype(int),
        "ram": terms["ram"],
        "f_max": terms["f_max"],
        "frm": margin * f_max,
        "f_ref": rows.reference_flows(found, t),
        "f0": terms["f0"],
        **({"f_uaf": terms["f_uaf"]} if region.is_partial else {}),
        "amr": (terms["ram"] - (f_max * (1 - margin) - terms["f0"])).clip(0),
    }
    ptdf = terms_of(np.c_[flows.on_zones[:, region.is_coupled], flows.on_links], found)
    return pd.DataFrame(table | dict(zip(columns, ptdf.T.round(12) + 0.0)))
