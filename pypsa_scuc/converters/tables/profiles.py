"""Time series of loads and generators, from a table."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.account import accounts, give_account
from pypsa_scuc.converters.tables import profile_values
from pypsa_scuc.converters.tables.profile_headings import LOAD_FACTOR, ProfileHeadings, Target
from pypsa_scuc.converters.tables.resizing import set_snapshots
from pypsa_scuc.converters.tables.sheet import Columns, Options, Sheet, Table
from pypsa_scuc.converters.tables.snapshots import hours_of
from pypsa_scuc.converters.tables.text import MISSING, fold, is_empty, split_heading
from pypsa_scuc.converters.tables.time_columns import find_time_columns, is_time_heading
from pypsa_scuc.converters.tables.times import Starts, TimeOptions, read_starts
from pypsa_scuc.messages import refuse, warn


def attach_profiles(
    n: pypsa.Network,
    table: Table,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    timezone: str | None = None,
    step: str | pd.Timedelta | None = None,
) -> None:
    """Give loads and generators their time series. On an error the network is not changed.

    What was understood is logged, and added to ``n.meta["accounts"]``.

    Parameters
    ----------
    n : pypsa.Network
        If it has one snapshot it takes those of the table. Otherwise they must be the same.
    table : pandas.DataFrame, str or path
        Times or step numbers, and a column for each asset: a load's demand, or a generator's
        available output, in MW unless the heading says otherwise. A column such as ``area 1`` or
        ``total load`` is spread over the loads, and ``load_factor`` scales all other loads.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        The decimal mark and the order of a date, where the file leaves them open.
    sheet : str, optional
        The sheet of a workbook.
    columns : dict, optional
        A new heading for each old one, or None to ignore it. ``{"*": None}`` ignores all columns
        that are not understood.
    timezone : str, optional
        That of the times which state none, such as ``"Europe/Paris"``. Snapshots are then in UTC.
    step : str or pandas.Timedelta, optional
        How long a row lasts, such as ``"15min"``, where the table leaves that open.
    """
    options = TimeOptions.read(dayfirst, timezone, step)
    headings = ProfileHeadings(n)
    source = Sheet(
        table,
        lambda cell: is_time_heading(cell) or headings.knows(cell),
        headings.lookup.names,
        Options(decimal, sheet, columns),
    )
    _widen(source, headings)
    found = find_time_columns(source, headings.is_asset)
    if not found.headings and not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"{source.name} needs a column of times, headed 'time', 'date', 'hour' or 'step'. "
            "Name it with columns={'HEADING': 'time'}."
        )
    starts = read_starts(source, found, options)
    targets = headings.targets(source, [x for x in source.cells if x not in found.headings])
    if not targets:
        raise ValueError(f"{source.name} has no column for a load or a generator.")
    starts, values = _in_order(source, starts, source.numbers(list(targets)))
    hours = hours_of(source, starts, options)
    _check_snapshots(n, source, starts, hours)
    lasting = np.broadcast_to(n.snapshot_weightings.stores if hours is None else hours, len(values))
    power = profile_values.in_megawatts(n, source, targets, values, lasting)
    demand = profile_values.demand(n, source, targets, power)
    available = profile_values.availability(n, source, targets, power)
    _note_second_factor(n, source, targets)

    _clear_results(n)
    source.notices += set_snapshots(n, starts.times, hours)
    profile_values.write(n, demand, available)
    give_account(n, _account(source, found.headings, targets, starts, power, lasting))
    if source.notices:
        warn(" ".join(source.notices))


def _widen(sheet: Sheet, headings: ProfileHeadings) -> None:
    """Turn a table with a row for each time and asset into one with a column for each asset."""
    cells = sheet.cells
    times = [x for x in cells if is_time_heading(x) and not headings.is_asset(x)]
    others = [x for x in cells if x not in times]
    if not times or not cells.duplicated(times).any():
        return
    plain = (x for x in others if not headings.is_asset(x) and not split_heading(x).unit)
    names = next((x for x in plain if any(map(headings.knows, cells[x].dropna().unique()))), None)
    others = [x for x in others if x != names]
    amounts = [x for x in others if len(others) == 1 or headings.knows(x) or split_heading(x).unit]
    if names is None or len(amounts) != 1:
        return
    for heading in (x for x in others if x not in amounts):
        sheet.leave_out(heading, f"{sheet.name} has the unknown column {heading!r}.")
    unit = split_heading(amounts[0]).unit
    # The hour that a clock change repeats has two rows for each asset.
    repeat = cells.groupby([*times, names]).cumcount()
    row = cells.index.to_series().groupby([*(cells[x] for x in times), repeat]).transform("min")
    wide = cells[amounts[0]].set_axis([row, cells[names]]).unstack()
    wide.columns = [f"{x} [{unit}]" if unit else x for x in wide.columns]
    sheet.doubt_unit(amounts[0], wide.columns[0])
    sheet.cells = pd.concat([cells.loc[wide.index, times], wide], axis=1)


def _in_order(sheet: Sheet, starts: Starts, values: pd.DataFrame) -> tuple[Starts, pd.DataFrame]:
    """Sort the rows by time, without empty ones at the ends or in the hour that clocks skip."""
    is_skipped = np.asarray(starts.times.isna())
    for row in values.index[is_skipped & values.notna().any(axis=1)]:
        raise ValueError(
            f"{sheet.name}, row {row}: the clock skips this time in {starts.zone}. If the table "
            "keeps one offset all year, give that, as in timezone='UTC+1'."
        )
    order = np.flatnonzero(~is_skipped)[starts.times[~is_skipped].argsort(kind="stable")]
    filled = np.flatnonzero(values.iloc[order].notna().any(axis=1))
    if len(filled) > 1 and (unmeasured := len(order) - 1 - np.ptp(filled)):
        sheet.notices.append(f"{unmeasured} empty rows at the ends of {sheet.name} were left out.")
        order = order[filled[0] : filled[-1] + 1]
    lengths = None if starts.lengths is None else starts.lengths[order]
    values = values.iloc[order]
    for heading in values.columns[~np.isfinite(values).all()]:
        rows = values.index[~np.isfinite(values[heading])]
        is_unused = all(is_empty(x) or fold(x) in MISSING for x in sheet.cells[heading])
        refuse(
            rows,
            f"{sheet.name} has gaps in the column {heading!r}, in the rows",
            f"Ignore it with columns={{{heading!r}: None}}." if is_unused else "Fill them.",
        )
    return replace(starts, times=starts.times[order], lengths=lengths), values


def _check_snapshots(n: pypsa.Network, sheet: Sheet, starts: Starts, hours: Floats | None) -> None:
    times = starts.times
    if len(n.snapshots) > 1 and not n.snapshots.equals(times):
        raise ValueError(
            f"The {len(times):,} times of {sheet.name}, from {times[0]} to {times[-1]}"
            f"{' UTC' * bool(starts.zone)}, are not the network's {len(n.snapshots):,} snapshots, "
            f"which run from {n.snapshots[0]} to {n.snapshots[-1]}."
        )
    if len(n.snapshots) == 1 or hours is None or starts.lengths is None:
        return
    if not np.allclose(hours, n.snapshot_weightings.stores):
        sheet.notices.append(
            f"The rows of {sheet.name} last {hours[0]:g} h, but the network keeps its weightings."
        )


def _note_second_factor(n: pypsa.Network, sheet: Sheet, targets: dict[Hashable, Target]) -> None:
    earlier = [x["source"] for x in accounts(n) if LOAD_FACTOR in x.get("columns", {}).values()]
    if earlier and any(x.kind == LOAD_FACTOR for x in targets.values()):
        sheet.notices.append(
            f"The loads already have the load_factor of {earlier[-1]}, and this one multiplies it. "
            "To replace it, read the case again."
        )


def _account(
    sheet: Sheet,
    time_headings: list[Hashable],
    targets: dict[Hashable, Target],
    starts: Starts,
    power: pd.DataFrame,
    hours: Floats,
) -> dict[str, object]:
    is_generator = np.array([x.kind == "Generator" for x in targets.values()])
    used = {
        str(heading): x.kind if x.kind == LOAD_FACTOR else f"{x.name} in {_spelled(x.unit)}"
        for heading, x in targets.items()
    }
    return {
        "source": sheet.name,
        "times": [str(x) or "the index" for x in time_headings],
        "columns": used,
        "ignored": sheet.ignored,
        "time zone": f"{starts.zone}, converted to UTC" if starts.zone else "none stated",
        "labels": "the ends of the periods" * starts.from_ends,
        "step in hours": sorted({round(float(x), 6) for x in hours}),
        "first": str(starts.times[0]),
        "last": str(starts.times[-1]),
        "available MWh": float(hours @ power.loc[:, is_generator].sum(axis=1)),
    }


def _spelled(unit: str) -> str:
    return (unit or "mw").replace("w", "W").replace("m", "M").replace("g", "G")


def _clear_results(n: pypsa.Network) -> None:
    for c in n.components:
        for attr in c.defaults.index[c.defaults.status == "Output"].intersection(list(c.dynamic)):
            c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]
