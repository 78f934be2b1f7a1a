"""What a command prints and writes of a result, and its exit code."""

import json
from argparse import Namespace
from collections.abc import Callable
from math import isfinite
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.analysis.redispatch import RedispatchSummary
from pypsa_scuc.cli.advice import in_flags
from pypsa_scuc.files import check_file_target, write_network
from pypsa_scuc.report.spreadsheets import check_target
from pypsa_scuc.results.result import SecurityResult

SECURE, INSECURE, BAD_INPUT, INFEASIBLE, UNPROVED, OUT_OF_TIME, FAILED = range(7)
INTERRUPTED = 130


def conclude(
    arguments: Namespace,
    n: pypsa.Network,
    result: SecurityResult,
    write: Callable[[], list[Path]],
    summary: RedispatchSummary | None = None,
) -> int:
    """Write and print the outcome of a run, and return its exit code."""
    written = arguments.output if result.status == "ok" else None
    if written:
        write_network(n, written)
    documents = write()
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
        print_json(
            content | tables | {"costs": result.costs.to_dict(), "output": written and str(written)}
        )
    else:
        notes = [f"Wrote {x}." for x in (written, *documents) if x]
        print(in_flags(result), *([summary] if summary else []), *notes, sep="\n")
    return exit_code(result)


def check_documents(arguments: Namespace) -> None:
    """Refuse a report or tables that could not be written, before the time for a solve is spent."""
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


def write_documents(
    n: pypsa.Network, arguments: Namespace, baseline: bool | pypsa.Network = True, **solver: str
) -> list[Path]:
    """Write the report and the tables that are asked for, and return their paths."""
    if arguments.report and arguments.no_baseline:
        n.security.report(arguments.report, False)
    elif arguments.report:
        n.security.report(arguments.report, baseline, **solver)
    if arguments.tables:
        n.security.export(arguments.tables)
    return [x for x in (arguments.report, arguments.tables) if x]


def exit_code(result: SecurityResult) -> int:
    """Return the one that stands for a result."""
    if result.status == "ok":
        return (
            INSECURE if not result.secure else SECURE if result.condition == "optimal" else UNPROVED
        )
    codes = {"infeasible": INFEASIBLE, "time_limit": OUT_OF_TIME, "user_interrupt": INTERRUPTED}
    return codes.get(result.condition, FAILED)


def print_json(content: dict[str, Any]) -> None:
    """Print an object, with each table as a list of records."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return json.loads(value.to_json(orient="records", date_format="iso"))
        return None if isinstance(value, float) and not isfinite(value) else value

    print(json.dumps({name: plain(value) for name, value in content.items()}, indent=1))
