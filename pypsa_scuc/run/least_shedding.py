"""The smallest shedding limits that any schedule can keep."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, sparse
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.criteria import criteria_of
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.methods import METHODS
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.status import status_columns
from pypsa_scuc.options import DEFAULT_GAP
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.subproblem.penalties import Penalties

#: Of the load. The result is rounded up to this, and proved to twice as much.
_STEP = 1e-4


def least_shed_limits(problem: Problem) -> list[float]:
    """Minimise the limit of each size in turn, with those of the smaller sizes kept."""
    if len(problem.bases) > 1:
        raise ValueError("least_shed_limit works on one grid. Take one scenario or period.")
    shed = _base_case_shedding(problem.bases[0])
    allowed = 0.0
    if shed.nnz:
        unsecured = _under(problem, outages=[], immune=None)
        search, masters = unsecured.search("auto", problem.security.gap or DEFAULT_GAP)
        allowed = (shed @ _best(search, masters)[: shed.shape[1]]).item()
    limits: list[float] = []
    for size in problem.criteria[0].whole.sizes:
        factors = {
            x: y[:size] if isinstance(y := getattr(problem.security, x), tuple) else y
            for x in ("ramp_factor", "rating_factor")
        }
        own = _under(problem, k=size, shed_limit=[*limits, 1.0], **factors)
        limits.append(_least_limit(own, size, shed, allowed))
    return limits


def _least_limit(problem: Problem, size: int, shed: sp.csr_array, allowed: float) -> float:
    """Minimise the share of one size.

    (L2)  energy shed in the base case <= that of the optimum without security
    """
    search, masters = problem.search("auto", _STEP / 4, Penalties.with_hard_limits)
    program = search.program
    program.add_rows(shed, upper=allowed + tolerances.ENFORCE)
    (share,) = program.add_columns(1, upper=1)
    by_snapshot = np.concatenate([x.states.free_shed_limit(size, share) for x in masters])
    # In steps. The constant makes the relative gap one of at most half a step.
    program.add_columns(1, lower=1, upper=1, cost=1 / _STEP)
    program.change("cost", share, 1 / _STEP)
    # Ties go to schedules with room to spare, or each round would find new failures.
    # Together these terms are worth less than half a step.
    status = status_columns(problem.bases[0].matrices).ravel()
    program.change("cost", by_snapshot, 0.3 / len(by_snapshot))
    program.change(
        "cost", status, -0.15 / np.maximum(program.upper[status], 1) / max(len(status), 1)
    )
    steps = np.ceil(_best(search, masters)[share] / _STEP - 1e-4)
    if not search.bounds.is_closed:
        raise Stop("other")
    return min(round(float(steps) * _STEP, 4), 1.0) + 0.0


def _base_case_shedding(base: BaseModel) -> sp.csr_array:
    """Return the row that sums the MWh of dummy generators and of unserved load."""
    generators = base.tables.static("Generator")
    dummies = generators[is_load_shedding(generators)]
    hours = base.tables.weightings("generators")[:, None]
    return sparse(
        (1, base.matrices.program.columns),
        (0, base.matrices.columns("Generator-p", dummies.index), hours * dummies.sign.to_numpy()),
        (0, base.ledger.series.get(("Load", "unserved"), -1), hours),
    )


def _under(problem: Problem, **options: Any) -> Problem:
    """Return the same model under another criterion."""
    security = replace(problem.security, method="auto", method_options=None, **options)
    return replace(problem, criteria=criteria_of(problem.bases[0].tables, security))


def _best(search: Search, masters: list[Master]) -> Floats:
    METHODS["auto"].strategy(search, masters)
    if search.bounds.incumbent is None:
        raise Stop("other")
    return search.bounds.incumbent.values
