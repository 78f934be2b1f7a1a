"""Production costs that rise with output, and start-up costs that rise with the time offline."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.model.unit_rows import UnitRows, shifted, status_history
from pypsa_scuc.solvers.program import Program, add_columns, add_rows

#: Per MWh. Curves from files have kinks this small from rounding alone.
_FLAT = 1e-8
#: Where a step of a cost starts, and by how much the cost rises there: snapshots by generators.
Step = tuple[Floats, Floats]


def steps(tables: Tables, cost: str, start: str) -> list[Step]:
    """Return where each numbered step of a generator cost starts, and by how much it rises."""
    names = tables.static("Generator").index
    found: list[Step] = []
    level = tables.series("Generator", cost, 0)
    last = np.full(len(names), -np.inf)
    for number in tables.numbered("Generator", cost, start):
        value, at = (tables.series("Generator", f"{x}{number}") for x in (cost, start))
        is_wrong = (np.isnan(value) != np.isnan(at)) | np.isinf(value) | (at < last)
        refuse(
            names[is_wrong.any(0)],
            f"{cost}{number} and {start}{number} do not form a step for these generators",
            f"Set both or neither, with {start}{number} at least that of the step before.",
        )
        found.append((at, np.nan_to_num(value - level)))
        refuse(
            names[names.isin(tables.piecewise_assets("Generator", cost)) & ~np.isnan(at).all(0)],
            f"These generators have both a piecewise {cost} and numbered steps",
            "Keep one.",
        )
        level = np.where(np.isnan(value), level, value)
        last = np.fmax(last, at)
    return found


def take_over_curves(source: pypsa.Network, tables: Tables) -> list[Step]:
    """Return PyPSA's own cost curves of generators as steps, and leave their first slope.

    PyPSA may give even a convex curve binaries. It keeps all curves if one is more than a cost.
    """
    curves = compat.piecewise_of(source, "Generator")
    if curves.get("marginal_cost", pd.DataFrame()).empty:
        return []
    names = tables.static("Generator").index
    generators = source.components["Generator"]
    own = curves["marginal_cost"]
    at, slope = (
        own.xs(x, level="attribute", axis=1).reindex(columns=names)
        for x in ("p_pu", "marginal_cost")
    )
    curved = names[slope.notna().any()]
    # A curve also confines the output to its own range, and scales with the running modules.
    positions = names.get_indexer(curved)
    low = tables.series("Generator", "p_min_pu")[:, positions]
    high = tables.series("Generator", "p_max_pu")[:, positions]
    p_nom = tables.column("Generator", "p_nom")[positions]
    is_plain = ~_is_resized(tables)[positions] & (p_nom > 0)
    if not (is_plain & (low >= 0) & (high <= at[curved].max().to_numpy())).all():
        return []
    del curves["marginal_cost"]
    generators.static.loc[curved, "marginal_cost"] = slope.iloc[1][curved]
    generators.dynamic["marginal_cost"] = generators.dynamic["marginal_cost"].drop(
        columns=curved, errors="ignore"
    )
    rises = np.nan_to_num(np.diff(slope.to_numpy()[1:], axis=0))
    shape = len(tables.snapshots), len(names)
    return [
        (np.broadcast_to(x, shape), np.broadcast_to(y, shape))
        for x, y in zip(at.to_numpy()[1:], rises)
    ]


def add_cost_curves(
    program: Program,
    tables: Tables,
    x: AssetColumns,
    curve: list[Step],
    units: UnitRows | None,
    ledger: Ledger,
) -> None:
    """Charge the output above each kink. Only a kink that lowers the cost needs a binary.

    One of the tight `units` may be unable to reach a kink near a start or a stop. Saying so
    tightens the relaxation (Knueven, Ostrowski and Watson, 2020).

    (C1)  above >= p - kink * status + MW out of reach              where the cost rises
    (C2)  above <= (highest - kink) * is_beyond                     where it falls
          above <= p - kink * is_beyond - least * (1 - is_beyond)
    """
    hours = tables.weightings("objective")[:, None]
    p_nom = tables.column("Generator", "p_nom")
    least, _ = tables.output_range("Generator", p_nom)
    highest = times(tables.series("Generator", "p_max_pu"), p_nom)
    for at, rise in curve:
        refuse(
            tables.static("Generator").index[_is_resized(tables) & (rise != 0).any(0)],
            "A cost curve needs a fixed, finite p_nom",
            "Fix it, or drop the curve.",
        )
        kink = np.nan_to_num(times(at, p_nom))
        matters = (np.abs(rise) > _FLAT) & (kink < highest)
        above = ledger.add_columns(program, "curve", matters, rise * hours, highest - kink)
        terms = [(1, x.output), (-kink, x.status), (-1, above), *_out_of_reach(units, kink)]
        add_rows(program, matters & (rise > 0), *terms, upper=kink * (x.status < 0))
        if (falls := matters & (rise < 0)).any():
            is_beyond = add_columns(program, falls, upper=1, integer=True)
            add_rows(program, falls, (1, above), (kink - highest, is_beyond), upper=0)
            beyond = (1, above), (-1, x.output), (kink - least, is_beyond)
            add_rows(program, falls, *beyond, upper=-least)


def _out_of_reach(units: UnitRows | None, kink: Floats) -> Iterator[tuple[Floats, Ints]]:
    """Yield the terms of the tight units, with a place for every generator."""
    if units is None:
        return
    for own_power, own_columns in units.out_of_reach(kink[:, units.chosen]):
        power = np.zeros(kink.shape)
        columns = np.full(kink.shape, -1)
        power[:, units.chosen] = own_power
        columns[:, units.chosen] = own_columns
        yield power, columns


def add_start_up_steps(
    program: Program,
    matrices: Matrices,
    tables: Tables,
    x: AssetColumns,
    is_tight: Bools,
    ledger: Ledger,
) -> None:
    """Charge each further step of the start-up cost unless the unit has run recently.

    PyPSA's own rows allow shut-downs that never happen, so units that keep those count the status:

    (C3)  is_cold[t] >= status[t] - sum(status[t - wait : t])
    """
    names = tables.static("Generator").index
    is_plain = tables.flag("Generator", "committable") & ~tables.flag("Generator", "p_nom_mod")
    charges = []
    for at, rise in steps(tables, "start_up_cost", "start_up_down_time"):
        refuse(
            names[(rise < 0).any(0)],
            "Start-up costs fall with the time offline",
            "Make each step at least the one before.",
        )
        has_step = (rise > 0).any(0)
        refuse(
            names[has_step & ~is_plain],
            "Start-up steps need a committable unit that is not modular",
            "Set committable, or drop the steps.",
        )
        refuse(
            names[has_step & (tables.period is not None)],
            "Start-up steps do not cover investment periods",
            "Drop the steps.",
        )
        if not has_step.any():
            continue
        wait = np.where(rise > 0, np.maximum(np.ceil(at), 1), 0)
        history = status_history(tables, "Generator", int(wait.max()))
        since = np.arange(1, len(history) + 1)[:, None]
        last_on = np.where(history > 0.5, since, np.inf).min(0)
        # A unit that ran within the wait before the horizon cannot be cold yet.
        is_due = (rise > 0) & (np.arange(len(wait))[:, None] + last_on > wait)
        cost = rise * tables.weight
        charges.append((wait * is_tight, np.where(is_due & is_tight, cost, 0)))
        is_cold = ledger.add_columns(program, "start_up", is_due & ~is_tight, cost, 1)
        backs = range(1, min(int(wait.max()) + 1, len(wait)))
        runs = [(-1.0 * (back <= wait), shifted(x.status, back)) for back in backs]
        add_rows(program, is_cold >= 0, (1, x.status), (-1, is_cold), *runs, upper=0)
    if charges:
        _match_starts(program, matrices, tables, charges, ledger)


def _match_starts(
    program: Program, matrices: Matrices, tables: Tables, charges: list[Step], ledger: Ledger
) -> None:
    """Let each shut-down warm one start-up at most (Knueven, Ostrowski and Watson, 2020).

    Each of `charges` has the time offline from which it is due, and its cost. ``warm[back][t]``
    is a start-up `back` snapshots after a shut-down.

    (C4)  start_up[t] <= cold[t] + sum over back(warm[back][t])
    (C5)  sum over back(warm[back][t + back]) <= shut_down[t]
    """
    names = tables.static("Generator").index
    waits, costs = map(np.array, zip(*charges))
    start, stop = (matrices.columns(f"Generator-{x}", names) for x in ("start_up", "shut_down"))
    full = costs.sum(0)
    min_down = tables.column("Generator", "min_down_time", 0)
    cold = ledger.add_columns(program, "start_up", full > 0, full, 1)
    warm = {}
    for back in range(1, min(int(waits.max()), len(full))):
        cost = (costs * (back >= waits)).sum(0)
        saves = (cost < full) & (back >= min_down) & (shifted(stop, back) >= 0)
        warm[back] = ledger.add_columns(program, "start_up", saves, cost, 1)
    add_rows(program, full > 0, (1, start), (-1, cold), *((-1, y) for y in warm.values()), upper=0)
    later = [shifted(y, -back) for back, y in warm.items()]
    is_used = np.max([np.full(full.shape, -1), *later], axis=0) >= 0
    add_rows(program, is_used, (-1, stop), *((1, y) for y in later), upper=0)


def _is_resized(tables: Tables) -> Bools:
    """Tell which generators have no fixed, finite size."""
    is_chosen = tables.flag("Generator", "p_nom_extendable") | tables.flag("Generator", "p_nom_mod")
    return is_chosen | np.isinf(tables.column("Generator", "p_nom"))
