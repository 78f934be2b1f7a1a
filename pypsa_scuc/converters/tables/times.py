"""When each row of a table starts, from whichever columns say so."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_scuc.converters.tables.sheet import Sheet
from pypsa_scuc.converters.tables.time_cells import DAY, Moments, is_day_first, read_dates
from pypsa_scuc.converters.tables.time_columns import TimeColumn, TimeColumns
from pypsa_scuc.converters.tables.time_zones import to_utc, zone_named, zones_for_all_rows
from pypsa_scuc.messages import listing

HOUR = pd.Timedelta(hours=1)
#: The minutes of the periods into which markets cut a day.
_PERIODS = (60, 30, 15, 10, 5)


@dataclass(frozen=True)
class TimeOptions:
    """What a user says where the table leaves it open."""

    dayfirst: bool | None = None
    timezone: str | None = None
    step: pd.Timedelta | None = None

    @classmethod
    def read(cls, dayfirst: bool | None, timezone: object, step: object) -> "TimeOptions":
        """Check the options."""
        if timezone is not None and not zones_for_all_rows(str(timezone)):
            raise ValueError(
                f"timezone={timezone!r} is unknown. Give a name such as Europe/Paris, or UTC+1."
            )
        try:
            length = None if step is None else pd.Timedelta(str(step))
        except ValueError:
            length = pd.Timedelta(0)
        if length is not None and not length >= pd.Timedelta(seconds=1):
            raise ValueError(f"step={step!r} is no length of time. Write it as 15min or 1h.")
        return cls(dayfirst, None if timezone is None else str(timezone), length)


@dataclass(frozen=True, eq=False)
class Starts:
    """For each row: a number or a time, in UTC if the zone is known, and NaT if clocks skip it."""

    times: pd.Index
    #: Where the table states them.
    lengths: pd.TimedeltaIndex | None = None
    zone: str = ""
    #: Whether the table gives the ends of its periods.
    from_ends: bool = False


@dataclass(frozen=True, eq=False)
class _Local:
    """Times as the clock shows them."""

    days: pd.Series
    seconds: pd.Series
    zones: pd.Series
    #: The length of a period, where they are numbered.
    period: pd.Timedelta | None = None
    is_end: bool = False

    @property
    def times(self) -> pd.DatetimeIndex:
        """The date with the time of day."""
        return pd.DatetimeIndex(self.days + pd.to_timedelta(self.seconds, "s"))


def read_starts(sheet: Sheet, found: TimeColumns, options: TimeOptions) -> Starts:
    """Combine the time columns. Of several that say the same, one with a zone counts."""
    columns = sorted(found.columns, key=lambda x: (not _has_zone(x), bool(x.is_end)))
    dated = [x for x in columns if x.moments and x.moments.has_date]
    clocks = [x for x in columns if x.moments and x.moments.has_clock and x not in dated]
    counters = [x for x in columns if x.numbers is not None]
    if not dated and not {"year", "month", "day"} <= set(found.parts):
        return _without_dates(sheet, found, clocks, counters, options)
    # A spreadsheet stores dates as midnights.
    timed = [x for x in dated if x.ends or (x.moments and (x.moments.seconds > 0).any())]
    main = next(iter([*timed, *clocks, *counters, *dated]), None)
    end = None if main is None else main.ends or _end_beside(main, [*timed, *clocks])
    date = main if main in dated else next(iter(dated), None)
    dayfirst = bool(options.dayfirst)
    if date and date.moments:
        if options.dayfirst is None:
            dayfirst = is_day_first(sheet, date.moments, end)
        days = read_dates(sheet, date.moments, dayfirst)
    else:
        days = _days_from_parts(sheet, found.parts)
    if main in counters:
        local = _numbered(sheet, days, counters, found.parts.get("minute"), options)
    else:
        local = _by_clock(sheet, days, main, has_end=end is not None)
    stated_zones = [local.zones, end.zones if end else None, found.zones]
    zones = next((x for x in stated_zones if x is not None and (x != "").any()), local.zones)
    local = replace(local, zones=zones)
    lengths = _lengths(sheet, local, end, dayfirst) if end else None
    heading_zone = next((x.zone for x in (main, date) if x and x.zone), "")
    starts = _in_utc(sheet, local, options.timezone or heading_zone, options)
    if local.period is not None:
        lengths = pd.TimedeltaIndex([local.period] * len(days))
    return replace(starts, lengths=lengths)


def usual_step(times: pd.Index) -> pd.Timedelta | None:
    """Return the commonest distance between times, and of equally common ones the shortest."""
    distances = times.dropna().unique().sort_values().to_series().diff().dropna()
    return distances.mode().min() if len(distances) else None


def _has_zone(column: TimeColumn) -> bool:
    return bool(column.zone or (column.moments and (column.moments.zones != "").any()))


def _end_beside(start: TimeColumn, others: list[TimeColumn]) -> Moments | None:
    ends = (x for x in others if x.is_end and x.zone == start.zone and not start.is_end)
    return next((x.moments for x in ends), None)


def _without_dates(
    sheet: Sheet,
    found: TimeColumns,
    clocks: list[TimeColumn],
    counters: list[TimeColumn],
    options: TimeOptions,
) -> Starts:
    """Return step numbers, for a table of numbered rows or of the times of one day."""
    if options.timezone:
        raise ValueError(f"{sheet.name} has no dates, so timezone= has no effect. Leave it out.")
    numbers = [*(pd.Series(x.numbers) for x in counters), *found.parts.values()]
    if not found.headings:
        return Starts(pd.RangeIndex(len(sheet.cells)))
    if clocks and clocks[0].moments and not found.parts:
        since_midnight = pd.TimedeltaIndex(pd.to_timedelta(clocks[0].moments.seconds, "s"))
        step = usual_step(since_midnight) or options.step or HOUR
        if not (since_midnight % step).any():
            lengths = pd.TimedeltaIndex([step] * len(since_midnight))
            return Starts(pd.Index(since_midnight // step), lengths)
    elif len(numbers) == 1:
        return Starts(pd.Index(numbers[0].tolist()))
    raise ValueError(
        f"The columns {listing(found.headings)} of {sheet.name} do not give a date with a time. "
        "Add the date, or number the rows in one column."
    )


def _days_from_parts(sheet: Sheet, parts: dict[str, pd.Series]) -> pd.Series:
    days = pd.to_datetime({x: parts[x] for x in ("year", "month", "day")}, errors="coerce")
    for row in days.index[days.isna()]:
        raise ValueError(f"{sheet.name}, row {row}: its year, month and day are no date.")
    return days


def _by_clock(sheet: Sheet, days: pd.Series, column: TimeColumn | None, has_end: bool) -> _Local:
    if column is None or column.moments is None:
        return _Local(days, pd.Series(0.0, days.index), pd.Series("", days.index))
    seconds = column.moments.seconds.fillna(0)
    # Days that run from 01:00 to 24:00 are labelled by the ends of their periods.
    is_end = column.is_end or (seconds.max() == DAY and seconds.min() > 0)
    local = _Local(days, seconds, column.moments.zones, is_end=bool(is_end and not has_end))
    first, last = local.times.min(), local.times.max()
    fills_days = last == last.normalize() and first - first.normalize() == usual_step(local.times)
    if fills_days and column.is_end is None and not is_end and not has_end:
        sheet.notices.append(
            f"The times of {sheet.name} run from {first:%H:%M} to midnight, and were read as "
            f"starts. If each is the end of its period, say columns={{{column.heading!r}: 'end'}}."
        )
    return local


def _numbered(
    sheet: Sheet,
    days: pd.Series,
    counters: list[TimeColumn],
    minutes: pd.Series | None,
    options: TimeOptions,
) -> _Local:
    """Return the starts of numbered hours, of periods of a day, or of periods of an hour."""
    first = next((x for x in counters if x.counts_hours), counters[0])
    numbers = pd.Series(first.numbers)
    within = next((x.numbers for x in counters if first.counts_hours and not x.counts_hours), None)
    period = HOUR if first.counts_hours else _period_length(sheet, first, options)
    is_end = bool(numbers.min() > 0 and (first.is_end or numbers.max() >= 24))
    counts_from_one = is_end or (numbers.min() > 0 and not first.counts_hours)
    seconds = (numbers - counts_from_one) * period.total_seconds()
    if minutes is not None:
        return _Local(days, seconds + 60 * minutes, pd.Series("", days.index))
    if within is not None:
        period = options.step or HOUR / (within.max() - within.min() + 1)
        seconds += (within - min(within.min(), 1)) * period.total_seconds()
    if seconds.max() >= DAY + 3600:
        sheet.refuse_cell(numbers.idxmax(), first.heading, "a period of one day")
    return _Local(days, seconds, pd.Series("", days.index), period)


def _period_length(sheet: Sheet, column: TimeColumn, options: TimeOptions) -> pd.Timedelta:
    if options.step:
        return options.step
    numbers = pd.Series(column.numbers)
    count = numbers.max() + (numbers.min() == 0)
    for minutes in _PERIODS:
        if count * minutes in (23 * 60, 24 * 60, 25 * 60):
            return pd.Timedelta(minutes=minutes)
    raise ValueError(
        f"{sheet.name}: the {count} periods in {column.heading!r} do not fill a day, so each could "
        "be an hour, a half or a quarter. Say which with step='1h', step='30min' or step='15min'."
    )


def _lengths(sheet: Sheet, start: _Local, end: Moments, dayfirst: bool) -> pd.TimedeltaIndex:
    """Return how far the clock moves from the start of each row to its end."""
    if not end.has_date:
        return pd.TimedeltaIndex(pd.to_timedelta((end.seconds - start.seconds) % DAY, "s"))
    days = read_dates(sheet, end, dayfirst)
    return _Local(days, end.seconds.fillna(0), end.zones).times - start.times


def _in_utc(sheet: Sheet, local: _Local, zone: str, options: TimeOptions) -> Starts:
    """Follow the zone of each row, or else the one of all rows, or else leave the times local."""
    stated = set(local.zones) - {""}
    for name in (x for x in stated if zone_named(x) is None):
        raise ValueError(
            f"{sheet.name} has the unknown time zone {name!r}. Ignore its column, and give one "
            "such as timezone='Europe/Paris'."
        )
    step = options.step or usual_step(local.times) or HOUR
    is_marked = (local.zones != "").to_numpy()
    candidates = [_utc_starts(local, x, step) for x in zones_for_all_rows(zone)]
    candidates = candidates or [_utc_starts(local, None, step)]
    if is_marked.any() and not is_marked.all() and not zone:
        raise ValueError(
            f"{sheet.name}, row {local.zones.index[~is_marked][0]}: this time has no zone, though "
            "others have. Give it one, such as timezone='Europe/Paris'."
        )
    # A file that is headed "CET" may keep to winter time all year.
    times = min(candidates, key=lambda x: _irregularity(x, step))
    return Starts(times, zone=", ".join(sorted(stated)) or zone, from_ends=local.is_end)


def _utc_starts(local: _Local, zone: tzinfo | None, step: pd.Timedelta) -> pd.DatetimeIndex:
    def convert(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        converted = pd.Series(times if zone is None else to_utc(times, zone))
        for name in set(local.zones) - {""}:
            own = (local.zones == name).to_numpy()
            converted[own] = to_utc(times[own], zone_named(name))  # type: ignore[arg-type]
        return pd.DatetimeIndex(converted)

    times = local.times
    if local.is_end:
        # Around a clock change, publishers label the ends in either way.
        readings = [convert(times - step), convert(times) - step]
    elif local.period is not None and zone is not None:
        # Periods are counted from midnight, or else follow the clock.
        midnights = pd.DatetimeIndex(local.days).tz_localize(zone, nonexistent="shift_forward")
        elapsed = midnights.tz_convert(None) + pd.to_timedelta(local.seconds.to_numpy(), "s")
        readings = [convert(times), elapsed, convert(times + local.period) - local.period]
    else:
        return convert(times)
    return min(readings, key=lambda x: _irregularity(x, local.period or step))


def _irregularity(times: pd.DatetimeIndex, step: pd.Timedelta) -> int:
    """Count the rows that do not follow the one before by one step."""
    return int(np.sum(times.sort_values().to_series().diff() != step))
