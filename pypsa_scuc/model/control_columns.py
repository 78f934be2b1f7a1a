"""The scheduled value and the room of each control, in the master's columns.

One pair of columns holds how far a control can go up and down in a snapshot. All states share
it, which makes a cut hold for every commitment without a case distinction.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, add_matrices, pick, sparse, times, values_at
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.controls import SIDES, ControlGroup, Setting, StoredEnergy
from pypsa_scuc.grid.tables import LEVELS, NOMINAL, Tables
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.coupling import Coupling
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.solvers.program import Program, add_columns, add_rows


class ControlColumns:
    """Arrays are snapshots by controls, with -1 where there is no column.

    A value is ``scale * x[output] - x[intake]``, with the control's own scale. The capacity online
    is a size, times a column if any.
    """

    def __init__(
        self, matrices: Matrices, coupling: Coupling, program: Program, contingencies: Contingencies
    ) -> None:
        self._coupling = coupling
        self._program = program
        self._contingencies = contingencies
        self._controls = controls = contingencies.controls
        tables = contingencies.tables
        groups = [_columns_of(matrices.at(tables.at), tables, group) for group in controls.groups]
        self.output, self.intake, self._online, self._size = (
            controls.side_by_side([getattr(columns, attr) for columns in groups])
            for attr in ("output", "intake", "online", "scale")
        )
        self._levels = [
            _levels_of(matrices.at(tables.at), tables, x) for x in controls.stored_energy
        ]
        #: By contingency size: the ramps, the columns of the room, and the room that no schedule
        #: changes. Sizes with the same ramps share these.
        self._room: dict[int, tuple[Floats, Ints, Floats]] = {}
        #: The rows (H3), each with its snapshot and bus.
        self.rest_rows: Ints = np.zeros((3, 0), int)

    def setting(self, x: Floats, injection: Floats) -> Setting:
        """Return the controls at a point of the master, which has these bus injections."""
        value = self._controls.scale * values_at(x, self.output) - values_at(x, self.intake)
        online = self._size * np.maximum(values_at(x, self._online, 1), 0)
        levels = [(x[level], size * values_at(x, built, 1)) for level, built, size in self._levels]
        return self._controls.setting(value, online, injection, levels)

    def largest(self) -> Floats:
        """Return the most that each control can ever have online."""
        return times(self._size, values_at(self._program.upper, self._online, 1))

    def value_terms(self, snapshots: Ints, weights: sp.sparray) -> sp.csr_array:
        """Express each row of `weights` times the values in its snapshot in the columns."""
        row, control, weight = sp.find(weights)
        at = snapshots[row], control
        is_new = self._controls.is_rest_of_bus[control] & (self.output[at] < 0)
        for t in np.unique(at[0][is_new]):
            self._add_rest_of_buses(t, np.unique(control[is_new & (at[0] == t)]))
        given = row, self.output[at], weight * self._controls.scale[at]
        taken = row, self.intake[at], -weight
        return sparse((len(snapshots), self._program.columns), given, taken)

    def room(self, size: int, at: tuple[Ints, Ints | int, Ints]) -> tuple[Ints, Floats]:
        """Return the room at some (side, snapshot, control), as a column plus a constant."""
        is_scheduled = (self.output >= 0) | (self._online >= 0)
        if size not in self._room:
            ramp = self._contingencies.ramp(size)
            unscheduled = Setting(
                np.zeros(self._size.shape), self._size, times(self._controls.end, self._size)
            )
            constant = np.where(is_scheduled, 0, unscheduled.room(ramp))
            alike = (x for x in self._room.values() if np.array_equal(x[0], ramp))
            self._room[size] = next(alike, (ramp, np.full(constant.shape, -1), constant))
        ramp, columns, constant = self._room[size]
        is_new = np.zeros(columns.shape, bool)
        is_new[at] = columns[at] < 0
        if (is_new := is_new & is_scheduled & (self._size > 0)).any():
            np.maximum(columns, self._add_room(ramp, is_new), out=columns)
        return columns[at], constant[at]

    def _add_rest_of_buses(self, t: int, controls: Ints) -> None:
        """Give a column to the values of some controls that stand for the rest of a bus.

        (H3)  value == injection of the bus - sum(what the other controls inject there)
        """
        bus = self._controls.only_ports(t)[0][controls]
        others = self._controls.injection(t)[:, bus].T * ~self._controls.is_rest_of_bus
        by_others = self.value_terms(np.full(len(bus), t), others)
        self.output[t, controls] = columns = self._program.add_columns(len(bus), -np.inf)
        injection = self._coupling.injection[t * len(self._coupling.grid.buses) + bus]
        fixed = self._coupling.fixed_injection[t, bus]
        terms = add_matrices(pick(columns), by_others, -injection)
        rows = self._program.add_rows(terms, fixed, fixed)
        self.rest_rows = np.hstack([self.rest_rows, [rows, np.full(len(bus), t), bus]])

    def _add_room(self, ramps: Floats, where: Bools) -> Ints:
        """Add columns for the room, where there can be any.

        (H1)  room <= ramp * online
        (H2)  room + side * value <= end * online
        (H4)  abs(drawn) * room <= sign(drawn) * (level - end ahead * size)
        """
        span = self._controls.end.sum(0)
        per_unit = np.minimum(ramps, span)
        room = add_columns(self._program, where & (per_unit > 0), times(per_unit, self.largest()))
        # Otherwise (H1) is the column's own bound, or follows from (H2).
        ramp_binds = (room >= 0) & (self._online >= 0) & (per_unit < span)
        ramp = times(per_unit, self._size)
        add_rows(self._program, ramp_binds, (1, room), (-ramp, self._online), upper=0)
        end = times(self._controls.end, self._size)
        add_rows(
            self._program,
            (room >= 0) & np.isfinite(end),
            (1, room),
            (SIDES * self._controls.scale, self.output),
            (-SIDES, self.intake),
            (-end, self._online),
            upper=np.where(self._online < 0, end, 0),
        )
        for storage, (level, built, size) in zip(self._controls.stored_energy, self._levels):
            own = room[..., storage.controls]
            sign = np.sign(storage.drawn)
            end = times(sign, times(storage.end_ahead, size))
            add_rows(
                self._program,
                (own >= 0) & (sign != 0) & np.isfinite(end),
                (np.abs(storage.drawn), own),
                (-sign, level),
                (end, built),
                upper=np.where(built < 0, -end, 0),
            )
        return room


def _levels_of(
    matrices: Matrices, tables: Tables, storage: StoredEnergy
) -> tuple[Ints, Ints, Floats]:
    """Return the columns of the levels, and each size as any column times a factor."""
    c = storage.component
    names = tables.static(c).index[storage.assets]
    nominal = NOMINAL.get(c, "p_nom")
    built = matrices.columns(f"{c}-{nominal}", names)
    size = np.where(built >= 0, 1, tables.column(c, nominal)[storage.assets])
    return matrices.columns(f"{c}-{LEVELS[c][0]}", names), built, size


def _columns_of(matrices: Matrices, tables: Tables, group: ControlGroup) -> AssetColumns:
    names = tables.static(group.component).index
    every = AssetColumns.of(matrices, tables, group.component, group.variable)
    positions = names.get_indexer(group.names)
    columns = AssetColumns(*(x[:, positions] for x in vars(every).values()))
    if group.chargers is None:
        return columns
    return replace(columns, intake=every.output[:, names.get_indexer(group.chargers)])
