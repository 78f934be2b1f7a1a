"""UnitCommitment.jl files, on a case of our own."""

import gzip
import json

import pytest
from helpers import needs_new_pypsa
from oracles import validator

from pypsa_scuc import SecurityWarning, read_case
from pypsa_scuc.cli import main
from pypsa_scuc.converters import documents


def case():
    line = {
        "Source bus": "a",
        "Target bus": "b",
        "Susceptance (S)": 10,
        "Normal flow limit (MW)": 80,
    }
    return {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 1, "Time step (min)": 30},
        "Buses": {"a": {"Load (MW)": 0}, "b": {"Load (MW)": [50, 120]}},
        "Generators": {
            "coal": {
                "Bus": "a",
                "Production cost curve (MW)": [20, 60, 150],
                "Production cost curve ($)": [300, 700, 2500],
                "Startup costs ($)": [100, 400],
                "Startup delays (h)": [1, 2],
                "Ramp up limit (MW)": 60,
                "Initial status (h)": -2,
                "Initial power (MW)": 0,
                "Reserve eligibility": ["r"],
            },
            "import": {
                "Bus": "b",
                "Type": "Profiled",
                "Maximum power (MW)": 100,
                "Cost ($/MW)": 90,
            },
        },
        "Transmission lines": {"l1": line | {"Emergency flow limit (MW)": 105}, "l2": line},
        "Contingencies": {"c": {"Affected lines": ["l2"]}},
        "Reserves": {"r": {"Type": "spinning", "Amount (MW)": 10}},
    }


def solved(tmp_path, document, **options):
    path = tmp_path / "case.json.gz"
    path.write_bytes(gzip.compress(json.dumps(document).encode()))
    n, security = read_case(path, **options)
    assert n.optimize(security=security) == ("ok", "optimal")
    return n


def test_costs_and_ramps_are_per_step(tmp_path):
    # The second step reaches 50 + 60 MW, of which 10 are reserve. The start is cold.
    n = solved(tmp_path, case())
    assert n.objective == pytest.approx(400 + 600 + 1500 + 20 * 90)
    assert n.objective == pytest.approx(validator.total_cost(n))


def test_the_credits_are_kept(tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(case() | {"SOURCE": "S", "LICENSE": "L"}))
    meta = read_case(tmp_path / "case.json")[0].meta
    assert (meta["source"], meta["license"]) == ("S", "L")


def test_the_early_version_and_the_emergency_limit(tmp_path):
    document = case()
    document["Parameters"] = {"Time (h)": 2}
    document["Reserves"] = {"Spinning (MW)": [0, 1]}
    del document["Generators"]["coal"]["Reserve eligibility"]
    assert solved(tmp_path, document).objective == pytest.approx(400 + 600 + 1600 + 15 * 90)


def test_storage_and_price_sensitive_load(tmp_path):
    document = case()
    rates = {
        "Maximum charge rate (MW)": 10,
        "Maximum discharge rate (MW)": 10,
        "Charge cost ($/MW)": 1,
    }
    store = {
        "Bus": "b",
        "Maximum level (MWh)": 9,
        "Discharge cost ($/MW)": 2,
        "Discharge efficiency": 0.5,
    }
    document["Storage units"] = {
        "s": store | rates | {"Allow simultaneous charging and discharging": False}
    }
    document["Price-sensitive loads"] = {
        "p": {"Bus": "a", "Revenue ($/MW)": [0, 25], "Demand (MW)": [0, 4]}
    }
    # Charging 10 MW lets coal start at 60 MW and reach 110: 105 cross the lines, 4 are sold.
    n = solved(tmp_path, document)
    assert n.objective == pytest.approx(400 + 700 + 1680 + 10 + 5 * 2 + 10 * 90 - 100)


def triangle():
    """Power costs 10 at a and 50 at c, which takes 150 MW. Two thirds of it go straight there."""

    def unit(bus, price):
        return {"Bus": bus, "Type": "Profiled", "Maximum power (MW)": 200, "Cost ($/MW)": price}

    def branch(start, end):
        return {"Source bus": start, "Target bus": end, "Reactance (p.u.)": 0.1}

    return {
        "Parameters": {"Version": "0.5", "Base MVA": 100, "Time horizon (h)": 1},
        "Buses": {
            "a": {"Load (MW)": 0, "Bus type": "Slack", "Latitude": 41.7},
            "b": {"Load (MW)": 0, "Maximum voltage (p.u.)": 1.1, "Comment": "a junction"},
            "c": {"Load (MW)": 150, "Load (MVAr)": 20},
        },
        "Generators": {"cheap": unit("a", 10), "dear": unit("c", 50)},
        "Branches": {x: branch(*x) for x in ("ab", "bc", "ac")},
    }


def changed(document, changes):
    for path, value in changes.items():
        *outer, last = path.split("|")
        inner = document
        for key in outer:
            inner = inner.setdefault(key, {})
        inner[last] = value
    return document


LIMIT = "Branches|ac|Normal flow limit (MVA)"
PRICE = "Flow limit penalty ($/MW)"
EXPORT = {"Branches": {"ab": -1, "ac": -1}, "Net flow lower limit (MW)": -120}
TRADE = {"Maximum quantity (MW)": 15}


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({}, 1500),
        ({LIMIT: 60}, 900 + 60 * 50),
        # The susceptance x / (r² + x²) halves, and so each way carries half.
        ({LIMIT: 60, "Branches|ac|Resistance (p.u.)": 0.1}, 1200 + 30 * 50),
        ({LIMIT: 60, f"Branches|ac|{PRICE}": 3}, 1500 + 40 * 3),
        (
            {LIMIT: 60, f"Branches|ac|{PRICE}": -1, "Parameters|Power balance penalty ($/MW)": -1},
            3900,
        ),
        # 1000 MW a radian.
        ({"Branches|ac|Angle difference max (rad)": 0.04}, 600 + 90 * 50),
        ({"Branches|ac|Angle difference min (rad)": -0.04}, 1500),
        ({"Interfaces|out": EXPORT}, 1200 + 30 * 50),
        ({"Interfaces|out": EXPORT | {PRICE: 7}}, 1500 + 30 * 7),
        (
            {
                "Branches|ab|Emergency flow limit (MVA)": 80,
                "Contingencies|c": {"Affected branches": ["ac"]},
            },
            800 + 70 * 50,
        ),
        (
            {"Shunt devices|s": {"Bus": "c", "Conductance (p.u.)": 0.05, "Susceptance (p.u.)": 1}},
            1550,
        ),
        (
            {
                "Virtual transactions|v": TRADE
                | {"Type": "INC", "Bus": "c", "Offer price ($/MW)": 4}
            },
            1500 - 15 * 6,
        ),
        (
            {"Virtual transactions|v": TRADE | {"Type": "DEC", "Bus": "c", "Bid price ($/MW)": 14}},
            1500 - 15 * 4,
        ),
        # It takes the place of 15 MW from the cheap unit, which the dear one then gives.
        (
            {
                LIMIT: 60,
                "Virtual transactions|v": TRADE
                | {"Type": "UTC", "Source bus": "a", "Sink bus": "c", "Bid price ($/MW)": 41},
            },
            3900 - 15,
        ),
    ],
)
def test_version_0_5(tmp_path, changes, cost):
    assert solved(tmp_path, changed(triangle(), changes)).objective == pytest.approx(cost)


@pytest.mark.parametrize(("version", "cost"), [("0.4", 300), ("0.5", 300 + 60 * 2)])
def test_reserve_counts_in_the_shut_down_limit_from_version_0_5(tmp_path, version, cost):
    unit = {
        "Bus": "b",
        "Production cost curve (MW)": [20, 90],
        "Production cost curve ($)": [300, 1000],
        "Shutdown limit (MW)": 20,
        "Initial status (h)": 3,
        "Initial power (MW)": 20,
        "Reserve eligibility": ["r"],
    }
    reserve = {"Type": "spinning", "Amount (MW)": [60, 0], "Shortfall penalty ($/MW)": 2}
    document = {
        "Parameters": {"Version": version, "Time horizon (h)": 2},
        "Buses": {"b": {"Load (MW)": [20, 0]}},
        "Generators": {"g": unit},
        "Reserves": {"r": reserve},
    }
    n = solved(tmp_path, document)
    assert n.objective == pytest.approx(cost)
    assert n.objective == pytest.approx(validator.total_cost(n))


def test_a_field_is_left_out_on_request(tmp_path):
    document = changed(triangle(), {"Generators|cheap|Investment cost ($)": 1e6})
    with pytest.warns(SecurityWarning, match="left out: 'Investment cost"):
        assert solved(tmp_path, document, drop=["Investment cost ($)"]).objective == 1500


@needs_new_pypsa
def test_scenarios_share_their_commitment(tmp_path):
    steam = {
        "Bus": "c",
        "Production cost curve (MW)": [0, 100],
        "Production cost curve ($)": [500, 2500],
        "Initial status (h)": -1,
        "Initial power (MW)": 0,
    }
    base = {"Parameters|Time horizon (h)": 2, LIMIT: 60, "Generators|steam": steam}
    paths = [tmp_path / "calm.json", tmp_path / "peak.json"]
    calm = {"Buses|c|Load (MW)": 30, "Parameters|Scenario weight": 3}
    peak = {"Buses|c|Load (MW)": [30, 190], "Buses|a|Load (MW)": [0, 10]}
    for path, own in zip(paths, (calm, peak)):
        path.write_text(json.dumps(changed(triangle(), base | own)))
    assert (
        main(["convert", *map(str, [paths[0], "--scenarios", paths[1], "-o", tmp_path / "a.nc"])])
        == 0
    )
    for n, security in (read_case(paths), read_case(tmp_path / "a.nc")):
        assert n.optimize(security=security) == ("ok", "optimal")
        # The steam unit saves 3000 at the peak, which has a probability of a quarter.
        assert n.objective == pytest.approx(300 + 500 + 0.75 * 300 + 0.25 * (1000 + 100 * 20))
    paths[1].write_text(json.dumps(changed(triangle(), {"Parameters|Time horizon (h)": 2})))
    with pytest.raises(ValueError, match=r"peak\.json has: Generator 'steam'"):
        read_case(paths)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            ["Generators", "coal", "Maximum daily starts"],
            2,
            "'coal': 'Maximum daily starts' cannot be",
        ),
        (["Generators", "coal", "Bus"], "A", "Did you mean 'a'"),
        (["Generators", "coal", "Ramp up limit (MW)"], "fast", "must be a number"),
        (["Buses", "b", "Load (MW)"], [1, 2, 3], "3 values for 2 time steps"),
        (["Buses"], [], "must be a JSON object"),
        (["Reserves", "r", "Type"], "flexiramp", "only spinning"),
        (["Contingencies", "c", "Affected generators"], ["coal"], "Affected generators"),
        (["Parameters", "Time horizon (h)"], 1e9, "above the limit"),
        (["Converters"], {"x": {}}, r"'Converters' cannot be modelled.*drop=\['Converters'\]"),
        (["Generators", "coal", "Typ"], "Thermal", "Did you mean 'Type'"),
        (["Generators", "coal", "Investment cost ($)"], 5, "counts as built"),
        (["Reserves", "r", "Parent"], "s", "'Parent' cannot be modelled"),
        (["Interfaces"], {"x": {"Branches": {"l3": 1}}}, "names 'l3', which does not exist"),
    ],
)
def test_refusals(tmp_path, path, value, message):
    document = inner = case()
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with pytest.raises(ValueError, match=message):
        solved(tmp_path, document)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"Buses": ', "not valid JSON"),
        (b'{"a": 1, "a": 2}', "'a' appears twice"),
        (gzip.compress(b"{}")[:-6], "damaged gzip"),
        (gzip.compress(b" " * 2**21), "more than 1 MB"),
    ],
    ids=["cut", "twice", "gzip", "large"],
)
def test_damaged_files(tmp_path, monkeypatch, capsys, content, message):
    monkeypatch.setattr(documents, "SIZE_LIMIT", 2**20)
    (tmp_path / "case.json").write_bytes(content)
    assert main(["solve", str(tmp_path / "case.json")]) == 2
    assert message in capsys.readouterr().err
