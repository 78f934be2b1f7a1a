"""A flow-based market from its textbook definition, with a dense PTDF for every outage."""

import numpy as np
import pandas as pd
from helpers import plain
from scipy.optimize import linprog


def ptdf(n, outage, slack):
    """Return lines by buses, for the grid without one line."""
    lines, buses = n.lines, n.buses.index
    incidence = (lines.bus0.to_numpy()[:, None] == buses.to_numpy()).astype(float)
    incidence -= lines.bus1.to_numpy()[:, None] == buses.to_numpy()
    flow = incidence * ((lines.index != outage) / lines.x.to_numpy())[:, None]
    rest = buses != slack
    result = np.zeros(flow.shape)
    result[:, rest] = flow[:, rest] @ np.linalg.inv((incidence.T @ flow)[rest][:, rest])
    return pd.DataFrame(result, lines.index, buses)


def domain(base, weights, outages, threshold, reliability_margin, min_ram, slack="B0"):
    """Return all rows. The zones are the column `country`, and `weights` are snapshots by buses."""
    zone, lines = base.buses.country, base.lines
    links = base.links[base.links.bus0.map(zone) != base.links.bus1.map(zone)]
    crosses = lines.bus0.map(zone) != lines.bus1.map(zone)
    parts = []
    for outage in ["", *outages]:
        nodal = ptdf(base, outage, slack)
        f_max = lines.s_nom * (lines.get("s_max_pu_emergency", 1) if outage else lines.s_max_pu)
        for t in base.snapshots:
            keys = pd.get_dummies(zone).mul(weights.loc[t], axis=0)
            factors = nodal @ (keys / keys.sum())
            spread = (factors.max(axis=1) - factors.min(axis=1)).round(9)
            for name, link in links.iterrows():
                zonal = factors[zone[link.bus1]] - factors[zone[link.bus0]]
                factors[name] = nodal[link.bus1] - nodal[link.bus0] - zonal
            injection = base.buses_t.p.loc[t].reindex(zone.index, fill_value=0)
            traded = injection.groupby(zone).sum().to_dict()
            traded |= {x: base.links_t.p0.at[t, x] for x in links.index}
            f0 = nodal @ injection - factors @ pd.Series(traded)
            is_kept = (crosses | (spread >= threshold)) & (lines.index != outage)
            for sign in (1, -1):
                ram = np.maximum(f_max * (1 - reliability_margin) - sign * f0, min_ram * f_max)
                rows = (sign * factors).add_prefix("ptdf_").assign(ram=ram)[is_kept]
                parts.append(rows.assign(snapshot=t, outage=outage, direction=sign))
    return pd.concat(parts).rename_axis("name").reset_index()


def clear(n, rows, zone):
    """Return the cost and the zones' prices of a market of plain generators and links."""
    units, links = n.generators, n.links
    zones = pd.Index(zone.unique())

    def at(buses):
        return (zones.to_numpy()[:, None] == buses.map(zone).to_numpy()).astype(float)

    # The variables are the outputs, the links' power and the net positions.
    cables = at(links.bus1) * links.efficiency.to_numpy() - at(links.bus0)
    balance = np.c_[at(units.bus), cables, -np.eye(len(zones))]
    total = np.r_[np.zeros(len(units) + len(links)), np.ones(len(zones))]
    price = np.r_[units.marginal_cost, links.marginal_cost, np.zeros(len(zones))]
    top = n.get_switchable_as_dense("Generator", "p_max_pu") * units.p_nom
    load = n.get_switchable_as_dense("Load", "p_set") @ at(n.loads.bus).T
    cost, prices = 0, {}
    for t, own in rows.groupby("snapshot"):
        factors = own.reindex(columns="ptdf_" + links.index.append(zones), fill_value=0)
        limits = np.c_[np.zeros((len(own), len(units))), factors]
        bounds = [(0, x) for x in top.loc[t]] + list(zip(links.p_min_pu * links.p_nom, links.p_nom))
        bounds += [(None, None)] * len(zones)
        found = linprog(
            price, limits, own.ram, np.vstack([balance, total]), [*load.loc[t], 0], bounds
        )
        assert found.status == 0
        cost += found.fun
        prices[t] = found.eqlin.marginals[:-1]
    return cost, pd.DataFrame(prices, zones).T


def nodal_optimum(n, outages):
    """Return the cost of the preventive optimum."""
    parts = []
    for outage in ["", *outages]:
        nodal = ptdf(n, outage, "B0").add_prefix("ptdf_")
        limit = n.lines.s_nom * (n.lines.s_max_pu_emergency if outage else n.lines.s_max_pu)
        parts += [x.assign(ram=limit, snapshot=t) for x in (nodal, -nodal) for t in n.snapshots]
    return clear(n, pd.concat(parts), n.buses.index.to_series())[0]


def by_pypsa(n, rows):
    """Return the solved network of one bus for each zone, which trade through a pool."""
    zone = n.buses.country
    m = n.copy()
    m.remove("Line", m.lines.index)
    zones = pd.Index(zone.unique())
    m.add("Bus", [*zones, "pool"])
    for table in (m.generators, m.loads, m.storage_units, m.links):
        for port in {"bus", "bus0", "bus1"} & set(table):
            table[port] = table[port].map(zone).astype(table[port].dtype)
    m.remove("Bus", n.buses.index)
    m.add("Link", zones, bus0=zones, bus1="pool", p_nom=1e4, p_min_pu=-1)

    def add_rows(m, snapshots):
        for t in snapshots:
            own = rows[rows.snapshot == t].reset_index(drop=True).rename_axis("row")
            power = m.model["Link-p"].sel(snapshot=t, drop=True)
            names = [x for x in m.links.index if f"ptdf_{x}" in own]
            flow = sum(power.sel(name=x, drop=True) * own[f"ptdf_{x}"] for x in names)
            m.model.add_constraints(flow <= own.ram)

    return plain(m, extra_functionality=add_rows)
