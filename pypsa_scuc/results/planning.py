"""The worst contingencies of a stored schedule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import tolerances
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.options import Security
from pypsa_scuc.results.assessment import stored_dispatches
from pypsa_scuc.screening.screeners import Screeners


def with_any_shedding(security: Security) -> Security:
    """Return the criterion whose shedding limit is to be found."""
    if security.mode != "corrective" or security.switching:
        raise ValueError(
            "The smallest shed_limit is found for mode='corrective' without switching."
        )
    return replace(security, shed_limit=1.0, shed_cost=None, weights=None)


def worst_contingencies(n: pypsa.Network, security: Security, snapshots: pd.Index) -> pd.DataFrame:
    """Return, for each size, the state that needs the largest share of the load shed."""
    dispatches = stored_dispatches(n, with_any_shedding(security), snapshots)
    screeners = [Screeners(x.contingencies, Clock(), merge=True) for x in dispatches]
    rows = []
    for size in dispatches[0].contingencies.whole.sizes:
        found = []
        for dispatch, own in zip(dispatches, screeners):
            key, t, shed, share = _worst(own, dispatch.schedule, size)
            snapshot = dispatch.tables.snapshots[t] if key else None
            found.append((own.contingencies.name(key), snapshot, shed, share))
        rows.append(max(found, key=lambda row: row[-1]))
    index = pd.RangeIndex(1, len(rows) + 1, name="size")
    return pd.DataFrame(rows, index, ["outage", "snapshot", "shed", "shed_limit"])


def _worst(screeners: Screeners, schedule: Schedule, size: int) -> tuple[Key, int, float, float]:
    """Return the worst contingency of one size, its snapshot, the MW shed and their share."""
    for found in screeners.flows.of_size(schedule, size, tolerances.SECURE):
        # Shedding comes too late for a limit that holds before any action.
        return tuple(found.members[0]), found.snapshot[0], np.inf, np.inf
    load = screeners.contingencies.controls.load
    subproblems = screeners.states.subproblems(schedule, size)
    worst: tuple[Key, int, float, float] = (), 0, 0.0, 0.0
    # The limit rises as worse states turn up, and whatever has passed stays passed.
    subproblems.limit_shedding(0)
    for t in np.argsort(-load).tolist():
        for action in screeners.failures(schedule, size, np.arange(len(load)) == t, implied=False):
            shed = screeners.states.solver.least_shedding(subproblems.of(action.outaged, t))
            if shed == np.inf:
                return action.outaged.key, t, shed, shed
            if shed > worst[3] * load[t]:
                worst = action.outaged.key, t, shed, shed / load[t]
                subproblems.limit_shedding(worst[3])
    return worst
