"""A point near the optimum of a large LP, and the limits that bind there, in one solve.

Limits enter the interior point method between its iterations, as the flows come near them. Only
those that are nearly binding in the end become rows of the master. The step proves nothing, and
offers no schedule: the simplex method goes on from its point.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, pick, rank_within, widen
from pypsa_scuc.screening.near_limits import NearLimits
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.flow_limits import FlowSeparator, worst_few
from pypsa_scuc.search.step import Step
from pypsa_scuc.solvers.barrier.barrier_solver import BarrierSolver
from pypsa_scuc.solvers.highs_calls import NoOptimum, new_lp
from pypsa_scuc.solvers.large.lp import Lp

logger = logging.getLogger("pypsa_scuc")


class Barrier(Step):
    """If it is left out or gives up, the next step finds the limits by the simplex method."""

    def run(self) -> None:
        """Give the master its nearly binding limits, and an estimate to start from."""
        program = self.search.program
        bases = list(dict.fromkeys(x.base for x in self.root.masters))
        firsts = dict(zip(bases, np.cumsum([0, *(len(x.tables.snapshots) for x in bases)])))
        grids = [_FlowLimits(x, firsts[x.base]) for x in self.root.masters]
        snapshots = np.concatenate([x.snapshot_of_quantity for x in grids])
        order = np.argsort(snapshots, kind="stable")
        quantities = sp.vstack([x.quantities(program.columns) for x in grids], "csr")[order]
        stated = Lp.of(program).with_rows(slice(self.bounds.stated.rows))
        try:
            solver = BarrierSolver(stated, quantities, snapshots[order], self.tuning)
            if self._is_hardly_congested(solver, grids):
                logger.info("The interior point method is left out, since few limits will bind.")
                return
            self._converge(solver, grids)
        except NoOptimum as error:
            logger.info("The interior point method has given up: %s.", error)
            return
        nearly_binding = solver.labels[solver.within(self.tuning.nearly_binding)]
        for grid in grids:
            grid.add_to_master(nearly_binding)
        program.estimate = solver.estimate()

    def _is_hardly_congested(self, solver: BarrierSolver, grids: list["_FlowLimits"]) -> bool:
        """Tell whether the merit order overloads so little that the simplex method is faster."""
        last = sum(len(grid.snapshots) for grid in grids) - 1
        sample = np.unique(np.linspace(0, last, self.tuning.congestion_sample).astype(int))
        try:
            x = solver.without_limits(sample, new_lp(self.search.settings, self.search.clock))
        except NoOptimum:
            return False
        far_overloaded = np.concatenate([grid.far_overloaded(x) for grid in grids])
        is_in_sample = np.isin(np.concatenate([grid.snapshots for grid in grids]), sample)
        return far_overloaded[is_in_sample].mean() < self.tuning.congested_branches

    def _converge(self, solver: BarrierSolver, grids: list["_FlowLimits"]) -> None:
        tuning = self.tuning
        gaps: list[float] = []
        threads = min(self.search.settings.threads, tuning.barrier_threads)
        # On blocks this small, the threads of BLAS would only wait for each other.
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            while True:
                self.search.clock.check()
                violated = sum(grid.add_near_limits(solver) for grid in grids)
                logger.debug(
                    "Interior point %d: gap %.1e, %d inequalities, %d of them new and violated.",
                    *(len(gaps), solver.gap, len(solver.labels), violated),
                )
                if solver.gap < tuning.barrier_gap and not violated:
                    return
                gaps.append(solver.gap)
                earlier = gaps[: -tuning.barrier_patience]
                if earlier and min(gaps) > min(earlier) / 2:
                    break
                solver.iterate(pool.map if threads > 1 else map)
        if solver.gap > tuning.useful_barrier_gap:
            raise NoOptimum("no progress")


class _FlowLimits:
    """The limits of one topology. The solver counts its scenario-period from `first` on.

    They weigh the injections, the links in sums, the controls, and the paid overloads.
    """

    def __init__(self, master: Master, first: int) -> None:
        self._rows = rows = master.rows
        self._tuning = tuning = master.route.tuning
        self._near = NearLimits(master.screening.here.flows, tuning.likely_outages)
        self._exact = FlowSeparator(master, partial(worst_few, most=tuning.entering_at_once))
        self._entered: list[Overloads] = []
        self._is_soft = rows.penalties.is_soft.any(0)
        #: As the solver counts them.
        self.snapshots = first + master.contingencies.positions
        count = len(self.snapshots)
        controls = len(master.contingencies.controls)
        # Only those count whose outage is screened by factors.
        is_weighed = master.contingencies.controls.loss_keeps_balance
        all_controls = pick(np.tile(np.where(is_weighed, np.arange(controls), -1), count))
        values = rows.controls.value_terms(np.arange(count).repeat(controls), all_controls)
        soft = np.nonzero(np.broadcast_to(self._is_soft, rows.penalties.is_soft.shape))
        links = pick(rows.coupling.link_columns.ravel())
        self._parts = [rows.coupling.injection, links, values, pick(rows.overload_columns(*soft))]
        self.snapshot_of_quantity = np.concatenate(
            [self.snapshots.repeat(x.shape[0] // count) for x in self._parts]
        )

    def quantities(self, columns: int) -> sp.csr_array:
        """Return all that the limits weigh, in the master's columns."""
        return sp.vstack([widen(x, columns) for x in self._parts], "csr")

    def far_overloaded(self, x: Floats) -> Ints:
        """Count, in each snapshot, the flows far above their limits at a point."""
        found = self._near.find(self._rows.schedule(x), self._tuning.congested_loading)
        return np.bincount(found.snapshot, minlength=len(self.snapshots))

    def add_near_limits(self, solver: BarrierSolver) -> int:
        """Give the solver the limits that its point has come near; return how many it violates."""
        tuning = self._tuning
        rows = self._rows
        x = solver.point
        schedule = rows.schedule(x)
        paid = rows.paid_overload(x)
        found = self._near.find(schedule, tuning.entering_share)
        if solver.gap < tuning.gap_to_screen_exactly:
            found = Overloads.join([found, self._exact.screen(schedule, paid)[2]])
        labels, distinct = np.unique(self._labels(found), return_index=True)
        found = found[distinct[~np.isin(labels, solver.labels)]]
        overload = found.excess / self._size(found)
        found = found[rank_within(found.snapshot, overload) < tuning.entering_at_once]
        room = paid[found.snapshot, found.quantity] - found.excess
        snapshots = self.snapshots[found.snapshot]
        solver.add_limits(
            self._labels(found), snapshots, self._weights(found), room, self._size(found)
        )
        self._entered.append(found)
        return int((room < -tolerances.ENFORCE).sum())

    def add_to_master(self, wanted: Ints) -> None:
        """Make rows of the limits with these labels."""
        entered = Overloads.join(self._entered)
        labels, distinct = np.unique(self._labels(entered), return_index=True)
        self._rows.add_limits(entered[np.sort(distinct[np.isin(labels, wanted)])])

    def _weights(self, found: Overloads) -> Floats:
        """Return the terms of (N5) and (P2) on the quantities."""
        grid = self._rows.grid
        count = len(grid.limited)
        weights = found.weights(count + len(self._rows.contingencies.controls))
        on_injections = grid.factors.ptdf(weights[:, :count])
        on_links = (weights[:, :count] @ grid.limited.on_links).toarray()
        on_overloads = -1.0 * (found.quantity[:, None] == np.flatnonzero(self._is_soft))
        return np.hstack([on_injections, on_links, weights[:, count:].toarray(), on_overloads])

    def _size(self, found: Overloads) -> Floats:
        """Return the MW that the room in each limit is measured by. A sum may be limited to 0."""
        return np.maximum(np.abs(found.limit), 1.0)

    def _labels(self, found: Overloads) -> Ints:
        """Return a hash of each limit. If two were alike, one would only be found later."""
        table = (
            np.c_[
                self.snapshots[found.snapshot], found.quantity, found.direction < 0, found.members
            ]
            + 1
        )
        return table @ np.random.default_rng(0).integers(2**62, size=table.shape[1])


STEP = Barrier
