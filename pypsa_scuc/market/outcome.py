"""What a market has given: net positions, prices, binding rows and congestion income."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.domain import DOMAIN, PTDF
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import NET_POSITION, Tables
from pypsa_scuc.market.domain_tables import DomainTable
from pypsa_scuc.market.zones import links_between
from pypsa_scuc.results.assessment import stored
from pypsa_scuc.results.result import SecurityResult

#: In ``n.meta``, where a market's outcome survives files and its redispatch.
KEY = "pypsa_scuc_market"
_TABLES = ("net_positions", "link_flows", "prices", "binding", "dearest_domain")


@dataclass(frozen=True, eq=False, repr=False)
class MarketSummary:
    """The outcome of a zonal market.

    Attributes
    ----------
    cost : float
    net_positions : pandas.DataFrame
        Snapshots by zones: the MW exported over lines and transformers. For a zone of a
        flow-based domain, those that go to the other zones of that domain.
    link_flows : pandas.DataFrame
        Snapshots by the links between zones: their ``p0`` in MW.
    prices : pandas.DataFrame
        Snapshots by zones, per MWh.
    congestion_income : pandas.Series
        By snapshot: what importing zones pay beyond what exporting zones receive.
    binding : pandas.DataFrame
        The rows of the domain that have a ``shadow_price`` per MWh, with their ``ram`` in MW, their
        factors, and the ``income`` that these two make. The price of a zone less that of another
        is the sum of ``shadow_price`` times the other's factor less its own.
    dearest_domain : pandas.DataFrame
        All rows of the snapshot with the highest congestion income.
    """

    cost: float
    net_positions: pd.DataFrame
    link_flows: pd.DataFrame
    prices: pd.DataFrame
    congestion_income: pd.Series
    binding: pd.DataFrame
    dearest_domain: pd.DataFrame

    @property
    def by_zone(self) -> pd.DataFrame:
        """The mean, least and most net position in MW, and the mean price per MWh."""
        positions = self.net_positions.agg(["mean", "min", "max"]).T.add_suffix("_net_position")
        return positions.assign(mean_price=self.prices.mean()).rename_axis("zone")

    @property
    def headline(self) -> str:
        """The totals in one sentence."""
        apart = int((self.prices.max(axis=1) - self.prices.min(axis=1) > 0.005).sum())
        return (
            f"The market costs {self.cost:,.0f}. Prices differ in {apart:,} of "
            f"{len(self.prices):,} snapshots, with a congestion income of "
            f"{self.congestion_income.sum():,.0f}."
        )

    def __repr__(self) -> str:
        return f"{self.headline}\n{self.by_zone.to_string(float_format='{:,.1f}'.format)}"


def summarise(
    solved: Tables, grid: Grid, zone: pd.Series, result: SecurityResult, table: DomainTable | None
) -> MarketSummary:
    """Sum up the private copy that a market was solved on."""

    def of_buses(attr: str) -> pd.DataFrame:
        frame = solved.n.components["Bus"].dynamic.get(attr, pd.DataFrame())
        return frame.reindex(index=solved.snapshots, columns=zone.index).astype(float)

    electric = zone[grid.is_electric]
    injection = of_buses("p").fillna(0)
    bus_prices = of_buses("marginal_price")
    positions = injection.T.groupby(electric, sort=False).sum().T
    # A zone's price is that of its part in the largest sub-network.
    size = pd.Series(np.bincount(grid.topology.area)[grid.topology.area], zone.index)
    main_bus = size.groupby(electric, sort=False).idxmax()
    prices = bus_prices[main_bus].set_axis(main_bus.index, axis=1)
    links = solved.static("Link").loc[links_between(solved, zone)]
    is_between = solved.static("Link").index.isin(links.index)
    sent, received = (stored(solved, "Link", x)[:, is_between] for x in ("p0", "p1"))
    paid = bus_prices[links.bus0].to_numpy() * sent + bus_prices[links.bus1].to_numpy() * received
    hours = pd.Series(solved.weightings("objective"), solved.snapshots)
    income = (-hours * ((bus_prices * injection).sum(axis=1) + paid.sum(1))).round(4) + 0.0
    rows = pd.DataFrame(columns=["snapshot", "component", "name", "outage", "ram"])
    if table is not None:
        rows = table.rows
        within = of_buses(NET_POSITION).fillna(0).T.groupby(electric).sum().T
        coupled = [x for x in positions if PTDF + x in rows]
        positions[coupled] = within[coupled]
    found = result.binding[result.binding.component == DOMAIN]
    binding = rows.iloc[found["name"].astype(int)].reset_index(drop=True)
    binding.insert(5, "shadow_price", found.shadow_price.to_numpy(float))
    lasting = hours.reindex(binding.snapshot).to_numpy()
    binding.insert(6, "income", binding.shadow_price * binding.ram.astype(float) * lasting)
    return MarketSummary(
        cost=result.objective,
        net_positions=positions,
        link_flows=pd.DataFrame(sent, solved.snapshots, links.index),
        prices=prices,
        congestion_income=income,
        binding=binding.sort_values("income", ascending=False, kind="stable", ignore_index=True),
        dearest_domain=rows[rows.snapshot == income.fillna(0).idxmax()],
    )


def keep(n: pypsa.Network, summary: MarketSummary) -> None:
    """Keep an outcome with the market's network. Snapshots are kept as their positions."""
    content: dict[str, Any] = {"cost": summary.cost}
    content["snapshots"] = n.snapshots.get_indexer(summary.prices.index).tolist()
    content["congestion_income"] = summary.congestion_income.tolist()
    for name in _TABLES:
        table = getattr(summary, name)
        if name in ("binding", "dearest_domain"):
            table = table.assign(snapshot=n.snapshots.get_indexer(table.snapshot))
        content[name] = {column: x.tolist() for column, x in table.items()}
    n.meta = n.meta | {KEY: json.dumps(content)}


def recall(n: pypsa.Network, is_redispatch: bool) -> MarketSummary | None:
    """Return the outcome of a market that a network holds, or was redispatched from."""
    if KEY not in n.meta:
        return None
    content = json.loads(n.meta[KEY])
    cost = compat.objective_of(n)[0]
    is_outdated = not is_redispatch and not np.isclose(
        np.nan if cost is None else cost, content["cost"]
    )
    if is_outdated or max(content["snapshots"]) >= len(n.snapshots):
        return None
    snapshots = n.snapshots[content["snapshots"]]
    tables = {x: pd.DataFrame(content[x], snapshots) for x in _TABLES[:3]}
    for name in _TABLES[3:]:
        table = pd.DataFrame(content[name])
        tables[name] = table.assign(snapshot=n.snapshots[table.snapshot.to_numpy(int)])
    income = pd.Series(content["congestion_income"], snapshots, name="congestion_income")
    return MarketSummary(cost=content["cost"], congestion_income=income, **tables)
