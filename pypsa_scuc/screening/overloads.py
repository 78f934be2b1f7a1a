"""A table of flows and their limits, which also says how each flow comes about."""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, rank_within, sparse


@dataclass(frozen=True, eq=False)
class Overloads:
    """One branch in one state for each entry, in MW.

    The flow is the branch's own in the intact grid, plus `factor` times what `lost` carried.
    `lost` counts the branches, and after them the controls.
    """

    #: The outages of the contingency, padded with -1: nothing else for the intact grid.
    members: Ints
    snapshot: Ints
    branch: Ints
    flow: Floats
    limit: Floats
    lost: Ints
    factor: Floats

    def __len__(self) -> int:
        return len(self.branch)

    def __getitem__(self, rows: Ints | Bools) -> "Overloads":
        return Overloads(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def intact(cls, snapshot: Ints, branch: Ints, flow: Floats, limit: Floats) -> "Overloads":
        """Return entries for the grid without an outage."""
        none = np.full((len(branch), 1), -1)
        return cls(none, snapshot, branch, flow, limit, none, np.zeros(none.shape))

    @classmethod
    def join(cls, parts: list["Overloads"]) -> "Overloads":
        """Return the entries of all parts."""
        if not parts:
            return cls.intact(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))
        columns = []
        for field in fields(cls):
            arrays = [getattr(part, field.name) for part in parts]
            if arrays[0].ndim == 2:
                width = max(x.shape[1] for x in arrays)
                fill = -(field.name != "factor")
                arrays = [
                    np.hstack([x, np.full((len(x), width - x.shape[1]), fill)]) for x in arrays
                ]
            columns.append(np.concatenate(arrays))
        return cls(*columns)

    @property
    def excess(self) -> Floats:
        """MW above the limit."""
        return np.abs(self.flow) - self.limit

    @property
    def size(self) -> Ints:
        """The number of outages, 0 for the intact grid."""
        return (self.members >= 0).sum(1)

    @property
    def direction(self) -> Floats:
        """1 for a flow from bus0 to bus1, else -1."""
        return np.where(np.signbit(self.flow), -1.0, 1.0)

    def weights(self, width: int) -> sp.csr_array:
        """Return the matrix from the scheduled flows and controls to the magnitude of these."""
        each = np.arange(len(self))
        return sparse(
            (len(self), width),
            (each, self.branch, self.direction),
            (each[:, None], self.lost, self.direction[:, None] * self.factor),
        )

    def keys(self) -> list[tuple[int, ...]]:
        """Return what identifies each entry: snapshot, branch, direction and outages."""
        table = np.column_stack([self.snapshot, self.branch, self.flow < 0, self.members])
        return [tuple(row[: 3 + size]) for row, size in zip(table.tolist(), self.size.tolist())]

    def worst_of_each_branch(self) -> "Overloads":
        """Keep the worst contingency for each branch and snapshot."""
        pair = self.snapshot * (self.branch.max(initial=0) + 1) + self.branch
        excess = self.excess
        worst = np.full(pair.max(initial=0) + 1, -np.inf)
        np.maximum.at(worst, pair, excess)
        tied = np.flatnonzero(excess == worst[pair])
        return self[tied[rank_within(pair[tied], excess[tied]) == 0]]

    def worst_of_each_snapshot(self, most: int) -> "Overloads":
        """Keep the `most` largest overloads in each snapshot."""
        return self[rank_within(self.snapshot, self.excess) < most]
