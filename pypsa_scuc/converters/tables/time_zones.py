"""Time zones as operators write them, and local times in UTC."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

#: Hours ahead of UTC.
_OFFSETS = {
    "UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10,
}  # fmt: skip
#: Names for a clock that changes in summer.
_CLOCKS = {
    "Europe/Berlin": ("CET/CEST", "MEZ/MESZ"),
    "Europe/Helsinki": ("EET/EEST",),
    "Europe/Lisbon": ("WET/WEST",),
    "Europe/London": ("GMT/BST",),
    "America/New_York": ("EST/EDT", "EPT", "ET"),
    "America/Chicago": ("CST/CDT", "CPT", "CT"),
    "America/Denver": ("MST/MDT", "MPT", "MT"),
    "America/Los_Angeles": ("PST/PDT", "PPT", "PT"),
}
_CLOCK_OF = {name: clock for clock, names in _CLOCKS.items() for name in names}
_OFFSET = r"(?:UTC|GMT)? ?([-+−]) ?(\d\d?)(?::?(\d\d))?"
#: Matches a zone's name in upper-case text.
NAME = "|".join(
    [
        r"(?:UTC|GMT) ?[-+−] ?\d\d?(?::?\d\d)?",
        r"(?:EUROPE|AMERICA|US|CANADA|ASIA|AUSTRALIA|AFRICA)/[A-Z]+(?:[ _](?:YORK|ANGELES))?",
        *(x.replace("/", "[/ ]") for x in sorted([*_CLOCK_OF, *_OFFSETS], key=len, reverse=True)),
    ]
)


@cache
def zone_named(name: str) -> tzinfo | None:
    """Return the zone that an abbreviation, an offset or a name such as Europe/Paris means."""
    name = name.strip("()[] ").upper()
    if found := re.fullmatch(_OFFSET, name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        is_possible = offset <= timedelta(hours=14)
        return timezone(offset if found[1] == "+" else -offset) if is_possible else None
    if name in _OFFSETS:
        return timezone(timedelta(hours=_OFFSETS[name])) if _OFFSETS[name] else UTC
    name = _CLOCK_OF.get(name.replace(" ", "/"), name)
    key = _regions().get(name.upper().replace(" ", "_")) if "/" in name else None
    return ZoneInfo(key) if key else None


def zones_for_all_rows(name: str) -> list[tzinfo]:
    """Return what a zone that is stated once may mean, the likeliest first.

    In Europe "CET" commonly stands for the clock, summer time included.
    """
    name = name.strip().upper()
    names = [x for x in _CLOCK_OF if name in ("CET", "MEZ", "EET", "WET") and x.startswith(name)]
    return [zone for x in (*names, name) if (zone := zone_named(x))]


def to_utc(local: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Return times in UTC, NaT where the clock skips them. A repeated time is summer time first."""
    runs_backwards = np.sign(np.diff(local.asi8)).sum() < 0
    is_first = ~local.duplicated("last" if runs_backwards else "first")
    return local.tz_localize(zone, ambiguous=is_first, nonexistent="NaT").tz_convert(None)


@cache
def _regions() -> dict[str, str]:
    return {x.upper(): x for x in available_timezones()}
