"""The table of limited quantities. Each is a weighted sum of flows, and has a limit in MW.

All arrays of flows, limits and overloads have a column for each entry of this table.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, times
from pypsa_scuc.grid.equations import Equations
from pypsa_scuc.grid.tables import Asset


@dataclass(frozen=True, eq=False)
class FlowSums:
    """Weighted sums of flows that have an upper limit. A lower limit is one on minus the sum."""

    names: list[Asset]
    #: -1 where the weights and limits are turned in that way, else 1.
    sign: Floats
    #: Sums by branches, and by active links.
    on_branches: sp.csr_array
    on_links: sp.csr_array
    #: Snapshots by sums: the MW without and after an outage, and the price per MWh of an overload.
    normal: Floats
    emergency: Floats
    overload_cost: Floats

    @classmethod
    def none(cls, snapshots: int, branches: int) -> "FlowSums":
        """Return no sums."""
        empty = np.zeros((snapshots, 0))
        return cls([], np.zeros(0), sparse((0, branches)), sparse((0, 0)), empty, empty, empty)


class LimitedQuantities:
    """The flow on each element of the `Equations`, and then the `FlowSums`.

    A flow is limited in both directions, and a sum from above only. The elements that only
    cancel a branch have no limit.

    Attributes
    ----------
    branches, one_sided
        Where the entries of the branches are, and those of the sums.
    on_elements, on_links
        The weights: quantities by elements, and quantities by active links.
    """

    def __init__(self, branches: pd.MultiIndex, equations: Equations, sums: FlowSums) -> None:
        elements = len(equations)
        self.sums = sums
        self.branches = slice(0, len(branches))
        self.one_sided = slice(elements, elements + len(sums.names))
        self.names = branches[equations.branch]
        if sums.names:
            self.names = self.names.append(pd.MultiIndex.from_tuples(sums.names))
        self.sign = np.r_[np.ones(elements), sums.sign]
        each = np.arange(elements)
        # A spare's flow is the sum of its two elements, which is 0 while it is open.
        flows = sparse(
            (elements, elements), (each, each, 1), (equations.spares, equations.closers, 1)
        )
        self.on_elements = sp.vstack([flows, sums.on_branches @ flows[self.branches]], format="csr")
        no_links = sparse((elements, sums.on_links.shape[1]))
        self.on_links = sp.vstack([no_links, sums.on_links], format="csr")

    def during(self, snapshots: Ints, is_absent: Bools) -> "LimitedQuantities":
        """Return the table of some snapshots, in which some elements count 0."""
        part = copy(self)
        part.on_elements = (self.on_elements @ sp.diags_array(1.0 - is_absent)).tocsr()
        by_snapshot = ("normal", "emergency", "overload_cost")
        part.sums = replace(self.sums, **{x: getattr(self.sums, x)[snapshots] for x in by_snapshot})
        return part

    def __len__(self) -> int:
        return len(self.sign)

    def padded(self, of_branches: np.ndarray, fill: float, of_sums: Any = None) -> np.ndarray:
        """Extend the last axis from the branches to all quantities."""
        if of_branches.shape[-1] == len(self):
            return of_branches
        values = np.full((*of_branches.shape[:-1], len(self)), fill, of_branches.dtype)
        values[..., self.branches] = of_branches
        if of_sums is not None:
            values[..., self.one_sided] = of_sums
        return values

    def is_one_sided(self, quantities: Ints) -> Bools:
        """Tell which of some quantities are limited from above only."""
        return (self.one_sided.start <= quantities) & (quantities < self.one_sided.stop)

    def direction(self, values: Floats, quantities: Ints) -> Floats:
        """Return 1 where it is the upper limit that a value comes near, and -1 for the lower."""
        return np.where(np.signbit(values) & ~self.is_one_sided(quantities), -1.0, 1.0)

    def magnitude(self, values: Floats) -> Floats:
        """Return what must stay below the limits. The last axis starts with the quantities."""
        magnitude = np.abs(values)
        magnitude[..., self.one_sided] = values[..., self.one_sided]
        return magnitude


def share_of(limits: Floats, share: float) -> Floats:
    """Return a level near each limit, on its allowed side: 0.9 gives 90 of 100, -110 of -100."""
    return times(np.where(limits < 0, 2 - share, share), limits)
