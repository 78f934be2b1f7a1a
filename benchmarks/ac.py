"""``ac=True`` beside the DC run and a uniform margin: ``python -m benchmarks.ac RTS_FOLDER``.

It needs pandapower and simbench. Further words choose among the days.
"""

import logging
import sys
import time
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd

import pypsa_scuc

#: The hourly load of the IEEE RTS on a winter weekday, in percent (IEEE, 1979).
HOURS = [67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95]
HOURS += [95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63]
#: Without this word pandapower checks only the noon of the large grid, which takes it a minute.
WHOLE_DAY = "--whole-day"
PAIRS = 5
ENDS = ("from", "to")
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
        found = run_contingency(state, cases, lightsim2grid=False)
        for table, own in branches.drop(incurable).groupby("source_table").source_index:
            loading = pd.Series(found[table]["max_loading_percent"], found[table]["index"])
            worst = max(worst, loading[own].max())
    return worst


def worst_of_rts_gmlc_in_pandapower(n):
    """Return that loading in MVA, as RTS-GMLC rates it, on a net made from its own tables."""
    import pandapower as pp

    source = Path(sys.argv[1]) / "SourceData"
    buses = pd.read_csv(source / "bus.csv", index_col="Bus ID")
    branches = pd.read_csv(source / "branch.csv", index_col="UID")
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, len(buses), 100, index=buses.index)
    pp.create_shunts(net, buses.index, -buses["MVAR Shunt B"])
    for _, x in branches.iterrows():
        # The pi model behind a tap at the first bus, as an impedance that is not symmetric.
        tap = x["Tr Ratio"] or 1
        series = 1 / complex(x.R, x.X)
        ends = (series + 0.5j * x.B) / tap**2 - series / tap, series + 0.5j * x.B - series / tap
        shunts = dict(zip(["gf_pu", "bf_pu", "gt_pu", "bt_pu"], np.array(ends).view(float)))
        pp.create_impedance(net, x["From Bus"], x["To Bus"], x.R * tap, x.X * tap, 100, **shunts)
    ours = pd.concat([n.lines, n.transformers]).loc[branches.index]
    enforced = np.flatnonzero(~branches.index.isin(n.security.result.skipped.outage))
    units = n.generators
    bus_of_unit = units.bus.astype(int)
    can_hold = (units.control != "PQ").groupby(bus_of_unit).any()
    worst = 0
    for snapshot in n.snapshots:
        state = deepcopy(net)
        load = n.loads_t.p.loc[snapshot].groupby(n.loads.bus.astype(int)).sum()
        reactive = load * (buses["MVAR Load"] / buses["MW Load"])[load.index]
        # What each bus gives to the branches in the schedule.
        others = n.buses_t.p.loc[snapshot].rename(int)
        pp.create_loads(state, load.index, 0, reactive.fillna(0))
        pp.create_sgens(state, others.index, others)
        available = n.get_switchable_as_dense("Generator", "p_max_pu").loc[snapshot] * units.p_nom
        status = n.generators_t.status.loc[snapshot].reindex(units.index)
        is_on = (status > 0.5) | ~units.committable
        holds = can_hold & (is_on | (units.control == "Slack")).groupby(bus_of_unit).any()
        weight = (available * is_on).groupby(bus_of_unit).sum()[holds]
        set_point = n.buses.v_mag_pu_set.rename(int)[weight.index]
        is_slack = weight.index == weight.idxmax()
        pp.create_gens(state, weight.index, 0, set_point, slack=is_slack, slack_weight=weight)
        for lost in [-1, *enforced]:
            state.impedance["in_service"] = state.impedance.index != lost
            pp.runpp(state, init="dc", distributed_slack=True, lightsim2grid=False)
            flows = state.res_impedance
            mva = np.maximum(*(np.hypot(flows[f"p_{x}_mw"], flows[f"q_{x}_mvar"]) for x in ENDS))
            per_unit = ours.s_max_pu if lost < 0 else ours.s_max_pu_emergency
            worst = max(worst, 100 * (mva / (ours.s_nom * per_unit).to_numpy()).max())
    return worst


def measure(day):
    n, net = day()
    seconds = []
    for _ in range(PAIRS):
        dc = solved(n).security.result
        secured = solved(n, ac=True, accept_incurable=True)
        seconds.append([dc.seconds, secured.security.result.seconds])
    ac = secured.security.result
    incurable = list(ac.violations.name.unique())
    row = {
        "DC and AC seconds": np.round(seconds, 1).tolist(),
        "median ratio": np.median([y / x for x, y in seconds]),
        "added cost, %": 100 * (ac.objective / dc.objective - 1),
        "incurable": incurable,
        "no solution": ac.ac_unsolved,
    }
    print(day.__name__, row, flush=True)
    margin, cost = smallest_margin(n, incurable)
    print("  margin", margin, "adds", f"{cost / dc.objective - 1:.1%}", flush=True)
    if net is None:
        print(f"  pandapower finds {worst_of_rts_gmlc_in_pandapower(secured):.2f}%")
    else:
        hours = n.snapshots if len(n.buses) < 100 or WHOLE_DAY in sys.argv else n.snapshots[[12]]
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
    days = (case24, rts_gmlc, simbench_ehv)
    for day in [x for x in days if x.__name__ in sys.argv] or days:
        measure(day)
