"""Bad input is refused by name, before any solve."""

import grids
import numpy as np
import pytest

from pypsa_scuc import Security, SecurityWarning
from pypsa_scuc.solvers.highs import LiveHighs


@pytest.fixture(autouse=True)
def _no_solve(monkeypatch):
    monkeypatch.setattr(LiveHighs, "relaxation", lambda *_: pytest.fail("the solver ran"))


@pytest.mark.parametrize(
    ("security", "message"),
    [
        ({"outage": []}, "Did you mean 'outages'"),
        ({"method": "filtre"}, "Did you mean 'filter'"),
        ({"outages": "brances"}, "Did you mean 'branches'"),
        ({"outages": ["l1"]}, "Did you mean 'L1'"),
        ({"outages": ["cheap"]}, r"Did you mean \('Generator', 'cheap'\)"),
        ({"outages": [("Store", "x")]}, "only 'Line'"),
        ({"outages": {"tower": []}}, "'tower' is empty"),
        ({"outages": "all"}, "mode='corrective'"),
        ({"outages": [("Generator", "dear")]}, "'dear'.*mode='corrective'"),
        ({"monitored": ["L3"]}, "monitored names Line 'L3'"),
        ({"k": 0}, "k must be"),
        ({"gap": 5}, "not a percentage"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"rating_factor": [1, 2]}, "2 values but k is 1"),
        ("n1", "security must be 'n-1'"),
    ],
)
def test_options(security, message):
    with pytest.raises(ValueError, match=message):
        grids.two_lines().optimize(security=security)


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "message"),
    [
        ("lines", "L2", "x", np.nan, "reactance x: Line 'L2'"),
        ("lines", "L2", "x", -0.1, "negative reactances of Line 'L2'"),
        ("lines", "L1", "s_nom", 0.0, "no rating: Line 'L1'"),
        ("lines", "L1", "s_nom", np.nan, "no rating: Line 'L1'"),
        ("lines", "L1", "s_max_pu_emergency", "high", "not a number for Line: 'L1'"),
        ("lines", "L1", "bus1", "C", "bus1 of these Line assets does not exist: 'L1'"),
        ("loads", "demand", "p_set", np.nan, "p_set: 'demand'"),
        ("generators", "dear", "p_max_pu", np.nan, "p_max_pu is NaN.*'dear'"),
    ],
)
def test_data(table, name, column, value, message):
    n = grids.two_lines()
    getattr(n, table).loc[name, column] = value
    with pytest.raises(ValueError, match=message):
        n.optimize(security="n-1")


def test_arguments_and_empty_networks():
    with pytest.raises(ValueError, match="empty"):
        grids.network().optimize(security="n-1")
    with pytest.raises(ValueError, match="no dispatch"):
        grids.two_lines().security.assess()
    with pytest.raises(ValueError, match="option snapshot="):
        grids.two_lines().optimize(security="n-1", snapshot=[0])


@pytest.mark.parametrize(
    ("column", "message"), [("s_max_pu", "counts twice"), ("s_max_pu_emergency", "below s_max_pu")]
)
def test_doubtful_ratings_warn(column, message):
    n = grids.two_lines()
    n.lines.loc["L1", column] = 0.7
    with pytest.warns(SecurityWarning, match=message):
        n.optimize(security=Security(time_limit=0))


def test_a_nodal_balance_must_stay_an_equality():
    def spill(n, _):
        n.model.constraints["Bus-nodal_balance"].update(sign=">=")

    with pytest.raises(ValueError, match="made them inequalities"):
        grids.two_lines().optimize(security="n-1", extra_functionality=spill)


def test_a_store_in_an_outage_group_is_refused():
    n = grids.two_lines()
    n.add("Store", "dc", bus="A", e_nom=50, outage_group="tower")
    with pytest.raises(ValueError, match=r"Store cannot fail.*'dc'"):
        n.optimize(security="n-1")


def test_a_misspelt_column_gets_a_warning():
    n = grids.two_lines()
    n.lines["s_max_pu_emergancy"] = 1.3
    n.generators_t.p = n.generators[["p_nom"]].T.set_axis(n.snapshots) / 4
    with pytest.warns(UserWarning, match="no effect. Did you mean 's_max_pu_emergency'"):
        n.security.assess()
