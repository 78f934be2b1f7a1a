"""The commands that can clear a market: redispatch, domain and compare."""

import sys
from argparse import Namespace
from functools import partial

import pandas as pd

from pypsa_scuc.analysis.comparison import DERATING
from pypsa_scuc.analysis.market_designs import MIN_RAMS, compare_designs
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.cli.advice import refuse_flags
from pypsa_scuc.cli.flags import MARKET_FLAGS, security_from
from pypsa_scuc.cli.inputs import load
from pypsa_scuc.cli.market_flags import (
    domain_from,
    domain_options_from,
    limits_from,
    market_from,
    rolling_from,
)
from pypsa_scuc.cli.output import (
    SECURE,
    check_documents,
    conclude,
    print_json,
    write_documents,
)
from pypsa_scuc.files import check_file_target, check_network_target, replacing, write_network
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.market.starting_dispatch import has_dispatch
from pypsa_scuc.report.market_parts import write_designs
from pypsa_scuc.report.spreadsheets import write_csv


def run_redispatch(arguments: Namespace) -> int:
    """Clear a market or take the stored dispatch, and redispatch it."""
    for path in filter(None, (arguments.output, arguments.market)):
        check_network_target(path)
    check_documents(arguments)
    paths = [x.resolve() for x in (arguments.output, arguments.market, arguments.tables) if x]
    if len(set(paths)) < len(paths):
        raise ValueError("--market would be replaced by another output. Choose another name.")
    n, security = load(arguments)
    security = security_from(arguments, security)
    given = rolling_from(arguments) | {"solver_name": arguments.solver}
    market, failure = market_from(arguments, n, security, given)
    if failure:
        return conclude(arguments, n, failure, list)
    if arguments.market:
        write_network(market, arguments.market)
    secure, result = redispatch(market, security, arguments.markup or 0, given)
    if result.status != "ok":
        return conclude(arguments, n, result, list)
    documents = partial(write_documents, secure, arguments, market)
    return conclude(arguments, secure, result, documents, secure.security.redispatch_summary())


def run_domain(arguments: Namespace) -> int:
    """Derive a flow-based domain, and write it."""
    check_file_target(arguments.output, ".csv")
    n, security = load(arguments)
    security = security_from(arguments, security)
    table = domain_from(arguments, Study.of(n), security, presolve=not arguments.no_presolve)
    with replacing(arguments.output) as temporary:
        write_csv(table, temporary)
    if arguments.json:
        print_json({"rows": len(table), "output": str(arguments.output)})
    else:
        print(f"Wrote {arguments.output}: {len(table):,} rows.")
    return SECURE


def run_compare(arguments: Namespace) -> int:
    """Compare criteria, or with zones market designs."""
    if arguments.zones and not arguments.redispatch:
        return _compare_designs(arguments)
    refuse_flags(arguments, ["report"], "in a comparison of criteria")
    n, security = load(arguments)
    security = security_from(arguments, security)
    options = rolling_from(arguments)
    if arguments.redispatch:
        n, failure = market_from(arguments, n, security, options)
        if failure:
            raise ValueError(failure.reason)
        options |= {"redispatch": True, "markup": arguments.markup or 0}
    else:
        refuse_flags(arguments, MARKET_FLAGS, "without --redispatch or --zones")
    derating = DERATING if arguments.derating is None else arguments.derating
    _print_comparison(arguments, "criteria", n.security.compare(security, derating, **options))
    return SECURE


def _compare_designs(arguments: Namespace) -> int:
    refuse_flags(arguments, ["domain", "stored_dispatch", "derating"], "on market designs")
    if arguments.report:
        check_file_target(arguments.report, ".html", ".htm")
    n, security = load(arguments)
    security = security_from(arguments, security)
    options = domain_options_from(arguments, n)
    rules = limits_from(arguments), arguments.min_ram or MIN_RAMS, options
    study = Study.of(n, rolling_from(arguments))
    designs = compare_designs(study, security, arguments.zones, *rules, arguments.markup or 0)
    _print_comparison(arguments, "designs", designs.table)
    if arguments.report:
        base = "the file's dispatch" if has_dispatch(n) else "the nodal optimum"
        given = {x: getattr(arguments, x) for x in ("zones", *options, "transfer_limit", "markup")}
        terms = ", ".join(f"{name}={x!r}" for name, x in given.items() if x is not None)
        sentences = [f"The base case of the domains is {base}.", f"{security!r}, {terms}."]
        write_designs(designs, arguments.report, n.name or "network", sentences)
        print(f"Wrote {arguments.report}.", file=sys.stderr if arguments.json else sys.stdout)
    return SECURE


def _print_comparison(arguments: Namespace, key: str, table: pd.DataFrame) -> None:
    if arguments.json:
        print_json({key: table.reset_index()})
    else:
        shares = dict.fromkeys(("premium", "gap"), "{:.2%}".format)
        print(table.to_string(formatters=shares, float_format="{:,.0f}".format, na_rep=""))
