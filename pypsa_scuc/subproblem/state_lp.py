"""The subproblem as an LP, which is kept alive and holds only the rows that have mattered.

It minimises the MW by which (S2) and (S3) are violated. If some controls have a price, it first
tries to violate nothing and to move those least.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.controls import Controls
from pypsa_scuc.grid.outaged import OutagedGrid, State
from pypsa_scuc.solvers.highs_calls import load, new_highs, run_until_conclusive
from pypsa_scuc.subproblem.statement import Statement, Subproblem

#: Costs against 1 for each MW moved, when the smallest action is wanted.
_SHED_COST = 1e3
_FAILURE_COST = 1e6
_ROWS_AT_ONCE = 8
_NOTHING = None, -1, b""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The duals of some rows of a subproblem. `benders_cuts.py` says what they prove."""

    rows: Ints
    #: Positive where a value is at its upper bound, and negative at its lower one.
    weights: Floats
    #: Whether the LP minimised the priced MW, and not the MW of violation.
    is_priced: bool


@dataclass(frozen=True, eq=False)
class RemedialAction:
    """The best that can be done in one state, in MW."""

    #: With the branches that the action opens.
    outaged: OutagedGrid
    snapshot: int
    #: Of each control.
    change: Floats
    #: Of each row of the subproblem.
    values: Floats
    bounds: Floats
    #: What is left of overloads and imbalances. It is 0 within the tolerance.
    violation: float
    #: The change of the controls that have a price, each MW times its relative price.
    priced: float
    multipliers: Multipliers
    #: If this action opens a branch: the best one that opens none.
    alternative: "RemedialAction | None" = None
    #: Whether it is known that no action does as well with less change.
    is_smallest: bool = False

    @property
    def cut(self) -> Hashable:
        """What its cut is made of: its state, its topology and its multipliers."""
        multipliers = self.multipliers
        order = np.argsort(multipliers.rows)
        weights = np.array([multipliers.rows[order], multipliers.weights[order].round(9)])
        return self.state, self.outaged.opened, multipliers.is_priced, weights.tobytes()

    @property
    def state(self) -> State:
        """The contingency and the snapshot."""
        return self.outaged.key, self.snapshot

    @property
    def without_switching(self) -> "RemedialAction":
        """The best action that opens no branch."""
        return self.alternative or self

    @property
    def failure(self) -> float:
        """The MW by which the state is not survived."""
        return self.violation or self.priced

    @property
    def fails(self) -> bool:
        """Whether the failure is large enough to be enforced."""
        return self.failure > tolerances.ENFORCE


class SubproblemSolver:
    """Solves states one after another, from the last basis where the grid is the same."""

    def __init__(self, statement: Statement) -> None:
        self._controls = statement.controls
        self._highs = new_highs(presolve="off", solver="simplex")
        topology = statement.grid.topology
        # These rows nearly always matter. The balance of a bus on its own enters when violated.
        balances = statement.balances.start + np.unique(topology.area[topology.bus0])
        self._first_rows = np.r_[balances, statement.shedding]
        self._rows = self._first_rows
        #: The grid of the LP that HiGHS holds, its case of the controls, and its columns.
        self._loaded: tuple[OutagedGrid | None, int, bytes] = _NOTHING

    def forget(self) -> None:
        """Start the next solve afresh."""
        self._loaded = _NOTHING
        self._highs.clearSolver()

    def solve(self, subproblem: Subproblem, smallest: bool = False) -> RemedialAction:
        """Return the action that leaves least; if `smallest`, also the one that moves least."""
        price = self._controls.price
        action = self._solve(subproblem, smallest, price) if price.any() else None
        action = action or self._solve(
            subproblem, smallest, soft_rows=subproblem.statement.shedding
        )
        if action is None:
            raise Stop("internal_solver_error", "HiGHS failed on the redispatch LP of a state.")
        return action

    def least_shedding(self, subproblem: Subproblem) -> float:
        """Return the fewest MW of shedding that save a state; infinite if no amount does."""
        shedding = subproblem.statement.shedding
        ratings = subproblem.ratings.copy()
        ratings[shedding] = np.inf
        price = 1.0 * self._controls.is_shedding
        action = self._solve(replace(subproblem, ratings=ratings), price=price)
        return np.inf if action is None else float(action.values[shedding])

    def least_overload(self, subproblem: Subproblem) -> RemedialAction | None:
        """Return the action that leaves the fewest MW of overload, and keeps every balance."""
        return self._solve(subproblem, soft_rows=subproblem.statement.flows.stop)

    def _solve(
        self,
        subproblem: Subproblem,
        smallest: bool = False,
        price: Floats | None = None,
        soft_rows: int = 0,
    ) -> RemedialAction | None:
        """Minimise the change of the controls at a `price`, or the violation of the first rows."""
        start = subproblem.values()
        if self._loaded[0] is not subproblem.outaged:
            likely = np.r_[subproblem.outaged.ties, _worst(subproblem.excess(start))]
            self._rows = np.union1d(self._first_rows, likely)
        failure_cost = _FAILURE_COST if smallest else 1.0
        cost = smallest * cost_of_moving(self._controls)
        if price is not None:
            cost = np.where(price > 0, failure_cost * price, cost)
        has_room = subproblem.room > 0
        while True:
            self._load(subproblem, start, cost, failure_cost, soft_rows)
            if run_until_conclusive(self._highs) != "optimal":
                self._loaded = _NOTHING
                return None
            solution = self._highs.getSolution()
            rise, fall = moves = np.zeros(has_room.shape)
            moves[has_room] = solution.col_value[: has_room.sum()]
            values = subproblem.values(rise - fall)
            excess = subproblem.excess(values)
            violation = float(excess.sum())
            excess[self._rows] = 0
            if not len(missing := _worst(excess)):
                break
            self._rows = np.concatenate([self._rows, missing])
        duals = -np.array(solution.row_dual) / failure_cost
        binds = np.abs(duals) > tolerances.NOISE
        return RemedialAction(
            outaged=subproblem.outaged,
            snapshot=subproblem.snapshot,
            change=rise - fall,
            values=values,
            bounds=subproblem.bounds,
            violation=violation if violation > tolerances.ENFORCE else 0.0,
            priced=float(np.abs(rise - fall) @ self._controls.price),
            multipliers=Multipliers(self._rows[binds], duals[binds], price is not None),
        )

    def _load(
        self,
        subproblem: Subproblem,
        start: Floats,
        move_cost: Floats,
        slack_cost: float,
        soft_rows: int,
    ) -> None:
        """Hand the LP to HiGHS. Its columns are the moves that have room, and two slacks a row.

        (S1)        0 <= rise <= room_up,  0 <= fall <= room_down
        (S2)-(S4)   abs(start + coefficients @ (rise - fall) + under - over) <= bound
        """
        rows = self._rows
        slack = np.where(rows < soft_rows, np.inf, 0)
        has_room = subproblem.room > 0
        side, control = np.nonzero(has_room)
        cost = np.r_[move_cost[control], np.full(2 * len(rows), slack_cost)]
        bounds = np.zeros(len(cost)), np.r_[subproblem.room[has_room], slack, slack]
        most = subproblem.bounds[rows]
        least = np.where(self._controls.grid.limited.is_one_sided(rows), -np.inf, -most)
        sides = least - start[rows], most - start[rows]
        case = subproblem.outaged, self._controls.case[subproblem.snapshot], has_room.tobytes()
        if case == self._loaded and len(rows) == self._highs.getNumRow():
            columns = np.arange(len(cost), dtype=np.int32)
            self._highs.changeColsBounds(len(cost), columns, *bounds)
            self._highs.changeColsCost(len(cost), columns, cost)
            self._highs.changeRowsBounds(len(rows), columns[: len(rows)], *sides)
        else:
            coefficients = subproblem.coefficients(rows)[:, control] * (1 - 2 * side)
            one = np.eye(len(rows))
            load(self._highs, cost, bounds, np.hstack([coefficients, one, -one]), sides)
            self._loaded = case


def cost_of_moving(controls: Controls) -> Floats:
    """Return what a MW of each control counts for in the size of an action."""
    return np.where(controls.is_shedding, _SHED_COST, 1.0)


def _worst(excess: Floats) -> Ints:
    over = np.flatnonzero(excess > tolerances.ENFORCE / 100)
    return over[np.argsort(-excess[over])[:_ROWS_AT_ONCE]]
