"""A zonal market: each zone is a copper plate, and trades over the branches on its borders."""

import numpy as np

from pypsa_scuc.arrays import Floats, Ints, add_matrices, distinct_rows, pick, sparse
from pypsa_scuc.grid.market_columns import COUPLED, RATING, TRANSFER_LIMITS, ZONE
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.coupling import Coupling
from pypsa_scuc.model.market_links import share_link_flows
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.solvers.program import Program


def add_zonal_market(matrices: Matrices, coupling: Coupling, tables: Tables) -> None:
    """Limit the trade between the zones, if the buses have any."""
    if ZONE not in tables.static("Bus"):
        return
    zone = tables.column("Bus", ZONE).astype(int)
    program = matrices.program
    topology = coupling.grid.topology
    first_bus, plate = distinct_rows(np.c_[topology.area, zone])
    share_link_flows(program, AssetColumns.of(matrices, tables, "Link").output, tables, plate)
    is_coupled = tables.flag("Bus", COUPLED)
    if is_coupled.any():
        _add_net_positions(program, coupling, first_bus[is_coupled[first_bus]])
    is_border = zone[topology.bus0] != zone[topology.bus1]
    if not is_border.any():
        return
    crossing = np.flatnonzero(is_border & ~(is_coupled[topology.bus0] & is_coupled[topology.bus1]))
    ends = np.array([topology.bus0[crossing], topology.bus1[crossing]])
    rating = tables.of_branches(tables.series, RATING)[:, crossing]
    limits = np.array([tables.of_branches(tables.series, x)[:, crossing] for x in TRANSFER_LIMITS])
    forward, backward = np.where(np.isnan(limits), rating, limits)
    trade = program.add_columns(rating.shape, -backward, forward)
    if len(crossing):
        _add_transfer_limits(program, trade, zone[ends], limits)
    _add_zone_balances(program, coupling, plate, trade, ends)


def _add_net_positions(program: Program, coupling: Coupling, buses: Ints) -> None:
    """Let the zones of a domain trade with each other as one pool. `buses` has one for each.

    (Z7)  sum(net positions in a sub-network) == 0
    """
    count = len(coupling.grid.snapshots)
    columns = program.add_columns((count, len(buses)), -np.inf)
    area = np.unique(coupling.grid.topology.area[buses], return_inverse=True)[1]
    rows = np.arange(count)[:, None] * (area.max() + 1) + area
    program.add_rows(sparse((rows.max() + 1, program.columns), (rows, columns, 1)), 0, 0)
    coupling.net_positions = np.full(coupling.grid.load.shape, -1)
    coupling.net_positions[:, buses] = columns


def _add_transfer_limits(program: Program, trade: Ints, zones: Ints, limits: Floats) -> None:
    """Let the branches of a border share its limit.

    (Z1)  sum(trade over the branches from one zone to another) <= transfer limit
    """
    directed_borders = np.hstack([zones, zones[::-1]]).T
    first, border = distinct_rows(directed_borders)
    limit = np.hstack(list(limits))[:, first]
    rows = np.arange(limit.size).reshape(limit.shape)
    direction = np.repeat([1, -1], zones.shape[1])
    total = sparse((limit.size, program.columns), (rows[:, border], np.tile(trade, 2), direction))
    is_limited = np.isfinite(limit.ravel())
    program.add_rows(total[is_limited], upper=limit.ravel()[is_limited])


def _add_zone_balances(
    program: Program, coupling: Coupling, plate: Ints, trade: Ints, ends: Ints
) -> None:
    """Balance each zone within each sub-network. The sub-network's own row stands for one of them.

    (Z2)  sum(injections in a zone) - exports + imports - net position within a domain == 0
    """
    place = np.arange(len(trade))[:, None] * (plate.max() + 1) + plate
    total = pick(place.ravel()).T.tocsr()
    exports = (place[:, ends[0]], trade, -1)
    imports = (place[:, ends[1]], trade, 1)
    pooled = (place, coupling.net_positions, -1)
    traded = sparse((total.shape[0], program.columns), exports, imports, pooled)
    balance = add_matrices(total @ coupling.injection, traded)
    demand = -(total @ coupling.fixed_injection.ravel())
    is_needed = np.ones(len(demand), bool)
    is_needed[place[:, coupling.grid.topology.slack]] = False
    rows = np.full(len(demand), -1)
    rows[is_needed] = program.add_rows(balance[is_needed], demand[is_needed], demand[is_needed])
    coupling.zone_rows = rows[place]
