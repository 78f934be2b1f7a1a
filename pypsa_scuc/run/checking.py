"""The last step before "ok": the written schedule, checked against the user's network."""

from dataclasses import replace

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.model.edits import Edits
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.validating import penalties_after_outages
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.validation import Terms, Validator, cost_tolerance, with_cost_error


class InvalidSchedule(Exception):
    """The schedule breaks rules that the network's tables state."""

    def __init__(self, broken: pd.DataFrame) -> None:
        worst = broken.iloc[0]
        asset = f" for {worst.component} {worst['name']!r}" if worst.component else ""
        when = "" if worst.snapshot is None else f" in snapshot {worst.snapshot}"
        others = [x for x in broken.rule.unique() if x != worst.rule]
        super().__init__(
            f"The schedule breaks the rule {worst.rule!r}{asset}{when} by {worst.violation:.4g}"
            + "".join(f", and {x!r}" for x in others)
            + "."
        )


def checked(
    work: pypsa.Network,
    earlier: pypsa.Network,
    arguments: Arguments,
    edits: Edits,
    result: SecurityResult,
    penalty: float,
    pieces: list[pd.Index] | None = None,
) -> SecurityResult:
    """Return the result with the cost that the tables give, or raise `InvalidSchedule`.

    `earlier` has the results that the first snapshot starts from. `penalty` is the cost that
    arises after outages, which no table holds. `pieces` are judged in turn, to save memory.
    Where the user has rewritten PyPSA's model, the tables no longer say what must hold.
    """
    terms = Terms(
        is_multi_period=bool(arguments.model.get("multi_investment_periods")),
        is_linearized=bool(arguments.model.get("linearized_unit_commitment")),
        has_soft_limits=result.security.overload_cost is not None,
        earlier=earlier,
    )
    rewritten = {name.split("-")[0] for name in edits.names}
    has_own_costs = edits.objective or edits.names or arguments.model.get("piecewise_options")
    cost = result.objective if has_own_costs else penalty - compat.objective_of(work)[1]
    size = abs(result.objective)
    unserved = 0.0
    for snapshots in pieces or [result.snapshots]:
        validator = Validator(work, snapshots, terms)
        broken = validator.broken_rules()
        is_physics = broken.rule.isin(["flow", "rating", "angle"])
        broken = broken[is_physics | ~broken.component.isin(rewritten)]
        if len(broken):
            raise InvalidSchedule(broken)
        cost += 0 if has_own_costs else validator.cost()
        size += validator.cost_before()
        unserved += validator.unserved_energy()
    result = replace(result, unserved_energy=unserved)
    tolerance = cost_tolerance(size)
    if cost > result.objective + tolerance or cost < result.bound - tolerance:
        raise InvalidSchedule(with_cost_error(broken, cost - result.objective))
    if not cost < result.objective - tolerance:
        return result
    # A solver that stops early may leave a cost variable above its curve.
    costs = result.costs.copy()
    costs["operation"] += cost - result.objective
    compat.set_objective(work, cost)
    return replace(result, objective=cost, bound=min(result.bound, cost), costs=costs)


def checked_as_a_whole(
    joined: pypsa.Network,
    result: SecurityResult,
    arguments: Arguments,
    edits: Edits,
    pieces: list[pd.Index],
) -> SecurityResult:
    """Check a schedule that was joined from windows or chunks; return no schedule if it fails."""
    penalty = penalties_after_outages(result)
    try:
        return checked(joined, joined, arguments, edits, result, penalty, pieces)
    except InvalidSchedule as error:
        return SecurityResult(
            security=result.security,
            snapshots=result.snapshots,
            status="warning",
            condition="other",
            reason=f"Each part has a schedule, but they do not join. {error} If they come from a "
            "checkpoint, use an empty folder, and else solve the horizon at once.",
            contingencies=result.contingencies,
            skipped=result.skipped,
        )
