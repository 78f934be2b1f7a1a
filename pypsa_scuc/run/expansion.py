"""PyPSA's iterative transmission expansion, with a secure run in each pass."""

from collections.abc import Callable
from dataclasses import replace
from math import isfinite, sqrt

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.clock import Clock
from pypsa_scuc.messages import holding_warnings, listing, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.result import SecurityResult


class Passes:
    """Stands in for the criterion, so that it hears of each pass that PyPSA asks for."""

    def __init__(self, n: pypsa.Network, security: Security) -> None:
        self._n = n
        self._security = security
        self._clock = Clock(security.time_limit)
        lines = n.components["Line"].static
        self._extendable = lines.index[lines.s_nom_extendable & lines.active]
        self._count = 0

    def begin(self) -> Security:
        """Bring the lines up to date for the next pass, and return its criterion."""
        if self._count:
            before = storage.last_result(self._n)
            if before is not None and before.condition == "user_interrupt":
                raise KeyboardInterrupt
            self._update_lines()
        self._count += 1
        left = self._clock.remaining
        return replace(self._security, time_limit=left if isfinite(left) else None)

    def run(self, iterate: Callable[[], tuple[str, str]]) -> tuple[str, str]:
        """Run PyPSA's iteration, and keep the verdict of its last pass on the network."""
        n = self._n
        links = n.components["Link"].static
        are_built = {"Line": self._extendable, "Link": links.index[links.p_nom_extendable]}
        lines = n.components["Line"].static
        stored = lines.s_nom_opt.copy()
        # Older versions of PyPSA scale the first impedances by this, which is 0 before any solve.
        lines["s_nom_opt"] = lines.s_nom
        try:
            with holding_warnings() as notes:
                iterate()
        except BaseException:
            if self._count <= 1:
                lines["s_nom_opt"] = stored
            raise
        finally:
            for note in dict.fromkeys(notes):
                warn(note)
        last = storage.last_result(n)
        assert last is not None
        result = replace(last, security=self._security, seconds=self._clock.elapsed)
        if result.status == "ok":
            result = _with_investment(n, result, are_built)
        else:
            storage.forget(n)
            reason = f"The last pass, with the capacities fixed, has no schedule. {result.reason}"
            # Other capacities might have one.
            condition = result.condition.replace("infeasible", "other")
            result = replace(result, condition=condition, reason=reason)
        storage.keep(n, result)
        return result.status, result.condition

    def _update_lines(self) -> None:
        """Take out the lines that are not built, and count the circuits of the rounded ones."""
        lines = self._n.components["Line"].static
        own = lines.loc[self._extendable]
        capacity = own.s_nom_opt.where(own.s_nom_extendable, own.s_nom)
        unbuilt = own.index[own.active & (capacity <= 0)]
        if len(unbuilt):
            lines.loc[unbuilt, "active"] = False
            warn(f"The lines {listing(unbuilt)} have no capacity left, and are now inactive.")
        rounded = own.index[~own.s_nom_extendable & (own.type != "") & (capacity > 0)]
        lines.loc[rounded, "num_parallel"] = (lines.s_nom / _circuit_rating(self._n))[rounded]


def with_new_circuits(n: pypsa.Network) -> pypsa.Network:
    """Return a copy in which each extended line has the circuits and impedance of its capacity."""
    n = compat.working_copy(n)
    lines = n.components["Line"].static
    is_extended = lines.s_nom_extendable & (lines.s_nom > 0) & (lines.s_nom_opt > lines.s_nom)
    growth = (lines.s_nom_opt / lines.s_nom).where(is_extended, 1.0)
    lines["num_parallel"] *= growth
    # PyPSA works out the impedance of a line with a type from its circuits.
    for attr in ("x", "r"):
        lines[attr] /= growth
    return n


def _circuit_rating(n: pypsa.Network) -> pd.Series:
    """Return the MW of one circuit of each line that has a type."""
    lines = n.components["Line"].static
    current = lines.type.map(n.components["LineType"].static.i_nom).astype(float)
    return sqrt(3) * current * lines.bus0.map(n.components["Bus"].static.v_nom).astype(float)


def _with_investment(
    n: pypsa.Network, result: SecurityResult, are_built: dict[str, pd.Index]
) -> SecurityResult:
    """Add the cost of the capacities that the last pass held fixed, as PyPSA has to the network."""
    objective, constant = compat.objective_of(n)
    investment = float(objective or 0) - result.objective
    for c, names in are_built.items():
        static = n.components[c].static
        nominal = "s_nom" if c == "Line" else "p_nom"
        free = n.model.variables.data.get(f"{c}-{nominal}")
        was_fixed = names.difference([] if free is None else free.indexes["name"])
        was_fixed = was_fixed[static.active[was_fixed].to_numpy(bool)]
        if len(was_fixed):
            capacity = static[f"{nominal}_opt"][was_fixed].to_numpy()
            constant += float(np.sum(compat.capital_costs(n, c, was_fixed) * capacity))
    # The objective and its constant then add up to the whole cost, as after any other solve.
    compat.set_objective_constant(n, constant)
    costs = result.costs.copy()
    costs["operation"] += investment
    note = "The bound holds for the capacities of lines and links that the iteration has chosen."
    return replace(
        result,
        objective=result.objective + investment,
        bound=result.bound + investment,
        costs=costs,
        reason=f"{result.reason} {note}".strip(),
    )
