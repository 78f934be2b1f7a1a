"""Units over periods of one or more snapshots (Castelli et al., 2024, Appendix A).

A period's energy is the sum of the MW in its snapshots. This model only suggests a commitment. It
has the first start-up cost, convex cost curves, and reserves that ramps do not limit.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, times
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.model.costs import steps
from pypsa_scuc.model.reserves import TYPES, in_area
from pypsa_scuc.model.unit_rows import RAMPS, output_before, shifted, status_history
from pypsa_scuc.solvers.program import Program, add_columns, add_rows

_UNITS = "Generator"
_RULES = "GlobalConstraint"


@dataclass(frozen=True, eq=False)
class Past:
    """The statuses so far, the latest last, and the latest output in MW or NaN."""

    status: Floats
    output: Floats

    @classmethod
    def before_the_horizon(cls, tables: Tables) -> "Past":
        """Read the network's initial state."""
        longest = max(tables.column(_UNITS, f"min_{x}_time").max() for x in ("up", "down"))
        status = status_history(tables, _UNITS, int(longest) + 1)[::-1]
        status = np.where(tables.flag(_UNITS, "committable"), status, 1)
        return cls(status, output_before(tables, _UNITS, status[-1]))


class AggregatedUnits:
    """Adds the units to a program. `edges` are the first snapshot of each period, and the end."""

    def __init__(self, program: Program, tables: Tables, edges: Ints, past: Past) -> None:
        self._program = program
        self._tables = tables
        self._edges = edges
        self._past = past
        self._is_committable = tables.flag(_UNITS, "committable")
        self._p_nom = tables.column(_UNITS, "p_nom")
        self._hours = tables.weightings("objective")[:, None]
        #: The snapshots in each period, as a column.
        self.length = np.diff(edges)[:, None]
        self._least = times(self._mean_of("p_min_pu"), self._p_nom)
        self._most = times(self._mean_of("p_max_pu"), self._p_nom)
        self._add_status()
        self._add_energy()
        self._add_ramps()

    def mean(self, values: Floats) -> Floats:
        """Average snapshots-by-assets values over each period."""
        return np.add.reduceat(values, self._edges[:-1]) / self.length

    def add_reserves(self, grid: Grid) -> None:
        """Hold each requirement on average.

        (A5)  energy + reserve up <= length * most * status, and so for down
              sum(reserve in the area) + shortfall >= length * requirement
        """
        tables = self._tables
        program = self._program
        fixed = tables.column(_RULES, "constant", 0) + tables.series(_RULES, "p_set", 0)
        for sign, kind in TYPES.items():
            rules = np.flatnonzero(tables.static(_RULES).type == kind).tolist()
            most = self.length * times(self._mean_of(f"{kind}_max_pu", np.inf), self._p_nom)
            is_able = (most > 0) & ~is_load_shedding(tables.static(_UNITS)) & bool(rules)
            held = add_columns(program, is_able, most, self._price(f"{kind}_cost"))
            end = sign * self.length * (self._most if sign > 0 else self._least)
            terms = (1, held), (sign, self.energy), (-end, self.status)
            add_rows(program, is_able & np.isfinite(end), *terms, upper=0)
            for rule in rules:
                load = grid.load[:, in_area(tables, "Bus", rule)].sum(1, keepdims=True)
                needed = fixed + tables.series(_RULES, "load_share", 0) * load
                price = self.mean(times(tables.price(_RULES, "shortfall_cost"), self._hours))
                shortfall = add_columns(
                    program, np.isfinite(price[:, [rule]]), cost=price[:, [rule]]
                )
                given = np.hstack([held[:, in_area(tables, _UNITS, rule)], shortfall])
                each = np.arange(len(given))[:, None]
                total = sparse((len(given), program.columns), (each, given, 1))
                program.add_rows(total, lower=(self.length * self.mean(needed))[:, rule])

    def _add_status(self) -> None:
        """Let a status hold for a whole period, which rounds the minimum times up.

        (A1)  status - status before == start_up - shut_down
              sum(start-ups less than the minimum up time ago) <= status, and so for down
        """
        program = self._program
        shape = self._most.shape
        given = self._mean_of("status_set", np.nan)
        lower = np.where(self._is_committable, given == 1, 1)
        upper = np.where(given == 0, 0, 1)
        stand_by = self.length * self._price("stand_by_cost")
        self.status = program.add_columns(shape, lower, upper, stand_by, self._is_committable)
        can_switch = np.broadcast_to(self._is_committable, shape)
        self._start_up, self._shut_down = (
            add_columns(program, can_switch, 1, self._mean_of(f"{x}_cost"))
            for x in ("start_up", "shut_down")
        )
        before = (np.arange(shape[0]) == 0)[:, None] * self._past.status[-1]
        terms = (1, self.status), (-1, shifted(self.status, 1))
        events = (-1, self._start_up), (1, self._shut_down)
        add_rows(program, can_switch, *terms, *events, lower=before, upper=before)
        self._add_minimum_time(can_switch, "min_up_time", self._start_up, state=1)
        self._add_minimum_time(can_switch, "min_down_time", self._shut_down, state=0)

    def _add_minimum_time(self, where: Bools, attr: str, events: Ints, state: int) -> None:
        """Keep a `state` after each event, also after one in the past (A1)."""
        duration = np.maximum(self._tables.column(_UNITS, attr), 1)
        starts = (self._edges[:-1] - self._edges[0])[:, None]
        lasted = np.cumprod(self._past.status[::-1] == state, axis=0).sum(0)
        is_bound = where & (lasted > 0) & (lasted + starts < duration)
        self._program.restrict(self.status[is_bound], state, state)
        recent = [
            (starts - shifted(starts, lag, 0) < duration, shifted(events, lag))
            for lag in range(len(starts))
        ]
        add_rows(self._program, where, *recent, (1 - 2 * state, self.status), upper=1 - state)

    def _add_energy(self) -> None:
        """Let a unit run for just one snapshot of a period, or for all.

        (A2)  least * status <= energy <= length * most * status
        (A3)  energy above a kink >= energy - length * kink * status
        """
        program = self._program
        lowest = np.where(self._is_committable & (self._least > 0), 1, self.length) * self._least
        highest = self.length * self._most
        cost = self._price("marginal_cost")
        self.energy = program.add_columns(cost.shape, lowest.clip(max=0), highest.clip(0), cost)
        for sign, end in ((1, highest), (-1, lowest)):
            terms = (sign, self.energy), (-sign * end, self.status)
            needs_row = np.isfinite(end) & (self._is_committable | (sign * end < 0))
            add_rows(program, needs_row, *terms, upper=0)
        for at, rise in steps(self._tables, "marginal_cost", "p_pu"):
            kink = self.length * self.mean(times(at, self._p_nom))
            price = self.mean(rise * self._hours)
            above = add_columns(program, np.isfinite(kink) & (price > 0), cost=price)
            add_rows(
                program, above >= 0, (1, above), (-1, self.energy), (kink, self.status), lower=0
            )

    def _add_ramps(self) -> None:
        """Limit the step in energy to that of a unit which leaves one limit at its full ramp.

        (A4)  energy - energy before <= rise * status before + start * start_up
              energy before - energy <= fall * status + stop * shut_down
        """
        up, down, start, stop = (times(self._mean_of(x, np.inf), self._p_nom) for x in RAMPS)
        earlier = shifted(self.length, 1, 1)
        has_range = np.isfinite(self._most - self._least)
        least, most = (np.where(has_range, x, 0) for x in (self._least, self._most))
        rise = _run(least + up, up, most, self.length) - earlier * least
        fall = earlier * most + _run(down - most, down, -least, self.length)
        started = _run(start, up, most, self.length)
        stopped = _run(stop, down, most, earlier)
        is_first = (np.arange(len(rise)) == 0)[:, None]
        is_known = has_range & (~is_first | ~np.isnan(self._past.output))
        output = is_first * np.nan_to_num(self._past.output)
        step = (1, self.energy), (-1, shifted(self.energy, 1))
        room = (-rise, shifted(self.status, 1)), (-started, self._start_up)
        before = output + is_first * rise * self._past.status[-1]
        add_rows(
            self._program, is_known & np.isfinite(np.fmin(up, start)), *step, *room, upper=before
        )
        room = (fall, self.status), (stopped, self._shut_down)
        add_rows(
            self._program, is_known & np.isfinite(np.fmin(down, stop)), *step, *room, lower=output
        )

    def _mean_of(self, attr: str, default: float = 0.0) -> Floats:
        return self.mean(self._tables.series(_UNITS, attr, default))

    def _price(self, attr: str) -> Floats:
        return self.mean(self._tables.series(_UNITS, attr, 0) * self._hours)


def _run(first: Floats, ramp: Floats, limit: Floats, length: Ints) -> Floats:
    """Sum the outputs of `length` snapshots that begin at `first`, and rise up to a limit."""
    outputs = (np.minimum(first + times(x, ramp), limit) for x in range(length.max()))
    return np.sum([output * (x < length) for x, output in enumerate(outputs)], axis=0)
