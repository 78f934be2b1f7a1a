"""The solved pieces of a long horizon, each in a file, so that a run can resume."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_scuc.files import read_network, write_network
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.fingerprint import differences, fingerprint
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.arguments import Arguments


@dataclass(frozen=True)
class Checkpoint:
    """The file of one piece, and what that piece is solved from."""

    path: Path
    inputs: dict[str, float]
    terms: dict[str, Any]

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
        return cls(Path(folder, f"{name}.nc"), fingerprint(part, results=False), terms)

    def read(self) -> tuple[pypsa.Network, SecurityResult] | None:
        """Return the solved piece, or None if there is no file yet."""
        if not self.path.exists():
            return None
        done = read_network(self.path)
        result = storage.recall(done)
        stamp = done.meta.get("window", {})
        is_other = stamp.get("terms") != self.terms or differences(stamp["inputs"], self.inputs)
        if result is None or is_other:
            raise ValueError(
                f"{self.path} is from another network, criterion, horizon or arguments. "
                "Use an empty checkpoint folder."
            )
        return done, result

    def write(self, part: pypsa.Network, result: SecurityResult) -> None:
        """Store a piece, unless its search was cut short."""
        if result.condition in ("optimal", "suboptimal"):
            storage.keep(part, result)
            part.meta = part.meta | {"window": {"inputs": self.inputs, "terms": self.terms}}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_network(part, self.path)
