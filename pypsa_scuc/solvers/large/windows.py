"""An LP that is cut into windows of snapshots at a point, so that the windows are solved apart."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse
from pypsa_scuc.solvers.large.lp import Lp


def cut_into_windows(lp: Lp, point: Floats, window: Ints) -> tuple[Lp, Bools]:
    """Append a row for each window's share of a row that joins several; mark the rows so replaced.

        terms of the row in the window == their value at the point

    `window` numbers the columns. Those with -1 are held, or are sums within one snapshot.
    """
    entries = lp.matrix.tocoo()
    counts = window[entries.col] >= 0
    row = entries.row[counts].astype(int)
    column = entries.col[counts]
    windows = window.max() + 1
    pairs, share = np.unique(row * windows + window[column], return_inverse=True)
    row_of_share = pairs // windows
    joins = np.bincount(row_of_share, minlength=entries.shape[0]) > 1
    shares = sparse((len(pairs), len(point)), (share, column, entries.data[counts]))
    shares = shares[joins[row_of_share]]
    sides = np.hstack([lp.sides, [shares @ point] * 2])
    return replace(lp, matrix=sp.vstack([lp.matrix, shares], "csr"), sides=sides), joins
