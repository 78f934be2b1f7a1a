"""The DC limits that AC power flows have lowered, each for one branch in one state.

A lowered limit follows the latest power flow of its state, so it also rises again.
"""

from collections import Counter
from collections.abc import Container

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.ac.network import AcNetwork
from pypsa_scuc.ac.screener import AIM, FULL, TOLERATED, AcOverload, AcStates, Place
from pypsa_scuc.arrays import rank_within
from pypsa_scuc.grid.outaged import Key, State

#: A limit is lowered ahead of need from this AC loading on, in the worst few states of its branch.
NEAR = 0.9
_WORST_STATES = 2
#: Per unit of the rating. A limit rises only by more than this, and only so often.
_WORTH_EASING = 0.003
_EASINGS = 3
#: An AC flow is taken to change at most so many times as fast as its DC flow.
_STEEPEST = 5


class LoweredLimits:
    """What the power flows of one topology have shown. It outlasts a search.

    Attributes
    ----------
    limits
        By state and branch: the MW that the DC flow may be.
    overloads
        Those of the latest power flows.
    waived
        The limits that no schedule could keep, and that do not hold for now.
    suspects
        Contingencies that have failed in AC though their DC flows gave no hint of that.
    changes
        How often a limit in force has changed.
    """

    def __init__(self, network: AcNetwork) -> None:
        self.network = network
        self.limits: dict[State, dict[int, float]] = {}
        self.overloads: dict[Place, AcOverload] = {}
        self.waived: set[Place] = set()
        self.suspects: set[Key] = set()
        self.changes = 0
        self._ratings: dict[Place, float] = {}
        self._easings: Counter[Place] = Counter()
        #: The latest DC flow, and the change of it that AC then asked for.
        self._latest: dict[Place, tuple[float, float]] = {}
        #: These are as low as they can be kept, and fall again only for an overload.
        self._lowest: set[Place] = set()

    def in_force(self, state: State) -> dict[int, float]:
        """Return the limits of one state by branch."""
        own = self.limits.get(state, {})
        return {branch: x for branch, x in own.items() if (state, branch) not in self.waived}

    def start_afresh(self) -> None:
        """Try all limits again, for another commitment."""
        for known in (self.waived, self._easings, self._latest, self._lowest):
            known.clear()

    def give_way(self, missed: dict[Place, float]) -> None:
        """Raise limits by the MW that a schedule cannot help missing them, or else waive them."""
        for place, mw in missed.items():
            state, branch = place
            rating = self._ratings[place]
            is_near = mw < (TOLERATED - AIM) * rating and place not in self._lowest
            if place in self.overloads and not is_near:
                self.waived.add(place)
            else:
                self.limits[state][branch] += mw + tolerances.SECURE
                self._lowest.add(place)
            self.changes += 1

    def take(self, found: AcStates, missed: Container[Place]) -> None:
        """Set the limits by the power flows of some states. None that is `missed` falls further."""
        states = [(outaged.key, found.snapshot) for outaged, _ in found.changes]
        measured = set(states)
        self.overloads = {key: x for key, x in self.overloads.items() if key[0] not in measured}
        self.overloads |= found.overloads
        loading = np.nan_to_num(found.loading)
        is_known = np.zeros(loading.shape, bool)
        for row, state in enumerate(states):
            is_known[row, list(self.limits.get(state, ()))] = True
        rows, branches = np.nonzero((loading > NEAR) | (is_known & (loading > 0)))
        # Lowering a branch in its worst states mostly relieves it in the others.
        is_new = ~is_known[rows, branches]
        is_worst = rank_within(branches, loading[rows, branches] * is_new) < _WORST_STATES
        is_wanted = ~is_new | is_worst
        rows, branches = rows[is_wanted], branches[is_wanted]
        levels = found.dc_limits(rows, branches)
        for row, branch, level in zip(rows.tolist(), branches.tolist(), levels):
            if (place := (states[row], branch)) not in missed:
                self._ratings[place] = found.limit[row, branch]
                self._follow(place, abs(found.dc[row, branch]), level, loading[row, branch])

    def _follow(self, place: Place, flow: float, level: float, loading: float) -> None:
        state, branch = place
        rating = self._ratings[place]
        margin = _WORTH_EASING * rating
        step = level - flow
        last_flow, last_step = self._latest.get(place, (flow, step))
        self._latest[place] = flow, step
        # Where the voltage sags with the flow, a whole step would swing to and fro.
        slope = (last_step - step) / (flow - last_flow) if abs(flow - last_flow) > margin else 1
        level = float(np.clip(flow + step / np.clip(slope, 1, _STEEPEST), 0, rating))
        old = self.limits.get(state, {}).get(branch)
        if old is None:
            is_changed = level < rating
        elif level < old:
            is_changed = loading > (TOLERATED if place in self._lowest else FULL)
        else:
            binds = flow > old - margin
            is_changed = binds and level > old + margin and self._easings[place] < _EASINGS
            self._easings[place] += is_changed
        if is_changed:
            self.limits.setdefault(state, {})[branch] = level
            self.changes += place not in self.waived
