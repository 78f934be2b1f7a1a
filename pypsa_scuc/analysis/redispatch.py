"""A redispatch as it is reported: how much is moved, where, at what cost, and why."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.market_columns import MOVABLE, follows_the_weather
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import MULTI_PORTS, Tables
from pypsa_scuc.market.zones import MARKET_ZONE, Zones, zones_of
from pypsa_scuc.results.assessment import stored

ENERGY = ["up", "down", "curtailment"]
_AMOUNTS = [*ENERGY, "cost"]


@dataclass(frozen=True, eq=False, repr=False)
class RedispatchSummary:
    """The volume and the cost of a redispatch.

    Each table has ``up`` and ``down`` in electric MWh; ``curtailment``, the part of ``down`` from
    plants that are ``weather_dependent``, by default those that are not committable and whose
    ``p_max_pu`` is a time series; and the ``cost`` in currency units, negative for a refund. Load
    that is shed counts as up. A plant that is a link has the cost of its fuel and CO2.

    Attributes
    ----------
    totals : pandas.Series
        Its ``cost`` is the objective, with any penalties that belong to no asset. It also counts
        the snapshots for which units are ``switched_on`` and ``switched_off``.
    by_asset, by_carrier : pandas.DataFrame
        By component, and name or carrier. Only here do the links within the grid, and those of a
        store, count with the energy that they move.
    by_zone, by_bus, by_snapshot : pandas.DataFrame
        An asset counts at its one electric bus, and any other link at its ``bus0``.
    causes : pandas.DataFrame
        The limits that bind, the dearest first: the branch's ``component`` and ``name``, the
        ``outage`` (empty for the intact grid), the ``hours``, the mean and the highest shadow
        price per MWh, and the ``saving`` from 1 MW more of the limit in all those hours.
    """

    totals: pd.Series
    by_asset: pd.DataFrame
    by_carrier: pd.DataFrame
    by_zone: pd.DataFrame
    by_bus: pd.DataFrame
    by_snapshot: pd.DataFrame
    causes: pd.DataFrame

    @property
    def headline(self) -> str:
        """The totals in one sentence."""
        total = self.totals
        return (
            f"{total['up']:,.0f} MWh up and {total['down']:,.0f} MWh down, of which "
            f"{total['curtailment']:,.0f} MWh curtailed, at a cost of {total['cost']:,.0f}."
        )

    def __repr__(self) -> str:
        moved = self.by_carrier[(self.by_carrier.abs() >= 0.5).any(axis=1)]
        table = moved.to_string(float_format="{:,.0f}".format) if len(moved) else ""
        return f"{self.headline}\n{table}".strip()


def summarise(study: Study, zones: Zones = None) -> RedispatchSummary:
    """Sum up the changes that a redispatch has stored."""
    study.require_redispatch()
    tables = single(study.n, study.snapshots)
    if zones is None and MARKET_ZONE in tables.static("Bus"):
        zones = MARKET_ZONE
    sectors = Sectors(tables)
    assets = []
    by_snapshot = pd.DataFrame(0.0, tables.snapshots, _AMOUNTS)
    for c in moved_components(tables):
        power, counts = change_in_grid(tables, sectors, c)
        amounts = _amounts(tables, c, power)
        own = pd.DataFrame({name: x.sum(0) for name, x in amounts.items()}, tables.static(c).index)
        labels = {"component": c, "carrier": carriers(tables, c), "bus": _buses(tables, sectors, c)}
        assets.append(own.assign(**labels, counts=counts))
        for name, amount in amounts.items():
            by_snapshot[name] += amount.sum(1) if name == "cost" else amount @ counts
    table = pd.concat(assets).rename_axis("name").reset_index()
    by_asset = table.set_index(["component", "name"])[_AMOUNTS]
    by_carrier = table.groupby(["component", "carrier"])[_AMOUNTS].sum()
    table.loc[~table.counts, ENERGY] = 0.0
    by_bus = table.groupby("bus")[_AMOUNTS].sum()
    by_bus = by_bus.reindex(tables.static("Bus").index.rename("bus"), fill_value=0.0)
    switched = np.hstack([stored(tables, c, "redispatch_status") for c in MOVABLE])
    totals = by_bus.sum()
    totals["cost"] = study.solved.objective
    totals["switched_on"] = np.maximum(switched, 0).sum()
    totals["switched_off"] = np.maximum(-switched, 0).sum()
    zone = zones_of(tables, zones).rename("zone")
    by_zone = by_bus.groupby(zone).sum()
    # Outside the grid there are only the costs that no plant has caused.
    is_in_grid = by_zone.index.isin(zone[sectors.is_electric])
    by_zone = by_zone[is_in_grid | (by_zone.cost.abs() > tolerances.COST)]
    return RedispatchSummary(
        totals=totals,
        by_asset=by_asset,
        by_carrier=by_carrier,
        by_zone=by_zone,
        by_bus=by_bus,
        by_snapshot=by_snapshot,
        causes=_causes(study),
    )


def moved_components(tables: Tables) -> list[str]:
    """Return the components whose change is stored."""
    return [c for c in (*MOVABLE, "Load") if "redispatch" in tables.n.components[c].dynamic]


def carriers(tables: Tables, component: str) -> pd.Series:
    """Return the name under which each asset is reported."""
    given = tables.static(component).carrier
    return given.replace("", "other").mask(np.full(len(given), component == "Load"), "load shed")


def change_in_grid(tables: Tables, sectors: Sectors, c: str) -> tuple[Floats, Bools]:
    """Return each asset's change in electric MW, and whether that adds to the grid's supply."""
    change = stored(tables, c, "redispatch")
    counts = sectors.grid_bus(c) >= 0
    if c not in MULTI_PORTS:
        return change * counts, counts
    side = sectors.sides[c]
    is_in_grid = sectors.is_electric[tables.bus_of(c, "bus0")]
    # A plant's change is stored in electric MW already.
    factor = np.select([sectors.is_plant(c), counts, is_in_grid], [1.0, side.gain, 1.0], 0.0)
    if c == "Link":
        counts = counts & (sectors.store_of_link < 0)
    return change * factor, counts


def _amounts(tables: Tables, component: str, power: Floats) -> dict[str, np.ndarray]:
    energy = power * tables.weightings("generators")[:, None]
    down = np.maximum(-energy, 0)
    return {
        "up": np.maximum(energy, 0),
        "down": down,
        "curtailment": down * _can_be_curtailed(tables, component),
        "cost": stored(tables, component, "redispatch_cost"),
    }


def _can_be_curtailed(tables: Tables, c: str) -> Bools:
    if c not in ("Generator", "Link"):
        return np.zeros(len(tables.static(c)), bool)
    return follows_the_weather(tables, c) & Sectors(tables).is_plant(c)


def _buses(tables: Tables, sectors: Sectors, c: str) -> pd.Index:
    in_grid = sectors.grid_bus(c)
    first = tables.bus_of(c, "bus0" if c in MULTI_PORTS else "bus")
    return tables.static("Bus").index[np.where(in_grid >= 0, in_grid, first)]


def _causes(study: Study) -> pd.DataFrame:
    binding = study.solved.binding
    hours = study.n.snapshot_weightings.objective.loc[binding.snapshot].to_numpy()
    price = binding.shadow_price.astype(float)
    rows = binding.assign(hours=hours, highest_shadow_price=price, saving=price * hours)
    rules = {"hours": "sum", "highest_shadow_price": "max", "saving": "sum"}
    causes = rows.groupby(["component", "name", "outage"], as_index=False).agg(rules)
    causes.insert(4, "mean_shadow_price", causes.saving / causes.hours)
    return causes.sort_values("saving", ascending=False, kind="stable", ignore_index=True)
