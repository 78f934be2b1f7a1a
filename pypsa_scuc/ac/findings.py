"""What is wrong in some AC states: overloads, voltages, and power flows without a solution."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from pypsa_scuc.ac.screener import FULL, AcScreener, AcStates
from pypsa_scuc.arrays import Floats, sparse

AC_VIOLATIONS = ("snapshot", "outage", "kind", "component", "name", "value", "limit", "cured_by")
NO_SOLUTION = "no solution"
#: The most rows in such a table.
MOST_ROWS = 20_000
#: Per unit.
VOLTAGE_TOLERANCE = 1e-4
#: So many idle units are tried against a voltage, if they are within so many branches of its bus.
_IDLE_UNITS = 3
_NEARBY = 3


def beyond_band(screener: AcScreener, found: AcStates) -> Floats:
    """Return states by buses: by how much each voltage is too high, or negative too low."""
    voltage = found.ac.voltage
    normal, emergency = screener.network.bands
    is_intact = np.array([not outaged.key for outaged, _ in found.changes])
    beyond = voltage - voltage.clip(*emergency)
    beyond[is_intact] = voltage[is_intact] - voltage[is_intact].clip(*normal)
    return np.where(np.abs(beyond) > VOLTAGE_TOLERANCE, beyond, 0)


def violations(screener: AcScreener, found: AcStates) -> pd.DataFrame:
    """List all that is wrong in some states. Values and limits are per unit."""
    grid = screener.contingencies.grid
    (diverged,) = np.nonzero(~found.ac.converged)
    overloaded, branch = np.nonzero(found.loading > FULL)
    beyond = beyond_band(screener, found)
    outside, bus = np.nonzero(beyond)
    rows = np.r_[diverged, overloaded, outside]
    if not len(rows):
        return no_violations()
    voltage = found.ac.voltage[outside, bus]
    outages = np.empty(len(found.changes), object)
    for row in np.unique(rows).tolist():
        outages[row] = screener.contingencies.name(found.changes[row][0].key)
    kind = np.array([NO_SOLUTION, "overload", "low voltage"], object)
    kind = kind.repeat([len(diverged), len(branch), len(bus)])
    kind[len(kind) - len(bus) :][beyond[outside, bus] > 0] = "high voltage"
    blank = np.full(len(diverged), "", object)
    component, name = (grid.branches.get_level_values(x).to_numpy(object) for x in (0, 1))
    columns = {
        "snapshot": grid.snapshots.to_flat_index()[np.full(len(rows), found.snapshot)],
        "outage": outages[rows],
        "kind": kind,
        "component": np.r_[blank, component[branch], np.full(len(bus), "Bus", object)],
        "name": np.r_[blank, name[branch], grid.buses.to_numpy(object)[bus]],
        "value": np.r_[np.nan * diverged, found.loading[overloaded, branch], voltage],
        "limit": np.r_[np.nan * diverged, np.ones(len(branch)), voltage - beyond[outside, bus]],
        "cured_by": "",
    }
    return pd.DataFrame(columns)


def no_violations() -> pd.DataFrame:
    """Return the table of states that all hold."""
    return pd.DataFrame(columns=AC_VIOLATIONS).astype({"value": float, "limit": float})


def worst_first(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join such tables, up to `MOST_ROWS`: states without a solution, overloads, voltages."""
    filled = [x for x in tables if len(x)]
    if not filled:
        return no_violations()
    table = pd.concat(filled, ignore_index=True)
    rank = 2 * (table.kind == NO_SOLUTION) + (table.kind == "overload")
    order = np.lexsort(((table.value - table.limit).abs().fillna(0), rank))[::-1]
    return table.iloc[order[:MOST_ROWS]].reset_index(drop=True)


def with_cures(screener: AcScreener, table: pd.DataFrame) -> pd.DataFrame:
    """Name an idle unit that would cure it, beside the worst voltage of each bus and snapshot."""
    contingencies = screener.contingencies
    grid = contingencies.grid
    network = screener.network
    table = table.copy()
    size = len(grid.buses)
    graph = sparse((size, size), (grid.topology.bus0, grid.topology.bus1, 1))
    positions = grid.snapshots.to_flat_index().get_indexer(
        pd.Index(table.snapshot, tupleize_cols=False)
    )
    worst = table.assign(t=positions)[table.component == "Bus"].drop_duplicates(["t", "name"])
    for row in worst.itertuples():
        idle = network.idle_regulators(screener.commitment.is_running[row.t])
        if not len(idle):
            continue
        bus = grid.buses.get_loc(row.name)
        hops = dijkstra(graph, False, bus, unweighted=True, limit=_NEARBY)[network.unit_bus[idle]]
        nearest = idle[np.argsort(hops, kind="stable")[: np.isfinite(hops).sum()]]
        # Units at one bus have the same effect.
        first = np.sort(np.unique(network.unit_bus[nearest], return_index=True)[1])
        table.loc[row.Index, "cured_by"] = _cure(screener, row.outage, row.t, bus, nearest[first])
    return table


def _cure(screener: AcScreener, outage: str, t: int, bus: int, units: np.ndarray) -> str:
    """Return the first unit whose voltage control alone brings a bus into its band, or ""."""
    if not len(units):
        return ""
    contingencies = screener.contingencies
    key = contingencies.key(outage, "outage") if outage else ()
    cases = screener.states.cases({key: [t]}) if key else screener.intact([t])
    ((outaged, _),) = cases = list(cases)
    (state,) = screener.solve(cases)
    for unit in units[:_IDLE_UNITS]:
        is_running = screener.commitment.is_running.copy()
        is_running[t, unit] = True
        commitment = replace(screener.commitment, is_running=is_running)
        found = screener.after(t, [screener.subproblem(outaged, t)], state.changes, commitment)
        if found.ac.converged[0] and not beyond_band(screener, found)[0, bus]:
            return str(contingencies.tables.static("Generator").index[unit])
    return ""
