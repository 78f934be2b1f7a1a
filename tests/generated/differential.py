"""Networks against PyPSA and brute force: ``python -m generated.differential FIRST COUNT``.

With ``large`` as a third word, each takes the route of a large one, and every other is an LP.
With ``dispatch``, all are LPs that the step `barrier` can take. The prices of LPs are checked too.
"""

import sys
import traceback
from dataclasses import replace
from math import inf

import pandas as pd
import pypsa.consistency
from generated.networks import draw, draw_dispatch, draw_lp
from generated.running import run_seeds, string_dtype_of
from helpers import AS_IF_LARGE, plain
from oracles import preventive as oracle
from oracles.whole_model import NoReference, WholeModel, add_security, fix_dispatch

import pypsa_scuc  # noqa: F401

GAP = 1e-6
ROUTES = ("chunks", "Whole LPs", "sifting", "working set", "interior point", "diving")
_OF_MODEL = ("multi_investment_periods", "linearized_unit_commitment", "transmission_losses")


def reference(case):
    """Return the least cost that PyPSA or brute force finds, or None if there is no schedule."""
    if any(len(x.query("x < 0 and v_ang_max < inf")) for x in (case.n.lines, case.n.transformers)):
        raise NoReference("PyPSA turns such an angle limit into bounds that contradict each other")
    if case.kind == "plain":
        n = plain(case.n, reformulate_sos=True, **case.arguments)
        return _objective(n, n.model.termination_condition)
    if case.kind == "sclopf" and _suits_pypsas_security(case):
        n = case.n
        grid = oracle.DenseGrid(n)
        outages = [x for _, lost in grid.contingencies({}) for x in lost]
        _, condition = n.optimize.optimize_security_constrained(
            branch_outages=pd.MultiIndex.from_tuples(outages, names=["component", "name"]),
            reformulate_sos=True,
            solver_options={"output_flag": False, "mip_rel_gap": 1e-9},
        )
        return _objective(n, condition)
    model = WholeModel(case.n, **case.arguments)
    add_security(model, case.n, case.security)
    return model.optimum()


def _suits_pypsas_security(case):
    n = case.n
    grid = oracle.DenseGrid(n)
    is_all_active = n.lines.active.all() and n.transformers.active.all()
    return not n.has_periods and is_all_active and any(grid.contingencies({}))


def _objective(n, condition):
    if condition not in ("optimal", "infeasible"):
        raise NoReference(condition)
    return n.objective if condition == "optimal" else None


def solve(case, n, tuning):
    security, arguments = case.security | {"gap": GAP, "time_limit": 60}, dict(case.arguments)
    arguments |= {"_tuning": tuning} if tuning else {}
    if case.kind == "rolling":
        n.optimize.optimize_with_rolling_horizon(
            horizon=2 + len(n.buses) % 2,
            overlap=len(n.lines) % 2,
            security=security,
            reformulate_sos=True,
            **arguments,
        )
    elif case.in_two_steps:
        n.optimize.create_model(**{x: arguments.pop(x) for x in _OF_MODEL if x in arguments})
        n.optimize.solve_model(security=security, reformulate_sos=True, **arguments)
    else:
        n.optimize(security=security, reformulate_sos=True, **arguments)
    return n.security.result


def check(seed, drawing=draw, tuning=None):
    """Assert that one network comes out as its reference says, and return how it ended."""
    with string_dtype_of(seed):
        return _check(seed, drawing, tuning)


def _check(seed, drawing, tuning):
    case = drawing(seed)
    n, failure, optimum = case.n.copy(), None, None
    try:
        optimum = reference(case)
    except Exception as error:  # noqa: BLE001
        failure = error
    try:
        result = solve(case, n, tuning)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1].filename
        if "pypsa_scuc" in place and type(error) is ValueError:
            return "refused: " + str(error).split(":")[0][:90]
        # Plain n.optimize() runs the same checks, which the oracle leaves out.
        is_pypsas = type(error) is type(failure) or place == pypsa.consistency.__file__
        if is_pypsas or _fails_alike(drawing(seed), error):
            return "rejected by PyPSA: " + repr(error)[:70]
        raise
    if failure is not None:
        return f"no reference: {type(failure).__name__}"
    if case.kind == "rolling" and (optimum is not None or result.status == "ok"):
        return _check_rolling(case, n, result, optimum)
    if optimum is None:
        assert result.status == "warning", result.objective
        assert result.condition == "infeasible" or case.kind == "rolling", result.reason
        return "infeasible"
    assert (result.status, result.condition) == ("ok", "optimal"), (optimum, result.reason)
    assert result.secure
    noise = _noise(optimum)
    assert result.bound <= optimum + noise, (result.bound, optimum)
    assert abs(result.objective - optimum) <= noise, (result.objective, optimum)
    # Each run validates itself, so a share is enough for the public function.
    if "extra_functionality" not in case.arguments and seed % 4 == 0:
        broken = n.security.validate()
        assert broken.empty, broken
    if drawing is not draw:
        _check_prices(case, n, optimum)
    routes = [x for x in ROUTES if tuning and x in result.route]
    return ", ".join([f"optimal, as {case.kind}", *routes])


def _check_prices(case, n, optimum):
    """Trading at the nodal prices, in place of balancing each bus, must save nothing."""
    model = WholeModel(case.n, **case.arguments)
    add_security(model, case.n, case.security)
    if any(model.integer):
        return
    weights = n.snapshot_weightings.objective
    if n.has_periods:
        weights = weights.mul(n.investment_period_weightings.objective, level=0)
    prices = n.buses_t.marginal_price.mul(weights, axis=0)
    probability = n.scenario_weightings.get("weight")
    by_label = {}
    for name, rows in model.model.constraints.items():
        if name.endswith("nodal_balance"):
            for scenario in n.scenarios if n.has_scenarios else [None]:
                labels = rows.labels.sel(scenario=scenario) if scenario else rows.labels
                own = prices[scenario] * probability[scenario] if scenario else prices
                own = own[labels.indexes["name"]]
                by_label |= zip(labels.transpose("snapshot", "name").values.flat, own.values.flat)
    cost = model.optimum(pd.Series(by_label).drop(-1, errors="ignore"))
    assert cost >= optimum - _noise(optimum), (cost, optimum)


def _fails_alike(case, error):
    """Tell whether plain PyPSA raises the very same error."""
    try:
        case.n.optimize(reformulate_sos=True, log_to_console=False, **case.arguments)
    except Exception as own:  # noqa: BLE001
        return repr(own) == repr(error)
    return False


def _noise(cost):
    # A schedule may use the tolerance on flows, which is worth up to the dearest price.
    return 5 * GAP * abs(cost) + 0.2


def _check_rolling(case, n, result, optimum):
    """The windows together must be a secure schedule of the whole horizon, at the stated cost."""
    if result.status != "ok":
        assert "This holds" in result.reason, result.reason
        return "a window is infeasible"
    broken = n.security.validate()
    if len(broken):
        # Only a cycle may stay open, where the last window cannot close it. A warning says so.
        cyclic = {*n.storage_units.query("cyclic_state_of_charge").index}
        cyclic |= {*n.stores.query("e_cyclic").index}
        assert set(broken.rule) == {"storage_balance"}, broken
        assert set(broken.name) <= cyclic, broken
        assert set(broken.snapshot) == {n.snapshots[0]}, broken
        return "a cycle stays open"
    assert result.objective >= optimum - _noise(optimum), (result.objective, optimum)
    assert result.bound <= optimum + _noise(optimum)
    model = WholeModel(case.n, **case.arguments)
    add_security(model, case.n, case.security)
    fix_dispatch(model, n)
    try:
        cost = model.optimum()
    except NoReference:
        return "no reference: for the dispatch of the windows"
    assert cost is not None
    assert cost <= result.objective + _noise(cost), (result.objective, cost)
    return "feasible, as rolling"


def check_as_large(seed):
    return check(seed, draw_lp if seed % 2 else draw, AS_IF_LARGE)


def check_dispatch(seed):
    return check(seed, draw_dispatch, replace(AS_IF_LARGE, largest_whole=inf))


if __name__ == "__main__":
    checks = {(): check, ("large",): check_as_large, ("dispatch",): check_dispatch}
    run_seeds(checks[tuple(sys.argv[3:])], *map(int, sys.argv[1:3]))
