"""Several files as the scenarios of one network, which share their commitment."""

from pathlib import Path

import pandas as pd
import pypsa

from pypsa_scuc.converters.account import KEY, accounts, give_account_of_import
from pypsa_scuc.converters.criterion import keep_options
from pypsa_scuc.converters.documents import read_json
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.ucjl.case import Scenario
from pypsa_scuc.messages import refuse, warn


def from_scenarios(paths: list[Path], drop: Drop) -> pypsa.Network:
    """Return the network of UnitCommitment.jl files that have the same assets and time steps."""
    scenarios = [_read(path, drop) for path in paths]
    names = [x.name for x in scenarios]
    if "" in names or len(set(names)) < len(names):
        names = [x.name.partition(".")[0] for x in paths]
    if len(set(names)) < len(names):
        raise ValueError("The scenarios have no names that differ. Give each a 'Scenario name'.")
    _make_alike(paths, scenarios)
    networks = {name: x.network() for name, x in zip(names, scenarios)}
    for path, own in zip(paths, networks.values()):
        give_account_of_import(own, path.name, drop.dropped)
    n = networks[names[0]].copy()
    weights = pd.Series([x.weight for x in scenarios], names)
    n.set_scenarios((weights / weights.sum()).to_dict())
    for component in scenarios[0].assets:
        _join(n, component, networks)
    n.meta = n.meta | {KEY: [x for own in networks.values() for x in accounts(own)]}
    n.meta["outages"] = _all_outages(names, scenarios)
    keep_options(n, shared_commitment=True)
    return n


def _read(path: Path, drop: Drop) -> Scenario:
    if path.is_dir() or path.suffix.lower() not in (".json", ".gz"):
        raise ValueError(
            f"A list of files holds the scenarios of a UnitCommitment.jl case, and {path} is none. "
            "Put the files of a CGMES model into one folder."
        )
    document = read_json(path)
    try:
        return Scenario(document, drop)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error


def _make_alike(paths: list[Path], scenarios: list[Scenario]) -> None:
    """Give every scenario the loads that any has, and refuse other differences."""
    loads = {name: x["bus"] for own in scenarios for name, x in own.assets["Load"].items()}
    first = scenarios[0]
    for path, own in zip(paths, scenarios):
        given = own.assets["Load"]
        own.assets["Load"] = {
            x: given.get(x, {"bus": bus, "p_set": 0.0}) for x, bus in loads.items()
        }
        if (own.steps, own.hours) != (first.steps, first.hours):
            raise ValueError(f"{path.name} has other time steps than {paths[0].name}. Align them.")
        for component in sorted({*first.assets, *own.assets}):
            refuse(
                [(component, x) for x in first.assets[component].keys() ^ own.assets[component]],
                f"Only one of {paths[0].name} and {path.name} has",
                "Give all scenarios the same assets.",
            )
            own.assets[component] = {x: own.assets[component][x] for x in first.assets[component]}


def _join(n: pypsa.Network, component: str, networks: dict[str, pypsa.Network]) -> None:
    """Give each scenario its own data. A series of one scenario is a series in all."""
    c = n.components[component]
    own = {name: x.components[component] for name, x in networks.items()}
    if c.static.empty:
        return
    c.static = pd.concat({name: x.static for name, x in own.items()}).set_axis(c.static.index)
    for attr in {attr for x in own.values() for attr, frame in x.dynamic.items() if frame.size}:
        varying = [y for x in own.values() for y in x.dynamic.get(attr, ())]
        columns = pd.Index(dict.fromkeys(varying), dtype=object)
        frames = {}
        for name, x in own.items():
            static = x.static.reindex(index=columns, columns=[attr])[attr]
            frame = pd.DataFrame([static] * len(n.snapshots), n.snapshots, dtype=float)
            frame.update(x.dynamic.get(attr, pd.DataFrame()))
            frames[name] = frame
        c.dynamic[attr] = pd.concat(frames, axis=1, names=c.static.index.names)


def _all_outages(names: list[str], scenarios: list[Scenario]) -> dict[str, list[list[str]]]:
    found: dict[str, list[list[str]]] = {}
    for scenario, own in zip(names, scenarios):
        for name, lines in own.outages.items():
            if found.setdefault(name, lines) != lines:
                found[f"{name} of {scenario}"] = lines
    if any(x.outages != found for x in scenarios):
        warn("The scenarios have different contingencies, and each must survive all of them.")
    return found
