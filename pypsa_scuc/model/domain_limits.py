"""The rows of a flow-based domain. One enters the master when a schedule violates it."""

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.arrays import Floats, Ints, rank_within, sparse, values_at
from pypsa_scuc.grid.domain import DOMAIN, Domain
from pypsa_scuc.grid.market_columns import ZONE
from pypsa_scuc.model.flow_rows import FlowRows
from pypsa_scuc.model.separation import Purpose, SeparationResult

#: Rows that enter for one snapshot in one round.
_AT_ONCE = 25


class DomainSeparator:
    """Keeps the net positions of one topology within the domain."""

    has_choices = False

    def __init__(self, rows: FlowRows, domain: Domain) -> None:
        self._program = rows.program
        self._tables = tables = rows.contingencies.tables
        snapshot = tables.snapshots.get_indexer(domain.snapshots)[domain.snapshot]
        self._numbers = np.flatnonzero(snapshot >= 0)
        self._snapshot = snapshot[self._numbers]
        self._ram = domain.ram[self._numbers]

        positions = rows.coupling.net_positions
        buses = np.flatnonzero(positions[0] >= 0)
        zone = pd.Index(domain.zones).get_indexer(tables.column("Bus", ZONE)[buses].astype(int))
        area = rows.grid.topology.area
        bus = domain.bus[self._numbers, None]
        is_felt = (bus < 0) | (area[bus] == area[buses])
        on_positions = domain.on_zones[self._numbers][:, zone] * is_felt
        power = rows.base.matrices.at(tables.at).columns("Link-p", domain.links)
        power = np.broadcast_to(power, (len(positions), len(domain.links)))
        self._columns = np.hstack([positions[:, buses], power])
        self._weights = np.hstack([on_positions, domain.on_links[self._numbers]])
        self._weights[np.abs(self._weights) < tolerances.NOISE] = 0
        #: The row of the master for each, or -1.
        self._rows = np.full(len(self._numbers), -1)

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
        excess = self._flows(x) - self._ram
        is_violated = excess > tolerances.ENFORCE
        new = np.flatnonzero(is_violated & (self._rows < 0))
        depth = excess[new] / (np.linalg.norm(self._weights[new], axis=1) + tolerances.NOISE)
        added = self._add(new[rank_within(self._snapshot[new], depth) < _AT_ONCE])
        return SeparationResult(int(is_violated.sum()), excess.max(initial=0), added)

    def add_all(self) -> int:
        """Add all rows that the master lacks; return their number."""
        return self._add(np.flatnonzero(self._rows < 0))

    def binding(self, x: Floats, duals: Floats) -> pd.DataFrame:
        """Return the rows with a shadow price, as a run lists its binding limits."""
        duals = np.r_[duals, np.zeros(self._program.rows - len(duals))]
        saving = -values_at(duals, self._rows)
        hours = self._tables.weightings("objective")[self._snapshot]
        binds = (saving > tolerances.DUAL) & (hours > 0)
        table = {
            "snapshot": self._tables.snapshots[self._snapshot[binds]],
            "outage": "",
            "component": DOMAIN,
            "name": self._numbers[binds].astype(str),
            "flow": self._flows(x)[binds],
            "limit": self._ram[binds],
            "shadow_price": saving[binds] / hours[binds],
        }
        return pd.DataFrame(table)

    def _flows(self, x: Floats) -> Floats:
        return np.einsum("rv,rv->r", self._weights, values_at(x, self._columns)[self._snapshot])

    def _add(self, chosen: Ints) -> int:
        """Limit the trade.

        (Z8)  sum(ptdf * net position) + sum(ptdf * power of a link) <= ram
        """
        terms = np.arange(len(chosen))[:, None], self._columns[self._snapshot[chosen]]
        matrix = sparse((len(chosen), self._program.columns), (*terms, self._weights[chosen]))
        if len(chosen):
            self._rows[chosen] = self._program.add_rows(matrix, upper=self._ram[chosen])
        return len(chosen)
