"""Reserves by area (Castelli et al., 2024), and the largest-unit rule (Ramesh et al., 2022).

A requirement is a global constraint of type "reserve_up" or "reserve_down". A unit holds one
amount in each direction, which counts for every requirement whose area it is in.
"""

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, times
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outages import is_load_shedding
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import nearest, refuse
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.model.units import RAMPS, output_before, shifted, status_history
from pypsa_scuc.solvers.program import Program, add_rows

TYPES = {1: "reserve_up", -1: "reserve_down"}
PROVIDERS = ("Generator", "StorageUnit")
_RULES = "GlobalConstraint"


def in_area(tables: Tables, c: str, rule: int) -> Bools:
    """Tell which buses or units are in the area of a requirement."""
    area, at_bus = tables.labels(_RULES, "reserve_area")[rule], tables.labels("Bus", "reserve_area")
    if c == "Bus":
        return (at_bus == area) | (area == "")
    own = tables.labels(c, "reserve_area")
    return (np.where(own == "", at_bus[tables.bus_of(c)], own) == area) | (area == "")


class Reserves:
    """The columns of the reserve held, by component and direction, and their rows."""

    def __init__(
        self, program: Program, matrices: Matrices, tables: Tables, ledger: Ledger
    ) -> None:
        self.program, self.matrices, self.tables, self.ledger = program, matrices, tables, ledger
        self._types = tables.static(_RULES).type.to_numpy(str)
        odd = [x.startswith("reserve") and x not in TYPES.values() for x in self._types]
        refuse(
            tables.static(_RULES).index[odd],
            "These reserve types are unknown",
            "Use 'reserve_up' or 'reserve_down'.",
        )
        self._wanted = np.flatnonzero(np.isin(self._types, list(TYPES.values())))
        self.held: dict[str, dict[int, Ints]] = {}
        self._x = {c: AssetColumns.of(matrices, tables, c) for c in PROVIDERS if len(self._wanted)}
        for c in self._x:
            self.held[c] = {sign: self._add_columns(c, kind) for sign, kind in TYPES.items()}

    def add_rows(self, grid: Grid, lean: Bools) -> None:
        """Add the limits and the requirements. The lean unit rows hold their own reserve."""
        if len(self._wanted):
            self._limit_power("Generator", ~lean)
            self._limit_power("StorageUnit", np.True_)
            self._limit_ramps(~lean)
            self._limit_energy()
        for rule in self._wanted:
            self._require(grid, int(rule))

    def _add_columns(self, c: str, kind: str) -> Ints:
        tables, x = self.tables, self._x[c]
        most, names = tables.series(c, f"{kind}_max_pu", np.inf), tables.static(c).index
        refuse(names[(most < 0).any(0)], f"{kind}_max_pu is negative", "Set it to 0 or more.")
        rules = np.flatnonzero(self._types == kind)
        able = np.any(
            [np.zeros(len(names), bool), *(in_area(tables, c, int(rule)) for rule in rules)], axis=0
        )
        able &= ~is_load_shedding(tables.static(c))
        resized = (
            tables.flag(c, "p_nom_extendable")
            & tables.flag(c, "committable")
            & ~tables.flag(c, "p_nom_mod")
        )
        refuse(
            names[
                able
                & (most > 0).any(0)
                & (resized | tables.flag(c, "maintainable") | (tables.column(c, "sign") != 1))
            ],
            "Reserve cannot come from assets that are maintainable, "
            "both committable and extendable, or of another sign",
            f"Set their {kind}_max_pu to 0.",
        )
        cost, most = (
            tables.series(c, f"{kind}_cost", 0) * tables.weightings("objective")[:, None],
            times(most, x.scale),
        )
        held = self.ledger.add_columns(
            self.program, "reserve", able & (most > 0), cost, np.where(x.online < 0, most, np.inf)
        )
        add_rows(
            self.program,
            (held >= 0) & (x.online >= 0) & np.isfinite(most),
            (1, held),
            (-most, x.online),
            upper=0,
        )
        if len(rules):
            self.ledger.series[c, kind] = held
        return held

    def _limit_power(self, c: str, among: Bools | np.bool_) -> None:
        x = self._x[c]
        for sign, attr in ((1, "p_max_pu"), (-1, "p_min_pu")):
            held, end = self.held[c][sign], sign * times(self.tables.series(c, attr), x.scale)
            terms = (1, held), (sign, x.output), (-sign, x.intake), (-end, x.online)
            add_rows(
                self.program,
                among & (held >= 0) & np.isfinite(end),
                *terms,
                upper=np.where(x.online < 0, end, 0),
            )

    def _limit_ramps(self, among: Bools) -> None:
        """Repeat PyPSA's ramp rows, from the far edge of one snapshot's reserve to the next."""
        tables, x, held = self.tables, self._x["Generator"], self.held["Generator"]
        up, down, start, stop = (tables.series("Generator", attr) for attr in RAMPS)
        was_on = np.where(
            tables.flag("Generator", "committable"), status_history(tables, "Generator", 1)[0], 1
        )
        before, first = output_before(tables, "Generator", was_on), np.arange(len(up))[:, None] == 0
        earlier = np.where(x.status >= 0, shifted(x.online, 1), x.online)
        for sign, ramp, step in ((1, up, start), (-1, down, stop)):
            where = (
                among
                & ~tables.period_starts[:, None]
                & ~(np.isnan(ramp) & np.isnan(step))
                & (~first | ~np.isnan(before))
                & np.isfinite(x.scale)
            )
            where &= (held[sign] >= 0) | (shifted(held[-sign], 1) >= 0)
            ramp, step = (
                times(np.nan_to_num(y, nan=1), np.where(where, x.scale, 0)) for y in (ramp, step)
            )
            now, then = (step, ramp - step) if sign == 1 else (ramp - step, step)
            known = now * (x.online < 0) + then * (earlier < 0) * np.where(first, was_on, 1)
            terms = (
                (sign, x.output),
                (-sign, shifted(x.output, 1)),
                (-now, x.online),
                (-then, earlier),
            )
            reserves = (1, held[sign]), (1, shifted(held[-sign], 1))
            add_rows(
                self.program,
                where,
                *terms,
                *reserves,
                upper=known + sign * first * np.nan_to_num(before),
            )

    def _limit_energy(self) -> None:
        """Let storage sustain its reserve for one snapshot."""
        tables, c = self.tables, "StorageUnit"
        x, held, hours = self._x[c], self.held[c], tables.weightings("stores")[:, None]
        level = self.matrices.columns(f"{c}-state_of_charge", tables.static(c).index)
        out, into = (tables.series(c, f"efficiency_{way}") for way in ("dispatch", "store"))
        add_rows(self.program, held[1] >= 0, (hours, held[1]), (-out, level), upper=0)
        size = times(tables.column(c, "max_hours"), x.scale)
        terms = (hours * into, held[-1]), (1, level), (-size, x.online)
        add_rows(self.program, held[-1] >= 0, *terms, upper=np.where(x.online < 0, size, 0))

    def _require(self, grid: Grid, rule: int) -> None:
        tables, program, count = self.tables, self.program, len(grid.snapshots)
        name, sign = tables.static(_RULES).index[rule], 1 if self._types[rule] == TYPES[1] else -1
        price = tables.price(_RULES, "shortfall_cost")[:, rule]
        if not any(in_area(tables, c, rule).any() for c in ("Bus", *PROVIDERS)):
            area = tables.labels(_RULES, "reserve_area")[rule]
            hint = nearest(area, pd.unique(tables.labels("Bus", "reserve_area")))
            raise ValueError(f"No bus or unit has the reserve_area {area!r} of {name!r}.{hint}")
        share: Floats = tables.series(_RULES, "load_share", 0)[:, [rule]] * in_area(
            tables, "Bus", rule
        )
        needed = (
            tables.column(_RULES, "constant", 0)[rule]
            + tables.series(_RULES, "p_set", 0)[:, rule]
            + (share * grid.load).sum(1)
        )
        cost = np.where(np.isfinite(price), price, 0) * tables.weightings("objective")
        shortfall = self.ledger.add_columns(program, "reserve_shortfall", np.isfinite(price), cost)
        self.ledger.series.setdefault(
            (_RULES, "shortfall"), np.full((count, len(self._types)), -1)
        )[:, rule] = shortfall
        total, each = program.add_columns(count), np.arange(count)
        held = [
            (each[:, None], self.held[c][sign][:, in_area(tables, c, rule)], 1) for c in PROVIDERS
        ]
        sums = program.add_rows(
            sparse((count, program.columns), *held, (each, shortfall, 1), (each, total, -1)), 0, 0
        )
        floors = add_rows(program, np.ones(count, bool), (1, total), lower=needed)
        self.ledger.requirements.append((rule, sums, floors, share))
        if tables.flag(_RULES, "largest_unit")[rule]:
            refuse(
                [name] * (sign < 0),
                "largest_unit applies to upward reserve only",
                "Use type='reserve_up'.",
            )
            units = in_area(tables, "Generator", rule) & ~is_load_shedding(
                tables.static("Generator")
            )
            output, own = self._x["Generator"].output, self.held["Generator"][1]
            add_rows(
                program,
                units & (output >= 0),
                (1, total[:, None]),
                (-1, output),
                (-1, own),
                lower=0,
            )
