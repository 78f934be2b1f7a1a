"""Shorthands for the tests."""

import warnings

import pypsa
import pytest

from pypsa_scuc import SecurityWarning
from pypsa_scuc.tuning import Tuning

NEW_PYPSA = tuple(map(int, pypsa.__version__.split(".")[:2])) >= (1, 4)
needs_new_pypsa = pytest.mark.needs_new_pypsa
#: Lets the smallest network take the routes that are meant for large ones.
AS_IF_LARGE = Tuning(
    largest_whole=0,
    chunk_size=12,
    sifting_rows=0,
    large_lp_columns=0,
    congested_branches=0,
    crossover_window=1,
    huge_lp_columns=0,
    assets_to_a_bus=1,
    few_statuses=0,
    preventive_columns=0,
    many_critical_states=0,
    part_size=10,
    live_parts=1,
    small_part=12,
    longest_block_row=6,
    largest_block=0.9,
    freed_share=0.5,
    least_freed=0,
)


def secure(n, *snapshots, arguments=None, tuning=None, **options):
    """Solve exactly, allowing the warning about skipped contingencies, and return the result."""
    arguments = (arguments or {}) | ({"_tuning": tuning} if tuning else {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some contingencies", SecurityWarning)
        returned = n.optimize(*snapshots, security={"gap": 1e-7} | options, **arguments)
    result = n.security.result
    assert returned == (result.status, result.condition)
    return result


def assess(n, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dispatch of", SecurityWarning)
        warnings.filterwarnings("ignore", "Some contingencies", SecurityWarning)
        return n.security.assess(options)


def plain(n, *snapshots, **arguments):
    """Solve a copy with PyPSA alone."""
    n = n.copy()
    options = {"output_flag": False, "mip_rel_gap": 1e-9}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        n.optimize(*snapshots, solver_options=options, include_objective_constant=True, **arguments)
    if n.is_solved:
        n.model.solver_model = None
    return n


def agrees(result, optimum):
    """Assert that a result is the oracle's: the same optimum, or infeasible like it."""
    if optimum is None:
        assert (result.status, result.condition) == ("warning", "infeasible")
    else:
        assert (result.status, result.condition) == ("ok", "optimal")
        assert result.objective == pytest.approx(optimum, rel=2e-6, abs=1e-2)
        assert result.bound <= optimum + 2e-6 * abs(optimum) + 1e-2
