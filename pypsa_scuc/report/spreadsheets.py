"""The tables of a result as an Excel workbook or a folder of CSV files. Names stay text."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from pypsa_scuc.analysis.redispatch import summarise
from pypsa_scuc.analysis.settlement import has_prices, settle
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.files import check_file_target, check_folder_of, replacing
from pypsa_scuc.grid.scenario_periods import is_single
from pypsa_scuc.market import outcome
from pypsa_scuc.messages import refuse

_SUMMARY = (
    "verdict",
    "unserved_energy",
    "violation_count",
    "condition",
    "reason",
    "objective",
    "bound",
    "gap",
    "contingencies",
    "seconds",
)
_OF_RESULT = ("skipped", "violations", "binding", "shaping", "playbook", "iterations")
_OF_REDISPATCH = ("by_carrier", "by_zone", "by_bus", "by_asset", "by_snapshot", "causes")
_OF_MARKET = ("net_positions", "prices", "binding")
_NAMES = (
    "summary", "costs", *_OF_RESULT, "ac", "settlement", "accounts", "prices",
    *(f"redispatch_{x}" for x in _OF_REDISPATCH), *(f"market_{x}" for x in _OF_MARKET),
)  # fmt: skip
_EXCEL_ROWS = 1_048_575
#: What makes a spreadsheet read a CSV cell as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def check_target(path: Path) -> None:
    """Refuse a place that the tables cannot be written to without loss."""
    if path.suffix and not path.is_dir():
        return check_file_target(path, ".xlsx")
    check_folder_of(path)
    if path.is_file():
        raise ValueError(f"{path} is a file. Give a name ending in .xlsx, or a folder for CSV.")
    own = [f"{x}.csv" for x in _NAMES]
    foreign = [x.name for x in path.glob("*") if x.name not in own or x.is_dir()]
    if not all((path / x).exists() for x in ("summary.csv", "skipped.csv", "iterations.csv")):
        foreign = [x.name for x in path.glob("*")]
    refuse(foreign, f"{path} would be replaced, and holds other files", "Choose a new folder.")


def write_tables(study: Study, path: Path) -> None:
    """Write all tables, or nothing."""
    check_target(path)
    tables = _tables(study)
    with replacing(path) as temporary:
        if path.suffix and not path.is_dir():
            _write_workbook(tables, temporary)
        else:
            temporary.mkdir()
            for name, table in tables.items():
                write_csv(table, temporary / f"{name}.csv")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write one table, without its index."""
    text = {x: table[x].map(_quoted) for x in table.select_dtypes(exclude=["number", "bool"])}
    # Excel needs the byte-order mark to read UTF-8.
    table.assign(**text).to_csv(path, index=False, encoding="utf-8-sig")


def _tables(study: Study) -> dict[str, pd.DataFrame]:
    result = study.result or study.solved
    summary = {x: getattr(result, x) for x in _SUMMARY}
    summary |= {"skipped": len(result.skipped), "criterion": repr(result.security)}
    tables = {"summary": _listed(pd.Series(summary)), "costs": _listed(result.costs)}
    tables |= {x: getattr(result, x) for x in _OF_RESULT}
    if result.security.ac:
        tables["ac"] = result.ac
    if study.is_redispatch:
        moved = summarise(study)
        for name in _OF_REDISPATCH:
            tables[f"redispatch_{name}"] = getattr(moved, name).reset_index(drop=name == "causes")
        if (market := outcome.recall(study.n, is_redispatch=True)) is not None:
            for name, value in (("net_positions", "net_position"), ("prices", "price")):
                by_zone = getattr(market, name).rename_axis(index="snapshot", columns="zone")
                tables[f"market_{name}"] = by_zone.stack().rename(value).reset_index()
            tables["market_binding"] = market.binding
    elif result.status == "ok" and is_single(study.n, study.snapshots) and has_prices(study):
        money = settle(study, contingency_cost=False)
        buses = money.prices["energy"].columns
        snapshots = study.snapshots.to_flat_index()
        where = {"snapshot": snapshots.repeat(len(buses)), "bus": np.tile(buses, len(snapshots))}
        parts = {x: money.prices[x].to_numpy().ravel() for x in money.prices.columns.unique(0)}
        tables |= {
            "settlement": _listed(money.totals.dropna()),
            "accounts": money.assets.reset_index(),
            "prices": pd.DataFrame(where | parts),
        }
    return tables


def _listed(values: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"item": values.index, "value": values.to_numpy()})


def _quoted(value: Any) -> Any:
    return (
        f"'{value}"
        if isinstance(value, str)
        and (value.startswith(_FORMULA) or value.lstrip().startswith(_FORMULA))
        else value
    )


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    refuse(
        [name for name, table in tables.items() if len(table) > _EXCEL_ROWS],
        "These tables have more rows than Excel holds",
        "Export to a folder of CSV files.",
    )
    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for column in "ABCDEFGHI":
            sheet.column_dimensions[column].width = 20
        sheet.append(list(table))
        for row in table.itertuples(index=False):
            sheet.append([_cell(sheet, x) for x in row])
    book.save(path)


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and np.isnan(value):
        return None
    is_number = isinstance(value, int | float | np.number) and np.isfinite(value)
    if is_number or (isinstance(value, pd.Timestamp) and value.tz is None):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    cell.data_type = "s"
    return cell
