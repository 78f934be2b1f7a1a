"""The subproblem with its network equations written out, for when the outage is a variable.

`statement.py` has these equations solved for one contingency. Here they stay, and an outage only
changes the bounds of columns. So the dual is linear in the choice of outages, and it is formed
by the usual rule of LP duality, with no knowledge of what the columns mean.
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints, add_matrices, pick
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.solvers.program import Program, add_columns, add_rows
from pypsa_scuc.subproblem.statement import Subproblems

#: The dual of a branch's flow equation is a price difference, within 2, less a dual within 1.
FLOW_EQUATION_DUAL = 3.0


@dataclass(frozen=True, eq=False)
class ElasticProgram:
    """``matrix @ x == rhs`` and ``lower <= x <= upper``, all of which may be missed at a price.

    It minimises what is paid for that. Each price is a bound on a dual.
    """

    matrix: sp.csr_array
    rhs: Floats
    row_price: Floats
    #: Each has a row for the column's asset in service, and one for the asset lost.
    lower: Floats
    upper: Floats
    price: Floats
    #: The asset of each column, among the branches and then the controls; -1 for none.
    asset: Ints

    def add_dual(self, program: Program, is_lost: Ints) -> None:
        """Add the dual to a program, with the sign of its objective turned.

        `is_lost` has a binary column for each asset. `rise` and `fall` are the duals of a
        column's lower and upper bound, and exist only where that bound is finite.

        maximise  rhs @ dual + sum(lower * rise - upper * fall)
        (W1)  matrix.T @ dual + sum over both cases(rise - fall) == 0
        (W2)  rise + fall <= price * (1 - is_lost)    for the asset in service
              rise + fall <= price * is_lost          for the asset lost
        """
        dual = program.add_columns(len(self.rhs), -self.row_price, self.row_price, -self.rhs)
        rise, fall = (
            add_columns(program, np.isfinite(bound) & (self.price > 0), self.price, sign * bound)
            for sign, bound in ((-1, self.lower), (1, self.upper))
        )
        reduced = [*map(pick, rise), *(-pick(x) for x in fall)]
        program.add_rows(add_matrices(self.matrix.T @ pick(dual), *reduced), 0, 0)
        add_rows(
            program,
            ((rise >= 0) | (fall >= 0)) & (self.asset >= 0),
            (1, rise),
            (1, fall),
            (self.price * [[1], [-1]], is_lost[self.asset]),
            upper=self.price * [[1], [0]],
        )


def network_equations(
    grid: Grid, t: int, remaining: Floats | float = 1.0
) -> tuple[sp.csr_array, Floats]:
    """Return the left sides of (N2) and (N3), and the right side of (N3).

    The columns are the flows, the transfers around branches, and the scaled bus angles.

    (N2)  flows out of a bus - flows into it == injection
    (N3)  flow + transfer - susceptance * (angle[bus0] - angle[bus1]) == -susceptance * shift
    """
    incidence = grid.topology.incidence
    susceptance = grid.susceptance * remaining
    largest = np.full(len(grid.buses), 1e-30)
    for end in (grid.topology.bus0, grid.topology.bus1):
        np.maximum.at(largest, end, np.abs(grid.susceptance))
    by_angles = sp.diags_array(susceptance) @ incidence @ sp.diags_array(1 / largest)
    one = sp.eye_array(len(susceptance))
    on_flow = sp.diags_array(grid.equations.flow_coefficient)
    matrix = sp.block_array([[incidence.T, None, None], [on_flow, one, -by_angles]], format="csr")
    return matrix, -susceptance * grid.phase_shift[t]


def nodal_form(subproblems: Subproblems, t: int) -> ElasticProgram:
    """Return the subproblem of one snapshot, for any choice of outages.

    Of the limited quantities it has the branches alone. A MW of imbalance at a bus, of overload or
    of shedding beyond its limit costs 1. The other prices are high enough never to be paid, as
    docs/formulation.md shows.
    """
    statement = subproblems.statement
    grid = statement.grid
    network, shifted = network_equations(grid, t)
    effects = sp.hstack([-statement.controls.injection(t), statement.controls.series]).T
    shed = statement.totals(t)[-1:]
    matrix = sp.block_array(
        [[network, effects, None], [None, shed, -sp.eye_array(1)]], format="csr"
    )
    row_price = np.r_[np.ones(len(grid.buses)), np.full(len(shifted), FLOW_EQUATION_DUAL), 1]
    never_paid = row_price[:-1] @ abs(effects) + statement.controls.is_shedding
    branches = np.arange(len(grid.branches))
    changes = len(branches) + np.arange(len(statement.controls))
    rating = subproblems.ratings[t, grid.limited.branches]
    shed_limit = subproblems.ratings[t, statement.shedding]
    up, down = subproblems.room[:, t]
    zeroed = -subproblems.schedule.controls.value[t]
    free = -inf, inf, 0
    # For each kind of column: its assets, then (lower, upper, price) in service and when lost.
    columns: list[tuple[Any, Any, Any]] = [
        (branches, (-rating, rating, 1), (0, 0, 2)),  # flows (S2)
        (branches, (0, 0, FLOW_EQUATION_DUAL), free),  # transfers, which void (N3)
        (np.full(len(grid.buses), -1), free, free),  # angles
        (changes, (-down, up, never_paid), (zeroed, zeroed, never_paid)),  # changes (S1)
        (np.array([-1]), (-shed_limit, shed_limit, 1), free),  # load shed (S4)
    ]
    table = np.hstack([np.broadcast_arrays(x, *alive, *lost) for x, alive, lost in columns])
    lower, upper, price = table[1:].reshape(2, 3, -1).swapaxes(0, 1)
    rhs = np.r_[subproblems.schedule.injection[t], shifted, 0]
    return ElasticProgram(matrix, rhs, row_price, lower, upper, price, table[0].astype(int))
