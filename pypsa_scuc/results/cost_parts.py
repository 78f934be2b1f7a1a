"""The objective, taken apart."""

import numpy as np
import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.costs import steps as cost_steps
from pypsa_scuc.model.unit_rows import status_history
from pypsa_scuc.results.assessment import stored
from pypsa_scuc.solvers.program import Program

_APART = ("reserve", "reserve_shortfall", "unserved_load", "surplus", "lost_revenue")


def cost_parts(bases: list[BaseModel], x: Floats, steps: int | None = None) -> pd.Series:
    """Return the parts of the base case's cost, over the first `steps` snapshots or all."""
    program: Program = bases[0].matrices.program
    x = x[: program.columns].copy()
    parts = dict.fromkeys(_APART, 0.0)
    later: list[Ints] = [] if steps is None else [bases[0].matrices.from_snapshot(steps)]
    for ledger in (base.ledger for base in bases):
        for kind, blocks in ledger.costs.items():
            later += [] if steps is None else [block[steps:].ravel() for block in blocks]
            for columns in (block[:steps] for block in blocks if kind in parts):
                parts[kind] += float(program.cost[columns[columns >= 0]] @ x[columns[columns >= 0]])
    for columns in later:
        x[columns[columns >= 0]] = 0
    offset = sum(base.ledger.offset[:steps].sum() for base in bases)
    operation = program.value(x) - sum(parts.values()) - offset
    revenue = parts.pop("lost_revenue") - sum(base.ledger.revenue[:steps].sum() for base in bases)
    return pd.Series(
        {
            "operation": operation,
            **parts,
            "overload": 0.0,
            "post_outage_shedding": 0.0,
            "revenue": revenue,
        }
    )


def commitment_costs(tables: Tables, c: str) -> dict[str, Floats]:
    """Return what each asset's stored status costs: "stand-by", "start-up" and "shut-down"."""

    def price(attr: str) -> Floats:
        return tables.series(c, attr, 0)

    committable = tables.flag(c, "committable")
    status = stored(tables, c, "status", 1) * committable
    later = cost_steps(tables, "start_up_cost", "start_up_down_time") if c == "Generator" else []
    longest = max([1, *(int(np.ceil(np.nan_to_num(at).max(initial=0))) for at, _ in later)])
    run = np.vstack([status_history(tables, c, longest)[::-1] * committable, status])
    step = np.arange(len(run))[:, None]
    offline = (step - np.maximum.accumulate(np.where(run > 0.5, step, -1)))[longest - 1 : -1]
    start = price("start_up_cost") + sum(rise * (offline >= at) for at, rise in later)
    change = np.diff(run[longest - 1 :], axis=0)
    return {
        "stand-by": tables.weightings("objective") @ (price("stand_by_cost") * status),
        "start-up": tables.weight * (start * np.maximum(change, 0)).sum(0),
        "shut-down": tables.weight * (price("shut_down_cost") * np.maximum(-change, 0)).sum(0),
    }


def constant_cost(tables: Tables) -> Floats:
    """Return for each snapshot the stand-by cost that PyPSA leaves out for lack of a status."""
    per_hour = sum(
        tables.series(c, "stand_by_cost", 0)[:, ~tables.flag(c, "committable")].sum(1)
        for c in ("Generator", "Link")
    )
    return per_hour * tables.weightings("objective")


def average_curve_cost(tables: Tables) -> Floats:
    """Return the cost per MWh along PyPSA's own piecewise curves, which its statistics read."""
    curves = compat.piecewise_of(tables.n, "Generator")["marginal_cost"]
    generators = tables.static("Generator")
    p = tables.n.components["Generator"].dynamic["p"].loc[tables.snapshots]
    average = pd.DataFrame(0.0, tables.snapshots, generators.index)
    for name in generators.index.intersection(curves.columns.unique(0)):
        curve = curves[name].dropna()
        power = curve.p_pu * generators.p_nom[name]
        total = (power.diff().fillna(0) * curve.marginal_cost).cumsum()
        average[name] = (np.interp(p[name], power, total) / p[name].where(p[name] > 0)).fillna(0)
    return average.to_numpy()
