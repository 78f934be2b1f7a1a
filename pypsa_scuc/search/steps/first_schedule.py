"""A secure schedule from the first rounds of the LP, for a time limit that ends the search soon."""

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.search.steps.diving import Diving
from pypsa_scuc.solvers.choice import new_solver
from pypsa_scuc.solvers.large.lp import Lp, components
from pypsa_scuc.solvers.program import Goal, Program

#: Every status is above this threshold.
_ALL_ON = -1.0


class FirstSchedule(Diving):
    """Rounds the statuses. Where that fails, it dives with little care or turns on all units.

    An LP that is not sifted is solved so soon that it gets such a schedule only if time is short,
    or at the step's second place in the list, when the better ways have found none.
    """

    _has_waited = False

    def applies(self) -> bool:
        """Tell whether there is a commitment to find, and no schedule yet."""
        return self.bounds.incumbent is None and bool(self.search.commitment.any())

    def run(self) -> None:
        """Take rounds of the LP until its solution is worth rounding, and round it."""
        route = self.root.master.route
        is_sifted = route.lp_method == "sifting"
        can_dive = "diving" in route.steps
        is_congested = self._take_rounds(is_sifted)
        clock = self.search.clock
        is_time_short = clock.elapsed > self.tuning.time_before_schedule * clock.limit
        if not (is_sifted or self._has_waited or is_time_short):
            self._has_waited = True
            return
        # Under heavy congestion, units that are rounded up cannot get rid of their minimum output.
        for threshold in () if is_congested and can_dive else self.tuning.first_thresholds:
            self._round(threshold)
        if can_dive and not self.bounds.incumbent:
            self.dive(self.root.neighbourhood.lp, rough_gap=self.tuning.first_gap)
        self._round(_ALL_ON)

    def _take_rounds(self, is_sifted: bool) -> bool:
        """Solve and screen the LP until it has settled, or has had its share of the time.

        The dispatch of a commitment from an earlier point takes longer than the rounds that it
        would spare. Stop sooner, and return True, only if the limits have made the LP so much
        dearer that many more rounds will follow.
        """
        tuning = self.tuning
        program = self.search.program
        clock = self.search.clock
        deadline = clock.elapsed + tuning.time_for_rounds * clock.remaining
        costs = []
        while True:
            before = program.rows
            self.root.move_to(self.search.relax_once())
            costs.append(program.value(self.root.relaxed.values))
            found = before - self.bounds.stated.rows
            has_few_new_rows = program.rows - before <= tuning.settled_rows * found
            is_settled = is_sifted and has_few_new_rows
            if self.root.relaxed.is_final or is_settled or clock.elapsed > deadline:
                return False
            # The first point of sifting may not meet the load yet.
            is_dear = costs[-1] - max(costs[:2]) > tuning.first_gap * abs(costs[-1])
            if is_sifted and is_dear and len(costs) >= tuning.rounds_before_schedule:
                return True

    def _round(self, threshold: float) -> None:
        """Dispatch the commitment that has the statuses above `threshold` on, if still needed."""
        if not self.bounds.incumbent:
            self.search.solve_dispatch(self._nearest(threshold), stage="first")

    def _nearest(self, threshold: float) -> Floats | None:
        """Let each unit find the path nearest to those statuses that its own rows allow."""
        stated = self.bounds.stated
        x = self.root.relaxed.values[: stated.columns].copy()
        is_own = np.diff(stated.matrix.indptr) <= self.tuning.longest_block_row
        for master in self.root.masters:
            is_own[master.rows.coupling.balance_rows] = False
        lp = Lp.of(stated).with_rows(is_own)
        unit = components(lp.matrix)[: stated.columns]
        wanted = np.maximum(x.round(), x > threshold)
        must_move = stated.integer & (np.abs(x - wanted) > tolerances.INTEGRAL)
        is_free = np.isin(unit, unit[must_move])
        if not is_free.any():
            return x
        lp = lp.restricted(is_free, x)
        lp = lp.with_rows(np.diff(lp.matrix.indptr) > 0)
        cost = np.where(stated.integer, threshold - x, 0)
        paths = Program()
        lower, upper = lp.bounds
        paths.add_columns(len(lower), lower, upper, cost[is_free], stated.integer[is_free])
        paths.add_rows(lp.matrix, *lp.sides)
        solver = new_solver(paths, self.search.settings, self.search.clock)
        found = solver.integer(paths.lower, paths.upper, Goal(self.bounds.gap, branch_only=True))
        if found.values is None:
            return None
        x[is_free] = found.values
        return x


STEP = FirstSchedule
