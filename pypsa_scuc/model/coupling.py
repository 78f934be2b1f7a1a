"""How the variables of the master determine the flows.

PyPSA's nodal balances say what each variable injects where, whatever the component. Normally
they are summed to one row for each sub-network and snapshot, and a flow is a sum over
injections. Only if something else needs the flow variables do they stay, with bus angles.
"""

from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import (
    Bools,
    Floats,
    Ints,
    add_matrices,
    in_columns,
    pick,
    sparse,
    values_at,
    widen,
)
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import BRANCHES, Tables
from pypsa_scuc.model.known_rows import KIRCHHOFF, RATING_ROWS, is_balance
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.solvers.program import Program, add_columns, add_rows


@dataclass(frozen=True, eq=False)
class FlowTerms:
    """Weighted sums of flows, as ``matrix @ x + constant`` in MW."""

    matrix: sp.csr_array
    constant: Floats
    #: The sensitivity taken off all buses of the main sub-network, whose injections sum to 0.
    centre: Floats


class Coupling:
    """Injections, flows and capacities as functions of the master's columns, on one topology."""

    def __init__(
        self,
        matrices: Matrices,
        tables: Tables,
        grid: Grid,
        missing_load: Floats,
        needs_flows: bool,
    ) -> None:
        self.grid = grid
        shape = len(grid.snapshots), len(grid.branches)

        def branch_columns(attr: str) -> Ints:
            parts = [matrices.columns(f"{c}-{attr}", tables.static(c).index) for c in BRANCHES]
            return np.hstack([np.broadcast_to(x, (shape[0], x.shape[-1])) for x in parts])

        self.flow_columns = branch_columns("s")
        self.shift_columns = branch_columns("phase_shift")
        #: These two are by limited quantity.
        self.loss_columns = grid.limited.padded(branch_columns("loss"), -1)
        self.s_nom_columns = grid.limited.padded(branch_columns("s_nom")[0], -1)
        links = tables.static("Link").index[: grid.limited.on_links.shape[1]]
        self.link_columns = np.broadcast_to(
            matrices.columns("Link-p", links), (shape[0], len(links))
        )
        #: The balance row of each snapshot and bus's zone, in a market.
        self.zone_rows: Ints = np.broadcast_to(-1, grid.load.shape)
        #: At the first bus of each zone within a domain: the column of its net position.
        self.net_positions: Ints = self.zone_rows
        self.nodal_rows = np.full(grid.load.shape, -1)
        for name in filter(is_balance, matrices.model.constraints):
            self.nodal_rows = np.maximum(self.nodal_rows, matrices.rows(name, grid.buses))
        matrices.take_out([self.nodal_rows])
        self._take_out_ratings(matrices, tables)
        rows = self.nodal_rows.ravel()
        balances = widen(pick(rows), len(matrices.rhs))
        # An injection is all that a balance holds besides the flows of Kirchhoff's current law.
        # That includes whatever a user has changed about the flows' coefficients.
        place = np.arange(len(rows)).reshape(grid.load.shape)
        inflow = self._inflow(place, matrices.matrix.shape[1])
        #: Rows are snapshots by buses, flattened.
        self.injection = sp.csr_array(balances @ matrices.matrix - inflow)
        self.injection.eliminate_zeros()
        self.fixed_injection = -(balances @ matrices.rhs).reshape(grid.load.shape) - missing_load
        program = matrices.program
        flows = self.flow_columns[self.flow_columns >= 0]
        self.explicit = bool(len(flows)) and bool(
            needs_flows
            or matrices.in_use()[flows].any()
            or self.injection[:, flows].nnz
            or program.cost[flows].any()
            or np.isfinite([program.lower[flows], program.upper[flows]]).any()
            or (program.hessian is not None and program.hessian[:, flows].nnz)
        )
        self._has_cycle_rows = bool(matrices.kept[matrices.all_rows(KIRCHHOFF)].any())
        self._in_snapshot = cache(self._injectors)

    def during(self, program: Program, snapshots: Ints, grid: Grid) -> "Coupling":
        """Return the coupling of some snapshots, in which `grid` lacks some branches."""
        if grid is self.grid:
            return self
        part = copy(self)
        part.grid = grid
        for name in (
            "flow_columns",
            "loss_columns",
            "shift_columns",
            "link_columns",
            "zone_rows",
            "net_positions",
            "nodal_rows",
            "fixed_injection",
        ):
            setattr(part, name, getattr(self, name)[snapshots])
        for columns in (part.flow_columns, part.loss_columns):
            absent = columns[:, grid.planned_out]
            if (absent >= 0).any():
                program.restrict(absent[absent >= 0], 0, 0)
            columns[:, grid.planned_out] = -1
        place = np.arange(self.nodal_rows.size).reshape(self.nodal_rows.shape)
        part.injection = self.injection[place[snapshots].ravel()]
        part._in_snapshot = cache(part._injectors)
        return part

    @property
    def main_area(self) -> Bools:
        """Which buses are in the largest sub-network."""
        area = self.grid.topology.area
        return area == np.bincount(area).argmax()

    @property
    def has_losses(self) -> bool:
        """Whether branches have a loss, which is among the injections, half at each end."""
        return bool((self.loss_columns >= 0).any())

    @property
    def assets_to_a_bus(self) -> float:
        """The mean number of columns that inject at a bus, over the buses that have any."""
        return self.injection.nnz / max(np.count_nonzero(np.diff(self.injection.indptr)), 1)

    def inject(self, program: Program, columns: Ints, buses: Ints, sign: float) -> None:
        """Let snapshots-by-assets columns of our own inject at the assets' buses."""
        place = np.arange(len(columns))[:, None] * len(self.grid.buses) + buses
        added = sparse((self.injection.shape[0], program.columns), (place, columns, sign))
        self.injection = add_matrices(self.injection, added)

    def add_to(self, program: Program) -> None:
        """Add the balance rows, and the network equations if the flows are variables.

        (N1)  sum(injections in a sub-network) == 0,     or with flow variables
        (N2)  injection + flows into the bus - flows out of it == 0
        """
        count, buses = self.grid.load.shape
        #: The injections as the rows on flows state them.
        self._in_rows = self.injection
        area = np.arange(buses) if self.explicit else self.grid.topology.area
        #: The balance row of each snapshot and bus.
        place = np.arange(count)[:, None] * (area.max() + 1) + area
        total = pick(place.ravel()).T.tocsr()
        balance = total @ self.injection
        demand = -(total @ self.fixed_injection.ravel())
        if self.explicit:
            balance = add_matrices(balance, self._inflow(place, program.columns))
        self.balance_rows = program.add_rows(balance, demand, demand)[place]
        if not self.explicit:
            program.restrict(self.flow_columns[self.flow_columns >= 0], 0, 0)
        elif not self._has_cycle_rows or len(self.grid.equations.spares):
            self._add_angles(program)

    def add_bus_injections(self, program: Program) -> tuple[Ints, Ints]:
        """Let rows on flows have one term for a bus with several assets, and not one for each.

        (N6)  sum(injections of the assets at a bus) - injection of the bus == 0

        Return the new columns and rows.
        """
        is_summed = np.diff(self.injection.indptr) > 1
        columns = add_columns(program, is_summed)
        program.change("lower", columns[is_summed], -np.inf)
        own = pick(columns)
        rows = program.add_rows(add_matrices(self.injection[is_summed], -own[is_summed]), 0, 0)
        others = sp.diags_array(~is_summed, dtype=float) @ self.injection
        self._in_rows = add_matrices(others, own)
        return columns[is_summed], rows

    def _add_angles(self, program: Program) -> None:
        """Tie the flows to bus angles.

        (N3)  flow == susceptance * (angle[bus0] - angle[bus1] - shift)
        (N4)  abs(angle[bus0] - angle[bus1]) <= v_ang_max
        """
        grid = self.grid
        self._angles = angles = program.add_columns(grid.load.shape, -np.inf)
        program.restrict(angles[:, grid.topology.slack], 0, 0)
        start, end = (angles[:, bus] for bus in (grid.topology.bus0, grid.topology.bus1))
        scaled = grid.susceptance / grid.typical_susceptance
        fixed = -grid.susceptance * np.where(self.shift_columns < 0, grid.phase_shift, 0)
        exists = self.flow_columns >= 0
        add_rows(
            program,
            exists,
            (grid.equations.flow_coefficient, self.flow_columns),
            (-scaled, start),
            (scaled, end),
            (np.deg2rad(grid.susceptance), self.shift_columns),
            lower=fixed,
            upper=fixed,
        )
        most = grid.max_angle * grid.typical_susceptance
        add_rows(
            program, exists & np.isfinite(most), (1, start), (-1, end), lower=-most, upper=most
        )

    def injections(self, x: Floats) -> Floats:
        """Return the snapshots-by-buses net injections in MW."""
        variable = self.injection @ x[: self.injection.shape[1]]
        return variable.reshape(self.fixed_injection.shape) + self.fixed_injection

    def phase_shifts(self, x: Floats) -> Floats:
        """Return the snapshots-by-branches phase shifts in radians."""
        if not self.explicit:
            return self.grid.phase_shift
        steered = np.deg2rad(x[self.shift_columns])
        return np.where(self.shift_columns >= 0, steered, self.grid.phase_shift)

    def capacities(self, x: Floats) -> Floats:
        """Return the size in MW of each limited quantity."""
        return np.where(self.grid.extendable, x[self.s_nom_columns], self.grid.s_nom)

    def flow_terms(self, snapshots: Ints, weights: sp.csr_array) -> FlowTerms:
        """Express each row of `weights` times the quantities of its snapshot in the columns.

        Their terms on links are left out.
        """
        shape = len(snapshots), self._in_rows.shape[1]
        if self.explicit:
            return self._in_flow_variables(snapshots, weights)
        constant, centre = np.zeros((2, len(snapshots)))
        grid = self.grid
        has_flows = np.diff(weights.indptr) > 0
        order = [np.flatnonzero(~has_flows)]
        blocks = [sp.csr_array((len(order[0]), shape[1]))]
        for t in np.unique(snapshots[has_flows]):
            columns, injectors = self._in_snapshot(t)
            unforced = grid.factors.flows(self.fixed_injection[[t]], grid.phase_shift[[t]])[0]
            now = np.flatnonzero(has_flows & (snapshots == t))
            for rows in np.array_split(now, 1 + len(now) * len(grid.buses) // 2_000_000):
                ptdf = grid.factors.ptdf(weights[rows])
                # Most buses are far from a branch and alike to it, and drop out if centred.
                centre[rows] = np.median(ptdf[:, self.main_area], axis=1)
                ptdf -= centre[rows, None] * self.main_area
                dense = ptdf @ injectors
                dense[np.abs(dense) < tolerances.NOISE] = 0
                order.append(rows)
                blocks.append(in_columns(dense, columns, shape[1]))
                demand = self.fixed_injection[t, self.main_area].sum()
                constant[rows] = weights[rows] @ unforced - centre[rows] * demand
        matrix = sp.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]
        return FlowTerms(matrix, constant, centre)

    def link_terms(self, snapshots: Ints, weights: sp.csr_array) -> sp.csr_array:
        """Return the terms on links that `flow_terms` leaves out."""
        row, link, weight = sp.find(weights @ self.grid.limited.on_links)
        columns = self.link_columns[snapshots[row], link]
        return sparse((len(snapshots), columns.max(initial=-1) + 1), (row, columns, weight))

    def _in_flow_variables(self, snapshots: Ints, weights: sp.csr_array) -> FlowTerms:
        grid = self.grid
        equations = grid.equations
        row, element, weight = sp.find(weights @ grid.limited.on_elements)
        t = snapshots[row]
        branch = equations.branch[element]
        columns = self.flow_columns[t, branch]
        terms = [(row, columns, weight)]
        # The elements of a spare have no variable, and their flows follow from the angles.
        by_angle = weight * equations.susceptance[element] * np.isin(branch, equations.spares)
        if by_angle.any():
            for buses, sign in ((grid.topology.bus0, 1), (grid.closed_bus1, -1)):
                angles = self._angles[t, buses[branch]]
                terms.append((row, angles, sign * by_angle / grid.typical_susceptance))
        width = max(x[1].max(initial=-1) for x in terms) + 1
        constant = np.bincount(row, -by_angle * grid.phase_shift[t, branch], len(snapshots))
        matrix = sparse((len(snapshots), width), *terms)
        return FlowTerms(matrix, constant.astype(float), np.zeros(len(snapshots)))

    def _inflow(self, place: Ints, width: int) -> sp.csr_array:
        """Return the flow into each bus less the flow out, in the row that `place` gives it."""
        return sparse(
            (place.size, width),
            (place[:, self.grid.topology.bus0], self.flow_columns, -1),
            (place[:, self.grid.topology.bus1], self.flow_columns, 1),
        )

    def _take_out_ratings(self, matrices: Matrices, tables: Tables) -> None:
        """Take out the rating rows that say just what the tables say: ours come when violated."""
        blocks = [name for name in RATING_ROWS if name in matrices.model.constraints]
        if not blocks:
            return
        # Two affine functions that agree at a random point are the same.
        x = np.random.default_rng(0).uniform(1, 2, matrices.matrix.shape[1])
        stated = np.append(matrices.matrix @ x - matrices.rhs, np.nan)
        limit = self.grid.normal_limits(self.capacities(x)) - values_at(x, self.loss_columns)
        limit = limit[:, self.grid.limited.branches]
        for name in blocks:
            component, sign = RATING_ROWS[name]
            own = self.grid.branches.get_level_values(0) == component
            rows = matrices.rows(name, tables.static(component).index)
            expected = (x[self.flow_columns] - sign * limit)[:, own]
            matrices.take_out([rows[np.isclose(stated[rows], expected, rtol=1e-12)]])

    def _injectors(self, t: int) -> tuple[Ints, sp.csr_array]:
        buses = len(self.grid.buses)
        rows = self._in_rows[t * buses : (t + 1) * buses]
        columns, local = np.unique(rows.indices, return_inverse=True)
        return columns, sp.csr_array((rows.data, local, rows.indptr), shape=(buses, len(columns)))
