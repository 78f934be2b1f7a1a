"""Vulnerable branches and critical outages (Marín-Cano et al., 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from pypsa_scuc import tolerances
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.arrays import times
from pypsa_scuc.clock import Clock
from pypsa_scuc.options import Security
from pypsa_scuc.results.assessment import StoredDispatch, stored_dispatches, stored_schedule
from pypsa_scuc.results.worst_rows import flow_table
from pypsa_scuc.screening.flows import intact_overloads
from pypsa_scuc.screening.screeners import Screeners

_PAIR = ["component", "name", "outage"]
_TOTALS = {"overloads": "sum", "violation": "max", "binding": "sum", "rent": "sum"}
_KINDS = {
    "overloads": int,
    "violation": float,
    "binding": int,
    "shadow_price": float,
    "rent": float,
}


@dataclass(frozen=True, eq=False, repr=False)
class WeakPoints:
    """Where a dispatch overloads branches before any action, and which limits cost money.

    Attributes
    ----------
    pairs : pandas.DataFrame
        A row for each branch (``component``, ``name``) and ``outage``, which is empty for the
        intact grid. ``overloads`` counts snapshots, and ``violation`` is the largest in MW.
        From the secure result: the number of snapshots in which the limit is ``binding``, the
        ``shadow_price`` of one MW of rating over the horizon, and the ``rent``, which is that
        price times the rating. Both are in currency units, with commitment fixed.
    in_all_rounds : WeakPoints or None
        The same for the run itself, if the network has a result. Its ``overloads`` count the
        snapshots whose limit was added in any round, and it has no ``violation``. After
        ``method="cuts"`` these are the indices of Marín-Cano et al. (2019).
    """

    pairs: pd.DataFrame
    in_all_rounds: "WeakPoints | None" = None

    @property
    def branches(self) -> pd.DataFrame:
        """The totals of each branch, the most vulnerable first."""
        return self._totals(["component", "name"])

    @property
    def outages(self) -> pd.DataFrame:
        """The totals of each outage, the most critical first."""
        return self._totals(["outage"])

    @property
    def matrix(self) -> pd.DataFrame:
        """The number of overloads, branches by outages."""
        counts = self.pairs.set_index(_PAIR).overloads.unstack(fill_value=0)
        return counts.reindex(index=self.branches.index, columns=self.outages.index)

    def _totals(self, by: list[str]) -> pd.DataFrame:
        totals = self.pairs.groupby(by).agg(_TOTALS)
        return totals.sort_values(["overloads", "rent"], ascending=False, kind="stable")

    def __repr__(self) -> str:
        if self.pairs.empty:
            return "No overload, and no binding limit."
        return f"{self.branches.head().round(1)}\n\n{self.outages.head().round(1)}"


def weak_points(study: Study, dispatch: Study, security: Security) -> WeakPoints:
    """Count the overloads of one dispatch, and add the binding limits of the study's result."""
    counts = pd.concat(_overload_counts(dispatch, dispatch.without_action(security)))
    overloads = counts.groupby(_PAIR).agg({"overloads": "sum", "violation": "max"})
    if study.result is None:
        return WeakPoints(_joined([overloads]))
    prices = []
    if len(binding := study.result.binding):
        price = (
            binding.shadow_price
            * study.n.snapshot_weightings.objective.loc[binding.snapshot].to_numpy()
        )
        if "scenario" in binding:
            price *= study.n.scenario_weightings.weight.loc[binding.scenario].to_numpy()
        money = binding.assign(binding=1, shadow_price=price, rent=price * binding.limit.abs())
        prices.append(money.groupby(_PAIR)[["binding", "shadow_price", "rent"]].sum())
    enforced = study.result.enforced.groupby(_PAIR).snapshots.sum().rename("overloads")
    in_all_rounds = WeakPoints(_joined([enforced, *prices]).assign(violation=np.nan))
    return WeakPoints(_joined([overloads, *prices]), in_all_rounds)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    pairs = pd.concat(parts, axis=1).reindex(columns=list(_KINDS)).astype(float).fillna(0)
    pairs = pairs.astype(_KINDS).sort_values(["overloads", "rent"], ascending=False, kind="stable")
    return pairs.rename_axis(_PAIR).reset_index()


def _overload_counts(dispatch: Study, security: Security) -> Iterator[pd.DataFrame]:
    """Count part by part: a year without security can have more overloads than memory holds."""
    for contingencies in dispatch.contingencies(security):
        schedule = stored_schedule(contingencies)
        screener = Screeners(contingencies, Clock()).flows
        by_size = (screener.of_size(schedule, x, tolerances.SECURE) for x in contingencies.sizes)
        for found in chain([intact_overloads(schedule, tolerances.SECURE)], *by_size):
            pairs = pd.DataFrame(np.c_[found.quantity, found.members])
            excess = pd.Series(found.excess).groupby([pairs[x] for x in pairs])
            worst = flow_table(found[excess.idxmax().to_numpy(int)], contingencies)
            yield worst[[*_PAIR, "violation"]].assign(overloads=excess.size().to_numpy())


def worst_loading(study: Study, security: Security) -> pd.Series:
    """Return each branch's highest flow after an outage and before any action, per unit."""
    preventive = study.without_action(security)
    dispatches = stored_dispatches(study.n, preventive, study.snapshots, warns=False)
    return pd.concat(map(_worst_loading, dispatches), axis=1).max(axis=1)


def _worst_loading(dispatch: StoredDispatch) -> pd.Series:
    grid = dispatch.contingencies.grid
    screener = dispatch.screeners.flows
    worst = np.zeros(dispatch.schedule.flows.shape[1])
    for size in dispatch.contingencies.sizes or [1]:
        limit = np.maximum(screener.limits(dispatch.schedule, size), 1e-9)
        limit[:, grid.limited.one_sided] = np.inf
        worst = np.maximum(worst, (np.abs(dispatch.schedule.flows) / limit).max(0))
        for batch in screener.batches(size):
            # Only what beats the worst so far is worked out in each snapshot.
            record = np.where(np.isinf(limit), np.inf, times(limit, worst))
            for found in screener.of_batch(batch, dispatch.schedule, record, 0):
                loading = np.abs(found.flow) / limit[found.snapshot, found.quantity]
                np.maximum.at(worst, found.quantity, loading)
    worst[np.isinf(limit).all(0)] = np.nan
    return pd.Series(worst[grid.limited.branches], grid.branches)
