"""Typed access to the objects of a file, which notices whatever is left unread."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.messages import nearest

REQUIRED: Any = object()
#: Time steps times assets. A small file can ask for a horizon that would fill any memory.
MOST_VALUES = 50_000_000


class Record:
    """One JSON object. `steps` is the length of a time series."""

    def __init__(self, name: str, content: Any, steps: int = 1) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a JSON object.")
        self.name = name
        self.content = content
        self.steps = steps
        self._asked: set[str] = set()

    def error(self, key: str, problem: str) -> ValueError:
        """Return the error for one field."""
        return ValueError(f"{self.name}: {key!r} {problem}.")

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        """Return a field as it stands; null counts as absent."""
        self._asked.add(key)
        value = self.content.get(key)
        if value is None and default is REQUIRED:
            raise self.error(key, "is missing")
        return default if value is None else value

    def numbers(self, key: str, default: Any = REQUIRED, least: float = -np.inf) -> Floats:
        """Return a number or a list of them. Only a default may be infinite or NaN."""
        value = self.get(key, default)
        return np.asarray(default, float) if value is default else self._checked(key, value, least)

    def number(self, key: str, default: Any = REQUIRED, least: float = -np.inf) -> float:
        """Return a single number."""
        value = self.numbers(key, default, least)
        if value.ndim:
            raise self.error(key, "must be a single number")
        return float(value)

    def series(self, key: str, default: Any = REQUIRED, least: float = -np.inf) -> Floats:
        """Return a value for each time step."""
        return self._over_time(key, self.numbers(key, default, least))

    def curve(self, key: str) -> Floats:
        """Return a list whose entries may each be a time series, as points by time steps."""
        points = self.get(key)
        if not isinstance(points, list) or not 0 < len(points) <= 100:
            raise self.error(key, "must be a list of 1 to 100 points")
        return np.array([self._over_time(key, self._checked(key, x, -np.inf)) for x in points])

    def names(self, key: str, known: Collection[str], default: Any = REQUIRED) -> list[str]:
        """Return a name, or a list of names, of other objects."""
        value = self.get(key, default)
        names = value if isinstance(value, list) else [value]
        for name in names:
            if not isinstance(name, str) or name not in known:
                raise ValueError(
                    f"{self.name}: {key!r} names {name!r}, "
                    f"which does not exist.{nearest(name, known)}"
                )
        return names

    def one(self, key: str, known: Collection[str]) -> str:
        """Return the name of one other object."""
        names = self.names(key, known)
        if len(names) != 1:
            raise self.error(key, "must be one name")
        return names[0]

    def records(self, key: str, default: Any = REQUIRED) -> Iterator[tuple[str, "Record"]]:
        """Yield the objects of a section, and check each for unread fields afterwards."""
        for name, content in Record(key, self.get(key, default)).content.items():
            record = Record(f"{key} {name!r}", content, self.steps)
            yield name, record
            record.close()

    def close(self) -> None:
        """Refuse the fields that nobody has asked for."""
        for key, value in self.content.items():
            if key not in self._asked and value is not None:
                raise ValueError(
                    f"{self.name}: {key!r} cannot be modelled."
                    f"{nearest(key, self._asked) or ' Remove it.'}"
                )

    def _checked(self, key: str, value: Any, least: float) -> Floats:
        items = value if isinstance(value, list) else [value]
        if not {type(x) for x in items} <= {int, float, bool}:
            raise self.error(key, "must be a number or a list of numbers")
        if not all(least <= x and abs(x) < 1e15 for x in items):
            raise self.error(
                key, "must be finite" + (f" and at least {least:g}" if least > -np.inf else "")
            )
        return np.array(value, float)

    def _over_time(self, key: str, values: Floats) -> Floats:
        if values.ndim and len(values) != self.steps:
            raise self.error(key, f"has {len(values)} values for {self.steps} time steps")
        return np.broadcast_to(values, self.steps)
