"""The rows on flows that have entered the master, with a record of what each stands for."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, add_matrices, sparse, times, values_at
from pypsa_scuc.grid.outaged import Key, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.control_columns import ControlColumns
from pypsa_scuc.model.coupling import Coupling, FlowTerms
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.subproblem.penalties import Penalties


@dataclass(frozen=True, eq=False)
class LoadDependence:
    """How some rows depend on the load, which the nodal prices are made from."""

    rows: Ints
    snapshots: Ints
    #: Rows by limited quantities: their terms on the flows.
    weights: sp.csr_array
    #: See `FlowTerms`.
    centre: Floats
    #: Rows by buses: how the bound rises with the load besides.
    load_terms: sp.csr_array


@dataclass(frozen=True, eq=False)
class LimitUse:
    """Each MW of a limit loosens a row by `weight`. An entry is one limit in one row."""

    rows: Ints
    weight: Floats
    #: The outages of the contingency, padded with -1.
    members: Ints
    snapshot: Ints
    quantity: Ints
    #: 1 for the upper limit, and -1 for the lower one.
    direction: Floats
    #: Of `s_nom`.
    per_unit: Floats


class FlowRows:
    """Writes rows on the flows of one topology into a program."""

    def __init__(
        self, program: Program, base: BaseModel, coupling: Coupling, penalties: Penalties
    ) -> None:
        self.program = program
        self.base = base
        self.coupling = coupling
        self.grid = coupling.grid
        #: Writes sums of flows in the columns. A method may put its own network equations here.
        self.flow_terms: Callable[[Ints, sp.csr_array], FlowTerms] = coupling.flow_terms
        self.penalties = penalties
        self.contingencies = penalties.contingencies
        self.controls = ControlColumns(base.matrices, coupling, program, self.contingencies)
        #: The snapshots and rows of each contingency that has any.
        self.enforced: dict[Key, list[tuple[int, int]]] = defaultdict(list)
        self.load_dependence: list[LoadDependence] = []
        self.limit_uses: list[LimitUse] = []
        self._overload_columns: Ints = np.full(penalties.overload.shape, -1, np.int32)
        self._seen: set[tuple[int, ...]] = set()

    def schedule(self, x: Floats) -> Schedule:
        """Return the injections, exact flows and ratings at a point of the program."""
        injection = self.coupling.injections(x)
        return Schedule.of(
            self.grid,
            injection,
            self.coupling.phase_shifts(x),
            values_at(x, self.coupling.loss_columns),
            self.coupling.capacities(x),
            self.controls.setting(x, injection),
            values_at(x, self.coupling.link_columns),
        )

    def paid_overload(self, x: Floats) -> Floats:
        """Return the MW of overload that a point pays for, by snapshot and quantity."""
        return values_at(x, self._overload_columns)

    def add_limits(self, found: Overloads) -> int:
        """Limit those of these flows that have no row yet; return their number."""
        found = found[np.array([key not in self._seen for key in found.keys()], bool)]  # noqa: SIM118
        if len(found):
            self._seen.update(found.keys())
            self.add_rows_of(found)
        return len(found)

    def add_rows_of(self, found: Overloads, *slack: sp.csr_array) -> None:
        """Limit these flows in the direction in which they run, less any terms in `slack`.

        (N5)  direction * flow       <= s_max_pu * s_nom - loss + overload
        (N7)  sum(weight * flow)     <= limit + overload
        (P2)  direction * flow after <= rating before any action * s_nom - loss + overload
        """
        keys = found.keys()
        at = found.snapshot, found.quantity
        ratings = self.contingencies.before_action
        by_size = [
            self.grid.normal_pu[at],
            *(ratings.per_unit(x, at) for x in self.contingencies.sizes),
        ]
        per_unit = np.array(by_size)[found.size, np.arange(len(found))]
        limit, limit_terms = self.limit_terms(*at, per_unit)
        count = len(self.grid.limited)
        weights = found.weights(count + len(self.contingencies.controls))
        failed = self.controls.value_terms(found.snapshot, weights[:, count:])
        states = [(key[3:], key[0]) for key in keys]
        others = add_matrices(failed, -limit_terms, *(-x for x in slack))
        rows = self.add(states, weights[:, :count], others, limit)
        use = LimitUse(rows, np.ones(len(rows)), found.members, *at, found.direction, per_unit)
        self.limit_uses.append(use)

    def add_normal_limits(self) -> int:
        """Add all limits of the intact grid; return the number of new rows."""
        snapshot, quantity = np.nonzero(np.isfinite(self.grid.normal_limits(self.grid.any_s_nom)))
        upper = np.ones(len(quantity))
        found = Overloads.intact(snapshot, quantity, upper, 0 * upper, 0 * upper)
        return self.add_limits(found.in_both_directions(self.grid.limited))

    def overload_columns(self, snapshots: Ints, quantities: Ints) -> Ints:
        """Return the column of each paid overload, which is added if need be; -1 if it is hard."""
        at = snapshots, quantities
        is_missing = (self._overload_columns[at] < 0) & self.penalties.is_soft[at]
        if is_missing.any():
            new = tuple(np.unique(np.array(at)[:, is_missing], axis=1))
            cost = self.penalties.overload[new]
            self._overload_columns[new] = self.program.add_columns(len(cost), cost=cost)
        return self._overload_columns[at]

    def limit_terms(
        self, snapshots: Ints, quantities: Ints, per_unit: Floats
    ) -> tuple[Floats, sp.csr_array]:
        """Return some limits as a constant, and terms on capacity, loss and overload."""
        at = snapshots, quantities
        overload = self.overload_columns(*at)
        each = np.arange(len(quantities))
        terms = sparse(
            (len(each), self.program.columns),
            (each, self.coupling.s_nom_columns[quantities], per_unit),
            (each, self.coupling.loss_columns[at], -1),
            (each, overload, 1),
        )
        built = np.where(self.grid.extendable, 0, self.grid.s_nom)
        return times(per_unit, built[quantities]), terms

    def add(
        self,
        states: list[State],
        weights: sp.csr_array,
        others: sp.csr_array,
        upper: Floats,
        load_terms: sp.csr_array | None = None,
    ) -> Ints:
        """Add the rows ``weights @ flows + others @ x <= upper``, each for its state."""
        snapshots = np.array([t for _, t in states], int)
        flows = self.flow_terms(snapshots, weights)
        if self.grid.limited.on_links.nnz:
            others = add_matrices(others, self.coupling.link_terms(snapshots, weights))
        rows = self.program.add_rows(
            add_matrices(flows.matrix, others), upper=upper - flows.constant
        )
        if load_terms is None:
            load_terms = sp.csr_array((len(rows), len(self.grid.buses)))
        self.load_dependence.append(
            LoadDependence(rows, snapshots, weights, flows.centre, load_terms)
        )
        for row, (key, t) in zip(rows.tolist(), states):
            if key:
                self.enforced[key].append((t, row))
        return rows
