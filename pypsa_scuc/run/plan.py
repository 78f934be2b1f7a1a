"""The plan: from a problem's shape to the route that solves it. Nothing is solved here.

`plan_chunks` runs before any model is built, and `plan` then once for each model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

from pypsa_scuc.messages import listing, refuse
from pypsa_scuc.methods import auto
from pypsa_scuc.route import LpMethod, Route
from pypsa_scuc.solvers.settings import SolverSettings
from pypsa_scuc.tuning import Tuning


@dataclass(frozen=True, kw_only=True)
class Shape:
    """What the plan knows of a model and of the call."""

    columns: int
    #: Without the limits of single columns, and before any row on a flow.
    rows: int
    integers: int = 0
    #: The statuses of the units whose rows are ours, which are those that a dive can round.
    statuses: int = 0
    #: In the mean snapshot of the merit order, the branches above `Tuning.high_loading`.
    loaded_branches: float = 0.0
    #: The mean number of columns that inject at a bus, over the buses that have any.
    assets_to_a_bus: float = 1.0
    is_quadratic: bool = False
    has_flow_variables: bool = False
    has_extendable_assets: bool = False
    has_prohibited_zones: bool = False
    has_switching: bool = False
    outages: int = 1
    #: Whether some outage needs an action under any schedule, as that of a generator does.
    may_upset_balance: bool = False
    #: False in a search for the least violation.
    has_costs: bool = True
    method: str = "auto"
    mode: str = "preventive"
    gap: float = 0.0
    solver: SolverSettings = SolverSettings()  # noqa: RUF009


def plan_chunks(
    snapshots: int,
    assets: int,
    has_checkpoint: bool,
    couplings: Callable[[], list[str]],
    tuning: Tuning,
) -> tuple[int, str]:
    """Return the number of chunks, or 0 for one model, and why that is if the horizon is long.

    `assets` counts generators, links and processes. `couplings` names what joins the snapshots.
    Finding that out takes time, so it is only asked of a long horizon.
    """
    size = snapshots * max(assets, 1)
    if size <= tuning.largest_whole and not has_checkpoint:
        return 0, ""
    if joined_by := couplings():
        return 0, f"One model, since the snapshots are joined by {listing(joined_by)}."
    # An even number keeps two workers busy to the end.
    count = max(min(2 * ceil(size / tuning.chunk_size / 2), snapshots), 1)
    return count, f"{count} chunks, since nothing joins the {snapshots:,} snapshots."


def plan(shape: Shape, tuning: Tuning) -> Route:
    """Choose the route of one model."""
    unknown = set(tuning.without_steps) - {*auto.WITH_DIVES, *auto.WITH_BARRIER}
    refuse(sorted(unknown), "There are no such steps", "Take the names in methods/auto.py.")
    if shape.method != "auto":
        reason = f"The loop of method={shape.method!r}, as asked for."
        return Route(tuning, (reason,))
    lp_method, lp_reason = _lp_method(shape, tuning)
    is_large_lp = lp_method in ("working set", "interior point")
    is_linear_highs = shape.solver.name == "highs" and not (shape.is_quadratic and shape.has_costs)
    dives, steps_reason = _dives(shape, tuning)
    steps: tuple[str, ...] = auto.WITH_DIVES if dives else auto.WITH_ROUNDING
    if lp_method == "working set":
        steps = auto.WITH_BARRIER
    if dives and shape.gap >= tuning.wide_gap:
        # One dive mostly closes such a gap, and spares the rounds of cuts.
        cuts = steps.index("mir_cuts")
        steps = (*steps[:cuts], "diving", *steps[cuts:])
    steps = tuple(x for x in steps if x not in tuning.without_steps)
    reasons = [lp_reason, f"Steps: {', '.join(steps)}, since {steps_reason}."]
    is_large_corrective = shape.mode == "corrective" and shape.columns >= tuning.preventive_columns
    starts_preventive = is_large_corrective and shape.outages > 0 and not shape.may_upset_balance
    if starts_preventive:
        reasons.append("A preventive schedule comes first, since no outage needs an action.")
    return Route(
        tuning=tuning,
        reasons=tuple(reasons),
        starts_preventive=starts_preventive,
        lp_method=lp_method,
        steps=steps,
        uses_second_core=dives and tuning.uses_second_core and shape.solver.threads > 1,
        has_blocks=dives or lp_method == "sifting",
        presolves_dispatch=lp_method == "sifting" and shape.rows <= tuning.presolved_rows,
        has_inactive_columns=is_linear_highs and not (is_large_lp or shape.has_flow_variables),
        has_bus_injections=(
            lp_method == "working set" and shape.assets_to_a_bus >= tuning.assets_to_a_bus
        ),
        merges_levels=lp_method == "working set" and tuning.merges_levels,
        # The working set leaves out the rows that stay slack, so many of them do no harm.
        rows_by_round=tuning.rows_by_round_of_large_lps if is_large_lp else tuning.rows_by_round,
    )


def _lp_method(shape: Shape, tuning: Tuning) -> tuple[LpMethod, str]:
    """Choose how the LPs are solved, and say why."""
    asked_for = shape.solver.options.get("solver", "choose")
    size = f"{shape.rows:,} rows and {shape.columns:,} columns"
    whole = "Whole LPs, since"
    if shape.solver.name != "highs" or shape.is_quadratic:
        return "simplex", f"{whole} the other ways need HiGHS and linear costs."
    if not shape.has_costs:
        return "simplex", f"{whole} the other ways need costs."
    if shape.mode != "preventive" and (shape.integers or shape.has_switching):
        return "simplex", f"{whole} corrective security has whole-number choices here."
    if shape.integers and shape.rows >= tuning.sifting_rows:
        return "sifting", f"LPs by sifting, since the model has commitment, {size}."
    if shape.integers and shape.loaded_branches >= tuning.sifting_branches:
        loaded = f"{shape.loaded_branches:.0f} branches above {tuning.high_loading:.0%}"
        return "sifting", f"LPs by sifting, since the merit order loads {loaded}."
    if shape.integers or shape.columns < tuning.large_lp_columns:
        return "simplex", f"{whole} the model has only {size}."
    if shape.solver.is_highs_interior_point:
        return "interior point", "LPs by interior point, as asked for."
    if asked_for == "choose" and shape.has_flow_variables and shape.has_extendable_assets:
        return "interior point", f"LPs by interior point, since they build capacity, with {size}."
    if asked_for not in ("choose", "simplex"):
        return "simplex", f"{whole} solver={asked_for!r} is asked for."
    # With many rows to a column, as in linearised commitment, few columns could be held.
    if shape.has_flow_variables or shape.has_extendable_assets or shape.rows > shape.columns:
        return "simplex", f"{whole} flows, capacities or many rows leave few columns to hold."
    return "working set", f"LPs on a working set, since the model is a dispatch with {size}."


def _dives(shape: Shape, tuning: Tuning) -> tuple[bool, str]:
    """Tell whether schedules come from dives, and why."""
    if not shape.integers:
        return False, "the model starts without integers"
    if shape.mode != "preventive" or shape.has_prohibited_zones or shape.solver.name != "highs":
        return False, "dives need preventive security, HiGHS, and no prohibited zones"
    dives = shape.statuses > tuning.few_statuses
    return dives, f"the model has {'' if dives else 'only '}{shape.statuses:,} statuses to round"
