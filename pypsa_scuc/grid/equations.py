"""The DC network equations, in a form in which every change of topology opens an element.

An element has a susceptance between two nodes. Each branch is one. Two kinds of branch have a
second element, of the opposite susceptance, that cancels the first:

- A spare circuit has it in parallel, so that nothing flows. Opening that element closes the spare.
- A coupler has it in series, through a node of its own, so that no reactance is left.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, sparse
from pypsa_scuc.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class Equations:
    """``flow == susceptance * (angle[start] - angle[end] - shift)``, for each element.

    The elements are the branches, then one for each spare, then one for each coupler. The nodes
    are the buses, then one for each coupler.
    """

    start: Ints
    end: Ints
    #: MW per radian.
    susceptance: Floats
    buses: int
    #: The buses whose angle is 0.
    slack: Ints
    #: Positions among the branches.
    spares: Ints
    couplers: Ints

    @classmethod
    def of(
        cls, topology: Topology, bus1: Ints, susceptance: Floats, spares: Ints, couplers: Ints
    ) -> "Equations":
        """Add the cancelling elements to the branches. `bus1` is their second bus when closed."""
        buses = len(topology.attached)
        own_nodes = buses + np.arange(len(couplers))
        end = bus1.copy()
        end[couplers] = own_nodes
        return cls(
            start=np.r_[topology.bus0, topology.bus0[spares], own_nodes],
            end=np.r_[end, end[spares], bus1[couplers]],
            susceptance=np.r_[susceptance, -susceptance[spares], -susceptance[couplers]],
            buses=buses,
            slack=topology.slack,
            spares=spares,
            couplers=couplers,
        )

    def without(self, branches: Ints) -> "Equations":
        """Return the equations in which some branches end where they start, and join nothing."""
        is_absent = np.isin(self.branch, branches)
        # The node of a coupler must stay tied to one of its buses.
        is_absent[len(self) - len(self.couplers) :] = False
        return replace(self, end=np.where(is_absent, self.start, self.end))

    def __len__(self) -> int:
        return len(self.susceptance)

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.buses + len(self.couplers)

    @property
    def branches(self) -> int:
        """The number of branches."""
        return len(self) - len(self.spares) - len(self.couplers)

    @property
    def closers(self) -> Ints:
        """For each spare, the element whose opening closes it."""
        return self.branches + np.arange(len(self.spares))

    @cached_property
    def branch(self) -> Ints:
        """The branch that each element belongs to."""
        return np.r_[np.arange(self.branches), self.spares, self.couplers]

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Elements by nodes: 1 at the start and -1 at the end."""
        each = np.arange(len(self))
        return sparse((len(self), self.nodes), (each, self.start, 1), (each, self.end, -1))

    @cached_property
    def coupled_nodes(self) -> Ints:
        """The nodes of all couplers. Eliminating one could leave the equations singular."""
        in_series = slice(len(self) - len(self.couplers), None)
        return np.unique(
            np.r_[self.start[self.couplers], self.start[in_series], self.end[in_series]]
        )

    @property
    def flow_coefficient(self) -> Floats:
        """For each branch: 1, or 0 for a coupler, whose flow takes no angle between its buses."""
        return 1.0 - np.bincount(self.couplers, minlength=self.branches)
