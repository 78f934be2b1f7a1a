"""A grid booster, against hand calculations."""

import grids
import pytest
from helpers import AS_IF_LARGE, agrees, assess, secure

from pypsa_scuc import SecurityWarning

CORRECTIVE = {"mode": "corrective"}
MOVES = {"ramp_limit_corrective": 1.0}


def with_booster(kind, bus, **hours):
    """A battery of 50 MW holds 40 of its 60 MWh. Only the unit at the other bus can move."""
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = 1.0 * (n.generators.bus != bus)
    if kind == "unit":
        size = {"p_nom": 50, "max_hours": 1.2, "state_of_charge_initial": 40, "marginal_cost": 99}
        losses = {"efficiency_dispatch": 0.8, "efficiency_store": 0.5}
        n.add("StorageUnit", "booster", bus=bus, **size, **losses, **MOVES, **hours)
        return n
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "booster", bus="cells", e_nom=60, e_initial=40, **hours)
    n.add("Link", "in", bus0=bus, bus1="cells", p_nom=50, efficiency=0.5, **MOVES)
    n.add(
        "Link", "out", bus0="cells", bus1=bus, p_nom=62.5, efficiency=0.8, marginal_cost=99, **MOVES
    )
    return n


@pytest.mark.parametrize("kind", ["unit", "store"])
@pytest.mark.parametrize("bus", ["A", "B"])
def test_a_move_fits_the_energy_or_the_room(kind, bus):
    n = with_booster(kind, bus, corrective_hours=4)
    # At B it can give 40 * 0.8 / 4 = 8 MW, and at A take 20 / 0.5 / 4 = 10 MW.
    relief = {"B": 8, "A": 10}[bus]
    agrees(secure(n, tuning=AS_IF_LARGE, **CORRECTIVE), 3500 - 40 * relief)
    assert assess(n, **CORRECTIVE).empty
    (n.storage_units if kind == "unit" else n.stores)["corrective_hours"] = 8.0
    assert assess(n, **CORRECTIVE).violation.tolist() == pytest.approx([relief / 2] * 2)


def test_the_size_of_an_extendable_booster_counts():
    n = with_booster("unit", "A", corrective_hours=4)
    n.storage_units[["p_nom_extendable", "p_nom_min", "capital_cost"]] = [True, 50.0, 1.0]
    # Taking 50 MW needs room for 100 MWh, and so 140 / 1.2 MW in all.
    agrees(secure(n, **CORRECTIVE), 1500 + 140 / 1.2 - 50)


@pytest.mark.parametrize("kind", ["unit", "store"])
def test_without_the_column_there_is_one_warning(kind):
    with pytest.warns(SecurityWarning, match="'booster' are bound by their power alone") as notes:
        agrees(secure(with_booster(kind, "B"), **CORRECTIVE), 1500)
    assert len(notes) == 1


def test_a_column_that_cannot_work():
    n = with_booster("store", "B", corrective_hours=-1)
    with pytest.raises(ValueError, match="negative or infinite for: 'booster'"):
        secure(n, **CORRECTIVE)
    n.stores["corrective_hours"] = 1.0
    with pytest.raises(ValueError, match="share their bus or their links: 'booster'"):
        secure(n, outages=[("Link", "in")], **CORRECTIVE)
    n.links["ramp_limit_corrective"] = 0.0
    with pytest.warns(SecurityWarning, match="corrective_hours of 'booster' has no effect"):
        secure(n, **CORRECTIVE)


def test_a_tank_that_the_grid_cannot_fill_counts_for_what_it_holds():
    """1 MWh of hydrogen gives 0.5 MW for an hour, each of which saves 40."""
    n = grids.two_lines()
    n.generators["ramp_limit_corrective"] = [1.0, 0]
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Store", "tank", bus="hydrogen", e_nom=100, e_initial=1, corrective_hours=1.0)
    cell = {"p_nom": 100, "efficiency": 0.5, "marginal_cost": 99}
    n.add("Link", "fuel cell", bus0="hydrogen", bus1="B", **cell, **MOVES)
    agrees(secure(n, **CORRECTIVE), 3500 - 40 * 0.5)
