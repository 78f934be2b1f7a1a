"""The numbers that were tuned for speed. None of them changes what is secure or what is proved.

Tests and benchmarks pass their own to any call that solves, as ``_tuning=Tuning(...)``. The
parameters of the published methods, and the batch sizes that bound the memory of screening, stay
in their modules.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The defaults come from the cases of the benchmark."""

    # The plan. `run/plan.py` shows how each of these is used.

    #: In assets times snapshots: the most that is solved as one model, and the most in a chunk.
    largest_whole: float = 1_000_000
    chunk_size: float = 250_000
    #: The rows from which a commitment LP is sifted.
    sifting_rows: float = 100_000
    #: A smaller one is too if the merit order loads so many branches to this share of a rating.
    sifting_branches: float = 10
    high_loading: float = 0.7
    #: The columns from which a pure LP gets a working set or the interior point method.
    large_lp_columns: float = 20_000
    #: With more rows, presolve takes too much memory even for a fixed commitment.
    presolved_rows: float = 500_000
    #: With fewer, a column for each bus costs more than the shorter rows save.
    assets_to_a_bus: float = 4
    #: With no more statuses, one MILP rounds the LP sooner than a dive does.
    few_statuses: float = 3000
    #: From this gap on, a dive comes before the cuts, since it mostly closes the gap.
    wide_gap: float = 0.005
    #: The columns from which a corrective search starts from a preventive one, and that one's gap.
    preventive_columns: float = 20_000
    preventive_gap: float = 0.05
    uses_second_core: bool = True
    merges_levels: bool = True
    #: The names of steps to leave out.
    without_steps: tuple[str, ...] = ()

    # The rounds of screening

    #: The most rows that a snapshot gets in each round. The last figure holds from then on.
    rows_by_round: tuple[int, ...] = (4, 4, 8, 16, 32)
    rows_by_round_of_large_lps: tuple[int, ...] = (64,)
    #: The intact grid is limited before any outage is screened if, in the mean snapshot, more
    #: than so many branches carry twice their rating.
    far_overloaded_branches: float = 4
    #: It also is if screening would otherwise have to list more overloads than this.
    most_overloads: float = 10_000_000
    #: Corrective screening leaves a snapshot after so many failed states of one size.
    failures_at_once: int = 30
    #: With so many critical states, those that have failed last get rounds of their own.
    many_critical_states: float = 500
    #: A failure that moves on in time gets cuts for so many snapshots before and after it.
    reach_of_cuts: int = 12
    #: A chunk hands a limit to the next if it binds in this share of its snapshots.
    often_binding: float = 0.05
    #: The rounds of a commitment LP end at one that adds only this share of new rows.
    last_rows: float = 0.001
    #: The relative gap of an LP that is solved only to find rows.
    rough_gap: float = 1e-3

    # The step `barrier`. Its gaps are relative duality gaps.

    #: It runs if the merit order loads at least so many branches to this multiple of their limit,
    #: intact or after an outage, in the mean of a sample of so many snapshots.
    congested_branches: float = 3
    congested_loading: float = 3
    congestion_sample: int = 7
    #: It gives up if an iteration takes more multiplications than this for each column.
    most_barrier_work: float = 1e6
    barrier_threads: int = 4
    #: It ends at this gap, or if so many iterations have not halved the gap.
    barrier_gap: float = 1e-4
    barrier_patience: int = 30
    #: A point with a wider gap is of no use to the simplex method.
    useful_barrier_gap: float = 1e-2
    #: A row enters at this share of its limit, and so many in each snapshot and iteration.
    entering_share: float = 0.85
    entering_at_once: int = 30
    #: It leaves below this share, but only between these gaps. Sooner, the flows would swing.
    leaving_share: float = 0.5
    gaps_to_drop_rows: tuple[float, float] = (1e-3, 0.05)
    #: Down to this gap each branch is screened only after so many outages, which shift most to it.
    gap_to_screen_exactly: float = 1e-2
    likely_outages: int = 16
    #: The master gets the limits that are within this share of binding.
    nearly_binding: float = 0.1
    #: The crossover frees the columns with a greater `Estimate.freedom`.
    least_freedom: float = 1e-4
    #: A horizon of more than two windows of so many snapshots is first crossed over in those.
    crossover_window: int = 24

    # Large LPs

    #: An LP with more columns leaves the generators' rows out of ``n.model``, to save memory.
    huge_lp_columns: float = 1_000_000
    #: Independent parts of an LP are solved together, up to about so many rows and columns.
    part_size: int = 4000
    #: So many parts of the blocks keep their solver in memory, at about 3 MB each.
    live_parts: int = 200
    #: A row with more entries couples the blocks.
    longest_block_row: int = 100
    #: Sifting gives up if one block has more than this share of the columns.
    largest_block: float = 0.02
    #: Before its first LP, it adjusts the prices of the balances so many times.
    first_price_steps: int = 8
    #: A price may first move by this share of a typical one, or by this multiple of the share of
    #: the columns that a pass frees, if that is less.
    first_price_step: float = 0.3
    step_by_freed_share: float = 7.5
    #: That step grows by this factor in each pass in which its row is still missed.
    step_growth: float = 3
    #: While screening still adds rows, it gets the point after so many passes.
    passes_to_find_rows: float = 2
    #: MW. A row with more room and no price is left out of a pass.
    sifting_room: float = 100
    #: A pass uses steepest edge pricing if at least this share of its rows couple the blocks.
    many_coupling_rows: float = 0.03
    #: One pass of sifting frees at most this share of the columns, or so many if that is more.
    freed_share: float = 0.02
    least_freed: float = 1500
    #: Sifting holds a column again after so many passes without a move.
    unmoved_passes: int = 2
    #: After so many passes freed columns stay free, which rules out cycles.
    narrow_passes: int = 15
    #: Fewer columns for load shedding in a balance row do not slow the solver down.
    fewest_inactive: float = 30
    #: The inactive columns of one balance row that become active at once.
    priced_in_at_once: int = 12
    #: Relative to a typical cost: the noise that breaks ties, and the reduced cost of a column
    #: that is in the working set from the start.
    perturbation: float = 1e-5
    near_margin: float = 0.05
    #: An inequality is in the working set if it is within this share of its limit.
    near_limit: float = 0.2
    #: Where a working set has no solution, columns this many times as far from the margin join.
    margin_widening: float = 8
    #: If the failed part has fewer columns, all columns in its rows join at once.
    small_part: int = 10_000
    #: The primal simplex method counts as stalled after so many pivots, and so many for each row.
    primal_pivots: int = 2000
    primal_pivots_a_row: float = 0.1
    #: After interior point, the simplex method goes on if at most this share of the rows is new.
    few_new_rows: float = 0.002

    # The neighbourhood, which is the small LP of the dives, of RINS and of strong branching

    #: It frees the columns of the units that would move if all prices changed by this share.
    price_change_in_dives: float = 0.01
    price_change_in_milps: float = 0.03
    #: A dive holds any other column whose reduced cost is this share of a typical price.
    margin_in_dives: float = 0.5
    #: A term in a row on a flow is left out, and priced, if it cannot move the flow by so many MW.
    least_term: float = 0.25
    #: So are the smallest of the others, down to so many terms for each column.
    terms_to_a_column: float = 20
    #: To miss a row costs a dive at least so many typical prices.
    least_penalty: float = 200
    #: When the small LP is widened, so many more units may change their statuses.
    units_freed_at_once: int = 10

    # The steps

    #: The first schedule is rounded from the LP once a round adds only this share of new rows,
    #: or once the rounds have taken this share of the time that was left.
    settled_rows: float = 0.05
    time_for_rounds: float = 0.4
    #: An LP that is not sifted waits for a better schedule, unless this share of the time is gone.
    time_before_schedule: float = 0.1
    #: It turns on the statuses above the first of these values that leaves a dispatch.
    first_thresholds: tuple[float, ...] = (0.1, 0.5)
    #: If so many rounds have raised the cost by this share, it dives with the care for such a gap.
    rounds_before_schedule: int = 5
    first_gap: float = 0.1
    #: Another round of cuts follows if the last has raised the bound by this share of the gap.
    least_gain_of_cuts: float = 0.25
    rounding_attempts: int = 4
    #: A dive rounds more units at once while each costs less than this share of the gap.
    cheap_rounding: float = 0.02
    #: It never rounds more than this share of the units in doubt at once.
    rounded_at_once: float = 0.25
    #: After a rise by this share, it widens its LP up to so many times.
    noticeable_rise: float = 0.2
    widenings_in_a_row: int = 3
    #: If one rounding costs that much, it tries to switch one of so many other units instead.
    remedies: int = 4
    #: It does so at most so often, which rules out cycles.
    most_remedies: int = 10
    #: MW by which the terms left out may move a flow: during a dive, and at its end.
    drift: float = 5.0
    final_drift: float = 0.1
    final_corrections: int = 8
    #: A later dive first frees so many units, and weighs each at random from this share to 1.
    dive_units: int = 25
    least_dive_weight: float = 0.3
    dives_without_gain: int = 8
    #: RINS frees up to so many statuses. If more differ, it frees those of so many units.
    rins_statuses: int = 400
    rins_units: int = 20
    #: The gap of its MILP, as a share of the gap asked for.
    rins_gap: float = 0.05
    #: Its most nodes. Unlike seconds, they keep a run repeatable.
    rins_nodes: int = 30
    #: Branching goes on while its pace would close the gap within so many branchings.
    branchings: int = 6
    #: Each leaf keeps a whole point in memory.
    most_leaves: int = 64
    #: A leaf's LP may stop this share of the gap short of its optimum.
    leaf_gap: float = 0.02
    #: Strong branching tries so many units, each in the middle of so many snapshots in doubt.
    branching_candidates: int = 10
    branching_span: int = 7
    #: It scores a status by its cheaper branch, plus this share of the dearer one.
    weight_of_dearer_branch: float = 0.02
    #: With so few integers and a start, HiGHS's own heuristics take longer than its whole tree.
    few_integers: int = 1500
    #: Seconds before other steps start beside a MILP. One that ends sooner is left alone.
    head_start: float = 1.0
