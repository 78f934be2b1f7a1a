"""How long each row of a table lasts. Gaps and repeats show here."""

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.tables.sheet import Sheet
from pypsa_scuc.converters.tables.times import HOUR, Starts, TimeOptions, usual_step
from pypsa_scuc.messages import listing, refuse

_CLOCK_CHANGE = "If the clock changed there, name its zone, as in timezone='Europe/Paris'."


def hours_of(sheet: Sheet, starts: Starts, options: TimeOptions) -> Floats | None:
    """Return the hours of rows that are in order, or None if the table does not say."""
    times = starts.times
    is_dated = isinstance(times, pd.DatetimeIndex)
    advice = f" {_CLOCK_CHANGE}" * (is_dated and not starts.zone)
    refuse(
        times[times.duplicated()].unique(),
        f"{sheet.name} repeats the times",
        f"Keep one row for each.{advice}",
    )
    stated = None if starts.lengths is None else (starts.lengths / HOUR).to_numpy()
    apart = np.r_[(np.diff(times) / HOUR).astype(float) if is_dated else [], np.inf]
    if options.step is not None:
        step = options.step / HOUR
        found = min(step if stated is None else np.median(stated), apart.min())
        if not np.isclose(found, step):
            raise ValueError(
                f"The rows of {sheet.name} last {found:g} h, and not {step:g} h. Leave step= out."
            )
        stated = np.full(len(times), step)
    if not is_dated:
        distances = np.diff(times)
        if len(missing := times[:-1][distances > min(distances, default=0)]):
            missing = missing + distances.min()
            sheet.notices.append(
                f"{sheet.name} has no row for {listing(missing, 4)}. Add the rows."
            )
        return stated
    if stated is None and len(times) == 1:
        return None
    hours = _from_distances(times, apart) if stated is None else _from_lengths(times, stated, apart)
    is_before_gap = hours[:-1] < apart[:-1] - 1e-9
    if is_before_gap.any():
        missing = (times + pd.to_timedelta(hours, "h").round("s"))[:-1][is_before_gap]
        sheet.notices.append(
            f"{sheet.name} has no row for {listing(missing, 4)}{' UTC' * bool(starts.zone)}, so "
            f"{(apart - hours)[:-1].sum():,.4g} h are left out. Add the rows.{advice}"
        )
    elif stated is None and np.ptp(hours) > 1e-9:
        change = times[1:][np.abs(np.diff(hours)) > 1e-9][0]
        sheet.notices.append(
            f"The times of {sheet.name} are unevenly spaced from {change} on, and each row lasts "
            "until the next. If rows are missing instead, give their length, as in step='1h'."
        )
    return hours


def _from_distances(times: pd.Index, apart: Floats) -> Floats:
    """Let each row last until the next, except before a single gap in even steps."""
    hours = np.r_[apart[:-1], apart[-2]]
    step = usual_step(times) / HOUR
    is_long = apart[:-1] > step
    is_alone = ~np.r_[False, is_long[:-1]] & ~np.r_[is_long[1:], False]
    is_even = np.isclose(apart[:-1], step).mean() > 0.5
    # Months differ in length, and have no gaps.
    is_gap = is_long & is_alone & is_even & (step < 28 * 24)
    hours[np.r_[is_gap, is_gap[-1]]] = step
    return hours


def _from_lengths(times: pd.Index, stated: Floats, apart: Floats) -> Floats:
    """Mend the lengths that a clock change distorts, and ends that are written as 00:59."""
    usual = pd.Series(stated).mode().min()
    is_distorted = (stated <= 0) | (stated > apart)
    is_distorted |= np.isclose(stated, usual + 1) & (times.hour < 3) & (times.day_of_week == 6)
    hours = np.where(is_distorted, np.minimum(usual if usual > 0 else 24, apart), stated)
    whole = np.ceil(hours * 12 - 1e-9) / 12
    return np.where((whole - hours < 1.01 / 60) & (whole <= apart), whole, hours)
