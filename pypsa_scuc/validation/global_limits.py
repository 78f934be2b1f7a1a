"""The global constraints on energy and emissions, which hold over the whole horizon."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import LEVELS, Tables
from pypsa_scuc.validation.dispatch import Dispatch, Rule, between, previous

_RULES = "GlobalConstraint"


@dataclass(frozen=True, eq=False)
class Account:
    """What one global constraint counts: generated energy, and what storage has given up."""

    #: Snapshots by generators, for each MW.
    of_output: Floats
    #: By component and asset, for each MWh by which the level falls.
    of_level: dict[str, Floats]
    #: Whether the limit is on the last level itself, and not on its change.
    is_on_level: bool = False

    def in_storage(self, tables: Tables) -> float:
        """Return what the initial levels count."""
        return sum(float(x @ tables.column(c, LEVELS[c][1])) for c, x in self.of_level.items())

    def by_snapshot(self, dispatch: Dispatch) -> Floats:
        """Return what a stored dispatch uses in each snapshot."""
        used = (self.of_output * dispatch.power("Generator")).sum(1)
        for c, rate in self.of_level.items():
            level = dispatch.result(c, LEVELS[c][0])
            used += (previous(level, dispatch.tables.column(c, LEVELS[c][1])) - level) @ rate
        return used


def accounts(tables: Tables) -> dict[int, Account]:
    """Return the accounts by the position of their constraint, where the tables determine them."""
    found = {}
    rules = tables.static(_RULES)
    for position in range(0 if tables.n.has_periods else len(rules)):
        account = _account(tables, position)
        if account and any(x.any() for x in (account.of_output, *account.of_level.values())):
            found[position] = account
    return found


def global_rules(dispatch: Dispatch) -> Iterator[Rule]:
    """State that each of those constraints holds."""
    tables = dispatch.tables
    rules = tables.static(_RULES)
    used = np.full(len(rules), np.nan)
    for position, account in accounts(tables).items():
        used[position] = account.by_snapshot(dispatch).sum()
        used[position] -= account.in_storage(tables) * account.is_on_level
    limit = tables.column(_RULES, "constant")
    lower = np.where(rules.sense == "<=", -np.inf, limit)
    upper = np.where(rules.sense == ">=", np.inf, limit)
    yield between("global_limit", _RULES, used, lower, upper)


def _account(tables: Tables, position: int) -> Account | None:
    rule = tables.static(_RULES).iloc[position]
    carriers = tables.static("Carrier")
    hours = tables.weightings("generators")[:, None]
    if rule.type == "operational_limit":
        rates = {
            c: tables.static(c).carrier == rule.carrier_attribute for c in ("Generator", *LEVELS)
        }
    elif rule.carrier_attribute not in carriers or tables.piecewise_assets("Generator", "eff"):
        return None
    elif rule.type == "primary_energy":
        by_carrier = carriers[rule.carrier_attribute]
        rates = {c: by_carrier.reindex(tables.static(c).carrier) for c in ("Generator", *LEVELS)}
        hours = hours / tables.series("Generator", "efficiency")
    elif rule.type == "co2_atmosphere" and tables.flag(_RULES, "enforced")[position]:
        rate = -1.0 * tables.holds_emissions(rule.carrier_attribute)
        no_output = np.zeros((len(hours), len(tables.static("Generator"))))
        return Account(no_output, {"Store": rate}, is_on_level=True)
    else:
        return None
    rates = {c: np.nan_to_num(np.asarray(x, float)) for c, x in rates.items()}
    return Account(
        of_output=np.where(rates["Generator"] != 0, hours, 0) * rates["Generator"],
        of_level={c: rates[c] * ~tables.flag(c, cyclic) for c, (_, _, cyclic) in LEVELS.items()},
    )
