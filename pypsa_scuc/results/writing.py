"""Putting a schedule where PyPSA's users look for it."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Floats, values_at
from pypsa_scuc.grid.tables import BRANCHES, OWN_SERIES, Tables
from pypsa_scuc.model.build import BaseModel
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.results.cost_parts import average_curve_cost
from pypsa_scuc.results.prices import limit_prices, nodal_prices

#: Snapshots-by-assets values, by component and attribute.
Series = dict[tuple[str, str], Floats | float]


def write_schedule(
    n: pypsa.Network,
    topologies: list[FlowRows],
    values: Floats,
    duals: Floats | None,
    cost: float,
    condition: str,
    all_duals: bool,
) -> None:
    """Fill the result tables of the working copy."""
    bases = list(dict.fromkeys(x.base for x in topologies))
    matrices = bases[0].matrices
    program = topologies[0].program
    for levels in filter(None, (base.ledger.levels for base in bases)):
        values = levels.values(values)
        duals = None if duals is None else levels.duals(duals)
    primal = values[: matrices.width] + 0.0
    whole = np.abs(primal - primal.round()) < tolerances.INTEGRAL
    primal = np.where(whole & matrices.integer, primal.round() + 0.0, primal)
    model_duals = None if duals is None else matrices.duals(program, values, duals)
    found = [_grid_series(rows, values, duals, all_duals) for rows in topologies]
    for rows, (flows, prices, _) in zip(topologies, found):
        columns = rows.coupling.flow_columns
        balances = rows.coupling.nodal_rows
        primal[columns[columns >= 0]] = flows[columns >= 0]
        if model_duals is not None:
            model_duals[balances[balances >= 0]] = prices[balances >= 0]
    if model_duals is not None:
        model_duals = matrices.of_model(model_duals)
    earlier_prices = n.components["Bus"].dynamic["marginal_price"]
    compat.assign_result(matrices.model, condition, cost, primal, model_duals)
    with compat.quiet("pypsa.optimization.optimize"):
        n.optimize.assign_solution()
        n.optimize.assign_duals(all_duals)
    compat.check_big_m_exceeded(n)
    n.components["Bus"].dynamic["marginal_price"] = earlier_prices
    written = [(x.contingencies.tables, series) for x, (_, _, series) in zip(topologies, found)]
    written += [(base.tables, _own_series(n, base, values, duals)) for base in bases]
    for tables, series in written:
        for (component, attr), table in series.items():
            store(n, tables, component, attr, table)


def _grid_series(
    rows: FlowRows, values: Floats, duals: Floats | None, all_duals: bool
) -> tuple[Floats, Floats, Series]:
    """Return the flows, the duals of the nodal balances, and the series of buses and branches."""
    schedule = rows.schedule(values)
    tables = rows.contingencies.tables
    hours = tables.weightings("objective")[:, None]
    by_branch: dict[str, Floats] = {
        "p0": schedule.loss / 2 + schedule.flows,
        "p1": schedule.loss / 2 - schedule.flows,
    }
    if rows.coupling.has_losses or any("loss" in tables.n.components[c].dynamic for c in BRANCHES):
        by_branch["loss"] = schedule.loss
    prices = base_case = after_outages = np.full(rows.grid.load.shape, np.nan)
    if duals is not None:
        prices, base_case, after_outages = nodal_prices(rows, duals)
        for _, _, floors, share in rows.base.ledger.requirements:
            prices += (duals[floors][:, None] * share)[rows.contingencies.positions]
    if all_duals and duals is not None:
        found, saving = limit_prices(rows, values, duals)
        for attr, direction in (("mu_upper", 1), ("mu_lower", -1)):
            by_branch[attr] = np.zeros(schedule.flows.shape)
            at = (found.size == 0) & (found.direction == direction)
            by_branch[attr][found.snapshot[at], found.quantity[at]] = -direction * saving[at]
    hours = np.where(hours > 0, hours, np.nan)
    series: Series = {
        ("Bus", "marginal_price"): prices / hours,
        ("Bus", "marginal_price_congestion"): base_case / hours,
        ("Bus", "marginal_price_security"): after_outages / hours,
        ("Bus", "p"): schedule.injection + rows.grid.at_ends(schedule.loss),
        ("Bus", "v_ang"): rows.grid.factors.angles(schedule.injection, schedule.phase_shift),
    }
    for component in BRANCHES:
        own = np.flatnonzero(rows.grid.branches.get_level_values(0) == component)
        series |= {(component, attr): table[:, own] for attr, table in by_branch.items()}
    return schedule.flows[:, rows.grid.limited.branches], prices, series


def _own_series(n: pypsa.Network, base: BaseModel, values: Floats, duals: Floats | None) -> Series:
    tables = base.tables
    outdated = [
        (c, attr)
        for c, attrs in OWN_SERIES.items()
        for attr in attrs
        if c != "Bus" or attr == "surplus"
    ]
    series: Series = {(c, attr): 0.0 for c, attr in outdated if attr in n.components[c].dynamic}
    series |= {key: values_at(values, columns) for key, columns in base.ledger.series.items()}
    series |= {key: series[key] * scale for key, scale in base.ledger.scales.items()}
    if base.ledger.requirements:
        prices = np.zeros(base.ledger.series["GlobalConstraint", "shortfall"].shape)
        hours = tables.weightings("objective")
        for rule, sums, _, _ in base.ledger.requirements:
            prices[:, rule] = (
                np.nan if duals is None else duals[sums] / np.where(hours > 0, hours, np.nan)
            )
        series["GlobalConstraint", "marginal_price"] = prices
    unserved = series.get(("Load", "unserved"), 0) / tables.column("Load", "sign")
    series["Load", "p"] = tables.series("Load", "p_set") + unserved
    curved = tables.static("Generator").index.isin(
        tables.piecewise_assets("Generator", "marginal_cost")
    )
    if curved.any() and "Generator-marginal_cost_piecewise" not in base.matrices.model.variables:
        series["Generator", "marginal_cost_piecewise_opt"] = average_curve_cost(tables)
    return series


def store(
    n: pypsa.Network, tables: Tables, component: str, attr: str, values: Floats | float
) -> None:
    """Write a result for the active assets and the solved snapshots; keep other snapshots."""
    c = n.components[component]
    names = c.static.index
    if names.empty:
        return
    old = c.dynamic.get(attr, pd.DataFrame())
    table = (
        np.zeros((len(n.snapshots), len(names)))
        if old.empty
        else np.array(old.reindex(index=n.snapshots, columns=names, fill_value=0), float)
    )
    own = (
        np.arange(len(names))
        if tables.scenario is None
        else np.flatnonzero(names.get_level_values(0) == tables.scenario)
    )
    solved = np.zeros((len(tables.snapshots), len(own)))
    solved[:, names[own].get_level_values(-1).get_indexer(tables.static(component).index)] = values
    table[np.ix_(n.snapshots.get_indexer(tables.snapshots), own)] = solved
    c.dynamic[attr] = pd.DataFrame(table, n.snapshots, names)


def hand_over(solved: pypsa.Network, n: pypsa.Network) -> None:
    """Move all results, and no input, from the working copy to the user's network."""
    for source in solved.components:
        inputs = _inputs(source)
        for attr, frame in source.dynamic.items():
            if attr not in inputs:
                n.components[source.name].dynamic[attr] = frame
    hand_over_static(solved, n)
    compat.move_model(solved, n)
    compat.set_objective(n, solved.objective)


def hand_over_static(solved: pypsa.Network, n: pypsa.Network) -> None:
    """Move the results that do not vary in time."""
    for source in solved.components:
        for attr in source.static.columns.difference(_inputs(source)):
            if attr in source.defaults.index or attr.endswith("_opt"):
                n.components[source.name].static[attr] = source.static[attr]
    # extra_functionality may declare global constraints, to get their duals.
    n.components["GlobalConstraint"].static = solved.components["GlobalConstraint"].static


def _inputs(c: pypsa.Components) -> pd.Index:
    return c.defaults.index[c.defaults.status.str.startswith("Input")]
