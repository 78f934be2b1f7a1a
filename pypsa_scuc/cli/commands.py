"""What each command does, prints and returns."""

import io
import json
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.analysis.market_designs import MIN_RAMS, compare_designs
from pypsa_scuc.analysis.redispatch import RedispatchSummary
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.cli.advice import in_flags, refuse_flags
from pypsa_scuc.cli.flags import MARKET_FLAGS, parser, security_from
from pypsa_scuc.cli.inputs import load
from pypsa_scuc.cli.market_flags import (
    domain_from,
    domain_options_from,
    limits_from,
    market_from,
    rolling_from,
)
from pypsa_scuc.converters.matpower.back import to_matpower
from pypsa_scuc.example import example_network
from pypsa_scuc.files import check_file_target, check_network_target, replacing, write_network
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.market.starting_dispatch import has_dispatch
from pypsa_scuc.messages import SecurityWarning, listing
from pypsa_scuc.options import Security
from pypsa_scuc.report.market_parts import write_designs
from pypsa_scuc.report.spreadsheets import check_target, write_csv
from pypsa_scuc.results.result import SecurityResult, coverage, describe, reliance

SECURE, INSECURE, BAD_INPUT, INFEASIBLE, UNPROVED, OUT_OF_TIME, FAILED = range(7)
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The code page of a Windows pipe lacks many letters of asset names.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    run = _COMMANDS[arguments.command]
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("default", SecurityWarning)
            warnings.showwarning = _show_warning
            return run(arguments)
    except (ValueError, NotImplementedError, OSError, ImportError) as error:
        if getattr(arguments, "json", False):
            print(json.dumps({"error": in_flags(error)}))
        print(f"error: {in_flags(error)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        logging.disable(logging.NOTSET)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {in_flags(message)}", file=sys.stderr)


def _convert(arguments: Namespace) -> int:
    check_network_target(arguments.output)
    n, _ = load(arguments)
    write_network(n, arguments.output)
    counts = {c.list_name: len(c.static) for c in n.components if not c.name.endswith("Type")}
    counts["snapshots"] = len(n.snapshots)
    if arguments.json:
        _print_json(counts | n.meta.get("conversion", {}) | {"output": str(arguments.output)})
    else:
        print(
            f"Wrote {arguments.output}: {', '.join(f'{x:,} {name}' for name, x in counts.items())}."
        )
    return SECURE


def _solve(arguments: Namespace) -> int:
    if arguments.output:
        check_network_target(arguments.output)
    _check_documents(arguments)
    n, security = load(arguments)
    snapshot = _matpower_snapshot(arguments, n)
    n.optimize(security=security_from(arguments, security), solver_name=arguments.solver)
    result = n.security.result

    def write_documents() -> list[Path]:
        written = _write_documents(n, arguments, solver_name=arguments.solver)
        if arguments.matpower and result.status == "ok":
            to_matpower(n, arguments.grid, arguments.matpower, snapshot)
            written.append(arguments.matpower)
        return written

    return _conclude(arguments, n, result, write_documents)


def _matpower_snapshot(arguments: Namespace, n: pypsa.Network) -> Hashable:
    """Check the flags of the case to write, before the time for the solve is spent."""
    if not arguments.matpower:
        refuse_flags(arguments, ["snapshot"], "without --matpower")
        return None
    check_file_target(arguments.matpower, ".m", ".mat")
    if arguments.grid.suffix.lower() not in (".m", ".mat"):
        raise ValueError("--matpower needs a MATPOWER case as the grid. Leave it out.")
    if arguments.grid.resolve() == arguments.matpower.resolve():
        raise ValueError("--matpower would replace the original case. Choose another name.")
    if arguments.snapshot is None and len(n.snapshots) == 1:
        return None
    texts = {text: x for x in n.snapshots for text in (str(x), str(x).removesuffix(":00"))}
    if arguments.snapshot not in texts:
        raise ValueError(f"Set --snapshot to one of {listing(n.snapshots, 3)}.")
    return texts[arguments.snapshot]


def _redispatch(arguments: Namespace) -> int:
    for path in filter(None, (arguments.output, arguments.market)):
        check_network_target(path)
    _check_documents(arguments)
    paths = [x.resolve() for x in (arguments.output, arguments.market, arguments.tables) if x]
    if len(set(paths)) < len(paths):
        raise ValueError("--market would be replaced by another output. Choose another name.")
    n, security = load(arguments)
    security = security_from(arguments, security)
    given = rolling_from(arguments) | {"solver_name": arguments.solver}
    market, failure = market_from(arguments, n, security, given)
    if failure:
        return _conclude(arguments, n, failure, list)
    if arguments.market:
        write_network(market, arguments.market)
    secure, result = redispatch(market, security, arguments.markup or 0, given)
    if result.status != "ok":
        return _conclude(arguments, n, result, list)
    documents = partial(_write_documents, secure, arguments, market)
    return _conclude(arguments, secure, result, documents, secure.security.redispatch_summary())


def _conclude(
    arguments: Namespace,
    n: pypsa.Network,
    result: SecurityResult,
    write_documents: Callable[[], list[Path]],
    summary: RedispatchSummary | None = None,
) -> int:
    """Write and print the outcome of a run, and return its exit code."""
    written = arguments.output if result.status == "ok" else None
    if written:
        write_network(n, written)
    documents = write_documents()
    if arguments.json:
        names = "status condition secure reason objective bound gap contingencies seconds"
        names += " unrated constant_cost unserved_energy violation_count"
        content = {x: getattr(result, x) for x in names.split()}
        content["reason"] = in_flags(result.reason)
        tables = {
            name: getattr(result, name) for name in ("skipped", "binding", "playbook", "violations")
        }
        if result.security.ac:
            content |= {"ac_unsolved": result.ac_unsolved, "ac_voltages": result.ac_voltages}
            tables["ac"] = result.ac
        if summary:
            content["redispatch"] = summary.totals.to_dict()
            tables |= {x: getattr(summary, x).reset_index() for x in ("by_carrier", "by_zone")}
        _print_json(
            content | tables | {"costs": result.costs.to_dict(), "output": written and str(written)}
        )
    else:
        notes = [f"Wrote {x}." for x in (written, *documents) if x]
        print(in_flags(result), *([summary] if summary else []), *notes, sep="\n")
    return _exit_code(result)


def _report(arguments: Namespace) -> int:
    if not arguments.report and not arguments.tables:
        raise ValueError("Say what to write: -o report.html, or --tables tables.xlsx.")
    _check_documents(arguments)
    n, _ = load(arguments)
    if (result := n.security.result) is None:
        raise ValueError(f"{arguments.grid} holds no current result. Run 'pypsa-scuc solve' on it.")
    documents = _write_documents(n, arguments)
    if arguments.json:
        _print_json(
            {
                "secure": result.secure,
                "skipped": result.skipped,
                "output": list(map(str, documents)),
            }
        )
    else:
        print(in_flags(result), *(f"Wrote {x}." for x in documents), sep="\n")
    return _exit_code(result)


def _check_documents(arguments: Namespace) -> None:
    if arguments.report:
        check_file_target(arguments.report, ".html", ".htm")
    elif arguments.no_baseline:
        raise ValueError("--no-baseline has no effect without --report.")
    if arguments.tables:
        check_target(arguments.tables)
        if (
            getattr(arguments, "output", None)
            and arguments.output.resolve() == arguments.tables.resolve()
        ):
            raise ValueError("--tables would replace --output. Choose another folder.")


def _write_documents(
    n: pypsa.Network, arguments: Namespace, baseline: bool | pypsa.Network = True, **solver: str
) -> list[Path]:
    if arguments.report and arguments.no_baseline:
        n.security.report(arguments.report, False)
    elif arguments.report:
        n.security.report(arguments.report, baseline, **solver)
    if arguments.tables:
        n.security.export(arguments.tables)
    return [x for x in (arguments.report, arguments.tables) if x]


def _domain(arguments: Namespace) -> int:
    check_file_target(arguments.output, ".csv")
    n, security = load(arguments)
    security = security_from(arguments, security)
    table = domain_from(arguments, Study.of(n), security, presolve=not arguments.no_presolve)
    with replacing(arguments.output) as temporary:
        write_csv(table, temporary)
    if arguments.json:
        _print_json({"rows": len(table), "output": str(arguments.output)})
    else:
        print(f"Wrote {arguments.output}: {len(table):,} rows.")
    return SECURE


def _compare(arguments: Namespace) -> int:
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
    derating = 0.7 if arguments.derating is None else arguments.derating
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
        _print_json({key: table.reset_index()})
    else:
        shares = dict.fromkeys(("premium", "gap"), "{:.2%}".format)
        print(table.to_string(formatters=shares, float_format="{:,.0f}".format, na_rep=""))


def _exit_code(result: SecurityResult) -> int:
    if result.status == "ok":
        return (
            INSECURE if not result.secure else SECURE if result.condition == "optimal" else UNPROVED
        )
    codes = {"infeasible": INFEASIBLE, "time_limit": OUT_OF_TIME, "user_interrupt": INTERRUPTED}
    return codes.get(result.condition, FAILED)


def _assess(arguments: Namespace) -> int:
    n, security = load(arguments)
    violations = n.security.assess(security := security_from(arguments, security))
    count = violations.attrs.get("violations", len(violations))
    if arguments.json:
        content = {"secure": violations.empty, **violations.attrs, "violation_count": count}
        _print_json(content | {"violations": violations})
    else:
        verdict = f"NOT secure, {count:,} violations"
        if violations.empty:
            verdict = "Secure" + reliance(security, violations.attrs["contingencies"])
        counts = coverage(
            *(violations.attrs.get(x, 0) for x in ("contingencies", "skipped", "unrated"))
        )
        print(f"{verdict}: {counts}.", *describe(violations, count, 10), sep="\n")
    return SECURE if violations.empty else INSECURE


def _example(arguments: Namespace) -> int:
    plain = example_network()
    secure = example_network()
    if arguments.output:
        write_network(plain, arguments.output)
    plain.optimize(security=Security(outages=[]))
    violations = plain.security.assess("n-1")
    print(
        f"Without security the day costs {plain.objective:,.0f}, with {len(violations)} overloads:"
    )
    print(*describe(violations, len(violations), 3), sep="\n")
    secure.optimize(security="n-1")
    print(f"\nWith N-1 security:\n{secure.security.result}")
    print(f"\nSecurity costs {secure.objective / plain.objective - 1:.1%} more. Hours online:")
    hours = {"plain": plain.generators_t.status.sum(), "N-1": secure.generators_t.status.sum()}
    print(pd.DataFrame(hours)[plain.generators.committable].astype(int).rename_axis(None))
    return _exit_code(secure.security.result)


def _print_json(content: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return json.loads(value.to_json(orient="records", date_format="iso"))
        return None if isinstance(value, float) and not isfinite(value) else value

    print(json.dumps({name: plain(value) for name, value in content.items()}, indent=1))


_COMMANDS = {
    "solve": _solve,
    "redispatch": _redispatch,
    "report": _report,
    "compare": _compare,
    "domain": _domain,
    "assess": _assess,
    "convert": _convert,
    "example": _example,
}
