"""A dive that needs units and limits which the LP's solution says nothing of."""

from dataclasses import replace

import grids
import numpy as np
import pytest
from helpers import AS_IF_LARGE, secure

from pypsa_scuc.methods import auto
from pypsa_scuc.search.loop import Search

ONE_DIVE = replace(
    AS_IF_LARGE,
    sifting_rows=np.inf,
    without_steps=tuple(set(auto.WITH_DIVES) - {"relaxation", "diving"}),
)


def with_long_rows(n):
    """Add shedding in enough parts that the balance couples the units, and belongs to none."""
    names = [f"shed {i}" for i in range(8)]
    n.add("Generator", names, bus="B", carrier="load", p_nom=20, marginal_cost=1000)
    return n


def cost(n, **tuning):
    return secure(with_long_rows(n), tuning=replace(ONE_DIVE, **tuning)).objective


@pytest.mark.slow
def test_a_dear_rounding_is_remedied_by_a_unit_that_the_lp_leaves_off():
    assert cost(grids.lumpy()) == pytest.approx(100 * 10 + 50 * 50 + 200)
    assert cost(grids.lumpy(), remedies=0) == pytest.approx(100 * 10 + 50 * 50 + 600)


def two_remote_units():
    """The LP takes a third of the cheap unit, which cannot run, and 50 MW from bus C.

    Only 60 MW can come from there. The other 90 MW must come from the dear unit, which is off.
    """
    n = grids.two_lines()
    attrs = ["committable", "p_min_pu", "stand_by_cost"]
    n.generators.loc["cheap", attrs] = [True, 0.5, 30.0]
    n.generators.loc["dear", attrs] = [True, 0.1, 600.0]
    n.add("Bus", "C")
    n.add("Line", ["L3", "L4"], bus0="C", bus1="B", x=0.1, s_nom=60)
    n.add("Generator", "remote", bus="C", p_nom=300, marginal_cost=30)
    return n


def test_a_dive_frees_the_units_that_its_prices_call_for():
    assert cost(two_remote_units(), remedies=0) == pytest.approx(60 * 30 + 90 * 50 + 600)
    with_shedding = cost(two_remote_units(), remedies=0, units_freed_at_once=0)
    assert with_shedding == pytest.approx(60 * 30 + 90 * 1000)


def test_a_dive_needs_the_limits_that_its_own_roundings_violate(monkeypatch):
    monkeypatch.setattr(Search, "find_rows", lambda *_: 0)
    assert cost(two_remote_units()) == pytest.approx(60 * 30 + 90 * 1000)


def test_cuts_follow_a_dive_that_has_added_a_paid_overload():
    n = with_long_rows(two_remote_units())
    n.generators.loc["dear", "stand_by_cost"] = 6000.0
    tuning = replace(AS_IF_LARGE, wide_gap=0, without_steps=("first_schedule",))
    result = secure(n, tuning=tuning, overload_cost=500)
    assert result.objective == pytest.approx(60 * 30 + 90 * 50 + 6000)
