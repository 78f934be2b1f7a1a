"""The grid after a contingency: many as arrays, or one with its factors."""

from dataclasses import dataclass, fields

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.grid.factors import Factors

#: A contingency: the positions of its outages, ascending. Empty for the intact grid.
Key = tuple[int, ...]
#: A contingency, and the position of a snapshot.
State = tuple[Key, int]


@dataclass(frozen=True, eq=False)
class Batch:
    """Contingencies of one size, a row for each. Rows are padded with -1."""

    #: The outages.
    members: Ints
    branches: Ints
    #: The part of each branch that leaves the network equations: 0 for padding and for ties.
    share: Floats
    #: Which lost branches are ties. See `OutagedGrid`.
    ties: Bools
    #: The controls that go to zero.
    controls: Ints
    splits: Bools
    #: Whether some sub-network or island is left out of balance, so that factors cannot judge.
    upsets_balance: Bools

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Batch":
        return Batch(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def takes_one_branch(self) -> Bools:
        """Which contingencies take one branch or one of its circuits, and nothing else."""
        takes_more = np.any(np.hstack([self.branches[:, 1:], self.controls]) >= 0, axis=1)
        return ~takes_more & (self.branches[:, 0] >= 0)

    def outaged(self, row: int, lodf: Floats) -> "OutagedGrid":
        """Return the grid after one contingency, given the factors of its `branches`."""
        is_out = self.share[row] > 0
        return OutagedGrid(
            key=tuple(self.members[row].tolist()),
            lost=self.branches[row, is_out],
            share=self.share[row, is_out],
            lodf=lodf[is_out],
            ties=self.branches[row, self.ties[row]],
            controls=self.controls[row, self.controls[row] >= 0],
        )

    def all_outaged(self, factors: Factors) -> list["OutagedGrid"]:
        """Return the grid after each contingency."""
        lodf: Floats = np.zeros((*self.share.shape, len(factors.limited)))
        if self.share.any():
            lodf = factors.lodf(self.branches, self.share)
        return [self.outaged(row, own) for row, own in enumerate(lodf)]


@dataclass(frozen=True, eq=False)
class OutagedGrid:
    """A change of topology, as a low-rank update of the intact grid.

    It opens elements of the `Equations`: those of a contingency, and any switched after it.
    """

    key: Key
    #: The elements taken out of the equations, and the share of each.
    lost: Ints
    share: Floats
    #: `lost` by limited quantities: the flow gained for each MW that a lost element carried.
    lodf: Floats
    #: Lost branches that join two islands. They stay in the equations, which would be singular
    #: without them, and must carry nothing. Then each island balances.
    ties: Ints
    #: The controls that have failed, and are at zero.
    controls: Ints
    #: The elements that switching has opened. They are among `lost`.
    opened: tuple[int, ...] = ()

    @classmethod
    def intact(cls, quantities: int) -> "OutagedGrid":
        """Return the grid without an outage, which has so many limited quantities."""
        none = np.zeros(0, int)
        return cls((), none, np.zeros(0), np.zeros((0, quantities)), none, none)

    @property
    def size(self) -> int:
        """The number of outages."""
        return len(self.key)

    @property
    def gone(self) -> Ints:
        """The branches of `lost` that keep no circuit."""
        return self.lost[self.share == 1]

    @property
    def remaining(self) -> Floats:
        """The share of each branch that is still in the equations."""
        return 1.0 - np.bincount(self.lost, self.share, self.lodf.shape[1])

    def limits(self, ratings: Floats) -> Floats:
        """Return the limit of each quantity here, from its rating."""
        limits = ratings.copy()
        limits[self.gone] = np.inf
        limits[self.ties] = 0
        return limits
