"""How a problem is solved. `run/plan.py` chooses it, and no choice changes what is proved."""

from dataclasses import dataclass
from typing import Literal

from pypsa_scuc.tuning import Tuning

LpMethod = Literal["simplex", "sifting", "working set", "interior point"]


@dataclass(frozen=True)
class Route:
    """The plan's choices for one model."""

    tuning: Tuning
    #: A sentence on each choice, for ``result.route``.
    reasons: tuple[str, ...] = ()
    lp_method: LpMethod = "simplex"
    #: The names of files in `search/steps/`. A published method has a loop of its own instead.
    steps: tuple[str, ...] = ()
    #: Whether a corrective search starts from a schedule that needs no remedial action.
    starts_preventive: bool = False
    #: Whether other steps take turns on a second core while a MILP runs.
    uses_second_core: bool = False
    #: Whether the program is split into blocks, one for each unit, to sift it or to dive.
    has_blocks: bool = False
    #: Whether an LP with fixed commitment is presolved and solved whole, and not sifted.
    presolves_dispatch: bool = False
    #: Whether load shedding at many buses stays out of the solver until it pays.
    has_inactive_columns: bool = False
    #: Whether the rows on flows have one column for each bus, in place of one for each asset.
    has_bus_injections: bool = False
    #: Whether storage whose level cannot reach a bound has one row for all snapshots.
    merges_levels: bool = False
    #: The most rows that a snapshot gets in each round. The last figure holds from then on.
    rows_by_round: tuple[int, ...] = ()
