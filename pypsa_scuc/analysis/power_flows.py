"""One operating point in the DC and AC power flows of PyPSA or of pandapower."""

import copy
import warnings
from dataclasses import dataclass
from math import nan

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.pandapower.back import winding_of, write_point
from pypsa_scuc.converters.pandapower.source import Net, import_pandapower
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import BRANCHES, ONE_PORTS
from pypsa_scuc.results.assessment import StoredDispatch, stored
from pypsa_scuc.results.operating_point import OperatingPoint

_SIDES = {"trafo": ("hv", "lv")}


@dataclass(frozen=True, eq=False)
class Flow:
    """By branch and by bus. AC values are NaN unless the power flow has converged."""

    converged: bool
    #: MW, and the MVA at the fuller end.
    dc: Floats
    ac: Floats
    voltage: Floats
    voltage_limits: tuple[Floats, Floats]
    #: MW that the slacks give beyond the schedule.
    slack: float
    #: False if some load or generation is cut off from every source of voltage.
    supplied: bool


def by_pypsa(dispatch: StoredDispatch, t: int, point: OperatingPoint) -> Flow:
    """Run ``n.lpf`` and ``n.pf`` on a copy."""
    tables = dispatch.tables
    grid = dispatch.contingencies.grid
    n = point.with_closed_spares(compat.window_copy(tables.n, tables.snapshots[[t]]))
    for c in ("Line", "Transformer", "Link", "Process", *ONE_PORTS):
        compat.drop(n, c, n.components[c].static.index.difference(tables.static(c).index))
    _set_injections(n, dispatch, t, point)
    n.components["Transformer"].static["phase_shift"] = point.phase_shift.get("Transformer", 0.0)
    n.components["Transformer"].dynamic.pop("phase_shift", None)
    couplers = grid.branches[grid.equations.couplers].get_level_values(1)
    lines = n.components["Line"].static
    lines.loc[couplers, "x"] = _coupler_ohms(grid, lines.v_nom[couplers].to_numpy())
    for (c, name), share in point.lost.items():
        table = n.components[c].static
        if share < 1:
            table.loc[name, ["x", "r"]] /= 1 - share
            table.loc[name, ["b", "g", "num_parallel"]] *= 1 - share
    for c in (*BRANCHES, *ONE_PORTS):
        gone = [x for x in (*point.lost, *point.off) if x[0] == c and point.lost.get(x, 1) == 1]
        compat.drop(n, c, pd.Index([name for _, name in gone]))
    supplied = _choose_controls(n)

    def flows(attr: str) -> Floats:
        series = {c: n.components[c].dynamic[attr].sum() for c in BRANCHES}
        return pd.concat(series).reindex(grid.branches).fillna(0).to_numpy(float)

    with compat.quiet("pypsa"), warnings.catch_warnings(action="ignore"):
        # A diverging iteration overflows and meets singular matrices, and is reported as such.
        n.lpf()
        dc = flows("p0")
        buses = n.components["Bus"]
        converged = bool(n.pf(use_seed=True).converged.all(axis=None))
    voltage = buses.dynamic["v_mag_pu"].iloc[0].reindex(grid.buses).to_numpy(float)
    converged &= bool(np.isfinite(voltage).all())
    known = 1.0 if converged else nan
    ac = np.maximum(*(np.hypot(flows(f"p{end}"), flows(f"q{end}")) for end in "01"))
    limits = tables.column("Bus", "v_mag_pu_min", 0), tables.column("Bus", "v_mag_pu_max", np.inf)
    losses = (flows("p0") + flows("p1")).sum()
    return Flow(converged, dc, ac * known, voltage * known, limits, losses * known, supplied)


def _coupler_ohms(grid: Grid, kilovolts: Floats) -> Floats:
    """Return a reactance too small to matter, since neither power flow can take one of 0."""
    return 1e-5 * kilovolts**2 / grid.typical_susceptance


def _set_injections(
    n: pypsa.Network, dispatch: StoredDispatch, t: int, point: OperatingPoint
) -> None:
    """Fix each one-port. Links and shedding become loads, which keeps their losses and delays."""
    tables = dispatch.tables
    extra = point.bus_injection.copy()
    for c in ONE_PORTS:
        own = n.components[c]
        own.static["p_set"] = np.array([point.power[c, x] for x in own.static.index], float)
        own.dynamic["p_set"] = own.dynamic["p_set"].iloc[:, :0]
    for c in ("Link", "Process"):
        names = tables.static(c).index
        planned = stored(tables, c, "p0")[t]
        change = np.array([point.power.get((c, x), mw) for x, mw in zip(names, planned)]) - planned
        for port in tables.ports(c):
            given = tables.gain(c, port)[t] * change - stored(tables, c, f"p{port[3:]}")[t]
            extra += given @ tables.at_buses(c, port)
        compat.drop(n, c, names)
    extra = extra[extra != 0]
    if len(extra):
        n.add("Load", extra.index + " (other injections)", bus=extra.index, p_set=-extra.to_numpy())


def _choose_controls(n: pypsa.Network) -> bool:
    """Give each island a slack, and tell whether all that carry power have a generator."""
    wanted = n.components["Generator"].static.control.copy()
    with compat.quiet("pypsa"), warnings.catch_warnings(action="ignore"):
        n.determine_network_topology()
    generators = n.components["Generator"].static
    buses = n.components["Bus"].static
    dummies = pd.Series(is_load_shedding(generators), generators.index)
    if not (wanted == "PV").any():
        wanted[wanted != "Slack"] = "PV"
    wanted[dummies] = "PQ"
    ranked = generators.assign(
        given=wanted == "Slack", real=~dummies, island=generators.bus.map(buses.sub_network)
    )
    slacks = ranked.sort_values(["real", "given", "p_nom"], kind="stable").groupby("island").tail(1)
    wanted[wanted == "Slack"] = "PV"
    wanted[slacks.index] = "Slack"
    generators["control"] = wanted
    buses["control"] = "PQ"
    buses["generator"] = ""
    loads = n.components["Load"].static
    powered = pd.concat(
        [slacks.bus[slacks.real], *(n.components[c].static.bus for c in ("StorageUnit", "Store"))]
    )
    dark = ~loads.bus.map(buses.sub_network).isin(powered.map(buses.sub_network))
    alone = loads.p_set[dark].groupby(loads.bus.map(buses.sub_network)).sum()
    # PyPSA's power flow needs a generator in every island, even in an empty one.
    bare = buses.sub_network[~buses.sub_network.isin(slacks.island)].drop_duplicates().index
    if len(bare):
        n.add("Generator", bare + " (slack)", bus=bare, control="Slack", p_set=0.0)
    return bool((alone.abs() <= tolerances.SECURE).all())


def by_pandapower(dispatch: StoredDispatch, point: OperatingPoint, net: Net) -> Flow:
    """Run ``rundcpp`` and ``runpp`` on a copy of the original net."""
    pp = import_pandapower()
    net = copy.deepcopy(net)
    write_point(dispatch.tables.n, point, net)
    grid = dispatch.contingencies.grid
    couplers = dispatch.tables.static("Line").iloc[grid.equations.couplers]
    switches = couplers[couplers.source_table == "switch"] if len(couplers) else couplers
    if len(switches):
        ohms = _coupler_ohms(grid, switches.v_nom.to_numpy())
        net.switch.loc[switches.source_index.astype(int), "z_ohm"] = ohms
    buses = dispatch.tables.static("Bus")
    index = buses.source_index.where(buses.source_table == "bus")
    low, high = (
        net.bus.get(f"{x}_vm_pu", pd.Series(dtype=float))
        .reindex(index)
        .fillna(default)
        .to_numpy(float)
        for x, default in (("min", 0), ("max", np.inf))
    )
    with compat.quiet("pandapower"), warnings.catch_warnings(action="ignore"):
        try:
            pp.rundcpp(net)
            dc = _apparent(dispatch, net)
            planned = _slack(net)
        except UserWarning:
            # pandapower's way to say that no slack is left.
            dc = np.full(len(dispatch.contingencies.grid.branches), nan)
            planned = nan
        try:
            pp.runpp(net, init="dc", calculate_voltage_angles=True, max_iteration=30)
        except (pp.LoadflowNotConverged, UserWarning):
            return Flow(False, dc, dc * nan, low * nan, (low, high), nan, False)
    voltage = net.res_bus.vm_pu.reindex(index).to_numpy(float)
    loads = net.load[net.load.in_service & (net.load.p_mw != 0)]
    supplied = (
        not net.res_bus.vm_pu[loads.bus[net.bus.in_service[loads.bus].to_numpy()]].isna().any()
    )
    return Flow(
        True, dc, _apparent(dispatch, net), voltage, (low, high), _slack(net) - planned, supplied
    )


def _slack(net: Net) -> float:
    return float(net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum())


def _apparent(dispatch: StoredDispatch, net: Net) -> Floats:
    """Return the MVA at the fuller end of each branch, from the results in a net."""
    branches = pd.concat([dispatch.tables.static(c) for c in BRANCHES], ignore_index=True)
    power = pd.Series(0.0, branches.index)
    for table, own in branches.groupby("source_table"):
        found = net[f"res_{table}"].reindex(own.source_index).set_axis(own.index).fillna(0)
        if table == "trafo3w":
            for i, asset in own.iterrows():
                side = winding_of(dispatch.tables.n, net, asset)
                power[i] = np.hypot(found.at[i, f"p_{side}_mw"], found.at[i, f"q_{side}_mvar"])
        else:
            sides = _SIDES.get(table, ("from", "to"))
            power[own.index] = np.maximum(
                *(np.hypot(found[f"p_{x}_mw"], found[f"q_{x}_mvar"]) for x in sides)
            )
    return power.to_numpy()
