"""A quick share of the generated networks, and the proof that they leave no attribute out."""

import grids
import pytest
from generated import differential, sectors
from generated.attributes import unclassed
from helpers import NEW_PYPSA
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("component", grids.EMPTY.components.values(), ids=lambda c: c.name)
def test_every_attribute_of_pypsa_is_drawn_or_known_to_be_unread(component):
    assert unclassed(component) == []


@pytest.mark.filterwarnings("ignore")
def test_generated_networks_reach_every_route_and_come_out_as_their_reference():
    # The two versions of PyPSA have different attributes, and so draw different networks.
    seeds = (1, 4, 5, 13, 28) if NEW_PYPSA else (5, 13, 28, 66)
    outcomes = " ".join(map(differential.check_as_large, seeds))
    assert [x for x in differential.ROUTES if x not in outcomes] == []


@pytest.mark.filterwarnings("ignore")
def test_generated_dispatches_have_their_optimum_and_prices_that_prove_it():
    assert all("working set" in x for x in map(differential.check_dispatch, (0, 2)))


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
