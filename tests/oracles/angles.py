"""Every state with bus angles of its own, written from the definitions alone.

There are no distribution factors here, no changes from a schedule, and no model of PyPSA's. It
covers generators without rules over time, storage units, links and phase shifters, and planned
outages, interfaces, busbar faults, couplers and spare circuits.
"""

from itertools import combinations

import highspy
import numpy as np
from oracles.preventive import DenseGrid, by_size, dense

BIG = 3000
_DISPATCHED = {"Generator": "p", "StorageUnit": "p", "Link": "p0"}


class AngleModel:
    """The whole problem as one MILP. `outages` maps names to lists of assets.

    `interfaces` has the arguments of ``add_interface`` by name, with pairs as the keys of weights.
    """

    def __init__(self, n, outages, interfaces=None, **options):
        self.n, self.options, self.outages, self.interfaces = n, options, outages, interfaces or {}
        switchable = options.get("switchable", ())
        self.spares = {x for x in switchable if not n.components[x[0]].static.active[x[1]]}
        everything = n.copy() if self.spares else n
        for c, name in self.spares:
            everything.components[c].static.loc[name, "active"] = True
        self.grid = DenseGrid(everything)
        self.highs = highspy.Highs()
        for name, value in {"output_flag": False, "mip_rel_gap": 1e-9, "presolve": "off"}.items():
            self.highs.setOptionValue(name, value)
        self.is_corrective = options.get("mode") == "corrective"
        self._series = {}
        #: For each snapshot, the assets of each contingency that splits the grid.
        self.skipped = []
        self.assets = [(c, name) for c in _DISPATCHED for name in n.components[c].static.index]
        self.rows = {
            (c, name): self.n.components[c].static.loc[name].to_dict() for c, name in self.assets
        }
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
        optimum = self.highs.getSolution()
        for t, (power, status, shift) in enumerate(self.schedules):
            wanted = [(x, dense(solved, c, _DISPATCHED[c])[name]) for (c, name), x in power.items()]
            wanted += [(x, solved.generators_t.status[name]) for (_, name), x in status.items()]
            wanted += [(x, solved.transformers_t.phase_shift_opt[y]) for (_, y), x in shift.items()]
            for variable, series in wanted:
                value = np.nan_to_num(series.iloc[t])
                self.highs.addConstr(value - 1e-4 <= 1 * variable <= value + 1e-4)
        if optimum.value_valid:
            # With such thin ranges HiGHS can miss even its own optimum. It checks a start first.
            self.highs.setSolution(optimum)
        return self.optimum() is not None

    def value(self, asset, attr, default=np.nan):
        if (asset[0], attr) not in self._series:
            self._series[asset[0], attr] = dense(self.n, asset[0], attr).to_dict("list")
        found = self._series[asset[0], attr][asset[1]][self.t]
        return default if np.isnan(found) else float(found)

    def new(self, lower=-np.inf, upper=np.inf, cost=0.0):
        return self.highs.addVariable(lb=lower, ub=upper, obj=cost)

    def _choose_contingencies(self):
        """Find the branches that are open in this snapshot, and the outages of the others."""
        self.planned = {x for x in self.grid.branches if not self._in_plan(x)}
        self.open = dict.fromkeys(self.planned | self.spares, 1)
        outages = [[x for x in own if x not in self.open] for own in self.outages.values()]
        every = [
            (size, self._with_all_at_buses([asset for group in chosen for asset in group]))
            for size in range(1, self.options.get("k", 1) + 1)
            for chosen in combinations(filter(None, outages), size)
        ]
        is_skipped = self.options.get("islanding") != "enforce"
        self.skipped.append([x for _, x in every if is_skipped and self._splits(x)])
        self.contingencies = [x for x in every if x[1] not in self.skipped[-1]]

    def _in_plan(self, branch):
        plan = self.n.components[branch[0]].dynamic.get("active", {})
        return branch[1] not in plan or plan[branch[1]].iloc[self.t]

    def _with_all_at_buses(self, assets):
        dead = {name for c, name in assets if c == "Bus"}
        for c, name in (*self.grid.branches, *self.assets) if dead else ():
            table = self.n.components[c].static
            if dead & {table.at[name, x] for x in ("bus", "bus0", "bus1", "bus2") if x in table}:
                assets.append((c, name))
        return dict.fromkeys(assets, 1)

    def _splits(self, lost):
        used = {x for x in self.grid.used if ("Bus", self.grid.buses[x]) not in lost}
        before, after = (
            sum(bool(used & set(x)) for x in self.grid.islands(self.open | y)) for y in ({}, lost)
        )
        return after > before

    def _add_snapshot(self):
        self._choose_contingencies()
        self.overloads = {}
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
        intact = self._injections(power, power, {})
        flows = self._add_network(intact, shift, {}, self.grid.normal[self.t])
        self._limit_interfaces(flows | power, {}, "")
        for size, lost in self.contingencies:
            self._add_state(size, lost, power, status, shift)

    def _storage(self, asset):
        p_nom = self.value(asset, "p_nom")
        out = self.new(0, p_nom, self.value(asset, "marginal_cost"))
        into = self.new(0, p_nom)
        level = self.new(0, p_nom * self.value(asset, "max_hours"))
        drawn = out / self.value(asset, "efficiency_dispatch")
        stored = into * self.value(asset, "efficiency_store")
        self.highs.addConstr(level + drawn - stored - self.level[asset[1]] == 0)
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
        return not link.get("bus2") and any(ends <= set(x) for x in self.grid.islands(self.open))

    def _injections(self, power, scheduled, lost):
        """Return what each bus injects. A link that fails like a line still draws its loss."""
        injection = {bus: -mw for bus, mw in zip(self.grid.buses, self.grid.load[self.t].tolist())}
        for asset in self.assets:
            row = self.rows[asset]
            if asset[0] != "Link":
                ports = [(row["bus"], 1)]
            else:
                ports = [(row["bus0"], -1), (row["bus1"], self.value(asset, "efficiency"))]
                ports += (
                    [(row["bus2"], self.value(asset, "efficiency2"))] if row.get("bus2") else []
                )
            for bus, gain in ports:
                if asset not in lost:
                    injection[bus] = gain * power[asset] + injection[bus]
                elif self._is_like_a_line(asset):
                    loss = (1 - self.value(asset, "efficiency")) * scheduled[asset]
                    injection[bus] = -0.5 * loss + injection[bus]
        return injection | {name: 0.0 for c, name in lost if c == "Bus"}

    def _add_state(self, size, lost, power, status, shift):
        limits = self.grid.limits(lost, size, self.options)[self.t]
        unchanged = self._injections(power, power, lost)
        if not self.is_corrective:
            flows = self._add_network(unchanged, shift, lost, limits)
            self._limit_interfaces(flows | power, lost, "_emergency")
            return
        dead = {self.grid.buses.index(name) for c, name in lost if c == "Bus"}
        is_balanced = not dead & self.grid.used and all(
            x[0] == "Bus" or x in self.grid.branches or self._is_like_a_line(x) for x in lost
        )
        transient = [self.value(x, "s_max_pu_transient", np.inf) for x in self.grid.branches]
        if is_balanced and not self._splits(lost) and np.isfinite(transient).any():
            s_nom = [self.value(x, "s_nom") for x in self.grid.branches]
            self._add_network(unchanged, shift, lost, np.multiply(transient, s_nom))
        after, shifted = {}, {}
        for asset in self.assets:
            reach = self.value(asset, "ramp_limit_corrective", 0) * self.value(asset, "p_nom")
            reach *= by_size(self.options.get("ramp_factor", 1), size)
            after[asset] = power[asset] + self.new(-reach, reach)
            self._keep_range(asset, after[asset], status.get(asset, 1))
            if asset[0] == "StorageUnit":
                self._keep_level(asset, after[asset] - power[asset])
        for branch in self.grid.branches:
            if reach := self.value(branch, "phase_shift_corrective", 0):
                before = shift.get(branch, self.value(branch, "phase_shift", 0))
                shifted[branch] = self.new(-reach, reach) + before
                if branch in shift:
                    least, most = (self.value(branch, f"phase_shift_{x}") for x in ("min", "max"))
                    self.highs.addConstr(least <= shifted[branch] <= most)
        injection = self._injections(after, power, lost)
        self._add_shedding(injection, size, dead)
        switching = self.options.get("switching", 0)
        flows = self._add_network(injection, shift | shifted, lost, limits, switching)
        self._limit_interfaces(flows | after, lost, "_emergency")

    def _keep_level(self, asset, change):
        hours, level = self.value(asset, "corrective_hours", 0), self.level[asset[1]]
        full = self.value(asset, "p_nom") * self.value(asset, "max_hours")
        if hours:
            self.highs.addConstr(
                level - hours / self.value(asset, "efficiency_dispatch") * change >= 0
            )
            self.highs.addConstr(
                level - hours * self.value(asset, "efficiency_store") * change <= full
            )

    def _limit_interfaces(self, flows, lost, ending):
        for name, given in self.interfaces.items():
            terms = (
                mw * flows[x] for x, mw in given["branches"].items() if x in flows and x not in lost
            )
            total = sum(terms, self.new(0, 0))
            for side, sign in (("upper", 1), ("lower", -1)):
                if given.get(side + ending) is None:
                    continue
                if (name, side) not in self.overloads:
                    price = given.get("overload_cost", 0)
                    self.overloads[name, side] = self.new(0, np.inf if price else 0, price)
                limit = float(np.broadcast_to(given[side + ending], len(self.n.snapshots))[self.t])
                self.highs.addConstr(sign * total - self.overloads[name, side] <= sign * limit)

    def _add_shedding(self, injection, size, dead):
        price = self.options.get("shed_cost", 0) / len(self.contingencies)
        load = self.grid.load[self.t]
        shed = [self.new(0, 0 if bus in dead else mw, price) for bus, mw in enumerate(load)]
        for bus, own in zip(self.grid.buses, shed):
            injection[bus] = own + injection[bus] - self.new(0, np.inf if price else 0, price)
        if not price:
            share = by_size(self.options.get("shed_limit", 0), size)
            self.highs.addConstr(sum(shed) <= share * load.sum())

    def _add_network(self, injection, shift, lost, limits, switching=0):
        grid, highs = self.grid, self.highs
        angles = [self.new() for _ in grid.buses]
        balance = [self.new(0, 0) + injection[bus] for bus in grid.buses]
        switched, flows = [], {}
        for branch, (one, other), b, limit in zip(
            grid.branches, grid.ends, grid.b.tolist(), limits.tolist()
        ):
            may_switch = switching and branch in self.options["switchable"]
            if (
                branch in lost
                or branch in self.planned
                or (branch in self.spares and not may_switch)
            ):
                continue
            flows[branch] = flow = self.new(-limit, limit)
            degrees = shift.get(branch, self.value(branch, "phase_shift", 0))
            across = angles[one] - angles[other] - np.pi / 180 * degrees
            miss = 1000 * across if b == np.inf else flow - b * across
            if may_switch:
                switched.append(highs.addBinary())
                is_open = 1 - switched[-1] if branch in self.spares else switched[-1]
                for sign in (1, -1):
                    highs.addConstr(sign * miss - BIG * is_open <= 0)
                    highs.addConstr(sign * flow + limit * is_open <= limit)
            else:
                highs.addConstr(miss == 0)
            balance[one] = balance[one] - flow
            balance[other] = balance[other] + flow
        for total in balance:
            highs.addConstr(total == 0)
        if switched:
            highs.addConstr(sum(switched) <= switching)
        return flows
