"""A linopy model as arrays, addressed by the names of its variables and constraints."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, activity_range
from pypsa_scuc.messages import refuse
from pypsa_scuc.solvers.program import Program


class Matrices:
    """The coefficients of a model. Rows can be taken out before it becomes a `Program`."""

    def __init__(self, model: linopy.Model) -> None:
        self.model = model
        self._where: dict[str, Any] = {}
        data = model.matrices
        _refuse_unsupported(model, data)
        self.matrix = sp.csr_array((0, len(data.lb)) if data.A is None else data.A)
        self.rhs = data.b
        self._sense = data.sense
        self.kept: Bools = np.ones(len(self.rhs), bool)
        self._has_dual = self.kept.copy()
        self.integer: Bools = data.vtypes != "C"
        self.program = Program()
        self.program.add_columns(len(data.c), data.lb, data.ub, data.c, self.integer)
        self.program.hessian = None if data.Q is None or not data.Q.nnz else sp.csc_array(data.Q)
        self._column_of = _positions(data.vlabels)
        self._row_of = _positions(data.clabels)
        broken = np.isnan(self.rhs) | ~np.isfinite(self.matrix @ np.ones(self.matrix.shape[1]))
        if broken.any() or not np.isfinite(data.c).all():
            refuse(
                [x for x in model.constraints if broken[self.all_rows(x)].any()] or ["objective"],
                "The model has NaN or infinite coefficients in",
                "Check the attributes that these are named after.",
            )

    def at(self, where: dict[str, Any]) -> "Matrices":
        """Return a view of one scenario and period, which shares everything else."""
        view = copy(self)
        view._where = where
        return view

    def from_snapshot(self, first: int) -> Ints:
        """Return all columns of the snapshots from this position on."""
        timed = (x.labels for _, x in self.model.variables.items() if "snapshot" in x.dims)
        labels = np.concatenate([x.isel(snapshot=slice(first, None)).values.ravel() for x in timed])
        return self._column_of[labels]

    def columns(self, variable: str, names: pd.Index) -> Ints:
        """Return the columns of a variable, snapshots by `names`, with -1 where there is none."""
        if variable not in self.model.variables:
            return np.full(len(names), -1)
        labels = _select(self.model.variables[variable].labels, names, self._where)
        return self._column_of[np.minimum(labels, len(self._column_of) - 1)]

    def rows(self, constraint: str, names: pd.Index) -> Ints:
        """Return the rows of a constraint, snapshots by `names`, with -1 where there is none."""
        labels = _select(self.model.constraints[constraint].labels, names, self._where)
        return self._row_of[np.minimum(labels, len(self._row_of) - 1)]

    def all_rows(self, constraint: str) -> Ints:
        """Return every row of a constraint, and none if the model lacks it."""
        if constraint not in self.model.constraints:
            return np.zeros(0, int)
        labels = self.model.constraints[constraint].labels.values.ravel()
        rows = self._row_of[np.minimum(labels, len(self._row_of) - 1)]
        return rows[rows >= 0]

    def take_out(self, rows: Iterable[Ints]) -> None:
        """Keep these rows from the solver."""
        for part in rows:
            self.kept[part[part >= 0]] = False

    def remove_from_model(self, constraints: Iterable[str]) -> None:
        """Free the memory of some blocks in linopy's model. Their rows hold, but get no duals."""
        for name in set(constraints).intersection(self.model.constraints):
            self._has_dual[self.all_rows(name)] = False
            self.model.remove_constraints(name)

    def in_use(self, ignoring: Iterable[Ints] = ()) -> Bools:
        """Tell which columns the kept rows mention; a last, false entry answers for -1."""
        kept = self.kept.copy()
        for part in ignoring:
            kept[part[part >= 0]] = False
        used = np.zeros(self.matrix.shape[1] + 1, bool)
        used[self.matrix.indices[np.repeat(kept, np.diff(self.matrix.indptr))]] = True
        return used

    def finish(self) -> None:
        """Move the kept rows into the program, and those on one variable into its bounds.

        These are PyPSA's own rows, and the user's: ``lower <= matrix @ x <= upper``.
        """
        is_single = np.diff(self.matrix.indptr) == 1
        self._move_to_bounds(np.flatnonzero(self.kept & is_single & ~self._has_dual))
        self._bound_rows = np.flatnonzero(self.kept & is_single & self._has_dual)
        self._bound_columns, self._scale, self._ends = self._move_to_bounds(self._bound_rows)
        rows = np.flatnonzero(self.kept & ~is_single)
        matrix = self.matrix[rows]
        lower, upper = self._sides(rows)
        can_bind = (lower > -np.inf) | (upper < np.inf)
        if not self._has_dual.all():
            can_bind &= self._can_bind(matrix, lower, upper)
        self._moved = rows[can_bind]
        self._moved_to = self.program.add_rows(matrix[can_bind], lower[can_bind], upper[can_bind])
        self.width = self.matrix.shape[1]
        del self.matrix, self.rhs, self._sense

    def in_program(self, rows: Ints) -> Ints:
        """Return the place of some rows of the model in the program, or -1."""
        places = np.full(len(self.kept) + 1, -1)
        places[self._moved] = self._moved_to
        return places[rows]

    def release(self, rows: Ints) -> None:
        """Lift some rows of the model that the program already has."""
        places = self.in_program(rows)
        self.program.release(places[places >= 0])

    def _sides(self, rows: Ints) -> Floats:
        """Return the least and the most value of some rows."""
        sense = self._sense[rows]
        return np.where([sense == "<", sense == ">"], [[-np.inf], [np.inf]], self.rhs[rows])

    def _move_to_bounds(self, rows: Ints) -> tuple[Ints, Floats, Floats]:
        """Bound variables by their rows; return each row's column, coefficient and bounds."""
        first = self.matrix.indptr[rows]
        columns = self.matrix.indices[first]
        scale = self.matrix.data[first]
        ends = self._sides(rows)
        ends /= scale
        ends.sort(axis=0)
        np.maximum.at(self.program.lower, columns, ends[0])
        np.minimum.at(self.program.upper, columns, ends[1])
        return columns, scale, ends

    def _can_bind(self, matrix: sp.csr_array, lower: Floats, upper: Floats) -> Bools:
        """Tell which rows the variables' bounds do not imply, as they do most ramp limits."""
        least, most = activity_range(matrix, self.program.lower, self.program.upper)
        return ~((least >= lower) & (most <= upper)) | (lower == upper)

    def of_model(self, duals: Floats) -> Floats:
        """Return the duals of those rows that linopy's model still has."""
        return duals[self._has_dual]

    def duals(self, program: Program, values: Floats, duals: Floats) -> Floats:
        """Return the duals of the model's rows, from those of the program that grew out of it."""
        found = np.zeros(len(self.kept))
        found[self._moved] = duals[self._moved_to]
        columns = self._bound_columns
        reduced = program.reduced_costs(values, duals)[columns]
        holds = np.where(
            reduced > 0,
            self._ends[0] == program.lower[columns],
            self._ends[1] == program.upper[columns],
        )
        first = np.flatnonzero(holds)[np.unique(columns[holds], return_index=True)[1]]
        found[self._bound_rows[first]] = reduced[first] / self._scale[first]
        return found


def _positions(labels: Ints) -> Ints:
    position = np.full(labels.max(initial=0) + 2, -1, np.int32)
    position[labels] = np.arange(len(labels))
    return position


def _select(labels: Any, names: pd.Index, where: dict[str, Any]) -> Ints:
    labels = labels.isel({dim: at for dim, at in where.items() if dim in labels.dims})
    values = labels.transpose(..., "snapshot", "name", missing_dims="ignore").values
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), -1)], axis=-1)
    return padded[..., labels.indexes["name"].get_indexer(names)]


def _refuse_unsupported(model: linopy.Model, data: Any) -> None:
    remedy = "Security cannot be combined with these yet: state them with plain variables and rows."
    refuse(list(model.variables.sos), "The model has SOS variables", "Pass reformulate_sos=True.")
    refuse(list(model.semi_continuous), "The model has semi-continuous variables", remedy)
    refuse(
        [name for name, x in model.constraints.items() if x.is_indicator],
        "The model has indicator constraints",
        remedy,
    )
    if (
        model.objective.sense != "min"
        or model.objective.scaling != 1
        or (data.var_scaling != 1).any()
    ):
        raise ValueError(
            "Security needs a minimised objective, and no scaling of it or of variables."
        )
