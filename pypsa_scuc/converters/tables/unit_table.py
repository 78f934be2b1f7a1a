"""Reading a table with a row for each unit."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.converters.tables import unit_headings
from pypsa_scuc.converters.tables.lookup import Lookup
from pypsa_scuc.converters.tables.resizing import IN_HOURS
from pypsa_scuc.converters.tables.sheet import Options, Sheet, Table
from pypsa_scuc.converters.tables.text import fold, split_heading
from pypsa_scuc.converters.tables.unit_headings import KEYS, TIMES, UNIT_COLUMNS, Quantity
from pypsa_scuc.messages import listing, nearest, refuse

#: A larger share of `p_nom` limits nothing, and was likely meant in MW.
_LARGEST_SHARE = 1.5


@dataclass(eq=False)
class UnitTable:
    """The given values by generator and attribute, in PyPSA's units."""

    given: pd.DataFrame
    notices: list[str] = field(default_factory=list)
    account: dict[str, object] = field(default_factory=dict)


def read_unit_table(n: pypsa.Network, table: Table, options: Options) -> UnitTable:
    """Read and convert a table, and leave the network as it is."""
    lookup = Lookup(n, ("Generator",))

    def is_heading(cell: object) -> bool:
        return fold(cell) in KEYS or unit_headings.quantity(cell) is not None

    sheet = Sheet(table, is_heading, lookup.names, options)
    quantities = _quantities(sheet)
    names = _names(sheet, lookup)
    values = sheet.numbers(list(quantities)).set_axis(names)
    step = float(n.snapshot_weightings.stores.median())
    given = pd.DataFrame(index=names)
    in_hours: dict[str, dict[str, float]] = {}
    # The others may be shares of the new p_nom.
    for heading in sorted(quantities, key=lambda x: quantities[x].attrs != ("p_nom",)):
        attrs, unit = quantities[heading]
        unit = _unit_of_cells(sheet, heading, attrs[0], unit)
        p_nom = n.components["Generator"].static.p_nom[names]
        p_nom = given.get("p_nom", p_nom).fillna(p_nom)
        for attr in attrs:
            refuse([attr] * (attr in given), f"{sheet.name} has two columns for", "Keep one.")
            own = unit_headings.converted(attr, values[heading], unit, p_nom, step)
            if own is None:
                raise ValueError(f"{sheet.name}: the unit of {heading!r} does not fit {attr}.")
            # 0 MW of a unit without capacity is 0 per unit.
            given[attr] = own.mask(values[heading] == 0, 0.0)
            hours = unit_headings.in_hours(attr, values[heading], unit)
            in_hours |= {} if hours is None else {attr: hours.dropna().to_dict()}
            _note_odd_size(sheet, heading, attr, values[heading], unit)
    _check(given)
    is_active = n.components["Generator"].static.active[names]
    if "active" not in given and not is_active.all():
        stopped = listing(names[~is_active])
        sheet.notices.append(f"{stopped} stay out of service. A column 'active' can change that.")
    used = {str(heading): " and ".join(x.attrs) for heading, x in quantities.items()}
    account = {"source": sheet.name, "units": len(names), "columns": used, "ignored": sheet.ignored}
    account |= {"step in hours": [step], IN_HOURS: in_hours}
    return UnitTable(given, sheet.notices, account)


def _quantities(sheet: Sheet) -> dict[Hashable, Quantity]:
    found = {}
    for heading in sheet.cells:
        if quantity := unit_headings.quantity(heading):
            found[heading] = quantity
        elif fold(heading) in unit_headings.DESCRIPTIONS:
            sheet.ignored.append(str(heading))
        elif fold(heading) not in KEYS:
            hint = nearest(heading, ["name", "index", *UNIT_COLUMNS])
            sheet.leave_out(heading, f"{sheet.name} has the unknown column {heading!r}.{hint}")
    return found


def _names(sheet: Sheet, lookup: Lookup) -> pd.Index:
    """Return the generator of each row."""
    headings = {fold(x): x for x in sheet.cells}
    keys = [x for x in KEYS if x in headings]
    if not keys:
        raise ValueError(
            f"{sheet.name} needs a column 'name' or 'index' that says which unit a row is. "
            "Name it with columns={'HEADING': 'name'}."
        )
    sheet.ignored += [str(headings[x]) for x in keys[1:] if x]
    names = []
    unknown = []
    for row, cell in sheet.cells[headings[keys[0]]].items():
        where = f"{sheet.name}, row {row},"
        asset = lookup.find(cell, where, by_index=keys[0] == "index")
        if asset is None:
            unknown.append((cell, where))
        else:
            names.append(asset[1])
    if unknown:
        others = [cell for cell, _ in unknown[1:]]
        more = f" Nor does it have {listing(others, 20)}." if others else ""
        raise ValueError(lookup.unknown(*unknown[0]) + more)
    found = pd.Index(names)
    refuse(found[found.duplicated()], f"{sheet.name} has two rows for", "Keep one.")
    return found


def _unit_of_cells(sheet: Sheet, heading: Hashable, attr: str, unit: str | None) -> str:
    """Return the unit of a column."""
    if sheet.has_percents(heading):
        return "/".join(["pu", *(unit or "").split("/")[1:]])
    if unit is None:
        choices = "hours or snapshots" if attr in TIMES else "MW a minute, MW an hour or per unit"
        example = f"{heading} [{'h' if attr in TIMES else 'MW/h'}]"
        raise ValueError(
            f"{sheet.name}: {heading!r} could be in {choices}. State its unit, as in "
            f"columns={{{heading!r}: {example!r}}}.{nearest(heading, UNIT_COLUMNS)}"
        )
    return unit


def _note_odd_size(
    sheet: Sheet, heading: Hashable, attr: str, values: pd.Series, unit: str
) -> None:
    """Warn where a heading states no unit, and the values do not look like the one assumed."""
    largest = values[np.isfinite(values)].max()
    looks_per_unit = unit == "mw" and not split_heading(heading).unit and 0 < largest <= 1
    looks_like_mw = not unit and largest > _LARGEST_SHARE
    if unit_headings.is_per_unit(attr) and (looks_per_unit or looks_like_mw):
        read, other = ("MW", "pu") if unit else ("per unit of p_nom", "MW")
        sheet.notices.append(
            f"{heading!r} was read as {read}, yet has up to {largest:g}. If that is in {other}, "
            f"say so with columns={{{heading!r}: '{attr} [{other}]'}}."
        )


def _check(given: pd.DataFrame) -> None:
    for attr in given.columns.intersection(TIMES):
        refuse(
            given.index[(given[attr] % 1 > 0) | (given[attr] < 0) | np.isinf(given[attr])],
            f"{attr} is not a whole number of snapshots for",
            f"Round it, or head the column '{attr} [h]'.",
        )
    remedies = {
        "p_min_pu": "It is per unit of p_nom. For MW, head the column 'Pmin [MW]'.",
        **dict.fromkeys(("committable", "active"), "It is true or false."),
    }
    for attr in given.columns.intersection(list(remedies)):
        refuse(given.index[given[attr] > 1], f"{attr} is above 1 for", remedies[attr])
