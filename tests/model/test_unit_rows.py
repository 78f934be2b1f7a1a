"""The tight rows of a unit allow all of PyPSA's schedules, and fewer fractional ones."""

import numpy as np
import pandas as pd
import pytest
from grids import one_bus
from helpers import agrees, needs_new_pypsa, plain, secure

RAMPS = ["ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"]


def price_taker(prices, **unit):
    """A unit of 100 MW at 10 a MWh, which replaces power at these prices."""
    n = one_bus([100] * len(prices), committable=True, **unit)
    n.generators_t.marginal_cost["dear"] = prices
    return n


def slow_unit(prices, **unit):
    ramps = dict.fromkeys(RAMPS, 0.4)
    return price_taker(prices, p_min_pu=0.3, min_up_time=6, up_time_before=6, **ramps, **unit)


def test_the_lp_sees_the_whole_ramp_before_a_shut_down():
    result = secure(slow_unit([60, 10, 10, 10], stand_by_cost=300))
    # It gives 100, 60 and 30 MW, and stops. Stopping an hour sooner would lose 20 MW at first.
    cost = 4 * 100 * 10 + 3 * 300
    agrees(result, cost)
    assert result.iterations.query("stage == 'relaxation'").bound.max() == pytest.approx(cost)


def test_reserve_that_need_not_ramp_down_is_held_late():
    n = slow_unit([10, 10, 10], stand_by_cost=300, ramp_from_dispatch=True)
    n.generators["reserve_up_max_pu"] = [np.nan, 0]
    n.add("GlobalConstraint", "up", type="reserve_up")
    n.global_constraints_t["p_set"] = pd.DataFrame({"up": [70, 0, 0]})
    # 30 MW and the reserve fill the unit, so it cannot stop in the next hour, but in the third.
    agrees(secure(n), 3 * 100 * 10 + 2 * 300)


@needs_new_pypsa
@pytest.mark.parametrize("seed", range(5))
def test_slow_units_with_changing_ramps_keep_the_optimum_of_pypsa(seed):
    rng = np.random.default_rng(seed)
    hours = 12
    n = one_bus([2000] * hours)
    n.generators.loc["dear", "p_nom"] = 2000
    n.generators_t.marginal_cost["dear"] = np.repeat(rng.choice([2, 40], 4), 3) + rng.random(hours)
    names = [f"unit {x}" for x in range(15)]

    def series(least, most):
        return pd.DataFrame(rng.uniform(least, most, (hours, len(names))), n.snapshots, names)

    n.add(
        "Generator",
        names,
        bus=n.buses.index[0],
        committable=True,
        p_nom=100,
        p_min_pu=0.2,
        p_max_pu=series(0.8, 1),
        marginal_cost=rng.uniform(5, 25, len(names)),
        stand_by_cost=200,
        min_up_time=rng.integers(2, 9, len(names)),
        up_time_before=rng.choice([0, 2, 9], len(names)),
        ramp_limit_up=series(0.2, 0.5),
        ramp_limit_down=series(0.15, 0.4),
        ramp_limit_start_up=0.3,
        ramp_limit_shut_down=0.3,
    )
    agrees(secure(n.copy()), plain(n).objective)
