"""Judging the dispatch that is stored on a network."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.ac.network import AcNetwork, Commitment, check_can_secure
from pypsa_scuc.ac.screener import AcScreener
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.criteria import (
    by_scenario_period,
    coverage_of,
    criteria_of,
    refuse_with_losses,
    skip_notice,
)
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.scenario_periods import joined, single, split
from pypsa_scuc.grid.schedule import Schedule
from pypsa_scuc.grid.tables import BRANCHES, LEVELS, MULTI_PORTS, NOMINAL, Tables
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.joined_tables import joined_table
from pypsa_scuc.results.playbook import PLAYBOOK, Playbook
from pypsa_scuc.results.violations import judge
from pypsa_scuc.results.worst_rows import (
    WorstRows,
    cut_notice,
    flow_table,
    overload_table,
    worst_first,
)
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.screening.workers import Screening
from pypsa_scuc.subproblem.penalties import Penalties
from pypsa_scuc.subproblem.state_lp import RemedialAction

_SUPPLIERS = ("Generator", "StorageUnit", "Store")


class StoredDispatch:
    """The dispatch on a network in the snapshots of one topology, seen under a criterion."""

    def __init__(self, contingencies: Contingencies) -> None:
        self.tables = contingencies.tables
        self.contingencies = contingencies
        self.schedule = stored_schedule(self.contingencies)
        self.screeners = Screeners(self.contingencies, Clock())

    @cached_property
    def ac(self) -> AcScreener:
        """The screener of its states in AC."""
        tables = self.tables
        output = stored(tables, "Generator", "p")
        is_committable = tables.flag("Generator", "committable")
        is_running = ~is_committable | (_online(tables, "Generator", output) > tolerances.WHOLE)
        commitment = Commitment.of(
            tables,
            is_running,
            output,
            _capacity(tables, "Generator"),
            stored(tables, "Load", "unserved"),
        )
        network = AcNetwork(tables, self.contingencies.grid)
        return AcScreener(self.screeners.states, network, self.schedule, commitment)

    def ac_overloads(self) -> pd.DataFrame:
        """List the states that are overloaded in AC beyond the tolerance, in MVA."""
        snapshots = list(range(len(self.tables.snapshots)))
        with ExitStack() as cleanup:
            (screening,) = Screening.of([self.screeners], cleanup)
            parts = self.ac.every(screening, snapshots)
            found = {place: x for part in parts for place, x in part.overloads.items()}
        return overload_table(self.contingencies, found)

    def actions(self, key: Key, snapshots: Iterable[int]) -> Iterator[RemedialAction]:
        """Yield the best action after one contingency, in those snapshots that need one."""
        cases = [(self.contingencies.outaged(key), snapshots)]
        if self.contingencies.security.ac:
            return (action for found in self.ac.solve(cases) for action in found.actions)
        return self.screeners.states.actions(self.schedule, cases, closest=True)

    def playbook(self, key: Key) -> pd.DataFrame:
        """Return the smallest action after one contingency."""
        violations = WorstRows(self.contingencies)
        playbook = Playbook(self.screeners, self.schedule, violations, [key])
        playbook.add(self.actions(key, range(len(self.tables.snapshots))))
        left = violations.table().groupby("snapshot").violation.sum().to_numpy(float)
        at_once = self.screeners.flows.of_members(self.schedule, np.array([key]), tolerances.SECURE)
        worst = np.r_[left, Overloads.join(list(at_once)).excess].max(initial=0)
        table = playbook.table()
        table.attrs["violation"] = float(worst)
        return table


def stored_dispatches(
    n: pypsa.Network, security: Security, snapshots: pd.Index, warns: bool = True
) -> list[StoredDispatch]:
    """Return the dispatch of one scenario-period on each of its topologies."""
    return [StoredDispatch(x) for x in criteria_of(single(n, snapshots), security, warns)]


def playbook_of(
    n: pypsa.Network, security: Security, snapshots: pd.Index, outage: str | list[str]
) -> pd.DataFrame:
    """Return the smallest action after one contingency, in every snapshot that has it."""
    dispatches = stored_dispatches(n, security, snapshots)
    if security.mode != "corrective":
        raise ValueError("A playbook needs mode='corrective'.")
    key = dispatches[0].contingencies.key(outage, "outage")
    check_size(key, security)
    parts = [x.playbook(own) for x in dispatches if (own := x.contingencies.in_service(key))]
    table = joined_table("playbook", parts or [pd.DataFrame(columns=PLAYBOOK)])
    table.attrs["violation"] = max((x.attrs["violation"] for x in parts), default=0.0)
    return table


def check_size(key: Key, security: Security) -> None:
    """Refuse a contingency that the criterion has no terms for."""
    if not 0 < len(key) <= security.k:
        raise ValueError(f"A contingency has 1 to k={security.k} outages, not {len(key)}.")


def assess(
    n: pypsa.Network, security: Security, snapshots: pd.Index, warns: bool = True
) -> pd.DataFrame:
    """Return the violations of the network's dispatch."""
    parts: list[tuple[Tables, pd.DataFrame]] = []
    criteria: list[Contingencies] = []
    shedding_costs = []
    count = 0
    shed = 0.0
    for tables in split(n, snapshots, compat.is_multi_period(n))[1]:
        criteria += criteria_of(tables, security, warns and not criteria)
    for contingencies in criteria:
        tables = contingencies.tables
        dispatch = StoredDispatch(contingencies)
        found = judge(dispatch.schedule, dispatch.screeners)
        others = [_wide_angles(dispatch.schedule, contingencies)]
        if security.ac:
            check_can_secure(tables)
            others.append(dispatch.ac_overloads())
        parts.append((tables, worst_first(found.violations, *others)))
        count += int(found.counts.sum()) + sum(map(len, others))
        shed += float(found.total_shedding @ tables.weightings("generators"))
        if (price := Penalties.stated(contingencies).shedding) is not None:
            shedding_costs.append(float(found.expected_shedding @ price))
    table = joined(parts)
    table = worst_first(table) if len(table) else table
    covered = coverage_of(criteria, Clock())
    for whole in by_scenario_period(criteria) if warns else ():
        _warn_of_output(whole.tables)
    if len(covered.skipped) and warns:
        warn(skip_notice(covered.skipped))
    table.attrs = {"contingencies": covered.enforced, "skipped": len(covered.skipped)}
    if len(table) < count:
        table.attrs["violations"] = count
        if warns:
            warn(f"{cut_notice(len(table), count)} Its attrs have the count.")
    if covered.unrated:
        table.attrs["unrated"] = covered.unrated
    if shedding_costs:
        table.attrs["shedding_cost"] = sum(shedding_costs)
        table.attrs["shed_energy"] = shed
    return table


def _wide_angles(schedule: Schedule, contingencies: Contingencies) -> pd.DataFrame:
    """List the angles above ``v_ang_max``, as the flows that they would drive without a shift."""
    grid = contingencies.grid
    flows = schedule.flows[:, grid.limited.branches] + grid.susceptance * schedule.phase_shift
    limit = np.abs(grid.susceptance) * grid.max_angle
    t, branch = np.nonzero(np.abs(flows) > limit + tolerances.SECURE)
    found = Overloads.intact(t, branch, np.sign(flows[t, branch]), flows[t, branch], limit[branch])
    return flow_table(found, contingencies).assign(kind="angle")


def _warn_of_output(tables: Tables) -> None:
    p = stored(tables, "Generator", "p")
    p_nom = _capacity(tables, "Generator")
    low, high = (times(tables.series("Generator", f"p_{x}_pu"), p_nom) for x in ("min", "max"))
    # A committable unit may be off, or partly on.
    free = tables.flag("Generator", "committable")
    low, high = np.where(free, np.minimum(low, 0), low), np.where(free, np.maximum(high, 0), high)
    if (outside := (np.maximum(low - p, p - high) > 10 * tolerances.SECURE).any(0)).any():
        warn(
            f"The dispatch of {listing(tables.static('Generator').index[outside])} is outside "
            "their output limits. assess takes it as given, and judges only the grid."
        )


def _capacity(tables: Tables, c: str, nominal: str = "p_nom") -> Floats:
    extendable = tables.flag(c, f"{nominal}_extendable")
    return np.where(extendable, tables.column(c, f"{nominal}_opt"), tables.column(c, nominal, 1))


def stored_schedule(contingencies: Contingencies) -> Schedule:
    """Return the schedule that the network's result tables describe."""
    tables = contingencies.tables
    grid = contingencies.grid
    controls = contingencies.controls
    least, most = (tables.of_branches(tables.column, f"phase_shift_{x}") for x in ("min", "max"))
    chosen = np.deg2rad(tables.of_branches(tables.series, "phase_shift_opt", 0))
    shift = np.where(least < most, chosen, grid.phase_shift)
    built = grid.limited.padded(tables.of_branches(tables.column, "s_nom_opt", 0), 0)
    s_nom = np.where(grid.extendable, built, grid.s_nom)
    injection = stored_injections(tables, grid)
    loss = grid.limited.padded(_stored_losses(tables, injection), 0)
    if loss.any():
        refuse_with_losses(contingencies)
    injection -= grid.at_ends(loss)
    powers, charging, online = [], [], []
    for group in controls.groups:
        names = tables.static(group.component).index
        own = names.get_indexer(group.names)
        power = stored(tables, group.component, group.result)
        powers.append(power[:, own])
        is_paired = group.chargers is not None
        charging.append(
            power[:, names.get_indexer(group.chargers)] if is_paired else 0 * powers[-1]
        )
        online.append(_online(tables, group.component, power)[:, own])
    values = controls.scale * controls.side_by_side(powers) - controls.side_by_side(charging)
    levels = []
    for storage in controls.stored_energy:
        c = storage.component
        level = stored(tables, c, LEVELS[c][0])
        size = _capacity(tables, c, NOMINAL.get(c, "p_nom"))
        levels.append((level[:, storage.assets], size[storage.assets]))
    setting = controls.setting(values, controls.side_by_side(online), injection, levels)
    return Schedule.of(grid, injection, shift, loss, s_nom, setting, stored(tables, "Link", "p0"))


def _stored_losses(tables: Tables, injection: Floats) -> Floats:
    """Return the branches' losses in the snapshots whose dispatch covers them.

    A solve without losses leaves those of an earlier one in the tables.
    """
    frames = []
    for c in BRANCHES:
        frame = tables.n.components[c].dynamic.get("loss", pd.DataFrame())
        frames.append(frame.reindex(index=tables.snapshots, columns=tables.static(c).index))
    loss = np.nan_to_num(np.hstack([x.to_numpy(float) for x in frames]))
    is_covered = injection.sum(1) > loss.sum(1) / 2
    return loss * is_covered[:, None]


def _online(tables: Tables, c: str, power: Floats) -> Floats:
    """Return the capacity that each asset has online."""
    p_nom = _capacity(tables, c)
    module = tables.column(c, "p_nom_mod", 0)
    # Without a stored status, a unit at 0 with a minimum above it must be off.
    has_no_minimum = times(tables.series(c, "p_min_pu"), p_nom) <= tolerances.SECURE
    may_run = has_no_minimum | (np.abs(power) > tolerances.ENFORCE)
    status = stored(tables, c, "status", 1)
    committed = times(np.where(module > 0, module, p_nom), np.where(status == 1, may_run, status))
    return np.where(tables.flag(c, "committable"), committed, p_nom)


def check_dispatched(n: pypsa.Network) -> None:
    """Refuse a network without results."""
    if all(n.components[c].dynamic["p"].empty for c in _SUPPLIERS):
        raise ValueError(
            "The network holds no dispatch to assess. Run n.optimize() or n.lpf(), or fill "
            "n.generators_t.p. If a run has found no schedule, n.security.result says why."
        )


def stored_injections(tables: Tables, grid: Grid) -> Floats:
    """Return the net injection at each bus in MW."""
    check_dispatched(tables.n)
    injection = stored(tables, "Load", "unserved") @ tables.at_buses("Load") - grid.load
    injection -= stored(tables, "Bus", "surplus")
    for c in _SUPPLIERS:
        placed = tables.at_buses(c, sign=tables.column(c, "sign", 1))
        injection = injection + stored(tables, c, "p") @ placed
    for c in MULTI_PORTS:
        for port in tables.ports(c):
            injection = injection - stored(tables, c, f"p{port[3:]}") @ tables.at_buses(c, port)
    return injection


def stored(tables: Tables, component: str, attr: str, default: float = 0.0) -> Floats:
    """Return a result series. Files leave out the columns that hold only the default."""
    names = tables.static(component).index
    frame = tables.n.components[component].dynamic.get(attr, pd.DataFrame())
    values = (
        frame.reindex(tables.snapshots).reindex(columns=names, fill_value=default).to_numpy(float)
    )
    refuse(
        names[~np.isfinite(values).all(0)],
        f"The result {attr} has gaps for these {component} assets",
        "Solve all snapshots, or pass the solved ones as snapshots=.",
    )
    return values
