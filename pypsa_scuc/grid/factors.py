"""The limited quantities and their sensitivities, from one sparse factorisation."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.grid.equations import Equations
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.messages import listing

#: Right-hand sides for one solve: SuperLU slows down once they leave the cache.
_BLOCK = 32


def low_rank_update(
    among: Floats, share: Floats, smallest: float = tolerances.NEAR_SINGULAR
) -> tuple[Floats, Bools]:
    """Solve for many changes of topology at once. Each opens a share of a few elements.

    To the rest of the grid, an open element is a closed one with a transfer around it that takes
    all its flow. `among[change, i, j]` is the flow on element j for 1 MW around element i.

    Returns
    -------
    matrices
        For each change, the flows before it times this matrix are the transfers.
    is_regular
        Whether the determinant was above `smallest`. If not, the matrix means nothing.
    """
    identity = np.eye(among.shape[1])
    update = identity - among * share[:, :, None]
    is_regular = np.abs(np.linalg.det(update)) > smallest
    update[~is_regular] = identity
    return np.linalg.inv(update) * share[:, None, :], is_regular


class Factors:
    """The solved network equations. Sub-networks are the blocks of one block-diagonal matrix.

    The flows that the methods return are all limited quantities, without their terms on links.
    """

    def __init__(self, equations: Equations, limited: LimitedQuantities) -> None:
        self.equations = equations
        self.limited = limited
        free = np.ones(equations.nodes)
        free[equations.slack] = 0
        # Grounding the slack buses by a 1 on the diagonal keeps all arrays in bus order.
        self._ends = (equations.incidence @ sp.diags_array(free)).tocsr()
        on_elements = sp.diags_array(equations.susceptance) @ self._ends
        self._to_flow = (limited.on_elements @ on_elements).tocsr()
        self._at_nodes = sp.diags_array(free, shape=(equations.buses, equations.nodes)).tocsr()
        #: Elements by quantities: the identity less the weights. What a transfer takes off an
        #: element it also takes off each sum that counts the element.
        self._bypassed = (sp.eye_array(*limited.on_elements.shape) - limited.on_elements).T.tocsr()
        laplacian = (self._ends.T @ on_elements + sp.diags_array(1 - free)).tocsc()
        try:
            self._lu = splu(laplacian, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            is_negative = equations.susceptance[limited.branches] < 0
            raise ValueError(
                "The flows have no unique solution, because the negative reactances of "
                f"{listing(limited.names[limited.branches][is_negative])} cancel the others around "
                "a loop, in the intact grid or after an outage. Merge each with the branch that it "
                "compensates."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        # A factorisation cannot be pickled, and is quick to repeat.
        return Factors, (self.equations, self.limited)

    def angles(self, injection: Floats, phase_shift: Floats) -> Floats:
        """Return snapshots-by-buses voltage angles in radians, 0 at the slack buses."""
        angles = self._solve(injection @ self._at_nodes + self._pushed(phase_shift) @ self._ends)
        return angles[:, : self.equations.buses]

    def flows(self, injection: Floats, phase_shift: Floats | None = None) -> Floats:
        """Return the flows in MW for each row of bus injections; slack buses take the rest."""
        at_nodes = injection @ self._at_nodes
        if phase_shift is None or not phase_shift.any():
            return (self._to_flow @ self._solve(at_nodes).T).T
        pushed = self._pushed(phase_shift)
        angles = self._solve(at_nodes + pushed @ self._ends)
        return (self._to_flow @ angles.T - self.limited.on_elements @ pushed.T).T

    def ptdf(self, weights: sp.csr_array) -> Floats:
        """Return how each weighted sum of quantities changes with an injection at each bus."""
        return self._solve((weights @ self._to_flow).toarray())[:, : self.equations.buses]

    def transfers(self, elements: Ints) -> Floats:
        """Return, for 1 MW sent around each given element, the flow on all quantities."""
        flows = (self._to_flow @ self._solve(self._ends[elements].toarray()).T).T
        return flows + self._bypassed[elements] if self._bypassed.nnz else flows

    def transfers_onto(self, quantities: Ints) -> Floats:
        """Return the flow on each given quantity, for 1 MW sent around any element."""
        flows = (self._ends @ self._solve(self._to_flow[quantities].toarray()).T).T
        return flows + self._bypassed[:, quantities].T if self._bypassed.nnz else flows

    def bypass_gains(self, weights: sp.csr_array) -> Floats:
        """Return how a sum of quantities changes for 1 MW that is taken off each element.

        That MW is sent around the element, through the rest of the grid.
        """
        by_node = self._solve((weights @ self._to_flow).toarray())[0]
        return self._ends @ by_node - (weights @ self.limited.on_elements).toarray()[0]

    @cached_property
    def own_transfer(self) -> Floats:
        """The share of a transfer between its ends that each element takes."""
        every = np.arange(len(self.equations))
        parts = np.array_split(every, 1 + len(every) // 128)
        return np.concatenate([self.transfers(x)[np.arange(len(x)), x] for x in parts])

    def lodf(self, lost: Ints, share: Floats, transfers: Floats | None = None) -> Floats:
        """Return generalised line outage distribution factors.

        Parameters
        ----------
        lost, share
            Contingencies by members: the elements, and the share of each that is lost. A
            share of 0 pads a row. No row may split the grid.
        transfers
            ``self.transfers`` of `lost`, if at hand.

        Returns
        -------
        Contingencies by members by quantities: the flow gained for each MW on the member before
        the outage. A branch that keeps circuits is scaled up to its full size, so that its
        rating still applies. One that is lost whole ends at 0.
        """
        if transfers is None:
            unique, back = np.unique(lost, return_inverse=True)
            transfers = self.transfers(unique)[back.reshape(lost.shape)]
        among = np.take_along_axis(transfers, lost[:, None, :], axis=2)
        matrices, is_regular = low_rank_update(among, share)
        factors = matrices * transfers if lost.shape[1] == 1 else matrices @ transfers
        for row in np.flatnonzero(~is_regular):
            factors[row] = self._lodf_afresh(lost[row], share[row])
        case, member = np.nonzero(share == 1)
        factors[case, :, lost[case, member]] = 0
        factors[case, member, lost[case, member]] = -1
        return factors

    def _lodf_afresh(self, lost: Ints, share: Floats) -> Floats:
        left = self.equations.susceptance.copy()
        left[lost[share > 0]] *= 1 - share[share > 0]
        after = Factors(replace(self.equations, susceptance=left), self.limited)
        angles = after._solve(self._ends[lost].toarray())
        gained = (self._to_flow @ angles.T).T * share[:, None]
        around = (np.eye(len(lost)) + gained[:, lost]) * share
        return gained + around @ self._bypassed[lost]

    def _pushed(self, phase_shift: Floats) -> Floats:
        """Return the MW that its phase shift takes off each element's flow, at unchanged angles."""
        return phase_shift[:, self.equations.branch] * self.equations.susceptance

    def _solve(self, rows: Floats) -> Floats:
        solved = np.empty(rows.shape)
        for start in range(0, len(rows), _BLOCK):
            solved[start : start + _BLOCK] = self._lu.solve(rows[start : start + _BLOCK].T).T
        return solved
