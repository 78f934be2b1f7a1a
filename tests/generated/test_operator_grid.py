"""A few of the seeded cases of the operator's grid."""

import pytest
from generated.operator_grid import FEATURES, check


@pytest.mark.slow
@pytest.mark.parametrize("feature", [*FEATURES, "mixed"])
def test_the_first_seeds_that_change_the_optimum_agree_with_the_oracle(feature):
    changed = (seed for seed in range(30) if check(seed, feature) == "changed")
    assert next(changed) < next(changed)


def test_cuts_that_differ_by_weights_of_minus_one_and_minus_two_both_enter():
    """Python gives these two numbers the same hash."""
    assert check(120, "mixed") == "changed"
