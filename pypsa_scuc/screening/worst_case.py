"""The worst-case search: a MILP for the contingency that a schedule survives worst.

It chooses outages, and maximises the dual of the subproblem that they leave (Chen et al., 2017).
"""

from dataclasses import replace

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Ints, add_matrices, pick, pick_sum, rank_within, sparse
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.screening.unit_outages import kinds_of_unit_outages
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Goal, Program, add_rows
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.subproblem.nodal import nodal_form
from pypsa_scuc.subproblem.statement import Subproblems

#: MW. A bound this low proves that every contingency is survived.
PROOF = tolerances.SECURE / 2
#: The relaxation is too weak for cuts and heuristics to save any nodes.
_OPTIONS = {
    "mip_abs_gap": PROOF / 10,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.0,
    "mip_allow_cut_separation_at_nodes": False,
}


class WorstCaseSearch:
    """The search for one size and snapshot. It leaves out what the size before implies."""

    def __init__(self, subproblems: Subproblems, size: int, t: int, clock: Clock) -> None:
        contingencies = subproblems.statement.contingencies
        self._clock = clock
        self._program = Program()
        self._is_chosen = self._program.add_columns(
            len(contingencies.outages), upper=1, integer=True
        )
        is_lost = self._add_outages(contingencies, size)
        nodal_form(subproblems, t).add_dual(self._program, is_lost)
        #: Whether no contingency may be left to choose.
        self._may_be_empty = self._narrow_units(subproblems, size, t) < size
        if contingencies.security.islanding == "skip":
            self._may_be_empty = True
            self._keep_connected(contingencies.grid.topology, is_lost)

    def worst(self) -> tuple[Key, float] | None:
        """Return the worst contingency and its MW, or None if all are proved survivable."""
        program = self._program
        solver = LiveHighs(program, SolverSettings(options=_OPTIONS), self._clock)
        goal = Goal(1e-6, bound_target=-PROOF, branch_only=True)
        solution = solver.integer(program.lower, program.upper, goal)
        if solution.condition == "infeasible":
            solution = solver.integer(
                program.lower, program.upper, replace(goal, without_presolve=True)
            )
        if solution.bound >= -PROOF or (solution.condition == "infeasible" and self._may_be_empty):
            return None
        if solution.condition == "time_limit":
            raise Stop(self._clock.condition)
        if solution.condition != "optimal" or solution.values is None:
            reason = f"Security is unproved: the worst-case search ended with {solution.condition}."
            raise Stop("other", reason)
        key = tuple(np.flatnonzero(solution.values[self._is_chosen] > 0.5).tolist())
        return key, -program.value(solution.values)

    def exclude(self, key: Key) -> None:
        """Leave out a contingency that its own LP has shown to be survived.

        (W6)  sum(is_chosen[its outages]) <= size - 1
        """
        self._program.add_rows(pick_sum(self._is_chosen[list(key)]), upper=len(key) - 1)
        self._may_be_empty = True

    def _narrow_units(self, subproblems: Subproblems, size: int, t: int) -> int:
        """Leave out idle units, and order equal ones; return how many outages can be chosen.

        (W7)  is_chosen[unit] <= is_chosen[the equal unit before it]
        """
        contingencies = subproblems.statement.contingencies
        has_branch = np.array([bool(x.branches) for x in contingencies.outages])
        units = np.flatnonzero(contingencies.loses_control.any(1) & ~has_branch)
        needed, kind = kinds_of_unit_outages(subproblems, units, size, t, implied=True)
        is_spare = rank_within(kind, -np.arange(len(kind), dtype=float)) >= size
        unused = np.setdiff1d(units, needed[~is_spare])
        unused = np.union1d(unused, np.flatnonzero(~contingencies.can_fail))
        self._program.restrict(self._is_chosen[unused], upper=0)
        chosen = self._is_chosen[needed]
        add_rows(self._program, np.diff(kind) == 0, (1, chosen[1:]), (-1, chosen[:-1]), upper=0)
        return len(has_branch) - len(unused)

    def _add_outages(self, contingencies: Contingencies, size: int) -> Ints:
        """Return a column for each branch and control, which is 1 if a chosen outage takes it.

        (W3)  sum(is_chosen) == size
        (W4)  is_chosen[outage] <= is_lost[asset] <= sum(is_chosen[outages that take the asset])
        """
        program = self._program
        branches = len(contingencies.grid.branches)
        assets = [
            [*outage.branches, *(branches + x for x in controls)]
            for outage, controls in zip(contingencies.outages, contingencies.lost_controls)
        ]
        asset = np.concatenate(assets)
        taken_by = np.repeat(self._is_chosen, [len(x) for x in assets])
        is_lost = program.add_columns(branches + len(contingencies.controls), upper=1)
        program.add_rows(pick_sum(self._is_chosen), size, size)
        add_rows(program, asset >= 0, (1, taken_by), (-1, is_lost[asset]), upper=0)
        takes = sparse((len(is_lost), program.columns), (asset, taken_by, 1))
        program.add_rows(add_matrices(pick(is_lost), -takes), upper=0)
        return is_lost

    def _keep_connected(self, topology: Topology, is_lost: Ints) -> None:
        """Send one unit to each bus with assets from the first in its area, on closed branches.

        (W5)  sent out of a bus - sent into it == supply
              abs(sent) <= count * (1 - is_lost)
        """
        attached = np.flatnonzero(topology.attached)
        _, first, count = np.unique(topology.area[attached], return_index=True, return_counts=True)
        supply = -topology.attached.astype(float)
        supply[attached[first]] += count
        sent = self._program.add_columns(len(topology.bus0), -np.inf)
        self._program.add_rows(topology.incidence.T @ pick(sent), supply, supply)
        for sign in (1, -1):
            terms = (sign, sent), (count.max(), is_lost[: len(sent)])
            add_rows(self._program, sent >= 0, *terms, upper=count.max())
