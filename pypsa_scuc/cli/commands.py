"""The entry of the command line, and the commands without a market."""

import io
import json
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.cli.advice import in_flags, refuse_flags
from pypsa_scuc.cli.flags import parser, security_from
from pypsa_scuc.cli.inputs import load
from pypsa_scuc.cli.market_commands import run_compare, run_domain, run_redispatch
from pypsa_scuc.cli.output import (
    BAD_INPUT,
    INSECURE,
    INTERRUPTED,
    SECURE,
    check_documents,
    conclude,
    exit_code,
    print_json,
    write_documents,
)
from pypsa_scuc.converters.matpower.back import to_matpower
from pypsa_scuc.example import example_network
from pypsa_scuc.files import check_file_target, check_network_target, write_network
from pypsa_scuc.messages import SecurityWarning, listing
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import coverage, describe, reliance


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
        print_json(counts | n.meta.get("conversion", {}) | {"output": str(arguments.output)})
    else:
        print(
            f"Wrote {arguments.output}: {', '.join(f'{x:,} {name}' for name, x in counts.items())}."
        )
    return SECURE


def _solve(arguments: Namespace) -> int:
    if arguments.output:
        check_network_target(arguments.output)
    check_documents(arguments)
    n, security = load(arguments)
    snapshot = _matpower_snapshot(arguments, n)
    n.optimize(security=security_from(arguments, security), solver_name=arguments.solver)
    result = n.security.result

    def write_all() -> list[Path]:
        written = write_documents(n, arguments, solver_name=arguments.solver)
        if arguments.matpower and result.status == "ok":
            to_matpower(n, arguments.grid, arguments.matpower, snapshot)
            written.append(arguments.matpower)
        return written

    return conclude(arguments, n, result, write_all)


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


def _report(arguments: Namespace) -> int:
    if not arguments.report and not arguments.tables:
        raise ValueError("Say what to write: -o report.html, or --tables tables.xlsx.")
    check_documents(arguments)
    n, _ = load(arguments)
    if (result := n.security.result) is None:
        raise ValueError(f"{arguments.grid} holds no current result. Run 'pypsa-scuc solve' on it.")
    documents = write_documents(n, arguments)
    if arguments.json:
        print_json(
            {
                "secure": result.secure,
                "skipped": result.skipped,
                "output": list(map(str, documents)),
            }
        )
    else:
        print(in_flags(result), *(f"Wrote {x}." for x in documents), sep="\n")
    return exit_code(result)


def _assess(arguments: Namespace) -> int:
    n, security = load(arguments)
    violations = n.security.assess(security := security_from(arguments, security))
    count = violations.attrs.get("violations", len(violations))
    if arguments.json:
        content = {"secure": violations.empty, **violations.attrs, "violation_count": count}
        print_json(content | {"violations": violations})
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
    return exit_code(secure.security.result)


_COMMANDS = {
    "solve": _solve,
    "redispatch": run_redispatch,
    "report": _report,
    "compare": run_compare,
    "domain": run_domain,
    "assess": _assess,
    "convert": _convert,
    "example": _example,
}
