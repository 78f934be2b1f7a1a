"""A quick share of the generated networks, and the proof that they leave no attribute out."""

import grids
import pytest
from generated import differential, sectors
from generated.attributes import unclassed
from generated.networks import draw_lp
from helpers import NEW_PYPSA, as_if_large
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("component", grids.EMPTY.components.values(), ids=lambda c: c.name)
def test_every_attribute_of_pypsa_is_drawn_or_known_to_be_unread(component):
    assert unclassed(component) == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_generated_lps_come_out_as_their_reference_in_the_way_of_large_ones(seed):
    with as_if_large():
        outcome = differential.check(seed if NEW_PYPSA else seed + 7, draw_lp)
    assert outcome.startswith(("optimal", "infeasible"))


@pytest.mark.filterwarnings("ignore")
def test_generated_networks_come_out_as_their_reference():
    outcomes = []

    @settings(max_examples=16 if NEW_PYPSA else 12)
    @given(st.integers(0, 10**6))
    def compare(seed):
        outcomes.append(differential.check(seed))

    compare()
    assert sum(x.startswith("optimal") for x in outcomes) > len(outcomes) / 2


@pytest.mark.filterwarnings("ignore")
def test_links_and_stores_come_out_as_generators_and_storage_units():
    outcomes = sectors.check(0 if NEW_PYPSA else 1, range(8))
    assert outcomes.count("optimal, redispatched") > 4
