"""The limits and contingencies that drive the cost."""

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.results.prices import limit_prices
from pypsa_scuc.results.result import BINDING, SHAPING
from pypsa_scuc.results.violations import flow_table


def binding_limits(rows: FlowRows, values: Floats, duals: Floats) -> pd.DataFrame:
    """Return the limits with a shadow price, the dearest first."""
    found, saving = limit_prices(rows, values, duals)
    hours = rows.contingencies.tables.weightings("objective")[found.snapshot]
    remaining = rows.contingencies.remaining(found.members, found.branch)
    table = flow_table(found, rows.contingencies)[hours > 0]
    table = table.assign(shadow_price=saving[hours > 0] / (hours * remaining)[hours > 0])
    return table.sort_values("shadow_price", ascending=False, ignore_index=True)[list(BINDING)]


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
    ]
    return pd.DataFrame(table, columns=SHAPING).sort_values(
        ["binding", "snapshots"], ascending=False, ignore_index=True
    )
