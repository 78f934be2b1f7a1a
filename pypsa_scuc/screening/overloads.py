"""A table of flows and their limits, which also says how each flow comes about."""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, rank_within, sparse
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.grid.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Overloads:
    """One limited quantity in one state for each entry, in MW.

    The flow is the quantity in the intact grid, plus `factor` times what `lost` carried. `lost`
    counts the quantities, and after them the controls.
    """

    #: The outages of the contingency, padded with -1: nothing else for the intact grid.
    members: Ints
    snapshot: Ints
    quantity: Ints
    #: 1 if the upper limit is meant, and -1 for the lower one.
    direction: Floats
    flow: Floats
    limit: Floats
    lost: Ints
    factor: Floats

    def __len__(self) -> int:
        return len(self.quantity)

    def __getitem__(self, rows: Ints | Bools) -> "Overloads":
        return Overloads(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def intact(
        cls, snapshot: Ints, quantity: Ints, direction: Floats, flow: Floats, limit: Floats
    ) -> "Overloads":
        """Return entries for the grid without an outage."""
        none = np.full((len(quantity), 1), -1)
        return cls(none, snapshot, quantity, direction, flow, limit, none, np.zeros(none.shape))

    @classmethod
    def scheduled(cls, schedule: Schedule, where: Bools) -> "Overloads":
        """Return some flows of a schedule, with their normal limits."""
        snapshot, quantity = np.nonzero(where)
        flow = schedule.flows[where]
        direction = schedule.limited.direction(flow, quantity)
        return cls.intact(snapshot, quantity, direction, flow, schedule.normal[where])

    @classmethod
    def join(cls, parts: list["Overloads"]) -> "Overloads":
        """Return the entries of all parts."""
        if not parts:
            return cls.intact(*np.zeros((2, 0), int), *np.zeros((3, 0)))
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
        return self.direction * self.flow - self.limit

    @property
    def size(self) -> Ints:
        """The number of outages, 0 for the intact grid."""
        return (self.members >= 0).sum(1)

    def in_both_directions(self, limited: LimitedQuantities) -> "Overloads":
        """Return these entries, each followed by that of its opposite limit if it has one."""
        both = self[np.arange(len(self)).repeat(2)]
        turn = np.resize([1.0, -1.0], len(both))
        both = replace(both, direction=turn * both.direction)
        return both[(turn > 0) | ~limited.is_one_sided(both.quantity)]

    def weights(self, width: int) -> sp.csr_array:
        """Return the matrix from the scheduled flows and controls to the magnitude of these."""
        each = np.arange(len(self))
        return sparse(
            (len(self), width),
            (each, self.quantity, self.direction),
            (each[:, None], self.lost, self.direction[:, None] * self.factor),
        )

    def keys(self) -> list[tuple[int, ...]]:
        """Return what identifies each entry: snapshot, quantity, direction and outages."""
        table = np.column_stack([self.snapshot, self.quantity, self.direction < 0, self.members])
        return [tuple(row[: 3 + size]) for row, size in zip(table.tolist(), self.size.tolist())]

    def worst_of_each_quantity(self) -> "Overloads":
        """Keep the worst contingency for each quantity and snapshot."""
        pair = self.snapshot * (self.quantity.max(initial=0) + 1) + self.quantity
        excess = self.excess
        worst = np.full(pair.max(initial=0) + 1, -np.inf)
        np.maximum.at(worst, pair, excess)
        tied = np.flatnonzero(excess == worst[pair])
        return self[tied[rank_within(pair[tied], excess[tied]) == 0]]

    def worst_of_each_snapshot(self, most: int) -> "Overloads":
        """Keep the `most` largest overloads in each snapshot."""
        return self[rank_within(self.snapshot, self.excess) < most]
