"""The state that a window starts from: unit status and output, and storage levels."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.tables import LEVELS, RESERVE_BEFORE, Tables
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.results.assessment import stored


def carry(done: pypsa.Network, steps: int, part: pypsa.Network) -> None:
    """Start a window from the state after the first `steps` snapshots of the one before."""
    old = Tables(done, done.snapshots[:steps])
    new = Tables(part, part.snapshots)
    for c in COMMITTABLE:
        _carry_units(old, c, part)
    for c, (level, _, cyclic) in LEVELS.items():
        last = stored(old, c, level)[-1]
        start_storage_at(new, c, last, np.ones(len(last), bool))
        part.components[c].static[cyclic] = False


def start_storage_at(tables: Tables, c: str, level: Floats, among: Bools) -> None:
    """Let some storage start from the level of the snapshot before, and not be cyclic."""
    _, initial, cyclic = LEVELS[c]
    static = tables.n.components[c].static
    names = tables.static(c).index[among]
    # PyPSA spares an initial level the standing loss of the first snapshot.
    kept = (1 - tables.series(c, "standing_loss")[0]) ** tables.weightings("stores")[0]
    static.loc[names, initial] = (level * kept)[among]
    static.loc[names, cyclic] = False


def with_history(
    n: pypsa.Network, part: pypsa.Network, results: dict[tuple[str, str], Floats], first: int
) -> pypsa.Network | None:
    """Return a window with the snapshots before it, if a unit was partly on in any of them.

    `up_time_before` cannot state that. `results` hold the run so far, from snapshot number `first`.
    """
    units = [c for c in n.components[list(COMMITTABLE)] if c.static.committable.any()]
    times = (c.static[x].max() for c in units for x in ("min_up_time", "min_down_time"))
    end = n.snapshots.get_loc(part.snapshots[0])
    before = np.arange(max(end - int(max(times, default=0)) - 1, first), end)
    statuses = [results[c.name, "status"][before] for c in units if (c.name, "status") in results]
    if not any((np.abs(x - x.round()) > tolerances.WHOLE).any() for x in statuses):
        return None
    longer = compat.window_copy(n, n.snapshots[before].append(part.snapshots))
    for c in LEVELS:
        longer.components[c].static = part.components[c].static.copy()
    for c in units:
        for attr in ("p", "p0", "status", "start_up", "shut_down", *RESERVE_BEFORE):
            if (c.name, attr) in results:
                history = results[c.name, attr][before]
                frame = pd.DataFrame(history, n.snapshots[before], c.static.index)
                longer.components[c.name].dynamic[attr] = frame.reindex(
                    longer.snapshots, fill_value=0.0
                )
    return longer


def carry_stored(n: pypsa.Network, part: pypsa.Network) -> None:
    """Start the units of the first window from results before it, as ``n.optimize`` does."""
    earlier = n.snapshots[: n.snapshots.get_loc(part.snapshots[0])]
    for c in COMMITTABLE if len(earlier) else ():
        power, status = (
            n.components[c].dynamic[x] for x in ("p0" if c == "Link" else "p", "status")
        )
        if not (power.empty and status.empty):
            # Snapshots that were never solved hold NaN, and say nothing.
            gaps = np.flatnonzero(power.reindex(earlier).isna().any(axis=1))
            if len(known := earlier[gaps.max(initial=-1) + 1 :]):
                _carry_units(Tables(n, known), c, part)


def _carry_units(old: Tables, c: str, part: pypsa.Network) -> None:
    steps = len(old.snapshots)
    table = part.components[c].static
    names = old.static(c).index
    on = stored(old, c, "status", 1)[::-1] > 0.5
    run = np.where((on == on[0]).all(0), steps, (on != on[0]).argmax(0))
    up, down = (old.column(c, f"{x}_time_before") for x in ("up", "down"))
    earlier = np.where(
        on[0], np.where(down > 0, 0, up), np.where((down > 0) | (up > 0), down, 10**6)
    )
    run = (run + (run == steps) * earlier).astype(int)
    on[0] |= ~old.flag(c, "committable")
    table.loc[names, "up_time_before"] = np.where(on[0], np.maximum(run, 1), 0)
    table.loc[names, "down_time_before"] = run * ~on[0]
    table.loc[names, "p_init"] = stored(old, c, "p0" if c == "Link" else "p")[-1]
    for kind, column in RESERVE_BEFORE.items():
        if kind in old.n.components[c].dynamic:
            table[column] = pd.Series(old.series(c, kind, 0)[-1], names)
