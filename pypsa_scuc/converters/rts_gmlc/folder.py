"""The source tables of the folder, and its day-ahead series on some days."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path, PureWindowsPath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.tables.sheet import Options, Sheet
from pypsa_scuc.converters.tables.text import fold, is_empty
from pypsa_scuc.converters.tables.time_columns import find_time_columns, is_time_heading
from pypsa_scuc.converters.tables.times import HOUR, TimeOptions, read_starts
from pypsa_scuc.messages import listing, refuse, warn

#: One date, or several.
Days: TypeAlias = str | date | Iterable[str | date] | None
Row = dict[str, Any]
_POINTERS = "timeseries_pointers.csv"
_OPTIONAL = ("dc_branch.csv", "reserves.csv", "storage.csv")
_AC = ("Bus Type", "MVAR Load", "MVAR Shunt B", "V Setpoint p.u.", "QMax MVAR", "QMin MVAR")
#: What a column counts as where it is absent or empty. Prescient's folders lack many.
_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(
        ("Category", "Unit Type", "Eligible Regions", "Eligible Device SubCategories"), ""
    ),
    **dict.fromkeys(("lat", "lng", "MW Shunt G", "R", "B", "LTE Rating", "STE Rating"), 0.0),
    **dict.fromkeys(("Tr Ratio", "MW Inj", "VOM", "Pump Load MW"), 0.0),
    **dict.fromkeys(("Non Fuel Start Cost $", "Non Fuel Shutdown Cost $"), 0.0),
    "Storage Roundtrip Efficiency": 100.0,
    "Timeframe (sec)": 600.0,
}
#: The points of a heat rate curve, of which there may be any number.
_POINT = re.compile(r"(output pct|hr incr) (\d+)")


def source_data(path: Path) -> Path | None:
    """Return the folder of the source tables, if `path` is it or one above it."""
    folders = (path, path / "SourceData", path / "RTS_Data" / "SourceData")
    return next((x for x in folders if (x / _POINTERS).is_file()), None)


class Folder:
    """Reads the files, and remembers the columns that nobody has asked for."""

    def __init__(self, source: Path, days: Days) -> None:
        self._source = source
        self._days = None if days is None else _dates(days)
        self._files: dict[Path, pd.DataFrame] = {}
        self.ignored: list[str] = []
        texts = ("Simulation", "Category", "Object", "Parameter", "Data File")
        self._pointers = {
            tuple(map(fold, (row["Category"], row["Object"], row["Parameter"]))): row["Data File"]
            for row in self.rows(_POINTERS, texts, ())
            if fold(row["Simulation"]) == "day ahead"
        }
        loads = [file for (category, *_), file in self._pointers.items() if category == "area"]
        if not loads:
            raise ValueError(f"{_POINTERS} has no DAY_AHEAD load of an area. Add its rows.")
        times = self._series_file(loads[0]).index
        self.snapshots = self._chosen(times)

    def rows(self, file: str, texts: Sequence[str], numbers: Sequence[str]) -> list[Row]:
        """Return the rows of a source table, with these columns. An optional one may be absent.

        So may the columns that only an AC power flow needs. The points of curves come unasked.
        """
        if file in _OPTIONAL and not (self._source / file).is_file():
            return []
        wanted = {fold(x): x for x in (*texts, *numbers)}
        path = self._file(file)
        sheet = Sheet(path, lambda cell: fold(cell) in wanted, (), Options())
        points = {x: x for x in map(fold, sheet.cells) if _POINT.fullmatch(x)}
        wanted |= points
        self.ignored += [f"{x} in {file}" for x in sheet.cells if fold(x) not in wanted]
        sheet.cells = sheet.cells.rename(columns=lambda x: wanted.get(fold(x), x))
        missing = [x for x in (*texts, *numbers) if x not in (*sheet.cells, *_AC, *_DEFAULTS)]
        refuse(missing, f"{file} lacks the columns", "Add them, as RTS-GMLC publishes them.")
        words = sheet.cells.filter(texts).map(lambda x: "" if is_empty(x) else x.strip())
        values = sheet.numbers([x for x in (*numbers, *points) if x in sheet.cells])
        defaults = {x: y for x, y in _DEFAULTS.items() if fold(x) in wanted}
        given = pd.concat([words, values.fillna(defaults)], axis=1)
        return [defaults | row for row in given.to_dict("records")]

    def initial_states(self, units: Sequence[str]) -> dict[str, Floats]:
        """Return from Prescient's file the hours on, or negative if off, and perhaps the MW."""
        path = self._source / "initial_status.csv"
        if not path.is_file():
            return {}
        sheet = Sheet(path, lambda cell: cell in units, (), Options())
        refuse(
            [x for x in sheet.cells if x not in units],
            f"{path.name} has no units in",
            "Correct them.",
        )
        return {name: x.to_numpy() for name, x in sheet.numbers([*sheet.cells]).items()}

    def series(self, category: str, name: str, parameter: str, heading: str = "") -> Floats | None:
        """Return the MW in each snapshot, if a pointer names a file for them."""
        file = self._pointers.get((fold(category), fold(name), fold(parameter)))
        if file is None:
            return None
        table = self._series_file(file)
        heading = heading or name
        if fold(heading) not in table:
            raise ValueError(f"{file} lacks the column {heading!r}. Add it, or remove its pointer.")
        values = table[fold(heading)].reindex(self.snapshots)
        refuse(values.index[values.isna()], f"{file} has no value of {heading!r} for", "Fill them.")
        return values.to_numpy()

    def _chosen(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if self._days is None:
            return times
        refuse(
            self._days.difference(times.normalize()).date,
            "The series do not have the days",
            f"Choose from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}.",
        )
        if (is_after_gap := np.diff(self._days) > np.timedelta64(1, "D")).any():
            warn(
                f"The days before {listing(self._days[1:][is_after_gap].date)} are left out, and "
                "units carry their state across that gap. For a span, list all its days."
            )
        return times[times.normalize().isin(self._days)]

    def _series_file(self, file: str) -> pd.DataFrame:
        path = self._file(file)
        if path not in self._files:
            sheet = Sheet(path, is_time_heading, (), Options())
            found = find_time_columns(sheet, is_asset=lambda x: not is_time_heading(x))
            times = read_starts(sheet, found, TimeOptions(step=HOUR)).times
            refuse(times[times.duplicated()], f"{path.name} repeats the times", "Keep one row.")
            values = sheet.numbers([x for x in sheet.cells if x not in found.headings])
            self._files[path] = values.rename(columns=fold).set_axis(times).sort_index()
        return self._files[path]

    def _file(self, relative: str) -> Path:
        """Find a file in any letter case: the published pointers write Hydro as HYDRO."""
        path = self._source.resolve()
        for part in PureWindowsPath(relative).parts:
            entries = {x.name.casefold(): x for x in path.iterdir()} if path.is_dir() else {}
            path = path.parent if part == ".." else entries.get(part.casefold(), path / part)
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing. Keep the RTS_Data folder whole.")
        return path


def _dates(days: str | date | Iterable[str | date]) -> pd.DatetimeIndex:
    given = list(days) if isinstance(days, Iterable) and not isinstance(days, str) else [days]
    dates = pd.to_datetime([str(x) for x in given], format="ISO8601", errors="coerce")
    if dates.empty or dates.hasnans:
        raise ValueError(f"days={days!r} is no date, and no list of dates. Write it as 2020-07-06.")
    return dates.normalize().unique().sort_values()
