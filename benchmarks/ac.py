"""``ac=True`` beside the DC run and a uniform margin: ``python -m benchmarks.ac RTS_FOLDER``.

It needs pandapower and simbench. Further words choose among the days.
"""

import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd

import pypsa_scuc

#: The hourly load of the IEEE RTS on a winter weekday, in percent (IEEE, 1979).
HOURS = [67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95]
HOURS += [95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63]
#: Per MWh, assumed, since SimBench has no costs.
FUELS = {"nuclear": 8, "lignite": 20, "hard coal": 35, "gas": 60, "oil": 120, "waste": 5}


def rts_gmlc():
    return pypsa_scuc.read_case(sys.argv[1], days="2020-07-06")[0], None


def case24():
    import pandapower.networks

    net = pandapower.networks.case24_ieee_rts()
    load = pd.DataFrame(np.outer(HOURS, net.load.p_mw) / 100, columns=net.load.index)
    n = pypsa_scuc.from_pandapower(net, {("load", "p_mw"): load})
    n.generators.loc[n.generators.p_min_pu > 0, ["committable", "start_up_cost"]] = [True, 500.0]
    return n, net


def simbench_ehv():
    import simbench

    net = simbench.get_simbench_net("1-EHV-mixed--0-no_sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    profiles = {key: x.iloc[96:192:4].reset_index(drop=True) for key, x in year.items() if x.size}
    net.sgen["controllable"] = True
    for table in ("sgen", "gen", "ext_grid"):
        net[table]["min_p_mw"] = 0.0
    n = pypsa_scuc.from_pandapower(net, profiles)
    n.generators["marginal_cost"] = 0.0
    for table in ("gen", "ext_grid"):
        own = n.generators.source_index[n.generators.source_table == table]
        price = net[table].type[own].map(FUELS).fillna(50).to_numpy()
        n.generators.loc[own.index, "marginal_cost"] = price * (1 + own % 17 / 100)
    n.loads["unserved_cost"] = 3000.0
    return n, net


def solved(n, margin=0.0, **options):
    n = n.copy()
    for table in (n.lines, n.transformers):
        table[table.filter(like="s_max_pu").columns] *= 1 - margin
    n.optimize(security=options, log_to_console=False)
    return n


def clears(n, margin, incurable):
    """Return the cost under a margin if no other branch is overloaded in AC, and else None."""
    derated = solved(n, margin, gap=0.005)
    result = derated.security.result
    if result.status != "ok":
        return np.inf
    for table in ("lines", "transformers"):
        ratings = getattr(n, table).filter(like="s_max_pu")
        getattr(derated, table)[ratings.columns] = ratings
    found = derated.security.assess({"ac": True})
    return result.objective if found.name.isin(incurable).all() else None


def smallest_margin(n, incurable):
    """Bisect in whole percent. A margin without a schedule counts as too large."""
    fails, enough, cost = 0, 32, np.inf
    while enough - fails > 1:
        middle = (fails + enough) // 2
        if (found := clears(n, middle / 100, incurable)) is None:
            fails = middle
        else:
            enough, cost = middle, found
    return f"{enough}%", cost


def worst_in_pandapower(n, net, incurable, snapshots):
    """Return the highest loading of a line or transformer in pandapower's own N-1."""
    from pandapower.contingency import run_contingency

    branches = pd.concat([n.lines, n.transformers]).query("active")
    lost = branches.drop(n.security.result.skipped.outage, errors="ignore")
    cases = {x: {"index": own.to_numpy()} for x, own in lost.groupby("source_table").source_index}
    worst = 0
    for snapshot in snapshots:
        state = pypsa_scuc.to_pandapower(n, net, snapshot)
        found = run_contingency(state, cases, numba=False)
        for table, own in branches.drop(incurable).groupby("source_table").source_index:
            loading = pd.Series(found[table]["max_loading_percent"], found[table]["index"])
            worst = max(worst, loading[own].max())
    return worst


def measure(day):
    n, net = day()
    dc = solved(n).security.result
    secured = solved(n, ac=True, accept_incurable=True)
    ac = secured.security.result
    incurable = list(ac.violations.name.unique())
    row = {
        "DC seconds": dc.seconds,
        "AC seconds": ac.seconds,
        "added cost, %": 100 * (ac.objective / dc.objective - 1),
        "incurable": incurable,
        "no solution": ac.ac_unsolved,
    }
    print(day.__name__, row, flush=True)
    margin, cost = smallest_margin(n, incurable)
    print("  margin", margin, "adds", f"{cost / dc.objective - 1:.1%}", flush=True)
    if net is not None:
        # On the large grid pandapower takes minutes for each hour.
        hours = n.snapshots if len(n.buses) < 100 else n.snapshots[[12]]
        start = time.perf_counter()
        worst = worst_in_pandapower(secured, net, incurable, hours)
        theirs = time.perf_counter() - start
        start = time.perf_counter()
        pypsa_scuc.from_pandapower(net)
        secured.security.check_ac(snapshots=hours)
        ours = time.perf_counter() - start
        print(f"  pandapower finds {worst:.2f}% in {theirs:.1f} s; check_ac takes {ours:.1f} s")


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    for day in (case24, rts_gmlc, simbench_ehv):
        if day.__name__ in sys.argv[2:] or not sys.argv[2:]:
            measure(day)
