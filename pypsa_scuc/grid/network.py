"""The DC network of one call, as arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, pick, times
from pypsa_scuc.grid.equations import Equations
from pypsa_scuc.grid.factors import Factors
from pypsa_scuc.grid.interfaces import read_interfaces
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.grid.sectors import electric_buses
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, ONE_PORTS, Tables
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import refuse


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and active passive branches. Arrays over time are snapshots by assets, in MW."""

    snapshots: pd.Index
    buses: pd.Index
    branches: pd.MultiIndex
    topology: Topology
    equations: Equations
    limited: LimitedQuantities
    #: By limited quantity. A sum of flows has a size of 1, and its limit as `normal_pu`.
    s_nom: Floats
    extendable: Bools
    normal_pu: Floats
    #: By branch, in radians.
    phase_shift: Floats
    max_angle: Floats
    #: By bus.
    load: Floats
    is_electric: Bools
    #: The branches that are out for work. They keep their place, join nothing, and have no limit.
    planned_out: Ints = field(default_factory=lambda: np.zeros(0, int))
    _topologies: dict[bytes, Topology] = field(default_factory=dict)

    @cached_property
    def factors(self) -> Factors:
        """The sensitivities of the intact network."""
        return Factors(self.equations, self.limited)

    @property
    def susceptance(self) -> Floats:
        """The MW per radian of each branch."""
        return self.equations.susceptance[self.limited.branches]

    @property
    def closed_bus1(self) -> Ints:
        """The second bus of each branch. In `topology` a spare ends where it starts."""
        bus1 = self.equations.end[self.limited.branches].copy()
        couplers = self.equations.couplers
        bus1[couplers] = self.equations.end[len(self.equations) - len(couplers) :]
        return bus1

    def during(self, snapshots: Ints, absent: Ints) -> "Grid":
        """Return the grid of some snapshots, without some branches."""
        is_absent = np.isin(self.equations.branch, absent)
        of_branches = is_absent[self.limited.branches]
        bus0 = self.topology.bus0
        topology = Topology(
            bus0, np.where(of_branches, bus0, self.topology.bus1), self.topology.attached
        )
        normal_pu = self.normal_pu[snapshots]
        normal_pu[:, absent] = np.inf
        return replace(
            self,
            snapshots=self.snapshots[snapshots],
            topology=topology,
            equations=replace(self.equations.without(absent), slack=topology.slack),
            limited=self.limited.during(snapshots, is_absent),
            normal_pu=normal_pu,
            phase_shift=self.phase_shift[snapshots],
            max_angle=np.where(of_branches, np.inf, self.max_angle),
            load=self.load[snapshots],
            planned_out=absent,
            _topologies={},
        )

    def topology_with(self, elements: Ints) -> Topology:
        """Return the graph with the spares that opening these elements closes."""
        closed = self.equations.spares[np.isin(self.equations.closers, elements)]
        if not len(closed):
            return self.topology
        if (key := closed.tobytes()) not in self._topologies:
            bus1 = self.topology.bus1.copy()
            bus1[closed] = self.closed_bus1[closed]
            self._topologies[key] = Topology(self.topology.bus0, bus1, self.topology.attached)
        return self._topologies[key]

    def sharing_factors(self, other: "Grid | None") -> "Grid":
        """Return this grid, with the factorisation of another if their equations are the same."""

        def numbers(grid: Grid) -> Floats:
            own = grid.equations
            weights = np.ravel(sp.find(grid.limited.on_elements))
            return np.r_[own.susceptance, own.start, own.end, grid.topology.attached, weights]

        if other is None or not np.array_equal(numbers(self), numbers(other)):
            return self
        grid = replace(self, topology=other.topology)
        if "factors" in vars(other):
            vars(grid)["factors"] = other.factors
        return grid

    def normal_limits(self, s_nom: Floats) -> Floats:
        """Return the limit in MW of each quantity without an outage, at these capacities."""
        return times(self.normal_pu, s_nom)

    @property
    def any_s_nom(self) -> Floats:
        """Capacities that tell which branches have a limit, also where they are yet to be built."""
        return np.where(self.extendable, 1, self.s_nom)

    @property
    def electric_load(self) -> Floats:
        """The load without the demand for heat, fuel and the like."""
        return self.load if self.is_electric.all() else self.load * self.is_electric

    @cached_property
    def typical_susceptance(self) -> float:
        """Angles times this count in MW over a typical branch, which keeps coefficients near 1."""
        return float(np.median(np.abs(self.susceptance))) if len(self.branches) else 1.0

    @cached_property
    def in_areas(self) -> sp.csr_array:
        """Buses by sub-networks: 1 where a bus is in one."""
        return pick(self.topology.area)

    def at_ends(self, loss: Floats) -> Floats:
        """Return the MW that each bus supplies to the branches' losses: half of each of its own."""
        return loss[:, self.limited.branches] @ abs(self.topology.incidence) / 2


def read_grid(tables: Tables) -> Grid:
    """Return the grid of a network whose dependent values are calculated."""
    buses = tables.static("Bus")
    names = [tables.static(component).index for component in BRANCHES]
    branches = pd.MultiIndex.from_arrays(
        [np.repeat(BRANCHES, [len(x) for x in names]), np.concatenate(names)],
        names=["component", "name"],
    )
    attached = np.zeros(len(buses) + 1, bool)
    for component in ONE_PORTS + MULTI_PORTS:
        for port in tables.ports(component):
            attached[tables.bus_of(component, port)] = True
    ends = [tables.of_branches(tables.bus_of, port) for port in ("bus0", "bus1")]
    is_spare = ~tables.of_branches(tables.flag, "active")
    topology = Topology(ends[0], np.where(is_spare, ends[0], ends[1]), attached[:-1])

    # As in PyPSA, the first bus tells the carrier, and only AC flows follow the reactance.
    is_ac = (buses.carrier.to_numpy()[topology.slack] == "AC")[topology.area[topology.bus0]]
    x, r = (tables.of_branches(tables.column, attr) for attr in ("x_pu_eff", "r_pu_eff"))
    impedance = np.where(is_ac, x, r)
    s_nom = tables.of_branches(tables.column, "s_nom", 0)
    extendable = tables.of_branches(tables.flag, "s_nom_extendable")
    refuse(
        branches[~extendable & ~(s_nom > 0)],
        "These branches have no rating",
        "Set s_nom in MW (inf for a line without a limit), or s_nom_extendable, or active=False.",
    )
    is_coupler = is_ac & (x == 0) & (branches.get_level_values(0) == "Line")
    _check_couplers(branches, ends, is_coupler, len(buses))
    refuse(
        branches[extendable & is_spare], "These spare circuits are extendable", "Fix their s_nom."
    )
    unusable = ~is_coupler & (~np.isfinite(impedance) | (impedance == 0))
    remedy = "Give each a finite value other than 0. Only a line with x = 0 can be a coupler."
    refuse(branches[unusable & is_ac], "These branches have a zero or NaN reactance x", remedy)
    refuse(branches[unusable], "These branches between DC buses have no resistance r", remedy)
    # Any value would do for a coupler, and a typical one keeps the equations well scaled.
    typical = 1.0 if is_coupler.all() else np.median(np.abs(impedance[~is_coupler]))
    susceptance = 1 / np.where(is_coupler, typical, impedance)

    normal = tables.of_branches(tables.series, "s_max_pu")
    shift = np.deg2rad(tables.of_branches(tables.series, "phase_shift", 0))
    refuse(branches[~(normal >= 0).all(0)], "s_max_pu is NaN or negative", "Set it to 0 or more.")
    refuse(branches[~np.isfinite(shift).all(0)], "phase_shift is NaN", "Set it, in degrees.")
    shift[:, : len(names[0])] = 0
    if "phase_shift_min" not in tables.n.components["Transformer"].defaults.index:
        least, most = (tables.column("Transformer", f"phase_shift_{x}") for x in ("min", "max"))
        refuse(
            names[1][least < most],
            "This PyPSA cannot optimise a phase shift, yet these transformers have a range for it",
            "Upgrade to PyPSA 1.3 or later, or remove phase_shift_min and phase_shift_max.",
        )
    max_angle = np.deg2rad(tables.of_branches(tables.column, "v_ang_max", np.inf))
    max_angle[: len(names[0])][tables.static("Line").carrier.to_numpy() != "AC"] = np.inf
    max_angle[is_coupler | is_spare] = np.inf

    sign = tables.column("Load", "sign")
    p_set = tables.series("Load", "p_set")
    refuse(
        tables.static("Load").index[~np.isfinite(p_set * sign).all(0)],
        "These loads have a NaN or infinite p_set",
        "Fill the gaps, with 0 where there is no demand.",
    )
    equations = Equations.of(
        topology, ends[1], susceptance, *map(np.flatnonzero, (is_spare, is_coupler))
    )
    sums = read_interfaces(tables, branches)
    limited = LimitedQuantities(branches, equations, sums)
    return Grid(
        snapshots=tables.snapshots,
        buses=buses.index,
        branches=branches,
        topology=topology,
        equations=equations,
        limited=limited,
        s_nom=limited.padded(s_nom, 1),
        extendable=limited.padded(extendable, False),
        normal_pu=limited.padded(normal, np.inf, sums.normal),
        phase_shift=shift,
        max_angle=max_angle,
        load=np.ascontiguousarray(p_set @ tables.at_buses("Load", sign=-sign)),
        is_electric=electric_buses(tables),
    )


def _check_couplers(
    branches: pd.MultiIndex, ends: list[Ints], is_coupler: Bools, buses: int
) -> None:
    """Refuse a loop of couplers, around which any flow could circle."""
    if not is_coupler.any():
        return
    couplers = Topology(ends[0][is_coupler], ends[1][is_coupler], np.zeros(buses, bool))
    is_in_loop = ~couplers.disconnects(np.arange(is_coupler.sum())[:, None])
    refuse(
        branches[is_coupler][is_in_loop],
        "These lines have a zero reactance x, which makes them couplers, and they form a loop",
        "Give at least one in each loop its reactance, or take it out.",
    )
