"""An LP that starts from the prices of its coupling rows."""

import highspy
import numpy as np
import pytest
from test_sifting import STEPS, dual_value, fleet, optimum

from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.large.price_start import PriceStart
from pypsa_scuc.solvers.settings import SolverSettings


def solved(program, prices):
    balances = np.arange(program.rows)[-STEPS:]
    solver = PriceStart(program, balances, prices, SolverSettings(), Clock())
    return solver.relaxation_below(program.lower, program.upper)


@pytest.mark.parametrize("price", [0, 30, -500])
def test_any_prices_give_the_optimum_and_duals_that_prove_it(price):
    program, _, _ = fleet(np.random.default_rng(0))
    expected = optimum(program, program.lower, program.upper)
    found = solved(program, np.full(STEPS, float(price)))
    assert program.value(found.values) == pytest.approx(expected)
    assert dual_value(program, program.lower, program.upper, found.duals) == pytest.approx(expected)


def test_good_prices_spare_most_pivots_among_the_coupling_rows(monkeypatch):
    pivots = []
    run = highspy.Highs.run

    def count(highs):
        status = run(highs)
        pivots.append(highs.getInfo().simplex_iteration_count)
        return status

    monkeypatch.setattr(highspy.Highs, "run", count)
    program, _, _ = fleet(np.random.default_rng(0))
    prices = solved(program, np.zeros(STEPS)).duals[-STEPS:]
    from_zero = pivots[-1]
    solved(program, 1.01 * prices)
    assert pivots[-1] < from_zero / 5
