"""Plain calls of HiGHS: an instance, a model, a run and how it ended."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Bools, Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.settings import SolverSettings

_Status = highspy.HighsModelStatus
_CONDITIONS = {
    _Status.kOptimal: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _Status.kTimeLimit: "time_limit",
    _Status.kInterrupt: "time_limit",
    _Status.kIterationLimit: "iteration_limit",
    _Status.kSolutionLimit: "terminated_by_limit",
    _Status.kObjectiveBound: "terminated_by_limit",
    _Status.kObjectiveTarget: "terminated_by_limit",
    _Status.kMemoryLimit: "resource_interrupt",
    _Status.kUnknown: "unknown",
}
#: HiGHS's option for the pricing of the dual simplex method, and two of its values.
PRICING = "simplex_dual_edge_weight_strategy"
DEVEX = 1
STEEPEST_EDGE = 2
#: Presolve finds little in our rows, and Devex pricing need not start anew after added rows.
LP_DEFAULTS: dict[str, Any] = {"presolve": "off", PRICING: DEVEX}
#: The conditions that say nothing about the program.
INCONCLUSIVE = ("unknown", "internal_solver_error")
#: Further attempts at an LP, each from scratch: as it is, presolved and scaled otherwise, by the
#: primal simplex method, and by the interior point method.
RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "on", "simplex_scale_strategy": 4},
    {"solver": "simplex", "simplex_strategy": 4},
    {"presolve": "on", "solver": "ipx", "run_crossover": "on"},
)
#: HiGHS drops smaller coefficients. With more, distant injections add up to overloads.
SMALLEST_COEFFICIENT = 1e-12
#: Far longer than the hundred pivots between two callbacks take.
_STALL_SECONDS = 10.0
_STALL_SECONDS_PER_ENTRY = 1e-5


class NoOptimum(Exception):
    """An LP has not been solved. The argument, if any, is its termination condition."""


def new_highs(settings: SolverSettings | None = None, **defaults: Any) -> highspy.Highs:
    """Return a quiet instance with the user's options, which win over `defaults`."""
    settings = settings or SolverSettings()
    given = dict(settings.options)
    if settings.handover.get("log_fn"):
        given["log_file"] = str(settings.handover["log_fn"])
    shown = settings.log or bool(given.get("log_to_console", given.get("output_flag")))
    own = {"output_flag": shown or "log_file" in given, "log_to_console": shown}
    highs = highspy.Highs()
    for name, value in (own | defaults | given).items():
        if (
            not np.isscalar(value)
            or highs.setOptionValue(name, value) == highspy.HighsStatus.kError
        ):
            raise ValueError(
                f"HiGHS does not accept the option {name}={value!r}. Check solver_options and "
                "the keywords of n.optimize."
            )
    highs.setOptionValue("small_matrix_value", SMALLEST_COEFFICIENT)
    return highs


def has_hipo() -> bool:
    """Tell whether HiGHS has the extras that its interior point method HiPO needs."""
    return bool(new_highs().setOptionValue("solver", "hipo") != highspy.HighsStatus.kError)


def new_lp(settings: SolverSettings, clock: Clock, **defaults: Any) -> highspy.Highs:
    """Return an instance for LPs that stops with the clock."""
    highs = new_highs(settings, **LP_DEFAULTS | defaults)
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.subscribe(lambda event: event.interrupt(not clock.remaining))
    return highs


def load(
    highs: highspy.Highs,
    cost: Floats,
    bounds: tuple[Floats, Floats],
    matrix: sp.csr_array | Floats,
    row_bounds: tuple[Floats, Floats],
    integer: Bools | None = None,
) -> None:
    """Replace the model in a HiGHS instance."""
    kinds = np.zeros(len(cost), np.int32) if integer is None else integer.astype(np.int32)
    entries = entries_of(matrix)
    sizes = len(cost), matrix.shape[0], len(entries[2])
    layout = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    accept(highs.passModel(*sizes, *layout, 0.0, cost, *bounds, *row_bounds, *entries, kinds))


def condition_of(highs: highspy.Highs) -> str:
    """Return linopy's name for the way that the last solve ended."""
    return _CONDITIONS.get(highs.getModelStatus(), "internal_solver_error")


def run_here(highs: highspy.Highs) -> None:
    """Solve in the calling thread."""
    not_started = (_Status.kNotset, highs.getModelStatus())
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() in not_started:
        # The thread's scheduler is left from an earlier solve with another number of threads.
        highs.resetThreadScheduler(True)
        highs.run()


def optimum_of(highs: highspy.Highs) -> tuple[Floats, Floats]:
    """Solve an LP and return its values and duals, or raise `NoOptimum`.

    HiGHS can go round for ever without a pivot, and then calls nobody back. Only its own time
    limit ends that. So the limit is kept a little ahead for as long as there are iterations.
    """
    patience = _STALL_SECONDS + _STALL_SECONDS_PER_ENTRY * highs.getNumNz()

    def postpone(*_: object) -> None:
        highs.setOptionValue("time_limit", highs.getRunTime() + patience)

    postpone()
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.subscribe(postpone)
    run_here(highs)
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.unsubscribe(postpone)
    if (condition := condition_of(highs)) != "optimal":
        raise NoOptimum(condition)
    found = highs.getSolution()
    return np.array(found.col_value), np.array(found.row_dual)


def run_until_conclusive(highs: highspy.Highs, retries: Sequence[dict[str, Any]] = RETRIES) -> str:
    """Solve an LP, and again with other options while that says nothing; return the condition."""
    run_here(highs)
    condition = condition_of(highs)
    for options in retries:
        if condition not in INCONCLUSIVE:
            break
        before = {name: highs.getOptionValue(name)[1] for name in options}
        highs.clearSolver()
        for name, value in options.items():
            highs.setOptionValue(name, value)
        run_here(highs)
        condition = condition_of(highs)
        for name, value in before.items():
            highs.setOptionValue(name, value)
    return condition


@contextmanager
def releasing_scheduler() -> Iterator[None]:
    """Free HiGHS's scheduler of this thread afterwards. On Windows its end can else deadlock."""
    try:
        yield
    finally:
        if threading.current_thread() is not threading.main_thread():
            highspy.Highs.resetThreadScheduler(False)


def entries_of(matrix: sp.sparray | Floats) -> tuple[Ints, Ints, Floats]:
    """Return the starts, indices and values of a compressed matrix, or of a dense one's rows."""
    if not isinstance(matrix, np.ndarray):
        return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    # For a small LP, scipy's constructors would take longer than the solve.
    row, column = np.nonzero(np.abs(matrix) > tolerances.NOISE)
    starts = np.searchsorted(row, np.arange(len(matrix) + 1))
    return starts.astype(np.int32), column.astype(np.int32), matrix[row, column]


def accept(status: highspy.HighsStatus) -> None:
    """Raise if HiGHS has rejected a change of its model."""
    if status == highspy.HighsStatus.kError:
        raise ValueError(
            "HiGHS rejects the model, most likely for an infinite or huge coefficient. Check for "
            "costs, efficiencies or capacities of committable units above 1e15."
        )
