"""The filter, with projections that predict the next violations (Castelli et al., 2024, M2)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.methods.filter import SETTINGS, FilterSeparator
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.program import Program
from pypsa_scuc.solvers.settings import SolverSettings


class ProjectingSeparator(FilterSeparator):
    """After adding rows, screens the nearest dispatch that satisfies them, again and again."""

    def __init__(self, master: Master) -> None:
        super().__init__(master)
        tables = master.contingencies.tables
        generators = tables.static("Generator")
        is_real = ~is_load_shedding(generators)
        matrices = master.base.matrices.at(tables.at)
        self._output = matrices.columns("Generator-p", generators.index[is_real])
        sign = tables.column("Generator", "sign")
        self._at_buses = tables.at_buses("Generator", sign=sign)[is_real]
        is_extendable = tables.flag("Generator", "p_nom_extendable")
        p_nom = np.where(is_extendable, np.inf, tables.column("Generator", "p_nom"))
        # As in the paper, the projection knows nothing of commitment.
        self._least, self._most = (x[:, is_real] for x in tables.output_range("Generator", p_nom))

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and then its projections."""
        rows = self.rows
        first_row = rows.program.rows
        seen = len(rows.load_dependence)
        result = super().separate(x, purpose)
        schedule = rows.schedule(x)
        injection = schedule.injection.copy()
        # Rounds that only follow up a MILP are too cheap to be worth saving.
        is_worthwhile = purpose is Purpose.PROOF or not rows.program.integer.any()
        for _ in range(self.master.settings["projections"] if is_worthwhile else 0):
            if not (new := rows.load_dependence[seen:]):
                break
            seen += len(new)
            for t in np.unique(np.concatenate([added.snapshots for added in new])):
                self.master.clock.check()
                injection[t] = schedule.injection[t] + self._projection(x, t) @ self._at_buses
            flows = schedule.flows + rows.grid.factors.flows(injection - schedule.injection)
            self.enforce(replace(schedule, injection=injection, flows=flows), rows.paid_overload(x))
        added = rows.program.rows - first_row
        return replace(result, added=added, figures={"projected_rows": added - result.added})

    def _projection(self, x: Floats, t: int) -> Floats:
        """Return the smallest change of output, by least squares, that the known rows allow.

        (Q1)  sum(change in a sub-network) == 0
        (Q2)  sensitivity of a known row @ change <= MW left in that row
        """
        p = x[self._output[t]]
        if not len(p):
            return p
        known = self.rows.load_dependence
        rows = np.concatenate([own.rows[own.snapshots == t] for own in known])
        weights = sp.vstack([own.weights[own.snapshots == t] for own in known], format="csr")
        left = self.rows.program.row_upper[rows] - self.rows.program.matrix[rows][:, : len(x)] @ x
        effect = self.rows.grid.factors.ptdf(weights) @ self._at_buses.T
        effect[np.abs(effect) < 1e4 * tolerances.NOISE] = 0
        program = Program(hessian=sp.eye_array(len(p), format="csc"))
        program.add_columns(len(p), self._least[t] - p, self._most[t] - p)
        program.add_rows((self._at_buses @ self.rows.grid.in_areas).T, 0, 0)
        program.add_rows(sp.csr_array(effect), upper=left)
        # A prediction is optional, so a projection that fails or stalls is left out.
        settings = SolverSettings(options={"qp_iteration_limit": 20 * (len(p) + len(rows))})
        found = LiveHighs(program, settings, self.master.clock).relaxation(
            program.lower, program.upper
        )
        return 0 * p if found.values is None else found.values


METHOD = Method(preventive=ProjectingSeparator, settings=SETTINGS | {"projections": 20})
