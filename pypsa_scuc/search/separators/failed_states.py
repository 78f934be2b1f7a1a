"""The separator of corrective security: an LP for each state, and a cut or block if it fails."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, in_parts
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import OutagedGrid, State
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.model.separation import Purpose, SeparationResult
from pypsa_scuc.model.state_blocks import Block
from pypsa_scuc.model.switch_bounds import SwitchBounds
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.states import Cases
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.flow_limits import FlowSeparator
from pypsa_scuc.subproblem.state_lp import RemedialAction

#: Contingencies in one task where openings are searched, which takes long for each.
_FEW = 16
#: Screenings that together cover all states. Each yields the best action of each failed state.
Passes = Iterator[Iterable[RemedialAction]]


class StateSeparator:
    """Screens every state, and enforces each one that fails with a Benders cut.

    With switching, a cut of one topology could remove the optimum. It then enters only as a
    heuristic cut, or loosened by the most that any opening can do. If neither serves, the state
    enters as a block with its switches.
    """

    #: Whether `passes` yields just one, so that a round which adds rows is complete too.
    has_one_pass = True

    def __init__(self, master: Master) -> None:
        self.master = master
        self.screener = master.screening.here.states
        self.penalties = master.rows.penalties
        self.has_choices = bool(master.contingencies.security.switching)
        #: Contingencies in one task.
        self.at_once = _FEW if self.has_choices else self.screener.at_once
        self.blocks: dict[State, Block] = {}
        #: Whether the passes of this round have left states out.
        self.is_partial = False
        #: The method's own counts and times in this round.
        self.figures: dict[str, float] = defaultdict(int)
        self._flows = FlowSeparator(master)
        self._switch_bounds = SwitchBounds(master.states)
        #: The fingerprints of the snapshots that have passed, and the cuts that were added.
        self._passed: set[bytes] = set()
        self._cuts: set[Hashable] = set()

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        self.figures.clear()
        schedule = self.master.rows.schedule(x)
        overload = self.master.rows.paid_overload(x)
        for after_outages in (False, True):
            flows = self._flows.enforce(schedule, overload, after_outages)
            if flows.added:
                return replace(flows, is_complete=False)
        schedule = replace(
            schedule, paid_overload=overload, shed_scale=self.master.states.shed_scale(x)
        )
        # Overload that is paid for raises the emergency limit as well, and is never refunded.
        flows = replace(
            flows, unpaid=0.0, worst_priced=max(flows.worst_priced, overload.max(initial=0))
        )
        return flows + self._separate_states(schedule, self.master.states.paid(x), purpose)

    def _separate_states(
        self, schedule: Schedule, paid: dict[State, float], purpose: Purpose
    ) -> SeparationResult:
        program = self.master.rows.program
        penalties = self.penalties
        fingerprints = [schedule.fingerprint(t) for t in range(len(schedule.flows))]
        among = np.array([x not in self._passed for x in fingerprints])
        rows = program.rows
        failed: dict[State, RemedialAction] = {}
        violations = 0
        self.is_partial = False
        for actions in self.passes(schedule, among, purpose):
            new = {x.state: x for x in actions if x.state not in failed}
            failed |= new
            unpaid = [
                x
                for x in new.values()
                if penalties.forbidden(x)
                or penalties.charged(x) > paid.get(x.state, 0) + tolerances.ENFORCE / 100
            ]
            violations += len(unpaid)
            self.enforce(unpaid, paid, purpose)
            if program.rows > rows:
                self.is_partial = not self.has_one_pass
                break
        if not self.is_partial:
            troubled = {t for _, t in failed}
            self._passed.update(x for t, x in enumerate(fingerprints) if t not in troubled)
        due = sum(penalties.price(x.state) * penalties.charged(x) for x in failed.values())
        return SeparationResult(
            violations=violations,
            worst=max(map(penalties.forbidden, failed.values()), default=0),
            worst_priced=max(map(penalties.charged, failed.values()), default=0),
            added=program.rows - rows,
            unpaid=due - sum(penalties.price(state) * mw for state, mw in paid.items()),
            is_complete=not self.is_partial,
            figures=dict(self.figures),
        )

    def passes(self, schedule: Schedule, among: Bools, purpose: Purpose) -> Passes:
        """Yield screenings that cover all states in the snapshots `among`, or set `is_partial`.

        The first one that adds a row is the last.
        """
        by_size = (
            self.screener.doubtful(schedule, x, among) for x in self.master.contingencies.sizes
        )
        yield self.failures(schedule, chain.from_iterable(by_size))

    def failures(
        self, schedule: Schedule, cases: Cases, shortcuts: bool = True
    ) -> Iterator[RemedialAction]:
        """Yield the states that fail among some cases, solved on the workers."""
        tasks = ((schedule, part, shortcuts) for part in in_parts(cases, self.at_once))
        return chain.from_iterable(self.master.screening.map(Screeners.failed_cases, tasks))

    def enforce(
        self, failed: list[RemedialAction], paid: dict[State, float], purpose: Purpose
    ) -> None:
        """Add what cuts these states off."""
        if not self.has_choices:
            self._add_cuts(dict.fromkeys(failed, 0.0))
        elif purpose is Purpose.HEURISTIC:
            self._add_cuts(
                dict.fromkeys(map(self.heuristic_choice, failed), 0.0), is_heuristic=True
            )
        else:
            cuts: dict[RemedialAction, float] = {}
            for action in failed:
                loosened = self._loosened(action, paid.get(action.state, 0))
                cuts |= loosened
                if purpose is Purpose.PROOF and not loosened and action.state not in self.blocks:
                    self.add_block(action.without_switching.outaged, action.snapshot)
            self._add_cuts(cuts)

    def heuristic_choice(self, action: RemedialAction) -> RemedialAction:
        """Return the action whose topology a heuristic cut keeps."""
        return action

    def add_block(self, outaged: OutagedGrid, t: int, has_all_limits: bool = True) -> None:
        """Put one state into the master, with its switches."""
        contingencies = self.master.contingencies
        bounds = self._switch_bounds
        block = self.blocks[outaged.key, t] = Block(self.master.states, outaged, t)
        if self.has_choices and len(branches := contingencies.may_open(outaged)):
            most_flow = 1.01 * bounds.when_closed(outaged, branches) + 1
            block.allow_switching(branches, bounds.transfer(outaged, branches), most_flow)
        if has_all_limits:
            ratings = contingencies.emergency.limits(contingencies.grid.any_s_nom, outaged.size)[t]
            block.limit(np.flatnonzero(np.isfinite(outaged.limits(ratings))), is_reduced=False)

    def _loosened(self, action: RemedialAction, paid: float) -> dict[RemedialAction, float]:
        """Return the slack that makes a cut true for any opening, for those that then still cut."""
        cuts = {}
        for own in dict.fromkeys([action.without_switching, action]):
            margin = own.failure - (paid if self.penalties.pays_for(own) else 0)
            useless = min(0.9 * margin, margin - tolerances.ENFORCE)
            if (slack := self._switch_bounds.cut_slack(own, useless)) < useless:
                cuts[own] = slack
        return cuts

    def _add_cuts(self, slacks: dict[RemedialAction, float], is_heuristic: bool = False) -> None:
        """Add the cuts of some actions, except those that the master has already."""
        program = self.master.rows.program
        by_size = defaultdict(list)
        for action, slack in slacks.items():
            cut = action.cut, slack, program.releases if is_heuristic else None
            if cut not in self._cuts:
                self._cuts.add(cut)
                by_size[action.outaged.size].append(action)
        for actions in by_size.values():
            rows = self.master.states.add_cuts(actions, np.array([slacks[x] for x in actions]))
            if is_heuristic:
                program.mark_heuristic(rows)


def peak_and_valley_first(grid: Grid, among: Bools) -> list[int]:
    """Order some snapshots. What fails elsewhere mostly fails at the highest or lowest load too."""
    by_load = [t for t in np.argsort(-grid.load.sum(1)).tolist() if among[t]]
    return by_load[:1] + by_load[1:][-1:] + by_load[1:-1]
