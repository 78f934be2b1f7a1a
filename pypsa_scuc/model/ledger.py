"""What the optional parts of the unit model add to the results."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.model.level_rows import MergedLevelRows
from pypsa_scuc.solvers.program import Program, add_columns


@dataclass(eq=False)
class Ledger:
    """Arrays are snapshots by active assets, with -1 where there is no column or row."""

    #: The columns whose cost is reported apart, by kind.
    costs: dict[str, list[Ints]] = field(default_factory=lambda: defaultdict(list))
    #: The columns to store as time series, by component and attribute.
    series: dict[tuple[str, str], Ints] = field(default_factory=dict)
    #: What a unit of a column counts in such a series, where that is not 1.
    scales: dict[tuple[str, str], Floats] = field(default_factory=dict)
    #: For each reserve requirement: its position, its rows, and the share of each bus's load.
    requirements: list[tuple[int, Ints, Ints, Floats]] = field(default_factory=list)
    #: The revenue of each snapshot if all valued load were served, which the master leaves out.
    revenue: Floats = field(default_factory=lambda: np.zeros(0))
    #: What else the master's objective has too much in each snapshot, in a redispatch.
    offset: Floats = field(default_factory=lambda: np.zeros(0))
    #: The storage levels that the master leaves out.
    levels: MergedLevelRows | None = None

    @property
    def constant(self) -> float:
        """What the objective has less than the master's."""
        return float(self.revenue.sum() + self.offset.sum())

    def add_columns(
        self,
        program: Program,
        kind: str,
        where: Bools,
        cost: Floats,
        upper: Floats | float = np.inf,
    ) -> Ints:
        """Add a column for each true entry, whose cost counts as this kind."""
        columns = add_columns(program, where, upper, cost)
        self.costs[kind].append(columns)
        return columns
