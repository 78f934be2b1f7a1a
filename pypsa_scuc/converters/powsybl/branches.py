"""Lines, tie and boundary lines, transformers and couplers.

pypowsybl gives ohms and siemens. A transformer has its ideal ratio and shift at side 1, and its
impedance at side 2.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_scuc import compat
from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.powsybl.buses import Buses
from pypsa_scuc.converters.powsybl.ratings import PERMANENT, Ratings, Side
from pypsa_scuc.converters.powsybl.source import PowsyblNetwork, Row, rows, table

#: Per unit of 1 MVA. Below this pypowsybl's power flow takes a reactance as zero.
_NO_REACTANCE = 1e-10
_TAP_SIDES = {"": "", "ONE": "1", "TWO": "2", "THREE": "3"}


@dataclass(frozen=True)
class _Branch:
    """Where a branch comes from, and how it is connected."""

    source: str
    id: str
    label: str
    buses: tuple[str, str]
    #: Whose limits hold at each end.
    sides: tuple[Side | None, Side | None]
    is_active: bool
    part: str = ""


class Branches:
    """Adds every passive branch."""

    def __init__(
        self, builder: NetworkBuilder, network: PowsyblNetwork, buses: Buses, ratings: Ratings
    ) -> None:
        self._builder = builder
        self._network = network
        self._buses = buses
        self._ratings = ratings
        steps = table(network, "phase_tap_changer_steps")
        shifts = (-steps.alpha).groupby([steps.index.get_level_values(0), steps.side])
        self._shift_ranges = {(id_, _TAP_SIDES[x]): (y.min(), y.max()) for (id_, x), y in shifts}
        self._held = _held_shifters(network)

    def add_all(self, couplers: list[str]) -> dict[str, str]:
        """Add them, and return the bus at the far end of each boundary line that has no partner."""
        for id_, row in rows(table(self._network, "lines")):
            shunts = (row["g1"] + 1j * row["b1"], row["g2"] + 1j * row["b2"])
            self._add_line(self._between("line", id_, row), row["r"] + 1j * row["x"], shunts)
        boundary_lines = dict(rows(table(self._network, "boundary_lines")))
        for id_, row in rows(table(self._network, "tie_lines")):
            self._add_tie_line(
                id_, row, [boundary_lines[row[f"boundary_line{x}_id"]] for x in "12"]
            )
        for id_, row in rows(table(self._network, "2_windings_transformers")):
            self._add_transformer(self._between("transformer", id_, row), row)
        for id_, row in rows(table(self._network, "3_windings_transformers")):
            self._add_three_windings(id_, row)
        for id_, row in rows(table(self._network, "switches")):
            if id_ in couplers:
                self._add_coupler(id_, row)
            elif _amperes(row) and not row["open"]:
                note = "are couplers whose rating is not checked, unless couplers= names them"
                self._builder.notes[note].append(id_.strip())
        unpaired = {id_: row for id_, row in boundary_lines.items() if not row["paired"]}
        return {id_: self._add_boundary_line(id_, row) for id_, row in unpaired.items()}

    def _between(self, source: str, id_: str, row: Row) -> _Branch:
        ends = self._buses.of(row, "1"), self._buses.of(row, "2")
        is_active = row["connected1"] and row["connected2"]
        return _Branch(source, id_, row["label"], ends, ((id_, 1), (id_, 2)), is_active)

    def _add_tie_line(self, id_: str, row: Row, halves: list[Row]) -> None:
        """Join two halves. Each has its shunt at its own end, so their impedances add up."""
        one, other = halves
        ends = self._buses.of(one), self._buses.of(other)
        is_active = one["connected"] and other["connected"]
        branch = _Branch("tie_line", id_, row["label"], ends, ((id_, 1), (id_, 2)), is_active)
        impedance = sum(x["r"] + 1j * x["x"] for x in halves)
        self._add_line(branch, impedance, (one["g"] + 1j * one["b"], other["g"] + 1j * other["b"]))

    def _add_boundary_line(self, id_: str, row: Row) -> str:
        near = self._buses.of(row)
        source = "boundary_line"
        far = self._buses.add_beside(near, source, id_, row["label"], "boundary")
        branch = _Branch(source, id_, row["label"], (near, far), ((id_, 1), None), row["connected"])
        self._add_line(branch, row["r"] + 1j * row["x"], (row["g"] + 1j * row["b"], 0j))
        return far

    def _add_coupler(self, id_: str, row: Row) -> None:
        if amperes := _amperes(row):
            for side in (1, 2):
                self._ratings.replace((id_, side), "CURRENT", {PERMANENT: amperes})
        row |= dict.fromkeys(("connected1", "connected2"), not row["open"])
        self._add_line(self._between("switch", id_, row), 0j, (0j, 0j))

    def _add_three_windings(self, id_: str, row: Row) -> None:
        source = "three_windings"
        label = row["label"]
        first = self._buses.of(row, "1")
        star = self._buses.add_beside(first, source, id_, label, "star", row["rated_u0"])
        for side in "123":
            ends = self._buses.of(row, side), star
            sides = (id_, int(side)), None
            leg = _Branch(source, id_, label, ends, sides, row[f"connected{side}"], side)
            self._add_transformer(leg, row, {"outage_group": label})

    def _add_line(self, branch: _Branch, ohms: complex, siemens: tuple[complex, complex]) -> None:
        v0, v1 = self._voltages(branch)
        ratio = v1 / v0
        admittance = sum(siemens) * v0 * v1
        if ohms and siemens[0] != siemens[1]:
            # A ratio in front of an even pi model has the same admittances as an uneven one.
            own = [(1 / ohms + shunt) * v**2 for shunt, v in zip(siemens, (v0, v1))]
            ratio = round(abs(own[1] / own[0]) ** 0.5, 12)
            admittance = 2 * (own[1] / ratio - v0 * v1 / ohms)
        self._add(branch, ohms / (v0 * v1), admittance, ratio, 0.0, False, {})

    def _add_transformer(self, branch: _Branch, row: Row, attrs: Attrs | None = None) -> None:
        side = branch.part
        v0, v1 = self._voltages(branch)
        r, x, g, b = (row[f"{name}{side}_at_current_tap"] for name in "rxgb")
        tap = v1 / (v0 * row[f"rho{side}"])
        shift = 0.0 - row[f"alpha{side}"]
        least, most = self._shift_ranges.get((branch.id, side), (shift, shift))
        impedance = (r + 1j * x) / v1**2
        admittance = (g + 1j * b) * v1**2
        attrs = dict(attrs or {})
        if abs(impedance.imag) < _NO_REACTANCE:
            if least or most:
                raise ValueError(
                    f"The phase shifter {branch.label!r} has no reactance. Give it one in the file."
                )
            # One leg of a star often has none, and only a line can do without.
            self._add(branch, impedance * tap, admittance / tap, tap, 0.0, False, attrs)
            return
        if least < most and (branch.id, side) in self._held:
            note = "hold their phase shift, as their control is off"
            self._builder.notes[note].append(branch.label)
        elif least < most and compat.optimises_phase_shifts():
            attrs |= {"phase_shift_min": least, "phase_shift_max": most}
        elif least < most:
            note = "hold their phase shift, as this PyPSA has no range for it"
            self._builder.notes[note].append(branch.label)
        self._add(branch, impedance, admittance, tap, shift, True, attrs)

    def _add(
        self,
        branch: _Branch,
        impedance: complex,
        admittance: complex,
        tap: float,
        shift: float,
        is_transformer: bool,
        own: Attrs,
    ) -> None:
        """Add a branch from its impedance and its shunt admittance, per unit of 1 MVA."""
        rating, limits = self._ratings.of(list(zip(branch.sides, self._voltages(branch))))
        if any(side and self._ratings.is_brief(side) for side in branch.sides):
            note = "have temporary limits of under ten minutes only, which count as transient"
            self._builder.notes[note].append(branch.label)
        reactance = impedance.imag * (abs(impedance.imag) >= _NO_REACTANCE)
        bus0, bus1 = branch.buses
        # A jumper beside a closed switch carries no flow that could be told.
        is_active = bool(branch.is_active and (reactance or bus0 != bus1))
        attrs: dict[str, Any] = {"bus0": bus0, "bus1": bus1, "active": is_active} | limits | own
        if not is_transformer and tap != 1:
            attrs["voltage_ratio"] = tap
        per_unit = np.array([impedance.real, reactance, admittance.imag, tap, shift])
        self._builder.add_branch(
            branch.source,
            branch.id.strip(),
            attrs,
            per_unit,
            rating,
            is_transformer,
            branch.label,
            branch.part,
            conductance=admittance.real,
        )

    def _voltages(self, branch: _Branch) -> list[float]:
        return [self._buses.attrs(x)["v_nom"] for x in branch.buses]


def _amperes(switch: Row) -> float:
    """Return the rating of a coupler, or 0. Only UCTE gives one."""
    return np.nan_to_num(float(switch.get("currentLimit") or 0))


def _held_shifters(network: PowsyblNetwork) -> set[tuple[str, str]]:
    """Return the id and the side of those that cannot move on load, or whose control is off."""
    # pypowsybl switches off every control of these formats, whatever the file says.
    is_told = network.source_format not in ("UCTE", "PSS/E")
    return {
        (id_, _TAP_SIDES[x["side"]])
        for id_, x in table(network, "phase_tap_changers").iterrows()
        if not x["oltc"] or (is_told and not x["regulating"] and np.isfinite(x["regulation_value"]))
    }
