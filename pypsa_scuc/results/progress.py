"""The progress line."""

import logging
import sys
from math import isfinite
from typing import Any

import pandas as pd

from pypsa_scuc.results.result import ITERATIONS

logger = logging.getLogger("pypsa_scuc")


class Progress:
    """Records each round, and shows the latest on one line of the standard error stream."""

    def __init__(self, shown: bool | None) -> None:
        self._in_place = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._shown = self._in_place if shown is None else shown
        self._rounds: list[dict[str, Any]] = []
        self._width = 0

    def __call__(self, row: dict[str, Any]) -> None:
        """Record one round."""
        self._rounds.append(row)
        cost = row["objective"] if isfinite(row["objective"]) else row["master_cost"]
        line = (
            f"round {len(self._rounds)} {row['stage']}: cost {_amount(cost)}, bound "
            f"{_amount(row['bound'])}, {row['violations']} violations, {row['seconds']:.0f} s"
        )
        self._show(line)

    def show_snapshots(self, done: int, total: int, seconds: float) -> None:
        """Show how far a run in chunks has come, and the time left at its pace so far."""
        left = seconds * (total - done) / max(done, 1)
        self._show(f"{done:,} of {total:,} snapshots in {seconds:.0f} s, about {left:.0f} s left")

    def _show(self, line: str) -> None:
        logger.debug(line)
        if self._shown:
            self._width = max(self._width, len(line))
            sys.stderr.write(f"\r{line:{self._width}}" if self._in_place else f"{line}\n")
            sys.stderr.flush()

    def close(self) -> None:
        """End the line."""
        if self._width and self._in_place:
            sys.stderr.write("\n")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each round, numbered from 1."""
        index = pd.RangeIndex(1, len(self._rounds) + 1, name="round")
        columns = dict.fromkeys([*ITERATIONS, *(name for row in self._rounds for name in row)])
        return pd.DataFrame(self._rounds, index, list(columns))


def _amount(value: float) -> str:
    return f"{value:,.0f}" if isfinite(value) else "-"
