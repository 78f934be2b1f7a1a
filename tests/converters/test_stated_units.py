"""Wherever a table states a unit or a scale, it is applied, refused or told."""

import grids
import pandas as pd
import pytest
from tables import demand, town, write

from pypsa_scuc import SecurityWarning, attach_profiles, attach_units


@pytest.mark.parametrize("heading", ["town (MW) x10", "town (MW) in thousands", "town [MW] / 4"])
def test_a_scale_after_the_unit_is_not_dropped(heading):
    with pytest.raises(ValueError, match="does not have"):
        attach_profiles(town(), pd.DataFrame({"step": [1, 2], heading: [5, 6]}))


def test_a_unit_may_go_on_after_its_brackets():
    n = town()
    attach_units(n, pd.DataFrame({"name": ["coal"], "Start cost ($) per MW": [50]}))
    assert n.generators.start_up_cost["coal"] == 50 * 200


def test_a_unit_that_is_joined_to_a_renamed_heading():
    n = town()
    table = pd.DataFrame({"step": [1, 2], "LoadKW": [5000, 6000]})
    attach_profiles(n, table, columns={"LoadKW": "town"})
    assert demand(n) == [5, 6]


@pytest.mark.parametrize(
    "lines",
    [("All values in GW", "step,town", "1,5", "2,6"), ("step,town,unit", "1,5,GW", "2,6,GW")],
)
def test_a_unit_outside_the_headings_is_told(tmp_path, lines):
    with pytest.warns(SecurityWarning, match="'gw' outside its headings.*'town'"):
        attach_profiles(town(), write(tmp_path / "a.csv", *lines))


def test_all_unknown_units_are_named_at_once():
    with pytest.raises(ValueError, match=r"'oak'.*'elm', 'fir'"):
        attach_units(town(), pd.DataFrame({"name": ["oak", "coal", "elm", "fir"], "p_nom": 5}))


def test_mw_in_a_column_that_is_named_per_unit():
    table = pd.DataFrame({"p_max_pu": [80.0]}, ["cheap"])
    with pytest.warns(SecurityWarning, match="'p_max_pu' was read as per unit"):
        attach_units(grids.two_lines(), table)
