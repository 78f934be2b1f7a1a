"""Kron reduction: exact network equations on a few nodes (Dörfler and Bullo, 2013)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.equations import Equations


def nodes_to_keep(equations: Equations, wanted: Ints) -> Ints:
    """Return the nodes that need an angle of their own, if the `wanted` ones are to have one."""
    return np.setdiff1d(np.r_[wanted, equations.coupled_nodes], equations.slack)


def kron_reduce(
    equations: Equations, susceptance: Floats, kept: Ints
) -> tuple[sp.csr_array, sp.csr_array]:
    """Return (reduced, spread), with ``reduced @ angles[kept] == spread @ injections at nodes``."""
    incidence = equations.incidence
    laplacian = (incidence.T @ sp.diags_array(susceptance) @ incidence).tocsr()
    rest = np.setdiff1d(np.arange(equations.nodes), np.r_[kept, equations.slack])
    reduced = laplacian[kept][:, kept]
    identity = sp.eye_array(equations.nodes, format="csr")
    if not len(rest) or not len(kept):
        return reduced, identity[kept]
    border = laplacian[rest][:, kept]
    share = -splu(laplacian[rest][:, rest].tocsc()).solve(border.toarray()).T
    share = sp.csr_array(np.where(np.abs(share) < tolerances.NOISE, 0, share))
    return reduced + share @ border, identity[kept] + share @ identity[rest]
