"""From the flags of a market to the dispatch that a redispatch starts from."""

import sys
from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.analysis.market_designs import base_case, domain_around
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.cli.advice import refuse_flags
from pypsa_scuc.cli.flags import DOMAIN_FLAGS
from pypsa_scuc.converters.domains import read_domain
from pypsa_scuc.market.clearing import SETTINGS, clear_market
from pypsa_scuc.market.domains import check_shares
from pypsa_scuc.market.shift_keys import RULES
from pypsa_scuc.market.starting_dispatch import has_dispatch
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import SecurityResult


def market_from(
    arguments: Namespace, n: pypsa.Network, security: Security, given: dict[str, Any]
) -> tuple[pypsa.Network, SecurityResult | None]:
    """Return the network to redispatch, and the market's result if it has no schedule."""
    if arguments.stored_dispatch:
        unused = ["zones", "transfer_limit", "domain", *DOMAIN_FLAGS]
        refuse_flags(arguments, unused, "with --stored-dispatch")
        return n, None
    limits = limits_from(arguments)
    domain = None
    if arguments.domain:
        refuse_flags(arguments, DOMAIN_FLAGS, "with --domain")
        domain = read_domain(arguments.domain)
    elif arguments.min_ram:
        domain = domain_from(arguments, Study.of(n, given), security)
    else:
        refuse_flags(arguments, DOMAIN_FLAGS, "without --min-ram")
    settings = {x: getattr(security, x) for x in SETTINGS}
    market, result = clear_market(n, arguments.zones, limits, given | settings, domain)
    if result.status == "ok":
        return market, None
    return n, replace(result, reason=f"The market has no solution. {result.reason}")


def limits_from(arguments: Namespace) -> dict[tuple[Hashable, Hashable], float]:
    """Return the transfer limits that the flags give."""
    try:
        return {(start, end): float(mw) for start, end, mw in arguments.transfer_limit or ()}
    except ValueError:
        raise ValueError("--transfer-limit takes two zones and then a number of MW.") from None


def domain_from(
    arguments: Namespace, study: Study, security: Security, **more: Any
) -> pd.DataFrame:
    """Derive the one domain that the flags describe."""
    options = domain_options_from(arguments, study.n) | more
    if arguments.min_ram:
        options["min_ram"], *others = arguments.min_ram
        if others:
            raise ValueError(
                "Give --min-ram one share. 'pypsa-scuc compare --zones' takes several."
            )
    check_shares({name: x for name, x in options.items() if isinstance(x, float)})
    if not has_dispatch(study.n):
        print("The file has no dispatch, so the base case is the nodal optimum.", file=sys.stderr)
    return domain_around(base_case(study, security), security, arguments.zones, **options)


def domain_options_from(arguments: Namespace, n: pypsa.Network) -> dict[str, Any]:
    """Return the rules of a domain that the flags give, but for its minimum."""
    given = {x: getattr(arguments, x) for x in DOMAIN_FLAGS if x != "min_ram"}
    buses = n.components["Bus"].static
    if given["gsk"] not in RULES and given["gsk"] in buses:
        given["gsk"] = buses[given["gsk"]].fillna(0)
    return {name: x for name, x in given.items() if x is not None}


def rolling_from(arguments: Namespace) -> dict[str, Any]:
    """Return the arguments of a rolling horizon that the flags give."""
    given = {name: getattr(arguments, name) for name in ("horizon", "overlap")}
    return {name: x for name, x in given.items() if x is not None}
