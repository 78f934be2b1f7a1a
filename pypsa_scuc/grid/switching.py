"""Which branches may be opened after a contingency, and how far their ends can drift apart."""

from itertools import combinations
from math import comb

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.tables import Asset
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import listing, warn

MOST_OPENINGS = 200_000


def warn_of_open_branches(inactive: list[Asset]) -> None:
    """Warn of switchable branches that are open already."""
    if inactive:
        warn(
            f"switchable names {listing(inactive)}, which are inactive and stay open: switching "
            "only opens branches. Make them active, or leave them out."
        )


def candidates(
    topology: Topology, outaged: OutagedGrid, allowed: Bools, nearest: int | None, origin: Ints
) -> Ints:
    """Return the branches that can open without a split, nearest to the buses `origin` first."""
    allowed = allowed.copy()
    allowed[np.r_[outaged.lost, outaged.ties]] = False
    branches = np.flatnonzero(allowed)
    branches = branches[_keep_whole(topology, outaged, branches[:, None])]
    size = len(topology.attached)
    graph = sparse((size, size), (topology.bus0, topology.bus1, 1))
    hops = dijkstra(graph, directed=False, indices=origin, unweighted=True, min_only=True)
    ends = np.sort([hops[topology.bus0[branches]], hops[topology.bus1[branches]]], axis=0)
    return branches[np.lexsort(ends[::-1])][:nearest]


def openings(topology: Topology, outaged: OutagedGrid, branches: Ints, most: int) -> list[Ints]:
    """Return, for each count up to `most`, the sets of positions in `branches` that may open."""
    count = sum(comb(len(branches), size) for size in range(1, most + 1))
    if count > MOST_OPENINGS:
        raise ValueError(
            f"switching={most} among {len(branches)} branches gives {count:,} choices in a state, "
            f"and at most {MOST_OPENINGS:,} can be tried. Narrow them with switchable."
        )
    sets = [np.arange(len(branches))[:, None]]
    for size in range(2, min(most, len(branches)) + 1):
        chosen = np.array(list(combinations(range(len(branches)), size)))
        sets.append(chosen[_keep_whole(topology, outaged, branches[chosen])])
    return [x for x in sets if len(x)]


class AngleSpans:
    """Bounds the angle across an open branch by the closed paths between its ends.

    `length` is the largest angle across each closed branch, infinite for a lost one. With up to
    `most` openings, one of `most` disjoint paths stays closed.
    """

    def __init__(self, topology: Topology, length: Floats, most: int) -> None:
        self._topology = topology
        self._length = length + 1e-12
        self._most = most
        finite = np.sort(length[np.isfinite(length)])[::-1]
        #: No path is longer than this.
        self.longest = float(finite[: len(topology.attached) - 1].sum())
        self._order = np.argsort(-length)
        self._known: dict[int, float] = {}

    def across(self, branch: int) -> float:
        """Return the bound in radians for one branch."""
        if branch not in self._known:
            self._known[branch] = min(self._by_paths(branch), self.longest)
        return self._known[branch]

    def _by_paths(self, branch: int) -> float:
        size = len(self._topology.attached)
        closed = np.isfinite(self._length)
        closed[branch] = False
        low, high = np.sort([self._topology.bus0, self._topology.bus1], axis=0)
        pair = low.astype(np.int64) * size + high
        for _ in range(self._most):
            # Of parallel branches only the shortest is an edge.
            usable = self._order[closed[self._order]][::-1]
            pairs, first = np.unique(pair[usable], return_index=True)
            edges = usable[first]
            graph = csr_array((self._length[edges], (low[edges], high[edges])), shape=(size, size))
            distance, before = dijkstra(graph, False, low[branch], return_predecessors=True)
            bus = high[branch]
            if not np.isfinite(span := distance[bus]):
                break
            while before[bus] >= 0:
                step = min(bus, before[bus]) * np.int64(size) + max(bus, before[bus])
                closed[edges[np.searchsorted(pairs, step)]] = False
                bus = before[bus]
        return float(span)


def _keep_whole(topology: Topology, outaged: OutagedGrid, opened: Ints) -> Bools:
    return ~topology.disconnects(np.hstack([np.tile(outaged.gone, (len(opened), 1)), opened]))
