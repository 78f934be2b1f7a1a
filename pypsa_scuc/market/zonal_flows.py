"""The flows of one topology as a market sees them: a constant, and terms on its variables.

The variables are the net positions of the coupled zones, and the power of the links between zones.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, distinct_rows, pick
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.market.shift_keys import shares
from pypsa_scuc.results.assessment import stored


@dataclass(frozen=True, eq=False)
class Region:
    """The zones of a market, and what is coupled by flows."""

    #: The number of each bus's zone.
    zone: Ints
    #: By zone.
    is_coupled: Bools
    is_partial: bool
    #: The positions of the links that have a column.
    links: Ints


class ZonalFlows:
    """The intact grid in some snapshots that have the same shift keys.

    Attributes
    ----------
    on_zones, on_links
        Branches by zones, and by links. A branch knows only the zones of its own sub-network.
    has_zone
        Branches by zones: which coupled zones those are.
    reduced
        Branches by variables that are independent, given that the net positions sum to 0.
    reference, constant, unscheduled
        Snapshots by branches, in MW: the base case's flow; what is left of it without the
        variables; and the part of that which the zones outside the region cause.
    """

    def __init__(
        self,
        contingencies: Contingencies,
        schedule: Schedule,
        region: Region,
        snapshots: Ints,
        weights: Floats,
    ) -> None:
        self.contingencies = contingencies
        self.snapshots = snapshots
        grid = contingencies.grid
        topology = grid.topology
        branches = grid.limited.branches
        first_bus, plate = distinct_rows(np.c_[topology.area, region.zone])
        zone = region.zone[first_bus]
        is_coupled = region.is_coupled[zone]
        keys = shares(weights, plate)
        on_plates = grid.factors.flows(keys.T)[:, branches].T
        self.crosses = region.zone[topology.bus0] != region.zone[topology.bus1]
        shares_area = topology.area[topology.bus0][:, None] == topology.area[first_bus]
        is_variable = shares_area & is_coupled
        of_zone = np.eye(len(region.is_coupled))[zone]
        self.on_zones = (on_plates * is_variable) @ of_zone
        self.has_zone = is_variable @ of_zone > 0

        ends = [contingencies.tables.bus_of("Link", x)[region.links] for x in ("bus0", "bus1")]
        # What a link takes or gives at its own bus, beyond what the zone's key accounts for.
        beyond_key = [_unit_rows(x, len(plate)) - keys.T[plate[x]] for x in ends]
        self.on_links = grid.factors.flows(beyond_key[1] - beyond_key[0])[:, branches].T

        mean = (on_plates * is_variable).sum(1) / np.maximum(is_variable.sum(1), 1)
        self.reduced = _independent(np.c_[(on_plates - mean[:, None]) * is_variable, self.on_links])

        self.reference = schedule.flows[snapshots][:, branches]
        whole = schedule.injection[snapshots] @ pick(plate)
        is_within = is_coupled[plate[topology.bus0]] & is_coupled[plate[topology.bus1]]
        within = (self.reference * is_within) @ topology.incidence @ pick(plate)
        link_power = stored(contingencies.tables, "Link", "p0")[snapshots][:, region.links]
        self.constant = self.reference - within @ on_plates.T - link_power @ self.on_links.T
        self.unscheduled = (whole - within) @ on_plates.T


def _unit_rows(positions: Ints, size: int) -> Floats:
    return (positions[:, None] == np.arange(size)).astype(float)


def _independent(matrix: Floats) -> Floats:
    """Return the rows of a matrix in an orthonormal basis of their span."""
    _, singular, basis = np.linalg.svd(matrix, full_matrices=False)
    rank = max(int((singular > 1e-9).sum()), 1)
    return matrix @ basis[:rank].T
