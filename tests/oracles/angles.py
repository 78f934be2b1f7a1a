"""Every state with bus angles of its own, written from the definitions alone.

There are no distribution factors here, no changes from a schedule, and no model of PyPSA's. It
covers generators without rules over time, storage units, links and phase shifters.
"""

from itertools import combinations

import highspy
import numpy as np
from oracles.preventive import DenseGrid, by_size, dense

BIG = 3000
_DISPATCHED = {"Generator": "p", "StorageUnit": "p", "Link": "p0"}


class AngleModel:
    """The whole problem as one MILP. `outages` maps names to lists of assets."""

    def __init__(self, n, outages, **options):
        self.n, self.options, self.grid = n, options, DenseGrid(n)
        self.highs = highspy.Highs()
        for name, value in {"output_flag": False, "mip_rel_gap": 1e-9, "presolve": "off"}.items():
            self.highs.setOptionValue(name, value)
        self.is_corrective = options.get("mode") == "corrective"
        self._series = {}
        self.contingencies = [
            (size, {asset: 1 for group in chosen for asset in group})
            for size in range(1, options.get("k", 1) + 1)
            for chosen in combinations(outages.values(), size)
        ]
        if options.get("islanding") != "enforce":
            self.contingencies = [x for x in self.contingencies if not self.grid.splits(x[1])]
        self.assets = [(c, name) for c in _DISPATCHED for name in n.components[c].static.index]
        self.level = dict(n.storage_units.state_of_charge_initial)
        self.schedules = []
        for t in range(len(n.snapshots)):
            self.t = t
            self._add_snapshot()

    def optimum(self):
        """Return the least cost, or None."""
        self.highs.run()
        status = self.highs.modelStatusToString(self.highs.getModelStatus())
        assert status in ("Optimal", "Infeasible")
        return self.highs.getObjectiveValue() if status == "Optimal" else None

    def admits(self, solved):
        """Tell whether the dispatch of a solved network is secure."""
        for t, (power, status, shift) in enumerate(self.schedules):
            wanted = [(x, dense(solved, c, _DISPATCHED[c])[name]) for (c, name), x in power.items()]
            wanted += [(x, solved.generators_t.status[name]) for (_, name), x in status.items()]
            wanted += [(x, solved.transformers_t.phase_shift_opt[y]) for (_, y), x in shift.items()]
            for variable, series in wanted:
                value = np.nan_to_num(series.iloc[t])
                self.highs.addConstr(value - 1e-4 <= 1 * variable <= value + 1e-4)
        return self.optimum() is not None

    def value(self, asset, attr, default=np.nan):
        if (asset[0], attr) not in self._series:
            self._series[asset[0], attr] = dense(self.n, asset[0], attr)
        found = self._series[asset[0], attr][asset[1]].iloc[self.t]
        return default if np.isnan(found) else float(found)

    def new(self, lower=-np.inf, upper=np.inf, cost=0.0):
        return self.highs.addVariable(lb=lower, ub=upper, obj=cost)

    def _add_snapshot(self):
        power, status, shift = {}, {}, {}
        for asset in self.assets:
            if asset[0] == "Generator" and self.value(asset, "committable"):
                status[asset] = self.highs.addBinary(obj=self.value(asset, "stand_by_cost"))
            if asset[0] == "StorageUnit":
                power[asset] = self._storage(asset)
            else:
                power[asset] = self.new(cost=self.value(asset, "marginal_cost"))
            self._keep_range(asset, power[asset], status.get(asset, 1))
        for branch in self.grid.branches:
            least, most = (self.value(branch, f"phase_shift_{x}", 0) for x in ("min", "max"))
            if least < most:
                shift[branch] = self.new(least, most)
        self.schedules.append((power, status, shift))
        self._add_network(self._injections(power, power, {}), shift, {}, self.grid.normal[self.t])
        for size, lost in self.contingencies:
            self._add_state(size, lost, power, status, shift)

    def _storage(self, asset):
        p_nom = self.value(asset, "p_nom")
        out = self.new(0, p_nom, self.value(asset, "marginal_cost"))
        into = self.new(0, p_nom)
        level = self.new(0, p_nom * self.value(asset, "max_hours"))
        self.highs.addConstr(level + out - into - self.level[asset[1]] == 0)
        self.level[asset[1]] = level
        return out - into

    def _keep_range(self, asset, power, status):
        least, most = (
            self.value(asset, f"p_{x}_pu") * self.value(asset, "p_nom") for x in ("min", "max")
        )
        self.highs.addConstr(power - most * status <= 0)
        self.highs.addConstr(power - least * status >= 0)

    def _is_like_a_line(self, asset):
        if asset[0] != "Link":
            return False
        link = self.n.links.loc[asset[1]]
        ends = {self.grid.buses.index(link.bus0), self.grid.buses.index(link.bus1)}
        return not link.get("bus2") and any(ends <= set(x) for x in self.grid.islands({}))

    def _injections(self, power, scheduled, lost):
        """Return what each bus injects. A link that fails like a line still draws its loss."""
        injection = {bus: -mw for bus, mw in zip(self.grid.buses, self.grid.load[self.t].tolist())}
        for asset in self.assets:
            row = self.n.components[asset[0]].static.loc[asset[1]]
            if asset[0] != "Link":
                ports = [(row.bus, 1)]
            else:
                ports = [(row.bus0, -1), (row.bus1, self.value(asset, "efficiency"))]
                ports += [(row.bus2, self.value(asset, "efficiency2"))] if row.get("bus2") else []
            for bus, gain in ports:
                if asset not in lost:
                    injection[bus] = gain * power[asset] + injection[bus]
                elif self._is_like_a_line(asset):
                    loss = (1 - self.value(asset, "efficiency")) * scheduled[asset]
                    injection[bus] = -0.5 * loss + injection[bus]
        return injection

    def _add_state(self, size, lost, power, status, shift):
        limits = self.grid.limits(lost, size, self.options)[self.t]
        unchanged = self._injections(power, power, lost)
        if not self.is_corrective:
            self._add_network(unchanged, shift, lost, limits)
            return
        is_balanced = all(x in self.grid.branches or self._is_like_a_line(x) for x in lost)
        transient = [self.value(x, "s_max_pu_transient", np.inf) for x in self.grid.branches]
        if is_balanced and not self.grid.splits(lost) and np.isfinite(transient).any():
            s_nom = [self.value(x, "s_nom") for x in self.grid.branches]
            self._add_network(unchanged, shift, lost, np.multiply(transient, s_nom))
        after, shifted = {}, {}
        for asset in self.assets:
            reach = self.value(asset, "ramp_limit_corrective", 0) * self.value(asset, "p_nom")
            reach *= by_size(self.options.get("ramp_factor", 1), size)
            after[asset] = power[asset] + self.new(-reach, reach)
            self._keep_range(asset, after[asset], status.get(asset, 1))
        for branch in self.grid.branches:
            if reach := self.value(branch, "phase_shift_corrective", 0):
                before = shift.get(branch, self.value(branch, "phase_shift", 0))
                shifted[branch] = self.new(-reach, reach) + before
                if branch in shift:
                    least, most = (self.value(branch, f"phase_shift_{x}") for x in ("min", "max"))
                    self.highs.addConstr(least <= shifted[branch] <= most)
        injection = self._injections(after, power, lost)
        self._add_shedding(injection, size)
        self._add_network(
            injection, shift | shifted, lost, limits, self.options.get("switching", 0)
        )

    def _add_shedding(self, injection, size):
        price = self.options.get("shed_cost", 0) / len(self.contingencies)
        load = self.grid.load[self.t]
        shed = [self.new(0, mw, price) for mw in load]
        for bus, own in zip(self.grid.buses, shed):
            injection[bus] = own + injection[bus] - self.new(0, np.inf if price else 0, price)
        if not price:
            share = by_size(self.options.get("shed_limit", 0), size)
            self.highs.addConstr(sum(shed) <= share * load.sum())

    def _add_network(self, injection, shift, lost, limits, switching=0):
        grid, highs = self.grid, self.highs
        angles = [self.new() for _ in grid.buses]
        balance = [self.new(0, 0) + injection[bus] for bus in grid.buses]
        opened = []
        for branch, (one, other), b, limit in zip(
            grid.branches, grid.ends, grid.b.tolist(), limits.tolist()
        ):
            if branch in lost:
                continue
            flow = self.new(-limit, limit)
            degrees = shift.get(branch, self.value(branch, "phase_shift", 0))
            miss = flow - b * (angles[one] - angles[other] - np.pi / 180 * degrees)
            if switching and branch in self.options["switchable"]:
                opened.append(highs.addBinary())
                for sign in (1, -1):
                    highs.addConstr(sign * miss - BIG * opened[-1] <= 0)
                    highs.addConstr(sign * flow + limit * opened[-1] <= limit)
            else:
                highs.addConstr(miss == 0)
            balance[one] = balance[one] - flow
            balance[other] = balance[other] + flow
        for total in balance:
            highs.addConstr(total == 0)
        if opened:
            highs.addConstr(sum(opened) <= switching)
