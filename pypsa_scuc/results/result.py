"""The result of one call."""

from dataclasses import dataclass, field
from math import inf, isfinite, nan

import numpy as np
import pandas as pd

from pypsa_scuc.ac import findings
from pypsa_scuc.options import Security
from pypsa_scuc.results.playbook import PLAYBOOK
from pypsa_scuc.results.worst_rows import cut_notice, no_violations

BINDING = ("snapshot", "outage", "component", "name", "flow", "limit", "shadow_price")
SHAPING = ("outage", "size", "snapshots", "binding")
ENFORCED = ("component", "name", "outage", "snapshots")
#: Among a result's `arguments`, this marks a redispatch.
REDISPATCH = "redispatch"
#: In a result's `reason`, this limits the verdict.
OLD_IMPEDANCES = "One pass keeps the impedances from before the expansion."
ITERATIONS = (
    "stage", "master_cost", "objective", "bound", "violations", "worst_violation", "rows_added",
    "seconds",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SecurityResult:
    """What ``n.optimize(security=...)`` found. Printing it gives the verdict.

    Attributes
    ----------
    security : Security
        The criterion and settings of the call.
    snapshots : pandas.Index
        Those that were solved.
    arguments : list of str
        The names of the arguments of ``n.optimize`` that changed the model, and
        ``"redispatch"`` for a redispatch, whose costs are all changes.
    status, condition : str
        What the call returned.
    reason : str
        Why there is no schedule, or what limits this one; else empty.
    secure : bool
        Whether the schedule survives every enforced state on the monitored branches, to
        0.001 MW. It says nothing of `skipped`.
    objective : float
        The cost of the schedule in currency units, NaN without one.
    bound : float
        A proved lower bound on the cost of any secure schedule, or ``-inf``.
    costs : pandas.Series
        The parts that sum to `objective`: ``operation`` (with any investment), ``reserve``, the
        penalties ``reserve_shortfall``, ``unserved_load``, ``surplus``, ``overload`` and
        ``post_outage_shedding``, and ``revenue``, which is negative.
    contingencies : int
        How many contingencies were enforced, and never skipped.
    skipped : pandas.DataFrame
        ``outage`` and ``reason`` for each contingency left out. With planned outages also the
        first ``snapshot`` in which it is, and in how many ``snapshots``.
    binding : pandas.DataFrame
        The limits that drive the cost: ``snapshot``, ``outage`` (empty for the intact grid),
        the ``component`` and ``name`` of the branch or interface, ``flow`` and ``limit`` in MW,
        and ``shadow_price`` per MWh.
    shaping : pandas.DataFrame
        The contingencies that had to be enforced: ``outage``, ``size``, and the number of
        ``snapshots`` with a row and of those in which one is ``binding``.
    enforced : pandas.DataFrame
        The limits that had to be enforced in any round: the branch's ``component`` and ``name``,
        the ``outage``, and in how many ``snapshots``.
    playbook : pandas.DataFrame
        For corrective security, the smallest remedial action after each single outage. A row
        is one ``action`` (``"redispatch"``, ``"open"``, ``"close"``, ``"shed"``, ``"surplus"``,
        ``"curtail"``, or ``"lost"`` for a load at a dead bus) in a ``snapshot`` after an
        ``outage``: the asset's ``component`` and ``name``, its change of ``power`` in MW, and the
        state's worst ``loading_before`` and ``loading_after``, per unit of a branch's emergency
        rating. If any transformer can move, its action is ``"shift"``, and a further column has
        the change of its ``phase_shift`` in degrees.
    violations : pandas.DataFrame
        As from `assess`. If no secure schedule exists, those of the closest one.
    violation_count : int
        How many there are. Of more than 100,000, `violations` has only the worst.
    unserved_energy : float
        The MWh of load that dummy generators or ``unserved_cost`` shed with no outage, weighted
        over any scenarios. It does not make a schedule insecure.
    iterations : pandas.DataFrame
        A row for each round: the ``stage`` of the method, ``master_cost``, the best
        ``objective`` and ``bound`` so far, the number of ``violations``, the ``worst_violation``
        in MW, ``rows_added``, and ``seconds`` since the call began. Some methods add columns.
    route : str
        How the problem was solved, and why. The words are for people, and may change.
    seconds : float
        The duration of the call.
    unrated : int
        How many branches have no rating, so that no flow on them is a violation.
    constant_cost : float
        The ``stand_by_cost`` of the assets that are not committable, such as the constant terms of
        a MATPOWER case. Like PyPSA's, `objective` leaves it out; the printed total has it.
    ac : pandas.DataFrame
        With ``ac=True``, the worst 20,000 findings of the power flows: ``snapshot``, ``outage``,
        the ``kind`` (``"no solution"``, ``"low voltage"``, ``"high voltage"``, or an ``"overload"``
        within the tolerance), ``component``, ``name``, ``value`` and ``limit`` per unit, and the
        idle unit that a voltage would be ``cured_by``.
    ac_unsolved, ac_voltages : int
        How many states have no AC solution, and how many voltages are out of band in all states.
    """

    security: Security
    snapshots: pd.Index = field(default_factory=lambda: pd.Index([]))
    arguments: list[str] = field(default_factory=list)
    status: str
    condition: str
    reason: str = ""
    secure: bool = False
    objective: float = nan
    bound: float = -inf
    costs: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    contingencies: int = 0
    skipped: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["outage", "reason"])
    )
    binding: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=BINDING))
    shaping: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=SHAPING))
    playbook: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=PLAYBOOK))
    violations: pd.DataFrame = field(default_factory=no_violations)
    iterations: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=ITERATIONS))
    seconds: float = 0.0
    unrated: int = 0
    constant_cost: float = 0.0
    enforced: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=ENFORCED))
    violation_count: int = 0
    unserved_energy: float = 0.0
    route: str = ""
    ac: pd.DataFrame = field(default_factory=findings.no_violations)
    ac_unsolved: int = 0
    ac_voltages: int = 0

    @property
    def gap(self) -> float:
        """(objective - bound) / max(abs(objective), 1); infinite without a schedule or a bound."""
        if not isfinite(self.objective):
            return inf
        return (self.objective - self.bound) / max(abs(self.objective), 1)

    @property
    def verdict(self) -> str:
        """One of "Secure", "NOT secure" and "No schedule"."""
        return "Secure" if self.secure else "NOT secure" if self.status == "ok" else "No schedule"

    def __repr__(self) -> str:
        counts = coverage(self.contingencies, len(self.skipped), self.unrated)
        lines = [f"{headline(self)} ({self.condition}): {counts}."]
        if self.status == "ok":
            proof = f"bound {self.bound:,.2f}, gap {self.gap:.3%}"
            lines.append(
                f"{'Redispatch cost' if REDISPATCH in self.arguments else 'Cost'} "
                f"{self.objective:,.2f}, {proof if isfinite(self.bound) else 'no proved bound'}; "
                f"{len(self.snapshots)} snapshot{'s' * (len(self.snapshots) != 1)} in "
                f"{self.seconds:.1f} s."
            )
            lines += filter(None, [total_cost(self)])
        if len(parts := self.costs[self.costs.abs() > 0.005]) > 1:
            lines.append(", ".join(f"{kind} {x:,.2f}" for kind, x in parts.items()) + ".")
        lines += filter(None, [ac_verdict(self)])
        lines += [self.reason] if self.reason else []
        lines += describe(self.violations, self.violation_count)
        if self.condition == "infeasible":
            lines += _remedies(self.violations)
        return "\n".join(lines)


def headline(result: SecurityResult) -> str:
    """Return the verdict with what it relies on, and with the load that is not served."""
    words = result.verdict + reliance(result.security, result.contingencies) * result.secure
    if OLD_IMPEDANCES in result.reason:
        words += " only at the impedances from before the expansion"
    if energy := result.unserved_energy:
        amount = f"{energy:,.0f}" if energy >= 10 else f"{energy:.2g}"
        words += f", {'but' if result.secure else 'and'} {amount} MWh unserved"
    return words


def ac_verdict(result: SecurityResult) -> str:
    """Return a sentence on what the AC power flows have found, if the run had any."""
    if not (result.security.ac and result.status == "ok"):
        return ""
    unsolved, voltages = result.ac_unsolved, result.ac_voltages
    overloads = f"no {'solved ' * bool(unsolved)}state is overloaded by more than 0.5%"
    if not result.secure:
        overloads = f"{result.violation_count:,} overloads remain"
    return (
        f"In AC {overloads}; "
        f"{unsolved:,} state{' does' if unsolved == 1 else 's do'} not converge, and "
        f"{voltages:,} voltage{' is' if voltages == 1 else 's are'} out of band."
    )


def _remedies(violations: pd.DataFrame) -> list[str]:
    """Name the prices that would allow these violations."""
    is_overload = violations.kind.str.endswith("overload")
    lines = []
    if (~is_overload & (violations.outage != "")).any():
        lines.append("Security(shed_cost=...) would put a price on imbalances after an outage.")
    if is_overload.any():
        lines.append("Security(overload_cost=...) would put a price on overloads.")
    return lines


def reliance(security: Security, enforced: int) -> str:
    """Return the words that say what a secure verdict relies on."""
    if not enforced:
        return " in the intact grid only"
    if security.mode == "preventive":
        return ""
    used = ["redispatch"] + ["switching"] * bool(security.switching)
    return " with " + " and ".join(used + ["shedding"] * bool(np.any(security.shed_limit)))


def coverage(enforced: int, skipped: int, unrated: int) -> str:
    """Return the words that go beside every verdict."""
    words = (
        f"{enforced:,} contingenc{'y' if enforced == 1 else 'ies'} enforced, {skipped:,} skipped"
    )
    if unrated:
        words += f"; {unrated:,} {'branch has' if unrated == 1 else 'branches have'} no rating"
    return words


def total_cost(result: SecurityResult) -> str:
    """Return a sentence on the cost with its constant terms, if there are any."""
    constant = result.constant_cost
    if not constant or REDISPATCH in result.arguments:
        return ""
    total = result.objective + constant
    return f"With the constant costs of {constant:,.2f} the total is {total:,.2f}."


def describe(violations: pd.DataFrame, count: int, most: int = 5) -> list[str]:
    """Return a line for each of the worst of `count` violations."""
    lines = []
    for row in violations.head(most).itertuples():
        state = f"after the outage of {row.outage}" if row.outage else "with no outage"
        is_area = row.component == "Bus" and not row.outage
        place = "in the sub-network of" if is_area else "at"
        where = f" {place} {row.component} {row.name}" if row.name else ""
        unit = "MVA" if "AC" in row.kind else "MW"
        lines.append(f"  {row.snapshot}, {state}: {row.kind} of {row.violation:,.3f} {unit}{where}")
    if count > most:
        lines.append(f"  and {count - len(lines):,} more")
    return [*lines, *filter(None, [cut_notice(len(violations), count)])]
