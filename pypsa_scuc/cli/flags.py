"""The flags of the command line. Those of `Security` are its field names."""

import argparse
import json
import sys
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pypsa_scuc import __version__
from pypsa_scuc.cli.advice import in_flags
from pypsa_scuc.cli.inputs import add_reading_flags
from pypsa_scuc.options import COMPONENTS, METHODS, OUTAGE_KINDS, Security

EPILOG = """exit codes: 0 secure, 1 violations found, 2 bad input, 3 no secure schedule exists,
4 secure but the gap is not proved, 5 out of time, 6 solver failure, 130 interrupted.
A file with a stored result supplies its own defaults."""
_NAMES = {"nargs": "*", "metavar": "NAME"}
_BY_SIZE = {"nargs": "+", "type": float, "metavar": "X"}
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_JSON = {"type": json.loads, "metavar": "JSON"}
_CRITERION: dict[str, dict[str, Any]] = {
    "outages": _NAMES
    | {
        "help": (
            "branches (default), generators, all, links, storage, line names, Transformer:NAME, "
            "or @FILE with a JSON list"
        )
    },
    "k": {"type": int, "help": "secure every combination of up to K outages (default 1)"},
    "immune": _NAMES | {"help": "assets that never fail"},
    "mode": {"help": "preventive (default) or corrective"},
    "islanding": {"help": "skip (default) or enforce contingencies that split the grid"},
    "switching": {"type": int, "metavar": "N", "help": "branches that may open in a state"},
    "switchable": _NAMES | {"help": "the branches that may open, or nearest:N (default all)"},
    "shed_limit": _BY_SIZE
    | {"help": "share of the load that may be shed; one value, or one per size"},
    "shed_cost": {"type": float, "metavar": "PRICE", "help": "per MWh shed in a state"},
    "weights": _JSON | {"help": "of the contingencies in the shedding cost"},
    "ramp_factor": _BY_SIZE | {"help": "scale corrective ranges; one value, or one per size"},
    "keep_min_output": _SWITCH | {"help": "units stay above their minimum in a state (default)"},
    "rating_factor": _BY_SIZE | {"help": "scale emergency ratings; one value, or one per size"},
    "overload_cost": {"type": float, "metavar": "PRICE", "help": "per MWh above a flow limit"},
    "monitored": _NAMES | {"help": "the branches limited after an outage (default all)"},
    "single_circuit": _SWITCH | {"help": "a multi-circuit line loses one circuit"},
    "ac": _SWITCH | {"help": "no overload in an AC power flow either"},
    "reactive_limits": _SWITCH | {"help": "units keep their reactive limits in that power flow"},
    "accept_incurable": _SWITCH | {"help": "return a schedule despite incurable AC overloads"},
}
_SEARCH: dict[str, dict[str, Any]] = {
    "method": {"help": ", ".join(METHODS)},
    "method_options": _JSON | {"help": "the method's own settings"},
    "shared_commitment": _SWITCH | {"help": "one commitment for all scenarios"},
    "warm_start": _SWITCH | {"help": "start from the commitment in the file"},
    "workers": {"type": int, "metavar": "N", "help": "processes for screening"},
    "gap": {"type": float, "help": "relative gap to prove (default 0.001)"},
    "time_limit": {"type": float, "metavar": "SECONDS", "help": "for the whole optimisation"},
    "progress": _SWITCH | {"help": "show a progress line (default: in a terminal)"},
}
_ZONES = {"metavar": "COLUMN", "help": "of the buses (default: each sub-network is a zone)"}
_SHARE = {"type": float, "metavar": "SHARE"}
_DOMAIN: dict[str, dict[str, Any]] = {
    "min_ram": _SHARE
    | {"nargs": "+", "help": "of each rating, for a flow-based market; several to compare"},
    "gsk": {"help": "shift key: flat (default), capacity, output, or a column of the buses"},
    "threshold": _SHARE | {"help": "of trade on a branch, from which it counts (default 0.05)"},
    "reliability_margin": _SHARE | {"help": "of each rating, held back (default 0.1)"},
    "coupled": {"nargs": "+", "metavar": "ZONE", "help": "the zones of the domain (default all)"},
}
_MARKET: dict[str, dict[str, Any]] = {
    "zones": _ZONES,
    "domain": {"type": Path, "metavar": "FILE", "help": "a flow-based domain as CSV, or JAO's"},
    **_DOMAIN,
    "transfer_limit": {
        "nargs": 3,
        "action": "append",
        "metavar": ("FROM", "TO", "MW"),
        "help": "between two zones; once for each direction (default: the sum of the ratings)",
    },
    "stored_dispatch": {"action": "store_true", "help": "start from the file's, with no market"},
    "markup": {"type": float, "metavar": "PRICE", "help": "per MWh that a generator moves"},
    "horizon": {"type": int, "metavar": "N", "help": "roll through windows of N snapshots"},
    "overlap": {"type": int, "metavar": "N", "help": "the snapshots that two windows share"},
}
MARKET_FLAGS = tuple(_MARKET)
DOMAIN_FLAGS = tuple(_DOMAIN)


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    main = argparse.ArgumentParser(
        "pypsa-scuc", description="Security-constrained unit commitment for PyPSA.", epilog=EPILOG
    )
    main.add_argument("--version", action="version", version=_versions())
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, flags: dict[str, dict[str, Any]]) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=text, description=text, epilog=EPILOG, allow_abbrev=False
        )
        if name != "example":
            add_reading_flags(own)
            own.add_argument("--json", action="store_true", help="print the outcome as JSON")
        for field, settings in flags.items():
            own.add_argument(*["-k"][: field == "k"], f"--{field.replace('_', '-')}", **settings)
        return own

    solve = command("solve", "find the cheapest secure schedule", _CRITERION | _SEARCH)
    redispatch = command(
        "redispatch", "clear a zonal market, then redispatch it", _CRITERION | _SEARCH | _MARKET
    )
    for own in (solve, redispatch):
        own.add_argument("-o", "--output", type=Path, help="a .nc file or a CSV folder to write")
        own.add_argument("--solver", default="highs", help="any solver of linopy (default highs)")
    solve.add_argument("--matpower", type=Path, metavar="FILE", help="a .m or .mat case to write")
    solve.add_argument("--snapshot", help="the one that --matpower writes, if there are several")
    redispatch.add_argument("--market", type=Path, metavar="PATH", help="also write the market")
    report = command("report", "write the report or the tables of a solved network", {})
    for own in (solve, redispatch, report):
        flags = ["-o", "--report"] if own is report else ["--report"]
        own.add_argument(*flags, type=Path, metavar="FILE", help="an HTML report to write")
        own.add_argument(
            "--tables", type=Path, metavar="PATH", help="a .xlsx file or a CSV folder to write"
        )
        own.add_argument(
            "--no-baseline", action="store_true", help="spare the report its run without security"
        )
    limits = {x: _SEARCH[x] for x in ("workers", "gap", "time_limit", "progress")}
    compare = command(
        "compare",
        "compare no security, derated lines and three criteria; with --zones, market designs",
        _CRITERION | limits | _MARKET,
    )
    compare.add_argument("--redispatch", action="store_true", help="compare redispatches")
    compare.add_argument("--derating", type=float, help="of the lines (default 0.7)")
    compare.add_argument(
        "--report", type=Path, metavar="FILE", help="an HTML report of the market designs to write"
    )
    domain = command(
        "domain", "derive a flow-based domain", _CRITERION | limits | {"zones": _ZONES} | _DOMAIN
    )
    domain.add_argument("-o", "--output", type=Path, required=True, help="a .csv file to write")
    domain.add_argument("--no-presolve", action="store_true", help="keep rows that others imply")
    command("assess", "list what a stored dispatch violates", _CRITERION)
    convert = command("convert", "write a case as a PyPSA network", {})
    convert.add_argument(
        "-o", "--output", type=Path, required=True, help="a .nc file or a CSV folder"
    )
    example = command("example", "solve the bundled example with and without security", {})
    example.add_argument("-o", "--output", type=Path, help="also write the unsolved grid here")
    return main


def _versions() -> str:
    packages = {"PyPSA": "pypsa", "linopy": "linopy", "HiGHS": "highspy"}
    others = ", ".join(f"{name} {version(package)}" for name, package in packages.items())
    return f"pypsa-scuc {__version__} ({others})"


def security_from(arguments: argparse.Namespace, base: Security) -> Security:
    """Return `base` with the options that the flags give."""
    given = {}
    for field in fields(Security):
        value = getattr(arguments, field.name, None)
        flag = (_CRITERION | _SEARCH).get(field.name, {})
        if value is None:
            continue
        if flag.get("metavar") == "NAME":
            value = _selection(value)
        elif flag.get("metavar") == "X" and len(value) == 1:
            value = value[0]
        given[field.name] = value
    if replace(base, outages="branches") != Security():
        print(f"The file sets {in_flags(base)}. Your flags override it.", file=sys.stderr)
    return replace(base, **given)


def _selection(words: list[str]) -> Any:
    if len(words) == 1 and words[0] in OUTAGE_KINDS:
        return words[0]
    if len(words) == 1 and words[0].removeprefix("nearest:") != words[0]:
        return int(words[0].removeprefix("nearest:"))
    chosen: list[Any] = []
    for word in words:
        component, _, name = word.partition(":")
        if word.startswith("@"):
            try:
                content = json.loads(Path(word[1:]).read_bytes())
            except ValueError as error:
                raise ValueError(f"{word[1:]} is not JSON: {error}") from error
            chosen += content if isinstance(content, list) else [content]
        else:
            chosen.append((component, name) if component in COMPONENTS and name else word)
    return chosen
