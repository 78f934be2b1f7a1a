"""What only an AC power flow needs of a net, added to the network that was made of it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.converters.assembly import Attrs, add_assets, set_series
from pypsa_scuc.converters.pandapower.source import (
    SWITCHED,
    Net,
    Source,
    motor_demand,
    rows,
    shunt_demand,
)
from pypsa_scuc.grid.tables import BRANCHES

#: The profiles that are read here.
AC_PROFILES = (
    *((table, "q_mvar") for table in ("load", "sgen", "storage")),
    *((table, "vm_pu") for table in ("gen", "ext_grid")),
)
_BANDS = {
    "v_mag_pu_min": ("min_vm_pu", "max"),
    "v_mag_pu_max": ("max_vm_pu", "min"),
    "v_mag_pu_min_emergency": ("min_vm_nminus1_pu", "max"),
    "v_mag_pu_max_emergency": ("max_vm_nminus1_pu", "min"),
}
_SHUNT = "ShuntImpedance"


class AcData:
    """Sets the AC columns of the assets that came from a net, by their source."""

    def __init__(
        self, n: pypsa.Network, source: Source, profiles: Mapping[tuple[str, Any], Attrs]
    ) -> None:
        self._n = n
        self._source = source
        self._net = source.net
        self._profiles = profiles
        self._values: dict[str, dict[str, Attrs]] = defaultdict(lambda: defaultdict(dict))
        first = {index: name for name, index, _ in self._assets("Bus", "bus")}
        #: For each bus of the net, unless it has been removed.
        self._bus: pd.Series = source.fused().map(first).dropna()
        self._volts = self._net.bus.vn_kv.to_dict()

    def add_all(self) -> None:
        """Set all columns, and replace the shunts."""
        self._read_voltages()
        self._read_branches()
        self._read_reactive_power()
        for component, by_attr in self._values.items():
            for attr, values in by_attr.items():
                self._set(component, attr, values)
        old = self._n.components[_SHUNT].static
        compat.drop(self._n, _SHUNT, old.index[old.get("source_table", old.bus).isin(self._net)])
        add_assets(self._n, _SHUNT, dict([*self._shunts(), *self._open_ended()]))

    def _assets(self, component: str, table: str) -> Iterator[tuple[str, int, Attrs]]:
        """Yield the name, index and row of each asset from one table of the net."""
        own = self._n.components[component].static.reindex(columns=["source_table", "source_index"])
        indices = own.source_index[own.source_table == table].astype(int)
        if unknown := sorted(set(indices).difference(self._net[table].index)):
            raise ValueError(
                f"The net has no {table} {unknown[0]}: it is not the one that was converted."
            )
        for name, (index, row) in zip(indices.index, rows(self._net[table].loc[indices])):
            yield name, index, row

    def _put(self, component: str, name: str, **attrs: Any) -> None:
        for attr, value in attrs.items():
            self._values[component][attr][name] = value

    def _set(self, component: str, attr: str, values: Attrs) -> None:
        series = {name: x for name, x in values.items() if np.ndim(x)}
        static = self._n.components[component].static
        numbers = pd.Series({name: x for name, x in values.items() if name not in series})
        if attr not in static:
            static[attr] = "" if attr == "control" else np.nan
        if len(numbers):
            static.loc[numbers.index, attr] = numbers
        set_series(self._n, component, attr, pd.DataFrame(series, self._n.snapshots))

    def _read_voltages(self) -> None:
        buses = self._net.bus
        for attr, (column, tightest) in _BANDS.items():
            if column in buses:
                limits = buses[column].astype(float).groupby(self._bus).agg(tightest)
                self._values["Bus"][attr] = limits.dropna().to_dict()
        set_points: list[tuple[bool, int, Any]] = []
        for name, _, row in self._assets("Link", "dcline"):
            self._put("Link", name, control="PV")
            set_points += [
                (row["in_service"], row[f"{x}_bus"], row[f"vm_{x}_pu"]) for x in ("from", "to")
            ]
        for table in ("gen", "ext_grid"):
            for name, index, row in self._assets("Generator", table):
                row |= self._profiles.get((table, index), {})
                self._put(
                    "Generator",
                    name,
                    control="Slack" if table == "ext_grid" or row.get("slack") else "PV",
                    q_min=row.get("min_q_mvar", -np.inf),
                    q_max=row.get("max_q_mvar", np.inf),
                )
                set_points.append((row["in_service"], row["bus"], row.get("vm_pu", 1.0)))
        # The last one at a bus counts, so those in service come last.
        for _, bus, set_point in sorted(set_points, key=lambda x: x[0]):
            if bus in self._bus and np.all(set_point > 0):
                self._put("Bus", self._bus[bus], v_mag_pu_set=set_point)

    def _read_branches(self) -> None:
        """Read the conductances, and the current that each end is rated for."""
        for table in ("line", "trafo", "trafo3w", "impedance"):
            conductance = self._source.conductances(table)
            position = {index: i for i, index in enumerate(self._net[table].index)}
            for component in BRANCHES:
                static = self._n.components[component].static
                s_nom = static.s_nom.to_dict()
                for name, index, row in self._assets(component, table):
                    at = position[index]
                    if table == "trafo3w":
                        side = winding_of(self._n, self._net, static.loc[name])
                        at += ("hv", "mv", "lv").index(side) * len(position)
                        currents = [1.0, np.inf] if side == "hv" else [np.inf, 1.0]
                    else:
                        currents = self._currents(table, row)
                    is_line = component == "Line"
                    base = self._volts[row["from_bus"]] ** 2 if is_line else s_nom[name]
                    ends = {"i_nom_pu0": currents[0], "i_nom_pu1": currents[1]}
                    self._put(component, name, g=conductance[at] / base, **ends)
        for name, _, _ in self._assets("Line", "switch"):
            self._put("Line", name, i_nom_pu0=1.0, i_nom_pu1=1.0)

    def _currents(self, table: str, row: Attrs) -> list[float]:
        """Return the MVA that each end takes at 1 per unit, as a share of the smaller."""
        if table == "impedance":
            return [np.nan, np.nan]
        if table == "line":
            sizes = [self._volts[row[f"{x}_bus"]] for x in ("from", "to")]
        else:
            sizes = [self._volts[row[f"{x}_bus"]] / row[f"vn_{x}_kv"] for x in ("hv", "lv")]
        return [x / min(sizes) for x in sizes]

    def _read_reactive_power(self) -> None:
        for component in ("Load", "Generator", "StorageUnit"):
            for table in ("load", "sgen", "storage"):
                for name, index, row in self._assets(component, table):
                    profiles = self._profiles.get((table, index), {})
                    power = row.get("p_mw", 0) * row["scaling"]
                    keeps_factor = table == "load" and power != 0 and "q_mvar" not in profiles
                    row |= {} if keeps_factor else profiles
                    sign = -1 if component == "StorageUnit" else 1
                    self._put(component, name, q_set=sign * row.get("q_mvar", 0) * row["scaling"])
                    if (component, table) == ("Generator", "sgen"):
                        least, most = (row.get(f"{x}_q_mvar", np.nan) for x in ("min", "max"))
                        self._put(component, name, q_min=least, q_max=most)
                    if table == "load":
                        self._put(component, name, q_set_at_p=power if keeps_factor else np.nan)
        for name, _, row in self._assets("Load", "motor"):
            power = motor_demand(row)
            reactive = power * np.tan(np.arccos(row["cos_phi"]))
            self._put("Load", name, q_set=reactive, q_set_at_p=power)

    def _shunts(self) -> Iterator[tuple[str, Attrs]]:
        """Yield shunts and wards. Their active power is in a load already."""
        for table in ("shunt", "ward", "xward"):
            for index, row in rows(self._net[table][self._net[table].bus.isin(self._bus.index)]):
                if table == "shunt":
                    power = shunt_demand(self._net, row)
                    reactive = shunt_demand(self._net, row | {"p_mw": row["q_mvar"]})
                else:
                    power, reactive = row["pz_mw"], row["qz_mvar"]
                attrs = self._shunt(table, index, row["bus"], -reactive)
                attrs |= {"p_in_load": power, "q_set": row.get("qs_mvar", 0.0)}
                attrs["active"] &= row["in_service"]
                if table == "xward":
                    attrs |= {"source_r": row["r_ohm"], "source_x": row["x_ohm"]}
                    attrs["source_v_mag_pu"] = row["vm_pu"]
                yield f"{table} {index}", attrs

    def _open_ended(self) -> Iterator[tuple[str, Attrs]]:
        """Yield a shunt for each branch that is connected at one end, and so draws its charging."""
        switches = self._net.switch[~self._net.switch.closed.astype(bool)]
        opened = set(zip(switches.et, switches.element, switches.bus))
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            data = self._source.branches(table)
            for (index, row), (r, x, b, tap, _) in zip(rows(self._net[table]), data):
                ends = [row[f"{side}_bus"] for side in sides]
                live = [
                    bus
                    for bus in ends
                    if bus in self._source.supplied and (SWITCHED[table], index, bus) not in opened
                ]
                if row["in_service"] and b and len(live) == 1 and live[0] in self._bus:
                    admittance = 0.5j * b + 1 / (r + 1j * x + 2 / (1j * b))
                    ratio = (tap or 1) if live[0] == ends[0] else 1
                    susceptance = admittance.imag / ratio**2
                    yield f"{table} {index}", self._shunt(table, index, live[0], susceptance)

    def _shunt(self, table: str, index: int, bus: int, reactive: float) -> Attrs:
        """Return a shunt that gives this many MVAr at the nominal voltage."""
        return {
            "bus": self._bus[bus],
            "b": reactive / self._volts[bus] ** 2,
            "active": bus in self._source.supplied,
            "source_table": table,
            "source_index": index,
        }


def winding_of(n: pypsa.Network, net: Net, leg: pd.Series) -> str:
    """Return the side, such as "mv", that one leg of a three-winding transformer stands for."""
    buses = n.components["Bus"].static
    end = leg.bus1 if buses.source_table[leg.bus0] == "trafo3w" else leg.bus0
    own = {x: net.trafo3w.at[int(leg.source_index), f"{x}_bus"] for x in ("hv", "mv", "lv")}
    # A bus that was fused into another is known by its voltage only.
    return max(
        own,
        key=lambda x: (
            own[x] == buses.source_index[end],
            net.bus.vn_kv[own[x]] == buses.v_nom[end],
        ),
    )
