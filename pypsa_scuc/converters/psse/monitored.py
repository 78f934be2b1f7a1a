"""The monitored branches, the interfaces and the voltage bands of a ``.mon`` file."""

from collections import Counter

import pypsa

from pypsa_scuc.converters.powsybl.source import Row
from pypsa_scuc.converters.psse.contingencies import find_branch, words_of
from pypsa_scuc.converters.psse.numbered import Numbered
from pypsa_scuc.converters.psse.statements import RecordError, Statements
from pypsa_scuc.converters.psse.subsystems import Subsystems
from pypsa_scuc.grid.interfaces import add_interface
from pypsa_scuc.grid.tables import Asset
from pypsa_scuc.messages import warn


class Monitored:
    """Follows the statements of a file.

    Attributes
    ----------
    branches
        Those whose flow is limited after an outage, or None if the file does not say.
    """

    def __init__(self, n: pypsa.Network, file: Statements, subsystems: Subsystems) -> None:
        self._n = n
        self._file = file
        self._subsystems = subsystems
        self._numbered = Numbered(n)
        self.branches: list[Asset] | None = None
        file.refuse_unknown(file.records)
        line = 0
        deviations = 0
        for statement in file.records.get("statements", []):
            line = file.line_of("MONITOR", *_first_words(statement), after=line)
            file.refuse_unknown(statement)
            deviations += statement["kind"] == "voltage_deviation"
            try:
                self._follow(statement, line)
            except RecordError as error:
                file.refuse(line, error)
        if deviations:
            warn(f"The voltage deviations of {file.name} are not checked. Its voltage ranges are.")

    def _follow(self, statement: Row, line: int) -> None:
        kind = statement["kind"]
        if kind == "branches":
            self._monitor(list(self._listed(statement, line)))
        elif kind in ("branches_in_subsystem", "ties_from_subsystem"):
            self._monitor(self._of_subsystem(statement))
        elif kind == "interface":
            self._add_interface(statement, line)
        elif kind == "voltage_range":
            numbers = self._in_scope(statement["scope"])
            names = [x for number in numbers for x in self._numbered.buses.get(number, ())]
            for end in ("min", "max"):
                column = f"v_mag_pu_{end}_emergency"
                self._n.components["Bus"].static.loc[names, column] = statement[f"v{end}"]
        elif kind != "voltage_deviation":
            raise RecordError("cannot be modelled")

    def _monitor(self, branches: list[Asset]) -> None:
        self.branches = list(dict.fromkeys([*(self.branches or []), *branches]))

    def _listed(self, statement: Row, line: int) -> Counter[Asset]:
        """Return the weight of each branch that a statement lists."""
        weights: Counter[Asset] = Counter()
        for record in statement.get("branches", []):
            try:
                weights.update(dict(find_branch(self._numbered, record)))
            except RecordError as error:
                self._file.refuse(self._file.line_of(*words_of(record), after=line - 1), error)
        return weights

    def _of_subsystem(self, statement: Row) -> list[Asset]:
        inside = self._subsystems.buses(statement["subsystem"])
        found = self._numbered.branches_of(inside, ties=statement["kind"] == "ties_from_subsystem")
        return [asset for own in found.values() for asset in own]

    def _add_interface(self, statement: Row, line: int) -> None:
        name = statement["name"]
        known = len(self._file.left_out)
        weights = self._listed(statement, line)
        if name in self._n.components["GlobalConstraint"].static.index:
            raise RecordError("repeats the name of an interface")
        if not weights or len(self._file.left_out) > known or "retained" in statement:
            raise RecordError("lacks some of its branches")
        rating = statement.get("rating_mw") or None
        against = rating and -rating
        add_interface(self._n, name, dict(weights), rating, against, rating, against)  # type: ignore[arg-type]

    def _in_scope(self, scope: Row) -> set[int]:
        kind = scope["kind"]
        if kind == "all_buses":
            return set(self._numbered.buses)
        if kind == "subsystem":
            return self._subsystems.buses(scope["name"])
        value = scope[kind]
        selector = f"KVRANGE {value} {value}" if kind == "kv" else f"{kind.upper()} {value}"
        return self._subsystems.selected_by(selector)


def _first_words(statement: Row) -> list[str]:
    return [statement["name"]] if statement["kind"] == "interface" else []
