"""Prescribed status, and units that exclude each other."""

import numpy as np

from pypsa_scuc.arrays import Ints, distinct_rows, sparse
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.solvers.program import Program, add_rows


def add_status_rules(program: Program, matrices: Matrices, tables: Tables) -> None:
    """Fix the status where `status_set` gives it, and let one unit of a group run at a time.

    (U7)  sum(status[t, units of an exclusive_group]) <= 1
    """
    members = []
    for c in COMMITTABLE:
        names = tables.static(c).index
        given = tables.series(c, "status_set")
        group = tables.series(c, "exclusive_group")
        is_set, is_grouped = ~np.isnan([given, group])
        if not (is_set | is_grouped).any():
            continue
        refuse(
            names[(is_set | is_grouped).any(0) & ~tables.flag(c, "committable")],
            f"status_set and exclusive_group need committable=True, which these {c} assets lack",
            "Set it, or use p_min_pu and p_max_pu.",
        )
        is_odd = (given % 1 > 0) | (given < 0) | ((given > 1) & ~tables.flag(c, "p_nom_mod"))
        refuse(
            names[is_odd.any(0)],
            "status_set is not 0, 1 or NaN",
            "Use 1 for must-run and 0 for unavailable.",
        )
        status = matrices.columns(f"{c}-status", names)
        program.restrict(status[is_set], given[is_set], given[is_set])
        members.append(np.c_[np.nonzero(is_grouped)[0], group[is_grouped], status[is_grouped]])
    if members and len(table := np.concatenate(members)):
        groups, row = distinct_rows(table[:, :2])
        running = sparse((len(groups), program.columns), (row, table[:, 2].astype(int), 1))
        program.add_rows(running, upper=1)


def share_commitment(program: Program, matrices: Matrices, scenario_periods: list[Tables]) -> None:
    """Give every scenario the commitment of the first.

    (U8)  status[scenario] == status[first scenario]
    """
    for tables in scenario_periods:
        for c in COMMITTABLE if tables.at["scenario"] else ():
            views = (matrices.at(tables.at | x) for x in ({}, {"scenario": 0}))
            own, first = (x.columns(f"{c}-status", tables.static(c).index) for x in views)
            add_rows(program, (own >= 0) & (first >= 0), (1, own), (-1, first), lower=0, upper=0)


def status_columns(matrices: Matrices) -> Ints:
    """Return the status columns that every snapshot has, snapshots by units and scenarios."""
    matrices = matrices.at({})
    names = [f"{c}-status" for c in COMMITTABLE if f"{c}-status" in matrices.model.variables]
    parts = [matrices.columns(x, matrices.model.variables[x].indexes["name"]) for x in names]
    columns = (
        np.hstack([np.hstack(list(x)) if x.ndim == 3 else x for x in parts])
        if parts
        else np.zeros((0, 0), int)
    )
    return columns[:, ((columns >= 0) & matrices.integer[columns]).all(0)]
