"""Unserved load and surplus generation in the base case, at a price."""

import numpy as np

from pypsa_scuc.arrays import times
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.coupling import Coupling
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.solvers.program import Program


def add_imbalances(program: Program, coupling: Coupling, tables: Tables, ledger: Ledger) -> None:
    """Add the columns, as injections."""
    hours = tables.weightings("objective")[:, None]
    penalty, value = (tables.price("Load", attr) for attr in ("unserved_cost", "marginal_value"))
    refuse(
        tables.static("Load").index[(np.isfinite(penalty) & np.isfinite(value)).any(0)],
        "These loads have both an unserved_cost and a marginal_value",
        "Keep one.",
    )
    demand = np.maximum(tables.demand(), 0)
    if np.isfinite([penalty, value]).any():
        columns = np.full(demand.shape, -1)
        for kind, price in (("unserved_load", penalty), ("lost_revenue", value)):
            may_shed = np.isfinite(price) & (demand > 0)
            own = ledger.add_columns(program, kind, may_shed, times(price, hours), demand)
            columns = np.maximum(columns, own)
        ledger.revenue = (np.where(np.isfinite(value), value, 0) * demand * hours).sum(1)
        ledger.series["Load", "unserved"] = columns
        coupling.inject(program, columns, tables.bus_of("Load"), 1)
    if np.isfinite(price := tables.price("Bus", "surplus_cost")).any():
        columns = ledger.add_columns(program, "surplus", np.isfinite(price), times(price, hours))
        ledger.series["Bus", "surplus"] = columns
        coupling.inject(program, columns, np.arange(price.shape[1]), -1)
