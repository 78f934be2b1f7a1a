"""The AC power flows of the states of one snapshot, many at once where that is possible."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.ac import engines
from pypsa_scuc.ac.engines import Complexes
from pypsa_scuc.ac.islands import COLLAPSED, Islands
from pypsa_scuc.ac.network import AcNetwork, Commitment
from pypsa_scuc.arrays import Bools, Floats, Ints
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

    @classmethod
    def join(cls, parts: Sequence["AcFlows"]) -> "AcFlows":
        """Return the rows of all parts."""
        return cls(*(np.concatenate([getattr(x, own.name) for x in parts]) for own in fields(cls)))

    def __getitem__(self, rows: Ints) -> "AcFlows":
        return AcFlows(*(getattr(self, own.name)[rows] for own in fields(self)))


def in_service(grid: Grid, outaged: OutagedGrid | None) -> Floats:
    """Return the share of each branch that is in service in a state."""
    share = np.ones(len(grid.branches))
    share[grid.planned_out] = 0
    share[grid.equations.spares] = 0
    if outaged is not None:
        # To open an element that is no branch closes a spare.
        branch = grid.equations.branch[outaged.lost]
        share[branch] = np.where(branch == outaged.lost, share[branch] * (1 - outaged.share), 1)
        share[outaged.ties] = 0
    return share


class PowerFlows:
    """Solves states of one snapshot of a schedule."""

    def __init__(
        self,
        network: AcNetwork,
        contingencies: Contingencies,
        schedule: Schedule,
        commitment: Commitment,
        t: int,
        threads: int,
    ) -> None:
        self._network = network
        self._contingencies = contingencies
        self._grid = contingencies.grid
        self._schedule = schedule
        self._commitment = commitment
        self._t = t
        self._threads = threads

    def of(self, states: Sequence[Change]) -> AcFlows:
        """Return the flows of some states. Those that only lose branches are solved together."""
        done = self._plain(states)
        solved = []
        if len(done):
            together = self._together([states[i][0] for i in done])
            if together.converged.sum() == len(states):
                return together
            done = done[together.converged]
            solved.append(together[np.flatnonzero(together.converged)])
        rest = np.setdiff1d(np.arange(len(states)), done)
        solved += [self._alone(*states[i]) for i in rest]
        return AcFlows.join(solved)[np.argsort(np.r_[done, rest])]

    @cached_property
    def _intact(self) -> tuple[Islands, Complexes, bool]:
        islands, _, is_balanced = self._state(None, np.zeros(len(self._contingencies.controls)))
        return islands, islands.solve(None), is_balanced

    def _plain(self, states: Sequence[Change]) -> Ints:
        """Return the states that only lose whole branches of the largest island."""
        islands, voltage, _ = self._intact
        is_main = islands.label == np.bincount(islands.label).argmax()
        if not engines.has_fast_engine() or np.isnan(voltage[is_main]).any():
            return np.zeros(0, int)
        is_own = is_main[islands.case.branches.bus0] & islands.is_in
        is_plain = [
            not (len(x.ties) or len(x.controls) or x.opened or change.any())
            and len(x.lost) > 0
            and (x.share * is_own[x.lost] == 1).all()
            for x, change in states
        ]
        return np.flatnonzero(is_plain)

    def _together(self, grids: list[OutagedGrid]) -> AcFlows:
        islands, start, is_balanced = self._intact
        case, buses, is_own = islands.part(np.bincount(islands.label).argmax().item())
        place = np.cumsum(is_own) - 1
        voltage = np.tile(start, (len(grids), 1))
        outages = [place[x.lost].tolist() for x in grids]
        voltage[:, buses] = engines.solve_outages(case, start[buses], outages, self._threads)
        is_in = np.tile(islands.is_in, (len(grids), 1))
        for row, outaged in zip(is_in, grids):
            row[outaged.lost] = False
        flows, added = self._flows(islands, voltage, is_in, is_balanced)
        beyond = self._beyond_range(islands, added, self._commitment.is_running[self._t])
        return replace(flows, converged=flows.converged & ~np.any(beyond, axis=1))

    def _alone(self, outaged: OutagedGrid, change: Floats) -> AcFlows:
        islands, is_running, is_balanced = self._state(outaged, change)
        voltage = self._intact[1]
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

    def _state(self, outaged: OutagedGrid | None, change: Floats) -> tuple[Islands, Bools, bool]:
        """Return a state's case, which generators run in it, and whether its islands balance."""
        grid = self._grid
        network = self._network
        schedule = self._schedule
        controls = self._contingencies.controls
        t = self._t
        change = change.copy()
        share = np.ones(len(network.branches.ratio))
        share[: len(grid.branches)] = in_service(grid, outaged)
        share *= network.is_ac[network.branches.bus0]
        failed = []
        if outaged is not None:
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
        known = np.where(is_live, voltage, 0)
        power = case.branches.powers(known) * is_in
        added = case.added(known, power)
        converged = np.all(np.abs(voltage[:, is_live]) > COLLAPSED, axis=1)
        converged &= np.all(
            np.abs(added[:, is_live & np.isnan(case.set_point)]) < _MISMATCH, axis=1
        )
        unknown = np.where(converged, 1, np.nan)
        flows = AcFlows(
            converged=converged,
            is_balanced=np.full(len(voltage), is_balanced),
            slack=added.real[:, is_live].sum(1) * unknown,
            voltage=np.abs(voltage[:, : self._network.buses]) * unknown[:, None],
            power=power.swapaxes(0, 1)[..., : len(self._grid.branches)] * unknown[:, None, None],
        )
        return flows, added
