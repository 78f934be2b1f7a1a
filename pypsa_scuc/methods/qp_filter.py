"""The filter, with projections that predict the next violations (Castelli et al., 2024, M2)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid.outages import is_load_shedding
from pypsa_scuc.methods.loop import Finding, Purpose
from pypsa_scuc.methods.method import Master, Method
from pypsa_scuc.methods.preventive import FlowGuard, worst_few
from pypsa_scuc.screening.schedule import Schedule
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings


class ProjectingGuard(FlowGuard):
    """After adding rows, screens the nearest dispatch that satisfies them, again and again."""

    def __init__(self, master: Master) -> None:
        super().__init__(master, worst_few)
        tables = master.base.tables
        real = ~is_load_shedding(tables.static("Generator"))
        self._output = master.base.matrices.columns(
            "Generator-p", tables.static("Generator").index
        )[:, real]
        self._at_buses = self.rows.grid.at_buses(
            tables.bus_of("Generator")[real], tables.column("Generator", "sign")[real]
        )
        p_nom = np.where(
            tables.flag("Generator", "p_nom_extendable"),
            np.inf,
            tables.column("Generator", "p_nom"),
        )
        least, most = (
            times(tables.series("Generator", f"p_{x}_pu"), p_nom)[:, real] for x in ("min", "max")
        )
        # As in the paper, the projection knows nothing of commitment.
        self._range = np.minimum(least, 0), np.maximum(most, 0)

    def check(self, x: Floats, purpose: Purpose) -> Finding:
        """Screen a point of the program, and then its projections."""
        rows, finding = self.rows, super().check(x, purpose)
        before, since = rows.program.rows - finding.added, rows.program.rows - finding.added
        schedule, paid = rows.schedule(x), rows.paid_overload(x)
        injection = schedule.injection.copy()
        # Rounds that only follow up a MILP are too cheap to be worth saving.
        is_worthwhile = purpose is Purpose.PROOF or not rows.program.integer.any()
        for _ in range(self.master.settings["projections"] * is_worthwhile):
            changed, since = rows.snapshots_since(since), rows.program.rows
            if not len(changed):
                break
            for t in changed:
                self.master.clock.check()
                injection[t] = schedule.injection[t] + self._projection(x, t) @ self._at_buses
            self.enforce(
                Schedule.of(
                    rows.grid, injection, schedule.phase_shift, rows.coupling.capacities(x)
                ),
                paid,
            )
        return replace(finding, added=rows.program.rows - before)

    def _projection(self, x: Floats, t: int) -> Floats:
        """Return the smallest change of output, by least squares, that the known rows allow."""
        grid, p = self.rows.grid, x[self._output[t]]
        weights, room = self.rows.room(t, x)
        effect = grid.factors.ptdf(weights) @ self._at_buses.T
        program = Program(
            0 * p, self._range[0][t] - p, self._range[1][t] - p, np.zeros(len(p), bool)
        )
        program.hessian = sp.eye_array(len(p), format="csc")
        program.add_rows(
            (self._at_buses @ grid.at_buses(grid.topology.area)).T[: len(grid.topology.slack)], 0, 0
        )
        program.add_rows(
            sp.csr_array(np.where(np.abs(effect) < 1e4 * tolerances.NOISE, 0, effect)), upper=room
        )
        # A prediction is optional, so a projection that fails or stalls is left out.
        settings = SolverSettings(options={"qp_iteration_limit": 20 * (len(p) + len(room))})
        values = (
            LiveHighs(program, settings, self.master.clock)
            .relaxation(program.lower, program.upper)
            .values
            if len(p)
            else None
        )
        return 0 * p if values is None else values


METHOD = Method(preventive=ProjectingGuard, settings={"projections": 20})
