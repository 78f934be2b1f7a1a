"""Loads, generators, storage and DC lines, with their costs."""

from math import inf
from typing import Any

import numpy as np

from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NetworkBuilder, power_range
from pypsa_scuc.converters.pandapower.source import Source, motor_demand, rows, shunt_demand

#: Time series by table and index, and then by column.
Profiles = dict[tuple[str, Any], dict[str, Any]]
#: The tables of elements that give or take power.
INJECTING = (
    "ext_grid",
    "gen",
    "sgen",
    "load",
    "storage",
    "shunt",
    "motor",
    "ward",
    "xward",
    "dcline",
)
_SCHEDULED = (
    "are dispatched up to max_p_mw, whatever their p_mw profile (set controllable to True to make "
    "it their limit, or to False to follow it)"
)


class Injections:
    """Adds every element that gives or takes power."""

    def __init__(
        self,
        builder: NetworkBuilder,
        source: Source,
        buses: dict[int, str],
        profiles: Profiles,
    ) -> None:
        self.builder = builder
        self.source = source
        self.net = source.net
        self.buses = buses
        self.profiles = profiles
        self._costs: dict[tuple[str, int], Attrs] = {}
        for table in ("poly_cost", "pwl_cost"):
            for _, cost in rows(self.net[table]):
                if (
                    cost.get("power_type", "p") == "p"
                    and self._costs.setdefault((cost["et"], cost["element"]), cost) is not cost
                ):
                    raise ValueError(f"{cost['et']} {cost['element']} has two costs. Keep one.")

    def add_all(self) -> None:
        """Add the elements of all tables."""
        for table in INJECTING:
            solved = self.net[f"res_{table}"].get("p_mw", {})
            for index, row in rows(self.net[table]):
                row |= self.profiles.get((table, index), {})
                self._note_idle_profiles(table, index, row)
                if table == "dcline":
                    self._add_dc_line(index, row)
                    continue
                attrs = {
                    "bus": self.buses[row["bus"]],
                    "active": bool(row["in_service"] and row["bus"] in self.source.supplied),
                }
                free = table == "ext_grid" or row.get("controllable", table == "gen")
                power = float(np.nan_to_num(solved.get(index, 0)))
                if table == "storage" and free:
                    self._add_storage(index, row, attrs, power)
                elif table in ("ext_grid", "gen", "sgen") or (table == "load" and free):
                    self._add_generator(
                        table, index, row, attrs, free or row.get("slack", False), power
                    )
                elif np.any(demand := self._demand(table, index, row)) or table in (
                    "load",
                    "storage",
                ):
                    self.builder.add(
                        "Load", table, index, attrs | {"p_set": demand}, row.get("name")
                    )

    def _note_idle_profiles(self, table: str, index: int, row: Attrs) -> None:
        is_slack = table == "ext_grid" or row.get("slack")
        free = "max_p_mw" in row if table == "dcline" else row.get("controllable", table == "gen")
        if is_slack or (free and table in ("storage", "dcline")):
            idle = {"p_mw", "scaling"}
            reason = "are dispatched freely, whatever their p_mw profile"
        else:
            idle = set() if free else {"min_p_mw", "max_p_mw"}
            reason = "are not controllable, so a profile of their limits has no effect"
        if idle & set(self.profiles.get((table, index), ())):
            self.builder.notes[reason].append(f"{table} {index}")

    def _demand(self, table: str, index: int, row: Attrs) -> Any:
        if table == "shunt":
            if row.get("step_dependency_table"):
                raise ValueError(
                    f"shunt {index} has a step table, which cannot be modelled. "
                    "Give its p_mw instead."
                )
            return shunt_demand(self.net, row)
        if table == "motor":
            return motor_demand(row) * row["scaling"]
        if table in ("ward", "xward"):
            return row["ps_mw"] + row["pz_mw"]
        return row.get("p_mw", np.nan) * row["scaling"]

    def _add_generator(
        self, table: str, index: int, row: Attrs, attrs: Attrs, free: bool, power: float
    ) -> None:
        name = f"{table} {index}"
        given = row.get("p_mw", 0) * row.get("scaling", 1)
        least = most = given
        if table == "ext_grid" or row.get("slack"):
            least, most = row.get("min_p_mw", -inf), row.get("max_p_mw", inf)
        elif free:
            least = row.get("min_p_mw", np.minimum(given, 0))
            most = row.get("max_p_mw", np.maximum(given, 0))
            has_profile = bool({"p_mw", "scaling"} & set(self.profiles.get((table, index), ())))
            if has_profile and "max_p_mw" in row and "controllable" not in row:
                # SimBench gives each plant's schedule so.
                self.builder.notes[_SCHEDULED].append(name)
            elif has_profile:
                # For a unit that we dispatch, a profile of its output is what is available.
                most = np.minimum(most, given)
                least = np.minimum(least, most)
                if table == "gen":
                    self.builder.notes["give at most their p_mw profile"].append(name)
            elif "max_p_mw" not in row:
                self.builder.notes["have no max_p_mw, so their p_mw is the limit"].append(name)
        attrs |= power_range(name, least, most) | {"sign": -1.0 if table == "load" else 1.0}
        attrs |= self._cost(table, index, np.min(least), np.max(most), attrs["active"], free)
        self.builder.add("Generator", table, index, attrs, row.get("name"), power=power)

    def _cost(
        self, table: str, index: int, least: float, most: float, active: bool, free: bool
    ) -> Attrs:
        name = f"{table} {index}"
        cost = self._costs.get((table, index))
        builder = self.builder if active else NetworkBuilder()
        # pandapower charges for a fixed gen, but for no other fixed element.
        if cost is None or not (free or table == "gen"):
            # With no costs at all, pandapower's optimiser minimises generation.
            if free and table not in ("load", "dcline"):
                builder.notes[f"have no cost, and get {int(not self._costs)} a MWh"].append(name)
                return {"marginal_cost": float(not self._costs)}
            return {}
        if "points" not in cost:
            terms = [cost.get(x, 0) for x in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")]
            return builder.polynomial_cost(name, np.array(terms), least, most)
        start, end, slope = np.array(cost["points"], float).T
        if (start[1:] != end[:-1]).any():
            raise ValueError(f"The pwl_cost of {name} has gaps between its segments. Close them.")
        total = start[0] * slope[0] + np.r_[0, np.cumsum((end - start) * slope)]
        return builder.piecewise_cost(name, np.r_[start[0], end], total, least, most)

    def _add_storage(self, index: int, row: Attrs, attrs: Attrs, power: float) -> None:
        charge, discharge = row.get("max_p_mw", np.nan), -row.get("min_p_mw", np.nan)
        least, most = row.get("min_e_mwh", 0), row.get("max_e_mwh", np.nan)
        if ("storage", index) in self._costs or not (
            np.all(charge >= 0) and np.all(discharge >= 0) and most >= least
        ):
            raise ValueError(
                f"storage {index} is controllable, and needs min_p_mw <= 0 <= max_p_mw, max_e_mwh, "
                "and no cost. Correct it, or set controllable=False."
            )
        attrs |= power_range(f"storage {index}", -charge, discharge)
        level = max(row.get("soc_percent", 0) / 100 * most - least, 0)
        attrs |= {"max_hours": (most - least) / attrs["p_nom"], "state_of_charge_initial": level}
        self.builder.add("StorageUnit", "storage", index, attrs, row.get("name"), power=-power)

    def _add_dc_line(self, index: int, row: Attrs) -> None:
        name = f"dcline {index}"
        set_point = self.net.dcline.p_mw[index]
        ends = [row["from_bus"], row["to_bus"]][:: 1 if set_point > 0 else -1]
        active = bool(row["in_service"] and self.source.supplied.issuperset(ends))
        free = "max_p_mw" in row
        if np.any(row["p_mw"] * set_point < 0):
            raise ValueError(
                f"The profile of {name} changes its direction, which cannot be modelled."
            )
        least, most = (0.0, row["max_p_mw"]) if free else (abs(row["p_mw"]),) * 2
        attrs = {
            "bus0": self.buses[ends[0]],
            "bus1": self.buses[ends[1]],
            "active": active,
            "efficiency": 1 - row["loss_percent"] / 100,
        }
        attrs |= power_range(name, least, most)
        attrs |= self._cost("dcline", index, np.min(least), np.max(most), active, free)
        self.builder.add_dc_line(index, attrs, abs(set_point), row["loss_mw"], row.get("name"))
