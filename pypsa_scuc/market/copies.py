"""Solving a private copy whose inputs are changed, and giving its schedule to a plain copy."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.market_columns import WEATHER_DEPENDENT, has_weather_profile
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.tables import BRANCHES, MULTI_PORTS, ONE_PORTS, REDISPATCH_SERIES, Tables
from pypsa_scuc.horizon.chunks import Folder, optimize_whole_or_in_chunks
from pypsa_scuc.horizon.joining import JoinedSeries
from pypsa_scuc.horizon.rolling import roll
from pypsa_scuc.messages import refuse
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.writing import hand_over_static
from pypsa_scuc.run.arguments import Arguments


@dataclass(frozen=True)
class Horizon:
    """The arguments of ``n.optimize``, and those that say how to cut the snapshots up."""

    arguments: Arguments
    horizon: int | None
    overlap: int
    checkpoint: Folder | None

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Horizon":
        """Take the arguments by name."""
        given = dict(given)
        horizon = given.pop("horizon", None)
        overlap = given.pop("overlap", 0)
        checkpoint = given.pop("checkpoint", None)
        if overlap and horizon is None:
            raise ValueError("overlap needs a horizon. Give the snapshots of a window too.")
        return cls(Arguments.read(given), horizon, overlap, checkpoint)

    def solve(self, n: pypsa.Network, security: Security) -> SecurityResult:
        """Find the schedule and, if there is one, write it to the network."""
        if self.horizon is not None:
            return roll(n, security, self.arguments, self.horizon, self.overlap, self.checkpoint)
        with Clock().catching_interrupts():
            return optimize_whole_or_in_chunks(n, security, self.arguments, self.checkpoint)


def private_copy(n: pypsa.Network, horizon: Horizon) -> Tables:
    """Return the tables of a copy to restate, or refuse a network that is more than one grid."""
    if n.has_scenarios or n.has_periods:
        raise ValueError(
            "A market and a redispatch are of one grid, without scenarios or investment periods. "
            "Take n.get_scenario(name), or a network with the snapshots of one period."
        )
    tables = single(n, compat.snapshots_of(n, horizon.arguments.snapshots))
    refuse(
        [
            (c, name)
            for c in (*ONE_PORTS, *MULTI_PORTS, *BRANCHES)
            for name in tables.static(c).index[tables.is_extendable(c)]
        ],
        "A market and a redispatch need fixed capacities, and these are still extendable",
        "Call n.optimize.fix_optimal_capacities() after the expansion, or clear the flags.",
    )
    storage.forget(tables.n)
    return tables


def set_series(tables: Tables, component: str, attr: str, values: Floats) -> None:
    """Replace a whole series by the values of the active assets in the snapshots of the call."""
    frame = pd.DataFrame(values, tables.snapshots, tables.static(component).index)
    tables.n.components[component].dynamic[attr] = frame.reindex(tables.n.snapshots, fill_value=0.0)


def copy_with_schedule(n: pypsa.Network, solved: Tables, objective: float) -> pypsa.Network:
    """Return a copy of `n` with the results of its restatement."""
    copy = compat.working_copy(n)
    storage.forget(copy)
    series = JoinedSeries(copy)
    series.add(solved.n, solved.snapshots)
    series.write(objective, copy)
    hand_over_static(solved.n, copy)
    for c in copy.components:
        for attr in REDISPATCH_SERIES:
            c.dynamic.pop(attr, None)
    for c in copy.components[["Generator", "Link"]]:
        # Files drop a profile that is 1 throughout, which is all that marks such a wind farm.
        if (c.dynamic["p_max_pu"] == 1).all().any() and WEATHER_DEPENDENT not in c.static:
            c.static[WEATHER_DEPENDENT] = has_weather_profile(c)
    return copy


def require_schedule(result: SecurityResult, what: str) -> None:
    """Raise unless a run has found a schedule."""
    if result.status == "ok":
        return
    if result.condition == "user_interrupt":
        raise KeyboardInterrupt
    error = ValueError if result.condition == "infeasible" else RuntimeError
    raise error(f"{what} has no solution. {result}")
