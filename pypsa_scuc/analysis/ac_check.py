"""States of a schedule, replayed through an AC power flow (Ramesh, Li and Hedman, 2022)."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pypsa_scuc.ac import engines, findings
from pypsa_scuc.ac.screener import FULL, AcStates
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.converters.pandapower.reading import with_ac_data_of
from pypsa_scuc.converters.pandapower.source import NetOrFile
from pypsa_scuc.grid.outaged import Key
from pypsa_scuc.grid.tables import INTERFACE
from pypsa_scuc.messages import warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.assessment import StoredDispatch, check_size, stored_dispatches
from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.screening.workers import Screening

#: The states after outages that are checked without the fast engine, which takes a second for each.
_FEW_STATES = 20
#: Beyond so many rows, the tables of branches and buses keep only their extremes.
_MOST_ROWS = 3_000_000
#: For each topology: the snapshots of each contingency.
Wanted = list[dict[Key, list[int]]]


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
        ``component``, ``name``, ``dc_loading`` and ``ac_loading``: MW, and MVA or current, per
        unit of the normal rating or, after an outage, the emergency one.
    buses : pandas.DataFrame
        ``bus`` and ``v_mag_pu``. If all outages would give more than 3,000,000 rows, these two
        tables have the intact grid, and each branch's and bus's extremes in each snapshot.
    violations : pandas.DataFrame
        As ``result.ac``: the worst 20,000 overloads, voltages and states without a solution.
    enforced : int
        How many states the criterion has in these snapshots, with those of the intact grid.
    notes : list of str
        What the check leaves out.
    """

    states: pd.DataFrame
    branches: pd.DataFrame
    buses: pd.DataFrame
    violations: pd.DataFrame = field(default_factory=findings.no_violations)
    enforced: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        """How many states were checked, and how many of them hold."""
        states = self.states
        partial = f"Only {len(states):,} of {self.enforced:,} states were checked. "
        return (
            f"{partial * (len(states) < self.enforced)}"
            f"{states.holds.sum():,} of {len(states):,} states hold in AC; "
            f"{(~states.converged).sum():,} did not converge. {' '.join(self.notes)}"
        ).strip()

    def __repr__(self) -> str:
        states = self.states
        worst = states.sort_values(
            ["holds", "converged", "ac_loading"], ascending=[True, True, False], kind="stable"
        )
        rounded = worst.head(10).round(dict.fromkeys(states.columns[3:-1], 3))
        return f"{self.verdict}\n{rounded.to_string()}"


def check_ac(
    study: Study, security: Security, outages: str | list[str] | None, net: "NetOrFile | None"
) -> AcCheck:
    """Replay the intact grid in every snapshot, and all states or the chosen ones."""
    n = study.n if net is None else with_ac_data_of(study.n, net)
    units = n.components["Generator"].static
    if "source_table" in units and "q_max" not in units:
        warn(
            "The network was converted without its reactive power. Convert it again or, if it "
            "comes from pandapower, pass net=."
        )
    dispatches = stored_dispatches(n, security, study.snapshots, warns=False)
    enforced = sum((1 + x.contingencies.enforced) * len(x.tables.snapshots) for x in dispatches)
    notes = []
    wanted = None if outages is None else _named(dispatches, outages)
    is_many = enforced - len(study.snapshots) > _FEW_STATES
    if wanted is None and is_many and not engines.has_fast_engine():
        wanted = _most_loaded(dispatches)
        notes.append(f"To check all, run: {engines.INSTALL}")
    grid = dispatches[0].contingencies.grid
    if len(dispatches[0].tables.static(INTERFACE)):
        notes.append("Interfaces are not checked.")
    if not dispatches[0].ac.network.is_ac[grid.topology.bus0].all():
        notes.append("Branches at buses whose carrier is not 'AC' keep their DC loading.")
    tables = _Tables(wanted is None and enforced * len(grid.branches) > _MOST_ROWS)
    with ExitStack() as cleanup:
        screenings = Screening.of([x.screeners for x in dispatches], cleanup)
        for number, (dispatch, screening) in enumerate(zip(dispatches, screenings)):
            tables.add(dispatch, _solved(dispatch, screening, wanted[number] if wanted else None))
    named = [] if outages is None else _keys(dispatches, outages)
    states, branches, buses, violations = tables.joined(named)
    return AcCheck(states, branches, buses, violations, enforced, notes)


def _solved(
    dispatch: StoredDispatch, screening: Screening, wanted: dict[Key, list[int]] | None
) -> Iterator[AcStates]:
    screener = dispatch.ac
    snapshots = list(range(len(dispatch.tables.snapshots)))
    if wanted is None:
        return screener.every(screening, snapshots)
    return screener.solve([*screener.intact(snapshots), *screener.states.cases(wanted)])


def _keys(dispatches: list[StoredDispatch], outages: str | list[str]) -> list[Key]:
    whole = dispatches[0].contingencies.whole
    return [whole.key(x, "outages") for x in ([outages] if isinstance(outages, str) else outages)]


def _named(dispatches: list[StoredDispatch], outages: str | list[str]) -> Wanted:
    keys = _keys(dispatches, outages)
    security = dispatches[0].contingencies.security
    for key in keys if security.mode == "corrective" else ():
        check_size(key, security)
    return [
        {
            own: list(range(len(x.tables.snapshots)))
            for own in map(x.contingencies.in_service, keys)
            if own
        }
        for x in dispatches
    ]


def _most_loaded(dispatches: list[StoredDispatch]) -> Wanted:
    """Return the single outages and snapshots with the highest DC loading before any action."""
    found: list[tuple[float, int, int, int]] = []
    for number, dispatch in enumerate(dispatches):
        flows = dispatch.screeners.states.flows
        schedule = dispatch.schedule
        # No outage lowers the highest loading by much, so half of that finds enough states.
        limit = flows.limits(schedule, 1)
        share = (schedule.magnitudes / np.maximum(limit, 1e-9)).max(initial=0) / 2
        parts = flows.of_size(schedule, 1, 0.0, limit * max(share, 1e-9))
        worst = Overloads.join([x.worst_of_each_quantity() for x in parts])
        loading = np.abs(worst.flow) / np.maximum(limit[worst.snapshot, worst.quantity], 1e-9)
        found += zip(loading, [number] * len(worst), worst.members[:, 0], worst.snapshot)
    states = list(dict.fromkeys(x[1:] for x in sorted(found, reverse=True)))
    wanted: Wanted = [defaultdict(list) for _ in dispatches]
    for number, outage, t in states[:_FEW_STATES]:
        wanted[number][int(outage),].append(int(t))
    return wanted


class _Tables:
    """Collects the tables of an `AcCheck`, with states and assets as numbers until the end."""

    def __init__(self, keeps_extremes: bool) -> None:
        self._keeps_extremes = keeps_extremes
        self._keys: list[Key] = []
        self._parts: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(self, dispatch: StoredDispatch, solved: Iterator[AcStates]) -> None:
        """Take the states of one topology."""
        self._whole = dispatch.contingencies.whole
        violations = findings.no_violations()
        for found in solved:
            first = len(self._keys)
            self._keys += [outaged.key for outaged, _ in found.changes]
            voltage = found.ac.voltage
            is_outside = findings.beyond_band(dispatch.ac, found).any(1)
            highest = np.fmax.reduce(found.loading, axis=1, initial=np.nan)
            is_solved = found.ac.converged & found.ac.is_balanced
            states = {
                "t": dispatch.contingencies.positions[found.snapshot],
                "converged": found.ac.converged,
                "dc_loading": np.fmax.reduce(found.dc_loading, axis=1, initial=np.nan),
                "ac_loading": highest,
                "v_min": np.fmin.reduce(voltage, axis=1),
                "v_max": np.fmax.reduce(voltage, axis=1),
                "slack": found.ac.slack,
                "holds": is_solved & ~is_outside & ~(highest > FULL),
            }
            self._parts["states"].append(pd.DataFrame(states))
            kept = (found.left > 0) & self._is_kept(found.loading)
            loadings = {"dc_loading": found.dc_loading, "ac_loading": found.loading}
            self._add_rows("branches", first, kept, loadings)
            kept = self._is_kept(voltage) | self._is_kept(-voltage)
            self._add_rows("buses", first, kept, {"v_mag_pu": voltage})
            violations = findings.worst_first(violations, findings.violations(dispatch.ac, found))
        self._parts["violations"].append(findings.with_cures(dispatch.ac, violations))

    def _is_kept(self, values: Floats) -> Bools:
        if not self._keeps_extremes:
            return np.ones(values.shape, bool)
        return np.c_[: len(values)] == np.nan_to_num(values, nan=-np.inf).argmax(0)

    def _add_rows(self, table: str, first: int, kept: Bools, columns: dict[str, Floats]) -> None:
        state, asset = np.nonzero(kept)
        values = {name: x[kept] for name, x in columns.items()}
        self._parts[table].append(pd.DataFrame({"state": first + state, "asset": asset, **values}))

    def joined(self, first_keys: list[Key]) -> tuple[pd.DataFrame, ...]:
        """Return the tables by contingency and snapshot, with these contingencies first."""
        grid = self._whole.grid
        states, branches, buses = (
            pd.concat(self._parts[x], ignore_index=True) for x in ("states", "branches", "buses")
        )
        others = sorted(set(self._keys), key=lambda x: (len(x), x))
        rank = {key: i for i, key in enumerate(dict.fromkeys([(), *first_keys, *others]))}
        ranks = np.array([rank[x] for x in self._keys])
        t = states.pop("t").to_numpy()
        labels = {
            "snapshot": grid.snapshots.to_flat_index()[t],
            "outage": np.array([self._whole.name(x) for x in rank], object)[ranks],
        }
        place = ranks * len(grid.snapshots) + t

        def labelled(table: pd.DataFrame, assets: pd.DataFrame) -> pd.DataFrame:
            table = table.iloc[np.argsort(place[table.state], kind="stable")]
            state = table.pop("state").to_numpy()
            own = assets.iloc[table.pop("asset")].reset_index(drop=True)
            where = pd.DataFrame({name: x[state] for name, x in labels.items()})
            return pd.concat([where, own, table.reset_index(drop=True)], axis=1)

        return (
            labelled(states.assign(state=states.index, asset=0), pd.DataFrame(index=[0])),
            labelled(branches, grid.branches.to_frame(index=False)),
            labelled(buses, pd.DataFrame({"bus": grid.buses})),
            findings.worst_first(*self._parts["violations"]),
        )
