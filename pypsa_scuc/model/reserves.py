"""Reserves by area (Castelli et al., 2024), and the largest-unit rule (Ramesh et al., 2022).

A requirement is a global constraint of type "reserve_up" or "reserve_down". A unit holds one
amount in each direction, which counts for every requirement whose area it is in. A plant that is
a link holds it in its power at bus0, which counts times its efficiency.
"""

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Bools, Floats, Ints, pick, sparse, times
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import nearest, refuse
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.model.unit_rows import (
    RAMPS,
    output_before,
    reserve_before,
    shifted,
    shut_down_with_reserve,
    status_history,
)
from pypsa_scuc.solvers.program import Program, add_rows

TYPES = {1: "reserve_up", -1: "reserve_down"}
PLANTS = ("Generator", "Link")
PROVIDERS = (*PLANTS, "StorageUnit")
_RULES = "GlobalConstraint"


def in_area(tables: Tables, c: str, rule: int) -> Bools:
    """Tell which buses or units are in the area of a requirement."""
    area = tables.labels(_RULES, "reserve_area")[rule]
    at_bus = tables.labels("Bus", "reserve_area")
    sectors = Sectors(tables)
    if c == "Bus":
        return ((at_bus == area) | (area == "")) & sectors.is_electric
    bus = sectors.grid_bus(c)
    is_provider = sectors.gives_reserve(c) if c in PLANTS else bus >= 0
    own = tables.labels(c, "reserve_area")
    return ((np.where(own == "", at_bus[bus], own) == area) | (area == "")) & is_provider


class Reserves:
    """The columns of the reserve held, by component and direction, and their rows."""

    def __init__(
        self, program: Program, matrices: Matrices, tables: Tables, ledger: Ledger
    ) -> None:
        self._program = program
        self._matrices = matrices
        self._tables = tables
        self._ledger = ledger
        self._types = tables.static(_RULES).type.to_numpy(str)
        is_odd = [x.startswith("reserve") and x not in TYPES.values() for x in self._types]
        refuse(
            tables.static(_RULES).index[is_odd],
            "These reserve types are unknown",
            "Use 'reserve_up' or 'reserve_down'.",
        )
        self._rules = np.flatnonzero(np.isin(self._types, list(TYPES.values()))).tolist()
        self._x = {c: AssetColumns.of(matrices, tables, c) for c in PROVIDERS if self._rules}
        #: The MW in the grid for one unit of reserve.
        self._scale: dict[str, Floats] = {c: np.ones(x.output.shape) for c, x in self._x.items()}
        if self._rules:
            self._scale["Link"] = Sectors(tables).sides["Link"].scale
        self.held = {
            c: {sign: self._add_columns(c, kind) for sign, kind in TYPES.items()} for c in self._x
        }

    def add_rows(self, grid: Grid, is_tight: dict[str, Bools]) -> None:
        """Add the limits and the requirements. The tight unit rows hold their own reserve."""
        for c in self._x:
            among = ~is_tight.get(c, np.zeros(len(self._tables.static(c)), bool))
            self._limit_power(c, among)
            if c in PLANTS:
                self._limit_ramps(c, among)
            else:
                self._limit_energy()
        for rule in self._rules:
            self._require(grid, rule)

    def _add_columns(self, c: str, kind: str) -> Ints:
        """Add the reserve that the units of one component hold in one direction.

        (R1)  held <= reserve_max_pu * online
        """
        tables = self._tables
        x = self._x[c]
        names = tables.static(c).index
        per_unit = tables.series(c, f"{kind}_max_pu", np.inf)
        refuse(names[(per_unit < 0).any(0)], f"{kind}_max_pu is negative", "Set it to 0 or more.")
        areas = [in_area(tables, c, rule) for rule in self._rules if self._types[rule] == kind]
        is_able = np.any([np.zeros(len(names), bool), *areas], axis=0)
        is_unfit = (
            tables.has_big_m(c)
            | tables.flag(c, "maintainable")
            | (tables.column(c, "sign", 1) != 1)
        )
        refuse(
            names[is_able & is_unfit & (per_unit > 0).any(0)],
            "Reserve cannot come from assets that are maintainable, "
            "both committable and extendable, or of another sign",
            f"Set their {kind}_max_pu to 0.",
        )
        offer = tables.series(c, f"{kind}_cost", 0) * self._scale[c]
        cost = offer * tables.weightings("objective")[:, None]
        most = times(per_unit, x.scale)
        upper = np.where(x.online < 0, most, np.inf)
        held = self._ledger.add_columns(self._program, "reserve", is_able & (most > 0), cost, upper)
        needs_row = (held >= 0) & (x.online >= 0) & np.isfinite(most)
        add_rows(self._program, needs_row, (1, held), (-most, x.online), upper=0)
        if areas and (c != "Link" or is_able.any()):
            self._ledger.series[c, kind] = held
            self._ledger.scales[c, kind] = self._scale[c]
        return held

    def _limit_power(self, c: str, among: Bools) -> None:
        """Keep the reserve within the output limits.

        (R2)  p + held_up <= p_max_pu * online,  p - held_down >= p_min_pu * online
        """
        x = self._x[c]
        for sign, attr in ((1, "p_max_pu"), (-1, "p_min_pu")):
            held = self.held[c][sign]
            end = sign * times(self._tables.series(c, attr), x.scale)
            terms = (1, held), (sign, x.output), (-sign, x.intake), (-end, x.online)
            where = among & (held >= 0) & np.isfinite(end)
            add_rows(self._program, where, *terms, upper=np.where(x.online < 0, end, 0))

    def _limit_ramps(self, c: str, among: Bools) -> None:
        """Repeat PyPSA's ramp rows, from the far edge of one snapshot's reserve to the next.

        (R3)  sign * (p[t] - p[t - 1]) + held[t] + opposite held[t - 1]
                  <= now * online[t] + then * online[t - 1]

        With `ramp_from_dispatch`, the opposite reserve counts only before a shut-down.
        """
        tables = self._tables
        x = self._x[c]
        held = self.held[c]
        up, down, start = (tables.series(c, attr) for attr in RAMPS[:3])
        stop = shut_down_with_reserve(tables, c)
        is_committable = tables.flag(c, "committable")
        from_dispatch = tables.flag(c, "ramp_from_dispatch")
        lowest, highest = (tables.series(c, attr) for attr in ("p_min_pu", "p_max_pu"))
        span = times(highest - lowest, x.scale)
        was_on = np.where(is_committable, status_history(tables, c, 1)[0], 1)
        p_before = output_before(tables, c, was_on)
        is_first = np.arange(len(up))[:, None] == 0
        follows = ~tables.period_starts[:, None] & (~is_first | ~np.isnan(p_before))
        earlier = np.where(x.status >= 0, shifted(x.online, 1), x.online)
        for sign, ramp, step in ((1, up, start), (-1, down, stop)):
            where = among & follows & ~(np.isnan(ramp) & np.isnan(step)) & np.isfinite(x.scale)
            held_before = is_first * reserve_before(tables, c, -sign)
            where &= (held[sign] >= 0) | (shifted(held[-sign], 1) >= 0) | (held_before > 0)
            ramp, step = (
                times(np.nan_to_num(y, nan=1), np.where(where, x.scale, 0)) for y in (ramp, step)
            )
            now, then = (step, ramp - step) if sign == 1 else (ramp - step, step)
            known = now * (x.online < 0) + then * (earlier < 0) * np.where(is_first, was_on, 1)
            upper = known + sign * is_first * np.nan_to_num(p_before)
            terms = (sign, x.output), (-sign, shifted(x.output, 1)), (1, held[sign])
            room = (-now, x.online), (-then, earlier)
            opposite = shifted(held[-sign], 1)
            always = upper - held_before * ~from_dispatch
            add_rows(self._program, where, *terms, *room, (~from_dispatch, opposite), upper=always)
            can_stop = where & from_dispatch & is_committable
            unless_online = (1, opposite), (-shifted(span, 1, 0) - held_before, x.online)
            on_stop = upper - held_before
            add_rows(self._program, can_stop, *terms, *room, *unless_online, upper=on_stop)

    def _limit_energy(self) -> None:
        """Let storage sustain its reserve for one snapshot.

        (R4)  hours * held_up <= efficiency_dispatch * state_of_charge
        (R5)  hours * efficiency_store * held_down + state_of_charge <= max_hours * p_nom
        """
        c = "StorageUnit"
        tables = self._tables
        x = self._x[c]
        held = self.held[c]
        hours = tables.weightings("stores")[:, None]
        level = self._matrices.columns(f"{c}-state_of_charge", tables.static(c).index)
        out, into = (tables.series(c, f"efficiency_{way}") for way in ("dispatch", "store"))
        add_rows(self._program, held[1] >= 0, (hours, held[1]), (-out, level), upper=0)
        size = times(tables.column(c, "max_hours"), x.scale)
        terms = (hours * into, held[-1]), (1, level), (-size, x.online)
        add_rows(self._program, held[-1] >= 0, *terms, upper=np.where(x.online < 0, size, 0))

    def _require(self, grid: Grid, rule: int) -> None:
        """Add one requirement.

        (R6)  total == sum(held in the area) + shortfall
        (R7)  total >= constant + p_set + load_share * load in the area
        (R8)  total >= p + held_up,  for each plant in the area, if `largest_unit`
        """
        tables = self._tables
        program = self._program
        name = tables.static(_RULES).index[rule]
        sign = 1 if self._types[rule] == TYPES[1] else -1
        if not any(in_area(tables, c, rule).any() for c in ("Bus", *PROVIDERS)):
            area = tables.labels(_RULES, "reserve_area")[rule]
            hint = nearest(area, pd.unique(tables.labels("Bus", "reserve_area")))
            raise ValueError(f"No bus or unit has the reserve_area {area!r} of {name!r}.{hint}")
        share: Floats = tables.series(_RULES, "load_share", 0)[:, [rule]] * in_area(
            tables, "Bus", rule
        )
        fixed = tables.column(_RULES, "constant", 0) + tables.series(_RULES, "p_set", 0)
        price = tables.price(_RULES, "shortfall_cost")[:, rule]
        cost = times(price, tables.weightings("objective"))
        shortfall = self._ledger.add_columns(program, "reserve_shortfall", np.isfinite(price), cost)
        shortfalls = self._ledger.series.setdefault((_RULES, "shortfall"), np.full(fixed.shape, -1))
        shortfalls[:, rule] = shortfall
        total = program.add_columns(len(fixed))
        each = np.arange(len(fixed))
        in_reach = {c: in_area(tables, c, rule) for c in PROVIDERS}
        held = [
            (each[:, None], self.held[c][sign][:, own], self._scale[c][:, own])
            for c, own in in_reach.items()
        ]
        terms = *held, (each, shortfall, 1), (each, total, -1)
        sums = program.add_rows(sparse((len(each), program.columns), *terms), 0, 0)
        floors = program.add_rows(pick(total), lower=fixed[:, rule] + (share * grid.load).sum(1))
        self._ledger.requirements.append((rule, sums, floors, share))
        if tables.flag(_RULES, "largest_unit")[rule]:
            refuse(
                [name] if sign < 0 else [],
                "largest_unit applies to upward reserve only",
                "Use type='reserve_up'.",
            )
            for c in PLANTS:
                output = self._x[c].output
                loss = (-self._scale[c], output), (-self._scale[c], self.held[c][1])
                add_rows(program, in_reach[c] & (output >= 0), (1, total[:, None]), *loss, lower=0)
