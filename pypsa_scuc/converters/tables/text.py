"""The text of cells and headings: names, numbers and physical units."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

#: What publishers write for a missing value.
MISSING = ("", "nan", "n/a", "#n/a", "na", "n/e", "nd", "null", "none", "-")
MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
SHARES = {"pu": 1.0, "%": 0.01}
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_BRACKETED = re.compile(r"[\[(]\s*(?:in )?([^\[\]()]*?)\s*[\])]")
_CURRENCY = r"[$€£¥]|eur|euro|euros|usd|gbp|chf|cad|aud|dkk|nok|sek|pln|czk"
_SPELLINGS = {
    rf"(?<![a-z])(k?) ?(?:{_CURRENCY})(?![a-z])": r"\1$",
    r"\bper[ -]unit\b|\bp\.u\.?": "pu",
    r"\b(hours?|hrs?)\b": "h",
    r"\b(minutes?|mins)\b": "min",
    r"\bpercent\b": "%",
    r"\s*(/|\bper\b)\s*": "/",
}
_UNIT = re.compile(r"([kmg]?wh?|k?\$|%|pu|h|min)(/([kmg]?wh?|h|min|start))?")
#: After a unit, such text changes what the numbers mean.
_SCALE = re.compile(
    r"^/|\bper\b|%|(?<![a-z\d])([x×*] ?\d|\d+ ?[x×]\b|1?000+s?\b|10\^|1e\d|[kmgt]wh?\b)"
    r"|\b(tens|hundreds?|thousands?|millions?|times|scaled)\b"
)
#: As in "LoadKW".
_JOINED_UNIT = re.compile(r"(?<=[a-z]{3})(?=[kmg]wh?$)")


class Heading(NamedTuple):
    """The names that a heading may stand for, and its unit, such as "mw/min", or ""."""

    names: tuple[str, ...]
    unit: str


def fold(name: object) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    if isinstance(name, float) and name % 1 == 0:
        name = int(name)
    text = unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").replace("_", " ")
    return " ".join(text.casefold().split())


def is_empty(cell: object) -> bool:
    """Tell whether a cell holds nothing."""
    return not fold(cell) if isinstance(cell, str) else bool(pd.isna(cell))


def as_unit(text: object) -> str:
    """Return the one spelling of a unit, with "$" for any currency, or "" for other text."""
    unit = fold(text).strip("[]() ")
    for spelling, plain in _SPELLINGS.items():
        unit = re.sub(spelling, plain, unit)
    return unit if _UNIT.fullmatch(unit) else ""


def split_heading(heading: object) -> Heading:
    """Take the unit off a heading, such as "Load [MW] - Germany" or "Ramp Rate MW/Min"."""
    text = fold(heading)
    for found in _BRACKETED.finditer(text):
        if unit := as_unit(found[1]):
            before = text[: found.start()].strip(" -:,")
            after = text[found.end() :].strip(" -:,")
            if after and (whole := as_unit(f"{unit} {after}")):
                return Heading((before,), whole)
            if _SCALE.search(after):
                return Heading((text,), "")
            return Heading((f"{before} {after}".strip(), before), unit)
    words = _JOINED_UNIT.sub(" ", text).split()
    for count in range(min(3, len(words) - 1), 0, -1):
        if unit := as_unit(" ".join(words[-count:])):
            return Heading((" ".join(words[:-count]).removesuffix(" in").strip(" -:,/"),), unit)
    return Heading((text,), "")


def compact(cell: str) -> str:
    """Return the text of a number without spaces and apostrophes between its digits."""
    return re.sub(r"[\s'’]", "", fold(cell)).replace("−", "-")


def number(text: str, decimal: str) -> float | None:
    """Return the number that a `compact` text spells, NaN if it is missing, and else None."""
    if text in MISSING or text in _TRUTH:
        return _TRUTH.get(text, np.nan)
    group = re.escape("," if decimal == "." else ".")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*"
    found = re.fullmatch(rf"([-+]?)({whole})(?:{re.escape(decimal)}(\d*))?(e[-+]?\d+)?(%?)", text)
    if not found or not (found[2] or found[3]):
        return np.inf if text == "inf" else None
    sign, digits, decimals, exponent, percent = (x or "" for x in found.groups())
    value = float(f"{sign}0{re.sub(group, '', digits)}.{decimals or 0}{exponent}")
    return value / 100 if percent else value
