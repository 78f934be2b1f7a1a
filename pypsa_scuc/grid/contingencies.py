"""Combinations of outages, produced in batches and never all held at once."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain, combinations, islice
from math import comb
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.busbars import controls_at_dead_buses
from pypsa_scuc.grid.control_kinds import read_controls, warn_of_idle_ranges
from pypsa_scuc.grid.controls import Controls
from pypsa_scuc.grid.dummies import warn_of_undeclared_dummies
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outaged import Batch, Key, OutagedGrid
from pypsa_scuc.grid.outages import Names, Outage, read_outages
from pypsa_scuc.grid.ratings import Ratings, read_ratings, warn_of_ratings, warn_of_tied_angles
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.shedding import warn_of_idle_shed_cost
from pypsa_scuc.grid.switching import candidates
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.grid.unread import warn_of_unread_input
from pypsa_scuc.messages import nearest, refuse
from pypsa_scuc.options import Security, for_size


class Contingencies:
    """All that a criterion asks of one topology.

    Attributes
    ----------
    positions
        Of these snapshots among those of `whole`.
    not_in_service
        The names of the outages that have nothing in service.
    can_fail
        For each outage, whether it has anything left that is not out for work.
    before_action, emergency
        The ratings that hold right after an outage, and once all remedial action is taken.
    lost_controls
        For each outage, the controls that it zeroes.
    notable_transfers
        What screening keeps of this grid's factors, by the kind of rating.
    only
        If set, the only contingencies to screen.
    """

    def __init__(self, tables: Tables, grid: Grid, security: Security, warn: bool = True) -> None:
        self.tables = tables
        self.grid = grid
        self.security = security
        self._whole: Contingencies | None = None
        self.positions: Ints = np.arange(len(tables.snapshots))
        sectors = Sectors(tables)
        names = Names(tables, grid, sectors)
        self.outages, self.not_in_service = read_outages(names, security, warn)
        self.k = min(security.k, len(self.outages))
        self.only: list[Key] | None = None
        monitored = names.branch_mask(security.monitored, "monitored")
        self.before_action, self.emergency = read_ratings(tables, grid, security, monitored)
        self._take_controls(read_controls(tables, grid, sectors, security, self.outages))
        self._nearest = security.switchable if isinstance(security.switchable, int) else None
        listed = None if isinstance(security.switchable, int) else security.switchable
        self._switchable = names.branch_mask(listed, "switchable")
        self._splitting: list[str] | None = None
        self.notable_transfers: dict[str, Any] = {}
        self._openable: dict[Key, Ints] = {}
        self._position = _positions_by_name(self.outages)
        self._weights = {self.key(x, "weights"): y for x, y in (security.weights or {}).items()}
        if warn:
            warn_of_unread_input(tables)
            warn_of_undeclared_dummies(tables)
            warn_of_idle_shed_cost(tables, security)
            warn_of_tied_angles(tables, grid)
        if security.mode == "corrective" and warn:
            warn_of_idle_ranges(tables, self.controls, security.k)
        if self.outages and warn:
            warn_of_ratings(tables, grid, security, monitored)
        # A contingency's members are padded with -1, which reads an extra last row: no outage.
        self._branches = _padded([x.branches for x in self.outages], -1)
        self._shares = _padded([x.shares for x in self.outages], 0.0)
        self._buses = _padded([x.buses for x in self.outages], -1)
        self.can_fail: Bools = np.ones(len(self.outages) + 1, bool)

    def during(self, tables: Tables, grid: Grid) -> "Contingencies":
        """Return the criterion in the snapshots of some tables, whose grid lacks some branches."""
        part = copy(self)
        part._whole = self
        part.tables = tables
        part.grid = grid
        part.positions = at = self.tables.snapshots.get_indexer(tables.snapshots)
        part.before_action = self.before_action.during(at, grid.planned_out)
        part.emergency = self.emergency.during(at, grid.planned_out)
        if len(grid.topology.slack) == len(self.grid.topology.slack):
            part.controls = self.controls.during(at, grid)
        else:
            # A link between the new islands no longer fails like a line.
            sectors = Sectors(tables)
            part._take_controls(read_controls(tables, grid, sectors, self.security, self.outages))
        is_absent = np.isin(self._branches, grid.planned_out)
        part._branches = np.where(is_absent, -1, self._branches)
        part._shares = np.where(is_absent, 0, self._shares)
        part.can_fail = np.hstack([part._branches, part._controls, part._buses]).max(1) >= 0
        part.can_fail[-1] = True
        part._splitting = None
        part._openable = {}
        return part

    def _take_controls(self, controls: Controls) -> None:
        self.controls = controls
        positions = defaultdict(list)
        for position, asset in enumerate(controls.names):
            positions[asset].append(position)
        self.lost_controls = [
            sorted({*at_buses.tolist(), *(i for x in own.others for i in positions[x])})
            for own, at_buses in zip(self.outages, controls_at_dead_buses(controls, self.outages))
        ]
        self._controls = _padded(self.lost_controls, -1)
        self._upsets = ~np.append(controls.loss_keeps_balance, True)[self._controls].all(1)
        vars(self).pop("loses_control", None)
        if self.security.mode == "preventive":
            refuse(
                [outage.name for outage, upsets in zip(self.outages, self._upsets) if upsets],
                "These outages take away power that nothing replaces in preventive mode",
                "Use mode='corrective', or leave them out.",
            )

    @property
    def whole(self) -> "Contingencies":
        """The criterion for all snapshots of the scenario-period, with no branch out for work."""
        return self if self._whole is None else self._whole

    @property
    def may_upset_balance(self) -> bool:
        """Whether an enforced contingency can leave a sub-network or an island out of balance."""
        return bool(self._upsets.any()) or self.security.islanding == "enforce"

    @property
    def unrated(self) -> int:
        """How many branches have no limit in any snapshot, before or after an outage."""
        s_nom = self.grid.any_s_nom
        limits = np.minimum(self.grid.normal_limits(s_nom), self.emergency.limits(s_nom, 1))
        return int(np.isinf(limits[:, self.grid.limited.branches]).all(0).sum())

    @cached_property
    def loses_control(self) -> Bools:
        """Outages by controls: which ones each outage zeroes."""
        loses = np.zeros((len(self.outages), len(self.controls)), bool)
        for outage, controls in enumerate(self.lost_controls):
            loses[outage, controls] = True
        return loses

    def ramp(self, size: int) -> Floats:
        """Return how far the controls can move after one size: sides by snapshots by controls."""
        ramps = self.controls.ramps
        factor = for_size(self.security.ramp_factor, size)
        return times(
            ramps[min(size, len(ramps)) - 1], np.where(self.controls.is_dispatch, factor, 1)
        )

    def is_no_stricter(self, size: int) -> bool:
        """Tell whether all terms after a size are as wide as those after the size before."""
        shed_limit = self.security.shed_limit
        return bool(
            for_size(shed_limit, size) >= for_size(shed_limit, size - 1)
            and (self.ramp(size) >= self.ramp(size - 1)).all()
            and (self.emergency.per_unit(size) >= self.emergency.per_unit(size - 1)).all()
        )

    @property
    def sizes(self) -> range:
        """The numbers of outages that a contingency can have."""
        return range(1, self.k + 1)

    def __len__(self) -> int:
        """Return the number of contingencies, skipped ones included."""
        return sum(comb(int(self.can_fail[:-1].sum()), size) for size in self.sizes)

    def restricted(self, keys: list[Key]) -> "Contingencies":
        """Return the same criterion with only some of its contingencies."""
        fewer = copy(self)
        fewer.only = sorted(keys)
        return fewer

    def without_actions(self) -> "Contingencies":
        """Return a copy in which the emergency ratings hold before any action, too."""
        stricter = copy(self)
        both = (
            [x.per_unit(size) for x in (self.before_action, self.emergency)] for size in self.sizes
        )
        stricter.before_action = Ratings([np.minimum(*x) for x in both])
        return stricter

    def without_workers(self) -> "Contingencies":
        """Return a copy that is small and can be pickled: no network, and no Dask client."""
        plain = copy(self)
        plain.security = replace(self.security, workers=1)
        plain._whole = None
        plain.notable_transfers = {}
        del plain.tables
        return plain

    def name(self, key: Iterable[int]) -> str:
        """Return the name of a contingency; that of the intact grid is empty."""
        return " + ".join(self.outages[i].name for i in key if i >= 0)

    def key(self, given: str | Iterable[str], option: str) -> Key:
        """Return the contingency with this name, or with this list of outage names."""
        if isinstance(given, str):
            given = self._split(given) or given.split(" + ")
        elif not isinstance(given, Iterable):
            given = [given]
        for name in given:
            if name not in self._position:
                hint = nearest(name, self._position)
                raise ValueError(f"{option} names {name!r}, which is none of the outages.{hint}")
        return tuple(sorted({self._position[name] for name in given}))

    def in_service(self, key: Key) -> Key:
        """Return what is left of a contingency besides the planned outages."""
        return tuple(i for i in key if self.can_fail[i])

    def is_within(self, steps: int | None) -> Bools:
        """Tell which snapshots are among the first `steps` of `whole`; None stands for all."""
        return self.positions < (np.inf if steps is None else steps)

    def _split(self, name: str) -> list[str]:
        """Return the outages in a contingency's name, or none. Their own names may hold " + "."""
        if name in self._position:
            return [name]
        parts = name.split(" + ")
        for count in range(1, len(parts)):
            first = " + ".join(parts[:count])
            if first in self._position and (rest := self._split(" + ".join(parts[count:]))):
                return [first, *rest]
        return []

    def weight(self, key: Key) -> float:
        """Return the weight of a contingency in the expected shedding cost."""
        return self._weights.get(key, 1 / max(self.enforced, 1))

    def outaged(self, key: Key) -> OutagedGrid:
        """Return the grid after one contingency."""
        return self.batch(np.array([key])).all_outaged(self.grid.factors)[0]

    def may_open(self, outaged: OutagedGrid) -> Ints:
        """Return the elements that may be opened after a contingency, the nearest first."""
        if outaged.key not in self._openable:
            topology = self.grid.topology
            lost = np.r_[outaged.lost, outaged.ties]
            ports = self.controls.injection(0)[outaged.controls].indices
            origin = np.r_[topology.bus0[lost], topology.bus1[lost], ports]
            at_dead_bus = np.isin(
                [topology.bus0, self.grid.closed_bus1], self._buses[[outaged.key]]
            )
            allowed = self._switchable & ~at_dead_bus.any(0)
            most = self.security.switching
            found = candidates(self.grid, outaged, allowed, most, origin)[: self._nearest]
            self._openable[outaged.key] = found
        return self._openable[outaged.key]

    def refuse_above(self, most: int, what: str, each: int = 1) -> None:
        """Refuse a method that needs `each` of something for every state, if that is too many."""
        count = each * len(self) * len(self.grid.snapshots)
        if count > most:
            raise ValueError(
                f"method={self.security.method!r} would need {count:,} {what} for {len(self):,} "
                f"contingencies, and holds at most {most:,}. Use method='auto'."
            )

    def remaining(self, members: Ints, quantity: Ints) -> Floats:
        """Return the share of one quantity that is left in each contingency."""
        hit = self._branches[members] == quantity[:, None, None]
        return np.maximum(1 - (self._shares[members] * hit).sum((1, 2)), 0)

    def batch(self, members: Ints) -> Batch:
        """Describe the contingencies whose outages are the rows of `members`."""
        branches, share = _merge(self._branches[members], self._shares[members])
        controls, _ = _merge(self._controls[members], np.zeros(self._controls[members].shape))
        dead = self._buses[members].reshape(len(members), -1)
        ties, splits = self.grid.topology.cuts(np.where(share == 1, branches, -1), dead)
        upsets = splits | self._upsets[members].any(1)
        return Batch(members, branches, np.where(ties, 0, share), ties, controls, splits, upsets)

    def batches(self, size: int, rows: int) -> Iterator[Batch]:
        """Yield the enforced contingencies of one size, up to `rows` at a time."""
        return filter(len, map(self.enforced_among, self.members(size, rows)))

    def enforced_among(self, members: Ints) -> Batch:
        """Describe those of some contingencies that are not skipped."""
        batch = self.batch(members)
        is_skipped = batch.splits & (self.security.islanding == "skip")
        is_enforced = self.can_fail[members].all(1) & ~is_skipped
        return batch if is_enforced.all() else batch[is_enforced]

    def splitting(self, clock: Clock) -> list[str]:
        """Return the names of the contingencies that are skipped, from one pass over all."""
        if self._splitting is None:
            names: list[str] = []
            for size in self.sizes if self.security.islanding == "skip" else ():
                for batch in map(self.batch, self.members(size, 50_000)):
                    names += map(self.name, batch.members[batch.splits].tolist())
                    if size > 1:
                        clock.check()
            self._splitting = names
        return self._splitting

    @property
    def enforced(self) -> int:
        """The number of contingencies that a secure schedule survives."""
        return len(self) - len(self.splitting(Clock()))

    def members(self, size: int, rows: int) -> Iterator[Ints]:
        """Yield the outages of all contingencies of one size, up to `rows` at a time."""
        every = combinations(np.flatnonzero(self.can_fail[:-1]).tolist(), size)
        remaining = every if self.only is None else (x for x in self.only if len(x) == size)
        while len(members := np.fromiter(chain.from_iterable(islice(remaining, rows)), int)):
            yield members.reshape(-1, size)


def _positions_by_name(outages: list[Outage]) -> dict[str, int]:
    uses = Counter(alias for outage in outages for alias in outage.aliases)
    by_alias = {x: i for i, outage in enumerate(outages) for x in outage.aliases if uses[x] == 1}
    return by_alias | {outage.name: i for i, outage in enumerate(outages)}


def _padded(rows: Sequence[Sequence[float]], fill: float) -> np.ndarray:
    width = max([1, *map(len, rows)])
    return np.array([[*row, *[fill] * (width - len(row))] for row in [*rows, ()]])


def _merge(assets: Ints, share: Floats) -> tuple[Ints, Floats]:
    """Join the outages of each contingency, count each asset once, and trim the padding."""
    assets, share = assets.reshape(len(assets), -1), share.reshape(len(assets), -1)
    order = np.argsort(-assets, axis=1)
    assets, share = np.take_along_axis(assets, order, 1), np.take_along_axis(share, order, 1)
    for column in range(assets.shape[1] - 1, 0, -1):
        again = assets[:, column] == assets[:, column - 1]
        share[again, column - 1] += share[again, column]
        assets[again, column], share[again, column] = -1, 0
    used = (assets >= 0).any(0) | (np.arange(assets.shape[1]) == 0)
    return assets[:, used], np.where(share > 1 - 1e-9, 1.0, share)[:, used]
