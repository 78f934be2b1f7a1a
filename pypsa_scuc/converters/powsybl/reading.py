"""From a pypowsybl network to ours."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.builder import NetworkBuilder
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.powsybl import source
from pypsa_scuc.converters.powsybl.branches import Branches
from pypsa_scuc.converters.powsybl.buses import Buses, keep_apart
from pypsa_scuc.converters.powsybl.injections import Injections
from pypsa_scuc.converters.powsybl.ratings import Ratings
from pypsa_scuc.converters.powsybl.source import PowsyblNetwork
from pypsa_scuc.converters.psse.raw import Raw
from pypsa_scuc.messages import listing

#: The types of element that are converted, or that play no part in a power flow.
_KNOWN = {
    "NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "BUS", "BUSBAR_SECTION", "SWITCH", "GROUND",
    "LINE", "TIE_LINE", "BOUNDARY_LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER",
    "GENERATOR", "BATTERY", "LOAD", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR", "HVDC_LINE",
    "HVDC_CONVERTER_STATION",
}  # fmt: skip
#: Of the generation of an island. More than this is not explained by its losses.
_LARGE_IMBALANCE = 0.05


def from_powsybl(
    network: PowsyblNetwork, *, drop: Iterable[str] = (), couplers: Iterable[str] = ()
) -> pypsa.Network:
    """Convert a pypowsybl network, which is not changed.

    Parameters
    ----------
    network : pypowsybl.network.Network
    drop : list of str, optional
        What cannot be modelled and may be left out, such as ``"dc_grid"``. Without this it is
        refused, by an error that gives the word.
    couplers : list of str, optional
        Switches, by id or name, that become lines with ``x = 0``, and inactive ones if they are
        open. All other closed ones fuse their buses.

    Returns
    -------
    pypsa.Network
        Each asset has the id of its element as ``source_index``. The network holds the DC
        operating point, and every MWh costs 1 until `attach_units` gives costs.
        ``meta["conversion"]`` holds ``notes``.
    """
    own = source.copy_of(network)
    dropping = Drop(drop)
    builder = NetworkBuilder()
    if network.source_format == "PSS/E":
        note = "lacks rates B and C, which pypowsybl does not load. read_case takes them along"
        builder.notes[note].append(network.id)
    n = _convert(own, builder, Ratings(own), dropping, couplers)
    give_account_of_import(n, "a pypowsybl network", dropping.dropped)
    dropping.warn()
    return n


def read_exchanged(
    path: Path, drop: Drop, couplers: Iterable[str]
) -> tuple[pypsa.Network, Raw | None]:
    """Return the network of a file or a folder, and a RAW file's own records."""
    files = source.unpacked(path)
    raw = Raw(files[0]) if files[0].suffix == ".raw" else None
    network = source.load(path, [raw.file] if raw else files)
    builder = NetworkBuilder()
    if raw:
        raw.complete(network, drop)
    ratings = Ratings(network)
    if raw:
        raw.replace_ratings(network, ratings)
    n = _convert(network, builder, ratings, drop, couplers)
    if raw:
        raw.add_bus_data(n)
    give_account_of_import(n, path.name, drop.dropped)
    return n, raw


def _convert(
    network: PowsyblNetwork,
    builder: NetworkBuilder,
    ratings: Ratings,
    drop: Drop,
    couplers: Iterable[str],
) -> pypsa.Network:
    """Convert a network that is ours to change."""
    _refuse_unmodelled(network, drop)
    kept = keep_apart(network, couplers)
    buses = Buses(builder, network, kept)
    boundaries = Branches(builder, network, buses, ratings).add_all(kept)
    _run_dc_power_flow(network)
    _note_imbalances(network, builder)
    Injections(builder, network, buses).add_all(boundaries)
    builder.balance_islands()
    n = builder.network()
    carriers = {*n.components["Generator"].static.carrier, *n.components["Link"].static.carrier}
    n.add("Carrier", sorted(carriers - {"AC", ""}))
    transformers = n.components["Transformer"]
    if "phase_shift_opt" in transformers.dynamic:
        shifts = np.atleast_2d(transformers.static.phase_shift)
        held = pd.DataFrame(shifts, n.snapshots, transformers.static.index)
        transformers.dynamic["phase_shift_opt"] = held
    return n


def _refuse_unmodelled(network: PowsyblNetwork, drop: Drop) -> None:
    if network.get_validation_level().name == "EQUIPMENT":
        raise ValueError("The grid lacks loads, outputs or taps. Give it a whole operating point.")
    types = network.get_identifiables()["type"]
    if not (types == "VOLTAGE_LEVEL").any():
        raise ValueError("The grid has no buses. A CGMES model needs its EQ profile.")
    others = types[~types.isin(_KNOWN)]
    is_dc = others.str.contains("^DC_|CONVERTER")
    droop = network.get_extensions("hvdcAngleDroopActivePowerControl")
    found = {
        "dc_grid": ("DC grid with its converters", others.index[is_dc]),
        "ac_emulation": (
            "control of HVDC lines by the angles",
            droop.index[droop.enabled.astype(bool)],
        ),
        "angle_limits": (
            "limit on the angle between buses",
            network.get_voltage_angle_limits().index,
        ),
    }
    for kind, ids in others[~is_dc].groupby(others).groups.items():
        found[kind.lower()] = (kind.lower().replace("_", " "), ids)
    for word, (what, ids) in found.items():
        if len(ids):
            drop.require(word, f"The {what} cannot be modelled: {listing(ids)}.")


def _run_dc_power_flow(network: PowsyblNetwork) -> None:
    """Take the losses out of the file's dispatch, in pypowsybl's own way."""
    powsybl = source.import_extra("pypowsybl")
    # Where the power flow gives no result, the set points count, and not those of an earlier one.
    for name in ("generators", "batteries", "vsc_converter_stations", "lcc_converter_stations"):
        getattr(network, f"update_{name}")(source.table(network, name)[["p"]] * np.nan)
    parameters = powsybl.loadflow.Parameters(
        component_mode=powsybl.loadflow.ComponentMode.ALL_CONNECTED,
        hvdc_ac_emulation=False,
        provider_parameters={"slackDistributionFailureBehavior": "LEAVE_ON_SLACK_BUS"},
    )
    # It fails on a DC grid, for one. The largest unit of each island then makes up the balance.
    with suppress(powsybl.PyPowsyblError):
        powsybl.loadflow.run_dc(network, parameters)


def _note_imbalances(network: PowsyblNetwork, builder: NetworkBuilder) -> None:
    """Tell where the power flow has made a dispatch that is no longer the file's."""
    units = source.table(network, "generators").dropna(subset="p")
    if units.empty:
        return
    buses = network.get_buses(attributes=["connected_component", "synchronous_component"])
    for _, own in units.join(buses, on="bus_id").groupby(list(buses.columns)):
        moved = -own.p - own.target_p
        if abs(moved.sum()) > max(_LARGE_IMBALANCE * own.p.abs().sum(), 1):
            note = f"were moved by {moved.sum():+,.0f} MW in all, as the file is out of balance"
            builder.notes[note] += [x["label"] for id_, x in source.rows(own) if moved[id_]]
