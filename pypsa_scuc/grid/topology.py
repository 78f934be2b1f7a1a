"""Which outages split the grid, decided on the graph alone."""

from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pypsa_scuc.arrays import Bools, Ints, sparse

#: Above this many branches, trying every subset is slower than searching the graph.
_MOST_FOR_LABELS = 5
#: The positions of some branches, or of some buses.
Members = tuple[int, ...]


class Topology:
    """The graph of buses and branches. A spare circuit ends where it starts, and so joins nothing.

    Attributes
    ----------
    area : the sub-network of each bus
    slack : the first bus of each sub-network
    attached : whether anything but branches is connected to each bus
    """

    def __init__(self, bus0: Ints, bus1: Ints, attached: Bools) -> None:
        self.bus0 = bus0
        self.bus1 = bus1
        self.attached = attached
        self.area = self.islands(np.ones(len(bus0), bool))
        self.slack = np.unique(self.area, return_index=True)[1]
        self._known: dict[tuple[Members, Members], tuple[Members, bool]] = {}

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Branches by buses: 1 at `bus0` and -1 at `bus1`."""
        each = np.arange(len(self.bus0))
        return sparse((len(each), len(self.attached)), (each, self.bus0, 1), (each, self.bus1, -1))

    def islands(self, closed: Bools) -> Ints:
        """Return the island of each bus when only the `closed` branches are in service."""
        size = len(self.attached)
        graph = sparse((size, size), (self.bus0[closed], self.bus1[closed], 1))
        return connected_components(graph, directed=False)[1]

    def cuts(self, lost: Ints, dead: Ints | None = None) -> tuple[Bools, Bools]:
        """Find out how sets of lost branches break the grid up.

        Parameters
        ----------
        lost
            One set in each row, padded with -1.
        dead
            Likewise, the buses that go with each set, and all that is attached to them.

        Returns
        -------
        ties
            Like `lost`: a fewest branches that would hold the pieces together. Left in the
            network equations they keep them regular, and carry the imbalance of the islands.
        splits
            For each row, whether buses with something attached are parted from each other.
        """
        ties = np.zeros(lost.shape, bool)
        splits = np.zeros(len(lost), bool)
        label, parts_assets = self._cycle_labels
        involved = self.in_a_cut(lost)
        only_bridges = (~involved | (label[lost] == 0)).all(1)
        dead = np.zeros((len(lost), 0), int) if dead is None else dead
        only_bridges &= (dead < 0).all(1)
        ties[only_bridges] = involved[only_bridges]
        splits[only_bridges] = (involved & parts_assets[lost])[only_bridges].any(1)
        for row in np.flatnonzero(~only_bridges):
            cut = tuple(sorted(lost[row, involved[row]].tolist()))
            kept, splits[row] = self._search(cut, tuple(dead[row, dead[row] >= 0].tolist()))
            ties[row] = [branch in kept for branch in lost[row].tolist()]
        return ties, splits

    def disconnects(self, lost: Ints) -> Bools:
        """Tell for each row of branches whether its loss cuts off any bus at all."""
        if lost.shape[1] > _MOST_FOR_LABELS:
            return np.asarray(self.cuts(lost)[0].any(1))
        return np.asarray(self.in_a_cut(lost).any(1))

    def in_a_cut(self, lost: Ints) -> Bools:
        """Mark the branches that may be part of a cut within their row."""
        if lost.shape[1] > _MOST_FOR_LABELS:
            return lost >= 0
        label = self._cycle_labels[0]
        involved = np.zeros(lost.shape, bool)
        for size in range(1, lost.shape[1] + 1):
            for subset in map(list, combinations(range(lost.shape[1]), size)):
                cancels = np.bitwise_xor.reduce(label[lost[:, subset]], axis=1) == 0
                involved[:, subset] |= (cancels & (lost[:, subset] >= 0).all(1))[:, None]
        return involved

    def _search(self, lost: Members, dead: Members) -> tuple[Members, bool]:
        if (lost, dead) not in self._known:
            closed = np.ones(len(self.bus0), bool)
            closed[list(lost)] = False
            island = self.islands(closed)
            attached = self.attached.copy()
            attached[list(dead)] = False
            splits = len(np.unique(island[attached])) > len(np.unique(self.area[attached]))
            kept = []
            for branch in lost:
                one, other = island[self.bus0[branch]], island[self.bus1[branch]]
                if one != other:
                    kept.append(branch)
                    island[island == other] = one
            self._known[lost, dead] = tuple(kept), splits
        return self._known[lost, dead]

    @cached_property
    def _cycle_labels(self) -> tuple[Ints, Bools]:
        """Label branches so that the labels of every cut cancel under XOR.

        Each branch outside a spanning tree gets a random label, and passes it to the tree
        branches on its cycle. A bridge lies on no cycle and gets 0. Any other set cancels
        with a chance of 2^-63. Also returns which bridges have assets on both sides.
        """
        size = len(self.attached)
        count = len(self.bus0)
        edges = (self.bus0, self.bus1, 1), (size, self.slack, 1)
        order, parent = breadth_first_order(sparse((size + 1, size + 1), *edges), size, False)
        upward = np.full(size + 1, -1)
        for child, other in ((self.bus0, self.bus1), (self.bus1, self.bus0)):
            to_parent = np.flatnonzero(parent[child] == other)
            upward[child[to_parent]] = to_parent
        children = np.flatnonzero(upward >= 0)
        label = np.random.default_rng(0).integers(1, 2**63, count + 1)
        label[upward[children]] = 0
        crossing = np.zeros(size + 1, np.int64)
        np.bitwise_xor.at(crossing, self.bus0, label[:count])
        np.bitwise_xor.at(crossing, self.bus1, label[:count])
        below = np.append(self.attached, False).astype(int)
        for bus in order[:0:-1]:
            crossing[parent[bus]] ^= crossing[bus]
            below[parent[bus]] += below[bus]
        label[upward[children]] = crossing[children]
        parts_assets = np.zeros(count + 1, bool)
        whole = below[self.slack[self.area[children]]]
        parts_assets[upward[children]] = (below[children] > 0) & (below[children] < whole)
        return label, parts_assets
