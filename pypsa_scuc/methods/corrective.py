"""The guard of corrective security: redispatch LPs, and dual cuts or blocks for what fails."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from math import inf

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.state import Key, OutagedGrid
from pypsa_scuc.methods.loop import Finding, Purpose
from pypsa_scuc.methods.method import Master
from pypsa_scuc.methods.preventive import FlowGuard, worst_few
from pypsa_scuc.model.blocks import Block
from pypsa_scuc.model.switch_bounds import SwitchBounds
from pypsa_scuc.screening import tasks
from pypsa_scuc.screening.redispatch import Remedy
from pypsa_scuc.screening.schedule import Schedule
from pypsa_scuc.screening.states import Cases, Response

#: Contingencies in one task.
_AT_ONCE = 16


class StateGuard:
    """Screens every state, and enforces each one that fails with a dual cut.

    With switching, a cut of one topology could remove the optimum. It then enters only as a
    guess, or loosened by the most that any opening can do. If neither serves, the state
    enters as a block with its switches.
    """

    def __init__(self, master: Master) -> None:
        self.master, self.states = master, master.states
        self.intact = FlowGuard(master, worst_few)
        self.is_priced = master.elastic or master.security.shed_cost is not None
        self.sweep = master.screening.tools.sweep
        self.screener, self.is_partial = self.sweep.screener, False
        self.blocks: dict[tuple[Key, int], Block] = {}
        self._bounds = SwitchBounds(self.states)
        self._passed: set[bytes] = set()
        self._cut: set[int] = set()

    def check(self, x: Floats, purpose: Purpose) -> Finding:
        """Screen a point of the program, and add rows that cut it off if it fails."""
        states, rows = self.states, self.master.rows
        schedule, overload = self.master.schedule(x), rows.paid_overload(x)
        finding = self.intact.enforce(schedule, overload, after_outages=False)
        if finding.added:
            return replace(finding, complete=False)
        # Overload that is paid for raises the emergency limit as well, and is never refunded.
        finding = replace(finding, unpaid=0.0)
        shares = {size: max(x[column], 0) for size, column in states.share_columns.items()}
        schedule = replace(schedule, bought=overload, shed_scale=shares)
        prints = [schedule.fingerprint(t) for t in range(len(overload))]
        among = np.array([x not in self._passed for x in prints])
        paid = {
            state: x[column] for state, column in states.paid_columns.items() if column < len(x)
        }
        before, short, self.is_partial = rows.program.rows, 0, False
        failed: dict[tuple[Key, int], Remedy] = {}
        for responses in self.passes(schedule, among, purpose):
            unpaid = []
            for response in responses:
                best, state = response.best, (response.best.state.key, response.best.snapshot)
                if best.failure > tolerances.ENFORCE and state not in failed:
                    failed[state], is_hard = best, best.rank[0] and not states.elastic
                    if (
                        is_hard
                        or self._priced(best) > paid.get(state, 0) + tolerances.ENFORCE / 100
                    ):
                        unpaid.append(response)
            self.enforce(unpaid, x, purpose)
            short += len(unpaid)
            if rows.program.rows > before:
                self.is_partial = True
                break
        if not self.is_partial:
            troubled = {t for _, t in failed}
            self._passed.update(x for t, x in enumerate(prints) if t not in troubled)
        owed = sum(states.price(*state) * self._priced(best) for state, best in failed.items())
        owed -= sum(states.price(*state) * mw for state, mw in paid.items())
        worst = (
            0 if states.elastic else max((best.violation for best in failed.values()), default=0)
        )
        return finding + Finding(
            short, worst, rows.program.rows - before, owed, not self.is_partial
        )

    def passes(
        self, schedule: Schedule, among: Bools, purpose: Purpose
    ) -> Iterator[Iterable[Response]]:
        """Yield screenings that together cover all states, or else set `is_partial`.

        The first one that adds a row is the last.
        """
        sizes = range(1, self.master.contingencies.k + 1)
        cases = (x for size in sizes for x in self.screener.critical(schedule, size, among))
        yield self.failures(schedule, cases)

    def failures(
        self, schedule: Schedule, cases: Cases, shortcuts: bool = True
    ) -> Iterator[Response]:
        """Yield the states that fail among some cases, solved on the workers."""
        parts = ((schedule, part, shortcuts) for part in tasks.in_parts(cases, _AT_ONCE))
        return chain.from_iterable(self.master.screening.map(tasks.failed_states, parts))

    def known_offenders(
        self, schedule: Schedule, among: Bools, smallest: int = 1
    ) -> Iterable[Response]:
        """Screen, in every snapshot, the contingencies that have failed in any."""
        known = {
            key: np.flatnonzero(among).tolist()
            for key in self.master.rows.enforced
            if len(key) >= smallest
        }
        return self.failures(schedule, self.screener.states(known))

    def enforce(self, failed: list[Response], x: Floats, purpose: Purpose) -> None:
        """Add what cuts these states off."""
        if not self.master.security.switching:
            self.add_cuts([y.best for y in failed])
            return
        sure, guesses = [], []
        for response in failed:
            state, t = response.closed.state, response.closed.snapshot
            loosened = [] if purpose is Purpose.GUESS else list(self._loosened(response, x))
            sure += loosened
            if purpose is Purpose.GUESS:
                guesses.append(self.guess(response))
            elif purpose is Purpose.PROOF and not loosened and (state.key, t) not in self.blocks:
                self.add_block(state, t)
        if sure:
            self.add_cuts([y for y, _ in sure], np.array([relief for _, relief in sure]))
        self.add_cuts(guesses, guessed=True)

    def guess(self, response: Response) -> Remedy:
        """Return the remedy whose topology a guess keeps."""
        return response.best

    def add_cuts(
        self, remedies: list[Remedy], relief: Floats | None = None, guessed: bool = False
    ) -> None:
        """Add the cuts of some remedies, unless the solver has just ignored the same ones."""
        guess_round = self.master.rows.program.guess_round if guessed else 0
        reliefs = np.zeros(len(remedies)) if relief is None else relief
        prints = [hash((_identity(y), mw, guess_round)) for y, mw in zip(remedies, reliefs)]
        new = np.array([x not in self._cut for x in prints], bool)
        self._cut.update(prints)
        if new.any():
            chosen = [y for y, keep in zip(remedies, new) if keep]
            rows = self.states.add_cuts(self.screener.controls, chosen, reliefs[new])
            if guessed:
                self.master.rows.program.mark_guesses(rows)

    def add_block(self, state: OutagedGrid, t: int, limited: bool = True) -> Block:
        """Put one state into the master, with its switches, and with all its limits if asked."""
        block = self.blocks[state.key, t] = Block(self.states, self.screener.controls, state, t)
        if self.master.security.switching and len(
            branches := self.master.contingencies.may_open(state)
        ):
            bounds = self._bounds
            block.allow_switching(
                branches, bounds.bypass(state, branches), 1.01 * bounds.flow(state)[branches] + 1
            )
        if limited:
            grid = self.master.rows.grid
            rated = self.master.contingencies.monitored & np.isfinite(
                grid.ratings(np.where(grid.extendable, 1, grid.s_nom))[1][t]
            )
            block.limit(np.flatnonzero(state.limits(np.where(rated, 0.0, inf)) == 0), reduced=False)
        return block

    def _loosened(self, response: Response, x: Floats) -> Iterator[tuple[Remedy, float]]:
        """Yield the cuts that still cut well when they are loosened to hold for all openings."""
        for remedy in dict.fromkeys([response.closed, response.best]):
            paid = self.states.paid_columns.get((remedy.state.key, remedy.snapshot), len(x))
            is_paid = paid < len(x) and (self.states.elastic or not remedy.rank[0])
            margin = remedy.failure - (x[paid] if is_paid else 0)
            enough = min(0.9 * margin, margin - tolerances.ENFORCE)
            if (relief := self._bounds.relief(remedy, enough)) < enough:
                yield remedy, relief

    def _priced(self, remedy: Remedy) -> float:
        return remedy.rank[0] if self.states.elastic else remedy.priced


def _identity(remedy: Remedy) -> tuple[Hashable, ...]:
    """Return what a cut is made of: its state and its multipliers."""
    multipliers = remedy.multipliers
    assert multipliers is not None
    order = multipliers.branches.argsort()
    values = np.r_[multipliers.on_flows[order], multipliers.on_areas, multipliers.on_shedding]
    return (
        remedy.state.key,
        remedy.state.opened,
        remedy.snapshot,
        multipliers.priced,
        multipliers.branches[order].tobytes(),
        # Adding 0 turns -0.0 into 0.0.
        (values.round(9) + 0).tobytes(),
    )
