"""Kron reduction: exact network equations on a few buses (Dörfler and Bullo, 2013)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.topology import Topology


def kron_reduce(
    topology: Topology, susceptance: Floats, kept: Ints
) -> tuple[sp.csr_array, sp.csr_array]:
    """Return (reduced, spread), with ``reduced @ angles[kept] == spread @ injections``.

    The slack buses have angle 0 and must not be among `kept`.
    """
    size = len(topology.attached)
    laplacian = (topology.incidence.T @ sp.diags_array(susceptance) @ topology.incidence).tocsr()
    rest = np.setdiff1d(np.arange(size), np.r_[kept, topology.slack])
    reduced = laplacian[kept][:, kept]
    identity = sp.eye_array(size, format="csr")
    if not len(rest) or not len(kept):
        return reduced, identity[kept]
    border = laplacian[rest][:, kept]
    share = -splu(laplacian[rest][:, rest].tocsc()).solve(border.toarray()).T
    share = sp.csr_array(np.where(np.abs(share) < tolerances.NOISE, 0, share))
    return reduced + share @ border, identity[kept] + share @ identity[rest]
