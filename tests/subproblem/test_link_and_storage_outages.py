"""Links and storage units that fail."""

import grids
import pytest
from comparing import CORRECTIVE, LINES, check_methods, check_prices
from helpers import agrees, assess, secure
from oracles.angles import AngleModel

from pypsa_scuc import SecurityWarning

INSIDE = {"inside": [("Link", "inside")], "corridor": [("Link", "inside"), ("Line", "L5")]}
OTHERS = {"cable": [("Link", "cable")], "battery": [("StorageUnit", "battery")]}


def with_link(efficiency=1.0, **more):
    n = grids.two_lines(load=280)
    n.add("Link", "DC", bus0="A", bus1="B", p_nom=100, carrier="DC", efficiency=efficiency, **more)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "k"), [(3, 1), (1, 2)])
def test_preventive_methods_agree_with_the_oracle(seed, k):
    n = grids.equipped_grid(seed)
    methods = ["auto", "extensive", "cuts", "filter", "qp-filter", "callback"]
    cost = check_methods(n, LINES | INSIDE, {"k": k}, methods if k == 1 else ["auto", "cuts"])
    assert cost > AngleModel(n, LINES, k=k).optimum() + 10


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CORRECTIVE)))
def test_corrective_methods_agree_with_the_oracle(seed, name):
    n = grids.equipped_grid(seed)
    options, methods = CORRECTIVE[name]
    options = options | {"mode": "corrective"}
    cost = check_methods(n, LINES | INSIDE | OTHERS, options, methods)
    assert cost > AngleModel(n, LINES, **options).optimum() + 10


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_prices_are_the_oracles(mode):
    outages = LINES | INSIDE | (OTHERS if mode == "corrective" else {})
    check_prices(grids.equipped_grid(2, committable=False), outages, mode=mode)


@pytest.mark.slow
def test_the_transfer_of_a_link_moves_to_the_lines_and_its_loss_stays():
    # The link is needed: the lines carry 200 MW at most. 100 MW go in, 90 arrive, 190 go by line.
    n = with_link(0.9)
    n.links["p_min_pu"] = 1.0
    secure(n, outages=[])
    found = assess(n, outages="links")
    assert found.flow.tolist() == pytest.approx([(190 + 95) / 2] * 2)
    # B may get 200 - 5 MW after the outage, and A gives 10 MW more than that.
    result = secure(n, outages="links")
    agrees(result, 205 * 10 + 85 * 50)
    assert set(result.binding.outage) == {"DC"}


def test_a_link_with_a_third_port_gives_zero_at_all():
    n = grids.two_lines()
    n.add("Bus", "heat")
    n.add("Load", "heating", bus="heat", p_set=10)
    n.add("Generator", "boiler", bus="heat", p_nom=20, marginal_cost=90, ramp_limit_corrective=0.2)
    n.add("Link", "CHP", bus0="A", bus1="B", bus2="heat", efficiency2=0.5, efficiency=0.5, p_nom=50)
    with pytest.raises(ValueError, match=r"'CHP'.*mode='corrective'"):
        secure(n, outages=[("Link", "CHP")])
    # The boiler can make up for 4 MW of heat, which 8 MW of the link give.
    result = secure(n, outages=[("Link", "CHP")], mode="corrective")
    agrees(result, 154 * 10 + 6 * 90)
    assert result.playbook.set_index("name").power.boiler == pytest.approx(4)


@pytest.mark.slow
def test_assess_the_playbook_and_the_report_cover_them(tmp_path):
    n, criterion = grids.equipped_grid(0), {"mode": "corrective", "outages": ["links", "storage"]}
    secure(n, outages=[])
    assert not AngleModel(n, OTHERS, mode="corrective").admits(n)
    assert {"cable", "battery"} <= set(assess(n, **criterion).outage)
    result = secure(n, **criterion)
    assert result.contingencies == 3
    made_up = result.playbook.query("outage == 'battery' and component != 'Link'")
    assert made_up.power.sum() == pytest.approx(n.storage_units_t.p.battery.sum(), abs=1)
    assert n.security.check_ac(["inside", "cable", "battery"]).states.dc_loading.max() < 1 + 1e-5
    n.security.report(tmp_path / "report.html")
    assert "<td>cable</td>" in (tmp_path / "report.html").read_text("utf-8")


def test_a_link_fails_with_its_outage_group_and_renames_no_line():
    n = with_link()
    n.add("StorageUnit", "L2", bus="B", p_nom=1)
    n.lines["outage_group"], n.links["outage_group"] = ["tower", ""], "tower"
    result = secure(n, outages=["branches"])
    agrees(result, 100 * 10 + 180 * 50)
    assert set(result.shaping.outage) <= {"tower", "L2"}


def test_what_cannot_fail_is_named():
    with pytest.raises(ValueError, match=r"delay.*'DC'"):
        secure(with_link(delay=1), outages="links")
    n = with_link()
    n.links["carrier"] = "AC"
    with pytest.warns(SecurityWarning, match="carrier 'DC'"):
        secure(n, outages=["branches", "links"])
