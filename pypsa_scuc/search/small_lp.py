"""The LP of a dive. It starts with few columns, and grows as the prices move."""

from dataclasses import dataclass
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints, values_at
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.subprogram import Subprogram
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.inactive_columns import price_in
from pypsa_scuc.solvers.large.lp import Lp
from pypsa_scuc.solvers.large.price_start import PriceStart


@dataclass(frozen=True, eq=False)
class Node:
    """The small LP's optimum within some bounds, in the columns and rows of the master."""

    lower: Floats
    upper: Floats
    values: Floats
    #: The duals of the rows that couple the units, and 0 for the others.
    prices: Floats
    cost: float

    def with_fixed(self, columns: Ints, values: Floats) -> tuple[Floats, Floats]:
        """Return its bounds with some more columns fixed."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[columns] = upper[columns] = values
        return lower, upper


class SmallLp:
    """Starts from the `free` columns around `x`, and the `prices` of the master's LP.

    The rows that couple the units can be missed at a high price. So a poor rounding leaves a
    solution, whose prices show which other units could help.
    """

    def __init__(
        self, search: Search, blocks: Blocks, x: Floats, prices: Floats, free: Bools
    ) -> None:
        self._search = search
        self._whole = whole = search.program
        self._blocks = blocks
        self._tuning = tuning = search.settings.tuning
        self._first_prices = prices
        paid = np.abs(prices[prices != 0])
        dearest = np.abs(np.r_[paid, whole.cost[whole.upper > 1], 1]).max()
        penalty = max(2 * dearest, tuning.least_penalty * np.median(paid) if len(paid) else 0)
        self._small = Subprogram(search, x, prices, blocks.rows, penalty)
        self._free(free, prices)

    @property
    def is_free(self) -> Bools:
        """Which columns of the master it has."""
        return self._small.is_free

    def solve(self, lower: Floats, upper: Floats, cutoff: float = inf) -> Node | None:
        """Return the optimum within some bounds of the master, unless it is above `cutoff`."""
        small = self._small
        solution = self._solver.relaxation_below(*small.narrowed(lower, upper), cutoff)
        self._search.clock.check()
        if solution.values is None or solution.duals is None:
            return None
        duals = np.zeros(self._whole.rows)
        duals[small.rows] = solution.duals
        prices = self._blocks.coupling_duals(duals)
        cost = small.program.value(solution.values)
        return Node(lower, upper, small.expanded(solution.values), prices, cost)

    def corrected(self, node: Node, allowed: float) -> Node:
        """Solve again if the small terms have added up to more MW than `allowed`."""
        if self._small.drift(node.values) <= allowed:
            return node
        self._small.count_at(node.values)
        return self.solve(node.lower, node.upper) or node

    def widened(self, node: Node, units: int) -> Node:
        """Free the columns that would pay, take up the master's new rows, and solve again.

        A status brings rows with it. So only so many `units` get new ones, which save most.
        """
        whole = self._whole
        columns = self._blocks.columns
        block = self._blocks.block
        x = values_at(node.values, np.arange(whole.columns))
        lp = Lp.of(whole)
        wanted = self._blocks.best_response(lp, node.prices)
        if wanted is None:
            return node
        reduced = lp.reduced_costs(node.prices)
        price_in(whole, reduced, self._tuning)
        pays = [reduced > tolerances.DUAL, reduced < -tolerances.DUAL]
        best = np.select(pays, lp.bounds, x)
        best[columns] = wanted
        moves = (np.abs(best - x) > tolerances.INTEGRAL) & ~self.is_free & (whole.inactive_in < 0)
        switches = np.bincount(block, (moves & whole.integer)[columns]) > 0
        change = (best - x)[columns]
        size = 1 + np.bincount(block, np.abs(change))
        saving = np.bincount(block, -reduced[columns] * change) / size
        by_saving = np.flatnonzero(switches)[np.argsort(-saving[switches])]
        moves[columns] &= ~np.isin(block, by_saving[units:])
        # The columns that new rows have brought, such as paid overloads.
        moves[len(node.values) :] = True
        self._small.count_at(node.values)
        self._free(moves, node.prices)
        return self.solve(node.lower, node.upper) or node

    def remedied(self, rounded: Ints, dear: Node, rise: float, best: Node) -> Node:
        """Try to switch another unit, where `rounded` columns have made `dear` cost `rise` more.

        Return the cheapest node, which may be the `best` that is known. In a load pocket, each
        unit that is rounded down hands a few MW on to the next, and the last may be the dearest.
        """
        whole = self._whole
        columns = self._blocks.columns
        block = self._blocks.block
        lp = Lp.of(whole)
        wanted = self._blocks.best_response(lp, dear.prices)
        if wanted is None:
            return best
        usual = lp.reduced_costs(self._first_prices)[columns]
        reduced = lp.reduced_costs(dear.prices)
        change = wanted - dear.values[columns]
        switched = whole.integer[columns] & (np.abs(change) > 0.5)
        # What a unit's move costs at the usual prices, and which share of the rise it leaves.
        loss = np.bincount(block, usual * change).clip(0)
        left = (1 - np.bincount(block, (usual - reduced[columns]) * change) / rise).clip(0)
        at_stake = best.cost - dear.cost + rise
        hoped = np.where(np.bincount(block, switched) > 0, loss + left * at_stake, inf)
        hoped[block[np.isin(columns, rounded)]] = inf
        tried = np.argsort(hoped)[: self._tuning.remedies]
        tried = tried[hoped[tried] < at_stake]
        if not len(tried):
            return best
        free = np.zeros(whole.columns, bool)
        free[columns] = np.isin(block, tried)
        self._free(free, dear.prices)
        for number in tried:
            is_own = block == number
            fixed = is_own & switched
            lower, upper = dear.with_fixed(columns[fixed], wanted[fixed].round())
            # The unit's earlier roundings may not fit its new statuses.
            others = columns[is_own & ~switched]
            lower[others], upper[others] = lp.bounds[:, others]
            node = self.solve(lower, upper, best.cost)
            best = node if node and node.cost < best.cost else best
        return best

    def _free(self, columns: Bools, prices: Floats) -> None:
        """Free some columns, and start anew from `prices`, which mostly beat the last basis."""
        small = self._small
        small.free(columns)
        coupling = np.flatnonzero(~np.isin(small.rows, self._blocks.rows))
        known = values_at(prices, small.rows[coupling])
        search = self._search
        self._solver = PriceStart(small.program, coupling, known, search.settings, search.clock)
