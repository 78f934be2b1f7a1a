"""One MILP in HiGHS, which can be stopped at any moment."""

import threading
from dataclasses import dataclass, field, replace
from math import inf, isfinite

import highspy
import numpy as np

from pypsa_scuc.arrays import Floats, Ints, values_at
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.aggregate_columns import AggregateColumns
from pypsa_scuc.solvers.highs_calls import condition_of, releasing_scheduler
from pypsa_scuc.solvers.program import Goal

#: Seconds that HiGHS gets to notice a stop. Its presolve and sub-MIPs never look.
_PATIENCE = 0.5


@dataclass(frozen=True, eq=False)
class Layout:
    """HiGHS has these `columns` of a program that is `width` wide, and then the aggregates."""

    columns: Ints
    width: int
    aggregates: AggregateColumns

    def expanded(self, found: Floats) -> Floats:
        """Return a solution of HiGHS as a point of the program."""
        values = np.zeros(self.width)
        values[self.columns] = found[: len(self.columns)]
        return values

    def reduced(self, x: Floats) -> Floats:
        """Return a point of the program as a solution for HiGHS."""
        return np.r_[values_at(x, self.columns), np.zeros(len(self.aggregates.cost))]

    def inactive_columns_in_use(self, found: Floats) -> Ints:
        """Return those whose aggregate a solution of HiGHS uses."""
        return self.aggregates.behind(found[len(self.columns) :])


@dataclass(eq=False)
class MilpRun:
    """Runs a MILP in a thread, so that a stop need not wait for the solver.

    HiGHS cannot take a row while it runs, so it is stopped when an incumbent is rejected.
    """

    highs: highspy.Highs
    clock: Clock
    goal: Goal
    layout: Layout
    #: Seconds before the goal's other work starts.
    head_start: float
    values: Floats | None = None
    bound: float = -inf
    cancelled: bool = False
    rejected: bool = False
    #: The best solution as a point of the program, and a better one that HiGHS has yet to take.
    _point: Floats | None = None
    _offered: Floats | None = None
    _screening: threading.Lock = field(default_factory=threading.Lock)
    _error: BaseException | None = None

    def run(self, trusts_polls: bool) -> tuple[str, Floats | None, float]:
        """Return the condition, the best solution and the bound.

        While HiGHS completes a partial start, it polls with the bound of a restricted MILP.
        """
        highs = self.highs
        highs.cbMipInterrupt.subscribe(lambda event: self._poll(event, trusts_polls))
        highs.cbMipImprovingSolution.subscribe(self._keep)
        if self.goal.meanwhile is not None:
            highs.cbMipUserSolution.subscribe(self._hand_over)
        thread = threading.Thread(target=self._solve)
        thread.start()
        try:
            self._wait(thread)
        finally:
            with self._screening:
                self.cancelled = True
            # Presolve calls nobody back, but it does read the time limit.
            highs.setOptionValue("time_limit", 0.0)
        thread.join(_PATIENCE)
        if self._error is not None:
            raise self._error
        if thread.is_alive():
            return "optimal" if self._is_proved else "time_limit", self.values, self.bound
        highs.clearCallbacks()
        condition = condition_of(highs)
        info = highs.getInfo()
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self.values = np.array(highs.getSolution().col_value)
        self.bound = -inf
        if condition in ("optimal", "time_limit", "terminated_by_limit") and info.valid:
            is_lp = info.mip_node_count < 0
            exact = info.objective_function_value if condition == "optimal" else -inf
            self.bound = exact if is_lp else info.mip_dual_bound
        if self.bound == inf:
            return "infeasible", None, -inf
        done = self._is_proved or (self.rejected and self.clock.remaining > self.goal.time_reserve)
        return (
            "optimal" if condition == "time_limit" and done else condition,
            self.values,
            self.bound,
        )

    def _solve(self) -> None:
        with releasing_scheduler():
            self.highs.run()

    @property
    def _is_proved(self) -> bool:
        return self.bound >= self.goal.bound_target

    def _wait(self, thread: threading.Thread) -> None:
        """Return when the solve has ended or must end, and do the goal's other work until then."""
        started = self.clock.elapsed
        shown = None
        while thread.is_alive() and self.clock.remaining > self.goal.time_reserve:
            if self._is_proved:
                return
            if self.goal.meanwhile is not None and self.clock.elapsed > started + self.head_start:
                best = self._point
                now = self.goal.meanwhile(None if best is shown else best)
                shown = best
                if now.start is not self.goal.start:
                    self._offered = now.start
                self.goal = replace(self.goal, start=now.start, bound_target=now.bound_target)
            thread.join(0.01)

    def _hand_over(self, event: highspy.HighsCallbackEvent) -> None:
        offered, self._offered = self._offered, None
        if offered is not None:
            event.data_in.setSolution(self.layout.reduced(offered))

    def _poll(self, event: highspy.HighsCallbackEvent, is_trusted: bool) -> None:
        if is_trusted and isfinite(event.data_out.mip_dual_bound):
            self.bound = event.data_out.mip_dual_bound
        event.interrupt(self.cancelled or self.rejected or self._is_proved)

    def _keep(self, event: highspy.HighsCallbackEvent) -> None:
        self.values = np.array(event.data_out.mip_solution)
        self._point = self.layout.expanded(self.values)
        if self.goal.separate is None or len(self.layout.inactive_columns_in_use(self.values)):
            return
        with self._screening:
            try:
                self.rejected |= not self.cancelled and self.goal.separate(self._point)
            except BaseException as error:  # noqa: BLE001
                # An exception cannot cross the solver's own code, so it is raised afterwards.
                self._error = error
                self.cancelled = True
