"""What may be switched after a contingency, and how far the ends of a branch can drift apart.

Each switching action opens an element of the `Equations`, also one that closes a spare circuit.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pypsa_scuc.arrays import Bools, Floats, Ints, distinct_rows, sparse
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.tables import BRANCHES, Asset, Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.options import Security

MOST_OPENINGS = 200_000


def with_spares(tables: Tables, security: Security) -> Tables:
    """Return tables that also have the inactive branches which ``switchable`` names."""
    is_listed = isinstance(security.switchable, str | tuple | list)
    named = set(_named(security.switchable)) if is_listed else set()
    branches = {}
    for c in BRANCHES if named else ():
        table = tables.n.components[c].static
        is_spare = ~table.active.astype(bool) & table.index.isin(
            [x for own, x in named if own == c]
        )
        if tables.period is not None:
            age = tables.period - table.build_year
            is_spare &= (age >= 0) & (age < table.lifetime)
        if is_spare.any():
            branches[c] = table[is_spare | table.index.isin(tables.static(c).index)]
    return replace(tables, branches=branches) if branches else tables


def refuse_joining_spares(grid: Grid) -> None:
    """Refuse spare circuits between sub-networks, each of which has its own balance."""
    spares = np.setdiff1d(grid.equations.spares, grid.planned_out)
    area = grid.topology.area
    refuse(
        grid.branches[spares[area[grid.topology.bus0[spares]] != area[grid.closed_bus1[spares]]]],
        "These spare circuits would join two sub-networks, which closing does not cover",
        "Leave them out of switchable, or let them be out while a planned outage parts the two.",
    )


def _named(given: Any) -> Iterator[Asset]:
    if isinstance(given, list):
        for item in given:
            yield from _named(item)
    elif isinstance(given, tuple):
        yield given[0], str(given[1])
    else:
        yield "Line", str(given)


def candidates(grid: Grid, outaged: OutagedGrid, allowed: Bools, most: int, origin: Ints) -> Ints:
    """Return the elements that switch `allowed` branches, nearest to the buses `origin` first."""
    topology = grid.topology
    equations = grid.equations
    allowed = allowed.copy()
    allowed[grid.planned_out] = False
    closers = equations.closers[allowed[equations.spares]]
    allowed[np.r_[outaged.lost, outaged.ties, equations.spares]] = False
    branches = np.flatnonzero(allowed)
    # A bridge can open only if a spare closes in its place.
    if most == 1 or not len(closers):
        branches = branches[_keep_whole(grid, outaged, branches[:, None])]
    size = len(topology.attached)
    graph = sparse((size, size), (topology.bus0, topology.bus1, 1))
    hops = dijkstra(graph, directed=False, indices=origin, unweighted=True, min_only=True)
    ends = np.sort([hops[topology.bus0[branches]], hops[topology.bus1[branches]]], axis=0)
    return np.r_[closers, branches[np.lexsort(ends[::-1])]]


def openings(grid: Grid, outaged: OutagedGrid, branches: Ints, most: int) -> list[Ints]:
    """Return, for each count up to `most`, the sets of positions in `branches` that may open."""
    count = sum(comb(len(branches), size) for size in range(1, most + 1))
    if count > MOST_OPENINGS:
        raise ValueError(
            f"switching={most} among {len(branches)} branches gives {count:,} choices in a state, "
            f"and at most {MOST_OPENINGS:,} can be tried. Narrow them with switchable."
        )
    sets = []
    for size in range(1, min(most, len(branches)) + 1):
        chosen = np.array(list(combinations(range(len(branches)), size)))
        sets.append(chosen[_keep_whole(grid, outaged, branches[chosen])])
    return [x for x in sets if len(x)]


def switched(grid: Grid, outaged: OutagedGrid, elements: tuple[int, ...]) -> OutagedGrid:
    """Return the grid with further elements open, which must not split it."""
    outaged = _with_ties_of(grid, outaged, np.array(elements))
    lost = np.r_[outaged.lost, elements]
    share = np.r_[outaged.share, np.ones(len(elements))]
    lodf = grid.factors.lodf(lost[None], share[None])[0]
    return replace(outaged, lost=lost, share=share, lodf=lodf, opened=elements)


class AngleSpans:
    """Bounds the angle across an open branch by the closed paths between its ends.

    `length` is the largest angle across each closed branch, infinite for a lost one. With up to
    `most` openings, one of `most` disjoint paths stays closed. None takes an `unsure` branch.
    """

    def __init__(self, grid: Grid, length: Floats, unsure: Ints, most: int) -> None:
        self._topology = topology = grid.topology
        self._bus1 = grid.closed_bus1
        self._length = length + 1e-12
        self._length[unsure] = np.inf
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
        low, high = np.sort([self._topology.bus0, self._bus1], axis=0)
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


def _keep_whole(grid: Grid, outaged: OutagedGrid, sets: Ints) -> Bools:
    """Tell which sets of elements can be opened without cutting off a further bus."""
    is_closer = sets >= len(grid.branches)
    opened = np.where(is_closer, -1, sets)
    closers = np.sort(np.where(is_closer, sets, -1), axis=1)
    first, which = distinct_rows(closers)
    keeps = np.zeros(len(sets), bool)
    for number, own in enumerate(closers[first]):
        rows = which == number
        gone = np.tile(_with_ties_of(grid, outaged, own).gone, (rows.sum(), 1))
        keeps[rows] = ~grid.topology_with(own).disconnects(np.hstack([gone, opened[rows]]))
    return keeps


def _with_ties_of(grid: Grid, outaged: OutagedGrid, elements: Ints) -> OutagedGrid:
    """Return the outage once spares are closed, for the caller to compute its `lodf`.

    A tie is a lost branch that stays in the equations to hold an island. It goes where a spare
    now holds that island.
    """
    topology = grid.topology_with(elements)
    if topology is grid.topology or not len(outaged.ties):
        return outaged
    whole = np.r_[outaged.gone, outaged.ties]
    is_tie = topology.cuts(whole[None])[0][0]
    is_partial = outaged.share < 1
    lost = np.r_[outaged.lost[is_partial], whole[~is_tie]]
    share = np.r_[outaged.share[is_partial], np.ones((~is_tie).sum())]
    return replace(outaged, lost=lost, share=share, ties=whole[is_tie])
