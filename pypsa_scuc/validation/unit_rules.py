"""The rules of generators, links and processes, and the limits on any capacity."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, times
from pypsa_scuc.grid.tables import BRANCHES, NOMINAL
from pypsa_scuc.validation.dispatch import UNITS, Dispatch, Rule, between, equal, previous


def capacity_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State that an optimised capacity is within its bounds, and a whole number of modules."""
    tables = dispatch.tables
    for c in filter(dispatch.has, (*UNITS, *BRANCHES, "StorageUnit", "Store")):
        nominal = NOMINAL.get(c, "p_nom")
        is_extendable = tables.flag(c, f"{nominal}_extendable")
        if not is_extendable.any():
            continue
        capacity = np.where(is_extendable, dispatch.capacity(c), 0)
        least, most, given, module = (
            np.where(is_extendable, tables.column(c, f"{nominal}_{x}"), np.nan)
            for x in ("min", "max", "set", "mod")
        )
        module = np.where(module > 0, module, np.nan)
        yield between("capacity", c, capacity, least, most)
        yield equal("capacity", c, capacity, given)
        yield equal("capacity", c, capacity, (capacity / module).round() * module)


def unit_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State the limits on the status and the output of each unit."""
    for component in filter(dispatch.has, UNITS):
        units = _Units(dispatch, component)
        yield from units.output_limits()
        yield from units.ramp_limits()
        if units.is_committable.any():
            yield from units.status_limits()
            yield from units.minimum_times()
    yield from _exclusive_groups(dispatch)
    yield from _prohibited_zones(dispatch)
    tables = dispatch.tables
    energy = tables.weightings("generators") @ dispatch.power("Generator")
    # As in PyPSA, a generator that is retired or not yet built owes nothing.
    serves = dispatch.in_service("Generator").any(0)
    least = np.where(serves, tables.column("Generator", "e_sum_min"), np.nan)
    most = np.where(serves, tables.column("Generator", "e_sum_max"), np.nan)
    yield between("energy_sum", "Generator", energy, least, most)


class _Units:
    """The units of one component."""

    def __init__(self, dispatch: Dispatch, component: str) -> None:
        self.dispatch = dispatch
        self.tables = dispatch.tables
        self.component = component
        self.power = dispatch.power(component)
        self.status = dispatch.status(component)
        self.capacity = dispatch.capacity(component)
        self.in_service = dispatch.in_service(component)
        self.reserve_up, self.up_before = dispatch.reserve(component, "reserve_up")
        self.reserve_down, self.down_before = dispatch.reserve(component, "reserve_down")
        self.module = dispatch.tables.column(component, "p_nom_mod", 0)
        self.is_committable = dispatch.tables.flag(component, "committable")
        self.is_extendable = dispatch.tables.flag(component, "p_nom_extendable")
        self.counts_modules = self.is_committable & (self.module > 0)
        #: PyPSA ties the output of these to their status through a big-M only.
        self.has_big_m = self.is_committable & self.is_extendable & ~self.counts_modules
        self.most_status = np.divide(
            self.capacity, self.module, out=np.ones(len(self.module)), where=self.counts_modules
        )

    def output_limits(self) -> Iterator[Rule]:
        """Output and reserve stay within the limits of the capacity that is online."""
        tables = self.tables
        c = self.component
        least_pu = tables.series(c, "p_min_pu")
        most_pu = tables.series(c, "p_max_pu")
        maintained = self.dispatch.result(c, "maintenance") * tables.flag(c, "maintainable")
        available = 1 - maintained * tables.column(c, "maintenance_pu", 0)
        size = times(available, np.where(self.counts_modules, self.module, self.capacity))
        online = times(self.status, size)
        lower = times(least_pu, online)
        upper = times(most_pu, online)
        is_not_on = self.has_big_m & (self.status < 1 - tolerances.WHOLE)
        lower = np.where(is_not_on, np.where((least_pu >= 0).all(0), 0, -np.inf), lower)
        upper = np.where(self.has_big_m, times(most_pu, size * (self.status > 0)), upper)
        yield Rule("output_limit", c, self.power + self.reserve_up, upper)
        yield Rule("output_limit", c, lower, self.power - self.reserve_down)
        set_point = np.where(self.in_service, tables.series(c, "p_set"), np.nan)
        yield equal("set_point", c, self.power, set_point)

    def ramp_limits(self) -> Iterator[Rule]:
        """Limit the change of output, from the far edge of one snapshot's reserve to the next."""
        c = self.component
        status_before = previous(self.status, self.dispatch.status_before(c, 1)[0])
        power_before = previous(self.power, self.dispatch.power_before(c))
        applies = self.in_service & ~np.isnan(power_before) & ~self.tables.period_starts[:, None]
        is_stopped = self.is_committable & (self.status == 0)
        counts = ~self.tables.flag(c, "ramp_from_dispatch") | is_stopped
        step = self.tables.series(c, "ramp_limit_shut_down", 1)
        higher = (self.tables.column(c, "ramp_limit_shut_down_reserve", 0) - step).clip(0)
        stops = (status_before - self.status).clip(0)
        up_before = (self.up_before - times(higher * stops, self.capacity)).clip(0)
        rise = self.power - power_before + self.reserve_up + counts * self.down_before
        fall = power_before - self.power + self.reserve_down + counts * up_before
        up = self._ramp("up", "start_up", status_before, self.status)
        down = self._ramp("down", "shut_down", self.status, status_before)
        yield Rule("ramp_limit_up", c, rise, up, applies)
        yield Rule("ramp_limit_down", c, fall, down, applies)

    def status_limits(self) -> Iterator[Rule]:
        """State that the status is whole, at most the number of modules, and as prescribed."""
        c = self.component
        yield between("status", c, self.status, 0, self.most_status)
        if not self.dispatch.is_linearized:
            yield equal("status", c, self.status, self.status.round())
        prescribed = np.where(self.in_service, self.tables.series(c, "status_set"), np.nan)
        yield equal("status_set", c, self.status, prescribed)

    def minimum_times(self) -> Iterator[Rule]:
        """State that a unit which switched within its minimum time has not switched back."""
        rules = (
            ("min_up_time", 1, self.status),
            ("min_down_time", -1, np.maximum(self.most_status, 1) - self.status),
        )
        for attr, direction, room in rules:
            duration = self.tables.column(self.component, attr, 0).astype(int) * self.is_committable
            if not duration.any():
                continue
            history = self.dispatch.status_before(self.component, duration.max() + 1)
            changes = np.diff(np.vstack([history, self.status]), axis=0, prepend=history[:1])
            changes[len(history) :] *= self.in_service
            so_far = np.maximum(direction * changes, 0).cumsum(0)
            now = len(history) + np.arange(len(self.status))[:, None]
            recent = so_far[len(history) :] - np.take_along_axis(so_far, now - duration, 0)
            yield Rule(attr, self.component, recent, room, self.in_service & (duration > 0))

    def _ramp(self, way: str, event: str, staying: Floats, switching: Floats) -> Floats:
        """Return the MW that may be ramped, given the status at the low and the high end."""
        ramp = self.tables.series(self.component, f"ramp_limit_{way}")
        step = self.tables.series(self.component, f"ramp_limit_{event}")
        is_limited: Bools = ~np.isnan(ramp) | ~np.isnan(step)
        ramp = np.nan_to_num(ramp, nan=1)
        step = np.nan_to_num(step, nan=1)
        share = ramp * staying + step * (switching - staying)
        is_switched = switching - staying > 1 - tolerances.WHOLE
        with_big_m = np.select([staying > 1 - tolerances.WHOLE, is_switched], [ramp, step], np.inf)
        size = np.where(self.counts_modules & self.is_extendable, self.module, self.capacity)
        allowed = times(np.where(self.has_big_m, with_big_m, share), size)
        return np.where(is_limited, allowed, np.inf)


def _exclusive_groups(dispatch: Dispatch) -> Iterator[Rule]:
    """State that at most one unit of each group is on."""
    components = list(filter(dispatch.has, UNITS))
    groups = [dispatch.tables.series(c, "exclusive_group") for c in components]
    if all(np.isnan(x).all() for x in groups):
        return
    status = np.hstack([dispatch.status(c) for c in components])
    snapshot = np.indices(status.shape)[0]
    members = pd.Series(status.ravel()).groupby([snapshot.ravel(), np.hstack(groups).ravel()])
    together = np.nan_to_num(members.transform("sum").to_numpy().reshape(status.shape))
    ends = np.cumsum([x.shape[1] for x in groups])
    for c, running in zip(components, np.hsplit(together * (status > 0), ends)):
        yield Rule("exclusive_group", c, running, 1)


def _prohibited_zones(dispatch: Dispatch) -> Iterator[Rule]:
    """State that no output lies strictly within a prohibited operating zone."""
    tables = dispatch.tables
    ends = ("p_forbidden_min_pu", "p_forbidden_max_pu")
    power = dispatch.power("Generator")
    p_nom = dispatch.capacity("Generator")
    for number in ["", *tables.numbered("Generator", *ends)]:
        start, end = (times(tables.series("Generator", f"{x}{number}"), p_nom) for x in ends)
        nearest_edge = np.where(power - start < end - power, start, end)
        rule = equal("forbidden_zone", "Generator", power, nearest_edge)
        yield replace(rule, applies=(start < power) & (power < end))
