"""The assets that the numbers of a RAW file name."""

import re
from collections import defaultdict
from itertools import permutations

import pypsa

from pypsa_scuc.grid.tables import BRANCHES, Asset

#: The bus numbers of a branch or a three-winding transformer, and its circuit.
Circuit = tuple[tuple[int, ...], str]
#: The ids that pypowsybl makes of the numbers.
_BRANCH_ID = {
    2: re.compile(r"[LT]-(\d+)-(\d+)-(.+)"),
    3: re.compile(r"T-(\d+)-(\d+)-(\d+)-(.+)"),
}
ID_AT_BUS = re.compile(r"B(\d+)-(G|L|SH|SwSH)(.*)")
_AT_BUS = ("Generator", "Load", "ShuntImpedance")


class Numbered:
    """The assets of a converted RAW file, by PSS/E's numbers and identifiers.

    Attributes
    ----------
    branches
        By circuit, in any order of its buses: the assets, and 1 or -1 for their direction.
    at_bus
        By bus number and "G", "L", "SH" or "SwSH": the asset of each identifier.
    buses
        The names for each number, which are several if a substation is split.
    active
        The branches and generators in service.
    """

    def __init__(self, n: pypsa.Network) -> None:
        self.branches: dict[Circuit, list[tuple[Asset, int]]] = defaultdict(list)
        self.at_bus: dict[tuple[int, str], dict[str, Asset]] = defaultdict(dict)
        self.buses: dict[int, set[str]] = defaultdict(set)
        self.active = {
            (c, name)
            for c in (*BRANCHES, "Generator")
            for name, is_active in n.components[c].static.active.items()
            if is_active
        }
        #: The branch or the legs of each element, by its id and its buses.
        self._elements: dict[tuple[str, tuple[int, ...]], list[Asset]] = defaultdict(list)
        for name, id_ in n.components["Bus"].static.source_index.items():
            if re.fullmatch(r"B\d+", id_):
                self.buses[int(id_[1:])].add(name)
        for c in BRANCHES:
            columns = ["source_table", "source_index", "bus0", "bus1"]
            own = n.components[c].static.reindex(columns=columns)
            for name, source, id_, bus0, bus1 in own.itertuples():
                self._add_branch(
                    (c, name), id_, [bus0] if source == "three_windings" else [bus0, bus1]
                )
        for c in _AT_BUS:
            own = n.components[c].static.reindex(columns=["source_index", "bus"])
            for name, id_, bus in own.itertuples():
                if found := ID_AT_BUS.fullmatch(id_):
                    self.at_bus[int(found[1]), found[2]][found[3].strip().upper()] = (c, name)
                    self.buses[int(found[1])].add(bus)

    def branches_of(self, inside: set[int], ties: bool) -> dict[str, list[Asset]]:
        """Return the elements within some buses, or those that leave them, as in "L_1_2_1"."""
        found = {}
        for (id_, buses), assets in self._elements.items():
            is_inside = [x in inside for x in buses]
            if ties:
                is_wanted = any(is_inside) and not all(is_inside)
            else:
                # A three-winding transformer counts whole if any of its windings is inside.
                is_wanted = any(is_inside) if len(buses) == 3 else all(is_inside)
            if is_wanted:
                found[id_.replace("-", "_")] = assets
        return found

    def units_in(self, inside: set[int]) -> dict[str, list[Asset]]:
        """Return the machines at some buses, by names such as "G_101_1"."""
        return {
            f"G_{bus}_{identifier}": [asset]
            for bus in sorted(inside)
            for identifier, asset in self.at_bus.get((bus, "G"), {}).items()
        }

    def _add_branch(self, asset: Asset, id_: str, ends: list[str]) -> None:
        is_leg = len(ends) == 1
        if not (circuit := circuit_of(id_, 3 if is_leg else 2)):
            return
        numbers, identifier = circuit
        self._elements[id_, numbers].append(asset)
        for order in permutations(numbers):
            self.branches[order, identifier].append((asset, 1 if order == numbers else -1))
        # The name of a leg ends with the number of its winding.
        own = [numbers[int(asset[1][-1]) - 1]] if is_leg else numbers
        for number, bus in zip(own, ends):
            self.buses[number].add(bus)


def circuit_of(id_: str, ends: int) -> Circuit | None:
    """Return the circuit that an id of pypowsybl stands for."""
    found = _BRANCH_ID[ends].fullmatch(id_.strip())
    if found is None:
        return None
    *numbers, identifier = found.groups()
    return tuple(map(int, numbers)), identifier.strip().upper()
