"""The CO2 limits of PyPSA-Eur's sector models, for which PyPSA builds no rows."""

import linopy
import numpy as np
import pandas as pd

from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import listing, refuse, warn

CO2_TYPES = ("co2_atmosphere", "Co2Budget")
#: The types of global constraint that PyPSA builds, and our reserves.
_BUILT_TYPES = (
    "primary_energy", "operational_limit", "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit", "transmission_expansion_cost_limit",
    "reserve_up", "reserve_down",
)  # fmt: skip
_RULES = "GlobalConstraint"


def add_co2_limits(model: linopy.Model, tables: Tables, snapshots: pd.Index) -> None:
    """Limit the stores of emissions where a constraint is `enforced`, and has no row yet.

    (G1)  level at the end of the period - level carried over from the one before <= co2_atmosphere
    (G2)  level at the end of the period * its years <= Co2Budget
    """
    rules = tables.static(_RULES)
    is_enforced = tables.flag(_RULES, "enforced")
    refuse(
        rules.index[is_enforced & ~rules.type.isin([*CO2_TYPES, *_BUILT_TYPES])],
        "These global constraints are of a type that enforced does not cover",
        "Build their rows in extra_functionality.",
    )
    for name, rule in _without_rows(model, rules[is_enforced & rules.type.isin(CO2_TYPES)]):
        stores = tables.static("Store").index[tables.holds_emissions(rule.carrier_attribute)]
        refuse(
            [name] * stores.empty,
            "No store holds the emissions of",
            f"Add one that is not cyclic, at a bus whose carrier has {rule.carrier_attribute}.",
        )
        is_of_a_period = tables.n.has_periods and pd.notna(rule.investment_period)
        positions = np.arange(len(snapshots))
        if is_of_a_period:
            positions = positions[snapshots.get_level_values(0) == rule.investment_period]
        if not len(positions):
            continue
        emitted = _level(model, stores, positions[-1])
        is_reset = tables.flag("Store", "e_initial_per_period")
        carried = stores.difference(tables.static("Store").index[is_reset])
        if rule.type == "co2_atmosphere" and positions[0] > 0 and len(carried):
            emitted = emitted - _level(model, carried, positions[0] - 1)
        elif rule.type == "Co2Budget" and is_of_a_period:
            emitted = emitted * tables.n.investment_period_weightings.years[rule.investment_period]
        model.add_constraints(emitted, rule.sense, rule.constant, name=f"{_RULES}-{name}")


def warn_of_unbuilt_limits(model: linopy.Model, tables: Tables, is_customised: bool) -> None:
    """Warn of global constraints without a row. The user's code may have any name for its own."""
    rules = tables.static(_RULES)
    is_foreign = rules.type.isin(CO2_TYPES) if is_customised else ~rules.type.isin(_BUILT_TYPES)
    is_foreign &= ~tables.flag(_RULES, "enforced")
    if names := [name for name, _ in _without_rows(model, rules[is_foreign])]:
        warn(
            f"The global constraints {listing(names)} have no effect, since PyPSA builds no row "
            f"for their type. For {' and '.join(CO2_TYPES)}, set their column enforced to True. "
            "Build any other in extra_functionality."
        )


def _level(model: linopy.Model, stores: pd.Index, position: int) -> linopy.LinearExpression:
    total = model["Store-e"].sel(name=stores).to_linexpr().sum("name")
    return total.isel(snapshot=position, drop=True)


def _without_rows(model: linopy.Model, rules: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    return [x for x in rules.iterrows() if f"{_RULES}-{x[0]}" not in model.constraints]
