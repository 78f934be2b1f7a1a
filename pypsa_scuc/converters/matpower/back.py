"""From a schedule back into the case that it came from."""

from collections.abc import Hashable
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats, Ints, times
from pypsa_scuc.converters.matpower.case import load_case, save_case
from pypsa_scuc.converters.matpower.constants import COLUMN, CONSTANTS, DC_COLUMN
from pypsa_scuc.grid.tables import BRANCHES
from pypsa_scuc.messages import refuse
from pypsa_scuc.results.operating_point import OperatingPoint, operating_point

Tables = dict[str, Floats]


def to_matpower(
    n: pypsa.Network,
    case: str | PathLike[str],
    path: str | PathLike[str],
    snapshot: Hashable = None,
    outage: str | list[str] | None = None,
) -> None:
    """Write one snapshot of a schedule, or one state, as a MATPOWER case.

    The new case has the snapshot's loads, at their power factor, and the output, limits and status
    of each unit, in MW. What was added in PyPSA, such as storage, counts in the load at its bus.

    Parameters
    ----------
    n : pypsa.Network
        A solved network that `read_case` has read from `case`.
    case : str or path
        That ``.m`` or ``.mat`` file, which is not changed.
    path : str or path
        The ``.m`` or ``.mat`` file to write.
    snapshot, outage : optional
        As for `to_pandapower`.
    """
    if Path(case).resolve() == Path(path).resolve():
        raise ValueError(f"{path} is the original case. Choose another name.")
    source = load_case(Path(case))
    point = operating_point(n, snapshot, outage)
    tables = source.tables
    demand = -pd.Series(point.injection, point.bus_injection.index)
    demand = demand.add(_write_generators(n, point, tables), fill_value=0)
    demand = demand.add(_write_dc_lines(n, point, tables), fill_value=0)
    _write_demand(n, demand, tables["bus"])
    _write_branches(n, point, tables["branch"])
    _mark_isolated(tables)
    save_case(source, Path(path))


def _mark_isolated(tables: Tables) -> None:
    """Give MATPOWER's type 4 to the buses that have no branch or unit in service, and no load."""
    bus, branch, gen = (tables[x] for x in ("bus", "branch", "gen"))
    ends = branch[branch[:, COLUMN["BR_STATUS"]] > 0][:, [COLUMN["F_BUS"], COLUMN["T_BUS"]]]
    running = gen[gen[:, COLUMN["GEN_STATUS"]] > 0, COLUMN["GEN_BUS"]]
    is_dead = ~np.isin(bus[:, COLUMN["BUS_I"]], np.r_[ends.ravel(), running])
    bus[is_dead & (np.abs(bus[:, COLUMN["PD"]]) < 1e-6), COLUMN["BUS_TYPE"]] = 4


def _from_table(
    n: pypsa.Network, component: str, table: str, size: int
) -> tuple[pd.DataFrame, Ints]:
    """Return the active assets that came from a table of the case, and their rows in it."""
    static = n.components[component].static
    source = static.reindex(columns=["source_table", "source_index"])
    is_own = (source.source_table == table) & static.active
    rows = source.source_index[is_own].to_numpy(int) - 1
    refuse(
        static.index[is_own][rows >= size],
        f"The case has no row in mpc.{table} for",
        "Give the case that the network was read from.",
    )
    return static[is_own], rows


def _write_generators(n: pypsa.Network, point: OperatingPoint, tables: Tables) -> pd.Series:
    """Return their MW by bus."""
    gen = tables["gen"]
    units, rows = _from_table(n, "Generator", "gen", len(gen))
    assets = [("Generator", name) for name in units.index]
    stopped = {*point.off, *point.lost}
    output = units.sign * [point.power[x] for x in assets]
    gen[:, [COLUMN["PG"], COLUMN["GEN_STATUS"]]] = 0
    gen[rows, COLUMN["PG"]] = output
    gen[rows, COLUMN["GEN_STATUS"]] = [x not in stopped for x in assets]
    for column, attr in (("PMIN", "p_min_pu"), ("PMAX", "p_max_pu")):
        share = n.get_switchable_as_dense("Generator", attr).loc[point.snapshot, units.index]
        gen[rows, COLUMN[column]] = times(share.to_numpy(float), units.p_nom.to_numpy(float))
    return output.groupby(units.bus).sum()


def _write_dc_lines(n: pypsa.Network, point: OperatingPoint, tables: Tables) -> pd.Series:
    """Return the MW that they inject, by bus."""
    dcline = tables["dcline"]
    links, rows = _from_table(n, "Link", "dcline", len(dcline))
    is_on = np.array([("Link", name) not in point.lost for name in links.index], bool)
    sent = np.array([point.power["Link", name] for name in links.index]) * is_on
    fixed_loss, loss_share = (dcline[rows, DC_COLUMN[x]] for x in ("LOSS0", "LOSS1"))
    received = (sent * (1 - loss_share) - fixed_loss) * is_on
    columns = [DC_COLUMN[x] for x in ("BR_STATUS", "PF", "PT")]
    dcline[:, columns] = 0
    dcline[rows[:, None], columns] = np.c_[is_on, sent, received]
    return pd.Series(np.r_[-sent, received], [*links.bus0, *links.bus1]).groupby(level=0).sum()


def _write_demand(n: pypsa.Network, demand: pd.Series, bus: Floats) -> None:
    buses = n.components["Bus"].static.reindex(columns=["source_table", "source_index"])
    rows = pd.Index(bus[:, COLUMN["BUS_I"]]).get_indexer(buses.source_index)
    refuse(
        buses.index[(rows < 0) | (buses.source_table != "bus")],
        "The case does not have the buses",
        "Give the case that the network was read from, and add new buses there.",
    )
    before = bus[:, COLUMN["PD"]].copy()
    after = np.zeros(len(bus))
    is_live = bus[rows, COLUMN["BUS_TYPE"]] != CONSTANTS["NONE"]
    after[rows] = demand.reindex(buses.index, fill_value=0) - bus[rows, COLUMN["GS"]] * is_live
    bus[:, COLUMN["PD"]] = after.round(9)
    bus[:, COLUMN["QD"]] *= np.divide(after, before, out=np.ones(len(bus)), where=before != 0)


def _write_branches(n: pypsa.Network, point: OperatingPoint, branch: Floats) -> None:
    n = point.with_closed_spares(n)
    lost = point.lost | dict.fromkeys(point.opened, 1.0)
    branch[:, COLUMN["BR_STATUS"]] = 0
    for c in BRANCHES:
        own, rows = _from_table(n, c, "branch", len(branch))
        static = n.components[c].static
        refuse(
            static.index[static.active].difference(own.index),
            f"The case does not have these {c} assets",
            "Add them to mpc.branch, and read it again.",
        )
        assets = [(c, name) for name in own.index]
        left = 1 - np.array([lost.get(x, 0.0) for x in assets])
        branch[rows, COLUMN["BR_STATUS"]] = left > 0
        branch[rows, COLUMN["SHIFT"]] = [point.phase_shift[x] for x in assets]
        # A line that loses one of its circuits has a higher impedance.
        for column in ("BR_R", "BR_X"):
            branch[rows, COLUMN[column]] /= np.where(left > 0, left, 1)
