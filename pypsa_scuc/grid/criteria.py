"""A criterion on each topology that a scenario-period has, and what they cover together."""

from dataclasses import dataclass

import pandas as pd

from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.network import Grid, read_grid
from pypsa_scuc.grid.planned_outages import by_topology, has_plan, refuse_stranded_loads
from pypsa_scuc.grid.scenario_periods import joined
from pypsa_scuc.grid.switching import refuse_joining_spares, with_spares
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import listing, refuse
from pypsa_scuc.options import Security


@dataclass(frozen=True, eq=False)
class Coverage:
    """What a verdict speaks of."""

    #: The number of contingencies that are never skipped.
    enforced: int
    skipped: pd.DataFrame
    #: The number of branches without a limit.
    unrated: int


def criteria_of(
    tables: Tables, security: Security, warn: bool = False, earlier: Grid | None = None
) -> list[Contingencies]:
    """Return the contingencies of each topology. An `earlier` grid may lend its factors."""
    tables = with_spares(tables, security)
    whole = Contingencies(tables, read_grid(tables).sharing_factors(earlier), security, warn)
    if not has_plan(tables):
        refuse_joining_spares(whole.grid)
        return [whole]
    criteria = []
    for own, grid in by_topology(tables, whole.grid):
        refuse_stranded_loads(own, grid, whole.grid)
        refuse_joining_spares(grid)
        criteria.append(whole.during(own, grid))
    return criteria


def refuse_with_losses(contingencies: Contingencies) -> None:
    """Refuse what has no meaning if a lost branch keeps its loss, as it does in PyPSA."""
    sums = dict.fromkeys(contingencies.grid.limited.sums.names)
    refuse(
        [*sums, *(x.name for x in contingencies.outages if x.buses)],
        "Interfaces and busbar faults cannot be combined with transmission_losses",
        "Leave out either the losses or these.",
    )


def by_scenario_period(criteria: list[Contingencies]) -> dict[Contingencies, list[Contingencies]]:
    """Group topologies by the whole that they are part of."""
    groups: dict[Contingencies, list[Contingencies]] = {}
    for own in criteria:
        groups.setdefault(own.whole, []).append(own)
    return groups


def coverage_of(criteria: list[Contingencies], clock: Clock, steps: int | None = None) -> Coverage:
    """Count the contingencies, in the first `steps` snapshots or in all."""
    parts = []
    enforced = 0
    for whole, topologies in by_scenario_period(criteria).items():
        skipped = [_skipped(x, clock, steps) for x in topologies]
        parts.append((whole.tables, joined_skipped(skipped)))
        enforced += len(whole) + len(whole.not_in_service) - len(parts[-1][1])
    unrated = max(x.whole.unrated for x in criteria)
    return Coverage(enforced, joined(parts, ("scenario", "period")), unrated)


def joined_skipped(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the skipped contingencies of several stretches of time, a row for each."""
    filled = [x for x in tables if len(x)]
    if not filled or "snapshots" not in filled[0]:
        return tables[0]
    by_outage = pd.concat(filled).groupby(["outage", "reason"], sort=False, as_index=False)
    return by_outage.agg({"snapshot": "first", "snapshots": "sum"})


def skip_notice(skipped: pd.DataFrame) -> str:
    """Return the warning about skipped contingencies."""
    parts = [
        f"{len(rows)} skipped ({reason}): {listing(rows.outage, 5)}"
        for reason, rows in skipped.groupby("reason")
    ]
    return f"Some contingencies are not secured. {'. '.join(parts)}. See result.skipped."


def _skipped(own: Contingencies, clock: Clock, steps: int | None) -> pd.DataFrame:
    """Return what one topology leaves out, and when that is if there are several."""
    split = own.splitting(clock)
    absent = own.whole.not_in_service
    reasons = ["splits the grid"] * len(split) + ["not in service"] * len(absent)
    table = pd.DataFrame({"outage": split + absent, "reason": reasons}, dtype=object)
    if own.whole is own:
        return table
    first = own.grid.snapshots.to_flat_index()[[0] * len(table)]
    table = table.assign(snapshot=first, snapshots=own.is_within(steps).sum())
    return table[table.snapshots > 0]
