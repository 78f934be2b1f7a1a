"""One MILP in HiGHS, which can be stopped at any moment."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite

import highspy
import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs_calls import condition_of
from pypsa_scuc.solvers.program import Goal

#: Seconds that HiGHS gets to notice a stop. Its presolve and sub-MIPs never look.
_PATIENCE = 0.5


@dataclass(eq=False)
class MilpRun:
    """Runs a MILP in a thread, so that a stop need not wait for the solver.

    HiGHS cannot take a row while it runs, so it is stopped when an incumbent is rejected.
    """

    highs: highspy.Highs
    clock: Clock
    goal: Goal
    is_rejected: Callable[[Floats], bool]
    values: Floats | None = None
    bound: float = -inf
    cancelled: bool = False
    rejected: bool = False
    _screening: threading.Lock = field(default_factory=threading.Lock)
    _error: BaseException | None = None

    def run(self, trusts_polls: bool) -> tuple[str, Floats | None, float]:
        """Return the condition, the best solution and the bound.

        While HiGHS completes a partial start, it polls with the bound of a restricted MILP.
        """
        highs = self.highs
        highs.cbMipInterrupt.subscribe(lambda event: self._poll(event, trusts_polls))
        highs.cbMipImprovingSolution.subscribe(self._keep)
        thread = threading.Thread(target=highs.run)
        thread.start()
        try:
            while thread.is_alive() and self.clock.remaining > self.goal.time_reserve:
                thread.join(0.05)
        finally:
            with self._screening:
                self.cancelled = True
        thread.join(_PATIENCE)
        if self._error is not None:
            raise self._error
        if thread.is_alive():
            return "time_limit", self.values, self.bound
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
        done = self.bound >= self.goal.bound_target or (
            self.rejected and self.clock.remaining > self.goal.time_reserve
        )
        return (
            "optimal" if condition == "time_limit" and done else condition,
            self.values,
            self.bound,
        )

    def _poll(self, event: highspy.HighsCallbackEvent, is_trusted: bool) -> None:
        if is_trusted and isfinite(event.data_out.mip_dual_bound):
            self.bound = event.data_out.mip_dual_bound
        event.interrupt(self.cancelled or self.rejected or self.bound >= self.goal.bound_target)

    def _keep(self, event: highspy.HighsCallbackEvent) -> None:
        self.values = np.array(event.data_out.mip_solution)
        with self._screening:
            try:
                self.rejected |= not self.cancelled and self.is_rejected(self.values)
            except BaseException as error:  # noqa: BLE001
                # An exception cannot cross the solver's own code, so it is raised afterwards.
                self._error = error
                self.cancelled = True
