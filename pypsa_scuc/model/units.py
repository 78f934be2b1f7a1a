"""Lean, tight rows for committable units, which allow exactly PyPSA 1.4's schedules.

They take the place of PyPSA's own for every unit of fixed size. The minimum times are those
of Rajan and Takriti (2005), the output limits those of Gentile, Morales-España and Ramos
(2017), and the ramps those of Damcı-Kurt et al. (2016).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.grid.tables import Tables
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
    """Tell which units the lean rows can stand for.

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


def shifted(values: Any, by: int, fill: Any = -1) -> Any:
    """Return the values `by` snapshots earlier, or later if negative."""
    source = np.arange(len(values)) - by
    moved = values[np.clip(source, 0, len(values) - 1)]
    moved[(source < 0) | (source >= len(values))] = fill
    return moved


class UnitRows:
    """Writes the rows of the chosen units of one component."""

    def __init__(self, tables: Tables, component: str, chosen: Bools, x: UnitColumns) -> None:
        def series(attr: str) -> Floats:
            return tables.series(component, attr)[:, chosen]

        self.x, self.component, self.chosen = x, component, chosen
        p_nom = tables.column(component, "p_nom")[chosen]
        self.min_up, self.min_down = (
            np.maximum(tables.column(component, attr, 0)[chosen], 1)
            for attr in ("min_up_time", "min_down_time")
        )
        history = status_history(tables, component, 1 + longest_time(tables, component))
        self.p_before = output_before(tables, component, history[0])[chosen]
        self.history = history[:, chosen]
        # Each limit below comes twice: on the output (key 1) and on its negative (key -1).
        self.top = {1: series("p_max_pu") * p_nom, -1: -series("p_min_pu") * p_nom}
        up, down, start, stop = (series(attr) for attr in RAMPS)
        self.limited = {1: ~np.isnan(up) | ~np.isnan(start), -1: ~np.isnan(down) | ~np.isnan(stop)}
        up, down, start, stop = (np.nan_to_num(y, nan=1) * p_nom for y in (up, down, start, stop))
        # PyPSA's ramp rows, read for each kind of step: staying on, starting and stopping.
        self.ramp = {1: up, -1: down}
        self.step_on = {1: start, -1: down - stop}
        self.step_off = {1: up - start, -1: stop}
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
        program.restrict(x.start_up[self.at_start[1] + self.at_start[-1] < -1e-6], upper=0)
        program.restrict(
            x.shut_down[shifted(self.before_stop[1] + self.before_stop[-1], 1, 0) < -1e-6], upper=0
        )
        self._transitions(program)
        for sign in (1, -1):
            self._output_limit(program, sign)
            self._ramp_limit(program, sign)

    def _transitions(self, program: Program) -> None:
        x, everywhere = self.x, np.ones(self.x.p.shape, bool)
        before = np.zeros(x.p.shape)
        before[0] = self.history[0]
        terms = (1, x.status), (-1, shifted(x.status, 1)), (-1, x.start_up), (1, x.shut_down)
        add_rows(program, everywhere, *terms, lower=before, upper=before)
        switched = self.history[:-1] - self.history[1:]
        for sign, time, event in ((-1, self.min_up, x.start_up), (1, self.min_down, x.shut_down)):
            past, room = np.maximum(-sign * switched, 0), np.full(x.p.shape, float(sign > 0))
            lag = np.arange(1, len(past) + 1)[:, None]
            span = min(int(time.max()), len(x.p))
            for t in range(span):
                room[t] -= (past * (lag + t < time)).sum(0)
            recent = [(back < time, shifted(event, back)) for back in range(span)]
            add_rows(program, everywhere, (sign, x.status), *recent, upper=room)

    def _output_limit(self, program: Program, sign: int) -> None:
        x, top = self.x, self.top[sign]
        starting, stopping = top - self.at_start[sign], top - self.before_stop[sign]
        stop, brief = shifted(x.shut_down, -1), self.min_up < 2
        base = (sign, x.p), (1, self.reserve[sign]), (-top, x.status)
        # A unit that may run for one snapshot can both start and stop: the larger cut counts.
        extra = np.where(brief, np.maximum(stopping - starting, 0), stopping)
        terms, reach = [(starting, x.start_up), (extra, stop)], self.at_start[sign]
        for back in range(1, min(int(self.min_up.max()) - 1, len(top))):
            step = np.where(self.limited[sign], self.ramp[sign], np.inf)
            reach = np.minimum(shifted(reach, 1, np.inf) + step, top)
            terms.append(((top - reach) * (back <= self.min_up - 2), shifted(x.start_up, back)))
        is_bound = (
            (top == 0)
            & (self.reserve[sign] < 0)
            & ~np.any([value != 0 for value, _ in terms], axis=0)
        )
        add_rows(program, ~is_bound, *base, *terms, upper=0)
        both = brief & (starting > 0) & (stopping > 0)
        extra = np.maximum(starting - stopping, 0)
        add_rows(program, both, *base, (stopping, stop), (extra, x.start_up), upper=0)

    def _ramp_limit(self, program: Program, sign: int) -> None:
        x, ramp = self.x, self.ramp[sign]
        can_bind = ramp < self.top[sign] + shifted(self.top[-sign], 1, -np.inf)
        add_rows(
            program,
            self.limited[sign] & can_bind,
            (sign, x.p),
            (-sign, shifted(x.p, 1)),
            (1, self.reserve[sign]),
            (1, shifted(self.reserve[-sign], 1)),
            (-ramp, x.status),
            (ramp - self.at_start[sign], x.start_up),
            (-shifted(self.before_stop[-sign], 1, 0), x.shut_down),
            upper=0,
        )
        was_on = self.history[0] == 1
        if_on = np.where(was_on, ramp[0], self.step_on[sign][0])
        if_off = np.where(was_on, self.step_off[sign][0], 0)
        add_rows(
            program,
            self.limited[sign][0] & ~np.isnan(self.p_before) & (was_on | (self.p_before != 0)),
            (sign, x.p[0]),
            (1, self.reserve[sign][0]),
            (if_off - if_on, x.status[0]),
            upper=if_off + sign * self.p_before,
        )


def _earlier(tables: Tables, component: str, attr: str, length: int) -> Floats:
    """Return stored results of the snapshots before the first, the latest first."""
    names, frame = tables.static(component).index, tables.n.components[component].dynamic[attr]
    start = 0 if frame.empty else tables.n.snapshots.get_loc(tables.snapshots[0])
    earlier: pd.DataFrame = frame.iloc[max(start - length, 0) : start]
    missing = 1.0 if attr == "status" else np.nan
    return earlier.reindex(columns=names, fill_value=missing).to_numpy(float)[::-1]
