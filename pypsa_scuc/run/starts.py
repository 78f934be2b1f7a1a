"""Head starts for a search: a stored commitment, a preventive schedule, or limits known to bind."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import inf

import numpy as np
import pandas as pd

from pypsa_scuc.clock import Stop
from pypsa_scuc.methods import METHODS
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master


def start_from_stored(search: Search, bases: list[BaseModel]) -> None:
    """Offer the commitment on the network as the first schedule, if it can be made secure."""
    fixed = np.full(search.program.columns, np.nan)
    for base, c in product(bases, COMMITTABLE):
        names = base.tables.static(c).index[base.tables.flag(c, "committable")]
        series = base.tables.n.components[c].dynamic
        if names.empty:
            continue
        if series["p0" if c == "Link" else "p"].empty:
            raise ValueError("warm_start needs a schedule on the network. Solve it first.")
        status = (
            series["status"].reindex(base.tables.snapshots).reindex(columns=names, fill_value=1)
        )
        fixed[base.matrices.columns(f"{c}-status", names)] = status.to_numpy(float).round()
    solution, _ = search.solve_commitment(search.bounds.gap, fixed)
    search.solve_dispatch(solution.values)


def start_from_preventive(problem: Problem, search: Search, masters: list[Master]) -> None:
    """Offer a corrective search a schedule that needs no action, and mark what limits it."""
    not_yet_known = {"stage": "preventive", "objective": inf, "bound": -inf}
    preventive = replace(
        problem,
        criteria=[x.without_actions() for x in problem.criteria],
        shape=replace(problem.shape, mode="preventive"),
        report=lambda row: problem.report(row | not_yet_known),
    )
    gap = max(search.bounds.gap, problem.settings.tuning.preventive_gap)
    own_search, own_masters = preventive.search("auto", gap)
    # There may be no preventive schedule, and still a corrective one.
    with suppress(Stop):
        METHODS["auto"].strategy(own_search, own_masters)
    if not (found := own_search.bounds.incumbent):
        return
    x = found.values[: search.bounds.stated.columns]
    binding = set(np.flatnonzero(() if found.duals is None else found.duals))
    for master, own in zip(masters, own_masters):
        # Each search has its own columns for the overloads that it pays for.
        paid = own.rows.paid_overload(found.values)
        columns = master.rows.overload_columns(*np.nonzero(paid))
        x = np.pad(x, (0, search.program.columns - len(x)))
        x[columns] = paid[paid != 0]
        for key, rows in own.rows.enforced.items():
            if any(row in binding for _, row in rows):
                master.rows.enforced.setdefault(key, [])
    search.offer(x, "preventive")


def add_known_limits(master: Master, known: pd.DataFrame) -> None:
    """Add rows for a table like ``result.binding``, whose snapshots are positions in the horizon.

    A contingency whose rows take more than branch factors is only marked as critical.
    """
    grid = master.rows.grid
    contingencies = master.contingencies
    parts = []
    known = known.assign(snapshot=pd.Index(contingencies.positions).get_indexer(known.snapshot))
    for outage, own in known[known.snapshot >= 0].groupby("outage"):
        branch = grid.branches.get_indexer(pd.MultiIndex.from_frame(own[["component", "name"]]))
        own, branch = own[branch >= 0], branch[branch >= 0]
        flow, limit = own[["flow", "limit"]].to_numpy(float).T
        direction = grid.limited.direction(flow, branch)
        found = Overloads.intact(own.snapshot.to_numpy(int), branch, direction, flow, limit)
        limits = grid.normal_limits(grid.s_nom)
        if outage:
            key = contingencies.key(outage, "The window before")
            # On another topology the contingency may be absent, or skipped.
            if not len(contingencies.enforced_among(np.array([key]))):
                continue
            outaged = contingencies.outaged(key)
            if contingencies.security.mode == "corrective" or len(outaged.controls):
                master.rows.enforced.setdefault(outaged.key, [])
                continue
            members, lost = (np.tile(x, (len(branch), 1)) for x in (outaged.key, outaged.lost))
            found = replace(found, members=members, lost=lost, factor=outaged.lodf[:, branch].T)
            limits = contingencies.before_action.limits(grid.s_nom, outaged.size)
        parts.append(found[np.isfinite(limits[found.snapshot, branch])])
    master.rows.add_limits(Overloads.join(parts))
