"""Typed access to the objects of a file, which notices whatever is left unread."""

import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.messages import nearest

REQUIRED: Any = object()
#: Numbers that describe an asset, and decide nothing.
_DESCRIPTIVE = re.compile(r"lat(itude)?|lon(gitude)?|lng|x|y|area|zone|id|index|.*\bkv\b.*")


class Record:
    """One JSON object. `steps` is the length of a time series."""

    def __init__(self, name: str, content: Any, drop: Drop, steps: int = 1) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a JSON object.")
        self.name = name
        self.content = content
        self.steps = steps
        self.drop = drop
        self._asked: set[str] = set()

    def error(self, key: str, problem: str) -> ValueError:
        """Return the error for one field."""
        return ValueError(f"{self.name}: {key!r} {problem}.")

    def section(self, key: str, default: Any = REQUIRED) -> "Record":
        """Return a field that is an object itself."""
        return Record(key, self.get(key, default), self.drop, self.steps)

    def refuse(self, key: str, problem: str = "cannot be modelled.") -> None:
        """Raise the error for a field, unless it may be left out."""
        self.drop.require(key, f"{self.name}: {key!r} {problem}")

    def skip(self, *keys: str) -> None:
        """Pass over fields that cannot change the answer."""
        self._asked.update(keys)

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
        """Return a value for each time step, or a single one for all."""
        return self._over_time(key, self.numbers(key, default, least))

    def curve(self, key: str) -> Floats:
        """Return a list whose entries may each be a time series, as points by time steps."""
        points = self.get(key)
        if not isinstance(points, list) or not 0 < len(points) <= 100:
            raise self.error(key, "must be a list of 1 to 100 points")
        series = (self._over_time(key, self._checked(key, x, -np.inf)) for x in points)
        return np.array(np.broadcast_arrays(*series))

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
        for name, content in self.section(key, default).content.items():
            record = Record(f"{key} {name!r}", content, self.drop, self.steps)
            yield name, record
            record.close()

    def close(self) -> None:
        """Refuse the fields that nobody has asked for, unless they are empty or descriptions."""
        for key, value in self.content.items():
            if key in self._asked or value in (None, [], {}):
                continue
            is_description = isinstance(value, str) or _DESCRIPTIVE.fullmatch(key.lower())
            is_misspelt = get_close_matches(key.lower(), map(str.lower, self._asked), cutoff=0.85)
            if is_misspelt or not is_description:
                self.refuse(key, f"cannot be modelled.{nearest(key, self._asked)}")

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
        return np.atleast_1d(values)
