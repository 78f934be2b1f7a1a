"""Validating the dispatch that is stored on a network."""

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.market_columns import MOVABLE
from pypsa_scuc.grid.scenario_periods import check_snapshots
from pypsa_scuc.grid.tables import Snapshots, Tables
from pypsa_scuc.results import storage
from pypsa_scuc.results.assessment import check_dispatched, stored
from pypsa_scuc.results.result import REDISPATCH, SecurityResult
from pypsa_scuc.validation import Terms, Validator, cost_tolerance, with_cost_error


def validate(n: pypsa.Network, given: Snapshots) -> pd.DataFrame:
    """Return the rules of the base case that the network's results break."""
    result = storage.recall(n, warns=False)
    result = result if result is not None and result.status == "ok" else None
    default = n.snapshots if result is None else result.snapshots
    has_only_a_model = result is None and compat.model_of(n) is not None
    # The snapshots that `n.objective` is the cost of.
    solved = compat.modelled_snapshots(n) if has_only_a_model else default
    snapshots = default if given is None else compat.snapshots_of(n, given)
    check_snapshots(n, snapshots)
    check_dispatched(n)
    criterion = storage.criterion(n)
    terms = Terms(
        is_multi_period=compat.is_multi_period(n),
        is_linearized=compat.model_arguments(n)["linearized_unit_commitment"]
        or (result is not None and "linearized_unit_commitment" in result.arguments),
        has_soft_limits=criterion is not None and criterion.overload_cost is not None,
        earlier=n if follows_results(n, snapshots) else None,
    )
    validator = Validator(compat.working_copy(n), snapshots, terms)
    table = validator.broken_rules()
    objective, constant = compat.objective_of(n)
    if objective is None or not snapshots.equals(solved):
        return table
    is_redispatch = result is not None and REDISPATCH in result.arguments
    cost = _cost_of_changes(n, result) if result and is_redispatch else validator.cost() - constant
    error = cost + (penalties_after_outages(result) if result else 0) - objective
    return with_cost_error(table, error) if abs(error) > cost_tolerance(objective) else table


def _cost_of_changes(n: pypsa.Network, result: SecurityResult) -> float:
    """Sum the costs that a redispatch has stored by asset, and those that belong to none."""
    tables = Tables(n, result.snapshots)
    by_asset = sum(stored(tables, c, "redispatch_cost").sum() for c in (*MOVABLE, "Load"))
    return float(by_asset + result.costs[["surplus", "reserve_shortfall"]].sum())


def penalties_after_outages(result: SecurityResult) -> float:
    """Return the part of the objective that arises after outages, and is in no table."""
    return float(result.costs[["overload", "post_outage_shedding"]].sum())


def follows_results(n: pypsa.Network, snapshots: pd.Index) -> bool:
    """Tell whether the snapshot before was solved. PyPSA fills the others with zeros."""
    before = n.snapshots[: n.snapshots.get_loc(snapshots[0])][-1:]
    powers = (n.components[c].dynamic["p"] for c in ("Generator", "StorageUnit", "Store"))
    return any(x.reindex(before).fillna(0).to_numpy().any() for x in powers)
