"""How each case is made from its file."""

import networkx as nx
import numpy as np
import pandas as pd

import pypsa_scuc

#: Per MWh.
SHEDDING_COST = 1000.0


def build(path, steps):
    """Read a file, and apply steps such as "scale_load 1.04"."""
    n, _ = pypsa_scuc.read_case(path)
    for step in steps:
        name, *values = step.split()
        globals()[name](n, *map(float, values))
    return n


def snapshots(n, first, end):
    n.set_snapshots(n.snapshots[int(first) : int(end)])


def repeat(n, times):
    series = {(c.name, attr): x for c in n.components for attr, x in c.dynamic.items() if x.size}
    hours = np.tile(np.arange(len(n.snapshots)), int(times))
    n.set_snapshots(pd.RangeIndex(len(hours)))
    for (component, attr), table in series.items():
        n.components[component].dynamic[attr] = table.iloc[hours].set_axis(n.snapshots)


def add_corrective_ranges(n):
    """After an outage gas and wind can move by 20%, pumped storage fully, and nothing else."""
    is_flexible = n.generators.carrier.str.contains("gas|wind")
    n.generators["ramp_limit_corrective"] = 0.2 * is_flexible
    n.storage_units["ramp_limit_corrective"] = 1.0 * (n.storage_units.p_min_pu < 0)
    n.storage_units["corrective_hours"] = 0.0


def plain_day(n):
    """Leave of a UnitCommitment.jl file what every tool can model.

    That is the first day, linear costs, the first start-up cost, hard limits, no reserve, and a
    generator at each load that sheds it.
    """
    snapshots(n, 0, 24)
    n.remove("Generator", n.generators.index[n.generators.p_nom == 0])
    units = n.generators
    # In the files, some units could never stop.
    units["ramp_limit_shut_down"] = units.ramp_limit_shut_down.clip(lower=units.p_min_pu)
    # The chord of the cost curve, from the least output to the most.
    slope = units.marginal_cost
    rise = slope * (1 - units.p_min_pu)
    for number in range(2, 2 + len(units.filter(regex=r"^p_pu\d").columns)):
        steeper = units[f"marginal_cost{number}"].fillna(slope)
        rise += (steeper - slope) * (1 - units[f"p_pu{number}"].fillna(1))
        slope = steeper
    chord = (rise / (1 - units.p_min_pu)).where(units.p_min_pu < 1, 0.0)
    units["stand_by_cost"] += (units.marginal_cost - chord) * units.p_min_pu * units.p_nom
    units["marginal_cost"] = chord
    extras = r"^(p_pu|marginal_cost|start_up_cost|start_up_down_time)\d|^reserve_"
    penalties = ["overload_cost", "unserved_cost", "surplus_cost"]
    for c in n.components[["Generator", "Line", "Load", "Bus"]]:
        for column in [*c.static.filter(regex=extras), *penalties]:
            if column in c.static:
                del c.static[column]
            c.dynamic.pop(column, None)
    n.remove("GlobalConstraint", n.global_constraints.index)
    n.lines["s_nom"] = n.lines.s_nom.replace(np.inf, 1e5)
    n.meta["outages"] = [line for lines in n.meta["outages"].values() for _, line in lines]
    add_shedding(n)


def add_shedding(n):
    load = n.get_switchable_as_dense("Load", "p_set")
    load = load.loc[:, load.max() > 0]
    n.add(
        "Generator",
        load.columns,
        " shed",
        bus=n.loads.bus[load.columns],
        carrier="load",
        p_nom=load.max(),
        p_max_pu=load.clip(lower=0) / load.max(),
        marginal_cost=SHEDDING_COST,
    )


def remove_shedding(n):
    n.remove("Generator", n.generators.index[n.generators.carrier == "load"])


def scale_load(n, factor):
    n.loads_t.p_set = n.loads_t.p_set * factor


def plan_outages(n, count, duration):
    """Take lines out one after another, at even intervals, each for some snapshots.

    They are drawn among those that leave the grid in one piece.
    """
    graph = nx.MultiGraph()
    graph.add_edges_from(zip(n.lines.bus0, n.lines.bus1, n.lines.index))
    graph.add_edges_from(zip(n.transformers.bus0, n.transformers.bus1))
    since = np.arange(len(n.snapshots))[:, None] - np.arange(count) * len(n.snapshots) // count
    is_out = (since >= 0) & (since < duration)
    lines = iter(
        np.random.default_rng(0)
        .permutation(list(zip(n.lines.bus0, n.lines.bus1, n.lines.index)))
        .tolist()
    )
    chosen = []
    for own in is_out.T:
        also_out = [x for x, other in zip(chosen, is_out.T) if (own & other).any()]
        chosen.append(
            next(
                tuple(x)
                for x in lines
                if nx.has_path(nx.restricted_view(graph, [], [*also_out, tuple(x)]), x[0], x[1])
            )
        )
    n.lines_t["active"] = pd.DataFrame(~is_out, n.snapshots, [name for *_, name in chosen])


def add_interfaces(n, count):
    """Limit the import and export of some areas, each of 30 neighbouring buses.

    An area may import 90% of its peak load, or more if half its capacity cannot cover the rest,
    and export 80% of its capacity. After an outage the limits are a tenth wider.
    """
    graph = nx.Graph(zip(n.lines.bus0, n.lines.bus1))
    load = n.get_switchable_as_dense("Load", "p_set").T.groupby(n.loads.bus).sum().T
    capacity = n.generators[n.generators.carrier != "load"].groupby("bus").p_nom.sum()
    for centre in np.random.default_rng(0).choice(capacity.index, int(count), replace=False):
        area = list(nx.single_source_shortest_path_length(graph, centre))[:30]
        inward = 1.0 * n.lines.bus1.isin(area) - n.lines.bus0.isin(area)
        peak = load.reindex(columns=area).sum(axis=1).max()
        most = max(0.9 * peak, peak - 0.5 * capacity.reindex(area).sum())
        least = -0.8 * capacity.reindex(area).sum()
        weights = inward[inward != 0].to_dict()
        pypsa_scuc.add_interface(
            n, f"around {centre}", weights, most, least, 1.1 * most, 1.1 * least
        )


def remove_emergency_ratings(n):
    n.lines["s_max_pu_emergency"] = 1.0


def remove_commitment(n):
    n.generators["committable"] = False
    n.generators["p_min_pu"] = 0.0
