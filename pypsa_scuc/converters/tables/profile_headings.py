"""What a column of time series stands for: an asset, the load of an area, or a factor."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_scuc.converters.tables.lookup import Lookup
from pypsa_scuc.converters.tables.sheet import Sheet
from pypsa_scuc.converters.tables.text import fold, split_heading
from pypsa_scuc.grid.tables import as_labels
from pypsa_scuc.messages import listing

LOAD_FACTOR = "load factor"
#: The kinds of `Target` besides the components.
AREA = "area"
#: The columns of the buses by which load may be given.
_GROUPINGS = ("area", "zone", "country", "region")
_WHOLE_SYSTEM = re.compile(
    r"((actual|total|system|gross) )*(load|demand)|total|system"
    r"|(gesamt )?\(?netzlast\)?|last|consommation|consumption|demanda"
)


class Target(NamedTuple):
    """A "Load" or a "Generator" by name, an `AREA` with its `buses`, or the `LOAD_FACTOR`."""

    kind: str
    name: str
    unit: str = ""
    buses: tuple[str, ...] = ()


class ProfileHeadings:
    """Knows the names of a network's loads, generators and areas."""

    def __init__(self, n: pypsa.Network) -> None:
        self.lookup = Lookup(n, ("Load", "Generator"))
        buses = n.components["Bus"].static
        self._system = Target(AREA, "the whole system", buses=tuple(buses.index))
        #: By "area 1" and the like, and by "1" alone for the first column that has several areas.
        self._areas: dict[str, Target] = {}
        self._bare: dict[str, dict[str, Target]] = {}
        for column in (x for kind in _GROUPINGS for x in buses if fold(x) == kind):
            labels = pd.Series(as_labels(buses[column]), buses.index)
            groups = labels[labels != ""].groupby(labels).groups
            own = {fold(x): Target(AREA, f"{column} {x}", "", tuple(y)) for x, y in groups.items()}
            self._areas |= {fold(x.name): x for x in own.values()}
            self._bare[column] = own

    def is_asset(self, heading: object) -> bool:
        """Tell whether a heading is the very name of an asset."""
        return fold(heading) in self.lookup.names

    def knows(self, heading: object) -> bool:
        """Tell whether a cell is more likely to be a heading than a value."""
        names = (fold(heading), *split_heading(heading).names)
        return any(
            not x.isdecimal() and (x in self.lookup.names or self._other(x) is not None)
            for x in names
        )

    def targets(self, sheet: Sheet, headings: list[Hashable]) -> dict[Hashable, Target]:
        """Return what each column stands for, and leave out or refuse the others."""
        found = self._numbered_areas(sheet, headings)
        for heading in (x for x in headings if x not in found):
            target = self.target(heading, sheet.name)
            if target is not None:
                found[heading] = target
            else:
                others = (LOAD_FACTOR, "total load", *self._areas)
                sheet.leave_out(heading, self.lookup.unknown(heading, sheet.name, others))
        return {x: found[x] for x in headings if x in found}

    def target(self, heading: object, where: str) -> Target | None:
        """Return what one heading stands for. An asset's whole name comes before any unit."""
        names, unit = split_heading(heading)
        for name, own_unit in [(heading, ""), *((x, unit) for x in names)]:
            if asset := self.lookup.find(name, where):
                return Target(*asset, own_unit)
            if other := self._other(fold(name)):
                return other._replace(unit=own_unit)
        return None

    def _other(self, name: str) -> Target | None:
        if name == LOAD_FACTOR:
            return Target(LOAD_FACTOR, "")
        name = re.sub(r"^(load|demand) (?=\D)| (load|demand)$", "", name.replace(":", " "))
        bare = (x.get(name) for x in self._bare.values())
        area = self._areas.get(name) or next(filter(None, bare), None)
        return area or (self._system if _WHOLE_SYSTEM.fullmatch(name) else None)

    def _numbered_areas(self, sheet: Sheet, headings: Iterable[Hashable]) -> dict[Hashable, Target]:
        """Settle the headings that are areas, and also the numbers or names of assets."""
        split = {x: split_heading(x) for x in headings}
        numbers = {x: own.names[0] for x, own in split.items() if own.names[0].isdecimal()}
        for column, areas in self._bare.items():
            if len(areas) < 2 or not numbers or not set(numbers.values()) <= set(areas):
                continue
            rivals = [x for x in numbers.values() if x in self.lookup.indices or self.is_asset(x)]
            first = next(iter(numbers))
            if rivals and set(numbers.values()) != set(areas):
                raise ValueError(
                    f"{sheet.name}: the columns {listing(numbers)} could be the load of each "
                    f"{column}, or single assets. Say which, as in "
                    f"columns={{{str(first)!r}: {areas[numbers[first]].name!r}}}."
                )
            if rivals:
                sheet.notices.append(
                    f"The columns {listing(numbers)} of {sheet.name} were read as the load of each "
                    f"{column}. If they are assets, name them, as in "
                    f"columns={{{str(first)!r}: 'NAME'}}."
                )
            return {x: areas[name]._replace(unit=split[x].unit) for x, name in numbers.items()}
        return {}
