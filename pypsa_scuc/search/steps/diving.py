"""A schedule by a dive: round a few units, solve the small LP again, and repeat."""

from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.search.small_lp import Node, SmallLp
from pypsa_scuc.search.step import Step


class Diving(Step):
    """Rounds first the units whose minimum output is most in doubt."""

    def run(self) -> None:
        """Dive once around the LP's solution."""
        self.dive(self.root.neighbourhood.lp)

    def dive(
        self,
        lp: SmallLp,
        priority: Floats | float = 1.0,
        cutoff: float = inf,
        rough_gap: float = 0.0,
    ) -> None:
        """Offer the schedule at the end of a dive, unless that costs more than the `cutoff`.

        `priority` weighs each unit. A `rough_gap` takes the place of the gap asked for, in a dive
        from an LP that still lacks many rows.
        """
        self._lp = lp
        self._is_rough = rough_gap > 0
        self._remedies_left = self.tuning.most_remedies
        self._weigh_units(priority)
        program = self.search.program
        size = max(abs(program.value(self.root.relaxed.values)), 1)
        self._gap = max(rough_gap, self.bounds.gap, DEFAULT_GAP) * size
        node = lp.solve(program.lower, program.upper)
        if node is None:
            return
        # Only around the finished LP's own solution is there no other unit that would pay.
        if self._is_rough or cutoff < inf:
            node = self._widened(node)
        self._start = self._widened_at = node.cost
        node = self._whole(node, cutoff)
        if node:
            self.search.solve_dispatch(node.values, stage="dive")

    def _weigh_units(self, priority: Floats | float) -> None:
        neighbourhood = self.root.neighbourhood
        status = neighbourhood.status
        self._integers = np.flatnonzero(self.search.commitment)
        #: For each column: the unit whose status it is, or else a negative number of its own.
        self._unit = -1 - np.arange(self.search.program.columns)
        self._unit[status] = np.arange(status.shape[1])
        self._weight = np.zeros(len(self._unit))
        # A unit without a minimum output still has costs for being on.
        self._weight[status] = priority * (neighbourhood.least + neighbourhood.most / 10)

    def _whole(self, node: Node | None, cutoff: float) -> Node | None:
        """Round until no integer is in doubt, and the flows are as the small LP counts them."""
        tuning = self.tuning
        count = 1
        corrections = 0
        while node:
            if node.cost - self._widened_at > self._noticeable(node):
                node = self._widened(node)
            if node.cost > cutoff:
                return None
            if len(self._doubtful(node)):
                node, count = self._rounded(self._lp.corrected(node, tuning.drift), count)
                continue
            # Screening here is far cheaper than a dispatch that meets new limits.
            if self.search.find_rows(node.values):
                corrected = self._lp.widened(node, units=0)
            else:
                corrected = self._lp.corrected(node, tuning.final_drift)
            corrections += 1
            if corrected is node or corrections > tuning.final_corrections:
                return node
            node = corrected
        return None

    def _scale(self, node: Node) -> float:
        """Return the gap as a cost, or what the dive has lost so far if that is more."""
        return max(self._gap, node.cost - self._start)

    def _noticeable(self, node: Node) -> float:
        return self.tuning.noticeable_rise * self._scale(node)

    def _widened(self, node: Node) -> Node:
        """Let the small LP catch up with the flows and the prices, while that changes the cost."""
        for _ in range(self.tuning.widenings_in_a_row):
            before = node.cost
            self.search.find_rows(node.values)
            node = self._lp.widened(node, self.tuning.units_freed_at_once)
            if self._is_rough or abs(before - node.cost) < self.tuning.noticeable_rise * self._gap:
                break
        self._widened_at = node.cost
        return node

    def _rounded(self, node: Node, count: int) -> tuple[Node | None, int]:
        """Try to round `count` units. Return the next node, and the count to try there."""
        doubtful = self._doubtful(node)
        if not len(doubtful):
            return node, count
        x = node.values[doubtful]
        unit = np.unique(self._unit[doubtful], return_inverse=True)[1]
        count = min(count, 1 + int(self.tuning.rounded_at_once * unit.max()))
        chosen = doubtful[_largest(unit, np.abs(x - x.round()) * self._weight[doubtful], x, count)]
        cheap = node.cost + count * self.tuning.cheap_rounding * self._scale(node)
        if count > 1:
            nearest = self._lp.solve(*node.with_fixed(chosen, node.values[chosen].round()), cheap)
            return (nearest, 2 * count) if nearest else (node, 1)
        # A unit's ramps may allow neither way in all these snapshots.
        best = self._either_way(node, chosen, cheap) or self._either_way(node, chosen[:1], cheap)
        return best, 2 if best and best.cost <= cheap else 1

    def _either_way(self, node: Node, columns: Ints, cheap: float) -> Node | None:
        """Round some columns to the nearest value if that is `cheap`, and else the cheaper way."""
        x = node.values[columns]
        near_way = node.with_fixed(columns, x.round())
        far_way = node.with_fixed(columns, np.floor(x) + np.ceil(x) - x.round())
        # A very dear way takes many pivots, so it waits until the other has been tried.
        nearest = self._lp.solve(*near_way, node.cost + self._gap)
        if nearest and nearest.cost <= cheap:
            return nearest
        other = self._lp.solve(*far_way, nearest.cost if nearest else inf)
        is_fine = node.cost + self._noticeable(node)
        if not nearest and not (other and other.cost <= is_fine):
            nearest = self._lp.solve(*near_way)
        best = min(filter(None, [nearest, other]), key=lambda y: y.cost, default=None)
        if not (best and nearest and best.cost > is_fine and self._remedies_left):
            return best
        self._remedies_left -= 1
        return self._lp.remedied(columns, nearest, nearest.cost - node.cost, best)

    def _doubtful(self, node: Node) -> Ints:
        x = node.values[self._integers]
        return self._integers[np.abs(x - x.round()) > tolerances.INTEGRAL]


def _largest(unit: Ints, power: Floats, values: Floats, count: int) -> Bools:
    """Mark the highest values of each of the `count` units with the most MW in doubt."""
    highest = np.full(unit.max() + 1, -inf)
    np.maximum.at(highest, unit, values)
    largest = np.argsort(-np.bincount(unit, power), kind="stable")[:count]
    return np.isin(unit, largest) & (values > highest[unit] - tolerances.INTEGRAL)


STEP = Diving
