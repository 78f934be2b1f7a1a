"""From the flags that name a case and its tables to a network."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.cli.advice import in_flags, refuse_flags
from pypsa_scuc.converters import read_case
from pypsa_scuc.converters.account import accounts, in_words
from pypsa_scuc.converters.builder import CONVERSION, warn_of_notes
from pypsa_scuc.converters.tables.profiles import attach_profiles
from pypsa_scuc.converters.tables.unit_data import attach_units
from pypsa_scuc.messages import NO_COST, holding_warnings, warn
from pypsa_scuc.options import Security

_TABLES = {"profiles": "time series", "units": "unit data"}
_TIME_FLAGS = ("dayfirst", "timezone", "step")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that every command with a case has."""
    parser.add_argument("grid", type=Path, help="a case in any supported format")
    add = parser.add_argument_group("reading the case").add_argument
    lists = "a MATPOWER table of outages, or a .con, .mon or .sub file; give it once for each"
    add("--contingencies", type=Path, action="append", metavar="FILE", help=lists)
    further = "of UnitCommitment.jl: the files of further scenarios"
    add("--scenarios", type=Path, nargs="+", default=[], metavar="FILE", help=further)
    add("--days", nargs="+", metavar="DAY", help="of RTS-GMLC: one day, or the first and the last")
    add(
        "--drop",
        nargs="+",
        default=[],
        metavar="NAME",
        help="what cannot be modelled, to leave out",
    )
    add("--couplers", nargs="+", default=[], metavar="SWITCH", help="switches that stay as lines")
    for table, content in _TABLES.items():
        add(f"--{table}", type=Path, metavar="TABLE", help=f"{content}, as CSV or Excel")
        add(f"--{table}-sheet", metavar="NAME", help="its sheet")
        rename = {"nargs": 2, "action": "append", "metavar": ("OLD", "NEW")}
        add(f"--{table}-column", **rename, help="give a column another heading")  # type: ignore[arg-type]
        ignore = {"nargs": "+", "action": "extend", "metavar": "HEADING"}
        add(f"--{table}-ignore", **ignore, help="columns to leave out; '*' for all unknown ones")  # type: ignore[arg-type]
    add("--typical-units", action="store_true", help="assume typical unit data")
    add("--decimal", choices=".,", help="of the tables, if they leave it open")
    order = "the order of dates, if they leave it open"
    add("--dayfirst", action=argparse.BooleanOptionalAction, help=order)
    add("--timezone", metavar="ZONE", help="of times that state none, such as Europe/Paris")
    add("--step", metavar="LENGTH", help="of a row of the profiles, such as 15min")


def load(arguments: argparse.Namespace) -> tuple[pypsa.Network, Security]:
    """Read the case with its tables, and print what was understood."""
    with holding_warnings() as messages:
        n, security = _case(arguments)
    try:
        _attach_tables(n, arguments)
    finally:
        _warn_of_case(n, messages)
    return n, security


def _warn_of_case(n: pypsa.Network, messages: list[str]) -> None:
    """Give the warnings of the case, but not that of missing costs once a table has given some."""
    is_priced = any("marginal_cost" in x.get("columns", {}).values() for x in accounts(n))
    for message in messages:
        if is_priced and message.startswith(CONVERSION) and NO_COST in message:
            notes = n.meta["conversion"]["notes"]
            warn_of_notes({text: keys for text, keys in notes.items() if text != NO_COST})
        else:
            warn(message)


def _attach_tables(n: pypsa.Network, arguments: argparse.Namespace) -> None:
    is_native = arguments.grid.suffix in (".nc", ".h5") or (arguments.grid / "buses.csv").exists()
    known = len(accounts(n)) if is_native else 0
    profiles, units = (_table_options(arguments, x) for x in _TABLES)
    times = {name: getattr(arguments, name) for name in _TIME_FLAGS}
    if arguments.profiles:
        with _advising("profiles"):
            attach_profiles(n, arguments.profiles, **profiles, **times)
    else:
        refuse_flags(arguments, ["timezone", "step"], "without --profiles")
    if arguments.units or arguments.typical_units:
        with _advising("units"):
            assumed = attach_units(n, arguments.units, typical=arguments.typical_units, **units)
        if len(assumed):
            print(f"Assumed:\n{assumed.to_string(max_rows=20, na_rep='')}", file=sys.stderr)
    for account in accounts(n)[known:]:
        print(in_words(account), file=sys.stderr)


def _case(arguments: argparse.Namespace) -> tuple[pypsa.Network, Security]:
    days = arguments.days
    if days and len(days) == 2:
        try:
            days = pd.date_range(*pd.to_datetime(sorted(days), format="ISO8601"))
        except ValueError:
            raise ValueError("--days takes dates such as 2020-07-06.") from None
    options = {name: getattr(arguments, name) for name in ("contingencies", "drop", "couplers")}
    return read_case([arguments.grid, *arguments.scenarios], days=days, **options)


def _table_options(arguments: argparse.Namespace, table: str) -> dict[str, Any]:
    names = [f"{table}_{x}" for x in ("sheet", "column", "ignore")]
    if not getattr(arguments, table):
        refuse_flags(arguments, names, f"without --{table}")
    sheet, renamed, ignored = (getattr(arguments, x) for x in names)
    columns = dict(renamed or ()) | dict.fromkeys(ignored or ())
    return {"decimal": arguments.decimal, "sheet": sheet, "columns": columns}


@contextmanager
def _advising(table: str) -> Iterator[None]:
    """Let errors and warnings name the flags of one table."""
    try:
        with holding_warnings() as messages:
            yield
    except ValueError as error:
        raise ValueError(in_flags(error, table)) from error
    for message in messages:
        warn(in_flags(message, table))
