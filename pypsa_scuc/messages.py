"""Wording shared by errors and warnings."""

import contextlib
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from sys import _getframe
from typing import Any

#: A converter's note on units.
NO_COST = "have no cost, and get 1 a MWh"


class SecurityWarning(UserWarning):
    """The run goes on, but it covers less than one might think, or assumes something."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` instead. Unlike `catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Raise a `SecurityWarning` at the first line outside this package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    inner = (str(Path(__file__).parent), contextlib.__file__)
    level = 1
    frame: Any = _getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(inner):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SecurityWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    shown = [f"{x[0]} {x[1]!r}" if isinstance(x, tuple) else repr(str(x)) for x in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def nearest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that suggests the closest known name, or nothing."""
    by_lower = {str(x).lower(): str(x) for x in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def refuse(names: Collection[object], problem: str, remedy: str) -> None:
    """Raise a ValueError that lists the offending assets, if there are any."""
    if len(names):
        raise ValueError(f"{problem}: {listing(names)}. {remedy}")


def lacked_costs(meta: dict[str, Any]) -> bool:
    """Tell from a network's `meta` whether a converter had to make up the costs of its units."""
    return NO_COST in meta.get("conversion", {}).get("notes", {})
