"""Flows and their sensitivities, from one sparse factorisation."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import listing

#: Right-hand sides for one solve: SuperLU slows down once they leave the cache.
_BLOCK = 32


class Factors:
    """The DC network equations. Sub-networks are the blocks of one block-diagonal matrix."""

    def __init__(self, topology: Topology, susceptance: Floats, names: pd.Index) -> None:
        self.topology = topology
        self.susceptance = susceptance
        self._names = names
        free = np.ones(len(topology.attached))
        free[topology.slack] = 0
        # Grounding the slack buses by a 1 on the diagonal keeps all arrays in bus order.
        self._ends = (topology.incidence @ sp.diags_array(free)).tocsr()
        self._to_flow = (sp.diags_array(susceptance) @ self._ends).tocsr()
        self._free = free
        laplacian = (self._ends.T @ self._to_flow + sp.diags_array(1 - free)).tocsc()
        try:
            self._lu = splu(laplacian, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise ValueError(
                "The flows have no unique solution, because the negative reactances of "
                f"{listing(names[susceptance < 0])} cancel the others around a loop, in the intact "
                "grid or after an outage. Merge each with the branch that it compensates."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        # A factorisation cannot be pickled, and is quick to repeat.
        return Factors, (self.topology, self.susceptance, self._names)

    def angles(self, injection: Floats, phase_shift: Floats) -> Floats:
        """Return snapshots-by-buses voltage angles in radians, 0 at the slack buses."""
        pushed = (phase_shift * self.susceptance) @ self._ends
        return self._solve(injection * self._free + pushed)

    def flows(self, injection: Floats, phase_shift: Floats | None = None) -> Floats:
        """Return the flows in MW for each row of bus injections; slack buses take the rest."""
        if phase_shift is None:
            return (self._to_flow @ self._solve(injection * self._free).T).T
        angles = self.angles(injection, phase_shift)
        return (self._to_flow @ angles.T).T - phase_shift * self.susceptance

    def ptdf(self, weights: sp.csr_array) -> Floats:
        """Return how each weighted sum of flows changes with an injection at each bus."""
        return self._solve((weights @ self._to_flow).toarray())

    def transfers(self, branches: Ints) -> Floats:
        """Return, for 1 MW sent between the ends of each given branch, the flow on all."""
        return (self._to_flow @ self._solve(self._ends[branches].toarray()).T).T

    def transfers_onto(self, branches: Ints) -> Floats:
        """Return the flow on each given branch, for 1 MW sent between the ends of any."""
        return (self._ends @ self._solve(self._to_flow[branches].toarray()).T).T

    def lodf(self, lost: Ints, share: Floats, transfers: Floats | None = None) -> Floats:
        """Return generalised line outage distribution factors.

        Parameters
        ----------
        lost, share
            Contingencies by members: the branches, and the share of each that is lost. A
            share of 0 pads a row. No row may split the grid.
        transfers
            ``self.transfers`` of `lost`, if at hand.

        Returns
        -------
        Contingencies by members by branches: the flow gained for each MW on the member before
        the outage. A branch that keeps circuits is scaled up to its full size, so that its
        rating still applies. One that is lost whole ends at 0.
        """
        size = lost.shape[1]
        if transfers is None:
            unique, back = np.unique(lost, return_inverse=True)
            transfers = self.transfers(unique)[back.reshape(lost.shape)]
        moved = transfers * share[:, :, None]
        update = np.eye(size) - np.take_along_axis(moved, lost[:, None, :], axis=2)
        regular = np.abs(np.linalg.det(update)) > tolerances.NEAR_SINGULAR
        update[~regular] = np.eye(size)
        factors = moved / update if size == 1 else np.linalg.inv(update) @ moved
        for row in np.flatnonzero(~regular):
            factors[row] = self._lodf_afresh(lost[row], share[row])
        case, member = np.nonzero(share == 1)
        factors[case, :, lost[case, member]] = 0
        factors[case, member, lost[case, member]] = -1
        return factors

    def _lodf_afresh(self, lost: Ints, share: Floats) -> Floats:
        left = self.susceptance.copy()
        left[lost[share > 0]] *= 1 - share[share > 0]
        after = Factors(self.topology, left, self._names)
        angles = after._solve(self._ends[lost].toarray())
        return (self._to_flow @ angles.T).T * share[:, None]

    def _solve(self, rows: Floats) -> Floats:
        solved = np.empty(rows.shape)
        for start in range(0, len(rows), _BLOCK):
            solved[start : start + _BLOCK] = self._lu.solve(rows[start : start + _BLOCK].T).T
        return solved
