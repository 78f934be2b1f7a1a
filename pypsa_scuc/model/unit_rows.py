"""Tight rows for committable units, which allow exactly PyPSA 1.4's schedules.

They take the place of PyPSA's own for every unit of fixed size. The minimum times are those
of Rajan and Takriti (2005), the output limits those of Gentile, Morales-España and Ramos
(2017) and Knueven, Ostrowski and Watson (2020), and the ramps those of Damcı-Kurt et al. (2016).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import RESERVE_BEFORE, Tables
from pypsa_scuc.solvers.program import Program, add_rows

COMMITTABLE = ("Generator", "Link", "Process")
RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")


@dataclass(frozen=True, eq=False)
class UnitColumns:
    """The variables of some units, each snapshots by units."""

    p: Ints
    status: Ints
    start_up: Ints
    shut_down: Ints


def plain_units(tables: Tables, component: str) -> Bools:
    """Tell which units the tight rows can stand for.

    PyPSA lets a start-up be counted where there is none. That never pays, unless it earns money.
    """
    plain = tables.flag(component, "committable") & ~tables.flag(component, "p_nom_extendable")
    plain &= ~tables.flag(component, "p_nom_mod") & ~tables.flag(component, "maintainable")
    for attr in ("start_up_cost", "shut_down_cost"):
        plain &= (tables.series(component, attr, 0) >= 0).all(0)
    history = status_history(tables, component, 1 + longest_time(tables, component))
    return plain & np.isin(history, (0, 1)).all(0)


def longest_time(tables: Tables, component: str) -> int:
    """Return the longest minimum up or down time in snapshots, and at least 1."""
    times = (tables.column(component, attr, 0) for attr in ("min_up_time", "min_down_time"))
    return int(max(x.max(initial=1) for x in times))


def status_history(tables: Tables, component: str, length: int) -> Floats:
    """Return the status 1 to `length` snapshots before the first, as PyPSA 1.4 reads it."""
    solved = _earlier(tables, component, "status", length)
    solved = np.where(np.abs(solved - solved.round()) < 1e-4, solved.round(), solved)
    lag = np.arange(1, length - len(solved) + 1)[:, None]
    up, down = (tables.column(component, f"{x}_time_before", 0) for x in ("up", "down"))
    return np.vstack([solved, np.where(down > 0, lag > down, lag <= up)])


def output_before(tables: Tables, component: str, status: Floats) -> Floats:
    """Return the output in MW just before the first snapshot, NaN where unknown."""
    solved = _earlier(tables, component, "p0" if component == "Link" else "p", 1)
    return solved[0] if len(solved) else np.where(status > 0, tables.column(component, "p_init"), 0)


def reserve_before(tables: Tables, component: str, sign: int) -> Floats:
    """Return the reserve up (1) or down (-1) just before the first snapshot, in its own power."""
    kind = "reserve_up" if sign > 0 else "reserve_down"
    held = tables.column(component, RESERVE_BEFORE[kind], 0)
    if not tables.has_reserves:
        return 0 * held
    if kind in tables.n.components[component].dynamic:
        held = np.nan_to_num(np.vstack([_earlier(tables, component, kind, 1), held])[0])
    is_link = component == "Link" and held.any()
    return held / Sectors(tables).sides["Link"].scale[0] if is_link else held


def shut_down_with_reserve(tables: Tables, component: str) -> Floats:
    """Return the most output plus reserve before a shut-down, per unit. NaN is no limit."""
    stop = tables.series(component, "ramp_limit_shut_down")
    return np.maximum(stop, tables.column(component, "ramp_limit_shut_down_reserve", 0))


def shifted(values: np.ndarray, by: int, fill: float = -1) -> np.ndarray:
    """Return the values `by` snapshots earlier, or later if negative."""
    source = np.arange(len(values)) - by
    moved = values[np.clip(source, 0, len(values) - 1)]
    moved[(source < 0) | (source >= len(values))] = fill
    return moved


class UnitRows:
    """Writes the rows of the chosen units of one component.

    Each limit comes twice, in a dict by sign: on the output (1), and on its negative (-1).

    Attributes
    ----------
    top
        The most that a running unit gives, in MW.
    ramp, step_on, step_off
        PyPSA's ramp rows, read for a unit that stays on, one that starts, and one that stops.
    at_start, before_stop
        The most that a unit gives in the snapshot of a start-up, and in that before a shut-down.
    stop_with_reserve
        `step_off[-1]` for the output and the reserve up together.
    """

    def __init__(self, tables: Tables, component: str, chosen: Bools, x: UnitColumns) -> None:
        self.x = x
        self.component = component
        self.chosen = chosen
        p_nom = tables.column(component, "p_nom")[chosen]
        self.min_up, self.min_down = (
            np.maximum(tables.column(component, attr, 0)[chosen], 1)
            for attr in ("min_up_time", "min_down_time")
        )
        history = status_history(tables, component, 1 + longest_time(tables, component))
        self.from_dispatch = tables.flag(component, "ramp_from_dispatch")[chosen]
        self.p_before = output_before(tables, component, history[0])[chosen]
        self.reserve_before = {x: reserve_before(tables, component, x)[chosen] for x in (1, -1)}
        self.history = history[:, chosen]
        lowest, highest, up, down, start, stop = (
            tables.series(component, attr)[:, chosen] for attr in ("p_min_pu", "p_max_pu", *RAMPS)
        )
        self.top = {1: highest * p_nom, -1: -lowest * p_nom}
        self.limited = {1: ~np.isnan(up) | ~np.isnan(start), -1: ~np.isnan(down) | ~np.isnan(stop)}
        up, down, start, stop = (np.nan_to_num(y, nan=1) * p_nom for y in (up, down, start, stop))
        self.ramp = {1: up, -1: down}
        self.step_on = {1: start, -1: down - stop}
        self.step_off = {1: up - start, -1: stop}
        with_reserve = shut_down_with_reserve(tables, component)[:, chosen]
        self.stop_with_reserve = np.nan_to_num(with_reserve, nan=1) * p_nom
        from_zero = np.ones(up.shape, bool)
        from_zero[0] = self.p_before == 0
        self.at_start, self.before_stop = {}, {}
        for sign, top in self.top.items():
            first = np.where(self.limited[sign] & from_zero, self.step_on[sign], np.inf)
            last = np.where(self.limited[-sign], self.step_off[-sign], np.inf)
            self.at_start[sign] = np.minimum(top, first)
            self.before_stop[sign] = np.minimum(top, shifted(last, -1, np.inf))

    def add_to(self, program: Program, reserve: dict[int, Ints] | None) -> None:
        """Add the rows and bounds. Reserve, up (1) and down (-1), must fit within them too."""
        x = self.x
        self.reserve = {
            sign: reserve[sign][:, self.chosen] if reserve else np.full(x.p.shape, -1)
            for sign in (1, -1)
        }
        program.restrict(x.p, np.minimum(-self.top[-1], 0), np.maximum(self.top[1], 0))
        program.restrict(np.array([x.status, x.start_up, x.shut_down]), upper=1)
        program.change("integer", [x.start_up, x.shut_down], False)
        cannot_start = self.at_start[1] + self.at_start[-1] < -1e-6
        cannot_stop = shifted(self.before_stop[1] + self.before_stop[-1], 1, 0) < -1e-6
        program.restrict(np.r_[x.start_up[cannot_start], x.shut_down[cannot_stop]], upper=0)
        self._add_transitions(program)
        self._add_minimum_time(program, -1, self.min_up, x.start_up)
        self._add_minimum_time(program, 1, self.min_down, x.shut_down)
        last = np.where(self.limited[-1], self.stop_with_reserve, np.inf)
        raised = np.minimum(self.top[1], shifted(last, -1, np.inf))
        is_raised = (self.reserve[1] >= 0) & (raised > self.before_stop[1])
        edge = self.before_stop | {1: np.where(is_raised, raised, self.before_stop[1])}
        self._add_stop_limit(program, is_raised)
        for sign in (1, -1):
            self._add_output_limit(program, sign, edge[sign])
            self._add_ramp_limit(program, sign, edge[-sign])
            self._add_first_ramp_limit(program, sign)

    def _add_transitions(self, program: Program) -> None:
        """Count start-ups and shut-downs.

        (U1)  status[t] - status[t - 1] == start_up[t] - shut_down[t]
        """
        x = self.x
        before = np.zeros(x.p.shape)
        before[0] = self.history[0]
        terms = (1, x.status), (-1, shifted(x.status, 1)), (-1, x.start_up), (1, x.shut_down)
        add_rows(program, x.status >= 0, *terms, lower=before, upper=before)

    def _add_minimum_time(self, program: Program, sign: int, time: Floats, event: Ints) -> None:
        """Keep a unit as it is for a time after each change, also one before the first snapshot.

        (U2)  sum(shut_down[t - min_down_time + 1 : t + 1]) <= 1 - status[t]
        (U3)  sum(start_up[t - min_up_time + 1 : t + 1]) <= status[t]
        """
        past_events = np.maximum(sign * np.diff(self.history, axis=0), 0)
        lag = np.arange(1, len(past_events) + 1)[:, None]
        span = min(int(time.max()), len(event))
        upper = np.full(event.shape, float(sign > 0))
        for t in range(span):
            upper[t] -= (past_events * (lag + t < time)).sum(0)
        recent = [(back < time, shifted(event, back)) for back in range(span)]
        add_rows(program, event >= 0, (sign, self.x.status), *recent, upper=upper)

    def _add_stop_limit(self, program: Program, where: Bools) -> None:
        """Hold the output alone before a shut-down, where its reserve may reach higher.

        (U11)  p[t] <= top * status[t] - (top - before_stop) * shut_down[t + 1]
        """
        x = self.x
        stopping = (self.top[1] - self.before_stop[1], shifted(x.shut_down, -1))
        add_rows(program, where, (1, x.p), (-self.top[1], x.status), stopping, upper=0)

    def _add_output_limit(self, program: Program, sign: int, before_stop: Floats) -> None:
        """Hold the output within its limit, and lower around a start-up or a shut-down.

        (U4)  sign * p[t] + reserve[t] <= top * status[t]
                  - (top - at_start) * start_up[t] - (top - before_stop) * shut_down[t + 1]
                  - sum over back((top - reached after `back` ramps) * start_up[t - back])
                  - sum over ahead((top - left with `ahead` ramps to go) * shut_down[t + 1 + ahead])

        A unit that may run for one snapshot can both start and stop, and only the larger of those
        two terms may count. It gets two rows, each with one term in full and the other's excess.
        """
        x = self.x
        top = self.top[sign]
        base = (sign, x.p), (1, self.reserve[sign]), (-top, x.status)
        terms = self.out_of_reach(top, sign, before_stop)
        # With none of these, the row would repeat the bound of `p`.
        matters = np.any([top, self.reserve[sign] >= 0, *(value for value, _ in terms)], axis=0)
        add_rows(program, matters, *base, *terms, upper=0)
        starting = top - self.at_start[sign]
        stopping = top - before_stop
        needs_two = (self.min_up < 2) & (starting > 0) & (stopping > 0)
        on_start = np.maximum(starting - stopping, 0)
        terms = [(stopping, shifted(x.shut_down, -1)), (on_start, x.start_up)]
        add_rows(program, needs_two, *base, *terms, upper=0)

    def out_of_reach(
        self, level: Floats, sign: int = 1, before_stop: Floats | None = None
    ) -> list[tuple[Floats, Ints]]:
        """Return terms for the MW that a unit must stay below `level`, near a start or a stop."""
        x = self.x
        starting = np.maximum(level - self.at_start[sign], 0)
        before_stop = self.before_stop[sign] if before_stop is None else before_stop
        stopping = np.maximum(level - before_stop, 0)
        on_stop = np.where(self.min_up < 2, np.maximum(stopping - starting, 0), stopping)
        terms = [(starting, x.start_up), (on_stop, shifted(x.shut_down, -1))]
        # Any start-up and shut-down in these terms are closer together than the minimum up time.
        # So at most one term counts.
        spare = np.broadcast_to(self.min_up - 2, level.shape)
        left = spare
        for back, reached in self._ramped(self.at_start[sign], sign, forwards=True):
            below = np.maximum(level - reached, 0) * (back <= spare)
            left = np.where(below > 0, spare - back, left)
            terms.append((below, shifted(x.start_up, back)))
        # Reserve that need not ramp down can be held until just before the shut-down.
        left = np.where(self.from_dispatch & (self.reserve[sign] >= 0), 0, left)
        for ahead, reached in self._ramped(self.before_stop[sign], sign, forwards=False):
            below = np.maximum(level - reached, 0) * (ahead <= left)
            terms.append((below, shifted(x.shut_down, -1 - ahead)))
        return terms

    def _ramped(self, first: Floats, sign: int, forwards: bool) -> Iterator[tuple[int, Floats]]:
        """Yield 1, 2, ... and the most that a unit gives so many snapshots from giving `first`."""
        way = 1 if forwards else -1
        ramp = np.where(self.limited[sign * way], self.ramp[sign * way], np.inf)
        step = ramp if forwards else shifted(ramp, -1, np.inf)
        reached = first
        for distance in range(1, min(int(self.min_up.max()) - 1, len(first))):
            reached = np.minimum(shifted(reached, way, np.inf) + step, self.top[sign])
            if (reached == self.top[sign]).all():
                return
            yield distance, reached

    def _add_ramp_limit(self, program: Program, sign: int, opposite_edge: Floats) -> None:
        """Limit the step from the far edge of one snapshot's reserve to that of the next.

        (U5)  sign * (p[t] - p[t - 1]) + reserve[t] + opposite reserve[t - 1]
                  <= ramp * (status[t] - start_up[t]) + at_start * start_up[t]
                     + opposite before_stop[t - 1] * shut_down[t]

        With `ramp_from_dispatch`, the opposite reserve does not count.
        """
        x = self.x
        ramp = self.ramp[sign]
        before_stop = np.where(self.from_dispatch, self.before_stop[-sign], opposite_edge)
        can_bind = ramp < self.top[sign] + shifted(self.top[-sign], 1, -np.inf)
        add_rows(
            program,
            self.limited[sign] & can_bind,
            (sign, x.p),
            (-sign, shifted(x.p, 1)),
            (1, self.reserve[sign]),
            (~self.from_dispatch, shifted(self.reserve[-sign], 1)),
            (-ramp, x.status),
            (ramp - self.at_start[sign], x.start_up),
            (-shifted(before_stop, 1, 0), x.shut_down),
            upper=0,
        )

    def _add_first_ramp_limit(self, program: Program, sign: int) -> None:
        """Limit the step from a known output before the first snapshot.

        (U6)  sign * p[0] + reserve[0] <= (sign * p_before - opposite reserve + if_on) * status[0]
              status[0] >= 1              where sign * (0 - p_before) + opposite reserve > if_off
        """
        was_on = self.history[0] == 1
        if_on = np.where(was_on, self.ramp[sign][0], self.step_on[sign][0])
        if_off = np.where(was_on, self.step_off[sign][0], 0)
        applies = self.limited[sign][0] & ~np.isnan(self.p_before) & (was_on | (self.p_before != 0))
        status = self.x.status[0]
        opposite = self.reserve_before[-sign]
        reach = sign * self.p_before - opposite * ~self.from_dispatch + if_on
        terms = (sign, self.x.p[0]), (1, self.reserve[sign][0]), (-reach, status)
        add_rows(program, applies, *terms, upper=0)
        room = was_on * (self.stop_with_reserve[0] - if_off) if sign < 0 else 0
        beyond = np.maximum(opposite - room, 0)
        must_run = applies & (beyond - sign * self.p_before > if_off + 1e-6)
        add_rows(program, must_run, (1, status), lower=1)


def _earlier(tables: Tables, component: str, attr: str, length: int) -> Floats:
    """Return stored results of the snapshots before the first, the latest first."""
    names = tables.static(component).index
    frame = tables.n.components[component].dynamic[attr]
    start = 0 if frame.empty else tables.n.snapshots.get_loc(tables.snapshots[0])
    earlier: pd.DataFrame = frame.iloc[max(start - length, 0) : start]
    missing = 1.0 if attr == "status" else np.nan
    return earlier.reindex(columns=names, fill_value=missing).to_numpy(float)[::-1]
