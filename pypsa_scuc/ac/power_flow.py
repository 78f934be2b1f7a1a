"""The AC power flows of the states of one snapshot, many at once where that is possible."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.ac import engines
from pypsa_scuc.ac.engines import Complexes
from pypsa_scuc.ac.islands import COLLAPSED, Islands
from pypsa_scuc.ac.network import AcNetwork, Commitment
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import OutagedGrid
from pypsa_scuc.grid.schedule import Schedule

#: MVA. A solution that misses Kirchhoff's law by more is none, whatever the engine says.
_MISMATCH = 1e-2
#: A state: the grid after the outage and any switching, and the change of each control.
Change = tuple[OutagedGrid, Floats]


@dataclass(frozen=True, eq=False)
class AcFlows:
    """A row for each state. All is NaN where it has not converged."""

    converged: Bools
    #: Whether the scheduled power of every island balances, which the losses would hide.
    is_balanced: Bools
    #: The MW that the units add.
    slack: Floats
    #: By bus, per unit. It is NaN where a bus has no supply.
    voltage: Floats
    #: By end and branch: the MVA into it.
    power: Complexes

    def assign(self, row: int, single: "AcFlows") -> None:
        """Overwrite one row."""
        for name, values in vars(single).items():
            getattr(self, name)[row] = values[0]


def in_service(grid: Grid, outages: Sequence[OutagedGrid]) -> Floats:
    """Return states by branches: the share that is in service."""
    share = np.ones((len(outages), len(grid.branches)))
    share[:, grid.planned_out] = 0
    share[:, grid.equations.spares] = 0
    row = np.repeat(np.arange(len(outages)), [len(x.lost) for x in outages])
    lost = np.concatenate([x.lost for x in outages])
    left = 1 - np.concatenate([x.share for x in outages])
    branch = grid.equations.branch[lost]
    # To open an element that is no branch closes a spare.
    share[row, branch] = np.where(branch == lost, share[row, branch] * left, 1)
    row = np.repeat(np.arange(len(outages)), [len(x.ties) for x in outages])
    share[row, np.concatenate([x.ties for x in outages])] = 0
    return share


class PowerFlows:
    """Solves states of one snapshot of a schedule. The intact grid is tried from `start` first."""

    def __init__(
        self,
        network: AcNetwork,
        contingencies: Contingencies,
        schedule: Schedule,
        commitment: Commitment,
        t: int,
        start: Complexes | None,
    ) -> None:
        self._network = network
        self._contingencies = contingencies
        self._grid = contingencies.grid
        self._schedule = schedule
        self._commitment = commitment
        self._t = t
        intact = OutagedGrid.intact(len(schedule.limited))
        no_change = np.zeros(len(contingencies.controls))
        self._islands, _, self._is_balanced = self._state(intact, no_change)
        self.intact_voltage = self._islands.solve(start)

    def of(self, states: Sequence[Change], left: Floats) -> AcFlows:
        """Return the flows of some states, which have the shares `left` of the branches.

        Those that only lose whole branches of the largest island are solved together.
        """
        islands = self._islands
        is_in = np.tile(islands.is_in, (len(states), 1))
        is_in[:, : left.shape[1]] &= left > 0
        is_main = islands.label == np.bincount(islands.label).argmax()
        is_lost = islands.is_in & ~is_in
        is_plain = np.array([_only_loses_branches(*x) for x in states])
        is_plain &= is_lost.any(1) & ~is_lost[:, ~is_main[islands.case.branches.bus0]].any(1)
        is_plain &= (left == left.round()).all(1)
        is_plain &= engines.has_fast_engine() and not np.isnan(self.intact_voltage[is_main]).any()
        flows = self._together(is_in, is_plain)
        for row in np.flatnonzero(~flows.converged).tolist():
            flows.assign(row, self._alone(*states[row]))
        return flows

    def _together(self, is_in: Bools, is_plain: Bools) -> AcFlows:
        """Return a row for each set of branches in service. Only plain ones can have converged."""
        islands = self._islands
        voltage = np.tile(self.intact_voltage, (len(is_in), 1))
        if is_plain.any():
            case, buses, is_own = islands.part(np.bincount(islands.label).argmax().item())
            is_lost = ~is_in[is_plain][:, is_own]
            solved = engines.solve_outages(case, self.intact_voltage[buses], is_lost)
            voltage[np.ix_(is_plain, buses)] = solved
        flows, added = self._flows(islands, voltage, is_in, self._is_balanced)
        beyond = self._beyond_range(islands, added, self._commitment.is_running[self._t])
        return replace(flows, converged=flows.converged & is_plain & ~np.any(beyond, axis=1))

    def _alone(self, outaged: OutagedGrid, change: Floats) -> AcFlows:
        islands, is_running, is_balanced = self._state(outaged, change)
        voltage = self.intact_voltage
        is_solved = not outaged.key
        while True:
            voltage = voltage if is_solved else islands.solve(voltage)
            is_solved = False
            flows, added = self._flows(islands, voltage[None], islands.is_in[None], is_balanced)
            beyond = self._beyond_range(islands, added, is_running)[0]
            if not flows.converged[0] or not beyond.any():
                return flows
            # These buses stay at the limit, and give up their voltage and their share of losses.
            case = islands.case
            holds = ~np.isnan(case.set_point) & (beyond == 0)
            if not np.isin(islands.label[islands.is_live], islands.label[holds]).all():
                return self._flows(
                    islands, np.nan * voltage[None], islands.is_in[None], is_balanced
                )[0]
            case = replace(
                case,
                injection=case.injection + 1j * np.where(beyond == 0, 0, added[0].imag - beyond),
                set_point=np.where(holds, case.set_point, np.nan),
                weight=case.weight * holds,
            )
            islands = Islands(case, islands.is_in)

    def _beyond_range(self, islands: Islands, added: Complexes, is_running: Bools) -> Floats:
        """Return the MVAr by which the units at each bus exceed limits that are enforced."""
        beyond = np.zeros(added.shape)
        if not self._contingencies.security.reactive_limits:
            return beyond
        needed = np.nan_to_num(added.imag[:, : self._network.buses])
        beyond[:, : needed.shape[1]] = needed - needed.clip(
            *self._network.reactive_range(is_running)
        )
        holds = islands.is_live & ~np.isnan(islands.case.set_point)
        return np.where(holds & (np.abs(beyond) > _MISMATCH), beyond, 0)

    def _state(self, outaged: OutagedGrid, change: Floats) -> tuple[Islands, Bools, bool]:
        """Return a state's case, which generators run in it, and whether its islands balance."""
        grid = self._grid
        network = self._network
        schedule = self._schedule
        controls = self._contingencies.controls
        t = self._t
        change = change.copy()
        share = np.ones(len(network.branches.ratio))
        share[: len(grid.branches)] = in_service(grid, [outaged])[0]
        share *= network.is_ac[network.branches.bus0]
        change[outaged.controls] = -schedule.controls.value[t, outaged.controls]
        failed = [controls.names[i] for i in outaged.controls]
        case, is_running = network.case(t, self._commitment, failed)
        power = schedule.injection[t] + change @ controls.injection(t)
        injection = case.injection.copy()
        # The losses that the schedule covers arise in the power flow itself.
        injection[: network.buses] += power + self._loss_at_buses
        shift = case.branches.shift.copy()
        moved = change @ controls.series / grid.susceptance
        shift[: len(moved)] = schedule.phase_shift[t] + moved
        left = np.where(share > 0, share, 1)
        impedance = case.branches.impedance / left
        admittance = case.branches.admittance * left
        branches = replace(case.branches, impedance=impedance, admittance=admittance, shift=shift)
        islands = Islands(replace(case, branches=branches, injection=injection), share > 0)
        surplus = np.bincount(islands.label[: network.buses], power * network.is_ac)
        return islands, is_running, bool(np.abs(surplus).max() <= 10 * tolerances.SECURE)

    @cached_property
    def _loss_at_buses(self) -> Floats:
        return self._grid.at_ends(self._schedule.loss[[self._t]])[0]

    def _flows(
        self, islands: Islands, voltage: Complexes, is_in: Bools, is_balanced: bool
    ) -> tuple[AcFlows, Complexes]:
        """Check some rows of voltages; return their flows, and what each bus must be given."""
        case = islands.case
        is_live = islands.is_live
        power, added = case.powers(np.where(is_live, voltage, 0), is_in)
        magnitude = np.abs(voltage)
        converged = np.all((magnitude > COLLAPSED) | ~is_live, axis=1)
        converged &= np.all(
            np.abs(added[:, is_live & np.isnan(case.set_point)]) < _MISMATCH, axis=1
        )
        magnitude[~converged] = np.nan
        power[~converged] = complex(np.nan, np.nan)
        flows = AcFlows(
            converged=converged,
            is_balanced=np.full(len(voltage), is_balanced),
            slack=np.where(converged, added.real.sum(1, where=is_live), np.nan),
            voltage=magnitude[:, : self._network.buses],
            power=power[..., : len(self._grid.branches)],
        )
        return flows, added


def _only_loses_branches(outaged: OutagedGrid, change: Floats) -> bool:
    return not (len(outaged.ties) or len(outaged.controls) or outaged.opened or change.any())
