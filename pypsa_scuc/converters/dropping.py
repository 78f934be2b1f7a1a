"""What a file holds that cannot be modelled: refused by name, unless the user drops it."""

from collections.abc import Iterable

from pypsa_scuc.messages import listing, warn


class Drop:
    """The names that a user has given as ``drop=``."""

    def __init__(self, names: Iterable[str] | str = ()) -> None:
        self._names = [names] if isinstance(names, str) else list(names)
        #: Those that the file has.
        self.dropped: list[str] = []

    def require(self, name: str, problem: str) -> None:
        """Raise the problem as an error, unless what it speaks of may be left out."""
        if name not in self._names:
            raise ValueError(f"{problem} To leave it out, pass drop=[{name!r}].")
        if name not in self.dropped:
            self.dropped.append(name)

    def hand_over(self) -> list[str]:
        """Return the names for a converter that checks them itself."""
        names, self._names = self._names, []
        return names

    def warn(self) -> None:
        """Say what was left out, and which names had no effect."""
        if self.dropped:
            warn(f"On request this was left out: {listing(self.dropped)}.")
        if unused := [x for x in self._names if x not in self.dropped]:
            warn(f"drop names {listing(unused)}, but nothing of that name had to be left out.")
