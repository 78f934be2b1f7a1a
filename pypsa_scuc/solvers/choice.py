"""The user's solver, with whatever speeds it up on a given program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.highs import LiveHighs
from pypsa_scuc.solvers.interior_point import InteriorPointHighs
from pypsa_scuc.solvers.large.inactive_columns import mark_inactive
from pypsa_scuc.solvers.large.restricted import Sums
from pypsa_scuc.solvers.large.sifting import SiftingHighs
from pypsa_scuc.solvers.large.working_set import WorkingSetHighs
from pypsa_scuc.solvers.lazy import LazyGurobi, LazyScip
from pypsa_scuc.solvers.merging import MergingSolver, add_counts
from pypsa_scuc.solvers.other import LinopySolver
from pypsa_scuc.solvers.program import Program, Solver
from pypsa_scuc.solvers.settings import SolverSettings

_SOLVERS: dict[str, Any] = {"highs": LiveHighs, "scip": LazyScip, "gurobi": LazyGurobi}


@dataclass(frozen=True, eq=False)
class LargeLp:
    """A large LP for HiGHS: on a working set if it has `sums`, and else by interior point."""

    sums: Sums | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known about a program that can save time. None of it changes the optimum."""

    #: Equality rows of supply and demand, whose dearest supply is rarely used.
    balance_rows: Sequence[Ints] = ()
    #: Status columns, snapshots by units, and which set of identical units each unit is in.
    identical_units: Sequence[tuple[Ints, Ints]] = ()
    #: Whether the rows to come are few, and each spans many units.
    suits_sifting: bool = False
    large_lp: LargeLp | None = None


def new_solver(
    program: Program, settings: SolverSettings, clock: Clock, structure: Structure | None = None
) -> Solver:
    """Return a solver that is set to work on a program, to which it may add columns and rows."""
    structure = structure or Structure()
    is_highs = settings.name == "highs"
    if structure.large_lp and structure.large_lp.sums:
        return WorkingSetHighs(program, settings, clock, structure.large_lp.sums)
    if structure.large_lp:
        return InteriorPointHighs(program, settings, clock)
    for rows in structure.balance_rows if is_highs and program.hessian is None else ():
        mark_inactive(program, rows)
    merged = [add_counts(program, *units) for units in structure.identical_units]
    sifts = is_highs and structure.suits_sifting
    kind = SiftingHighs if sifts else _SOLVERS.get(settings.name, LinopySolver)
    solver = kind(program, settings, clock)
    return MergingSolver(solver, program, np.concatenate(merged)) if merged else solver
