"""The big-M values that make switching linear, in a block and in a cut."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, times
from pypsa_scuc.grid.controls import SIDES
from pypsa_scuc.grid.outaged import Key, OutagedGrid
from pypsa_scuc.grid.switching import AngleSpans
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.state_rows import StateRows
from pypsa_scuc.subproblem.injection_ranges import StateRelaxation
from pypsa_scuc.subproblem.openings import bypass_gains, flow_weights
from pypsa_scuc.subproblem.state_lp import RemedialAction


class SwitchBounds:
    """Each bound holds in every snapshot, and for every schedule that survives the state."""

    def __init__(self, states: StateRows) -> None:
        self._rows = states.flow_rows
        self._statement = states.statement
        self._contingencies = states.statement.contingencies
        self._grid = states.statement.grid
        self._spans: dict[Key, AngleSpans] = {}

    def flow(self, outaged: OutagedGrid) -> Floats:
        """Return the most MW that each closed branch can carry."""
        grid = self._grid
        branches = grid.limited.branches
        limit = self._limits(outaged)[:, branches].max(0)
        most = np.where(self._rows.penalties.is_soft[:, branches].any(0), np.inf, limit)
        most[outaged.ties] = self._most_flow if self._rows.penalties.is_elastic else 0
        most[np.r_[outaged.gone, grid.planned_out]] = 0
        # A negative reactance can drive a loop flow above all injections together. It is bounded
        # by the others at either of its ends, and to the rest of the grid it is an injection.
        is_negative = grid.susceptance < 0
        if (is_unknown := is_negative & np.isinf(most)).any():
            # An elastic master prices just the hard ratings. Every secure schedule keeps them.
            is_hard = (self._rows.penalties.overload[:, branches] > 0).all(0)
            is_kept = self._rows.penalties.is_elastic & is_hard
            sure = np.minimum(most, np.where(is_kept, limit, np.inf))
            touches = abs(grid.topology.incidence).T
            is_alone = touches @ is_unknown == 1
            through = np.where(is_alone, touches @ np.where(is_unknown, 0, sure), np.inf)
            at_ends = through[grid.topology.bus0], through[grid.topology.bus1]
            most[is_unknown] = np.min([*at_ends, sure], 0)[is_unknown] + self._most_flow
        most[~is_negative] = np.minimum(most, self._most_flow + most[is_negative].sum())[
            ~is_negative
        ]
        refuse(
            grid.branches[np.isinf(most)],
            "Switching needs a bound on every flow, "
            "and neither ratings nor capacities give one for",
            "Give them a hard, monitored rating, or give all generators a finite capacity.",
        )
        return most

    def when_closed(self, outaged: OutagedGrid, elements: Ints) -> Floats:
        """Return the most MW that each element can carry while it is closed."""
        is_closer = elements >= len(self._grid.branches)
        branches = self._grid.equations.branch[elements]
        most = self.flow(outaged)[branches]
        most[is_closer] = self._if_closed(outaged, branches[is_closer])
        return most

    def transfer(self, outaged: OutagedGrid, elements: Ints) -> Floats:
        """Return the most MW that pass around each element once it is open."""
        is_closer = elements >= len(self._grid.branches)
        branches = self._grid.equations.branch[elements]
        most = self.flow(outaged)[branches] if is_closer.any() else np.zeros(len(elements))
        most[~is_closer] = self._if_closed(outaged, branches[~is_closer])
        return most

    def _if_closed(self, outaged: OutagedGrid, branches: Ints) -> Floats:
        """Return the most MW that a closed copy of each open branch would carry."""
        across = np.array([self._spans_after(outaged).across(x) for x in branches.tolist()])
        return np.abs(self._grid.susceptance[branches]) * (across + self._shift[branches])

    def cut_slack(self, action: RemedialAction, useless: float) -> float:
        """Return MW by which an action's cut must be loosened to hold under every opening.

        The work stops once it is clear that this is at least `useless`.
        """
        outaged = action.outaged
        branches = self._contingencies.may_open(action.without_switching.outaged)
        most = self._contingencies.security.switching
        # The slack that each opening needs, and how often that bound has been refined.
        slack = np.full(len(branches), np.inf)
        refined = np.full(len(branches), int(bool(outaged.opened)))
        if not outaged.opened:
            gains = np.abs(bypass_gains(self._statement, outaged, action.multipliers)[branches])
            if gains.max(initial=0) < tolerances.NOISE:
                return 0.0
            own = self._grid.equations.branch[branches]
            longest = self._spans_after(outaged).longest + self._shift[own]
            slack = gains * np.abs(self._grid.susceptance[own]) * longest
        by_lp = self._largest_total(action) if most == 1 and self._has_fixed_limits else None
        needed = max(by_lp(None), 0) if by_lp and outaged.opened else 0.0
        # Each of the largest bounds is refined in turn: by its shortest path, then by an LP.
        while needed < useless:
            top = np.argsort(-slack)[:most]
            rough = top[refined[top] < (2 if by_lp else 1)]
            if not len(rough) or slack[top].sum() <= needed:
                return max(float(slack[top].sum()), needed) + tolerances.ENFORCE / 10
            for i in rough:
                if not refined[i]:
                    slack[i] = gains[i] * self.transfer(outaged, branches[[i]])[0]
                elif by_lp:
                    slack[i] = min(slack[i], by_lp(int(branches[i])))
                    needed = max(needed, slack[i])
                refined[i] += 1
        return needed

    def _largest_total(self, action: RemedialAction) -> Callable[[int | None], float]:
        """Return the most that a cut's flow rows can total in a state that an opening saves."""
        grid = self._grid
        t = action.snapshot
        closed = action.without_switching.outaged
        most_flow = self.flow(closed)
        limit = self._limits(closed)[t]
        on_flows = flow_weights(self._statement, action.outaged, action.multipliers)
        by_bus = grid.factors.ptdf(on_flows)[0]
        relaxation = StateRelaxation(
            grid, closed, t, np.minimum(limit, most_flow), self._injections[:, t], by_bus
        )
        unforced = grid.factors.flows(0 * grid.load[[t]], grid.phase_shift[[t]])[0]
        is_flow = action.multipliers.rows < len(limit)
        bounds = action.outaged.limits(limit)[action.multipliers.rows[is_flow]]
        constant = (on_flows @ unforced).item() - np.abs(
            action.multipliers.weights[is_flow]
        ) @ bounds
        return lambda opened: relaxation.most(opened) + constant

    def _limits(self, outaged: OutagedGrid) -> Floats:
        s_nom = np.where(self._grid.extendable, np.inf, self._grid.s_nom)
        return self._contingencies.emergency.limits(s_nom, outaged.size)

    def _spans_after(self, outaged: OutagedGrid) -> AngleSpans:
        if outaged.key not in self._spans:
            length = self.flow(outaged) / np.abs(self._grid.susceptance) + self._shift
            length[outaged.gone] = np.inf
            most = self._contingencies.security.switching
            # A spare may stay open, and one that closes may take the place of a tie.
            spares = self._grid.equations.spares
            ties = outaged.ties if len(spares) else spares
            unsure = np.r_[spares, ties, self._grid.planned_out]
            self._spans[outaged.key] = AngleSpans(self._grid, length, unsure, most)
        return self._spans[outaged.key]

    @cached_property
    def _has_fixed_limits(self) -> bool:
        """Whether `StateRelaxation` applies: to branches, with no limit or shift as a decision."""
        if len(self._grid.limited) > len(self._grid.branches):
            return False
        coupling = self._rows.coupling
        shifts = (coupling.shift_columns >= 0).any() or self._statement.controls.series.nnz
        limits = coupling.has_losses or self._rows.penalties.is_soft.any()
        return not (shifts or limits or self._grid.extendable.any())

    @cached_property
    def _shift(self) -> Floats:
        """The largest phase shift of each branch in any state, in radians."""
        controls = self._statement.controls
        steered = self._rows.coupling.shift_columns
        widest = np.deg2rad(
            np.maximum(-self._rows.program.lower[steered], self._rows.program.upper[steered])
        )
        scheduled = np.where(steered >= 0, widest, np.abs(self._grid.phase_shift))
        sizes = self._contingencies.sizes or [1]
        ramp = np.max([self._contingencies.ramp(size) for size in sizes], axis=(0, 1))
        move = times(np.minimum(ramp, controls.end.sum(0)), self._rows.controls.largest())
        return (scheduled + move @ abs(controls.series) / np.abs(self._grid.susceptance)).max(0)

    @cached_property
    def _injections(self) -> Floats:
        """The least and the most that each bus can inject in any state, by snapshot."""
        entries = self._rows.coupling.injection.tocoo()
        is_control = np.isin(entries.col, [self._rows.controls.output, self._rows.controls.intake])
        held = [
            entries.data * np.where(is_control, 0, x[entries.col])
            for x in (self._rows.program.lower, self._rows.program.upper)
        ]
        ends = SIDES * times(self._statement.controls.end, self._rows.controls.largest())
        ranges = []
        for sign in (-1, 1):
            total = np.bincount(entries.row, np.max(np.multiply(sign, held), 0), entries.shape[0])
            total = total.astype(float).reshape(-1, len(self._grid.buses))
            for t in range(len(total)):
                control, bus, gain = sp.find(self._statement.controls.injection(t))
                # A control that is off or has failed gives 0.
                own = (sign * gain * ends[:, t, control]).max(0, initial=0)
                total[t] += np.bincount(bus, own, len(self._grid.buses))
            ranges.append(sign * total + self._rows.coupling.fixed_injection)
        least, most = ranges
        dead = [bus for outage in self._contingencies.outages for bus in outage.buses]
        least[:, dead] = least[:, dead].clip(None, 0)
        most[:, dead] = most[:, dead].clip(0)
        return np.array([least, most])

    @cached_property
    def _most_flow(self) -> float:
        """With positive reactances no flow exceeds all supply, or all demand, plus loop flows."""
        least, most = self._injections[..., self._grid.is_electric]
        total = min(np.maximum(x, 0).sum(1).max() for x in (-least, most))
        return float(total + 2 * np.abs(self._grid.susceptance) @ self._shift)
