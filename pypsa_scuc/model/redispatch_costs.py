"""The objective of a redispatch: what it costs to move away from an earlier dispatch."""

import numpy as np

from pypsa_scuc.arrays import Floats, Ints, rank_within
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, Tables
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.solvers.program import add_rows

_POWERS = {"StorageUnit": ("p_dispatch", "p_store"), "Store": ("p",)}
_LEVELS = {"StorageUnit": ("state_of_charge", "spill"), "Store": ("e",)}


def add_redispatch(matrices: Matrices, tables: Tables, ledger: Ledger) -> None:
    """Charge the markups, and count all costs from those of the earlier dispatch, if any."""
    ledger.offset = np.zeros(len(tables.snapshots))
    for c in market_columns.redispatched(tables):
        ledger.offset += tables.series(c, market_columns.COST_BEFORE, 0).sum(1)
        if c in LEVELS:
            _hold_storage(matrices, tables, c)
        if c in market_columns.MOVABLE:
            _add_markups(matrices, tables, c, ledger)


def _hold_storage(matrices: Matrices, tables: Tables, component: str) -> None:
    """Keep the stored schedule.

    (Z3)  p_dispatch, p_store and, where it adds up, state_of_charge == their stored values
    """
    program = matrices.program
    names = tables.static(component).index
    holds_power = tables.flag(component, market_columns.HOLDS_POWER)
    holds_level = tables.flag(component, market_columns.HOLDS_LEVEL)
    for attrs, is_held in ((_POWERS, holds_power), (_LEVELS, holds_level)):
        for attr in attrs[component]:
            value = tables.series(component, attr, 0)
            columns = np.broadcast_to(matrices.columns(f"{component}-{attr}", names), value.shape)
            held = is_held & (columns >= 0)
            program.change("lower", columns[held], value[held])
            program.change("upper", columns[held], value[held])
    # The stored values add up less exactly than a solver demands.
    matrices.release(matrices.rows(f"{component}-energy_balance", names[holds_level]))


def _add_markups(matrices: Matrices, tables: Tables, component: str, ledger: Ledger) -> None:
    """Charge ``markup_up * up + markup_down * down``, where ``down = up - (power - before)``.

    (Z4)  up >= power - before * status     where the asset can move both ways
    (Z5)  power <= before, power >= before  where it may not move up, or down
    """
    program = matrices.program
    x = AssetColumns.of(matrices, tables, component)
    before = tables.series(component, market_columns.POWER_BEFORE)
    markup_up, markup_down = (tables.series(component, attr) for attr in market_columns.MARKUPS)
    sign = tables.column(component, "sign", 1)
    power = [(sign, x.output), (-sign, x.intake)]
    if component == "Store":
        power = _through_links(matrices, tables, sign, x.output)
    is_movable = ~tables.flag(component, market_columns.HOLDS_POWER) & (x.output >= 0)
    add_rows(program, is_movable & np.isinf(markup_up), *power, upper=before)
    add_rows(program, is_movable & np.isinf(markup_down), *power, lower=before)

    lowest, highest = _power_range(tables, component)
    may_rise = is_movable & np.isfinite(markup_up) & (before < highest)
    may_fall = is_movable & np.isfinite(markup_down) & (before > lowest)
    hours = tables.weightings("objective")[:, None]
    up_cost = np.where(may_rise, markup_up, 0) * hours
    down_cost = np.where(may_fall, markup_down, 0) * hours
    slope = np.where(may_fall, -down_cost, up_cost)
    for factor, columns in power:
        exists = columns >= 0
        cost = program.cost[columns[exists]] + (slope * factor)[exists]
        program.change("cost", columns[exists], cost)
    ledger.offset += (slope * before).sum(1)

    has_kink = may_rise & may_fall & (up_cost + down_cost > 0)
    up = ledger.add_columns(program, "markup", has_kink, up_cost + down_cost, highest - before)
    # Only for a status of 0 or 1 is the tighter row the same cost.
    is_binary = (x.status >= 0) & program.integer[x.status] & ~tables.flag(component, "p_nom_mod")
    is_tight = is_binary & (before > 0)
    online = (-before * is_tight, x.status)
    add_rows(program, has_kink, *power, online, (-1, up), upper=before * ~is_tight)


def _through_links(
    matrices: Matrices, tables: Tables, sign: Floats, own: Ints
) -> list[tuple[Floats, Ints]]:
    """Return the terms of each store's power. Behind links it is what those feed into the grid."""
    sectors = Sectors(tables)
    terms = [(sign, np.where(sectors.first_store < 0, own, -1))]
    links = np.flatnonzero(sectors.store_of_link >= 0)
    stores = sectors.store_of_link[links]
    rank = rank_within(stores, np.zeros(len(links)))
    power = AssetColumns.of(matrices, tables, "Link").output
    for is_next in (rank == x for x in np.unique(rank)):
        gain = np.zeros(own.shape)
        columns = np.full(own.shape, -1)
        gain[:, stores[is_next]] = sectors.sides["Link"].gain[:, links[is_next]]
        columns[:, stores[is_next]] = power[:, links[is_next]]
        terms.append((gain, columns))
    return terms


def _power_range(tables: Tables, component: str) -> tuple[Floats, Floats]:
    """Return the least and the most MW of each asset, whether it is on or off."""
    if component == "Store":
        unlimited = np.full((len(tables.snapshots), len(tables.static(component))), np.inf)
        return -unlimited, unlimited
    limits = np.array(tables.output_range(component, tables.column(component, "p_nom")))
    lowest, highest = np.sort(limits * tables.column(component, "sign", 1), axis=0)
    return lowest, highest
