"""A corrective state in the master in full: the subproblem with its own columns and switches."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, add_matrices, pick, pick_sum, sparse, widen
from pypsa_scuc.grid.controls import SIDES
from pypsa_scuc.grid.kron import kron_reduce, nodes_to_keep
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.model.state_rows import StateRows
from pypsa_scuc.solvers.program import add_columns, add_rows
from pypsa_scuc.subproblem.statement import ScheduleTerms


class Block:
    """The columns hold changes from the schedule, whose flows the master knows already.

    The change of the flows in (S5) comes from bus angles, since the sensitivities would make
    every row dense. An opened branch stays in the equations, and a transfer between its ends
    cancels its flow. Nothing forbids openings that split the grid, as they never help: a
    branch between islands that each balance could as well stay closed.
    """

    def __init__(self, states: StateRows, outaged: OutagedGrid, t: int) -> None:
        self._states = states
        self._outaged = outaged
        self._t = t
        self._program = states.program
        self._statement = statement = states.statement
        self._grid = statement.grid
        self._is_limited = np.zeros(len(self._grid.limited), bool)
        #: The nodes that have an angle, and the rows that rely on that choice.
        self._kept: Ints = np.zeros(0, int)
        self._network_rows: list[Ints] = []
        #: The state's charged MW, as one row on the master's columns.
        self._charged = sp.csr_array((1, 0))
        change = self._add_changes()
        equations = self._grid.equations
        #: These matrices give, from the master's columns: the change of each node's injection, the
        #: MW taken off each element at unchanged angles, and the changes of the quantities in (S5).
        self._injection = widen(statement.controls.injection(t), equations.nodes).T @ change
        self._series = widen(statement.controls.series, len(equations)).T @ change
        self._by_links = statement.controls.in_sums.T @ change
        self._flows = sp.csr_array((len(self._grid.limited), 0))
        self._totals = statement.totals(t) @ change
        totals = np.arange(statement.balances.start, statement.rows)
        is_limited = np.isfinite(statement.shed_share(outaged.size))
        self._add_rows(totals if is_limited else totals[:-1])

    @property
    def buses_kept(self) -> int:
        """How many buses have an angle."""
        return len(self._kept)

    def allow_switching(self, branches: Ints, most_transfer: Floats, most_flow: Floats) -> None:
        """Let elements open, given bounds on the transfer if open and on the flow if closed.

        (T1)  abs(transfer) <= most_transfer * is_open
        (T2)  abs(flow)     <= most_flow * (1 - is_open)
        (T3)  sum(is_open)  <= switching
        """
        program = self._program
        is_open = program.add_columns(len(branches), upper=1, integer=True)
        transfer = program.add_columns(len(branches), -most_transfer, most_transfer)
        for sign in (1, -1):
            add_rows(program, is_open >= 0, (sign, transfer), (-most_transfer, is_open), upper=0)
        program.add_rows(pick_sum(is_open), upper=self._states.security.switching)
        transfers = sparse((len(self._grid.equations), program.columns), (branches, transfer, 1))
        self._series = add_matrices(self._series, transfers)
        if np.isin(branches, self._grid.equations.closers).any():
            # A spare may join two islands, whose tie must then leave their angles free.
            ties = self._outaged.ties
            around = program.add_columns(len(ties), -np.inf)
            shape = len(self._grid.equations), program.columns
            self._series = add_matrices(self._series, sparse(shape, (ties, around, 1)))
        self._add_angles(np.arange(len(self._grid.buses)))
        terms, change, which = self._both_signs(branches)
        without_ratings = replace(terms, bounds=sp.csr_array(terms.bounds.shape))
        opening = sp.diags_array(most_flow[which]) @ pick(is_open[which])
        self._add(without_ratings, add_matrices(change, opening), most_flow[which])

    def limit(self, quantities: Ints, is_reduced: bool) -> None:
        """Enforce (S2) on some more quantities, with angles at all buses or just where needed."""
        grid = self._grid
        quantities = quantities[~self._is_limited[quantities]]
        if not len(quantities):
            return
        self._is_limited[quantities] = True
        watched = np.r_[np.flatnonzero(self._is_limited), self._outaged.lost]
        ends = grid.equations.incidence[grid.limited.on_elements[watched].indices].indices
        if self._add_angles(ends if is_reduced else np.arange(len(grid.buses))):
            quantities = np.flatnonzero(self._is_limited)
        self._network_rows.append(self._add_rows(quantities))

    def _add_changes(self) -> sp.csr_array:
        """Add the rises and falls, and return the matrix that gives the change of each control.

        (S1)  0 <= rise <= room_up,  0 <= fall <= room_down
        """
        controls = self._statement.controls
        has_failed = np.isin(np.arange(len(controls)), self._outaged.controls)
        side, control = np.nonzero([~has_failed] * 2)
        columns, constant = self._states.room(self._outaged.size, (side, self._t, control))
        has_room = (columns >= 0) | (constant > 0)
        side, control = side[has_room], control[has_room]
        moves = self._program.add_columns(len(control))
        if len(limited := np.flatnonzero(np.isfinite(constant[has_room]))):
            room = widen(pick((side * len(controls) + control)[limited]), 2 * len(controls))
            self._add(
                replace(self._statement.terms(len(limited)), room=-room), pick(moves[limited])
            )
        if not self._states.penalties.is_elastic:
            is_priced = controls.is_priced[control]
            self._charge(moves[is_priced], controls.price[control[is_priced]])
        moved = sparse(
            (len(controls), self._program.columns), (control, moves, SIDES.ravel()[side])
        )
        snapshots = np.full(len(controls), self._t)
        failed = self._states.flow_rows.controls.value_terms(
            snapshots, sp.diags_array(1.0 * has_failed)
        )
        return add_matrices(moved, -failed)

    def _add_angles(self, buses: Ints) -> bool:
        """Give these buses angles, in place of those so far; tell whether any lacked one.

        (K1)  reduced susceptance matrix @ angles == spread @ change of the injections
        """
        network = self._grid.equations
        kept = nodes_to_keep(network, buses)
        if self._network_rows and np.isin(kept, self._kept).all():
            return False
        for rows in self._network_rows:
            self._program.release(rows)
        scaled = network.susceptance / self._grid.typical_susceptance
        reduced, spread = kron_reduce(network, scaled, kept)
        angles = pick(self._program.add_columns(len(kept), -np.inf))
        injection = add_matrices(self._injection, network.incidence.T @ self._series)
        equations = add_matrices(reduced @ angles, -spread @ injection)
        self._network_rows = [self._program.add_rows(equations, 0, 0)]
        self._kept = kept
        by_angles = sp.diags_array(scaled) @ network.incidence[:, kept] @ angles
        on_elements = add_matrices(by_angles, -self._series)
        self._flows = add_matrices(self._grid.limited.on_elements @ on_elements, self._by_links)
        return True

    def _add_rows(self, rows: Ints) -> Ints:
        """Add rows of the subproblem. An elastic master may violate all but (S4).

        (S2)-(S4)  abs(value) <= bound + violation
        """
        may_violate = self._states.penalties.is_elastic & (rows != self._statement.shedding)
        violation = add_columns(self._program, may_violate)
        self._charge(violation[may_violate])
        terms, change, which = self._both_signs(rows)
        return self._add(terms, add_matrices(change, -pick(violation[which])))

    def _both_signs(self, rows: Ints) -> tuple[ScheduleTerms, sp.csr_array, Ints]:
        """Return ``value - bound``, then ``-value - bound`` where there is a lower limit.

        The results are the schedule's terms, ours, and which of `rows` each inequality is of.
        """
        two_sided = np.flatnonzero(~self._grid.limited.is_one_sided(rows))
        which = np.r_[np.arange(len(rows)), two_sided]
        sign = np.repeat([1.0, -1.0], [len(rows), len(two_sided)])
        weighted = np.arange(len(sign)), self._outaged, rows[which], sign
        terms = self._statement.terms(len(sign), [weighted])
        changes = [
            widen(sp.csr_array(x), self._program.columns) for x in (self._flows, self._totals)
        ]
        return terms, terms.quantities @ sp.vstack(changes), which

    def _charge(self, columns: Ints, price: Floats | float = 1.0) -> None:
        """Count some more columns as charged.

        (K2)  sum(relative price * change, or violations) <= charged MW
        """
        if len(columns):
            more = sparse((1, self._program.columns), (0, columns, price))
            self._charged = add_matrices(self._charged, more)
            charged = np.array([self._states.charged_column((self._outaged.key, self._t))])
            self._program.add_rows(add_matrices(self._charged, -pick(charged)), upper=0)

    def _add(self, terms: ScheduleTerms, own: sp.csr_array, upper: Floats | float = 0.0) -> Ints:
        return self._states.add([(self._outaged.key, self._t)] * own.shape[0], terms, own, upper)
