"""The result tables of one scenario, and the form in which a rule is stated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.sectors import Sectors, electric_buses
from pypsa_scuc.grid.tables import NOMINAL, RESERVE_BEFORE, Tables
from pypsa_scuc.messages import refuse

UNITS = ("Generator", "Link", "Process")


@dataclass(frozen=True, eq=False)
class Rule:
    """The inequality ``value <= limit``, snapshots by assets, or by assets alone."""

    name: str
    component: str
    value: Floats
    limit: Floats | float
    applies: Bools | bool = True

    @property
    def excess(self) -> Floats:
        """By how much the value is above the limit."""
        with np.errstate(invalid="ignore"):
            return self.value - self.limit

    @property
    def is_broken(self) -> Bools:
        """Where the excess is more than rounding."""
        allowed = tolerances.SECURE + tolerances.RELATIVE * np.abs(self.value)
        return self.applies & (self.excess > allowed)


def between(
    name: str, component: str, value: Floats, lower: Floats | float, upper: Floats | float
) -> Rule:
    """State ``lower <= value <= upper``, where a NaN is no limit."""
    nearest = np.fmin(np.fmax(value, lower), upper)
    return equal(name, component, value, nearest)


def equal(name: str, component: str, value: Floats, wanted: Floats | float) -> Rule:
    """State ``value == wanted``, where a NaN wants nothing."""
    is_above = value > wanted
    larger = np.where(is_above, value, wanted)
    smaller = np.where(is_above, wanted, value)
    return Rule(name, component, larger, smaller, ~np.isnan(wanted))


def previous(values: Floats, first: Floats | float) -> Floats:
    """Return the values of the snapshot before, with `first` before the first."""
    return np.vstack([np.broadcast_to(first, values.shape[1:])[None], values[:-1]])


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What a network stores for its active assets. Arrays are snapshots by assets."""

    tables: Tables
    #: The network whose results of earlier snapshots the units start from, if any.
    earlier: pypsa.Network | None
    is_multi_period: bool
    #: Whether a unit may be partly on.
    is_linearized: bool

    def has(self, component: str) -> bool:
        """Tell whether a component has active assets."""
        return not self.tables.static(component).empty

    def in_service(self, component: str, snapshots: pd.Index | None = None) -> Bools:
        """Tell where assets are built and not yet retired."""
        snapshots = self.tables.snapshots if snapshots is None else snapshots
        table = self.tables.static(component)
        if not self.tables.n.has_periods or "build_year" not in table:
            return np.ones((len(snapshots), len(table)), bool)
        period = snapshots.get_level_values(0).to_numpy()[:, None]
        built = table.build_year.to_numpy()
        return (built <= period) & (period < built + table.lifetime.to_numpy())

    def result(self, component: str, attr: str, default: float = 0.0) -> Floats:
        """Return a result series. Files leave out the columns that hold only the default."""
        names = self.tables.static(component).index
        frame = self.tables.n.components[component].dynamic.get(attr, pd.DataFrame())
        values = np.full((len(self.tables.snapshots), len(names)), default, float)
        if not frame.empty:
            frame = frame.reindex(self.tables.snapshots).reindex(columns=names, fill_value=default)
            values = frame.to_numpy(float)
        values = np.where(self.in_service(component), values, 0)
        refuse(
            names[~np.isfinite(values).all(0)],
            f"The result {attr} has gaps for these {component} assets",
            "Solve all snapshots, or pass the solved ones as snapshots=.",
        )
        return values

    def power(self, component: str) -> Floats:
        """Return the power that an asset's limits and costs refer to."""
        return self.result(component, _power_name(component))

    def unserved_energy(self) -> float:
        """Return the MWh that dummy generators give, or that loads go without at a penalty."""
        tables = self.tables
        has_demand = electric_buses(tables)
        has_demand[tables.bus_of("Load")] = True
        is_dummy = is_load_shedding(tables.static("Generator"))
        is_dummy &= has_demand[tables.bus_of("Generator")]
        shed = (
            np.maximum(self.power("Generator") * tables.column("Generator", "sign"), 0) @ is_dummy
        )
        has_penalty = np.isfinite(tables.price("Load", "unserved_cost"))
        shed += (self.result("Load", "unserved") * has_penalty).sum(1)
        return float(tables.weightings("generators") @ np.where(shed > tolerances.ENFORCE, shed, 0))

    def capacity(self, component: str) -> Floats:
        """Return the capacity of each asset, as optimised where it is extendable."""
        nominal = NOMINAL.get(component, "p_nom")
        is_extendable = self.tables.flag(component, f"{nominal}_extendable")
        optimised = self.tables.column(component, f"{nominal}_opt", 0)
        return np.where(is_extendable, optimised, self.tables.column(component, nominal))

    def status(self, component: str) -> Floats:
        """Return the status, which is 1 for an asset in service that is not committable."""
        is_committable = self.tables.flag(component, "committable")
        if not is_committable.any():
            return self.in_service(component).astype(float)
        stored = self.result(component, "status", 1)
        return np.where(is_committable, stored, self.in_service(component))

    def status_before(self, component: str, length: int) -> Floats:
        """Return the status in so many snapshots before the first, the latest last."""
        solved = self._solved_before(component, "status", length, missing=1)
        lag = np.arange(length - len(solved), 0, -1)[:, None]
        up_time = self.tables.column(component, "up_time_before", 0)
        down_time = self.tables.column(component, "down_time_before", 0)
        initial = np.where(down_time > 0, lag > down_time, lag <= up_time)
        is_committable = self.tables.flag(component, "committable")
        return np.where(is_committable, np.nan_to_num(np.vstack([initial, solved])), 1)

    def power_before(self, component: str) -> Floats:
        """Return the power just before the first snapshot, NaN where it is unknown."""
        solved = self._solved_before(component, _power_name(component), 1, missing=np.nan)
        if len(solved):
            return solved[0]
        was_on = self.status_before(component, 1)[0] > 0
        return np.where(was_on, self.tables.column(component, "p_init"), 0)

    def reserve(self, component: str, kind: str) -> tuple[Floats, Floats]:
        """Return the reserve in each snapshot and in the one before, in the asset's own power."""
        held = self.result(component, kind)
        given = self.tables.column(component, RESERVE_BEFORE[kind], 0)
        first = np.vstack([self._solved_before(component, kind, 1, missing=0), given])[0]
        first = first * self.tables.has_reserves
        if component == "Link" and (held.any() or first.any()):
            efficiency = Sectors(self.tables).sides[component].scale
            held, first = held / efficiency, first / efficiency[0]
        return held, previous(held, np.nan_to_num(first))

    def along_curves(
        self,
        component: str,
        attr: str,
        x: Floats,
        linear: Floats,
        ordinates: Callable[[Floats, Floats], Floats],
    ) -> Floats:
        """Return `linear`, but for the assets with a piecewise `attr` their curve's value at `x`.

        `ordinates` turns a curve's breakpoints and its entries into the values at those points.
        """
        curves = compat.piecewise_of(self.tables.n, component).get(attr, pd.DataFrame())
        if curves.empty:
            return linear
        names = self.tables.static(component).index
        is_per_unit = attr != "capital_cost"
        scale = self.capacity(component) if is_per_unit else np.ones(len(names))
        # A curve is that of the whole unit, however many of its modules run.
        status = np.minimum(self.status(component), 1) if is_per_unit else np.ones(x.shape)
        when_on = np.divide(x, status, out=np.zeros(x.shape), where=status > 0)
        values = linear.copy()
        for name in names.intersection(curves.dropna(how="all", axis=1).columns.unique(0)):
            asset = names.get_loc(name)
            curve = curves[name].dropna()
            breakpoints = curve.drop(columns=attr).to_numpy()[:, 0] * scale[asset]
            heights = ordinates(breakpoints, curve[attr].to_numpy())
            along = np.interp(when_on[..., asset], breakpoints, heights)
            values[..., asset] = status[..., asset] * along
        return values

    def _solved_before(self, component: str, attr: str, length: int, missing: float) -> Floats:
        names = self.tables.static(component).index
        series = {} if self.earlier is None else self.earlier.components[component].dynamic
        if self.earlier is None or attr not in series or series[attr].empty:
            return np.zeros((0, len(names)))
        start = self.earlier.snapshots.get_loc(self.tables.snapshots[0])
        frame = series[attr].iloc[:start].tail(length)
        return frame.reindex(columns=names, fill_value=missing).to_numpy(float)


def _power_name(component: str) -> str:
    return {"Link": "p0", "StorageUnit": "p_dispatch"}.get(component, "p")
