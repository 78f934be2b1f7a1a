"""The kinds of control. To add one, return its `ControlGroup` from `read_controls`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_scuc.arrays import Bools, Floats
from pypsa_scuc.grid.busbars import rest_of_buses
from pypsa_scuc.grid.controls import ControlGroup, Controls
from pypsa_scuc.grid.corrective_hours import HOURS, stored_energy, warn_of_hours
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.link_controls import link_controls
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outages import Outage
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.shedding import curtailment, shedding
from pypsa_scuc.grid.tables import Asset, Tables
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Security

RANGE = "ramp_limit_corrective"
#: Each overrides it on one side. All three may end in a contingency size, from 2 on.
_SIDED_RANGES = (f"{RANGE}_up", f"{RANGE}_down")
SHIFT_RANGE = "phase_shift_corrective"
RANGES = (RANGE, *_SIDED_RANGES)
#: The optional columns that are read here, by component. Each may be a series.
CONTROL_COLUMNS: dict[str, tuple[str, ...]] = {
    "Generator": RANGES,
    "Link": RANGES,
    "StorageUnit": (*RANGES, HOURS),
    "Store": (HOURS,),
    "Transformer": (SHIFT_RANGE,),
}
_RESPONSE_HOURS = 10 / 60


def read_controls(
    tables: Tables, grid: Grid, sectors: Sectors, security: Security, outages: Sequence[Outage]
) -> Controls:
    """Return what can move after an outage, and the assets that fail even if they cannot."""
    failing = {asset for outage in outages for asset in outage.others}
    # A bus does not balance by itself if the outage of its own supply is to be survived.
    is_free = sectors.follows_freely.copy()
    is_free[tables.bus_of("Generator")[_is_among(tables, failing, "Generator")]] = False
    groups = [
        _generators(tables, security, failing, is_free),
        _dispatch(tables, security, failing, "StorageUnit"),
        *link_controls(tables, grid, sectors, _links(tables, sectors, security, failing), outages),
        _phase_shifters(tables, grid, security),
        *shedding(tables, grid, security, is_free),
        curtailment(tables, security),
        rest_of_buses(grid, outages),
    ]
    if security.mode == "corrective":
        _refuse_uncovered(tables, groups, security.k)
    controls = Controls(grid, [_without_ports_at(x, is_free) for x in groups])
    if security.mode == "corrective":
        controls.stored_energy = stored_energy(tables, sectors, controls)
    return controls


def warn_of_idle_ranges(tables: Tables, controls: Controls, k: int) -> None:
    """Warn of the corrective ranges of storage, or outside the grid, that may mislead."""
    warn_of_hours(tables, Sectors(tables), controls)
    is_outside = ~controls.grid.is_electric
    if not is_outside.any():
        return
    generators = tables.static("Generator")
    has_range = ~np.isnan(_given_ranges(tables, "Generator", k)).all((0, 1, 2))
    follows = is_outside[tables.bus_of("Generator")] & ~is_load_shedding(generators)
    follows &= ~_is_among(tables, set(controls.names), "Generator")
    if (has_range & follows).any():
        warn(
            f"The {RANGE} of {listing(generators.index[has_range & follows])} has no effect: "
            "their bus is not electric, and follows its links freely. Set the links' ranges."
        )
    can_move = controls.ramps[0].any((0, 1))
    ports = (controls.injection(0) != 0).astype(float)
    is_alone = is_outside & (can_move @ ports == 1)
    is_link = np.array([c == "Link" for c, _ in controls.names], bool)
    if (is_stuck := is_link & can_move & (ports @ is_alone > 0)).any():
        warn(
            f"{listing(controls.names[i] for i in np.flatnonzero(is_stuck))} cannot use their "
            f"{RANGE}, since nothing else can move at one of their buses outside the grid. Add a "
            "store there, or give a range to another link."
        )


def _without_ports_at(group: ControlGroup, is_free: Bools) -> ControlGroup:
    return replace(group, ports=[(np.where(is_free[bus], -1, bus), mw) for bus, mw in group.ports])


def _is_among(tables: Tables, assets: set[Asset], c: str) -> Bools:
    return tables.static(c).index.isin([name for component, name in assets if component == c])


def _generators(
    tables: Tables, security: Security, failing: set[Asset], is_free: Bools
) -> ControlGroup:
    """Let all real generators move, by default as far as their ramp allows in ten minutes."""
    moves = ~is_load_shedding(tables.static("Generator")) & ~is_free[tables.bus_of("Generator")]
    group = _dispatch(tables, security, failing, "Generator", moves)
    if group.names.empty:
        return group
    own = tables.static("Generator").index.get_indexer(group.names)
    lowest = group.lowest if security.keep_min_output else np.minimum(group.lowest, 0)
    whole_range = np.maximum(group.highest - lowest, 1)
    hours = np.maximum(tables.weightings("stores"), _RESPONSE_HOURS)[:, None]

    hourly = np.array([tables.series("Generator", f"ramp_limit_{x}") for x in ("up", "down")])
    in_time = hourly[..., own] * _RESPONSE_HOURS / hours
    default = np.where(np.isnan(in_time), whole_range, in_time)
    given = _given_ranges(tables, "Generator", security.k)[..., own]
    (up, down), *larger = np.where(np.isnan(given), default, given)
    return replace(group, lowest=lowest, ramp_up=up, ramp_down=down, larger_ramps=larger)


def _links(
    tables: Tables, sectors: Sectors, security: Security, failing: set[Asset]
) -> ControlGroup:
    """Let the links that are plants go down to zero wherever generators may."""
    group = _dispatch(tables, security, failing, "Link")
    if security.keep_min_output:
        return group
    is_plant = sectors.is_plant("Link")[tables.static("Link").index.get_indexer(group.names)]
    return replace(
        group,
        lowest=np.where(is_plant, np.minimum(group.lowest, 0), group.lowest),
        highest=np.where(is_plant, np.maximum(group.highest, 0), group.highest),
    )


def _given_ranges(tables: Tables, c: str, k: int) -> Floats:
    """Return sizes by sides by snapshots by assets. What is unset comes from the size before."""
    by_size = [np.full((2, len(tables.snapshots), len(tables.static(c))), np.nan)]
    for ending in tables.size_endings([c], RANGES, k):
        both = tables.series(c, RANGE + ending)
        sided = np.array([tables.series(c, column + ending) for column in _SIDED_RANGES])
        given = np.where(np.isnan(sided), both, sided)
        by_size.append(np.where(np.isnan(given), by_size[-1], given))
    return np.array(by_size[1:])


def _dispatch(
    tables: Tables, security: Security, failing: set[Asset], c: str, moves: Bools | None = None
) -> ControlGroup:
    """Return the power of the assets that fail or move: by default, those with a range."""
    names = tables.static(c).index
    ramps = np.nan_to_num(_given_ranges(tables, c, security.k), posinf=np.inf)
    may_move = (ramps > 0).any((0, 1, 2)) if moves is None else moves
    own = _is_among(tables, failing, c) | (may_move & (security.mode == "corrective"))
    (up, down), *larger = ramps[..., own]
    return ControlGroup(
        component=c,
        names=names[own],
        ports=[(tables.bus_of(c, x)[own], tables.gain(c, x)[:, own]) for x in tables.ports(c)],
        lowest=tables.series(c, "p_min_pu")[:, own],
        highest=tables.series(c, "p_max_pu")[:, own],
        ramp_up=up,
        ramp_down=down,
        larger_ramps=larger,
        variable="p_dispatch" if c == "StorageUnit" else "p",
        result="p0" if c == "Link" else "p",
        is_dispatch=True,
    )


def _phase_shifters(tables: Tables, grid: Grid, security: Security) -> ControlGroup:
    """Let transformers move their shift, in degrees, and stay in its range if that is optimised."""
    ramp = np.nan_to_num(tables.of_branches(tables.series, SHIFT_RANGE), posinf=np.inf)
    is_line = grid.branches.get_level_values(0) == "Line"
    refuse(
        grid.branches[(ramp < 0).any(0) | (is_line & (ramp > 0).any(0))],
        f"{SHIFT_RANGE} is negative, or is set for a line",
        "Give transformers 0 or more degrees.",
    )
    own = np.flatnonzero((ramp > 0).any(0) & (security.mode == "corrective"))
    refuse(
        grid.branches[np.intersect1d(own, grid.equations.spares)],
        f"A spare circuit holds its shift, but {SHIFT_RANGE} is set for",
        "Clear it.",
    )
    least, most = (
        tables.of_branches(tables.column, f"phase_shift_{x}")[own] for x in ("min", "max")
    )
    return ControlGroup(
        component="Transformer",
        names=grid.branches[own].get_level_values(1),
        series=(own, np.deg2rad(grid.susceptance[own])),
        lowest=np.where(least < most, least, -np.inf),
        highest=np.where(least < most, most, np.inf),
        ramp_up=ramp[:, own],
        ramp_down=ramp[:, own],
        variable="phase_shift",
        result="phase_shift_opt",
        actions=("shift", "shift"),
        column="phase_shift",
    )


def _refuse_uncovered(tables: Tables, groups: list[ControlGroup], k: int) -> None:
    for c in ("Store", "Process"):
        refuse(
            tables.static(c).index[(_given_ranges(tables, c, k) > 0).any((0, 1, 2))],
            f"{RANGE} is not covered for {c} assets",
            "Give it to a link that connects them.",
        )
    for group in (x for x in groups if x.is_dispatch):
        c = group.component
        names = tables.static(c).index
        is_negative = (_given_ranges(tables, c, k) < 0).any((0, 1, 2))
        refuse(names[is_negative], f"{RANGE} is negative", "Set it to 0 or more.")
        is_unknown = tables.flag(c, "maintainable") | tables.has_big_m(c)
        refuse(
            group.names.intersection(names[is_unknown]),
            "Corrective security does not cover assets that are maintainable, or both committable "
            "and extendable",
            "Fix their capacity or availability, or set p_nom_mod.",
        )
