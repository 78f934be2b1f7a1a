"""Market designs side by side: what the market costs, and the redispatch that follows it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pypsa
from pandas.api.types import is_list_like

from pypsa_scuc.analysis.redispatch import ENERGY, summarise
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.grid.domain import PTDF
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.tables import as_labels
from pypsa_scuc.market.clearing import SETTINGS, TransferLimits, as_mapping, clear_market
from pypsa_scuc.market.copies import Horizon, require_schedule
from pypsa_scuc.market.domains import check_shares, flow_based_domain
from pypsa_scuc.market.outcome import MarketSummary
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.market.starting_dispatch import has_dispatch
from pypsa_scuc.market.zones import Zones, zones_of
from pypsa_scuc.messages import listing, refuse
from pypsa_scuc.options import Security, as_security
from pypsa_scuc.results.result import SecurityResult

#: The arguments of ``flow_based_domain`` that are the same for all designs.
DOMAIN_OPTIONS = ("gsk", "threshold", "reliability_margin", "coupled", "security")
#: The first minimum of the Core region, and that of the Clean Energy Package.
MIN_RAMS = (0.2, 0.7)
NODAL = "nodal"
_COLUMNS = (
    "condition", "secure", "market_cost", "redispatch_cost", "total_cost", "premium", "gap",
    *ENERGY, "congestion_income", "unserved_energy", "skipped",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Designs:
    """A row for each design, and the outcome of each zonal market that has one."""

    table: pd.DataFrame
    markets: dict[str, MarketSummary]


def compare_designs(
    study: Study,
    security: Security,
    zones: Zones,
    transfer_limits: TransferLimits,
    min_ram: float | Iterable[float],
    domain_options: Mapping[str, Any],
    markup: float,
) -> Designs:
    """Clear and redispatch each zonal market, and set the nodal optimum beside them."""
    shares: list[Any] = list(min_ram) if is_list_like(min_ram) else [min_ram]  # type: ignore[arg-type]
    for share in shares:
        check_shares({"min_ram": share})
    unknown = [x for x in domain_options if x not in DOMAIN_OPTIONS]
    refuse(unknown, "domain_options cannot have", f"It takes {listing(DOMAIN_OPTIONS)}.")
    zones_of(single(study.n, study.snapshots), zones)
    nodal = None if has_dispatch(study.n) else base_case(study, security)
    base = study if nodal is None else nodal
    limits = as_mapping(transfer_limits)
    markets: dict[str, tuple[TransferLimits, pd.DataFrame | None]] = {}
    markets["transfer limits"] = limits, None
    for share in shares:
        domain = domain_around(base, security, zones, min_ram=share, **domain_options)
        markets[f"flow-based at {100 * share:g}%"] = _beyond(domain, limits), domain
    rows = {}
    summaries = {}
    settings = {x: getattr(security, x) for x in SETTINGS}
    for name, (own, table) in markets.items():
        market, result = clear_market(
            study.unsolved_copy(), zones, own, study.given | settings, table
        )
        if not _has_schedule(result):
            rows[name] = {"condition": f"market {result.condition}", "secure": False}
            continue
        summaries[name] = Study.of(market).market
        rows[name] = _redispatched(study, market, result, security, markup)
        rows[name]["congestion_income"] = summaries[name].congestion_income.sum()
    result = _nodal(study, security)[1] if nodal is None else nodal.solved
    rows[NODAL] = _verdict(result)
    if _has_schedule(result):
        rows[NODAL] |= {"market_cost": result.objective, "redispatch_cost": 0.0}
        rows[NODAL] |= dict.fromkeys(ENERGY, 0.0)
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(index=rows, columns=_COLUMNS)
    table["total_cost"] = table.market_cost + table.redispatch_cost
    least = table.total_cost[NODAL]
    table["premium"] = (table.total_cost - least) / max(abs(least), 1)
    return Designs(table.rename_axis("design"), summaries)


def base_case(study: Study, security: Security) -> Study:
    """Return the network with its own dispatch, or else a copy with the nodal optimum."""
    if has_dispatch(study.n):
        return study
    n, result = _nodal(study, security)
    require_schedule(result, "The base case, which is the nodal optimum,")
    return Study(n, result, study.arguments)


def domain_around(base: Study, of_grid: Security, zones: Zones, **options: Any) -> pd.DataFrame:
    """Return the domain for those outages of a criterion that a market can foresee."""
    given = options.pop("security", None)
    security = _on_branches(base, of_grid) if given is None else as_security(given)
    return flow_based_domain(base.n, zones, security, base.snapshots, **options)


def _on_branches(study: Study, security: Security) -> Security:
    """Return the criterion without actions, and with only lines and transformers failing."""
    security = replace(study.without_action(security), ac=False, accept_incurable=False)
    outages = (outage for own in study.contingencies(security) for outage in own.outages)
    others = [asset for outage in outages for asset in outage.others]
    immune = [security.immune, *others] if security.immune is not None else others
    return replace(security, overload_cost=None, immune=immune or None)


def _nodal(study: Study, security: Security) -> tuple[pypsa.Network, SecurityResult]:
    n = study.unsolved_copy()
    return n, Horizon.read(study.given).solve(n, security)


def _beyond(domain: pd.DataFrame, limits: dict[Any, Any]) -> dict[Any, Any]:
    """Keep the limits of the borders with a zone outside a domain."""

    def is_within(border: Any) -> bool:
        return all(PTDF + x in domain for x in as_labels(pd.Series(border, dtype=object)))

    return {border: x for border, x in limits.items() if not is_within(border)}


def _redispatched(
    study: Study, market: pypsa.Network, cleared: SecurityResult, security: Security, markup: float
) -> dict[str, Any]:
    secure, result = redispatch(market, security, markup, study.given)
    row = _verdict(result) | {"market_cost": cleared.objective}
    if not _has_schedule(result):
        return row | {"condition": f"redispatch {result.condition}"}
    if cleared.condition != "optimal":
        row["condition"] = f"market {cleared.condition}"
    row |= {"redispatch_cost": result.objective, "gap": max(cleared.gap, result.gap)}
    return row | summarise(Study.of(secure)).totals[ENERGY].to_dict()


def _verdict(result: SecurityResult) -> dict[str, Any]:
    names = ["condition", "secure", *(["gap", "unserved_energy"] if result.status == "ok" else [])]
    row = {x: getattr(result, x) for x in names}
    return row | {"skipped": len(result.skipped)}


def _has_schedule(result: SecurityResult) -> bool:
    if result.condition == "user_interrupt":
        raise KeyboardInterrupt
    return result.status == "ok"
