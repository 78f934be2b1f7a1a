"""From the names in a criterion to the assets that can fail."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import ceil
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Bools
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, ONE_PORTS, Asset, Tables
from pypsa_scuc.messages import listing, nearest, refuse, warn
from pypsa_scuc.options import OUTAGE_KINDS, Assets, Outages, Security

_IN_ALL = (*BRANCHES, "Generator")
_CAN_FAIL = (*_IN_ALL, "Link", "StorageUnit")


@dataclass(frozen=True)
class Outage:
    """Assets that fail as one."""

    name: str
    #: Positions among the active branches.
    branches: tuple[int, ...]
    #: The part of each branch that is lost: 1, or less for one circuit.
    shares: tuple[float, ...]
    #: The other assets, whose controls go to zero.
    others: tuple[Asset, ...] = ()
    #: Its name with and without the component, which both find it where they are unambiguous.
    aliases: tuple[str, ...] = ()
    #: The positions of the buses that are dead after it.
    buses: tuple[int, ...] = ()


class Names:
    """Looks up the assets that a user names."""

    def __init__(self, tables: Tables, grid: Grid, sectors: Sectors) -> None:
        def chosen(c: str, among: Bools | slice = slice(None)) -> list[Asset]:
            return [(c, name) for name in tables.static(c).index[among]]

        self.tables = tables
        self._grid = grid
        self.branches: dict[Asset, int] = {key: i for i, key in enumerate(grid.branches)}
        # A spare circuit is open, and cannot fail.
        closed = list(grid.branches.delete(grid.equations.spares))
        plants = [x for c in ("Generator", "Link") for x in chosen(c, sectors.is_plant(c))]
        stores = chosen("Store")
        #: The links that each store behind links fails by.
        self._links_of = {
            stores[store]: chosen("Link", sectors.store_of_link == first)
            for store, first in enumerate(sectors.first_store)
            if first >= 0
        }
        first_stores = chosen("Store", sectors.first_store == np.arange(len(stores)))
        #: The assets that each word of `OUTAGE_KINDS` stands for.
        self.kinds = {
            "branches": closed,
            "generators": plants,
            "all": [*closed, *plants],
            "links": chosen("Link", (tables.static("Link").carrier == "DC").to_numpy(bool)),
            "storage": [*chosen("StorageUnit"), *first_stores],
            "buses": chosen("Bus", grid.is_electric),
        }
        #: The assets that are in service and can fail.
        self.active = {
            *closed,
            *chosen("Generator", ~is_load_shedding(tables.static("Generator"))),
            *chosen("StorageUnit"),
            *chosen("Link"),
            *chosen("Bus"),
        }
        self._all = {c: set(tables.n.components[c].static.index) for c in _CAN_FAIL}
        self._all["Store"] = {name for _, name in self._links_of}
        self._prefixed = self._components_with_shared_names()
        # If a bus shares its name with an asset, only the bus gets a prefix.
        if any(not names.isdisjoint(grid.buses) for names in self._all.values()):
            self._prefixed.add("Bus")
        self._all["Bus"] = set(grid.buses)

    def failing_with(self, asset: Asset) -> list[Asset]:
        """Return the assets that go to zero: the links of a store, and else the asset itself."""
        return self._links_of.get(asset, [asset])

    def at_bus(self, name: str) -> tuple[int, list[Asset]]:
        """Return a bus's position, and the branches and links that its fault takes."""
        bus = self._grid.buses.get_loc(name)
        if not self._grid.is_electric[bus]:
            raise ValueError(f"The bus {name!r} is not electric, and cannot fail. Name its links.")
        found = self._with_port_at[bus]
        refuse(
            [x for x in found if x[0] == "Process"],
            f"The bus {name!r} cannot fail, since a process cannot, and it has",
            "Write them as links, or make the bus immune.",
        )
        return bus, [x for x in found if x in self.active]

    def has_assets(self, bus: str) -> bool:
        """Tell whether anything but branches is connected to a bus."""
        return bool(self._grid.topology.attached[self._grid.buses.get_loc(bus)])

    @cached_property
    def _with_port_at(self) -> dict[int, list[Asset]]:
        found = defaultdict(list)
        for c in (*BRANCHES, *MULTI_PORTS):
            for port in self.tables.ports(c):
                for name, bus in zip(self.tables.static(c).index, self.tables.bus_of(c, port)):
                    found[bus].append((c, name))
        return found

    def assets(self, given: Assets | None, option: str) -> Iterator[Asset]:
        """Yield the assets in a selection without groups, inactive ones too."""
        if isinstance(given, list):
            for item in given:
                yield from self.assets(item, option)
        elif isinstance(given, dict):
            raise ValueError(f"{option} takes no group inside this list: {listing(given)}.")
        elif given in OUTAGE_KINDS and given not in self._all["Line"]:
            yield from self.kinds[given]
        else:
            yield self._asset(given, option)

    def branch_mask(self, given: Assets | None, option: str) -> Bools:
        """Return which branches a selection names; None stands for all."""
        mask = np.full(len(self.branches), given is None)
        for asset in self.assets([] if given is None else given, option):
            if asset[0] not in BRANCHES:
                raise ValueError(f"{option} takes lines and transformers, not {listing([asset])}.")
            if asset in self.branches:
                mask[self.branches[asset]] = True
        return mask

    def label(self, asset: Asset) -> str:
        """Return an asset's name, with its component if any name in its table is ambiguous."""
        return f"{asset[0]} {asset[1]}" if asset[0] in self._prefixed else asset[1]

    def _components_with_shared_names(self) -> set[str]:
        def shares_names(c: str, rivals: Iterable[str]) -> bool:
            return any(not self._all[c].isdisjoint(self._all[x]) for x in rivals if x != c)

        if any(shares_names(c, _IN_ALL) for c in _IN_ALL):
            return set(self._all)
        # A link or storage of the same name never renames the branches and generators.
        return {c for c in self._all if c not in _IN_ALL and shares_names(c, self._all)}

    def _asset(self, given: Any, option: str) -> Asset:
        component, name = given if isinstance(given, tuple) else ("Line", given)
        name = str(name)
        if (component, name) in self._links_of:
            return component, name
        if component not in (*_CAN_FAIL, "Bus"):
            raise ValueError(
                f"{option} names {component} {name!r}, but only {listing(_CAN_FAIL)} can fail, "
                "buses, and stores behind links that charge and discharge them."
            )
        if name not in self._all[component]:
            others = [c for c in (*_CAN_FAIL, "Bus") if name in self._all[c]]
            hint = nearest(name, [*sorted(self._all[component]), *OUTAGE_KINDS, *_CAN_FAIL])
            hint = f" Did you mean {(others[0], name)}?" if others else hint
            raise ValueError(f"{option} names {component} {name!r}, which does not exist.{hint}")
        return component, name


def read_outages(names: Names, security: Security, warns: bool) -> tuple[list[Outage], list[str]]:
    """Return the outages of a criterion, and the names of those with nothing in service."""
    group_of, groups = _outage_groups(names.tables)
    named = names.assets(security.immune or [], "immune")
    immune = {x for asset in named for x in names.failing_with(asset)}
    parallel = names.tables.of_branches(names.tables.column, "num_parallel", 1)
    circuits = dict(zip(names.branches, parallel.tolist()))
    outages, absent, whole = [], [], []
    taken = set()
    for key, members in _selection(names, security.outages, group_of).items():
        is_group = key[0] in ("Group", "Column")
        name = key[1] if is_group else names.label(key)
        aliases = () if is_group else (key[1], " ".join(key))
        name = f"{key[0].lower()} {name}" if name in taken else name
        taken.add(name)
        members = [x for member in members for x in names.failing_with(member)]
        together = [x for m in members for x in (groups[group_of[m]] if m in group_of else [m])]
        active = [x for x in dict.fromkeys(together) if x in names.active]
        assets = [x for x in active if x not in immune]
        dead = dict(names.at_bus(x[1]) for x in assets if x[0] == "Bus")
        if dead:
            # A bus where only branches meet has nothing to lose besides.
            assets = [x for x in assets if x[0] != "Bus" or names.has_assets(x[1])]
            assets = list(dict.fromkeys([*assets, *chain.from_iterable(dead.values())]))
        branches = tuple(names.branches[x] for x in assets if x in names.branches)
        count = circuits.get(key, 1)
        if not active:
            absent.append(name)
        elif assets and count > 1 and security.single_circuit:
            # N-k may take several circuits of one line.
            for circuit in range(min(security.k, ceil(count))):
                suffix = f" (circuit {circuit + 1})" if circuit else ""
                suffixed = tuple(x + suffix for x in aliases)
                outages.append(Outage(name + suffix, branches, (1 / count,), (), suffixed))
        elif assets:
            whole += [name] if count > 1 else []
            others = tuple(x for x in assets if x not in names.branches)
            shares = (1.0,) * len(branches)
            outages.append(Outage(name, branches, shares, others, aliases, tuple(dead)))
    words = security.outages if isinstance(security.outages, list) else [security.outages]
    if warns and "links" in words and not names.kinds["links"] and len(names.tables.static("Link")):
        warn(
            "outages='links' takes the links of carrier 'DC', and there is none. Set their "
            "carrier, or name them as ('Link', name)."
        )
    if whole and warns:
        warn(
            f"These branches have num_parallel above 1 and fail whole: {listing(whole)}. "
            "Security(single_circuit=True) makes each lose one circuit instead."
        )
    return outages, absent


def _selection(
    names: Names, given: Outages, group_of: dict[Asset, str]
) -> dict[Asset, list[Asset]]:
    """Return the named assets of each outage, which is an asset, a "Group" or a "Column" label."""
    chosen: dict[Asset, list[Asset]] = {}
    for item in given if isinstance(given, list) else [given]:
        if isinstance(item, dict):
            for name, members in item.items():
                if ("Group", name) in chosen:
                    raise ValueError(f"outages has two groups named {name!r}. Rename one.")
                chosen["Group", name] = list(names.assets(members, f"The outage group {name!r}"))
                if not chosen["Group", name]:
                    raise ValueError(f"The outage group {name!r} is empty. Name its assets.")
            continue
        for asset in (
            names.kinds[given] if isinstance(given, str) else names.assets(item, "outages")
        ):
            chosen[("Column", group_of[asset]) if asset in group_of else asset] = [asset]
    return chosen


def _outage_groups(tables: Tables) -> tuple[dict[Asset, str], dict[str, list[Asset]]]:
    group_of: dict[Asset, str] = {}
    groups: dict[str, list[Asset]] = {}
    for component in sorted({*ONE_PORTS, *MULTI_PORTS} - set(_CAN_FAIL)):
        refuse(
            tables.static(component).index[tables.labels(component, "outage_group") != ""],
            f"A {component} cannot fail, but these have an outage_group",
            "Clear it. Only branches, generators, links and storage units can fail.",
        )
    for component in _CAN_FAIL:
        labels = tables.labels(component, "outage_group")
        for name, label in zip(tables.static(component).index, labels):
            if label:
                group_of[component, name] = label
                groups.setdefault(label, []).append((component, name))
    return group_of, groups
