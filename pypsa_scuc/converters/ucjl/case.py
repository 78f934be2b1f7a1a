"""From the sections of a file to a network."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import Attrs, add_assets, scaled_range
from pypsa_scuc.converters.documents import MOST_VALUES
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.records import Record
from pypsa_scuc.converters.ucjl import transmission
from pypsa_scuc.converters.ucjl.transmission import penalty
from pypsa_scuc.converters.ucjl.units import profiled_unit, storage_unit, thermal_unit
from pypsa_scuc.messages import warn

_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")
_SECTIONS = (
    "Buses", "Generators", "Transmission lines", "Branches", "Storage units", "Interfaces",
    "Price-sensitive loads", "Virtual transactions", "Shunt devices", "Reserves",
)  # fmt: skip
_COMPONENTS = ("Bus", "Load", "Generator", "Line", "Store", "Link", "GlobalConstraint")
#: Only an AC power flow would read these.
_AC_OF_BUS = ("Load (MVAr)", "Minimum voltage (p.u.)", "Maximum voltage (p.u.)", "Bus type")
#: The series that each point of a cost curve becomes, if any point varies in time.
_SERIES_A_POINT = 4


class Scenario:
    """The assets of one file, by component and name."""

    def __init__(self, document: dict[str, Any], drop: Drop) -> None:
        case = self._case = Record("The UnitCommitment.jl file", document, drop)
        parameters = self._parameters = case.section("Parameters")
        self._version = str(parameters.get("Version", "0.2"))[:3]
        if self._version not in _VERSIONS:
            problem = f"is {self._version}, but only versions up to {_VERSIONS[-1]} are known"
            raise parameters.error("Version", problem)
        self.hours = _read_horizon(case, parameters)
        self.steps = case.steps
        self.name = str(parameters.get("Scenario name", ""))
        self.weight = parameters.number("Scenario weight", 1, least=1e-12)
        self._base = parameters.number("Base MVA", 100, least=1e-6)
        parameters.skip("Investment cost weight")
        self.assets: dict[str, dict[str, Attrs]] = defaultdict(dict)
        self._add_buses_and_loads()
        self._add_generators()
        self._add_storage()
        self._add_virtual_transactions()
        lines, angle_limits = transmission.lines(case, self.hours, self._base, self._buses)
        self.assets["Line"] = lines
        for name, attrs in (*transmission.interfaces(case, self.hours, lines), *angle_limits):
            self._add("GlobalConstraint", name, attrs)
        self.outages = transmission.outages(case, lines)
        if not lines:
            self._join_buses()
        self._credits = {
            x.lower(): text for x in ("SOURCE", "LICENSE") if (text := case.get(x, ""))
        }
        parameters.close()
        case.close()

    def network(self) -> pypsa.Network:
        """Return the network, with its contingencies in ``meta["outages"]``."""
        n = pypsa.Network()
        n.set_snapshots(pd.RangeIndex(self.steps))
        n.snapshot_weightings = pd.Series(self.hours, n.snapshots)
        n.add("Carrier", ["AC", "storage"][: 1 + bool(self.assets["Store"])])
        for component in _COMPONENTS:
            add_assets(n, component, self.assets[component])
        n.meta = {"outages": self.outages} | self._credits
        return n

    def _add(self, component: str, name: str, attrs: Attrs) -> None:
        if name in self.assets[component]:
            raise ValueError(
                f"Two objects of the file would be the {component} {name!r}. Rename one."
            )
        self.assets[component][name] = attrs

    def _add_buses_and_loads(self) -> None:
        unserved_cost = penalty(self._parameters, "Power balance penalty ($/MW)", 1000, self.hours)
        for name, bus in self._case.records("Buses"):
            bus.skip(*_AC_OF_BUS)
            self._add("Bus", name, {"carrier": "AC"})
            if (demand := bus.series("Load (MW)")).any():
                attrs = {"bus": name, "p_set": demand, "unserved_cost": unserved_cost}
                self._add("Load", name, attrs)
        self._buses = set(self.assets["Bus"])
        for name, load in self._case.records("Price-sensitive loads", {}):
            self._add_bid(name, load, "Demand (MW)", "Revenue ($/MW)")
        for name, shunt in self._case.records("Shunt devices", {}):
            shunt.skip("Susceptance (p.u.)")
            at = shunt.one("Bus", self._buses)
            power = shunt.series("Conductance (p.u.)", 0) * shunt.series("Status", 1) * self._base
            if power.any():
                self._add("Load", name, {"bus": at, "p_set": power})

    def _add_bid(self, name: str, bid: Record, quantity: str, price: str) -> None:
        attrs = {"bus": bid.one("Bus", self._buses), "p_set": bid.series(quantity, least=0)}
        self._add("Load", name, attrs | {"marginal_value": bid.series(price, least=0) / self.hours})

    def _add_generators(self) -> None:
        names, is_for_all = self._add_reserves()
        reserves = self.assets["GlobalConstraint"]
        self._no_reserve = {"reserve_up_max_pu": 0.0} if reserves else {}
        for name, unit in self._case.records("Generators"):
            kind = str(unit.get("Type", "thermal")).lower()
            attrs: Attrs = {"bus": unit.one("Bus", self._buses)}
            if kind == "profiled":
                attrs |= profiled_unit(unit, self.hours) | self._no_reserve
            elif kind == "thermal":
                attrs |= _eligibility(unit, None if is_for_all else names, reserves)
                attrs |= thermal_unit(unit, self.hours, self._version)
                if not is_for_all and "reserve_area" not in attrs:
                    attrs.pop("ramp_limit_shut_down_reserve", None)
            else:
                raise unit.error("Type", "must be 'Thermal' or 'Profiled'")
            self._add("Generator", name, attrs)
        units = self.assets["Generator"].values()
        for attrs in units if any("ramp_from_dispatch" in x for x in units) else ():
            # Files cannot hold a column of flags with gaps.
            attrs.setdefault("ramp_from_dispatch", False)

    def _add_reserves(self) -> tuple[list[str], bool]:
        """Return the reserves' names, and whether all units take part, as in early files."""

        def requirement(amount: Floats, price: Floats) -> Attrs:
            return {"type": "reserve_up", "sense": ">=", "p_set": amount, "shortfall_cost": price}

        section = self._case.section("Reserves", {})
        early_price = penalty(self._parameters, "Reserve shortfall penalty ($/MW)", -1, self.hours)
        if "Spinning (MW)" in section.content:
            amount = section.series("Spinning (MW)", least=0)
            section.close()
            self._add("GlobalConstraint", "spinning", requirement(amount, early_price))
            return ["spinning"], True
        for name, reserve in self._case.records("Reserves", {}):
            amount = reserve.series("Amount (MW)", least=0)
            price = penalty(reserve, "Shortfall penalty ($/MW)", -1, self.hours)
            kind = str(reserve.get("Type"))
            if reserve.get("Parent", ""):
                reserve.refuse("Parent", "cannot be modelled: a reserve counts for itself only.")
            if kind.lower() == "spinning":
                attrs = requirement(amount, price) | {"reserve_area": name}
                self._add("GlobalConstraint", name, attrs)
            elif amount.any():
                problem = f"'Type' is {kind!r}, but only spinning reserve can be modelled."
                reserve.drop.require(kind, f"{reserve.name}: {problem}")
        return list(section.content), False

    def _add_storage(self) -> None:
        for number, (name, unit) in enumerate(self._case.records("Storage units", {})):
            bus = unit.one("Bus", self._buses)
            inner = f"{name} level"
            store, charge, discharge = storage_unit(unit, self.hours, number)
            self._add("Bus", inner, {"carrier": "storage"})
            self._add("Store", name, store | {"bus": inner})
            self._add("Link", f"{name} charge", charge | {"bus0": bus, "bus1": inner})
            self._add("Link", f"{name} discharge", discharge | {"bus0": inner, "bus1": bus})

    def _add_virtual_transactions(self) -> None:
        quantity = "Maximum quantity (MW)"
        for name, trade in self._case.records("Virtual transactions", {}):
            kind = str(trade.get("Type")).upper()
            attrs = scaled_range(0.0, trade.series(quantity, least=0)) | self._no_reserve
            if kind == "DEC":
                self._add_bid(name, trade, quantity, "Bid price ($/MW)")
            elif kind == "INC":
                attrs["marginal_cost"] = trade.series("Offer price ($/MW)") / self.hours
                self._add("Generator", name, attrs | {"bus": trade.one("Bus", self._buses)})
            elif kind == "UTC":
                # It takes from the grid at its sink, and gives to it at its source.
                ends = {"bus0": "Sink bus", "bus1": "Source bus"}
                attrs |= {end: trade.one(key, self._buses) for end, key in ends.items()}
                attrs["marginal_cost"] = -trade.series("Bid price ($/MW)") / self.hours
                self._add("Link", name, attrs)
            else:
                raise trade.error("Type", "must be 'INC', 'DEC' or 'UTC'")

    def _join_buses(self) -> None:
        """Put everything on one bus, since a file without lines is a copper plate."""
        first = next(iter(self.assets["Bus"]), "")
        for name in self._buses - {first}:
            del self.assets["Bus"][name]
        for attrs in (x for assets in self.assets.values() for x in assets.values()):
            attrs |= {x: first for x in ("bus", "bus0", "bus1") if attrs.get(x) in self._buses}


def from_ucjl(document: dict[str, Any], drop: Drop) -> pypsa.Network:
    """Return the network of a parsed file."""
    scenario = Scenario(document, drop)
    if scenario.weight != 1:
        warn(
            "The file has a 'Scenario weight', and is read alone. To read several scenarios as one "
            "network, give read_case the list of their files."
        )
    return scenario.network()


def _read_horizon(case: Record, parameters: Record) -> float:
    """Set the number of steps on both records, and return the hours of one."""
    keys = {"Time (h)": 60, "Time horizon (h)": 60, "Time horizon (min)": 1}
    given = [
        x for key, minutes in keys.items() if (x := minutes * parameters.number(key, 0, least=0))
    ]
    if len(given) != 1:
        raise parameters.error("Time horizon (h)", "must be given, and only once")
    minutes = parameters.number("Time step (min)", 60, least=1)
    steps = round(given[0] / minutes)
    if not steps or abs(steps * minutes - given[0]) > 1e-6:
        raise parameters.error("Time step (min)", "must divide the horizon")
    assets = sum(len(case.section(key, {}).content) for key in _SECTIONS)
    points = sum(map(_varying_points, case.section("Generators", {}).content.values()))
    if steps * max(assets + _SERIES_A_POINT * points, 100) > MOST_VALUES:
        raise parameters.error(
            "Time horizon (h)",
            f"gives {steps:,} steps for {assets:,} assets and {points:,} points of cost curves "
            f"that vary, above the limit of {MOST_VALUES:,} values",
        )
    case.steps = parameters.steps = steps
    return minutes / 60


def _varying_points(unit: Any) -> int:
    fields = unit.items() if isinstance(unit, dict) else ()
    curves = [x for key, x in fields if key.startswith("Production cost") and isinstance(x, list)]
    is_varying = any(isinstance(point, list) for curve in curves for point in curve)
    return max(map(len, curves)) if is_varying else 0


def _eligibility(unit: Record, names: list[str] | None, modelled: dict[str, Attrs]) -> Attrs:
    """Return a thermal unit's part in the reserves, which have no `names` in early files."""
    if names is None:
        provides = unit.series("Provides spinning reserves?", True)
        return {"reserve_up_max_pu": np.where(provides, np.nan, 0)}
    key = "Reserve eligibility"
    eligible = [x for x in dict.fromkeys(unit.names(key, names, [])) if x in modelled]
    if len(eligible) > 1:
        unit.refuse(key, "names several reserves, of which only the first can be modelled.")
    return {"reserve_area": eligible[0]} if eligible else {}
