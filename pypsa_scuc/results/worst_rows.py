"""A table of violations that stays small however many there are."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_scuc.ac.screener import AcOverload, Place
from pypsa_scuc.arrays import Ints
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.screening.overloads import Overloads

VIOLATIONS = ("snapshot", "outage", "kind", "component", "name", "flow", "limit", "violation")
#: The most rows in a table of violations.
MOST_ROWS = 100_000


class WorstRows:
    """Counts all violations of one grid, and keeps the worst `MOST_ROWS`."""

    def __init__(self, contingencies: Contingencies) -> None:
        self._contingencies = contingencies
        #: The number of violations in each snapshot.
        self.counts: Ints = np.zeros(len(contingencies.grid.snapshots), int)
        self._tables: list[pd.DataFrame] = []
        self._rows: list[tuple[Any, ...]] = []
        self._held = 0
        #: MW. A violation this small is no longer among the worst.
        self._smallest = -np.inf

    def add_flows(self, found: Overloads, kind: str) -> None:
        """Take flows above their limits."""
        self.counts += np.bincount(found.snapshot, minlength=len(self.counts))
        # The loss of a circuit can only make a violation smaller than this excess.
        found = found[found.excess > self._smallest]
        violation = found.excess * self._contingencies.remaining(found.members, found.quantity)
        worst = np.sort(np.argsort(-violation, kind="stable")[:MOST_ROWS])
        if len(worst):
            self._tables.append(flow_table(found[worst], self._contingencies).assign(kind=kind))
            self._grow(len(worst))

    def add_table(self, table: pd.DataFrame) -> None:
        """Take violations that are named already."""
        snapshots = self._contingencies.grid.snapshots.to_flat_index()
        positions = snapshots.get_indexer(pd.Index(table.snapshot, tupleize_cols=False))
        self.counts += np.bincount(positions, minlength=len(self.counts))
        self._tables.append(table)
        self._grow(len(table))

    def add_state(self, t: int, outage: str, rows: Iterable[tuple[Any, ...]]) -> None:
        """Take the violations of one state, each with the columns from ``kind`` on."""
        snapshot = self._contingencies.grid.snapshots[t]
        named = [(snapshot, outage, *row) for row in rows]
        self.counts[t] += len(named)
        self._rows += named
        self._grow(len(named))

    def table(self) -> pd.DataFrame:
        """Return the rows that are kept, the worst first."""
        return worst_first(*self._tables, pd.DataFrame(self._rows, columns=VIOLATIONS))

    def _grow(self, count: int) -> None:
        self._held += count
        if self._held >= 2 * MOST_ROWS:
            worst = self.table()
            self._tables = [worst]
            self._rows = []
            self._held = len(worst)
            self._smallest = worst.violation.iloc[-1]


def no_violations() -> pd.DataFrame:
    """Return the table of a secure schedule."""
    return pd.DataFrame(columns=VIOLATIONS).astype(dict.fromkeys(VIOLATIONS[-3:], float))


def worst_first(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join tables of violations, and keep the worst `MOST_ROWS`."""
    filled = [table for table in tables if len(table)]
    if not filled:
        return no_violations()
    columns = list(dict.fromkeys([*VIOLATIONS, *filled[0].columns]))
    table = pd.concat([x.reindex(columns=columns) for x in filled])
    table = table.sort_values("violation", ascending=False, kind="stable", ignore_index=True)
    return table.iloc[:MOST_ROWS].copy()


def cut_notice(listed: int, count: int) -> str:
    """Return a sentence if a table lists only some violations, and else nothing."""
    return f"The table lists the worst {listed:,} of {count:,} violations." * (listed < count)


def flow_table(found: Overloads, contingencies: Contingencies) -> pd.DataFrame:
    """Name the states and quantities of some flows."""
    keys, back = np.unique(found.members, axis=0, return_inverse=True)
    limited = contingencies.grid.limited
    names = limited.names[found.quantity]
    sign = limited.sign[found.quantity]
    left = contingencies.remaining(found.members, found.quantity)
    return pd.DataFrame(
        {
            "snapshot": contingencies.grid.snapshots[found.snapshot].to_flat_index(),
            "outage": np.array([contingencies.name(key) for key in keys], object)[back.ravel()],
            "component": names.get_level_values(0),
            "name": names.get_level_values(1),
            "flow": sign * found.flow * left,
            "limit": sign * found.limit * left,
            "violation": found.excess * left,
        }
    )


def overload_table(contingencies: Contingencies, found: dict[Place, AcOverload]) -> pd.DataFrame:
    """List some AC overloads, in MVA."""
    grid = contingencies.grid
    rows = [
        (
            grid.snapshots[t],
            contingencies.name(key),
            "reactive AC overload" if is_reactive else "AC overload",
            *grid.branches[branch],
            loading * rating,
            rating,
            (loading - 1) * rating,
        )
        for ((key, t), branch), (loading, rating, is_reactive) in found.items()
    ]
    return pd.DataFrame(rows, columns=no_violations().columns) if rows else no_violations()
