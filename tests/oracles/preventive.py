"""Brute force that shares no code with the package.

Each contingency gets its own dense network equations. The optimum is PyPSA's model of the
units with all those equations added, so there is no LODF, no screening and none of our unit rows.
"""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr


def dense(n, component, attr):
    table = n.components[component].static
    if attr not in table and attr not in n.components[component].dynamic:
        return pd.DataFrame(np.nan, n.snapshots, table.index)
    static = table.get(attr, pd.Series(np.nan, table.index)).astype(float)
    frame = pd.DataFrame(np.tile(static, (len(n.snapshots), 1)), n.snapshots, table.index)
    frame.update(n.components[component].dynamic.get(attr, pd.DataFrame()))
    return frame


def by_size(value, size):
    return value if np.isscalar(value) else value[size - 1]


class DenseGrid:
    def __init__(self, n):
        n = n.copy()
        n.calculate_dependent_values()
        self.n, self.buses = n, list(n.buses.index)
        self.branches, self.ends, b, shift, normal, emergency = [], [], [], [], [], []
        for c, table in (("Line", n.lines), ("Transformer", n.transformers)):
            pu, short = dense(n, c, "s_max_pu"), dense(n, c, "s_max_pu_emergency")
            angle = dense(n, c, "phase_shift").fillna(0)
            for name, row in table[table.active].iterrows():
                self.branches.append((c, name))
                self.ends.append((self.buses.index(row.bus0), self.buses.index(row.bus1)))
                impedance = row.x_pu_eff if n.buses.carrier[row.bus0] == "AC" else row.r_pu_eff
                b.append(1 / impedance if impedance else np.inf)
                shift.append(np.radians(angle[name]))
                s_nom = row.s_nom_opt if row.s_nom_extendable else row.s_nom
                normal.append((pu[name] * s_nom).fillna(0))
                emergency.append((short[name].fillna(pu[name]) * s_nom).fillna(0))
        self.b = np.array(b)
        self.shift, self.normal, self.emergency = (
            np.array(x).T for x in (shift, normal, emergency)
        )
        self.incidence = np.zeros((len(b), len(self.buses)))
        for i, (one, other) in enumerate(self.ends):
            self.incidence[i, one] += 1
            self.incidence[i, other] -= 1
        self.used = {
            self.buses.index(bus)
            for table in (n.generators, n.loads, n.storage_units, n.stores, n.links, n.processes)
            for bus in table[table.active].filter(regex=r"^bus\d*$").to_numpy().ravel()
            if bus
        }
        self.load = dense(n, "Load", "p_set").to_numpy() @ self.place(n.loads, "bus")

    def place(self, table, port):
        return np.array(
            [[bus == x and on for x in self.buses] for bus, on in zip(table[port], table.active)],
            float,
        ).reshape(len(table), len(self.buses))

    def left(self, lost):
        """The share of each branch in service; `lost` maps assets to the share that fails."""
        return np.array([1 - lost.get(key, 0) for key in self.branches])

    def islands(self, lost):
        graph = nx.MultiGraph([x for x, share in zip(self.ends, self.left(lost)) if share > 1e-9])
        graph.add_nodes_from(range(len(self.buses)))
        return [sorted(x) for x in nx.connected_components(graph)]

    def splits(self, lost):
        before, after = (sum(bool(self.used & set(x)) for x in self.islands(y)) for y in ({}, lost))
        return after > before

    def equations(self, lost):
        """Return (ptdf, offset): flows = injection @ ptdf.T + offset."""
        b = self.b * self.left(lost)
        to_flow = b[:, None] * self.incidence
        free = [bus for island in self.islands(lost) for bus in island[1:]]
        ptdf = np.zeros(to_flow.shape)
        ptdf[:, free] = to_flow[:, free] @ np.linalg.inv(
            (self.incidence.T @ to_flow)[np.ix_(free, free)]
        )
        return ptdf, (self.shift * b) @ self.incidence @ ptdf.T - self.shift * b

    def flows(self, injection, lost):
        ptdf, offset = self.equations(lost)
        return injection @ ptdf.T + offset

    def limits(self, lost, size, options):
        rated = self.emergency * by_size(options.get("rating_factor", 1), size)
        left = self.left(lost)
        watched = [key in options.get("monitored", self.branches) for key in self.branches]
        return np.where((left > 1e-9) & watched, rated * np.maximum(left, 1e-9), np.inf)

    def contingencies(self, options):
        """Yield (size, lost) for the enforced ones; `outages` is a kind, pairs or groups."""
        outages, generators = options.get("outages", "branches"), self.n.generators
        units = [
            ("Generator", x)
            for x in generators.index[generators.active & (generators.carrier != "load")]
        ]
        if isinstance(outages, str):
            outages = {
                "branches": self.branches,
                "generators": units,
                "all": self.branches + units,
            }[outages]
        groups = list(outages.values()) if isinstance(outages, dict) else [[x] for x in outages]
        for size in range(1, options.get("k", 1) + 1):
            for chosen in combinations(groups, size):
                lost = {key: 1 for group in chosen for key in group}
                if options.get("single_circuit"):
                    lost = {
                        x: 1 / self.n.lines.num_parallel[x[1]] if x[0] == "Line" else 1
                        for x in lost
                    }
                if options.get("islanding") == "enforce" or not self.splits(lost):
                    yield size, lost

    def injection(self):
        n, total = self.n, -self.load
        for c in ("Generator", "StorageUnit", "Store"):
            table = n.components[c].static
            total = total + (dense(n, c, "p").fillna(0) * table.sign).to_numpy() @ self.place(
                table, "bus"
            )
        for port in n.links.filter(regex=r"^bus\d+$"):
            total = total - dense(n, "Link", f"p{port[3:]}").fillna(0).to_numpy() @ self.place(
                n.links, port
            )
        return total


def overloads(n, **options):
    """Return {(snapshot position, branch, lost assets): MW} for a solved network."""
    grid, found = DenseGrid(n), {}
    injection = grid.injection()
    for island in grid.islands({}):
        assert np.abs(injection[:, island].sum(1)).max() < 1e-3
    states = [({}, grid.normal)]
    states += [(x, grid.limits(x, size, options)) for size, x in grid.contingencies(options)]
    for lost, limit in states:
        excess = np.abs(grid.flows(injection, lost)) - limit
        for t, branch in zip(*np.nonzero(excess > 1e-3)):
            found[t, grid.branches[branch], tuple(lost)] = excess[t, branch]
    return found


def units_only(n):
    """Return PyPSA's model of a network's generators, with no grid and no demand."""
    n = n.copy()
    for c, names in (
        ("Line", n.lines.index),
        ("Transformer", n.transformers.index),
        ("Load", n.loads.index),
    ):
        n.remove(c, names)
    n.remove("Generator", n.generators.index[~n.generators.active])
    model = n.optimize.create_model(include_objective_constant=False)
    model.remove_constraints([x for x in model.constraints if "nodal_balance" in x])
    return n, model


def solve(model):
    _, condition = model.solve(
        "highs", io_api="direct", output_flag=False, mip_rel_gap=1e-9, presolve="off"
    )
    assert condition in ("optimal", "infeasible")
    return model.objective.value if condition == "optimal" else None


def preventive_optimum(n, **options):
    """Return the least cost of a grid with generators and loads only, or None."""
    grid = DenseGrid(n)
    units, model = units_only(n)
    at_bus = units.generators.sign.to_numpy()[:, None] * grid.place(units.generators, "bus")
    islands = np.array([np.isin(range(len(grid.buses)), x) for x in grid.islands({})], float)
    weights, room = [islands, -islands], [np.zeros((len(n.snapshots), 2 * len(islands)))]
    states = [({}, grid.normal)]
    states += [(x, grid.limits(x, size, options)) for size, x in grid.contingencies(options)]
    for lost, limit in states:
        ptdf, offset = grid.equations(lost)
        weights += [ptdf, -ptdf]
        room += [limit - offset, limit + offset]
    weights = np.vstack(weights).round(12)
    room = np.minimum(np.hstack(room) + grid.load @ weights.T, 1e9)
    rows = pd.RangeIndex(len(weights), name="row")
    factors = xr.DataArray(weights @ at_bus.T, [rows, units.generators.index.rename("name")])
    if (room[:, ~factors.values.any(1)] < -1e-7).any():
        return None
    lhs = (model["Generator-p"] * factors).sum("name")
    model.add_constraints(lhs <= xr.DataArray(room, [n.snapshots, rows]), name="grid")
    return solve(model)
