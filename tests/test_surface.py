"""The public names, which later versions must keep."""

import inspect
from dataclasses import fields

import grids
import pytest
from helpers import secure

import pypsa_scuc
from pypsa_scuc.cli.flags import parser

CALLS = {
    "add_interface": "n name branches upper lower upper_emergency lower_emergency overload_cost",
    "attach_profiles": "n table decimal dayfirst sheet columns timezone step",
    "attach_units": "n table typical decimal sheet columns",
    "example_network": "",
    "from_pandapower": "net profiles drop segments couplers",
    "from_powsybl": "network drop couplers",
    "optimize_many": "networks security arguments",
    "optimize_pypsa_eur": "network security arguments",
    "read_case": "path contingencies days drop couplers",
    "to_matpower": "n case path snapshot outage",
    "to_pandapower": "n net snapshot outage",
}
ACCESSOR = {
    "assess": "security snapshots",
    "validate": "snapshots",
    "playbook": "outage security snapshots",
    "worst_contingencies": "security snapshots",
    "least_shed_limit": "security arguments",
    "outage_windows": "branch duration security starts workers arguments",
    "weak_points": "security unsecured arguments",
    "settlement": "contingency_cost arguments",
    "compare": "security derating criteria redispatch markup zones transfer_limits min_ram "
    "domain_options arguments",
    "flow_based_domain": "zones security gsk threshold reliability_margin min_ram coupled presolve "
    "snapshots",
    "clear_market": "zones transfer_limits domain arguments",
    "market_summary": "",
    "redispatch": "security markup arguments",
    "redispatch_summary": "zones",
    "check_ac": "outages snapshots net security",
    "report": "path baseline arguments",
    "export": "path",
}
PLOTS = {
    "commitment": "baseline most ax arguments",
    "dispatch": "most ax",
    "heatmap": "baseline most ax arguments",
    "map": "ax",
    "ac": "ax",
    "bounds": "ax",
    "domain": "borders snapshot domain ax",
    "redispatch": "most ax",
    "redispatch_map": "ax",
}
OPTIONS = """outages k immune mode islanding switching switchable shed_limit shed_cost weights
ramp_factor rating_factor keep_min_output overload_cost monitored single_circuit shared_commitment
method method_options warm_start workers gap time_limit progress ac reactive_limits
accept_incurable"""
TABLES = {
    "skipped": "outage reason",
    "binding": "snapshot outage component name flow limit shadow_price",
    "shaping": "outage size snapshots binding",
    "enforced": "component name outage snapshots",
    "playbook": "snapshot outage action component name power loading_before loading_after",
    "violations": "snapshot outage kind component name flow limit violation",
    "ac": "snapshot outage kind component name value limit cured_by",
    "iterations": "stage master_cost objective bound violations worst_violation rows_added seconds",
}
FIGURES = """security snapshots arguments status condition reason secure verdict objective bound gap
costs contingencies seconds unrated constant_cost violation_count unserved_energy route
ac_unsolved ac_voltages"""


def public(thing):
    return {x for x in dir(thing) if not x.startswith("_")}


def test_functions_and_their_arguments():
    n = grids.two_lines()
    assert set(pypsa_scuc.__all__) == {*CALLS, "Security", "SecurityResult", "SecurityWarning"}
    assert public(n.security) == {*ACCESSOR, "result", "plot"}
    assert public(n.security.plot) == set(PLOTS)
    for owner, calls in ((pypsa_scuc, CALLS), (n.security, ACCESSOR), (n.security.plot, PLOTS)):
        assert {
            x: " ".join(inspect.signature(getattr(owner, x)).parameters) for x in calls
        } == calls


def test_options_and_result():
    assert [x.name for x in fields(pypsa_scuc.Security)] == OPTIONS.split()
    result = secure(grids.two_lines())
    assert public(result) == {*TABLES, *FIGURES.split()}
    assert {x: " ".join(getattr(result, x)) for x in TABLES} == TABLES


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("solve", f"{OPTIONS} output solver report tables no_baseline"),
        ("report", "report tables no_baseline"),
        ("compare", "derating outages k gap time_limit workers"),
        ("redispatch", "zones transfer_limit stored_dispatch markup horizon overlap market output"),
        ("redispatch", "domain min_ram gsk threshold reliability_margin coupled"),
        ("assess", "outages k mode"),
    ],
)
def test_flags(command, flags):
    reading = "units typical_units profiles decimal dayfirst drop json"
    assert set(vars(parser().parse_args([command, "grid.nc"]))) >= {
        *flags.split(),
        *reading.split(),
    }
