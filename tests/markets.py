"""Small grids with zones."""

import grids
import numpy as np
import pandas as pd

EXACT = {"gap": 1e-8}
RING = [f"L{i}" for i in range(9)]


def zoned(seed, committable=False, storage=False, snapshots=4):
    """The meshed part of a random grid in three zones, with wind and a link."""
    rng = np.random.default_rng(seed)
    n = grids.random_grid(seed, snapshots=snapshots)
    n.remove("Bus", "lone")
    n.lines = n.lines.drop(columns="s_max_pu_emergency")
    n.lines["s_nom"] *= 0.8
    n.buses["country"] = ["north", "north", "east", "east", "south", "south", "north", "east"]
    if not committable:
        n.generators[["committable", "p_min_pu"]] = [False, 0.0]
    wind = pd.Series(rng.uniform(0.2, 1, snapshots).round(2), n.snapshots)
    n.add("Generator", "wind", bus="B0", carrier="wind", p_nom=150, p_max_pu=wind)
    n.add("Link", "cable", bus0="B0", bus1="B3", p_nom=15, efficiency=0.95, marginal_cost=1)
    if storage:
        battery = {"max_hours": 2, "efficiency_store": 0.9, "standing_loss": 0.01}
        n.add("StorageUnit", "battery", bus="B4", p_nom=15, cyclic_state_of_charge=True, **battery)
    return n


def exact(**options):
    return {"outages": RING} | EXACT | options


def two_zones(**options):
    n = grids.two_lines(**options)
    n.buses["country"] = ["north", "south"]
    return n


def triangle(snapshots=1):
    """Three zones of one bus on equal lines of 100 MW. C takes 240 MW, at 10, 30 or its own 60.

    Two thirds of a trade take the direct line. So the intact grid allows 2 A + B <= 300 and
    A + 2 B <= 300 of exports. The market is A = B = 100 and costs 1000 + 3000 + 40 * 60 = 6400.
    After an outage 100 MW reach C, which costs 1000 + 140 * 60 = 9400.
    """
    n = grids.network(snapshots)
    n.add("Bus", list("abc"), country=list("ABC"))
    n.add("Line", ["ab", "ac", "bc"], bus0=list("aab"), bus1=list("bcc"), x=0.1, s_nom=100)
    n.add("Generator", list("abc"), bus=list("abc"), p_nom=300, marginal_cost=[10, 30, 60])
    n.add("Load", "demand", bus="c", p_set=240)
    n.generators_t.p = pd.DataFrame({"a": 0.0, "b": 0.0, "c": 240.0}, n.snapshots)
    return n
