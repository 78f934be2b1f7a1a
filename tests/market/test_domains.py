"""Deriving a flow-based domain."""

import numpy as np
import pandas as pd
import pytest
from markets import RING, triangle, two_zones, zoned
from oracles import flow_based

from pypsa_scuc import SecurityWarning
from pypsa_scuc.solvers.implied_rows import ImpliedRows

INTACT = {"outages": []}
KEY = ["snapshot", "outage", "name", "direction"]


def dispatched(seed):
    """Share the load among the units by their size, and send 10 MW over the cable."""
    n = zoned(seed)
    n.links_t.p0 = pd.DataFrame({"cable": 10.0}, n.snapshots)
    n.links_t.p1 = -0.95 * n.links_t.p0
    size = n.generators.p_nom.where(n.generators.carrier != "load", 0)
    load = n.loads_t.p_set.sum(axis=1) + 0.5
    n.generators_t.p = pd.DataFrame(np.outer(load, size / size.sum()), n.snapshots, size.index)
    at_buses = [
        n.generators_t.p.rename(columns=n.generators.bus),
        -n.loads_t.p_set.rename(columns=n.loads.bus),
        pd.DataFrame({"B0": -10, "B3": 9.5}, n.snapshots),
    ]
    n.buses_t.p = pd.concat(at_buses, axis=1).T.groupby(level=0).sum().T
    return n


def weights_of(n, gsk):
    units = n.generators
    output = n.generators_t.p.loc[:, units.carrier != "load"]
    size = 0 * output.drop(columns="wind") + units.p_nom[units.carrier == ""]
    by_unit = output if gsk == "output" else size
    by_bus = by_unit.T.groupby(units.bus).sum().T
    return by_bus.reindex(columns=n.buses.index, fill_value=0)


@pytest.mark.parametrize("gsk", ["capacity", "output"])
def test_every_row_is_the_textbooks(gsk):
    n = dispatched(3)
    n.add("Generator", ["E", "S"], bus=["B2", "B4"], p_nom=10)
    n.generators_t.p[["E", "S"]] = 1e-6
    rules = {"threshold": 0.1, "reliability_margin": 0.15, "min_ram": 0.4}
    expected = flow_based.domain(n, weights_of(n, gsk), RING, **rules).set_index(KEY).sort_index()
    ours = n.security.flow_based_domain("country", {"outages": RING}, gsk, presolve=False, **rules)
    ours = ours.set_index(KEY).sort_index()
    assert ours.index.tolist() == expected.index.tolist()
    assert ours.ram.to_numpy() == pytest.approx(expected.ram.to_numpy(), abs=1e-4)
    assert ours.ptdf_cable.to_numpy() == pytest.approx(expected.ptdf_cable.to_numpy(), abs=1e-9)
    for zone in ("ptdf_east", "ptdf_south"):
        trade = (expected[zone] - expected.ptdf_north).to_numpy()
        assert (ours[zone] - ours.ptdf_north).to_numpy() == pytest.approx(trade, abs=1e-9)
    assert ours.ram.to_numpy() == pytest.approx(ours.eval("f_max - frm - f0 + amr").to_numpy())
    assert (ours.amr > 0).any()


def test_implied_rows_are_dropped():
    n = triangle()
    rules = {"reliability_margin": 0, "min_ram": 0}
    # After an outage each line carries one zone's whole position: a hexagon of six rows.
    assert len(n.security.flow_based_domain("country", presolve=False, **rules)) == 18
    domain = n.security.flow_based_domain("country", **rules)
    assert (len(domain), set(domain.ram), "" in set(domain.outage)) == (6, {100}, False)


def test_a_row_that_only_touches_is_implied():
    square = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    rows = ImpliedRows(np.array([*square, [1, 1], [-1, -1], [2, 0]], float))
    needed = rows.needed(np.array([1, 1, 1, 1, 2, 1.9, 3]), np.arange(7))
    assert sorted(needed) == [0, 1, 2, 3, 5]


def test_a_planned_outage_changes_its_own_snapshots():
    n = two_zones(snapshots=2)
    n.generators_t.p = pd.DataFrame({"cheap": 0.0, "dear": 150.0}, n.snapshots)
    n.lines_t["active"] = pd.DataFrame({"L2": [1.0, 0.0]}, n.snapshots)
    domain = n.security.flow_based_domain("country", INTACT)
    most_trade = domain.ram / (domain.ptdf_north - domain.ptdf_south).abs()
    assert most_trade.groupby(domain.snapshot).min().tolist() == pytest.approx([180, 90])


def test_the_flow_that_other_zones_cause_lowers_the_minimum():
    n = triangle()
    n.generators_t.p.loc[0] = [0.0, 210, 30]
    rules = {"coupled": ["A", "C"], "presolve": False}
    rows = n.security.flow_based_domain("country", INTACT, **rules).set_index(["name", "direction"])
    # B sends 70 MW through A and over ac. That is an export of A within the region, whose own
    # share of ac is two thirds: 70 - 46.7 MW stay.
    assert "ptdf_B" not in rows
    assert rows.loc[("ac", 1), ["f_ref", "f0", "f_uaf"]].tolist() == pytest.approx(
        [70, 70 / 3, 70 / 3]
    )
    # Line bc has 140 MW, less a third of A's 70. Only the floor of 20% is left.
    assert rows.loc[("bc", 1), ["f0", "ram"]].tolist() == pytest.approx([350 / 3, 20])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_ram": 70}, "for 70%, give 0.7"),
        ({"reliability_margin": -0.1}, "reliability_margin must be a share"),
        ({"gsk": "flot"}, "'flat'"),
        ({"gsk": {"a": 1, "c": 1}}, "no shift key: 'B'"),
        ({"gsk": {"a": 1, "b": -1, "c": 1}}, "no number of 0 or more for: 'b'"),
        ({"gsk": {"d": 1}}, "unknown buses: 'd'"),
        ({"coupled": ["A"]}, "two zones or more"),
        ({"coupled": ["A", "X"]}, "do not exist: 'X'"),
        ({"security": {"mode": "corrective"}}, "no remedial action"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        triangle().security.flow_based_domain("country", **options)


def test_what_a_domain_cannot_be_made_of():
    with pytest.raises(ValueError, match="holds no dispatch"):
        two_zones().security.flow_based_domain("country")
    n = triangle()
    n.lines["s_nom"] = np.inf
    with pytest.raises(ValueError, match="The domain is empty"):
        n.security.flow_based_domain("country")


def test_skipped_outages_are_named():
    n = triangle()
    n.add("Bus", "d", country="C")
    n.add("Line", "spur", bus0="c", bus1="d", x=0.1, s_nom=10)
    n.add("Generator", "d", bus="d", p_nom=5)
    with pytest.warns(SecurityWarning, match="spur"):
        n.security.flow_based_domain("country")
