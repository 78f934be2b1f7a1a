"""Reading a network's tables: active assets only, over the snapshots of one call."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Floats, Ints, sparse, times
from pypsa_scuc.messages import refuse

#: Some of ``n.snapshots``, or None for all.
Snapshots: TypeAlias = Sequence[Hashable] | pd.Index | None
#: A component and a name.
Asset = tuple[str, str]
BRANCHES = ("Line", "Transformer")
ONE_PORTS = ("Generator", "Load", "StorageUnit", "Store")
MULTI_PORTS = ("Link", "Process")
#: `Tables` shows the global constraints of this type as a component of their own.
INTERFACE_TYPE = "interface"
INTERFACE = "Interface"
NOMINAL = {"Line": "s_nom", "Transformer": "s_nom", "Store": "e_nom"}
#: The attributes of storage: its level, its initial level, and whether it is cyclic.
LEVELS = {
    "StorageUnit": ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
    "Store": ("e", "e_initial", "e_cyclic"),
}
#: Private columns of a window: the MW that each plant held as reserve just before it.
RESERVE_BEFORE = {x: f"scuc_{x}_before" for x in ("reserve_up", "reserve_down")}
#: Private, of one bus of a zone: the MW that the zone exports within a flow-based domain.
NET_POSITION = "scuc_net_position"
#: What a redispatch has changed: the MW, the status, and the cost in each snapshot.
REDISPATCH_SERIES = ("redispatch", "redispatch_status", "redispatch_cost")
#: Result series of our own, which a later solve outdates.
OWN_SERIES = {
    **dict.fromkeys(("Generator", "StorageUnit", "Link"), (*RESERVE_BEFORE, *REDISPATCH_SERIES)),
    **dict.fromkeys(("Store", "Process"), REDISPATCH_SERIES),
    "GlobalConstraint": ("marginal_price", "shortfall"),
    "Load": ("unserved", *REDISPATCH_SERIES),
    "Bus": ("surplus", "marginal_price_congestion", "marginal_price_security", NET_POSITION),
}


@dataclass(frozen=True, eq=False)
class Tables:
    """A network without its inactive assets, in one scenario and investment period."""

    n: pypsa.Network
    snapshots: pd.Index
    scenario: str | None = None
    period: int | None = None
    #: Of the scenario and the period in the objective.
    weight: float = 1.0
    #: Where these are among the dimensions of the model.
    at: dict[str, Any] = field(default_factory=dict)
    #: The rows of the branches by component, where spare circuits are among them.
    branches: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def period_starts(self) -> Bools:
        """Which snapshots follow one of another investment period, where no ramp limit holds."""
        starts = np.zeros(len(self.snapshots), bool)
        if isinstance(self.snapshots, pd.MultiIndex):
            starts[1:] = np.diff(self.snapshots.codes[0]) != 0
            starts[0] = "snapshot" in self.at and not self.at["snapshot"][0]
        return starts

    @property
    def has_extendable_assets(self) -> bool:
        """Whether any capacity is to be chosen."""
        return any(self.is_extendable(c).any() for c in (*BRANCHES, *MULTI_PORTS, *ONE_PORTS))

    @property
    def has_reserves(self) -> bool:
        """Whether any reserve is required."""
        return bool(self.static("GlobalConstraint").type.isin(list(RESERVE_BEFORE)).any())

    def static(self, component: str) -> pd.DataFrame:
        """Return the rows of the active assets."""
        if component in self.branches:
            return self.branches[component]
        table = self._component(component).static
        if component in (INTERFACE, "GlobalConstraint"):
            is_own = (table.type == INTERFACE_TYPE) == (component == INTERFACE)
            table = table if is_own.all() else table[is_own]
        if self.period is not None and "build_year" in table:
            return table[self._component(component).get_active_assets(self.period)]
        if "active" not in table or table.active.all():
            return table
        return table[table.active.astype(bool)]

    def column(self, component: str, attr: str, default: float = np.nan) -> Floats:
        """Return a static column as numbers, with `default` where absent or NaN."""
        table = self.static(component)
        if attr not in table:
            return np.full(len(table), default, float)
        is_numeric = isinstance(table[attr].dtype, np.dtype) and table[attr].dtype.kind in "biuf"
        values = (
            table[attr].to_numpy(float)
            if is_numeric
            else _numbers(table[[attr]].T, component, attr)[0]
        )
        return np.where(np.isnan(values), default, values)

    def flag(self, component: str, attr: str) -> Bools:
        """Return a static column as booleans, False where absent or NaN."""
        return self.column(component, attr, 0) != 0

    def is_extendable(self, component: str) -> Bools:
        """Tell which assets have a capacity that is to be chosen."""
        return self.flag(component, f"{NOMINAL.get(component, 'p_nom')}_extendable")

    def series(self, component: str, attr: str, default: float = np.nan) -> Floats:
        """Return snapshots-by-assets values, from the time series where there is one.

        The array may be a read-only view of the static column.
        """
        names = self.static(component).index
        static = self.column(component, attr, default)
        values = np.broadcast_to(static, (len(self.snapshots), len(names)))
        frame = self._component(component).dynamic.get(attr)
        if frame is None or frame.empty:
            return values
        frame = frame.loc[:, frame.columns.isin(names)].reindex(self.snapshots)
        given = _numbers(frame, component, attr)
        at = names.get_indexer(frame.columns)
        if attr not in self._component(component).defaults.index:
            given = np.where(np.isnan(given), static[at], given)
        values = values.copy()
        values[:, at] = given
        return values

    def demand(self) -> Floats:
        """Return the MW that each load takes, which is negative where it feeds in."""
        return -self.column("Load", "sign") * self.series("Load", "p_set")

    def weightings(self, column: str) -> Floats:
        """Return a column of the snapshot weightings in hours; the objective's times `weight`."""
        hours = self.n.snapshot_weightings[column].loc[self.snapshots].to_numpy(float)
        return hours * self.weight if column == "objective" else hours

    def price(self, component: str, attr: str, default: float = np.inf) -> Floats:
        """Return an optional price. It is infinite where unset: that thing cannot be bought."""
        values = self.series(component, attr, default)
        refuse(
            self.static(component).index[(values < 0).any(0)],
            f"{attr} is negative",
            "Set it to 0 or more.",
        )
        return values

    def labels(self, component: str, attr: str) -> np.ndarray:
        """Return a static column as text, empty where absent or NaN."""
        if attr in self._component(component).dynamic:
            raise ValueError(f"{attr} of {component} cannot vary in time. Make it static.")
        table = self.static(component)
        return as_labels(table.get(attr, pd.Series("", table.index)))

    def numbered(self, component: str, *stems: str) -> list[int]:
        """Return the numbers of the columns that continue these, such as 2 for ``p_pu2``."""
        c = self._component(component)
        endings = {
            x.removeprefix(stem)
            for x in (*c.static.columns, *c.dynamic)
            for stem in stems
            if x.startswith(stem)
        }
        return sorted(int(x) for x in endings if x.isdecimal())

    def size_endings(self, components: Iterable[str], stems: Sequence[str], k: int) -> list[str]:
        """Return "", "2", "3" and so on, up to the largest contingency size that has a column."""
        numbers = [x for c in components for x in self.numbered(c, *stems) if x <= k]
        return ["", *map(str, range(2, max(numbers, default=1) + 1))]

    def piecewise_assets(self, component: str, attr: str) -> list[str]:
        """Return the assets with one of PyPSA's piecewise curves for `attr` or its ports."""
        curves = compat.piecewise_of(self.n, component)
        return [x for key in curves if key.startswith(attr) for x in curves[key].columns.unique(0)]

    def bus_of(self, component: str, port: str = "bus") -> Ints:
        """Return the position of each asset's bus, -1 for an unused port."""
        return self.n.components["Bus"].static.index.get_indexer(self.static(component)[port])

    def at_buses(self, component: str, port: str = "bus", sign: Floats | float = 1) -> sp.csr_array:
        """Return the assets-by-buses matrix that places assets on their buses."""
        buses = self.bus_of(component, port)
        return sparse((len(buses), len(self.static("Bus"))), (np.arange(len(buses)), buses, sign))

    def ports(self, component: str) -> list[str]:
        """Return the names of a component's bus columns."""
        columns = self._component(component).static.columns
        return [x for x in columns if x == "bus" or (x[:3] == "bus" and x[3:].isdecimal())]

    def gain(self, component: str, port: str) -> Floats:
        """Return the MW that each asset injects at a port, for one unit of its power."""
        if component == "Process":
            return self.series(component, f"rate{port[3:]}", 1)
        if port == "bus0":
            return np.full((len(self.snapshots), len(self.static(component))), -1.0)
        attr = {"bus": "sign", "bus1": "efficiency"}.get(port, f"efficiency{port[3:]}")
        return self.series(component, attr, 1)

    def has_big_m(self, component: str) -> Bools:
        """Tell which units are committable and extendable without modules.

        PyPSA ties their output to their status by a big-M, so no column is their capacity online.
        """
        is_both = self.flag(component, "committable") & self.flag(component, "p_nom_extendable")
        return is_both & ~self.flag(component, "p_nom_mod")

    def has_delay(self, component: str) -> Bools:
        """Tell which links or processes deliver later than they take, at any port."""
        table = self.static(component)
        delays = [self.flag(component, x) for x in table.filter(regex=r"^delay\d*$")]
        return np.any([np.zeros(len(table), bool), *delays], axis=0)

    def holds_emissions(self, attribute: str) -> Bools:
        """Tell which stores are not cyclic, and at a bus whose carrier has such emissions."""
        carriers = self.static("Carrier")
        emitted = carriers.index[self.flag("Carrier", attribute)]
        is_of_emissions = self.static("Bus").carrier.isin(emitted).to_numpy(bool)
        return is_of_emissions[self.bus_of("Store")] & ~self.flag("Store", "e_cyclic")

    def output_range(self, component: str, p_nom: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most MW of units of this size, whether they are on or off."""
        lowest, highest = (
            times(self.series(component, f"p_{x}_pu"), p_nom) for x in ("min", "max")
        )
        return np.minimum(lowest, 0), np.maximum(highest, 0)

    def of_branches(self, read: Callable[..., np.ndarray], *args: str | float) -> np.ndarray:
        """Join what a method of this class returns for lines and for transformers."""
        return np.concatenate([read(component, *args) for component in BRANCHES], axis=-1)

    def _component(self, name: str) -> pypsa.Components:
        return self.n.components["GlobalConstraint" if name == INTERFACE else name]


def as_labels(values: pd.Series) -> np.ndarray:
    """Return values as text, empty where NaN."""
    # Files turn a column of whole numbers with gaps into floats, or gaps into "nan".
    given = ["" if pd.isna(x) else x for x in values.tolist()]
    text = [str(int(x)) if isinstance(x, float) and x % 1 == 0 else str(x) for x in given]
    return np.array(["" if x == "nan" else x for x in text], object)


def _numbers(frame: pd.DataFrame, component: str, attr: str) -> Floats:
    try:
        return frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        frame = frame.mask(frame == "")
        numbers = frame.apply(pd.to_numeric, errors="coerce")
        bad = (numbers.isna() & frame.notna()).any()
        refuse(
            frame.columns[bad], f"{attr} is not a number for {component}", "Correct or clear it."
        )
        return numbers.to_numpy(float, na_value=np.nan)


def is_unlisted_result(attr: str) -> bool:
    """Tell whether PyPSA writes this series, even where its attribute tables do not list it."""
    return attr == "loss" or attr.startswith("mu_")
