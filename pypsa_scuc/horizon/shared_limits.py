"""What must hold over the whole horizon, shared among the windows of a rolling one.

A budget of energy or emissions is shared by hours. Cyclic storage ends each window where the
horizon began. A redispatch counts both from the dispatch that it starts from.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.grid import market_columns
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import LEVELS, Tables
from pypsa_scuc.horizon.carrying import start_storage_at
from pypsa_scuc.messages import listing, warn
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.results.assessment import stored
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.validation.dispatch import Dispatch
from pypsa_scuc.validation.global_limits import accounts

#: Per MWh left in storage. It only breaks ties, so that a window spills nothing that it can keep.
_VALUE_OF_STORAGE = 1e-5
_RULES = "GlobalConstraint"


class HorizonLimits:
    """What the windows so far have used. `whole` is a copy of the network over all of them."""

    def __init__(self, whole: pypsa.Network) -> None:
        whole.calculate_dependent_values()
        self._tables = tables = Tables(whole, whole.snapshots)
        self._hours = tables.weightings("generators")
        self._accounts = accounts(tables)
        self._is_cyclic = {c: tables.flag(c, cyclic) for c, (_, _, cyclic) in LEVELS.items()}
        self._is_redispatch = bool(market_columns.redispatched(tables))
        #: Snapshots by generators: the MW that the windows so far have kept, and the MW before.
        self._output = np.zeros((len(self._hours), len(tables.static("Generator"))))
        self._output_before: Floats = self._output.copy()
        self._used_before: dict[int, Floats] = dict.fromkeys(self._accounts, 0 * self._hours)
        #: By component: the level at which a window that ends in each snapshot must end.
        self._end_levels: dict[str, Floats] = {}
        #: By component: the level before the first snapshot, once the first window is solved.
        self._start_levels: dict[str, Floats] = {}
        if self._is_redispatch:
            before = Dispatch(tables, None, is_multi_period=False, is_linearized=True)
            self._output_before = before.power("Generator")
            self._used_before = {rule: x.by_snapshot(before) for rule, x in self._accounts.items()}
            self._end_levels = {c: stored(tables, c, x[0]) for c, x in LEVELS.items()}

    @property
    def budgets(self) -> list[str]:
        """The names of the constraints and generators whose limits are shared."""
        tables = self._tables
        limits = [tables.column("Generator", f"e_sum_{x}") for x in ("min", "max")]
        generators = tables.static("Generator").index[np.isfinite(limits).any(0)]
        return [*tables.static(_RULES).index[list(self._accounts)], *generators]

    @property
    def cyclic(self) -> list[str]:
        """The names of the storage that each window must bring back."""
        names = (self._tables.static(c).index[x] for c, x in self._is_cyclic.items())
        return [name for own in names for name in own]

    @property
    def restrict_a_window(self) -> bool:
        """Whether a window is asked for more than the whole horizon asks of its snapshots."""
        is_maintained = (self._tables.flag(c, "maintainable") for c in COMMITTABLE)
        return bool(self.budgets or self.cyclic) or any(x.any() for x in is_maintained)

    def warn_of_the_rest(self) -> None:
        """Name the limits that each window gets in full, and water that none can pass on."""
        tables = self._tables
        c = "StorageUnit"
        is_reservoir = self._is_cyclic[c] & tables.series(c, "inflow").any(0)
        if is_reservoir.any() and not self._is_redispatch:
            warn(
                f"{listing(tables.static(c).index[is_reservoir])} are cyclic, so each window must "
                "use or spill its own inflow. To carry water on, give them a "
                "state_of_charge_initial in place of the cycle."
            )
        rules = tables.static(_RULES)
        is_inexact = rules.type == "primary_energy"
        is_inexact &= bool(tables.piecewise_assets("Generator", "efficiency"))
        is_inexact |= (rules.type == "Co2Budget") & tables.flag(_RULES, "enforced")
        names = list(rules.index[is_inexact])
        for c in COMMITTABLE:
            names += list(tables.static(c).index[tables.flag(c, "maintainable")])
        if names:
            warn(
                f"The limits or the maintenance of {listing(names)} are for the whole horizon, but "
                "hold in each window. Scale them to one window, or solve the horizon at once."
            )

    def attempts(self, part: pypsa.Network, snapshots: pd.Index) -> Iterator[pypsa.Network]:
        """Yield a window with its share of each limit, then looser ones to try if that fails."""
        positions = self._tables.snapshots.get_indexer(snapshots)
        is_last = positions[-1] == len(self._hours) - 1
        terms = [(not is_last, True)]
        if self.budgets and not is_last:
            terms.append((False, True))
        if self._end_levels and any(x.any() for x in self._is_cyclic.values()):
            terms.append((False, False))
        for is_shared, ends_on_cycle in terms:
            window = part if len(terms) == 1 else compat.working_copy(part)
            tables = Tables(window, snapshots)
            self._set_levels(tables, positions, ends_on_cycle)
            self._set_energy_sums(tables, positions, is_shared, is_last)
            self._set_constants(tables, positions, is_shared, is_last)
            if not is_last:
                _value_storage(tables)
            yield window

    def without_storage_value(
        self, window: pypsa.Network, snapshots: pd.Index, steps: int | None, result: SecurityResult
    ) -> SecurityResult:
        """Return a window's result without the value that `attempts` gave to its last levels."""
        if result.status != "ok" or snapshots[-1] == self._tables.snapshots[-1]:
            return result
        tables = Tables(window, snapshots)
        value = sum(stored(tables, c, LEVELS[c][0])[-1] @ _values(tables, c) for c in LEVELS)
        costs = result.costs.copy()
        costs["operation"] += value * (steps == len(snapshots))
        objective = result.objective + value
        return replace(result, objective=objective, bound=result.bound + value, costs=costs)

    def record(self, part: pypsa.Network, steps: int) -> None:
        """Count the first `steps` snapshots of a solved window."""
        kept = Tables(part, part.snapshots[:steps])
        self._output[self._tables.snapshots.get_indexer(kept.snapshots)] = stored(
            kept, "Generator", "p"
        )
        if self._start_levels:
            return
        first = Tables(part, part.snapshots)
        for c, (level, _, cyclic) in LEVELS.items():
            last = stored(first, c, level)[-1]
            self._end_levels.setdefault(c, np.tile(last, (len(self._hours), 1)))
            self._start_levels[c] = np.where(first.flag(c, cyclic), last, self._end_levels[c][-1])

    def open_missed_cycles(self) -> None:
        """Warn of cyclic storage that the joined schedule does not bring back; drop its cycle."""
        tables = self._tables
        missed: list[str] = []
        for c, start in self._start_levels.items():
            end = stored(tables, c, LEVELS[c][0])[-1]
            is_missed = self._is_cyclic[c] & (np.abs(end - start) > tolerances.SECURE)
            start_storage_at(tables, c, start, is_missed)
            missed += list(tables.static(c).index[is_missed])
        if missed:
            warn(
                f"{listing(missed)} are cyclic, but the last window has not brought them back to "
                "the level at which the first began. A longer horizon may help."
            )

    def _set_levels(self, tables: Tables, positions: np.ndarray, ends_on_cycle: bool) -> None:
        for c, end_levels in self._end_levels.items():
            if not (is_cyclic := self._is_cyclic[c]).any():
                continue
            if not positions[0]:
                start_storage_at(tables, c, end_levels[-1], is_cyclic)
            if ends_on_cycle:
                attr = f"{LEVELS[c][0]}_set"
                given = tables.series(c, attr)[-1]
                is_open = is_cyclic & np.isnan(given)
                _set_last(tables, c, attr, np.where(is_open, end_levels[positions[-1]], given))

    def _set_energy_sums(
        self, tables: Tables, positions: np.ndarray, is_shared: bool, is_last: bool
    ) -> None:
        generators = tables.n.components["Generator"].static
        names = tables.static("Generator").index
        used = self._hours @ self._output
        before = self._hours[:, None] * self._output_before
        for attr in ("e_sum_min", "e_sum_max"):
            limit = self._tables.column("Generator", attr)
            if not np.isfinite(limit).any():
                continue
            left: Floats = limit - used
            if is_shared:
                left = self._share(left, before, positions)
            elif attr == "e_sum_min" and not is_last:
                left[:] = -np.inf
            generators.loc[names, attr] = np.where(np.isfinite(limit), left, limit)

    def _set_constants(
        self, tables: Tables, positions: np.ndarray, is_shared: bool, is_last: bool
    ) -> None:
        whole = self._tables
        rules = tables.n.components[_RULES].static
        names = whole.static(_RULES).index
        own_accounts = accounts(tables) if self._accounts else {}
        for rule, account in self._accounts.items():
            used = (account.of_output * self._output).sum() - account.in_storage(tables)
            used += account.in_storage(whole) * (not account.is_on_level)
            left = whole.column(_RULES, "constant")[rule] - used
            if is_shared:
                left = self._share(left, self._used_before[rule], positions)
            elif not is_last and rules.sense[names[rule]] == ">=":
                compat.drop(tables.n, _RULES, names[[rule]])
                rules = tables.n.components[_RULES].static
                continue
            elif not is_last:
                rules.loc[names[rule], "sense"] = "<="
            left -= account.in_storage(tables) * account.is_on_level
            # Cyclic storage is not cyclic within a window, so the window's row counts its change.
            for c, rate in own_accounts.get(rule, account).of_level.items():
                if c in self._end_levels:
                    change = tables.column(c, LEVELS[c][1]) - self._end_levels[c][positions[-1]]
                    left += (rate * self._is_cyclic[c]) @ change
            rules.loc[names[rule], "constant"] = left

    def _share(self, left: Floats, before: Floats, positions: np.ndarray) -> Floats:
        """Return what a window used before a redispatch, plus its hours' share of the rest."""
        later = slice(positions[0], None)
        hours = self._hours[later].sum()
        share = self._hours[positions].sum() / hours if hours else 1.0
        return before[positions].sum(0) + times(share, left - before[later].sum(0))


def _values(tables: Tables, c: str) -> Floats:
    """Return the value of each MWh that is left in each asset."""
    has_value = np.full(len(tables.static(c)), tables.weightings("objective")[-1] > 0)
    if c == "Store":
        has_value &= ~Sectors(tables).is_tally
    return _VALUE_OF_STORAGE * has_value


def _value_storage(tables: Tables) -> None:
    attr = "marginal_cost_storage"
    for c in LEVELS:
        if (value := _values(tables, c)).any():
            hours = tables.weightings("objective")[-1]
            _set_last(tables, c, attr, tables.series(c, attr, 0)[-1] - value / hours)


def _set_last(tables: Tables, c: str, attr: str, values: Floats) -> None:
    """Change an input in the last snapshot of a window."""
    every = Tables(tables.n, tables.n.snapshots)
    series = every.series(c, attr).copy()
    series[-1] = values
    frame = pd.DataFrame(series, every.snapshots, every.static(c).index)
    tables.n.components[c].dynamic[attr] = frame
