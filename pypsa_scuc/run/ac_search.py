"""``ac=True``: from the best schedule of the DC problem to one that also holds in AC."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.ac.network import AcNetwork
from pypsa_scuc.ac.screener import AcOverload, Place
from pypsa_scuc.clock import Stop
from pypsa_scuc.grid.scenario_periods import joined
from pypsa_scuc.methods import METHODS
from pypsa_scuc.results.worst_rows import no_violations, overload_table, worst_first
from pypsa_scuc.run.problem import Problem
from pypsa_scuc.search.bounds import Incumbent
from pypsa_scuc.search.loop import Search
from pypsa_scuc.search.method import Master
from pypsa_scuc.search.separators.ac_limits import AcSeparator
from pypsa_scuc.search.separators.lowered_limits import LoweredLimits

#: The share of a time limit that the DC problem may take.
DC_SHARE = 0.5
#: How often the units are committed afresh under the lowered limits, and to which gap at best.
#: The limits are estimates that change with the commitment, so a closer one is not worth its time.
_COMMITMENTS = 3
_GAP = 0.01
_NAMED = 10
_NOT_FOUND = (
    "The DC problem has a secure schedule, but its AC power flows did not settle on one. Without "
    "ac=True, n.security.check_ac() lists the overloads."
)
REMEDY = (
    "Raise their ratings or add reactive compensation. With accept_incurable=True the schedule "
    "that clears all others is returned, as not secure."
)


@dataclass(frozen=True, eq=False)
class AcSearch:
    """A search whose separators keep the lowered limits."""

    search: Search
    masters: list[Master]
    separators: list[AcSeparator]
    #: For each topology, those of the best schedule. No lowered limit could clear them.
    overloads: Sequence[dict[Place, AcOverload]] = ()

    @classmethod
    def of(cls, search: Search, masters: list[Master], limits: list[LoweredLimits]) -> "AcSearch":
        """Wrap the separator of each topology, which come first among a search's."""
        separators = list(map(AcSeparator, masters, search.separators, limits))
        others = search.separators[len(masters) :]
        return cls(replace(search, separators=[*separators, *others]), masters, separators)

    def dispatched(self, start: Incumbent) -> "AcSearch":
        """Find the schedule of one commitment, with power flows in every round."""
        for separator in self.separators:
            separator.measures = True
        bounds = copy(self.search.bounds)
        bounds.incumbent = None
        search = replace(self.search, bounds=bounds)
        search.solve_dispatch(start.values[: len(search.commitment)], "ac")
        overloads = [x.overloads for x in self.separators]
        return replace(self, search=search, overloads=overloads)

    @property
    def rank(self) -> tuple[float, float]:
        """Fewer overloads are better, and then a lower cost."""
        bounds = self.search.bounds
        return sum(map(len, self.overloads)) if bounds.incumbent else inf, bounds.upper

    def incurable(self) -> pd.DataFrame:
        """List the overloads as ``result.violations`` does, with their cause."""
        pairs = zip(self.masters, self.overloads)
        parts = [(x.base.tables, overload_table(x.contingencies, own)) for x, own in pairs]
        table = joined(parts)
        return worst_first(table) if len(table) else no_violations()


def secure_in_ac(problem: Problem, dc: Search, masters: list[Master]) -> AcSearch:
    """Return the search with the best schedule found, and the DC bound. Or raise `Stop`."""
    proved = min(dc.bounds.lower, dc.bounds.upper) - dc.bounds.offset

    def report(row: dict[str, Any]) -> None:
        # Under lowered limits no bound is proved, and a new commitment is not yet known to hold.
        unchecked = {} if row["stage"] == "ac" else {"stage": "ac commitment", "objective": inf}
        dc.report(row | unchecked | {"bound": proved})

    problem = replace(problem, report=report)
    networks = [AcNetwork(x.contingencies.tables, x.contingencies.grid) for x in masters]
    limits = [LoweredLimits(x) for x in networks]
    start = dc.bounds.incumbent
    assert start is not None
    found = best = AcSearch.of(replace(dc, report=report), masters, limits).dispatched(start)
    #: The limits that not even the LP relaxation can keep.
    hopeless: list[set[Place]] = [set() for _ in masters]
    with suppress(Stop):
        for attempt in range(_COMMITMENTS if dc.commitment.any() else 0):
            gap = max(dc.bounds.gap, _GAP if attempt else tolerances.GAP)
            is_cured = all(x >= own.keys() for x, own in zip(hopeless, found.overloads))
            if is_cured and found.search.bounds.upper <= start.cost + gap * abs(start.cost):
                break
            found = _committed(problem, limits, max(gap, _GAP), start if attempt else None)
            hopeless = [set(x.waived) for x in limits]
            if (start := found.search.bounds.incumbent) is None:
                break
            found = found.dispatched(start)
            best = min(best, found, key=lambda x: x.rank)
    if best.search.bounds.incumbent is None:
        problem.clock.check()
        raise Stop("other", _NOT_FOUND)
    best.search.bounds.lower = dc.bounds.lower
    return best


def _committed(
    problem: Problem, limits: list[LoweredLimits], gap: float, earlier: Incumbent | None
) -> AcSearch:
    """Commit the units under the lowered limits. Those that ran `earlier` stay on.

    To stop a unit changes the voltages, and so the limits, which could go on for ever.
    """
    for own in limits:
        own.start_afresh()
    found = AcSearch.of(*problem.search("auto", gap), limits)
    search = found.search
    for base in problem.bases if earlier else ():
        status = base.matrices.columns("Generator-status", base.tables.static("Generator").index)
        status = status[status >= 0]
        search.program.restrict(status, lower=earlier.values[status].round() if earlier else 0)
        search.bounds.stated = search.program.copy()
    with suppress(Stop), problem.clock.at_most(DC_SHARE):
        is_settled = False
        while not is_settled:
            relaxed = search.solve_relaxation().values
            is_settled = not sum(x.give_way(relaxed) for x in found.separators)
        search.bounds.lower = -inf
        METHODS["auto"].strategy(search, found.masters)
    return found


def incurable_notice(overloads: pd.DataFrame, is_stopped: bool) -> str:
    """Return the words that name the branches in a table of `AcSearch.incurable`."""
    overloads = overloads.assign(loading=overloads.flow / overloads.limit)
    worst = overloads.sort_values("loading", ascending=False).drop_duplicates(["component", "name"])
    lines = [
        f"{x.component} {x.name!r} at up to {x.loading:.1%}"
        + ", where reactive flow alone exceeds the rating" * x.kind.startswith("reactive")
        for x in worst.head(_NAMED).itertuples()
    ]
    lines += [f"and {len(worst) - _NAMED} more"] * (len(worst) > _NAMED)
    if is_stopped:
        return f"The run was stopped before it had cleared these AC overloads: {'; '.join(lines)}."
    return (
        "These overloads in AC are incurable, since no lower limit on the active flow has cleared "
        f"them: {'; '.join(lines)}."
    )
