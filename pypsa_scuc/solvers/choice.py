"""The user's solver, with the pricing rules that a route asks for."""

from typing import Any

from pypsa_scuc.clock import Clock
from pypsa_scuc.route import Route
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.interior_point import InteriorPointHighs
from pypsa_scuc.solvers.large.blocks import Blocks
from pypsa_scuc.solvers.large.inactive_columns import InactiveColumns
from pypsa_scuc.solvers.large.pricing import PricingSolver
from pypsa_scuc.solvers.large.separate_dispatch import SeparateDispatch
from pypsa_scuc.solvers.large.sifting import Sifting
from pypsa_scuc.solvers.large.vertex import Sums
from pypsa_scuc.solvers.large.working_set import WorkingSet
from pypsa_scuc.solvers.lazy import LazyGurobi, LazyScip
from pypsa_scuc.solvers.other import LinopySolver
from pypsa_scuc.solvers.program import Program, Solver
from pypsa_scuc.solvers.settings import SolverSettings

_SOLVERS: dict[str, Any] = {"highs": LiveHighs, "scip": LazyScip, "gurobi": LazyGurobi}


def new_solver(
    program: Program,
    settings: SolverSettings,
    clock: Clock,
    route: Route | None = None,
    blocks: Blocks | None = None,
    sums: Sums | None = None,
) -> Solver:
    """Return a solver for a growing program. Sifting needs `blocks`, and a working set `sums`."""
    route = route or Route(settings.tuning)
    if route.lp_method == "interior point":
        return InteriorPointHighs(program, settings, clock)
    solver = _whole(program, settings, clock)
    if route.lp_method == "working set" and sums:
        return PricingSolver(program, WorkingSet(program, sums, settings, clock), solver, clock)
    if route.lp_method != "sifting" or not blocks:
        return solver
    sifting = Sifting(program, blocks, settings, clock)

    def for_dispatch() -> Solver:
        if route.presolves_dispatch:
            return _whole(program, settings, clock, presolve="on")
        return PricingSolver(program, sifting.copy(), solver, clock)

    return SeparateDispatch(program, for_dispatch, PricingSolver(program, sifting, solver, clock))


def _whole(program: Program, settings: SolverSettings, clock: Clock, **defaults: str) -> Solver:
    solver = _SOLVERS.get(settings.name, LinopySolver)(program, settings, clock, **defaults)
    if (program.inactive_in >= 0).any():
        return PricingSolver(program, InactiveColumns(solver), solver, clock)
    return solver
