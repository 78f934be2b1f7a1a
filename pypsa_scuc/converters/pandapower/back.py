"""From a schedule back into the net that it came from."""

from collections import defaultdict
from collections.abc import Hashable

import pandas as pd
import pypsa

from pypsa_scuc.converters.pandapower.ac_data import winding_of
from pypsa_scuc.converters.pandapower.source import (
    SWITCHED,
    Net,
    NetOrFile,
    import_pandapower,
    load_net,
    motor_demand,
    shunt_demand,
)
from pypsa_scuc.grid.tables import BRANCHES, ONE_PORTS
from pypsa_scuc.results.operating_point import OperatingPoint, operating_point

#: Each of their rows becomes an asset.
_CONVERTED_WHOLE = (
    "line",
    "trafo",
    "impedance",
    "dcline",
    "ext_grid",
    "gen",
    "sgen",
    "load",
    "storage",
)


def to_pandapower(
    n: pypsa.Network,
    net: NetOrFile,
    snapshot: Hashable = None,
    outage: str | list[str] | None = None,
) -> Net:
    """Write one snapshot of a schedule, or one state, into a copy of the original net.

    Parameters
    ----------
    n : pypsa.Network
        A solved network from `from_pandapower`.
    net : pandapowerNet, str or path
        The net that it came from, which is not changed.
    snapshot : optional
        One of ``n.snapshots``. It may be left out if there is only one.
    outage : str or list of str, optional
        A contingency of the network's last secure run, by name. Its assets go out of service,
        and its redispatch, phase shifts, shedding and switching are applied.

    Returns
    -------
    pandapowerNet
        Ready for ``runpp``, which repeats the power flow of ``check_ac``. Units that are off are
        out of service, unless they are the slack. Each island keeps one slack; further external
        grids become generators at their scheduled power. Where units share the losses, a static
        generator holds the schedule of the external grid.
    """
    net = load_net(net)
    write_point(n, operating_point(n, snapshot, outage), net)
    return net


def write_point(n: pypsa.Network, point: OperatingPoint, net: Net) -> None:
    """Set the elements of a net to an operating point."""
    net.controller["in_service"] = False
    buses = n.components["Bus"].static
    if "source_table" not in buses:
        raise ValueError("The network does not come from from_pandapower.")
    extra = point.bus_injection.to_dict()
    imports = {}
    _follow_active(n, net)
    for component, name in point.closed:
        _close(net, *_origin(net, component, n.components[component].static.loc[name]))
    for (component, name), power in point.power.items():
        asset = n.components[component].static.loc[name]
        table, index = _origin(net, component, asset)
        if table is None and component == "Link":
            raise ValueError(f"The link {name!r} is not in the net. Add it there as a dcline.")
        if table is None:
            extra[asset.bus] = extra.get(asset.bus, 0) + power * asset.sign
        elif component == "Link":
            net.dcline.loc[index, "p_mw"] = max(power, 1e-12) * (
                1 if net.dcline.p_mw[index] > 0 else -1
            )
        elif table in ("gen", "sgen", "load", "storage"):
            _set_power(
                net[table],
                index,
                -power if component == "StorageUnit" else power,
                keep_ratio=table == "load",
            )
            if table != "gen" and name in n.components[component].dynamic["q_set"]:
                sign = -1 if component == "StorageUnit" else 1
                net[table].loc[index, "q_mvar"] = sign * point.reactive[component, name]
        elif table == "ext_grid":
            imports[index] = power
        elif table in ("ward", "xward"):
            net[table].loc[index, "ps_mw"] = power - net[table].pz_mw[index]
        elif table == "dcline":
            net.dcline.loc[index, "loss_mw"] = power
        elif table == "shunt":
            own = shunt_demand(net, net.shunt.loc[index].dropna())
            extra[asset.bus] = extra.get(asset.bus, 0) + own - power
        elif table == "motor":
            net.motor.loc[index, "scaling"] = power and power / motor_demand(net.motor.loc[index])
    for component, name in [*point.off, *point.lost]:
        asset = n.components[component].static.loc[name]
        table, index = _origin(net, component, asset)
        is_slack = table == "ext_grid" or (table == "gen" and net.gen.slack[index])
        is_spare = not asset.get("active", True)
        if table is None or is_spare or (is_slack and (component, name) not in point.lost):
            continue
        if (share := point.lost.get((component, name), 1)) < 1:
            net[table].loc[index, "parallel"] = round(net[table].parallel[index] * (1 - share))
        elif table == "trafo3w" and (component, name) in point.opened:
            _open_winding(n, net, asset)
        else:
            net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    for bus, power in extra.items():
        if abs(power) > 1e-9:
            import_pandapower().create_sgen(
                net, int(buses.source_index[bus]), power, name="added in PyPSA"
            )
    _set_phase_shifts(n, point, net)
    has_ac_data = "q_max" in n.components["Generator"].static
    if has_ac_data:
        _set_voltage_control(n, point, net)
    _give_slacks(net, imports)
    if has_ac_data:
        _share_losses(net, imports)


def _follow_active(n: pypsa.Network, net: Net) -> None:
    """Put out of service what was removed or deactivated in PyPSA, and the reverse."""
    active: dict[str, set[int]] = defaultdict(set)
    inactive: dict[str, set[int]] = defaultdict(set)
    for c in (*BRANCHES, *ONE_PORTS, "Link", "ShuntImpedance"):
        assets = n.components[c].static.reindex(columns=["source_table", "source_index", "active"])
        for table, index, is_active in assets.dropna().itertuples(index=False):
            if not is_active:
                inactive[table].add(int(index))
            elif (table, c) != ("dcline", "Load"):
                active[table].add(int(index))
    switches = net.switch[~net.switch.closed.astype(bool)]
    for table in _CONVERTED_WHOLE:
        # A branch that is open at one end still draws its charging current.
        open_ended = switches.element[switches.et == SWITCHED.get(table)]
        follows = ~net[table].index.isin(open_ended)
        net[table].loc[follows, "in_service"] = net[table].index[follows].isin(active[table])
    legs = n.components["Transformer"].static
    for _, leg in legs[~legs.active & (legs.get("source_table") == "trafo3w")].iterrows():
        _open_winding(n, net, leg)
    for table in ("ward", "xward", "motor", "shunt", "switch"):
        column = "closed" if table == "switch" else "in_service"
        net[table].loc[net[table].index.isin(inactive[table]), column] = False


def _close(net: Net, table: str | None, index: int) -> None:
    """Put a spare circuit into service, with the switches at its ends."""
    net[table].loc[index, "closed" if table == "switch" else "in_service"] = True
    is_own = (net.switch.et == SWITCHED.get(table or "")) & (net.switch.element == index)
    net.switch.loc[is_own, "closed"] = True


def _set_phase_shifts(n: pypsa.Network, point: OperatingPoint, net: Net) -> None:
    """Add to each transformer what its shift differs by from the one that was converted."""
    transformers = n.components["Transformer"].static
    change = (
        point.phase_shift.get("Transformer", transformers.phase_shift) - transformers.phase_shift
    )
    for name, degrees in change[change.abs() > 1e-9].items():
        table, index = _origin(net, "Transformer", transformers.loc[name])
        columns = ["shift_degree"]
        if table == "trafo3w":
            # The net gives the shifts of the other two windings against the high one.
            side = winding_of(n, net, transformers.loc[name])
            columns = [f"shift_{x}_degree" for x in ("mv", "lv") if side in (x, "hv")]
        net[table].loc[index, columns] += degrees


def _open_winding(n: pypsa.Network, net: Net, leg: pd.Series) -> None:
    index = int(leg.source_index)
    bus = net.trafo3w.at[index, f"{winding_of(n, net, leg)}_bus"]
    import_pandapower().create_switch(net, int(bus), index, "t3", closed=False)


def _origin(net: Net, component: str, asset: pd.Series) -> tuple[str | None, int]:
    table = asset.get("source_table")
    if not isinstance(table, str) or table in ("", "nan"):
        if component in ("Line", "Transformer"):
            raise ValueError(
                f"{component} {asset.name!r} is not in the net. Add it there, and convert again."
            )
        return None, -1
    if table not in net or int(asset.source_index) not in net[table].index:
        raise ValueError(
            f"The net has no {table} {int(asset.source_index)}: "
            "it is not the one that was converted."
        )
    return table, int(asset.source_index)


def _set_power(table: pd.DataFrame, index: int, power: float, keep_ratio: bool) -> None:
    old = table.p_mw[index]
    if "q_mvar" in table:
        table.loc[index, "q_mvar"] *= power / old if keep_ratio and old else table.scaling[index]
    table.loc[index, ["p_mw", "scaling"]] = [power, 1.0]


def _give_slacks(net: Net, imports: dict[int, float]) -> None:
    """Leave one slack in each island: several would share the power by the grid's impedances."""
    from pandapower.topology import connected_components, create_nxgraph

    running = net.gen[net.gen.in_service]
    grids = net.ext_grid[net.ext_grid.in_service]
    for island in connected_components(create_nxgraph(net, include_dclines=False)):
        own = running[running.bus.isin(island)]
        external = grids[grids.bus.isin(island)]
        net.gen.loc[own.index, "slack"] = False
        if len(own) and external.empty:
            net.gen.loc[own.sort_values(["slack", "p_mw"]).index[-1], "slack"] = True
        for index, grid in external.iloc[1:].iterrows():
            net.ext_grid.loc[index, "in_service"] = False
            import_pandapower().create_gen(
                net,
                grid.bus,
                imports[index],
                grid.vm_pu,
                name=f"ext_grid {index}",
                slack_weight=grid.slack_weight,
            )


def _set_voltage_control(n: pypsa.Network, point: OperatingPoint, net: Net) -> None:
    """Give each regulated bus its set point and its share in the losses, on a unit in service."""
    units = n.components["Generator"].static
    buses = n.components["Bus"].static
    regulated = point.set_point.dropna()
    weights = (point.loss_share / (point.loss_share.sum() or 1)).to_dict()
    for table in ("ext_grid", "gen"):
        own = units[units.source_table == table]
        own = own[own.bus.isin(regulated.index)]
        own = own[net[table].in_service[own.source_index].to_numpy(bool)]
        net[table]["slack_weight"] = 0.0
        varying = own[own.bus.isin(n.components["Bus"].dynamic["v_mag_pu_set"].columns)]
        net[table].loc[varying.source_index, "vm_pu"] = regulated[varying.bus].to_numpy()
        net[table].loc[own.source_index, "slack_weight"] = [weights.pop(x, 0.0) for x in own.bus]
    # Here the unit with the set point is off, and another one runs.
    for bus in (x for x in regulated.index if weights.get(x)):
        import_pandapower().create_gen(
            net,
            int(buses.source_index[bus]),
            0.0,
            regulated[bus],
            name="voltage control",
            slack_weight=weights[bus],
        )
    net.xward["slack_weight"] = 0.0


def _share_losses(net: Net, imports: dict[int, float]) -> None:
    """Have ``runpp`` share the losses by the weights, which it can only do in a single island."""
    grids = net.ext_grid[net.ext_grid.in_service]
    units = net.gen[net.gen.in_service]
    is_slack = units.slack.astype(bool)
    if len(grids) + is_slack.sum() != 1 or units.slack_weight[~is_slack].sum() < 1e-4:
        return
    # pandapower's bridge to lightsim2grid fails on generators with a weight.
    net.user_pf_options |= {"distributed_slack": True, "lightsim2grid": False}
    for index, bus in grids.bus.items():
        # An external grid has no set point, so its schedule would be shared like a loss.
        name = f"schedule of ext_grid {index}"
        import_pandapower().create_sgen(net, bus, imports[index], name=name)
