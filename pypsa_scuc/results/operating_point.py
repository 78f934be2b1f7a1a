"""One snapshot of a stored schedule, before or after a contingency and its remedial action."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import Asset
from pypsa_scuc.messages import nearest
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.assessment import StoredDispatch, check_size, stored, stored_dispatches
from pypsa_scuc.screening.states import smallest_action


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What an operator would set, in MW."""

    snapshot: Hashable
    #: Of each generator, storage unit, store, link and load, in PyPSA's signs.
    power: dict[Asset, float]
    #: By bus: all that is injected, and the part of it that is no asset's power, such as shedding.
    injection: Floats
    bus_injection: pd.Series
    #: Of each branch, in degrees.
    phase_shift: pd.Series
    #: Generators that are not committed.
    off: list[Asset]
    #: Of each generator, storage unit and load: the MVAr that it is set to.
    reactive: dict[Asset, float]
    #: By bus: the voltage that it holds or NaN, and its weight in covering the losses.
    set_point: pd.Series
    loss_share: pd.Series
    #: The share lost of each failed or opened asset.
    lost: dict[Asset, float] = field(default_factory=dict)
    opened: list[Asset] = field(default_factory=list)
    #: The spare circuits that are in service.
    closed: list[Asset] = field(default_factory=list)

    def with_closed_spares(self, n: pypsa.Network) -> pypsa.Network:
        """Return the network, or a copy in which the closed spares are active."""
        n = compat.working_copy(n, shares_series=True) if self.closed else n
        for component, name in self.closed:
            n.components[component].static.loc[name, "active"] = True
        return n


def operating_point(
    n: pypsa.Network, snapshot: Hashable, outage: str | list[str] | None
) -> OperatingPoint:
    """Return one state of a network, under the criterion of its result."""
    if snapshot is None and len(n.snapshots) > 1:
        raise ValueError("The network has several snapshots. Say which one with snapshot=.")
    if snapshot is not None and snapshot not in n.snapshots:
        raise ValueError(
            f"The network has no snapshot {snapshot!r}.{nearest(snapshot, n.snapshots)}"
        )
    position = 0 if snapshot is None else n.snapshots.get_loc(snapshot)
    first = np.atleast_1d(np.arange(len(n.snapshots))[position])[:1]
    security = Security(outages=[]) if outage is None else storage.criterion(n) or Security()
    (dispatch,) = stored_dispatches(n, security, n.snapshots[first])
    return _point_of(dispatch, 0, outage)


def _point_of(dispatch: StoredDispatch, t: int, outage: str | list[str] | None) -> OperatingPoint:
    """Return one state of a stored schedule."""
    point = _scheduled(dispatch, t)
    contingencies = dispatch.contingencies
    key = () if outage is None else contingencies.key(outage, "outage")
    if not contingencies.in_service(key):
        return point
    if contingencies.security.mode == "corrective":
        check_size(key, contingencies.security)
    grid = contingencies.grid
    controls = contingencies.controls
    outaged = contingencies.outaged(contingencies.in_service(key))
    change = np.zeros(len(controls))
    change[outaged.controls] = -dispatch.schedule.controls.value[t, outaged.controls]
    for action in (
        dispatch.actions(outaged.key, [t]) if contingencies.security.mode == "corrective" else ()
    ):
        subproblem = dispatch.screeners.states.subproblems(dispatch.schedule, outaged.size).of(
            outaged, t
        )
        action = smallest_action(dispatch.screeners.states, subproblem, action)
        change += action.change
        outaged = action.outaged
    names = grid.limited.names
    closed = list(names[np.intersect1d(outaged.opened, grid.equations.closers).astype(int)])
    lost = point.lost | dict(zip(names[outaged.lost], outaged.share.tolist()))
    lost |= dict.fromkeys(
        [*grid.branches[outaged.ties], *(controls.names[i] for i in outaged.controls)], 1.0
    )
    in_own_unit = change / controls.scale[t]
    moved = {controls.names[i]: in_own_unit[i] for i in np.flatnonzero(controls.is_dispatch)}
    return replace(
        point,
        power={asset: mw + moved.get(asset, 0) for asset, mw in point.power.items()},
        injection=point.injection + change @ controls.injection(t),
        bus_injection=point.bus_injection
        + (change * ~controls.is_dispatch) @ controls.injection(t),
        phase_shift=point.phase_shift + np.rad2deg(change @ controls.series / grid.susceptance),
        lost={asset: share for asset, share in lost.items() if asset not in closed},
        opened=[x for x in (*point.opened, *names[list(outaged.opened)]) if x not in closed],
        closed=closed,
        **_voltage_control(dispatch, t, [controls.names[i] for i in outaged.controls]),
    )


def _scheduled(dispatch: StoredDispatch, t: int) -> OperatingPoint:
    tables = dispatch.tables
    grid = dispatch.contingencies.grid
    values = {
        c: stored(tables, c, "p0" if c == "Link" else "p")
        for c in ("Generator", "StorageUnit", "Store", "Link")
    }
    unserved = stored(tables, "Load", "unserved") / tables.column("Load", "sign")
    values["Load"] = tables.series("Load", "p_set") + unserved
    is_off = tables.flag("Generator", "committable") & (
        stored(tables, "Generator", "status", 1)[t] < 0.5
    )
    ac = dispatch.ac
    reactive = {
        "Load": -tables.column("Load", "sign") * ac.network.load_q(t, ac.commitment),
        "Generator": ac.network.unit_q(t, ac.commitment) / tables.column("Generator", "sign"),
        "StorageUnit": tables.series("StorageUnit", "q_set", 0)[t],
    }
    planned = grid.branches[grid.planned_out]
    absent = [*planned, *grid.branches[grid.equations.spares]]
    return OperatingPoint(
        snapshot=tables.snapshots[t],
        power={
            (c, name): float(mw)
            for c, own in values.items()
            for name, mw in zip(tables.static(c).index, own[t])
        },
        injection=dispatch.schedule.injection[t],
        bus_injection=pd.Series(-stored(tables, "Bus", "surplus")[t], grid.buses),
        phase_shift=pd.Series(np.rad2deg(dispatch.schedule.phase_shift[t]), grid.branches),
        off=[("Generator", name) for name in tables.static("Generator").index[is_off]],
        lost=dict.fromkeys(absent, 1.0),
        opened=list(planned),
        reactive={
            (c, name): float(x)
            for c, own in reactive.items()
            for name, x in zip(tables.static(c).index, own)
        },
        **_voltage_control(dispatch, t, []),
    )


def _voltage_control(dispatch: StoredDispatch, t: int, failed: list[Asset]) -> dict[str, Any]:
    buses = dispatch.contingencies.grid.buses
    case, _ = dispatch.ac.network.case(t, dispatch.ac.commitment, failed)
    return {
        "set_point": pd.Series(case.set_point[: len(buses)], buses),
        "loss_share": pd.Series(case.weight[: len(buses)], buses),
    }
