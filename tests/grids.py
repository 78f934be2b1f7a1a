"""Networks for the tests."""

import numpy as np
import pandas as pd
import pypsa

EMPTY = pypsa.Network()


def network(snapshots=1):
    n = EMPTY.copy()
    n.set_snapshots(pd.RangeIndex(snapshots))
    return n


def two_lines(load=150, snapshots=1):
    """Cheap power at A reaches the load at B over two lines of 100 MW.

    After losing one, 100 MW remain: N-1 costs 100 * 10 + 50 * 50 = 3500, against 1500 without.
    """
    n = network(snapshots)
    n.add("Bus", ["A", "B"])
    n.add("Line", ["L1", "L2"], bus0="A", bus1="B", x=0.1, s_nom=100)
    n.add("Generator", ["cheap", "dear"], bus=["A", "B"], p_nom=300, marginal_cost=[10, 50])
    n.add("Load", "demand", bus="B", p_set=load)
    return n


def random_units(n, rng, buses, awkward=False):
    count = len(buses)
    on = rng.random(count) < 0.5
    names = [f"G{i}" for i in range(count)]
    ramps = {
        f"ramp_limit_{x}": np.where(
            rng.random(count) < 0.3, np.nan, rng.uniform(0.3, 1, count).round(2)
        )
        for x in (("up", "down", "start_up", "shut_down") if awkward else ())
    }
    n.add(
        "Generator",
        names,
        bus=list(buses),
        committable=True,
        p_nom=rng.integers(60, 200, count),
        p_min_pu=rng.choice([0, 0.2, 0.3], count),
        marginal_cost=rng.uniform(-5 if awkward else 5, 60, count).round(2),
        stand_by_cost=rng.integers(0, 300, count),
        start_up_cost=rng.integers(0, 900, count),
        shut_down_cost=rng.integers(0, 100, count),
        min_up_time=rng.integers(0, 5, count),
        min_down_time=rng.integers(0, 4, count),
        up_time_before=on * rng.integers(1, 4, count),
        down_time_before=~on * rng.integers(1, 4, count),
        ramp_limit_corrective=rng.choice([0.05, 0.15, 0.4], count),
        **ramps,
    )
    return names


def random_grid(seed, buses=6, snapshots=3, awkward=False, shedding=True):
    """A ring with chords, a parallel line and a spur; if awkward, with all that is odd besides."""
    rng = np.random.default_rng(seed)
    n, names = network(snapshots), [f"B{i}" for i in range(buses)]
    n.add("Bus", [*names, "spur", "dead end", "lone"])
    ends = [(names[i], names[(i + 1) % buses]) for i in range(buses)]
    ends += [tuple(rng.choice(names, 2, replace=False)) for _ in range(buses // 3)]
    ends += [ends[0], (names[1], "spur"), (names[2], "dead end")]
    spread = 1.5 if awkward else 0.3
    n.add(
        "Line",
        [f"L{i}" for i in range(len(ends))],
        bus0=[str(x[0]) for x in ends],
        bus1=[str(x[1]) for x in ends],
        x=1e-3 * 10 ** rng.uniform(-spread, spread, len(ends)),
        s_nom=rng.integers(45, 130, len(ends)),
        s_max_pu_emergency=rng.choice([1, 1.2], len(ends)),
    )
    random_units(n, rng, [str(x) for x in rng.choice(names, 5)], awkward)
    where = [*map(str, rng.choice(names, 3, replace=False)), "spur"]
    demand = pd.DataFrame(
        rng.uniform(0.5, 1, (snapshots, 4)) * [80, 80, 60, 10], n.snapshots, where
    )
    n.add("Load", where, bus=where, p_set=demand.round(1))
    if shedding:
        n.add("Generator", where, " shed", bus=where, carrier="load", p_nom=100, marginal_cost=500)
    if awkward:
        tap = {"tap_ratio": 1.05, "phase_shift": rng.uniform(-1.5, 1.5)}
        n.add("Transformer", "L0", bus0=names[0], bus1=names[3], x=0.15, s_nom=120, **tap)
        n.add("Line", "out of service", bus0=names[1], bus1=names[4], x=1e-4, s_nom=5, active=False)
        n.add("Bus", "<b>=1+1")
        compensated = {"bus0": [names[2], "<b>=1+1"], "bus1": ["<b>=1+1", names[4]]}
        n.add("Line", ["long", "capacitor"], **compensated, x=[3e-3, -1e-3], s_nom=[90, np.inf])
        n.add("Line", "faint", bus0=names[0], bus1="spur", x=10 ** rng.uniform(0, 5), s_nom=50)
        n.add("Bus", ["far 1", "far 2"], carrier="DC")
        n.add("Line", ["DC 1", "DC 2"], bus0="far 1", bus1="far 2", r=[1e-3, 2e-3], s_nom=30)
        n.add("Generator", ["F1", "F2"], bus=["far 1", "far 2"], p_nom=60, marginal_cost=[3, 30])
        n.add("Load", "far", bus="far 2", p_set=40)
    return n


def lumpy():
    """The LP takes a sixth of the large unit and none of the small one, which is the optimum."""
    n = two_lines()
    n.generators.loc["dear", ["committable", "stand_by_cost"]] = [True, 600.0]
    n.add(
        "Generator",
        "small",
        bus="B",
        p_nom=50,
        committable=True,
        marginal_cost=50,
        stand_by_cost=200,
    )
    return n


def one_bus(load, **cheap):
    """A unit of 100 MW at 10 and one of 200 MW at 50."""
    n = network(len(load))
    n.add("Bus", "B")
    n.add("Generator", "cheap", bus="B", **{"p_nom": 100, "marginal_cost": 10} | cheap)
    n.add("Generator", "dear", bus="B", p_nom=200, marginal_cost=50)
    n.add("Load", "L", bus="B", p_set=load)
    return n


def rich_grid(seed):
    rng, n = np.random.default_rng(seed), random_grid(seed, snapshots=6, shedding=False)
    g, count = n.generators, len(n.generators)
    g["p_pu2"], g["marginal_cost2"] = 0.5, g.marginal_cost + rng.uniform(-5, 20, count)
    g["start_up_down_time2"], g["start_up_cost2"] = rng.integers(2, 5, count), g.start_up_cost + 200
    g[["ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"]] = [
        0.4,
        0.5,
        0.4,
        0.5,
    ]
    g["reserve_up_cost"], g["reserve_up_max_pu"] = (
        rng.uniform(0, 3, count),
        rng.choice([0, 0.2, np.nan], count),
    )
    g.loc["G0", ["p_forbidden_min_pu", "p_forbidden_max_pu"]] = [0.35, 0.6]
    n.generators_t["status_set"] = pd.DataFrame({"G1": [np.nan] * 4 + [rng.integers(2), np.nan]})
    n.loads["unserved_cost"] = 300.0
    n.add(
        "GlobalConstraint",
        ["up", "down"],
        type=["reserve_up", "reserve_down"],
        load_share=[0.2, 0.1],
        shortfall_cost=80.0,
    )
    n.global_constraints_t["p_set"] = pd.DataFrame({"up": rng.uniform(0, 20, 6)})
    return n


def equipped_grid(seed, committable=True):
    """A meshed grid with a link inside it, one to an island, a battery and a transformer."""
    rng = np.random.default_rng([seed, 13])
    n, ring = network(2), [f"B{i}" for i in range(5)]
    n.add("Bus", [*ring, "island"])
    n.add(
        "Line",
        [f"L{i}" for i in range(6)],
        bus0=[*ring, "B0"],
        bus1=[*ring[1:], "B0", "B2"],
        x=rng.uniform(1e-3, 3e-3, 6),
        s_nom=rng.integers(45, 80, 6),
        s_max_pu_emergency=1.1,
    )
    n.add("Transformer", "shifter", bus0="B1", bus1="B3", x=0.15, s_nom=70, phase_shift=0.5)
    n.add(
        "Generator",
        ["base", "mid", "wind"],
        bus=["B0", "B1", "island"],
        p_nom=[200, 90, 80],
        p_min_pu=[0.1 * committable, 0.2 * committable, 0],
        committable=[committable, committable, False],
        marginal_cost=rng.uniform([5, 25, 0], [15, 40, 3]),
        stand_by_cost=[50, 150, 0],
        ramp_limit_corrective=[0.08, 0.1, 1],
    )
    peak = {"p_nom": 130, "marginal_cost": rng.uniform(60, 120, 3), "ramp_limit_corrective": 0.04}
    n.add("Generator", ring[2:], " peak", bus=ring[2:], **peak)
    demand = pd.DataFrame(rng.uniform(45, 95, (2, 3)).round(1), n.snapshots, ring[2:])
    n.add("Load", ring[2:], bus=ring[2:], p_set=demand)
    efficiency = pd.Series([0.95, 0.9], n.snapshots)
    n.add("Link", "inside", bus0="B0", bus1="B3", p_nom=50, carrier="DC", efficiency=efficiency)
    n.add("Link", "cable", bus0="island", bus1="B4", p_nom=60, carrier="DC", efficiency=0.97)
    n.links["ramp_limit_corrective"] = [rng.choice([0, 0.2]), 0]
    store = {"p_nom": 50, "max_hours": 2, "state_of_charge_initial": 90, "marginal_cost": 1}
    n.add("StorageUnit", "battery", bus="B2", ramp_limit_corrective=rng.choice([0, 0.1]), **store)
    n.storage_units["corrective_hours"] = 0.0
    return n


def stored_grid(seed, snapshots=4):
    """A congested LP with several assets at each bus, and two batteries."""
    rng = np.random.default_rng([seed, 14])
    n, ring = network(snapshots), [f"B{i}" for i in range(5)]
    n.add("Bus", ring)
    n.add(
        "Line",
        [f"L{i}" for i in range(7)],
        bus0=[*ring, "B0", "B1"],
        bus1=[*ring[1:], "B0", "B2", "B3"],
        x=rng.uniform(1e-3, 3e-3, 7),
        s_nom=rng.uniform(30, 60, 7),
    )
    sunny = pd.DataFrame(rng.random((snapshots, 2)), n.snapshots, ring[:2])
    n.add("Generator", ring[:2], " sun", bus=ring[:2], p_nom=90, p_max_pu=sunny)
    n.add("Generator", ring, " base", bus=ring, p_nom=30, marginal_cost=rng.uniform(5, 30, 5))
    n.add("Generator", ring, " peak", bus=ring, p_nom=150, marginal_cost=rng.uniform(60, 99, 5))
    demand = pd.DataFrame(rng.uniform(30, 110, (snapshots, 3)), n.snapshots, ring[2:])
    n.add("Load", ring[2:], bus=ring[2:], p_set=demand)
    battery = {"p_nom": 15, "max_hours": 2, "efficiency_store": 0.9, "cyclic_state_of_charge": True}
    n.add("StorageUnit", ["S1", "S2"], bus=["B1", "B4"], **battery)
    return n


def gas_plant(load=150, snapshots=1):
    """`two_lines` with its dear unit as a link: gas at 20, 40% efficient, and CO2 tallied."""
    n = two_lines(load, snapshots)
    n.remove("Generator", "dear")
    n.add("Carrier", "co2", co2_emissions=-1.0)
    n.add("Bus", ["gas", "air"], carrier=["gas", "co2"])
    n.add("Generator", "gas", bus="gas", p_nom=1e4, marginal_cost=20)
    n.add("Store", "air", bus="air", e_nom=1e6, carrier="co2")
    ports = {"bus0": "gas", "bus1": "B", "bus2": "air", "efficiency": 0.4, "efficiency2": 0.2}
    n.add("Link", "dear", p_nom=750, **ports)
    return n


def add_linked_battery(n, p_nom=40, **store):
    """Put a lossless battery at B, as a store behind two links."""
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "battery", bus="cells", e_nom=200, **store)
    n.add("Link", ["in", "out"], bus0=["B", "cells"], bus1=["cells", "B"], p_nom=p_nom)
    return n
