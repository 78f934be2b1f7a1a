"""The dispatch that a redispatch starts from: checked, and completed on the private copy."""

import numpy as np
import pypsa

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, times
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.criteria import criteria_of
from pypsa_scuc.grid.network import Grid, read_grid
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, Tables
from pypsa_scuc.market.copies import set_series
from pypsa_scuc.options import Security
from pypsa_scuc.results.assessment import stored, stored_injections, stored_schedule
from pypsa_scuc.results.validating import follows_results
from pypsa_scuc.validation.dispatch import UNITS, Dispatch
from pypsa_scuc.validation.storage_levels import storage_rules

#: A dispatch balances to within so many MW, and this share of the load. Files round their numbers.
_IMBALANCE = 0.01
_IMBALANCE_SHARE = 1e-5


def dispatch_of(tables: Tables) -> Dispatch:
    """Return the stored results as the validator reads them."""
    statuses = (stored(tables, c, "status", 1) for c in UNITS)
    is_partly_on = any((np.abs(x - x.round()) > tolerances.WHOLE).any() for x in statuses)
    earlier = tables.n if follows_results(tables.n, tables.snapshots) else None
    return Dispatch(tables, earlier, is_multi_period=False, is_linearized=is_partly_on)


def has_dispatch(n: pypsa.Network) -> bool:
    """Tell whether a network stores the output of anything."""
    return any(not n.components[c].dynamic["p"].empty for c in ("Generator", *LEVELS))


def check_balanced(tables: Tables) -> None:
    """Refuse a network without a dispatch, or with one that does not meet its load."""
    if not has_dispatch(tables.n):
        raise ValueError(
            "The network holds no dispatch to start from. Call n.security.clear_market() or "
            "n.optimize() first, or fill n.generators_t.p."
        )
    for contingencies in criteria_of(tables, Security(outages=[])):
        _check_sub_networks(contingencies.grid, stored_schedule(contingencies))


def _check_sub_networks(grid: Grid, schedule: Schedule) -> None:
    surplus = schedule.injection @ grid.in_areas
    excess = np.abs(surplus) - _IMBALANCE_SHARE * (np.abs(grid.load) @ grid.in_areas)
    if excess.max() > _IMBALANCE:
        t, area = np.unravel_index(excess.argmax(), excess.shape)
        raise ValueError(
            f"The stored dispatch does not balance: in snapshot {grid.snapshots[t]}, supply less "
            f"demand is {surplus[t, area]:+,.3f} MW in the sub-network of bus "
            f"{grid.buses[grid.topology.area == area][0]!r}. Solve the network again, or correct "
            "p of the generators and storage, and p0 and p1 of the links."
        )


def complete_status(tables: Tables) -> None:
    """Let the status agree with the power, since a dispatch may come without one."""
    for c in (x for x in UNITS if tables.flag(x, "committable").any()):
        status = stored(tables, c, "status", 1)
        runs = np.abs(market_columns.power(tables, c)) > tolerances.SECURE
        minimum = times(tables.series(c, "p_min_pu"), tables.column(c, "p_nom"))
        must_be_off = ~runs & (minimum * status > tolerances.SECURE)
        completed = np.where(runs & (status == 0), 1, status * ~must_be_off)
        frame = tables.n.components[c].dynamic["status"].reindex(tables.n.snapshots)
        frame = frame.reindex(columns=tables.n.components[c].static.index, fill_value=1.0)
        frame.loc[tables.snapshots, tables.static(c).index] = completed
        tables.n.components[c].dynamic["status"] = frame
        # Starts and stops follow from a whole status, and the stored ones may be outdated.
        for event in ("start_up", "shut_down") if (completed == completed.round()).all() else ():
            frame = tables.n.components[c].dynamic[event]
            frame.loc[frame.index.isin(tables.snapshots)] = 0.0


def hold_storage(tables: Tables) -> None:
    """Mark the storage that may not move, and free it from its cycle, which a window would cut."""
    _split_power(tables)
    _balance_by_stores(tables)
    for c, (_, initial, cyclic) in LEVELS.items():
        if (names := tables.static(c).index).empty:
            continue
        static = tables.n.components[c].static
        holds_power = np.isinf([tables.series(c, x) for x in market_columns.MARKUPS]).all((0, 1))
        given = static[[initial, cyclic]].copy()
        static.loc[names, cyclic] = False
        static.loc[names, initial] = _initial_level(tables, c)
        holds_level = holds_power & _keeps_its_rules(tables, c)
        static.loc[names[~holds_level], [initial, cyclic]] = given.loc[names[~holds_level]]
        static[market_columns.HOLDS_POWER] = static.index.isin(names[holds_power])
        static[market_columns.HOLDS_LEVEL] = static.index.isin(names[holds_level])


def _split_power(tables: Tables) -> None:
    """Let charging and discharging agree with the net power, which is all that may be given."""
    c = "StorageUnit"
    power, dispatched, charged = (stored(tables, c, x) for x in ("p", "p_dispatch", "p_store"))
    agrees = np.abs(dispatched - charged - power) <= tolerances.PRIMAL
    set_series(tables, c, "p_dispatch", np.where(agrees, dispatched, np.maximum(power, 0)))
    set_series(tables, c, "p_store", np.where(agrees, charged, np.maximum(-power, 0)))


def _balance_by_stores(tables: Tables) -> None:
    """Let a store behind links take up what rounding has left at its bus, since all may be held."""
    first = Sectors(tables).first_store
    if (is_first := first == np.arange(len(first))).any():
        surplus = stored_injections(tables, read_grid(tables))[:, tables.bus_of("Store")]
        correction = surplus * is_first / tables.column("Store", "sign", 1)
        set_series(tables, "Store", "p", stored(tables, "Store", "p") - correction)


def _initial_level(tables: Tables, c: str) -> np.ndarray:
    """Return the level from which the first snapshot reaches its stored level."""
    if c == "Store":
        gain = -stored(tables, c, "p")
    else:
        gain = tables.series(c, "inflow") - stored(tables, c, "spill")
        gain += stored(tables, c, "p_store") * tables.series(c, "efficiency_store")
        gain -= stored(tables, c, "p_dispatch") / tables.series(c, "efficiency_dispatch")
    return stored(tables, c, LEVELS[c][0])[0] - tables.weightings("stores")[0] * gain[0]


def _keeps_its_rules(tables: Tables, c: str) -> Bools:
    """Tell where the stored level follows from the stored power."""
    names = tables.static(c).index
    keeps = names.isin(tables.n.components[c].dynamic[LEVELS[c][0]].columns)
    for rule in storage_rules(dispatch_of(tables)):
        if rule.component == c:
            keeps &= ~rule.is_broken.any(0)
    return keeps
