"""Generators, loads, shunts and HVDC lines, at the power that a DC power flow gives them."""

from math import acos, inf, isfinite, tan

import numpy as np

from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NetworkBuilder, power_range
from pypsa_scuc.converters.powsybl.buses import Buses
from pypsa_scuc.converters.powsybl.source import PowsyblNetwork, Row, rows, table
from pypsa_scuc.messages import NO_COST

#: MW or MVAr. pypowsybl writes "no limit" as the largest float.
_NO_LIMIT = 1e30
#: MW. Files round their outputs.
_ROUNDING = 0.01


class Injections:
    """Adds every element that gives or takes power."""

    def __init__(self, builder: NetworkBuilder, network: PowsyblNetwork, buses: Buses) -> None:
        self._builder = builder
        self._network = network
        self._buses = buses

    def add_all(self, boundaries: dict[str, str]) -> None:
        """Add them. `boundaries` has the bus at the far end of each unpaired boundary line."""
        for id_, row in self._rows("generators"):
            self._add_generator(id_, row)
        for id_, row in self._rows("batteries"):
            self._add_battery(id_, row)
        for id_, row in self._rows("static_var_compensators"):
            self._add_compensator(id_, row)
        for id_, row in self._rows("loads"):
            self._add_load("load", id_, row, self._at(row), row["p0"], row["q0"])
        for id_, row in self._rows("shunt_compensators"):
            attrs = self._at(row) | {"g": row["g"], "b": row["b"]}
            self._builder.add("ShuntImpedance", "shunt", id_.strip(), attrs, row["label"])
        generation = self._network.get_boundary_lines_generation().to_dict("index")
        for id_, row in self._rows("boundary_lines"):
            if id_ in boundaries:
                self._add_boundary(id_, row, boundaries[id_], generation.get(id_))
        self._add_hvdc_lines()

    def _rows(self, name: str) -> list[tuple[str, Row]]:
        return list(rows(table(self._network, name)))

    def _at(self, row: Row) -> Attrs:
        return {"bus": self._buses.of(row), "active": bool(row["connected"])}

    def _add_generator(self, id_: str, row: Row) -> None:
        label = row["label"]
        least, most = (_limit(row[x]) for x in ("min_p", "max_p"))
        attrs: Attrs = self._at(row) | {"marginal_cost": 1.0}
        # Some files stop a unit by its output alone.
        attrs["active"] &= not (row["target_p"] == 0 and least > 0)
        attrs |= power_range(label, least if attrs["active"] else min(least, most), most)
        if row["energy_source"] != "OTHER":
            attrs["carrier"] = row["energy_source"].lower()
        power = _output(row) if attrs["active"] else 0.0
        if attrs["active"] and not least - _ROUNDING <= power <= most + _ROUNDING:
            self._builder.notes["run outside their limits"].append(label)
        self._builder.notes[NO_COST].append(label)
        attrs |= self._reactive(row, attrs)
        self._builder.add("Generator", "gen", id_.strip(), attrs, label, power=power)

    def _add_battery(self, id_: str, row: Row) -> None:
        note = "are batteries of unknown energy, and keep their power as loads"
        self._builder.notes[note].append(row["label"])
        self._add_load("battery", id_, row, self._at(row), -_output(row), -row["local_target_q"])

    def _add_compensator(self, id_: str, row: Row) -> None:
        attrs = self._at(row)
        base = self._buses.attrs(attrs["bus"])["v_nom"] ** 2
        limits = {f"{x}_q_at_target_p": row[f"b_{x}"] * base for x in ("min", "max")}
        # It counts its reactive power as a load does.
        row |= limits | {"local_target_q": -row["local_target_q"] * row["regulating"]}
        attrs |= power_range(row["label"], 0.0, 0.0) | self._reactive(row, attrs)
        self._builder.add("Generator", "svc", id_.strip(), attrs, row["label"], power=0.0)

    def _add_load(
        self, source: str, id_: str, row: Row, attrs: Attrs, power: float, reactive: float
    ) -> None:
        attrs = attrs | {"p_set": power, "q_set": np.nan_to_num(reactive), "q_set_at_p": power}
        self._builder.add("Load", source, id_.strip(), attrs, row["label"])

    def _add_boundary(self, id_: str, row: Row, bus: str, generation: Row | None) -> None:
        """Add the exchange with the grid beyond as a load, which is negative for an import."""
        given = np.nan_to_num([(generation or {}).get(x, 0) for x in ("target_p", "target_q")])
        if generation and generation["voltage_regulator_on"]:
            note = "hold the voltage at the boundary, and count as constant power"
            self._builder.notes[note].append(row["label"])
        attrs = {"bus": bus, "active": bool(row["connected"])}
        self._add_load("boundary_line", id_, row, attrs, row["p0"] - given[0], row["q0"] - given[1])

    def _reactive(self, row: Row, unit: Attrs) -> Attrs:
        """Return a unit's reactive data, and give its bus the set point."""
        attrs = {
            "q_min": _limit(row["min_q_at_target_p"]),
            "q_max": _limit(row["max_q_at_target_p"]),
        }
        if not self._holds_voltage(row, unit["active"]):
            return attrs | {"q_set": np.nan_to_num(row["local_target_q"])}
        return attrs | {"control": "PV"}

    def _holds_voltage(self, row: Row, is_active: bool) -> bool:
        """Tell whether a unit or a converter regulates, and if so give its bus the set point."""
        target = row["regulation_value"] if row["regulation_value"] > 0 else row["local_target_v"]
        if not (row["regulating"] and row["regulation_mode"] == "VOLTAGE" and target > 0):
            return False
        own = self._buses.of(row)
        held = self._buses.keys.get(row["regulated_bus_breaker_bus_id"], own)
        bus = self._buses.attrs(own)
        set_point = target / self._buses.attrs(held)["v_nom"]
        if held != own:
            note = "hold another bus's voltage in the file, and their own in AC power flows"
            self._builder.notes[note].append(row["label"])
            solved = self._buses.solved_voltage[row["bus_breaker_bus_id"]]
            set_point = solved / bus["v_nom"] if solved > 0 else set_point
        if is_active or "v_mag_pu_set" not in bus:
            bus["v_mag_pu_set"] = set_point
        return True

    def _add_hvdc_lines(self) -> None:
        stations = dict(self._rows("vsc_converter_stations") + self._rows("lcc_converter_stations"))
        ranges = self._network.get_extensions("hvdcOperatorActivePowerRange").to_dict("index")
        for id_, row in self._rows("hvdc_lines"):
            ends = [stations[row[f"converter_station{x}_id"]] for x in "12"]
            forwards, backwards = ranges.get(id_, {"to": inf, "fro": inf}).values()
            most = _limit(row["max_p"])
            attrs = power_range(row["label"], -min(most, backwards), min(most, forwards))
            attrs |= {"bus0": self._buses.of(ends[0]), "bus1": self._buses.of(ends[1])}
            attrs |= {"carrier": "DC", "active": all(x["connected"] for x in ends)}
            sign = 1 if row["converters_mode"].startswith("SIDE_1_RECTIFIER") else -1
            taken = [x["p"] for x in ends]
            if not all(map(isfinite, taken)):
                taken = [sign * row["target_p"], -sign * row["target_p"]]
            attrs |= self._converters(id_, row, ends, taken, attrs["active"])
            # The loss stays that of the set point, as a link's efficiency holds one way only.
            self._builder.add_dc_line(id_.strip(), attrs, taken[0], sum(taken), row["label"])

    def _converters(
        self, id_: str, row: Row, ends: list[Row], taken: list[float], is_active: bool
    ) -> Attrs:
        """Return the control of a link, or add the reactive power that its converters take."""
        if all("regulating" in x and self._holds_voltage(x, is_active) for x in ends):
            return {"control": "PV"}
        for side, (end, power) in enumerate(zip(ends, taken), 1):
            is_thyristor = "power_factor" in end
            reactive = abs(power) * tan(acos(end["power_factor"])) if is_thyristor else 0.0
            reactive -= np.nan_to_num(end.get("local_target_q", 0.0))
            if end.get("regulating") and end["regulation_mode"] == "VOLTAGE":
                note = "hold a voltage at one end only, and count as constant power"
                self._builder.notes[note].append(row["label"])
            attrs = {"bus": self._buses.of(end), "active": is_active, "q_set": reactive}
            self._builder.add(
                "ShuntImpedance", "dcline", id_.strip(), attrs, row["label"], str(side)
            )
        return {"control": ""}


def _output(unit: Row) -> float:
    """Return the MW that the power flow gave a unit, or else its set point."""
    return -unit["p"] if isfinite(unit["p"]) else unit["target_p"]


def _limit(value: float) -> float:
    return value if abs(value) < _NO_LIMIT else value * inf
