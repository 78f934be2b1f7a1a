"""Many sets of lost branches at once, as low-rank updates that any flows can be tested against."""

from collections.abc import Iterator

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, distinct_rows, sparse
from pypsa_scuc.grid.factors import low_rank_update
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import Batch, OutagedGrid
from pypsa_scuc.screening.single_outages import CHUNK


class BranchSets:
    """The contingencies of a batch, grouped by the islands that they leave."""

    def __init__(self, batch: Batch, grid: Grid) -> None:
        self.batch = batch
        self._grid = grid
        self._factors = factors = grid.factors
        branches, position = np.unique(batch.branches, return_inverse=True)
        #: The flows for a transfer around each branch that is ever lost, and which row of that
        #: each branch of the batch has.
        self._transfers = factors.transfers(branches)
        self._position = position.reshape(batch.branches.shape)
        among = self._transfers[self._position[:, :, None], batch.branches[:, None, :]]
        self._inverse, self._is_regular = low_rank_update(
            among, batch.share, 1e2 * tolerances.NEAR_SINGULAR
        )
        self._magnitude = np.abs(self._transfers)
        whole = np.setdiff1d(branches, batch.branches[(batch.share > 0) & (batch.share < 1)])
        self._magnitude[np.searchsorted(branches, whole), whole] = 0
        #: The island of each bus, and the rows of the batch that lead to it.
        self.groups = list(self._by_islands())

    def outaged(self, row: int) -> OutagedGrid:
        """Return the grid after one row of the batch."""
        transfers = self._transfers[self._position[[row]]]
        lodf = self._factors.lodf(self.batch.branches[[row]], self.batch.share[[row]], transfers)
        return self.batch.outaged(row, lodf[0])

    def excess(self, flows: Floats, limit: Floats, rows: Ints) -> Floats:
        """Return the largest overload for each row of intact `flows` after each of `rows`.

        It is 0 wherever there is none. The injections must balance in each island.
        """
        lost = self.batch.branches[rows]
        position = self._position[rows]
        bypass = np.einsum("gns,nst->gnt", flows[:, lost], self._inverse[rows])
        room = limit + tolerances.ENFORCE / 10 - self._grid.limited.magnitude(flows)
        is_unclear = np.ones(bypass.shape[:2], bool)
        if len(rows) > len(self._transfers) / 2:
            # The largest share of any branch's room that 1 MW around each lost branch takes.
            strain = np.array([(self._magnitude / np.maximum(x, 1e-30)).max(1) for x in room])
            is_unclear = (np.abs(bypass) * strain[:, position]).sum(2) > 1
            is_unclear |= (room < 0).any(1, keepdims=True)
        found = np.zeros(is_unclear.shape)
        pairs = np.array(np.nonzero(is_unclear))
        step = max(1, CHUNK // flows.shape[1])
        for start in range(0, pairs.shape[1], step):
            case, row = pairs[:, start : start + step]
            after = self._gained(bypass[case, row], position[row])
            after += flows[case]
            whole = np.nonzero(self.batch.share[rows[row]] == 1)
            after[whole[0], lost[row][whole]] = 0
            after = self._grid.limited.magnitude(after)
            after -= limit
            found[case, row] = after.max(1)
        found[:, ~self._is_regular[rows]] = np.inf
        return found

    def _gained(self, bypass: Floats, position: Ints) -> Floats:
        """Return the flows that each row of transfers causes."""
        if len(bypass) < 200:
            return np.einsum("ps,psl->pl", bypass, self._transfers[position])
        each = np.arange(len(bypass))[:, None]
        return sparse((len(each), len(self._transfers)), (each, position, bypass)) @ self._transfers

    def _by_islands(self) -> Iterator[tuple[Ints, Ints]]:
        topology = self._grid.topology
        if not self.batch.splits.all():
            yield topology.area, np.flatnonzero(~self.batch.splits)
        splitting = self.batch[self.batch.splits]
        gone = np.where((splitting.share == 1) | splitting.ties, splitting.branches, -1)
        cuts = np.sort(np.where(topology.in_a_cut(gone), gone, -1), axis=1)
        first, which = distinct_rows(cuts)
        for number, cut in enumerate(cuts[first]):
            closed = ~np.isin(np.arange(len(topology.bus0)), cut)
            yield topology.islands(closed), np.flatnonzero(self.batch.splits)[which == number]
