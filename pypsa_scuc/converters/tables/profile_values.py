"""From the columns of a table to each load's demand and each generator's availability."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.assembly import set_series
from pypsa_scuc.converters.tables.profile_headings import AREA, LOAD_FACTOR, Target
from pypsa_scuc.converters.tables.sheet import Sheet
from pypsa_scuc.converters.tables.text import MEGAWATTS, SHARES
from pypsa_scuc.messages import listing, refuse

Targets = dict[Hashable, Target]
#: What an area's total may differ from the sum of its parts, and a profile exceed the nameplate.
_ROUNDING = 0.01
#: MW. If a larger unit never has more than 1 available, its column is likely per unit.
_LARGE_UNIT = 10


def in_megawatts(
    n: pypsa.Network, sheet: Sheet, targets: Targets, values: pd.DataFrame, hours: Floats
) -> pd.DataFrame:
    """Convert each column from its unit. The load factor stays a share."""
    named = pd.Index([target[:2] for target in targets.values()], tupleize_cols=False)
    refuse(named[named.duplicated()], f"{sheet.name} has two columns for", "Keep one.")
    converted = {}
    for heading, target in targets.items():
        is_factor = target.kind == LOAD_FACTOR
        unit = "pu" if sheet.has_percents(heading) else target.unit or ("pu" if is_factor else "mw")
        if unit in SHARES:
            factor: float | Floats = SHARES[unit] * (1 if is_factor else _nominal(n, target))
        else:
            factor = np.nan if is_factor else MEGAWATTS.get(unit.removesuffix("h"), np.nan)
            factor = factor / (hours if unit.endswith("h") else 1)
        if np.isnan(factor).any():
            raise ValueError(f"{sheet.name}: the column {heading!r} is no power or energy.")
        converted[heading] = values[heading].to_numpy() * factor
    return pd.DataFrame(converted)


def demand(n: pypsa.Network, sheet: Sheet, targets: Targets, power: pd.DataFrame) -> pd.DataFrame:
    """Return the MW of the loads that the table sets: by name, by area, and then by the factor."""
    loads = n.components["Load"].static
    present = n.get_switchable_as_dense("Load", "p_set").to_numpy(float)
    values = np.broadcast_to(present, (len(power), len(loads))).copy()
    is_demand = _is_demand(loads)
    is_set = np.zeros(len(loads), bool)
    for heading, target in targets.items():
        if target.kind == "Load":
            values[:, loads.index.get_loc(target.name)] = power[heading]
            is_set[loads.index.get_loc(target.name)] = True
    areas = [(heading, x) for heading, x in targets.items() if x.kind == AREA]
    for heading, area in sorted(areas, key=lambda x: len(x[1].buses)):
        members = is_demand & (loads.bus.isin(area.buses) & loads.active).to_numpy()
        rest = power[heading].to_numpy() - values[:, members & is_set].sum(1)
        free = members & ~is_set
        if members.any() and not free.any():
            if (np.abs(rest) > _ROUNDING * np.abs(power[heading])).any():
                sheet.notices.append(
                    f"{heading!r} is not the sum of its parts, which count instead."
                )
            continue
        values[:, free] *= _scale(sheet, heading, rest, values[:, free].sum(1))[:, None]
        is_set |= free
    for heading in (x for x, target in targets.items() if target.kind == LOAD_FACTOR):
        is_demand = is_demand | (loads.sign > 0).to_numpy()
        values[:, is_demand & ~is_set] *= power[[heading]].to_numpy()
        is_set |= is_demand
        if power[heading].max() > 10:
            sheet.notices.append(
                f"The load_factor reaches {power[heading].max():g}. If that is in percent or MW, "
                "head the column 'load_factor [%]' or 'total load'."
            )
    return pd.DataFrame(values[:, is_set], columns=loads.index[is_set])


def availability(
    n: pypsa.Network, sheet: Sheet, targets: Targets, power: pd.DataFrame
) -> pd.DataFrame:
    """Return `p_max_pu` of the generators that the table names."""
    own = {heading: x for heading, x in targets.items() if x.kind == "Generator"}
    available = power[list(own)].set_axis([x.name for x in own.values()], axis=1)
    units = n.components["Generator"].static.loc[available.columns]
    refuse(
        units.index[~units.p_nom.between(0, np.inf, "neither")],
        "A profile needs a finite p_nom above 0",
        "Set it.",
    )
    peak = available.max()
    if (is_above := peak > (1 + _ROUNDING) * units.p_nom * units.p_max_pu.clip(lower=1)).any():
        name = is_above.idxmax()
        sheet.notices.append(
            f"The profiles of {listing(units.index[is_above])} exceed their nameplate: "
            f"{peak[name]:g} MW for a p_nom of {units.p_nom[name]:g} MW. Raise p_nom first, or "
            f"state the unit in the heading, as in '{name} [kW]'."
        )
    has_unit = [bool(x.unit) for x in own.values()]
    is_fraction = (peak > 0) & (peak <= 1) & (units.p_nom > _LARGE_UNIT) & ~np.array(has_unit, bool)
    if is_fraction.any():
        sheet.notices.append(
            f"The profiles of {listing(units.index[is_fraction])} were read as MW, and never "
            f"exceed 1. If they are per unit, head them like '{is_fraction.idxmax()} [pu]'."
        )
    return available / units.p_nom


def write(n: pypsa.Network, loads: pd.DataFrame, available: pd.DataFrame) -> None:
    """Put the series on a network that has the table's snapshots."""
    units = n.components["Generator"].static.loc[available.columns]
    available = available.set_axis(n.snapshots)
    set_series(n, "Load", "p_set", loads.set_axis(n.snapshots))
    set_series(n, "Generator", "p_max_pu", available)
    # A unit with fixed output follows its profile, and a minimum gives way to it.
    fixed = units.p_min_pu == units.p_max_pu
    running = ~units.committable & (available < units.p_min_pu).any()
    least = available.clip(upper=units.p_min_pu.mask(fixed, np.inf), axis=1)
    set_series(n, "Generator", "p_min_pu", least.loc[:, fixed | running])


def _is_demand(loads: pd.DataFrame) -> np.ndarray:
    """Tell which loads are customers, and no losses, exchanges or supplies."""
    source = loads.get("source_table", pd.Series("", loads.index))
    return (
        ~source.isin(["shunt", "dcline", "boundary_line", "battery"]) & (loads.sign < 0)
    ).to_numpy()


def _nominal(n: pypsa.Network, target: Target) -> float:
    """Return the MW that a share refers to."""
    if target.kind == "Generator":
        return n.components["Generator"].static.p_nom[target.name]
    loads = n.components["Load"].static
    if target.kind == "Load":
        return loads.p_set[target.name]
    return loads.p_set[_is_demand(loads) & loads.bus.isin(target.buses) & loads.active].sum()


def _scale(sheet: Sheet, heading: Hashable, wanted: Floats, present: Floats) -> Floats:
    if ((present <= 0) & (wanted != 0)).any():
        raise ValueError(
            f"{sheet.name}: {heading!r} is spread over the loads there by their present demand, "
            "and they have none. Give each load its p_set first."
        )
    if (wanted < 0).any():
        sheet.notices.append(f"{heading!r} is less than its parts, so other loads are negative.")
    return wanted / np.where(present > 0, present, 1)
