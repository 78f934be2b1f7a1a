"""From a net to a network."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.assembly import set_hours
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.pandapower.ac_data import AC_PROFILES, AcData
from pypsa_scuc.converters.pandapower.branches import add_branches, add_buses
from pypsa_scuc.converters.pandapower.injections import INJECTING, Injections, Profiles
from pypsa_scuc.converters.pandapower.source import Net, NetOrFile, Source, load_net
from pypsa_scuc.messages import nearest, refuse, warn

_MODELLED = ("bus", "line", "trafo", "trafo3w", "impedance", *INJECTING)
_VARYING = ("p_mw", "scaling", "min_p_mw", "max_p_mw")
#: They have no effect on active power in a DC network.
_REACTIVE = ("q_mvar", "vm_pu", "min_q_mvar", "max_q_mvar")
Series = Iterator[tuple[str, str, pd.DataFrame]]


def from_pandapower(
    net: NetOrFile,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    *,
    drop: Iterable[str] = (),
    segments: int | None = None,
    couplers: Iterable[int | str] = (),
) -> pypsa.Network:
    """Convert a pandapower net, which is not changed.

    Parameters
    ----------
    net : pandapowerNet, str or path
        The net, or its JSON or Excel file.
    profiles : dict, optional
        Time series besides those of the net's ``ConstControl``: for a key such as
        ``("load", "p_mw")``, a table of snapshots by element indices, in pandapower's units.
    drop : list of str, optional
        Tables that cannot be modelled and may be left out, such as ``"tcsc"`` or
        ``"controller"``. Without this they are refused.
    segments : int, optional
        The number of linear pieces for a quadratic cost. By default there are 10, and more where
        a unit can run on one that is over 0.5% too dear.
    couplers : list, optional
        Bus-bus switches, by index or name, that become lines with ``x = 0``, and inactive ones if
        they are open. All other closed ones fuse their buses.

    Returns
    -------
    pypsa.Network
        Each asset has its ``source_table`` and ``source_index``. ``meta["conversion"]`` holds
        the ``constant_cost`` and the largest ``linearisation_error``, both per hour, and
        ``notes``. Without time series the network holds the net's DC operating point.
    """
    if segments is not None and (not isinstance(segments, int) or segments < 1):
        raise ValueError(f"segments must be a whole number of at least 1, not {segments!r}.")
    name = Path(net).name if isinstance(net, str | PathLike) else "a pandapower net"
    net = load_net(net)
    builder = NetworkBuilder(segments)
    drop = [drop] if isinstance(drop, str) else list(drop)
    others = _unmodelled(net)
    for table in drop:
        if table not in others:
            raise ValueError(
                f"drop takes tables that cannot be modelled, not {table!r}.{nearest(table, others)}"
            )
    given = [(table, column, frame) for (table, column), frame in (profiles or {}).items()]
    # SimBench gives a table without columns for each kind of element that the net lacks.
    series = [x for x in (*_controllers(net), *given) if len(x[2].columns)]
    for table in others:
        left = [f"{table} {x}" for x in net[table].index[net[table].in_service.astype(bool)]]
        if left and table in drop:
            builder.notes["were dropped on request"] += left
            net[table] = net[table][:0]
        else:
            refuse(
                left,
                "These elements cannot be modelled",
                f"Take them out of service, or pass drop=[{table!r}].",
            )
    snapshots, by_element = _by_element(net, series, builder)
    _note_voltage_dependence(net, builder)
    kept = _keep_apart(net, couplers)
    source = Source(net)
    buses = add_buses(builder, source)
    add_branches(builder, source, buses, kept)
    Injections(builder, source, buses, by_element).add_all()
    n = builder.network(snapshots)
    AcData(n, source, by_element).add_all()
    set_hours(n)
    give_account_of_import(n, name, drop)
    return n


def with_ac_data_of(n: pypsa.Network, net: NetOrFile) -> pypsa.Network:
    """Return a copy with the AC data of the net that it came from. Its time series stay."""
    if "source_table" not in n.components["Bus"].static:
        raise ValueError("The network does not come from from_pandapower.")
    net = load_net(net)
    for table in _unmodelled(net):
        if table != "controller" and net[table].in_service.any():
            warn(f"The elements of net.{table} cannot be modelled, and are left out of the check.")
        net[table] = net[table][:0]
    lines = n.components["Line"].static.reindex(columns=["source_table", "source_index", "x"])
    couplers = lines.source_index[(lines.source_table == "switch") & (lines.x == 0)]
    _keep_apart(net, couplers.astype(int).tolist())
    n = compat.working_copy(n)
    AcData(n, Source(net), {}).add_all()
    return n


def _unmodelled(net: Net) -> list[str]:
    tables = (x for x, table in net.items() if isinstance(table, pd.DataFrame) and x[0] != "_")
    return [x for x in tables if "in_service" in net[x] and x not in _MODELLED]


def _note_voltage_dependence(net: Net, builder: NetworkBuilder) -> None:
    depends = net.load.filter(regex="^const_[zi]").fillna(0).any(axis=1)
    for index in net.load.index[depends]:
        builder.notes["depend on the voltage, and count as constant power"].append(f"load {index}")


def _keep_apart(net: Net, couplers: Iterable[int | str]) -> pd.Index:
    """Keep pandapower from fusing the buses of some switches; return those without an impedance."""
    between_buses = net.switch[net.switch.et == "b"]
    chosen = []
    for given in [couplers] if isinstance(couplers, int | str) else couplers:
        labels = between_buses.name if isinstance(given, str) else between_buses.index
        if len(found := between_buses.index[labels == given]) != 1:
            raise ValueError(
                f"couplers names {given!r}, which is not exactly one bus-bus switch. Give the "
                "index of a row of net.switch whose et is 'b'."
            )
        chosen.append(found[0])
    switches = between_buses.loc[list(dict.fromkeys(chosen))]
    ideal = switches.index[~(switches.z_ohm > 0)]
    refuse(
        switches.index.difference(ideal).difference(switches.index[switches.closed.astype(bool)]),
        "These open switches have an impedance, and so are no couplers",
        "Clear their z_ohm, or leave them out of couplers.",
    )
    # This value serves only the power flow that the conversion runs.
    net.switch.loc[ideal, "z_ohm"] = 1e-4
    return ideal


def _controllers(net: Net) -> Series:
    """Yield the time series of the constant controllers, and switch these off."""
    for index, row in net.controller[net.controller.in_service.astype(bool)].iterrows():
        control = row["object"]
        data = getattr(getattr(control, "data_source", None), "df", None)
        if type(control).__name__ != "ConstControl" or (
            data is None and control.data_source is not None
        ):
            continue
        if data is not None and not (
            _is_supported(control.element, control.variable) or control.variable in _REACTIVE
        ):
            continue
        net.controller.loc[index, "in_service"] = False
        if data is not None:
            elements = np.atleast_1d(control.element_index)
            columns = np.broadcast_to(np.array(control.profile_name, object), len(elements))
            refuse(
                set(columns) - set(data.columns),
                f"controller {index} names profiles that its data source lacks",
                "Add them.",
            )
            yield (
                control.element,
                control.variable,
                (data[list(columns)] * control.scale_factor).set_axis(elements, axis=1),
            )


def _is_supported(table: str, column: str) -> bool:
    is_limit = column.endswith("_p_mw")
    return column in _VARYING and (
        table in ("load", "sgen", "gen", "storage")
        or (table == "ext_grid" and is_limit)
        or (table, column) in (("dcline", "p_mw"), ("dcline", "max_p_mw"), ("motor", "scaling"))
    )


def _by_element(
    net: Net, series: list[tuple[str, str, pd.DataFrame]], builder: NetworkBuilder
) -> tuple[pd.Index | None, Profiles]:
    found: Profiles = defaultdict(dict)
    snapshots = series[0][2].index if series else None
    for table, column, frame in series:
        if column in _REACTIVE:
            is_whole = frame.index.equals(snapshots) and not frame.isna().any(axis=None)
            is_known = (table, column) in AC_PROFILES and frame.columns.isin(net[table].index).all()
            if not (is_whole and is_known):
                reason = "are profiles that cannot be used, so AC power flows take the net's values"
                builder.notes[reason].append(f"{table}.{column}")
                continue
        elif not _is_supported(table, column):
            raise ValueError(
                f"A time series of {table}.{column} cannot be modelled.{nearest(column, _VARYING)}"
            )
        if not frame.index.equals(snapshots) or not frame.index.is_unique:
            raise ValueError(
                f"The time series of {table}.{column} must have the same distinct time steps as "
                "the others."
            )
        refuse(
            frame.columns.difference(net[table].index),
            f"The time series of {table}.{column} names unknown indices",
            "Remove them.",
        )
        refuse(
            frame.columns[frame.isna().any()],
            f"The time series of {table}.{column} has gaps at",
            "Fill them.",
        )
        for index, values in frame.items():
            found[table, index][column] = values.to_numpy(float)
    return snapshots, dict(found)
