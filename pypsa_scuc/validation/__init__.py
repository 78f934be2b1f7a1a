"""The check of a schedule against the network's own tables. It knows nothing of our model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.grid.scenario_periods import joined, scenario_tables
from pypsa_scuc.validation.cost import costs_before, total_cost
from pypsa_scuc.validation.dispatch import Dispatch, Rule
from pypsa_scuc.validation.global_limits import global_rules
from pypsa_scuc.validation.held_reserves import reserve_rules
from pypsa_scuc.validation.kirchhoff import balance_rules, conversion_rules, flow_rules
from pypsa_scuc.validation.storage_levels import storage_rules
from pypsa_scuc.validation.unit_rules import capacity_rules, unit_rules

COLUMNS = ["snapshot", "rule", "component", "name", "violation"]


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What a schedule was solved under, beyond what the tables say."""

    is_multi_period: bool
    is_linearized: bool
    #: Whether every branch may be overloaded at a price.
    has_soft_limits: bool
    #: The network with the results that the first snapshot starts from, if any.
    earlier: pypsa.Network | None


class Validator:
    """Judges the result tables of a working copy over some snapshots."""

    def __init__(self, n: pypsa.Network, snapshots: pd.Index, terms: Terms) -> None:
        self._n = n
        self._terms = terms
        self._scenarios = []
        for tables in scenario_tables(n, snapshots):
            earlier = terms.earlier if snapshots[0] != n.snapshots[0] else None
            if earlier is not None and tables.scenario is not None:
                earlier = compat.scenario_copy(earlier, tables.scenario)
            dispatch = Dispatch(tables, earlier, terms.is_multi_period, terms.is_linearized)
            self._scenarios.append(dispatch)

    def broken_rules(self) -> pd.DataFrame:
        """Return a row for each rule, asset and snapshot that fails, the worst first."""
        parts = [
            (dispatch.tables, rows)
            for dispatch in self._scenarios
            for rule in self._rules(dispatch)
            if (rows := _violations(rule, dispatch)) is not None
        ]
        none = pd.DataFrame(columns=COLUMNS).astype({"violation": float})
        table = joined([(self._scenarios[0].tables, none), *parts])
        return table.sort_values("violation", ascending=False, kind="stable", ignore_index=True)

    def cost(self) -> float:
        """Return the cost with the objective's constant, or NaN if the tables leave it open."""
        return total_cost(self._n, self._scenarios)

    def cost_before(self) -> float:
        """Return the size of the costs that a redispatch counts from, and else 0."""
        return sum(np.abs(cost).sum() for x in self._scenarios for _, cost in costs_before(x))

    def unserved_energy(self) -> float:
        """Return the MWh of load that is shed with no outage, weighted over any scenarios."""
        return float(sum(x.tables.weight * x.unserved_energy() for x in self._scenarios))

    def _rules(self, dispatch: Dispatch) -> Iterator[Rule]:
        yield from balance_rules(dispatch)
        yield from flow_rules(dispatch, self._terms.has_soft_limits)
        yield from conversion_rules(dispatch)
        yield from capacity_rules(dispatch)
        yield from unit_rules(dispatch)
        yield from storage_rules(dispatch)
        yield from reserve_rules(dispatch)
        yield from global_rules(dispatch)


def with_cost_error(table: pd.DataFrame, error: float) -> pd.DataFrame:
    """Add the row that says by how much the objective is off."""
    row = pd.DataFrame([[None, "cost", "", "", abs(error)]], columns=COLUMNS)
    return pd.concat([table, row], ignore_index=True) if len(table) else row


def cost_tolerance(cost: float) -> float:
    """Return by how much two sums of the same costs may differ."""
    return tolerances.COST + tolerances.RELATIVE * abs(cost)


def _violations(rule: Rule, dispatch: Dispatch) -> pd.DataFrame | None:
    is_broken = rule.is_broken
    if not is_broken.any():
        return None
    where = np.nonzero(is_broken)
    snapshots = dispatch.tables.snapshots.to_flat_index()
    values = (
        snapshots[where[0]] if len(where) == 2 else None,
        rule.name,
        rule.component,
        dispatch.tables.static(rule.component).index[where[-1]],
        rule.excess[is_broken],
    )
    # As objects, since a rule of the whole horizon has no snapshot.
    return pd.DataFrame(dict(zip(COLUMNS, values))).astype({"snapshot": object})
