"""A network in the making, shared by the converters of power flow cases."""

from collections import Counter, defaultdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters import chords
from pypsa_scuc.converters.assembly import Attrs, add_assets, cost_steps, scaled_range
from pypsa_scuc.grid.tables import BRANCHES, Asset
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import listing, warn

#: MW. Cases write "no limit" as 9900, 99999 or more.
NO_RATING = 9899.0
#: MW, far above any grid. Per unit of infinity, a finite limit or a kink in a cost would be lost.
_NO_LIMIT = 1e7
#: MW.
_WORTH_A_WORD = 1.0
#: Starts the warning that lists the notes.
CONVERSION = "Conversion:"
#: The note on loads.
CUT_OFF = "are cut off from every running unit, and inactive"


class NetworkBuilder:
    """Collects assets under their source table and index, and names them at the end."""

    def __init__(self, segments: int | None = None) -> None:
        """`segments` is the number of chords for a polynomial. By default they are refined."""
        self._segments = segments
        #: By a unit's key: its cost, and the outputs at which its chords meet.
        self._polynomials: dict[str, tuple[np.poly1d, Floats]] = {}
        self.assets: dict[str, dict[str, Attrs]] = defaultdict(dict)
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.constant_cost = self.linearisation_error = 0.0
        self._labels: dict[tuple[str, str], Any] = {}
        #: The case's own operating point in MW, by component.
        self._power: dict[str, dict[str, float]] = defaultdict(dict)

    def add(
        self,
        component: str,
        table: str,
        index: int | str,
        attrs: Attrs,
        label: object = None,
        part: str = "",
        power: float | None = None,
    ) -> str:
        """Add an asset and return its key, which is also its name unless `label` can serve."""
        key = f"{table} {index} {part}".strip()
        if key in self.assets[component]:
            raise ValueError(f"Two elements of the case are called {key!r}. Rename one.")
        self.assets[component][key] = attrs | {"source_table": table, "source_index": index}
        if isinstance(label, str) and label.strip():
            self._labels[component, key] = f"{label.strip()} {part}".strip()
        elif isinstance(label, Real) and not np.isnan(float(label)) and not part:
            self.assets[component][key]["source_name"] = f"{label:.15g}"
        if power is not None:
            self._power[component][key] = power
        return key

    def add_branch(
        self,
        table: str,
        index: int | str,
        attrs: Attrs,
        per_unit: Floats,
        rating: float,
        is_transformer: bool,
        label: object = None,
        part: str = "",
        conductance: float = 0.0,
    ) -> Asset:
        """Add a branch from its r, x and b per unit of 1 MVA, its tap ratio and its shift."""
        r, x, b, tap, shift = per_unit
        attrs = {"s_max_pu": 1.0} | attrs
        rated = 0 < rating < NO_RATING
        if is_transformer:
            # PyPSA takes s_nom as the base of a transformer's impedance, so it must be finite.
            s_nom = rating if rated else 1.0
            own = {
                "model": "pi",
                "r": r * s_nom,
                "x": x * s_nom,
                "b": b / s_nom,
                "g": conductance / s_nom,
                "tap_ratio": tap or 1.0,
                "phase_shift": shift,
            }
            if not rated:
                attrs |= {x: np.inf for x in ("s_max_pu", "s_max_pu_emergency") if x in attrs}
        else:
            s_nom = rating if rated else np.inf
            base = self.assets["Bus"][attrs["bus0"]]["v_nom"] ** 2
            own = {"r": r * base, "x": x * base, "b": b / base, "g": conductance / base}
        component = "Transformer" if is_transformer else "Line"
        key = self.add(component, table, index, own | attrs | {"s_nom": s_nom}, label, part)
        if not rated and attrs["active"]:
            self.notes["have no real rating and are unmonitored"].append(key)
        return component, key

    def add_demand(
        self,
        bus: str,
        index: int,
        power: float,
        reactive: float,
        conductance: float,
        susceptance: float,
        is_active: bool = True,
    ) -> None:
        """Add a bus's load and its shunt, in MW and MVAr at the nominal voltage."""
        own = {"bus": bus, "active": is_active}
        if power:
            load = {"p_set": power, "q_set": reactive, "q_set_at_p": power}
            self.add("Load", "load", index, own | load)
        if conductance:
            self.add("Load", "shunt", index, own | {"p_set": conductance})
        left = 0.0 if power else reactive
        if conductance or susceptance or left:
            b = susceptance / self.assets["Bus"][bus]["v_nom"] ** 2
            shunt = {"b": b, "p_in_load": conductance, "q_set": left}
            self.add("ShuntImpedance", "shunt", index, own | shunt)

    def add_dc_line(
        self, index: int | str, attrs: Attrs, power: float, fixed_loss: float, label: object = None
    ) -> None:
        """Add a link, and its fixed loss as a load at the receiving end."""
        if "p_pu2" in attrs:
            raise ValueError(f"dcline {index} can have only a linear cost. Linearise it.")
        self.add("Link", "dcline", index, attrs, label, power=power * attrs["active"])
        if fixed_loss:
            load = {"bus": attrs["bus1"], "p_set": fixed_loss, "active": attrs["active"]}
            self.add("Load", "dcline", index, load, label, "loss")

    def polynomial_cost(self, name: str, coefficients: Floats, least: float, most: float) -> Attrs:
        """Return the cost attributes for a polynomial, highest power first.

        `name` must be the key of the unit, whose chords are set once the demand is known.
        """
        cost = np.poly1d(coefficients)
        if cost.order < 2:
            self.constant_cost += cost[0]
            return {"marginal_cost": cost[1], "stand_by_cost": cost[0]}
        if not np.isfinite([least, most]).all():
            raise ValueError(
                f"{name} has a quadratic cost but no output limits to linearise it over. Set them."
            )
        points = np.unique(np.linspace(least, most, (self._segments or chords.SEGMENTS) + 1))
        self._polynomials[name] = cost, points
        return NetworkBuilder()._chord_cost(name, cost, points)

    def _chord_cost(self, name: str, cost: np.poly1d, points: Floats) -> Attrs:
        self.linearisation_error += float(chords.errors(cost, points).max(initial=0))
        # A first segment from 0 keeps the constant term the polynomial's own.
        whole = np.r_[0, points] if points[0] > 0 else points
        return self.piecewise_cost(name, whole, cost(whole), points[0], points[-1])

    def _set_chords(self) -> None:
        units = self.assets["Generator"]
        loads = (x for x in self.assets["Load"].values() if x.get("active", True))
        demand = sum(max(np.max(x["p_set"]), 0) for x in loads)
        sinks = (x for x in units.values() if x.get("sign", 1) < 0 or np.min(x["p_min_pu"]) < 0)
        reach = demand + sum(x["p_nom"] for x in sinks)
        for name, (cost, points) in self._polynomials.items():
            if self._segments is None and name in units:
                points, is_fine = chords.refined(cost, points, demand / len(units), reach)
                if not is_fine:
                    self.notes[chords.COARSE].append(name)
            units.get(name, {}).update(self._chord_cost(name, cost, points))

    def piecewise_cost(
        self, name: str, power: Floats, cost: Floats, least: float, most: float
    ) -> Attrs:
        """Return the cost attributes for a curve of total cost, extended beyond its ends."""
        is_new = np.r_[True, (np.diff(power) != 0) | (np.diff(cost) != 0)]
        power, cost = power[is_new], cost[is_new]
        if (np.diff(power) <= 0).any() or not np.isfinite([power, cost]).all():
            raise ValueError(f"The cost curve of {name} must have finite points of rising output.")
        slope = np.diff(cost) / np.diff(power)
        attrs = {}
        p_nom = power_range(name, least, most)["p_nom"]
        if len(slope) > 1 and np.isinf(p_nom):
            attrs = power_range(name, max(least, -_NO_LIMIT), min(most, _NO_LIMIT))
            p_nom = attrs["p_nom"]
        attrs |= cost_steps(power, cost, slope, p_nom)
        self.constant_cost += attrs["stand_by_cost"]
        return attrs

    def balance_islands(self) -> None:
        """Let the largest running unit of each island make up its balance, or switch it off."""
        position = {key: i for i, key in enumerate(self.assets["Bus"])}

        def active(*components: str) -> list[tuple[str, Attrs]]:
            return [x for c in components for x in self.assets[c].items() if x[1]["active"]]

        ends = [[position[x[f"bus{end}"]] for _, x in active(*BRANCHES)] for end in "01"]
        bus0, bus1 = np.array(ends, int)
        areas = Topology(bus0, bus1, np.ones(len(position), bool)).area
        island = dict(zip(position, areas))
        missing: dict[int, float] = defaultdict(float)
        for _, load in active("Load"):
            missing[island[load["bus"]]] += load["p_set"]
        for key, link in active("Link"):
            missing[island[link["bus0"]]] += self._power["Link"][key]
            missing[island[link["bus1"]]] -= self._power["Link"][key]
        largest: dict[int, str] = {}
        for key, unit in sorted(active("Generator"), key=lambda x: x[1]["p_nom"]):
            missing[island[unit["bus"]]] -= self._power["Generator"][key]
            largest |= {island[unit["bus"]]: key} if unit["p_max_pu"] > 0 else {}
        for own, key in largest.items():
            self._power["Generator"][key] += missing[own]
            if abs(missing[own]) > _WORTH_A_WORD:
                self.notes["make up the balance of their island alone"].append(key)
        running = [x for key, x in active("Link") if self._power["Link"][key]]
        supplied = {*largest, *(island[x[f"bus{end}"]] for x in running for end in "01")}
        for key, load in active("Load"):
            own = island[load["bus"]]
            if own not in supplied and abs(missing[own]) > tolerances.SECURE:
                load["active"] = False
                self.notes[CUT_OFF].append(key)

    def network(self, snapshots: pd.Index | None = None) -> pypsa.Network:
        """Return the network, and warn once of all that was noted."""
        if self._polynomials:
            self._set_chords()
        n = pypsa.Network()
        n.add("Carrier", "AC")
        if snapshots is not None:
            n.set_snapshots(snapshots)
        names = {component: self._names(component) for component in self.assets}
        for component in sorted(self.assets, key=lambda x: x != "Bus"):
            assets = {
                names[component][key]: attrs
                | {x: names["Bus"][attrs[x]] for x in ("bus", "bus0", "bus1") if x in attrs}
                for key, attrs in self.assets[component].items()
            }
            for key, name in names[component].items():
                if (label := self._labels.get((component, key), name)) != name:
                    assets[name]["source_name"] = label
            add_assets(n, component, assets)
        for component, power in self._power.items() if snapshots is None else ():
            table = (
                pd.DataFrame([power], n.snapshots)
                .rename(columns=names[component])
                .rename_axis(columns="name")
            )
            dynamic = n.components[component].dynamic
            dynamic["p"] = table
            if component == "Link":
                dynamic["p0"] = table.copy()
                dynamic["p1"] = -table * n.components["Link"].static.efficiency
        n.meta = {
            "conversion": {
                "constant_cost": float(self.constant_cost),
                "linearisation_error": self.linearisation_error,
                "notes": dict(self.notes),
            }
        }
        warn_of_notes(self.notes)
        return n

    def _names(self, component: str) -> dict[str, str]:
        keys = self.assets[component]
        wanted = {key: self._labels.get((component, key), key) for key in keys}
        count = Counter(wanted.values())
        return {
            key: name if count[name] == 1 and name not in keys else key
            for key, name in wanted.items()
        }


def warn_of_notes(notes: dict[str, list[str]]) -> None:
    """Give the one warning of a conversion, if anything was noted."""
    if notes:
        sentences = (f"{listing(keys, 5)} {text}" for text, keys in notes.items())
        warn(f"{CONVERSION} {'; '.join(sentences)}. See n.meta['conversion'].")


def power_range(name: str, least: Floats | float, most: Floats | float) -> Attrs:
    """Return `p_nom` and the limits per unit of it, for a range in MW that may vary in time."""
    if not np.all(least <= most):
        raise ValueError(
            f"{name} has a minimum output above its maximum, or NaN. Correct its limits."
        )
    if np.isfinite(least).all() and np.isfinite(most).all():
        return scaled_range(least, most)
    if all(np.all(np.isinf(x) | (x == 0)) for x in (least, most)):
        return {"p_nom": np.inf, "p_min_pu": np.sign(least), "p_max_pu": np.sign(most)}
    return power_range(name, np.maximum(least, -_NO_LIMIT), np.minimum(most, _NO_LIMIT))
