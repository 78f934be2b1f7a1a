"""Inequalities that are derived from the subproblem of a state, in the master's columns."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, add_matrices, pick, sparse, times
from pypsa_scuc.grid.outaged import State
from pypsa_scuc.model.flow_rows import FlowRows, LimitUse
from pypsa_scuc.solvers.program import add_rows
from pypsa_scuc.subproblem.benders_cuts import benders_cuts
from pypsa_scuc.subproblem.state_lp import RemedialAction
from pypsa_scuc.subproblem.statement import ScheduleTerms, Statement


class StateRows:
    """Writes cuts and the rows of blocks, and keeps a column for each state's charged MW."""

    def __init__(self, flow_rows: FlowRows, statement: Statement) -> None:
        self.flow_rows = flow_rows
        self.statement = statement
        self.program = flow_rows.program
        self.penalties = flow_rows.penalties
        self.security = statement.contingencies.security
        self._charged_columns: dict[State, int] = {}
        #: By size, where the share in (S4) is to be found: its column, and one for each snapshot.
        self._shares: dict[int, tuple[int, Ints]] = {}

    def free_shed_limit(self, size: int, share: int) -> Ints:
        """Let a column be the share that may be shed at one size; return one for each snapshot.

        (L1)  share[t] <= share
        """
        by_snapshot = self.program.add_columns(len(self.statement.grid.snapshots), upper=1)
        add_rows(self.program, by_snapshot >= 0, (1, by_snapshot), (-1, np.array(share)), upper=0)
        self._shares[size] = share, by_snapshot
        return by_snapshot

    def shed_scale(self, x: Floats) -> dict[int, float]:
        """Return those shares at a point of the master, by size."""
        return {size: max(x[column], 0) for size, (column, _) in self._shares.items()}

    def charged_column(self, state: State) -> int:
        """Return the column of a state's charged MW."""
        if state not in self._charged_columns:
            cost = self.penalties.price(state)
            self._charged_columns[state] = self.program.add_columns(1, cost=cost).item()
        return self._charged_columns[state]

    def paid(self, x: Floats) -> dict[State, float]:
        """Return the MW that a point of the master pays for in each state."""
        return {state: x[at] for state, at in self._charged_columns.items() if at < len(x)}

    def room(self, size: int, at: tuple[Ints, Ints | int, Ints]) -> tuple[Ints, Floats]:
        """Return the room at some (side, snapshot, control), as a column plus a constant."""
        return self.flow_rows.controls.room(size, at)

    def add_cuts(self, actions: Sequence[RemedialAction], slack: Floats) -> Ints:
        """Add the cut of each action, for contingencies of one size.

        (B2)  left side of (B1) <= charged MW + slack

        The charged MW count only where they were the LP's objective. The slack is 0 unless the
        cut must hold under switching too.
        """
        charged = [
            self.charged_column(x.state) if self.penalties.pays_for(x) else -1 for x in actions
        ]
        terms = benders_cuts(self.statement, actions)
        return self.add([x.state for x in actions], terms, -pick(np.array(charged)), slack)

    def add(
        self,
        states: list[State],
        terms: ScheduleTerms,
        others: sp.csr_array,
        upper: Floats | float = 0.0,
    ) -> Ints:
        """Add the rows ``terms + others @ x <= upper``, for contingencies of one size."""
        members = np.array([key for key, _ in states])
        size = members.shape[1]
        snapshots = np.array([t for _, t in states])
        row, quantity, weight = sp.find(terms.bounds[:, self.statement.flows])
        emergency = self.statement.contingencies.emergency
        at = snapshots[row], quantity
        per_unit = emergency.per_unit(size, at)
        limit, limit_terms = self.flow_rows.limit_terms(*at, per_unit)
        on_limits = sparse((len(states), len(row)), (row, np.arange(len(row)), -np.abs(weight)))
        room, fixed_room, room_per_load = self._room_terms(terms.room, size, snapshots)
        shed, shed_per_load = self._shed_limit_terms(terms.bounds, size, snapshots)
        fixed = (
            on_limits @ limit + fixed_room + shed_per_load * self.statement.controls.load[snapshots]
        )
        # Only the nodal prices need to know how that constant depends on each load.
        has_load = sp.csr_array(self.statement.grid.electric_load > 0)[snapshots]
        per_load = has_load * room_per_load + sp.diags_array(shed_per_load) @ has_load
        values = self.flow_rows.controls.value_terms(snapshots, terms.controls)
        matrix = add_matrices(others, values, on_limits @ limit_terms, room, shed)
        on_flows = terms.quantities[:, self.statement.flows]
        rows = self.flow_rows.add(states, on_flows, matrix, upper - fixed, -per_load)
        use = LimitUse(rows[row], np.abs(weight), members[row], *at, np.sign(weight), per_unit)
        self.flow_rows.limit_uses.append(use)
        return rows

    def _room_terms(
        self, weights: sp.csr_array, size: int, snapshots: Ints
    ) -> tuple[sp.csr_array, Floats, sp.csr_array]:
        """Return terms on the room as a matrix, a constant, and that constant's slope by load."""
        controls = self.statement.controls
        row, column, weight = sp.find(weights)
        side, control = np.divmod(column, max(len(controls), 1))
        columns, constant = self.room(size, (side, snapshots[row], control))
        matrix = sparse((len(snapshots), self.program.columns), (row, columns, weight))
        # Unlimited room has a weight only by rounding, or the LP would have used more of it.
        fixed = np.bincount(row, weight * np.where(np.isinf(constant), 0, constant), len(snapshots))
        on_shedding = weights[:, : len(controls)] @ sp.diags_array(1.0 * controls.sheds_added_load)
        return matrix, fixed.astype(float), on_shedding @ controls.injection(0)

    def _shed_limit_terms(
        self, bounds: sp.csr_array, size: int, snapshots: Ints
    ) -> tuple[sp.csr_array, Floats]:
        """Return terms on the bound of (S4) as a matrix, and a multiple of the whole load."""
        weight = -np.abs(bounds[:, [self.statement.shedding]].toarray().ravel())
        if size not in self._shares:
            return sp.csr_array((len(weight), 0)), times(weight, self.statement.shed_share(size))
        share = pick(self._shares[size][1][snapshots])
        return sp.diags_array(weight * self.statement.controls.load[snapshots]) @ share, 0 * weight
