"""States of a schedule, replayed through an AC power flow (Ramesh, Li and Hedman, 2022)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.analysis.power_flows import Flow, by_pandapower, by_pypsa
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.converters.pandapower.source import NetOrFile, load_net
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.topology import Topology
from pypsa_scuc.messages import warn
from pypsa_scuc.results.assessment import stored_dispatches
from pypsa_scuc.results.operating_point import OperatingPoint, point_of

#: States to check when none is named.
_STATES = 20
#: Per unit, of a rating or a voltage.
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck:
    """DC beside AC. Each table has the ``snapshot`` and the ``outage``, empty for the intact grid.

    Attributes
    ----------
    states : pandas.DataFrame
        Whether the power flow ``converged``; the highest ``dc_loading`` and ``ac_loading``;
        ``v_min`` and ``v_max``; the MW that the ``slack`` adds for losses and any deficit;
        and ``holds``, which is true only if each island's scheduled power balances and the power
        flow converged within all ratings and voltage limits.
    branches : pandas.DataFrame
        ``component``, ``name``, ``dc_loading`` and ``ac_loading``: MW and MVA per unit of the
        normal rating or, after an outage, the emergency one.
    buses : pandas.DataFrame
        ``bus`` and ``v_mag_pu``.
    """

    states: pd.DataFrame
    branches: pd.DataFrame
    buses: pd.DataFrame

    def __repr__(self) -> str:
        states = self.states
        worst = states.sort_values(["holds", "converged"], kind="stable").head(10)
        return (
            f"{states.holds.sum()} of {len(states)} states hold in AC; "
            f"{(~states.converged).sum()} did not converge.\n"
            f"{worst.round(dict.fromkeys(states.columns[3:-1], 3)).to_string()}"
        )


def check_ac(study: Study, outages: str | list[str] | None, net: "NetOrFile | None") -> AcCheck:
    """Replay the intact grid in every snapshot, and the chosen states."""
    dispatches = stored_dispatches(study.n, study.security, study.snapshots, warns=False)
    whole = dispatches[0].contingencies.whole
    places = {
        position: (x, t) for x in dispatches for t, position in enumerate(x.contingencies.positions)
    }
    if net is not None:
        net = load_net(net)
    elif "source_table" in study.n.components["Bus"].static:
        warn(
            "The network comes from pandapower, and lacks its reactive power. Pass net= to use it."
        )
    states, branches, buses = [], [], []
    for position, outage in _chosen(study, whole, outages):
        stored, t = places[position]
        grid = stored.contingencies.grid
        key = (
            () if outage is None else stored.contingencies.in_service(whole.key(outage, "outages"))
        )
        if outage is not None and not key:
            continue
        point = point_of(stored, t, outage)
        label = stored.contingencies.name(key)
        limit = stored.schedule.normal[t]
        if key:
            limit = stored.schedule.limits(stored.contingencies.emergency, len(key))[t]
        left = 1 - np.array([point.lost.get(x, 0) for x in grid.branches])
        flow = by_pypsa(stored, t, point) if net is None else by_pandapower(stored, point, net)
        # The schedule covers its own losses already, and in AC a flow includes them.
        flow = replace(flow, slack=flow.slack - stored.schedule.loss[t].sum())
        limit = (limit + stored.schedule.loss[t])[grid.limited.branches]
        dc, ac = (_loading(x, times(limit, left)) for x in (flow.dc, flow.ac))
        where = {"snapshot": [grid.snapshots[t]], "outage": [label]}
        states.append(
            pd.DataFrame(
                where
                | _summary(
                    flow, dc, ac, _surplus(grid.topology_with(grid.equations.closers), point, left)
                )
            )
        )
        own = grid.branches.to_frame(index=False).assign(dc_loading=dc, ac_loading=ac)[left > 0]
        branches.append(pd.DataFrame(where).merge(own, how="cross"))
        voltages = pd.DataFrame({"bus": grid.buses, "v_mag_pu": flow.voltage})
        buses.append(pd.DataFrame(where).merge(voltages, how="cross"))
    return AcCheck(*(pd.concat(x, ignore_index=True) for x in (states, branches, buses)))


def _chosen(
    study: Study, whole: Contingencies, outages: str | list[str] | None
) -> list[tuple[int, Any]]:
    states: list[tuple[int, Any]] = [(t, None) for t in range(len(whole.tables.snapshots))]
    if outages is not None:
        names = [outages] if isinstance(outages, str) else list(outages)
        for name in names:
            whole.key(name, "outages")
        return states + [(t, name) for name in names for t in range(len(whole.tables.snapshots))]
    if study.result is None:
        return states
    tables = (
        study.result.binding,
        study.result.playbook.sort_values("loading_before", ascending=False),
    )
    position = {x: t for t, x in enumerate(whole.tables.snapshots)}
    found = [
        (position[t], x)
        for table in tables
        for t, x in zip(table.snapshot, table.outage)
        if x and t in position
    ]
    return states + list(dict.fromkeys(found))[:_STATES]


def _loading(power: Floats, limit: Floats) -> Floats:
    return np.abs(power) / np.maximum(limit, 1e-9)


def _surplus(intact: Topology, point: OperatingPoint, left: Floats) -> Floats:
    """Return the MW by which each island is out of balance, which its slack would hide."""
    return np.bincount(intact.islands(left > 0), point.injection).astype(float)


def _summary(flow: Flow, dc: Floats, ac: Floats, surplus: Floats) -> dict[str, Any]:
    low, high = flow.voltage_limits
    voltage = pd.Series(flow.voltage)
    outside = (voltage < low - _TOLERANCE) | (voltage > high + _TOLERANCE)
    worst = pd.Series(ac).max()
    supplied = flow.supplied and np.abs(surplus).max() <= 10 * tolerances.SECURE
    return {
        "converged": flow.converged,
        "dc_loading": pd.Series(dc).max(),
        "ac_loading": worst,
        "v_min": voltage.min(),
        "v_max": voltage.max(),
        "slack": flow.slack - surplus.sum(),
        "holds": flow.converged and supplied and not (outside.any() or worst > 1 + _TOLERANCE),
    }
