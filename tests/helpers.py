"""Shorthands for the tests."""

import warnings
from contextlib import contextmanager

import pypsa
import pytest

from pypsa_scuc import SecurityWarning

NEW_PYPSA = tuple(map(int, pypsa.__version__.split(".")[:2])) >= (1, 4)
needs_new_pypsa = pytest.mark.needs_new_pypsa


def secure(n, *snapshots, arguments=None, **options):
    """Solve exactly, allowing the warning about skipped contingencies, and return the result."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some contingencies", SecurityWarning)
        returned = n.optimize(*snapshots, security={"gap": 1e-7} | options, **(arguments or {}))
    result = n.security.result
    assert returned == (result.status, result.condition)
    return result


@contextmanager
def as_if_large(chunk=12):
    """Let the smallest network take the ways that are meant for large LPs."""
    sizes = {
        "methods.auto.FEW_STATUSES": 0,
        "search.steps.windows.LARGE": 0,
        "search.steps.windows._WINDOWS": (1, 2),
        "model.build.HUGE": 0,
        "model.coupling._ASSETS_TO_A_BUS": 1,
        "horizon.chunks.WHOLE": 0,
        "horizon.chunks.CHUNK": chunk,
        "run.sampling._STRIDE": 2,
        "solvers.large.lp._AT_ONCE": 10,
        "solvers.large.working_set._SMALL_PART": 12,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in sizes.items():
            patch.setattr(f"pypsa_scuc.{name}", value)
        yield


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
