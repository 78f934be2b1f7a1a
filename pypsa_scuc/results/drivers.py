"""The limits and contingencies that drive the cost."""

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.results.prices import limit_prices
from pypsa_scuc.results.result import BINDING, ENFORCED, SHAPING
from pypsa_scuc.results.worst_rows import flow_table


def binding_limits(rows: FlowRows, values: Floats, duals: Floats) -> pd.DataFrame:
    """Return the limits with a shadow price, the dearest first."""
    found, saving = limit_prices(rows, values, duals)
    hours = rows.contingencies.tables.weightings("objective")[found.snapshot]
    remaining = rows.contingencies.remaining(found.members, found.quantity)
    table = flow_table(found, rows.contingencies)[hours > 0]
    table = table.assign(shadow_price=saving[hours > 0] / (hours * remaining)[hours > 0])
    return table.sort_values("shadow_price", ascending=False, ignore_index=True)[list(BINDING)]


def enforced_limits(rows: FlowRows) -> pd.DataFrame:
    """Count the snapshots in which each quantity has been limited after each contingency."""
    width = max((x.members.shape[1] for x in rows.limit_uses), default=1)
    limits = [np.zeros((0, width + 2), int)]
    for use in rows.limit_uses:
        padding = np.full((len(use.quantity), width - use.members.shape[1]), -1)
        limits.append(np.c_[use.snapshot, use.quantity, use.members, padding])
    distinct = pd.DataFrame(np.concatenate(limits)).drop_duplicates()
    counts = distinct.drop(columns=0).value_counts(sort=False).reset_index().to_numpy()
    names = rows.grid.limited.names[counts[:, 0]]
    outages = [rows.contingencies.name(key) for key in counts[:, 1:-1]]
    columns = names.get_level_values(0), names.get_level_values(1), outages, counts[:, -1]
    return pd.DataFrame(dict(zip(ENFORCED, columns)))


def shaping_contingencies(rows: FlowRows, duals: Floats | None) -> pd.DataFrame:
    """Return the contingencies that entered the master, those with a shadow price first."""
    binding = set() if duals is None else set(np.flatnonzero(np.abs(duals) > tolerances.DUAL))
    table = [
        (
            rows.contingencies.name(key),
            len(key),
            len({t for t, _ in own}),
            len({t for t, row in own if row in binding}),
        )
        for key, own in rows.enforced.items()
        if own
    ]
    return pd.DataFrame(table, columns=SHAPING).sort_values(
        ["binding", "snapshots"], ascending=False, ignore_index=True
    )
