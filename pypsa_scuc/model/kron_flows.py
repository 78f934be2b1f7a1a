"""The flows of the intact grid from angles at a few buses, by Kron reduction."""

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Ints, add_matrices, pick, sparse
from pypsa_scuc.grid.kron import kron_reduce, nodes_to_keep
from pypsa_scuc.model.coupling import Coupling, FlowTerms
from pypsa_scuc.solvers.program import Program


class KronFlows:
    """Gives a bus an angle in a snapshot once a row needs it, or without `is_reduced` all buses.

    The angles are those that the variable injections cause. The loads add a constant flow.
    """

    def __init__(self, program: Program, coupling: Coupling, is_reduced: bool) -> None:
        self._program = program
        self._coupling = coupling
        self._grid = grid = coupling.grid
        self._is_reduced = is_reduced
        self._susceptance = grid.equations.susceptance / grid.typical_susceptance
        #: Snapshots by nodes, with -1 where a node has no angle.
        self.angles = np.full((len(grid.snapshots), grid.equations.nodes), -1)

    def flow_terms(self, snapshots: Ints, weights: sp.csr_array) -> FlowTerms:
        """Return each row of `weights` times the flows in its snapshot."""
        grid = self._grid
        row, bus, weight = sp.find(
            weights
            @ grid.limited.on_elements
            @ sp.diags_array(self._susceptance)
            @ grid.equations.incidence
        )
        for t in np.unique(snapshots[row]):
            needed = bus[snapshots[row] == t] if self._is_reduced else np.arange(len(grid.buses))
            self._add_angles(t, needed)
        shape = len(snapshots), self._program.columns
        matrix = sparse(shape, (row, self.angles[snapshots[row], bus], weight))
        unforced = grid.factors.flows(self._coupling.fixed_injection, grid.phase_shift)
        constant = weights.multiply(unforced[snapshots]).sum(axis=1)
        return FlowTerms(matrix, constant, np.zeros(len(snapshots)))

    def _add_angles(self, t: int, buses: Ints) -> None:
        """Add the equations of the new buses. Those of the others already fix their angles.

        (K1)  reduced susceptance matrix @ angles == spread @ injections
        """
        grid = self._grid
        angles = self.angles[t]
        needed = nodes_to_keep(grid.equations, buses)
        new = needed[angles[needed] < 0]
        if not len(new):
            return
        angles[new] = self._program.add_columns(len(new), -np.inf)
        kept = np.flatnonzero(angles >= 0)
        reduced, spread = kron_reduce(grid.equations, self._susceptance, kept)
        own = np.searchsorted(kept, new)
        count = len(grid.buses)
        injection = self._coupling.injection[t * count : (t + 1) * count]
        equations = add_matrices(
            reduced[own] @ pick(angles[kept]), -spread[own, :count] @ injection
        )
        self._program.add_rows(equations, 0, 0)
