"""UnitCommitment.jl files, on a case of our own."""

import gzip
import json

import pytest
from oracles import validator

from pypsa_scuc import read_case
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


def solved(tmp_path, document):
    path = tmp_path / "case.json.gz"
    path.write_bytes(gzip.compress(json.dumps(document).encode()))
    n, security = read_case(path)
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
        (["Interfaces"], {"x": {}}, "'Interfaces' cannot be modelled"),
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
