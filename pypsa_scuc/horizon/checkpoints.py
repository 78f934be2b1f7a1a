"""The solved pieces of a long horizon, each in a file, so that a run can resume."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_scuc.files import read_network, write_network
from pypsa_scuc.grid.tables import RESERVE_BEFORE, is_unlisted_result
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.fingerprint import differences, fingerprint
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.solving import CUT_SHORT, NO_PRICES


@dataclass(frozen=True)
class Checkpoint:
    """The file of one piece, and what that piece is solved from."""

    path: Path
    inputs: dict[str, float]
    terms: dict[str, Any]
    snapshots: list[str]
    needs_all_duals: bool

    @classmethod
    def of(
        cls,
        folder: str | PathLike[str],
        name: str,
        part: pypsa.Network,
        security: Security,
        arguments: Arguments,
        steps: int | None = None,
    ) -> "Checkpoint":
        """Describe an unsolved piece, of which the first `steps` snapshots count."""
        terms = storage.options_of(replace(security, time_limit=None))
        terms |= {"steps": steps, "arguments": arguments.fingerprint}
        inputs = fingerprint(part, results=False)
        path = Path(folder, f"{name}.nc")
        return cls(path, inputs, terms, _labels(part), arguments.assign_all_duals)

    def read(self) -> tuple[pypsa.Network, SecurityResult] | None:
        """Return the solved piece, or None if there is no file yet."""
        if not self.path.exists():
            return None
        done = read_network(self.path)
        result = storage.recall(done)
        if result is None or not self._fits(done):
            raise ValueError(
                f"{self.path} is from another network, criterion, horizon or arguments. "
                "Use an empty checkpoint folder."
            )
        return done, result

    def write(self, part: pypsa.Network, result: SecurityResult) -> None:
        """Store a piece, unless its search, its prices or its tables were cut short."""
        is_whole = NO_PRICES not in result.reason and CUT_SHORT not in result.reason
        if result.condition in ("optimal", "suboptimal") and is_whole:
            storage.keep(part, result)
            stamp = {"inputs": self.inputs, "terms": self.terms, "all_duals": self.needs_all_duals}
            part.meta = part.meta | {"window": stamp}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_network(part, self.path)

    def _fits(self, done: pypsa.Network) -> bool:
        stamp = done.meta.get("window", {})
        if stamp.get("terms") != self.terms or _labels(done) != self.snapshots:
            return False
        if self.needs_all_duals and not stamp.get("all_duals", True):
            return False
        changed = differences(stamp["inputs"], self.inputs, self.terms.get("ac", False))
        # The reserve before a window follows from the earlier ones, and older files lack it.
        attrs = {x.partition(".")[2] for x in changed} - set(RESERVE_BEFORE.values())
        return all(map(is_unlisted_result, attrs))


def _labels(n: pypsa.Network) -> list[str]:
    """Return the snapshots as text, since a file may change their type."""
    return [str(x) for x in n.snapshots]
