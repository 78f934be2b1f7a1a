"""Lines, interfaces and contingencies, as UnitCommitment.jl's DC network has them."""

from collections.abc import Collection, Iterator

import numpy as np

from pypsa_scuc.arrays import Floats, times
from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.records import Record
from pypsa_scuc.converters.ucjl.units import refuse_candidate
from pypsa_scuc.grid.interfaces import interface_attrs
from pypsa_scuc.messages import listing, warn

_PENALTY = "Flow limit penalty ($/MW)"
#: Without effect on a DC flow, or on a branch that is built.
_IDLE = (
    "Reactance (ohms)", "Shunt conductance (p.u.)", "Shunt susceptance (p.u.)",
    "Max number of parallel circuits",
)  # fmt: skip
Lines = dict[str, Attrs]


def penalty(record: Record, key: str, default: float, hours: float) -> Floats:
    """Return a price per MWh, or NaN where a negative one makes the limit hard."""
    given = record.series(key, default)
    return np.where(given < 0, np.nan, given / hours)


def lines(
    case: Record, hours: float, base: float, buses: Collection[str]
) -> tuple[Lines, list[tuple[str, Attrs]]]:
    """Return the lines, and an interface for each limit on an angle that can bind."""
    found: Lines = {}
    angle_limits = []
    transformers = []
    for name, line in case.records("Transmission lines", {}):
        susceptance = line.number("Susceptance (S)")
        if not susceptance:
            raise line.error("Susceptance (S)", "must not be 0")
        found[name] = _line(line, "MW", hours, buses) | {"x": 1 / susceptance}
    for name, branch in case.records("Branches", {}):
        r, x = branch.number("Resistance (p.u.)", 0), branch.number("Reactance (p.u.)")
        if not x or name in found:
            raise branch.error("Reactance (p.u.)", "must not be 0, and be given once")
        susceptance = base * x / (r**2 + x**2)
        attrs = found[name] = _line(branch, "MVA", hours, buses) | {"x": 1 / susceptance}
        if (branch.number("Tap ratio (p.u.)", 1), branch.number("Phase shift (rad)", 0)) != (1, 0):
            transformers.append(name)
        least = branch.number("Angle difference min (rad)", -np.inf)
        most = branch.number("Angle difference max (rad)", np.inf)
        lower, upper = sorted([least * susceptance, most * susceptance])
        rating = times(attrs["s_max_pu"], attrs["s_nom"]).max()
        if lower > -rating or upper < rating:
            limits = interface_attrs({("Line", name): 1.0}) | {"lower": lower, "upper": upper}
            angle_limits.append((f"{name} angle", limits))
    if transformers:
        warn(
            f"The tap ratios and phase shifts of {listing(transformers)} are left out, as in "
            "UnitCommitment.jl's DC network."
        )
    return found, angle_limits


def _line(line: Record, unit: str, hours: float, buses: Collection[str]) -> Attrs:
    line.skip(*_IDLE)
    refuse_candidate(line)
    keys = (f"{x} flow limit ({unit})" for x in ("Normal", "Emergency"))
    limits = np.array(np.broadcast_arrays(*(line.series(x, np.inf, least=0) for x in keys)))
    rated = limits[np.isfinite(limits) & (limits > 0)]
    s_nom = rated[0] if len(rated) else np.inf
    normal, emergency = limits / s_nom if len(rated) else (limits > 0).astype(float)
    return {
        "bus0": line.one("Source bus", buses),
        "bus1": line.one("Target bus", buses),
        "s_nom": s_nom,
        "s_max_pu": normal,
        "s_max_pu_emergency": emergency,
        "overload_cost": penalty(line, _PENALTY, 5000, hours),
    }


def interfaces(case: Record, hours: float, known: Lines) -> Iterator[tuple[str, Attrs]]:
    """Yield the interfaces that have a branch. Their limits hold without an outage only."""
    for name, interface in case.records("Interfaces", {}):
        members = Record(interface.name, interface.get("Branches", {}), case.drop)
        for line in set(members.content) - set(known):
            raise interface.error("Branches", f"names {line!r}, which does not exist")
        attrs = interface_attrs({("Line", x): members.number(x) for x in members.content})
        attrs["upper"] = interface.series("Net flow upper limit (MW)", np.inf)
        attrs["lower"] = interface.series("Net flow lower limit (MW)", -np.inf)
        attrs["overload_cost"] = penalty(interface, _PENALTY, 5000, hours)
        if members.content:
            yield name, attrs


def outages(case: Record, known: Lines) -> dict[str, list[list[str]]]:
    """Return the lines that fail together in each contingency."""
    found = {}
    for name, contingency in case.records("Contingencies", {}):
        for key in ("Affected generators", "Affected units"):
            if contingency.get(key, []):
                contingency.refuse(
                    key,
                    "cannot be modelled, as the format has no response to a lost unit. Name the "
                    "unit in Security(mode='corrective', outages=...) instead.",
                )
        keys = ("Affected lines", "Affected branches")
        if lost := [x for key in keys for x in contingency.names(key, known, [])]:
            found[name] = [["Line", x] for x in lost]
    return found
