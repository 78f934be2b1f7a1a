"""The shrinking horizon as in Castelli et al. (2024): each block of the tail is one period."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, add_matrices, pick, sparse, values_at
from pypsa_scuc.grid.tables import MULTI_PORTS
from pypsa_scuc.messages import refuse
from pypsa_scuc.methods.filter import FilterSeparator
from pypsa_scuc.model.aggregated_units import AggregatedUnits, Past
from pypsa_scuc.model.separation import SeparationResult
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.solvers.choice import new_solver
from pypsa_scuc.solvers.program import Goal, Program, add_columns


def commitment_by_aggregation(search: Search, master: Master) -> Floats | None:
    """Return values for the master's statuses, or None if a window has no schedule."""
    _refuse_uncovered(master)
    tables = master.base.tables
    count = len(tables.snapshots)
    window = master.settings["window"]
    past = Past.before_the_horizon(tables)
    for start in range(0, count, window):
        end = min(start + window, count)
        # Snapshots that do not fill a block join the last one.
        blocks = np.arange(end, count, master.settings["block"])
        blocks = blocks[: max((count - end) // master.settings["block"], 1)]
        problem = _Window(master, np.r_[start:end, blocks, count], past)
        if (x := problem.solve(search)) is None:
            return None
        status = x[problem.units.status[: end - start]].round()
        past = Past(np.vstack([past.status, status]), x[problem.units.energy[end - start - 1]])
    columns = master.base.matrices.columns("Generator-status", tables.static("Generator").index)
    columns = np.broadcast_to(columns, past.status[-count:].shape)
    values = np.full(search.program.columns, np.nan)
    values[columns[columns >= 0]] = past.status[-count:][columns >= 0]
    return values


def _refuse_uncovered(master: Master) -> None:
    tables = master.base.tables
    uncovered: dict[str, object] = {
        c: len(tables.static(c)) for c in (*MULTI_PORTS, "StorageUnit", "Store")
    }
    uncovered |= {
        "extendable assets": tables.has_extendable_assets,
        "modular units": tables.flag("Generator", "p_nom_mod").any(),
        "scenarios or periods": bool(tables.at),
        "planned outages": master.contingencies.whole is not master.contingencies,
        "losses": master.rows.coupling.has_losses,
    }
    refuse(
        [name for name, is_there in uncovered.items() if is_there],
        "The aggregated tail is a model of generators and loads, and does not cover",
        "Leave aggregated_tail out.",
    )


class _Window:
    """One solve: a few snapshots in detail, and the rest of the horizon in blocks."""

    def __init__(self, master: Master, edges: Ints, past: Past) -> None:
        tables = master.base.tables
        self._master = master
        self._grid = grid = master.rows.grid
        self._filter = FilterSeparator(master)
        self._program = program = Program()
        self._edges = edges
        self.units = units = AggregatedUnits(program, tables, edges, past)
        units.add_reserves(grid)
        demand = units.length * units.mean(tables.demand())
        price = units.mean(
            tables.price("Load", "unserved_cost") * tables.weightings("objective")[:, None]
        )
        unserved = add_columns(program, np.isfinite(price) & (demand > 0), demand, price)
        #: Periods by the generators and then the loads: the columns that inject, and where.
        self._injectors = np.hstack([units.energy, unserved])
        generators = tables.at_buses("Generator", sign=tables.column("Generator", "sign"))
        self._at_buses = sp.vstack([generators, tables.at_buses("Load")], "csr")
        self._overloads = np.full((len(units.length), len(grid.limited)), -1)
        self._seen: set[tuple[int, ...]] = set()
        self._add_balances()

    def solve(self, search: Search) -> Floats | None:
        """Return a solution whose average flows are secure, by lazy rows."""
        program = self._program
        solver = new_solver(program, search.settings, search.clock)
        goal = Goal(search.bounds.gap, separate=self._limit_flows)
        while True:
            rows = program.rows
            x = solver.integer(program.lower, program.upper, goal).values
            search.clock.check()
            if x is not None:
                self._limit_flows(x)
            search.record("window", result=SeparationResult(added=program.rows - rows))
            if program.rows == rows:
                return x

    def _add_balances(self) -> None:
        """Balance the energy of each period.

        (A6)  sum(energy in a sub-network) == sum(load over the period's snapshots)
        """
        in_areas = self._grid.in_areas
        demand = self.units.length * self.units.mean(self._grid.load) @ in_areas
        for injectors, own in zip(self._injectors, demand):
            self._program.add_rows((self._at_buses @ in_areas).T @ pick(injectors), own, own)

    def _limit_flows(self, x: Floats) -> bool:
        """Screen the average flows of each period; tell whether that has added rows.

        (A7)  direction * average flow <= limit + overload
        """
        grid = self._grid
        program = self._program
        length = self.units.length
        first = self._edges[:-1]
        x = np.r_[x, np.zeros(program.columns - len(x))]
        energy = values_at(x, self._injectors)
        injection = np.zeros(grid.load.shape)
        injection[first] = energy / length @ self._at_buses - self.units.mean(grid.load)
        # A period is screened in its first snapshot, and all others may carry anything.
        paid = np.full(grid.normal_pu.shape, np.inf)
        paid[first] = values_at(x, self._overloads)
        empty = self._master.rows.schedule(np.zeros(self._master.rows.program.columns))
        flows = grid.factors.flows(injection, empty.phase_shift)
        _, _, found = self._filter.screen(replace(empty, injection=injection, flows=flows), paid)
        found = found[np.array([key not in self._seen for key in found.keys()], bool)]  # noqa: SIM118
        if not len(found):
            return False
        self._seen.update(found.keys())
        period = np.searchsorted(first, found.snapshot)
        slope = grid.factors.ptdf(found.weights(len(grid.limited))) @ self._at_buses.T
        slope = np.where(np.abs(slope) < tolerances.NOISE, 0, slope) / length[period]
        each = np.arange(len(found))[:, None]
        on_energy = sparse((len(found), program.columns), (each, self._injectors[period], slope))
        left = -found.excess - paid[found.snapshot, found.quantity]
        overload = self._overload_columns(period, found.quantity)
        program.add_rows(add_matrices(on_energy, -pick(overload)), upper=on_energy @ x + left)
        return True

    def _overload_columns(self, period: Ints, quantity: Ints) -> Ints:
        price = self.units.length * self.units.mean(self._master.rows.penalties.overload)
        is_new = np.zeros(price.shape, bool)
        is_new[period, quantity] = True
        is_new &= np.isfinite(price) & (self._overloads < 0)
        self._overloads = np.maximum(
            self._overloads, add_columns(self._program, is_new, cost=price)
        )
        return self._overloads[period, quantity]
