"""The limits of storage units and stores, and that their levels add up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.validation.dispatch import Dispatch, Rule, between, equal, previous


def storage_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State the rules of both kinds of storage."""
    for component, rules in (("StorageUnit", _storage_unit_rules), ("Store", _store_rules)):
        if dispatch.has(component):
            in_service = dispatch.in_service(component)
            yield from (replace(x, applies=x.applies & in_service) for x in rules(dispatch))


def _storage_unit_rules(dispatch: Dispatch) -> Iterator[Rule]:
    tables = dispatch.tables
    c = "StorageUnit"
    hours = tables.weightings("stores")[:, None]
    p_nom = dispatch.capacity(c)
    dispatched = dispatch.result(c, "p_dispatch")
    stored = dispatch.result(c, "p_store")
    spilled = dispatch.result(c, "spill")
    level = dispatch.result(c, "state_of_charge")
    inflow = tables.series(c, "inflow")
    dispatch_efficiency = tables.series(c, "efficiency_dispatch")
    store_efficiency = tables.series(c, "efficiency_store")
    most_out = times(tables.series(c, "p_max_pu"), p_nom)
    most_in = -times(tables.series(c, "p_min_pu"), p_nom)
    size = times(tables.column(c, "max_hours"), p_nom)
    yield between("output_limit", c, dispatched, 0, most_out)
    yield between("output_limit", c, stored, 0, most_in)
    yield between("storage_level", c, level, 0, size)
    yield between("spill", c, spilled, 0, np.maximum(inflow, 0))
    yield equal("storage_balance", c, dispatch.result(c, "p"), dispatched - stored)
    for attr in ("p", "p_dispatch", "p_store", "state_of_charge"):
        yield equal("set_point", c, dispatch.result(c, attr), tables.series(c, f"{attr}_set"))
    gain = store_efficiency * stored - dispatched / dispatch_efficiency + inflow - spilled
    start = _level_at_start(dispatch, c, level, "state_of_charge_initial", "cyclic_state_of_charge")
    yield equal("storage_balance", c, level, start + hours * gain)

    up = dispatch.result(c, "reserve_up")
    down = dispatch.result(c, "reserve_down")
    yield Rule("reserve", c, dispatched - stored + up, most_out, up > 0)
    yield Rule("reserve", c, stored - dispatched + down, most_in, down > 0)
    yield Rule("reserve", c, hours * up, dispatch_efficiency * level, up > 0)
    yield Rule("reserve", c, level + hours * store_efficiency * down, size, down > 0)


def _store_rules(dispatch: Dispatch) -> Iterator[Rule]:
    tables = dispatch.tables
    c = "Store"
    hours = tables.weightings("stores")[:, None]
    power = dispatch.result(c, "p")
    level = dispatch.result(c, "e")
    least = times(tables.series(c, "e_min_pu"), dispatch.capacity(c))
    most = times(tables.series(c, "e_max_pu"), dispatch.capacity(c))
    yield between("storage_level", c, level, least, most)
    yield equal("set_point", c, power, tables.series(c, "p_set"))
    yield equal("set_point", c, level, tables.series(c, "e_set"))
    start = _level_at_start(dispatch, c, level, "e_initial", "e_cyclic")
    yield equal("storage_balance", c, level, start - hours * power)


def _level_at_start(
    dispatch: Dispatch, component: str, level: Floats, initial: str, cyclic: str
) -> Floats:
    """Return what is left of the earlier level in each snapshot. An initial one loses nothing."""
    tables = dispatch.tables
    in_service = dispatch.in_service(component)
    cycles_by_period = tables.flag(component, f"{cyclic}_per_period") & dispatch.is_multi_period
    resets_by_period = tables.flag(component, f"{initial}_per_period") & dispatch.is_multi_period
    is_by_period = cycles_by_period | resets_by_period
    is_cyclic = np.where(is_by_period, cycles_by_period, tables.flag(component, cyclic))

    period = tables.period_starts.cumsum()
    last_of_period = np.searchsorted(period, period, side="right") - 1
    last_in_service = len(level) - 1 - in_service[::-1].argmax(0)
    last = np.where(is_by_period, last_of_period[:, None], last_in_service)
    is_first = (in_service.cumsum(0) == 1) | (is_by_period & tables.period_starts[:, None])
    earlier = np.where(is_first, np.take_along_axis(level, last, 0), previous(level, 0))
    kept = (1 - tables.series(component, "standing_loss")) ** tables.weightings("stores")[:, None]
    return np.where(is_first & ~is_cyclic, tables.column(component, initial), kept * earlier)
