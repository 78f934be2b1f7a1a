"""Small seeded networks that use whatever PyPSA's optimiser reads."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa
from generated.attributes import FEATURES, LIFE, NOMINAL, drawn
from helpers import NEW_PYPSA

PREVENTIVE = ["auto", "extensive", "cuts", "filter", "qp-filter", "callback"]
CORRECTIVE = ["auto", "extensive", "benders", "hybrid", "interdiction"]
#: A rolling horizon is refused with these, or repeats them in each window.
_WHOLE_HORIZON = ("_extendable", "_mod", "maintain", "delay")
#: A secure run reads these as PyPSA 1.4 does, so an older version is no reference for them.
_CHANGED_IN_1_4 = ("phase_shift", "v_ang", "active", "_time_before", "p_nom_mod", "p_init")
_SET_POINTS = ("p_set", "e_set", "state_of_charge_set", "p_dispatch_set", "p_store_set")

_EMPTY = pypsa.Network()


@dataclass
class Case:
    n: pypsa.Network
    #: What it is compared with: "plain", "sclopf", "preventive", "corrective" or "rolling".
    kind: str
    security: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    #: Whether the model is built first, and then solved with ``solve_model``.
    in_two_steps: bool = False


def cap_first_unit(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="G0").sum() <= 60, name="cap")


def charge_flow(n, snapshots):
    flow = n.model["Line-s"].isel(name=0)
    n.model.objective = n.model.objective.expression + 0.7 * flow.sum()


def limit_starts(n, snapshots):
    if "Generator-start_up" in n.model.variables:
        n.model.add_constraints(n.model["Generator-start_up"].sum() <= 1, name="starts")


def drop_ramps(n, snapshots):
    n.model.remove_constraints([x for x in n.model.constraints if "ramp_limit_up" in x])


class _Drawing:
    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 2])
        self.n = _EMPTY.copy()
        self.waiting = defaultdict(dict)
        self.kind = self.pick(
            *["plain", "preventive", "corrective"] * 4, "sclopf", "sclopf", "rolling", "rolling"
        )
        self.is_rolling = self.kind == "rolling"
        self.has_periods = not self.is_rolling and self.chance(0.1)
        self.has_scenarios = not self.is_rolling and self.kind != "sclopf" and self.chance(0.08)
        self.is_quadratic = self.chance(0.06)
        self.has_curves = not (self.has_scenarios or self.is_quadratic)
        self.has_curves &= hasattr(self.n.c.generators, "piecewise")
        #: The mean number of features of an asset.
        self.richness = self.pick(0.2, 0.2, 0.35, 0.5, 1.3)
        self.buses = [f"B{i}" for i in range(self.pick(3, 4, 5))]

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def two_buses(self):
        return dict(zip(("bus0", "bus1"), map(str, self.rng.choice(self.buses, 2, False))))

    def allows(self, component, feature):
        if not set(feature) <= set(self.n.components[component].defaults.index):
            return False
        names = " ".join(feature)
        if not NEW_PYPSA and any(x in names for x in _CHANGED_IN_1_4):
            return False
        if self.is_rolling and any(x in names for x in _WHOLE_HORIZON):
            return False
        # PyPSA's own N-1 takes no extendable branch beside a fixed one.
        if self.kind == "sclopf" and "s_nom_extendable" in feature:
            return False
        if self.is_quadratic:
            return not any(x in names for x in ("committable", "_mod", "maintain"))
        return "quadratic" not in names

    def add(self, component, name, richness=1.0, **attrs):
        defaults = self.n.components[component].defaults
        features = [x for x in FEATURES[component] if self.allows(component, x)]
        chosen = [self.pick(*features) for _ in range(self.rng.poisson(self.richness * richness))]
        if self.has_periods and "build_year" in defaults.index and self.chance(0.25 * richness):
            chosen.append(LIFE)
        for feature in chosen:
            for attr, value in feature.items():
                varies = defaults.varying[attr] and (attr in _SET_POINTS or self.chance(0.4))
                attrs[attr] = drawn(self.rng, value, len(self.n.snapshots) if varies else None)
                if varies and attr in _SET_POINTS:
                    attrs[attr][self.rng.random(len(attrs[attr])) < 0.6] = np.nan
        if self.has_curves and self.chance(0.02 * richness):
            attrs |= self.curve(component, attrs)
        if attrs.get("maintainable"):
            hours = self.n.snapshot_weightings.generators.sum()
            attrs["maintenance_duration"] = min(attrs["maintenance_duration"], hours)
        if attrs.get("maintainable") and attrs.get("p_nom_extendable"):
            attrs.setdefault("p_nom_max", 150)
        if any(isinstance(x, dict) for x in attrs.values()):
            self.n.add(component, name, **attrs)
        else:
            shape = frozenset((attr, np.ndim(x)) for attr, x in attrs.items())
            self.waiting[component, shape][name] = attrs

    def add_waiting(self):
        """Add assets with the same attributes in one call, which takes as long as for one."""
        for (component, shape), assets in self.waiting.items():
            values = {attr: np.array([x[attr] for x in assets.values()]).T for attr, _ in shape}
            self.n.add(component, list(assets), **dict(sorted(values.items())))

    def curve(self, component, attrs):
        nominal = NOMINAL.get(component, "p_nom")
        if attrs.get(f"{nominal}_extendable"):
            if "overnight_cost" in attrs or f"{nominal}_mod" in attrs:
                return {}
            return {"capital_cost": {0: 0, 50: 8, 150: self.pick(4, 20)}, f"{nominal}_max": 150}
        if component in ("Generator", "Link") and self.chance(0.3):
            return {"efficiency": {0: 0, 0.5: 0.6, 1: self.pick(0.5, 0.7)}}
        if component in ("Generator", "Link", "Process", "StorageUnit"):
            return {"marginal_cost": {0: 0, 0.5: 12, 1: self.pick(8, 35)}}
        return {}

    def time(self):
        n = self.n
        if self.has_periods:
            n.set_snapshots(pd.MultiIndex.from_product([[2020, 2030], range(self.pick(2, 3))]))
            n.investment_periods = [2020, 2030]
            n.investment_period_weightings["objective"] = [1, self.pick(1, 0.6)]
            n.investment_period_weightings["years"] = self.pick(1, 10)
        else:
            n.set_snapshots(range(self.pick(4, 5) if self.is_rolling else self.pick(1, 2, 3, 4)))
        if self.chance(0.3):
            for column in n.snapshot_weightings:
                n.snapshot_weightings[column] = self.rng.choice([0.5, 1, 2], len(n.snapshots))

    def grid(self):
        rng, buses = self.rng, self.buses
        for carrier in ("AC", "DC", "heat"):
            self.add("Carrier", carrier, 0, co2_emissions=0.0)
        self.add("Carrier", "gas", 0.5 * self.has_periods, co2_emissions=0.4)
        self.n.add("Bus", buses, v_nom=220)
        ends = [{"bus0": a, "bus1": b} for a, b in zip(buses, buses[1:] + buses[:1])]
        ends += [self.two_buses() for _ in range(self.pick(0, 1, 2))]
        for i, pair in enumerate(ends):
            rating = float(rng.integers(25, 90))
            if i and self.chance(0.08):
                self.add("Transformer", f"T{i}", 2, x=0.05, r=0.001, s_nom=rating, **pair)
            else:
                x = round(rng.uniform(10, 40), 1)
                self.add("Line", f"L{i}", 0.2, x=x, r=1, s_nom=rating, length=30, **pair)
        if self.chance(0.05):
            self.n.add("Bus", ["D0", "D1"], carrier="DC", v_nom=300)
            self.n.add("Line", ["D", "E"], bus0="D0", bus1="D1", r=[1, 2], s_nom=20, carrier="DC")
            self.add("Link", "rectifier", bus0=buses[0], bus1="D0", p_nom=40, carrier="DC")
            self.add("Link", "inverter", bus0="D1", bus1=buses[-1], p_nom=40, length=50)

    def assets(self):
        n, rng, buses = self.n, self.rng, self.buses
        for i in range(self.pick(2, 3, 4)):
            unit = {"p_nom": float(rng.integers(40, 120)), "marginal_cost": rng.uniform(5, 60)}
            carrier = self.pick("gas", "AC")
            self.add("Generator", f"G{i}", 1.7, bus=self.pick(*buses), carrier=carrier, **unit)
        for bus in buses[1:]:
            demand = rng.uniform(5, 60, len(n.snapshots)).round(1)
            self.add("Load", f"demand {bus}", 0.1, bus=bus, p_set=demand)
        dear = buses if self.chance(0.85) else buses[:1]
        for bus in dear:
            self.add(
                "Generator", f"{bus} peak", 0, bus=bus, p_nom=150, marginal_cost=300, carrier="AC"
            )
        if self.chance(0.7):
            sink = {"p_nom": 150, "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": -40}
            n.add("Generator", "sink", bus=self.pick(*buses), **sink)
        if self.chance(0.05):
            roofs = [f"roof {i}" for i in range(32)]
            n.add("Generator", roofs, bus=buses[0], p_nom=0.5, marginal_cost=1)
        if self.chance(0.15):
            self.add("Link", "link", 3, p_nom=40, **self.two_buses())
        if self.chance(0.08):
            self.add("Process", "process", 3, p_nom=40, **self.two_buses())
        if self.chance(0.05):
            n.add("Bus", "heat", carrier="heat")
            n.add("Load", "heating", bus="heat", p_set=5)
            n.add("Generator", "boiler", bus="heat", p_nom=20, p_min_pu=-1, marginal_cost=30)
            self.add("Link", "CHP", p_nom=30, bus2="heat", efficiency2=0.3, **self.two_buses())
        if self.chance(0.15):
            self.add("StorageUnit", "battery", 4, bus=self.pick(*buses), p_nom=25, carrier="gas")
        if self.chance(0.12):
            self.add("Store", "store", 4, bus=self.pick(*buses), e_nom=40, carrier="gas")
        if self.chance(0.1):
            self.add("ShuntImpedance", "shunt", bus=self.pick(*buses))

    def global_constraint(self):
        kind, attribute, constant = self.pick(
            ("primary_energy", "co2_emissions", 50),
            ("operational_limit", "gas", 80),
            ("tech_capacity_expansion_limit", "gas", 70),
            ("transmission_volume_expansion_limit", "AC", 4000),
            ("transmission_expansion_cost_limit", "AC", 3000),
        )
        limit = {"type": kind, "carrier_attribute": attribute, "constant": constant, "sense": "<="}
        if self.has_periods and self.chance(0.5):
            limit["investment_period"] = 2030
        if kind.startswith("tech") and self.chance(0.5):
            limit["bus"] = self.buses[0]
        self.n.add("GlobalConstraint", "limit", **limit)

    def reserves(self):
        """Ask for reserve that ramps limit. The reference lacks it, and so is only a bound."""
        units = self.n.generators
        units["reserve_up_max_pu"] = units["reserve_down_max_pu"] = 1.0 * (units.sign == 1)
        units.loc[["G0", "G1"], ["ramp_limit_up", "ramp_limit_down"]] = self.pick(0.3, 0.6)
        units.loc[units.p_nom == 150, ["reserve_up_max_pu", "reserve_down_max_pu"]] = 0.0
        units["ramp_from_dispatch"] = self.chance(0.3)
        units["ramp_limit_shut_down_reserve"] = np.where(units.index == "G0", 0.9, np.nan)
        kinds = ["reserve_up", "reserve_down"]
        self.n.add("GlobalConstraint", kinds, type=kinds, constant=25, shortfall_cost=80)

    def criterion(self):
        n = self.n
        if self.kind == "plain":
            return {"outages": [], "method": self.pick("auto", *PREVENTIVE)}
        if self.kind != "sclopf":
            n.lines["s_max_pu_emergency"] = self.pick(1, 1.2)
        if self.kind != "corrective":
            k = 2 if self.kind == "preventive" and self.chance(0.15) else 1
            return {"method": self.pick("auto", *PREVENTIVE), "k": k}
        units = n.generators
        is_plain = ~units.p_nom_extendable & (units.p_nom_mod == 0)
        units["ramp_limit_corrective"] = self.rng.choice([0, 0.1, 0.4], len(units)) * is_plain
        branches = [(c, x) for c in ("Line", "Transformer") for x in n.c[c].active_assets]
        failing = [("Generator", x) for x in ("G0", "G1") if units.active[x]]
        outages = branches + failing * self.chance(0.5)
        return {"mode": "corrective", "outages": outages, "method": self.pick("auto", *CORRECTIVE)}

    def case(self):
        n, arguments = self.n, {}
        self.time()
        self.grid()
        self.assets()
        self.add_waiting()
        if self.chance(0.2):
            self.global_constraint()
        if self.is_rolling and self.chance(0.5):
            self.reserves()
        is_discrete = self.kind in ("preventive", "corrective") and not self.is_quadratic
        if is_discrete and self.chance(0.2) and not n.generators.p_nom_extendable["G1"]:
            n.generators.loc["G1", ["p_forbidden_min_pu", "p_forbidden_max_pu"]] = 0.2, 0.7
        security = self.criterion()
        if self.has_scenarios:
            n.set_scenarios({"low": 0.3, "high": 0.7})
            n.loads_t.p_set["high"] *= 1.3
            n.generators.loc[("high", "G0"), "marginal_cost"] += 7
            if self.chance(0.25):
                n.set_risk_preference(alpha=0.6, omega=0.4)
        if self.has_periods and self.chance(0.85):
            arguments["multi_investment_periods"] = True
        if self.kind != "sclopf" and self.chance(0.1) and not n.generators.p_nom_mod.any():
            arguments["linearized_unit_commitment"] = True
        if self.kind not in ("sclopf", "rolling") and self.chance(0.2):
            changes = cap_first_unit, charge_flow, limit_starts, drop_ramps
            arguments["extra_functionality"] = self.pick(*changes)
        in_two_steps = not self.is_rolling and self.chance(0.05)
        return Case(n, self.kind, security, arguments, in_two_steps)


class _LpDrawing(_Drawing):
    """Preventive security without integers. In a third, capacities may be built."""

    def __init__(self, seed):
        super().__init__(seed)
        self.kind = "preventive"
        self.is_rolling = self.is_quadratic = self.has_curves = False
        self.left_out = ["committable", "_mod", "maintain", "v_ang", "phase_shift_m"]
        self.left_out += [] if self.chance(0.3) else ["_extendable"]

    def allows(self, component, feature):
        is_left_out = any(x in " ".join(feature) for x in self.left_out)
        return not is_left_out and super().allows(component, feature)

    def criterion(self):
        return super().criterion() | {"method": "auto"}

    def assets(self):
        super().assets()
        if self.chance(0.3):
            self.add("StorageUnit", "dam", 3, bus=self.pick(*self.buses), p_nom=30, carrier="AC")


def draw_lp(seed):
    case = _LpDrawing(seed).case()
    if seed % 7 == 6:
        _add_losses(case, seed)
    return case


def draw_dispatch(seed):
    drawing = _LpDrawing(seed)
    drawing.left_out.append("_extendable")
    return drawing.case()


def draw(seed):
    case = _Drawing(seed).case()
    if case.kind != "sclopf" and seed % 7 == 6:
        _add_losses(case, seed)
    return case


def _add_losses(case, seed):
    for branches in (case.n.lines, case.n.transformers):
        branches["s_nom_max"] = branches.s_nom_max.clip(upper=200)
    case.n.lines["r"] *= 10
    tangents = {"mode": "tangents", "segments": 2}
    case.arguments["transmission_losses"] = (
        tangents if seed % 2 else {"mode": "secants", "atol": 0.2}
    )
