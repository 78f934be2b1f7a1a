"""The controls of links, as lines, as plants, and as the converters of a store."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.grid.controls import ControlGroup
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.outages import Outage
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse

_LINK = "Link"


def link_controls(
    tables: Tables, grid: Grid, sectors: Sectors, links: ControlGroup, outages: Sequence[Outage]
) -> list[ControlGroup]:
    """Split the links that move or fail into groups, and count each on its electric side."""
    if links.names.empty:
        return []
    table = tables.static(_LINK)
    delayed = table.index[tables.has_delay(_LINK)]
    refuse(
        links.names.intersection([*delayed, *tables.piecewise_assets(_LINK, "efficiency")]),
        "Links with a delay or a piecewise efficiency cannot fail, and cannot have a "
        "ramp_limit_corrective",
        "Leave them out of the outages, and remove the range.",
    )
    positions = table.index.get_indexer(links.names)
    buses = {port: bus for port, (bus, _) in zip(tables.ports(_LINK), links.ports)}
    area = grid.topology.area
    has_two_ends = (np.array(list(buses.values())) >= 0).sum(0) == 2
    is_like_a_line = has_two_ends & (area[buses["bus0"]] == area[buses["bus1"]])
    # A dead bus can supply no loss, so such a link stops as it really does.
    at_faulted_bus = np.isin(list(buses.values()), [x for own in outages for x in own.buses]).any(0)
    is_like_a_line &= ~at_faulted_bus | (tables.gain(_LINK, "bus1")[:, positions] == 1).all(0)
    fails = links.names.isin([name for x in outages for c, name in x.others if c == _LINK])
    losses = _losses(tables, links[is_like_a_line & fails])
    links = _scaled(links, sectors.sides[_LINK].scale[:, positions])
    links = replace(links, loss_keeps_balance=is_like_a_line)
    chargers, dischargers = _converter_pairs(tables, sectors, links, has_two_ends, outages)
    is_single = ~np.isin(np.arange(len(positions)), [chargers, dischargers])
    storage = _as_storage(tables, links[chargers], links[dischargers])
    return [_in_sums(tables, grid, links[is_single]), _in_sums(tables, grid, storage), losses]


def _in_sums(tables: Tables, grid: Grid, links: ControlGroup) -> ControlGroup:
    """Let the sums of flows that count these links follow their change."""
    on_links = grid.limited.on_links
    if not on_links.nnz or links.names.empty:
        return links
    names = tables.static(_LINK).index
    counted = names[np.unique(on_links.indices)]
    scale = np.asarray(links.scale)
    unclear = links.names[(scale != scale[0]).any(0)]
    if links.chargers is not None:
        unclear = links.names.append(links.chargers)
    refuse(
        unclear.intersection(counted),
        "An interface cannot count the converters of a store, or a plant whose efficiency varies, "
        "if they fail or move after an outage, as these do",
        "Count the branches beside them, or leave them out of the outages and remove their range.",
    )
    weights = on_links[:, names.get_indexer(links.names)] / scale[0]
    return replace(links, in_sums=sp.csr_array(weights.T))


def _losses(tables: Tables, links: ControlGroup) -> ControlGroup:
    """Let links that fail like a line leave their loss behind, half at each end.

    This group has the link's power as its value and fails with it, which draws that loss.
    """
    positions = tables.static(_LINK).index.get_indexer(links.names)
    half_loss = (1 - tables.gain(_LINK, "bus1")[:, positions]) / 2
    largest = np.maximum(np.abs(links.lowest), np.abs(links.highest))
    return ControlGroup(
        component=_LINK,
        names=links.names,
        ports=[(tables.bus_of(_LINK, port)[positions], half_loss) for port in ("bus0", "bus1")],
        lowest=-largest,
        highest=largest,
        ramp_up=0.0,
        ramp_down=0.0,
        variable=links.variable,
        result=links.result,
        loss_keeps_balance=True,
    )


def _scaled(links: ControlGroup, scale: Floats) -> ControlGroup:
    """Restate a group whose value is the power at bus0, so that it is `scale` times that."""
    return replace(
        links,
        ports=[(bus, mw / scale) for bus, mw in links.ports],
        lowest=links.lowest * scale,
        highest=links.highest * scale,
        ramp_up=links.ramp_up * scale,
        ramp_down=links.ramp_down * scale,
        larger_ramps=[x * scale for x in links.larger_ramps],
        scale=scale,
    )


def _converter_pairs(
    tables: Tables,
    sectors: Sectors,
    links: ControlGroup,
    has_two_ends: Bools,
    outages: Sequence[Outage],
) -> tuple[Ints, Ints]:
    """Return the charger and the discharger of each store that moves like a storage unit."""
    positions = tables.static(_LINK).index.get_indexer(links.names)
    side = sectors.sides[_LINK]
    p_nom = tables.column(_LINK, "p_nom")
    is_fixed = ~tables.flag(_LINK, "p_nom_extendable") & ~tables.flag(_LINK, "committable")
    is_plain = (is_fixed & (p_nom > 0) & np.isfinite(p_nom))[positions] & has_two_ends
    is_plain &= np.all(np.asarray(links.lowest) >= 0, axis=0)
    is_plain &= np.any(np.add(links.ramp_up, links.ramp_down) > 0, axis=0)
    store = sectors.store_of_link[positions]
    pairs = []
    for own in np.unique(store[store >= 0]):
        both = np.flatnonzero((store == own) & is_plain)
        feeds_in = side.feeds_in[positions[both]]
        if sorted(feeds_in) != [False, True] or len(set(side.bus[positions[both]])) > 1:
            continue
        assets = {(_LINK, name) for name in links.names[both]}
        if not any(len(assets.intersection(x.others)) == 1 for x in outages):
            pairs.append(both[np.argsort(feeds_in)])
    chargers, dischargers = np.array(pairs, int).reshape(-1, 2).T
    return chargers, dischargers


def _as_storage(tables: Tables, chargers: ControlGroup, dischargers: ControlGroup) -> ControlGroup:
    """Join each pair into one net power.

    It rises by the discharger's range, and falls by the charger's. As two controls, a store that
    charges could both stop that and discharge, and so move by twice its range.
    """
    p_nom = tables.static(_LINK).p_nom
    size = p_nom[chargers.names].to_numpy() / p_nom[dischargers.names].to_numpy()
    larger = zip(dischargers.larger_ramps, chargers.larger_ramps)
    return replace(
        dischargers,
        lowest=dischargers.lowest - chargers.highest * size,
        highest=dischargers.highest - chargers.lowest * size,
        ramp_down=times(chargers.ramp_up, size),
        larger_ramps=[np.array([out[0], times(into[0], size)]) for out, into in larger],
        chargers=chargers.names,
    )
