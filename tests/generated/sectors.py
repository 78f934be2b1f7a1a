"""Systems that are written twice: ``python -m generated.sectors FIRST COUNT [AT_ONCE]``.

Once they have generators and storage units, and once links and stores. Both must give the same
secure cost and the same redispatch. The first form is what the oracles check elsewhere.

PyPSA takes as long to build ten of them as one. So each seed can draw several, as the separate
grids of one network with one criterion. Each is compared on its own.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import grids
import numpy as np
import pandas as pd
import pypsa
import pytest
from generated.running import run_seeds, string_dtype_of

import pypsa_scuc  # noqa: F401

GAP = 1e-8
PRICES = ("redispatch_cost_up", "redispatch_cost_down")


@dataclass
class Twins:
    plain: pypsa.Network
    coupled: pypsa.Network
    security: dict
    markup: float
    zones: str | None
    arguments: dict


class _Form:
    """Gathers assets, since adding many at once takes as long as adding one."""

    def __init__(self, hours):
        self.n = grids.network(len(hours))
        self.n.snapshot_weightings *= hours[:, None]
        self._waiting = defaultdict(dict)
        self._series = defaultdict(dict)

    def add(self, component, name, **attrs):
        # PyPSA 1.2.4 replaces a series that it does not know with each call.
        for attr in [x for x in (*PRICES, "ramp_limit_corrective") if np.ndim(attrs.get(x))]:
            self._series[component, attr][name] = attrs.pop(attr)
        shape = frozenset((attr, np.ndim(x)) for attr, x in attrs.items())
        self._waiting[component, shape][name] = attrs

    def network(self):
        for (component, shape), assets in sorted(
            self._waiting.items(), key=lambda x: x[0][0] != "Bus"
        ):
            values = {attr: np.array([x[attr] for x in assets.values()]).T for attr, _ in shape}
            self.n.add(component, list(assets), **values)
        for (component, attr), columns in self._series.items():
            self.n.components[component].dynamic[attr] = pd.DataFrame(columns, self.n.snapshots)
        return self.n


class _Drawing:
    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 3])
        self.steps = self.pick(2, 3, 4)
        hours = self.rng.choice([1, 1, 1, 0.5, 2], self.steps)
        self.plain, self.coupled = _Form(hours), _Form(hours)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def cost(self, least, most):
        """Return a cost that differs in each snapshot, so that no two schedules tie."""
        return self.rng.uniform(least, most) + self.rng.uniform(0, 2, self.steps)

    def prices(self, cost):
        if not self.chance(0.25):
            return {}
        return dict(zip(PRICES, (self.cost(cost, cost + 20), -self.cost(cost - 20, cost - 3))))

    def in_both(self, component, name, **attrs):
        for form in (self.plain, self.coupled):
            form.add(component, name, **attrs)

    def grid(self, name):
        rng = self.rng
        self.buses = buses = [f"{name}B{i}" for i in range(self.pick(3, 4, 5))]
        ends = list(zip(buses, buses[1:] + buses[:1])) + [(buses[0], buses[2])] * self.pick(0, 1)
        for i, (bus0, bus1) in enumerate(ends):
            line = {"x": rng.uniform(0.1, 0.4), "s_nom": rng.uniform(30, 80)}
            self.in_both("Line", f"{name}L{i}", bus0=bus0, bus1=bus1, **line)
        for i, bus in enumerate(buses):
            self.in_both("Bus", bus, country="north" if i < 2 else "south", reserve_area=name)
            self.in_both("Load", bus, bus=bus, p_set=rng.uniform(10, 70, self.steps) * (i > 0))
            carrier = self.pick("load", "load shedding")
            shed = {"p_nom": 300, "marginal_cost": self.cost(400, 500), "carrier": carrier}
            self.in_both("Generator", f"{bus} shed", bus=bus, **shed)
        wind = {"p_max_pu": rng.uniform(0.2, 1, self.steps), "marginal_cost": self.cost(0, 1)}
        self.in_both("Generator", f"{name}wind", bus=buses[0], p_nom=200, **wind)

    def fuels(self, name):
        """Add gas that is bought, coal from a stock, and an atmosphere that may have a price."""
        self.gas, self.coal, self.air = (name + x for x in ("gas", "coal", "co2"))
        prices = self.rng.uniform(5, 15), self.rng.uniform(2, 6), -self.pick(0, 20)
        self.price = dict(zip((self.gas, self.coal, self.air), prices))
        for bus, price in self.price.items():
            self.coupled.add("Bus", bus, carrier=bus.removeprefix(name))
            stock = {"e_nom": 1e5, "e_initial": 5e4}
            kind, size = ("Generator", {"p_nom": 1e4}) if bus == self.gas else ("Store", stock)
            self.coupled.add(kind, bus, bus=bus, marginal_cost=price, **size)

    def plant(self, name):
        rng = self.rng
        fuel = self.pick(self.gas, self.coal)
        efficiency = rng.uniform(0.3, 0.6, self.pick(None, None, self.steps))
        p_nom = rng.uniform(50, 130)
        # The link's limits are per unit of fuel, so only a constant efficiency gives the same ramp.
        ratio = np.full(self.steps, efficiency / np.max(efficiency))
        attrs = {"p_min_pu": 0.0} | self.prices(40)
        if not np.ndim(efficiency) and self.chance(0.3):
            attrs |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), 0.6)
        if not np.ndim(efficiency) and self.chance(0.35):
            attrs |= {"committable": True, "p_min_pu": 0.3, "start_up_cost": rng.uniform(0, 400)}
            attrs |= {"stand_by_cost": rng.uniform(0, 100), "up_time_before": self.pick(0, 2)}
        corrective = self.pick(0.0, 0.15, 0.4, 1.0)
        emitted = self.pick(0, 0.2)
        running = self.cost(1, 10)
        per_fuel = self.price[fuel] - emitted * self.price[self.air]
        bus = self.pick(*self.buses)
        self.plain.add(
            "Generator",
            name,
            bus=bus,
            p_nom=p_nom,
            p_max_pu=ratio,
            marginal_cost=running + per_fuel / efficiency,
            ramp_limit_corrective=corrective * ratio,
            weather_dependent=False,
            **attrs,
        )
        self.coupled.add(
            "Link",
            name,
            bus0=fuel,
            bus1=bus,
            bus2=self.air if emitted else "",
            efficiency=efficiency,
            efficiency2=emitted,
            p_nom=p_nom / np.max(efficiency),
            marginal_cost=running * efficiency,
            ramp_limit_corrective=corrective,
            **attrs,
        )

    def storage(self, name):
        rng = self.rng
        p_nom, hours = rng.uniform(10, 40), self.pick(1, 3)
        into, out = rng.uniform(0.8, 0.98, 2)
        is_cyclic, loss = self.chance(0.5), self.pick(0, 0.02)
        initial = rng.uniform(0, p_nom * hours)
        moves = {"ramp_limit_corrective": self.pick(0.0, 0.3, 1.0)}
        lasts = {"corrective_hours": 2.0 if is_cyclic and moves["ramp_limit_corrective"] else 0.0}
        cost = self.cost(0, 2)
        prices = dict(zip(PRICES, (self.cost(2, 30), self.cost(1, 5)))) if self.chance(0.5) else {}
        bus = self.pick(*self.buses)
        self.plain.add(
            "StorageUnit",
            name,
            bus=bus,
            p_nom=p_nom,
            max_hours=hours,
            efficiency_store=into,
            efficiency_dispatch=out,
            standing_loss=loss,
            cyclic_state_of_charge=is_cyclic,
            state_of_charge_initial=initial,
            marginal_cost=cost,
            **moves,
            **lasts,
            **prices,
        )
        form = self.coupled
        form.add("Bus", name, carrier="battery")
        level = {"e_nom": p_nom * hours, "e_cyclic": is_cyclic, "e_initial": initial}
        form.add("Store", name, bus=name, standing_loss=loss, **level, **lasts, **prices)
        form.add("Link", f"{name} in", bus0=bus, bus1=name, p_nom=p_nom, efficiency=into, **moves)
        discharger = {"p_nom": p_nom / out, "efficiency": out, "marginal_cost": cost * out}
        form.add("Link", f"{name} out", bus0=name, bus1=bus, **discharger, **moves)

    def criterion(self):
        if self.chance(0.25):
            return {"k": self.pick(1, 1, 2)}
        outages = self.pick("branches", "all", ["all", "storage"])
        security = {"mode": "corrective", "outages": outages}
        security["method"] = self.pick("auto", "auto", "benders", "extensive", "hybrid")
        security |= self.pick({}, {}, {"shed_limit": 0.05}, {"shed_cost": 900})
        return security | self.pick({}, {}, {"keep_min_output": False}, {"ramp_factor": 0.5})

    def system(self, name):
        self.grid(name)
        self.fuels(name)
        for i in range(self.pick(2, 3)):
            self.plant(f"{name}plant {i}")
        batteries = self.pick(0, 1, 1, 2)
        for i in range(batteries):
            self.storage(f"{name}battery {i}")
        if not batteries and self.chance(0.5):
            rule = {"type": self.pick("reserve_up", "reserve_down"), "shortfall_cost": 150}
            rule["largest_unit"] = rule["type"] == "reserve_up" and self.chance(0.5)
            self.in_both("GlobalConstraint", name, reserve_area=name, load_share=0.3, **rule)

    def twins(self, seed, systems):
        security = self.criterion() | {"gap": GAP}
        markup, zones = self.pick(1.0, 5.0), self.pick(None, "country")
        rolls = self.steps > 2 and self.chance(0.2)
        arguments = {"horizon": 2, "overlap": self.pick(0, 1)} if rolls else {}
        for system in systems:
            self.rng = np.random.default_rng([seed, system, 4])
            self.system(f"{system}: ")
        return Twins(
            self.plain.network(), self.coupled.network(), security, markup, zones, arguments
        )


def _same(value):
    return pytest.approx(value, rel=1e-6, abs=0.1)


def _redispatched(n, twins):
    """Return the market's cost and the summary of its redispatch, which is None if it has none."""
    market = n.security.clear_market(twins.zones, gap=GAP)
    try:
        secure = market.security.redispatch(twins.security, twins.markup, **twins.arguments)
    except (ValueError, RuntimeError) as error:
        if "has no solution" not in str(error):
            raise
        return market.objective, None
    assert secure.security.validate().empty
    return market.objective, secure.security.redispatch_summary()


def _cost_by_system(n):
    """Add up what the assets of each system cost, from the tables."""
    hours = n.snapshot_weightings.objective
    parts = []
    powers = {"Generator": "p", "Link": "p0", "StorageUnit": "p_dispatch", "Store": "p"}
    for c in n.components[list(powers)]:
        price = n.get_switchable_as_dense(c.name, "marginal_cost")
        parts.append(hours @ (price * c.dynamic[powers[c.name]]).fillna(0))
        if "committable" in c.static:
            units = c.static[c.static.committable]
            parts.append(hours @ c.dynamic["status"][units.index] * units.stand_by_cost)
            parts.append(c.dynamic["start_up"][units.index].sum() * units.start_up_cost)
    return pd.concat(parts).groupby(lambda name: name.split(":")[0]).sum().to_dict()


def _compare(seed, systems):
    """Assert that both forms agree; return how each system ended, if all have a schedule or one."""
    twins = _Drawing(seed).twins(seed, systems)
    forms = twins.plain, twins.coupled
    (market, plain), (coupled_market, coupled) = (_redispatched(n, twins) for n in forms)
    assert coupled_market == _same(market)
    assert (plain is None) == (coupled is None)
    if plain is None and len(systems) > 1:
        return None
    outcome, coupled_outcome = (n.optimize(security=twins.security) for n in forms)
    assert coupled_outcome == outcome
    assert outcome in (("ok", "optimal"), ("warning", "infeasible"))
    if outcome[0] == "ok":
        assert twins.coupled.objective == _same(twins.plain.objective)
        assert _cost_by_system(twins.coupled) == _same(_cost_by_system(twins.plain))
        assert len({n.security.result.contingencies for n in forms}) == 1
    elif len(systems) > 1:
        return None
    if plain is None:
        return [f"{outcome[1]}, no redispatch"]
    assert coupled.totals.to_dict() == _same(plain.totals.to_dict())
    moved, coupled_moved = (x.by_asset.droplevel(0)[["up", "down"]] for x in (plain, coupled))
    assert coupled_moved.loc[moved.index].to_numpy() == _same(moved.to_numpy())
    assert coupled.by_bus.loc[plain.by_bus.index].to_numpy() == _same(plain.by_bus.to_numpy())
    up = moved.up.groupby(lambda name: name.split(":")[0]).sum()
    return [f"{outcome[1]}, {'redispatched' if x > 0.1 else 'nothing to move'}" for x in up]


def check(seed, systems=range(1)):
    """Return how each system ended. Where some have no schedule, the rest are tried without."""
    with string_dtype_of(seed):
        outcomes = _compare(seed, systems)
    half = len(systems) // 2
    return outcomes or check(seed, systems[:half]) + check(seed, systems[half:])


if __name__ == "__main__":
    at_once = int(sys.argv[3]) if sys.argv[3:] else 1
    run_seeds(partial(check, systems=range(at_once)), *map(int, sys.argv[1:3]))
