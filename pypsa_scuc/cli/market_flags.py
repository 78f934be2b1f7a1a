"""From the flags of a market to the dispatch that a redispatch starts from."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pypsa

from pypsa_scuc.cli.advice import refuse_flags
from pypsa_scuc.market.clearing import clear_market
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import SecurityResult


def market_from(
    arguments: Namespace, n: pypsa.Network, security: Security, given: dict[str, Any]
) -> tuple[pypsa.Network, SecurityResult | None]:
    """Return the network to redispatch, and the market's result if it has no schedule."""
    if arguments.stored_dispatch:
        refuse_flags(arguments, ["zones", "transfer_limit"], "with --stored-dispatch")
        return n, None
    try:
        limits = {(start, end): float(mw) for start, end, mw in arguments.transfer_limit or ()}
    except ValueError:
        raise ValueError("--transfer-limit takes two zones and then a number of MW.") from None
    settings = {x: getattr(security, x) for x in ("gap", "time_limit", "workers", "progress")}
    market, result = clear_market(n, arguments.zones, limits, given | settings)
    if result.status == "ok":
        return market, None
    return n, replace(result, reason=f"The market has no solution. {result.reason}")


def rolling_from(arguments: Namespace) -> dict[str, Any]:
    """Return the arguments of a rolling horizon that the flags give."""
    given = {name: getattr(arguments, name) for name in ("horizon", "overlap")}
    return {name: x for name, x in given.items() if x is not None}
