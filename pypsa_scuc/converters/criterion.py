"""The criterion that a case asks for, by itself or through files beside it."""

from pathlib import Path
from typing import Any

import pypsa

from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.matpower import contab
from pypsa_scuc.converters.psse import contingencies
from pypsa_scuc.converters.psse.monitored import Monitored
from pypsa_scuc.converters.psse.raw import Raw
from pypsa_scuc.converters.psse.statements import Statements
from pypsa_scuc.converters.psse.subsystems import Subsystems
from pypsa_scuc.messages import listing, warn
from pypsa_scuc.options import Security

#: The options of `Security` that a case keeps in ``n.meta``, besides its outages.
_OPTIONS = "security_options"


def criterion_of(n: pypsa.Network) -> Security:
    """Return the criterion that the converters have kept with a network, or else N-1."""
    return Security(outages=n.meta.get("outages", "branches"), **n.meta.get(_OPTIONS, {}))


def keep_options(n: pypsa.Network, **options: Any) -> None:
    """Keep options of the criterion with a network."""
    n.meta = n.meta | {_OPTIONS: n.meta.get(_OPTIONS, {}) | options}


def read_contingencies(n: pypsa.Network, paths: list[Path], raw: Raw | None, drop: Drop) -> None:
    """Keep the outages of some files with a network, and add their interfaces."""
    by_suffix = {x.suffix.lower(): x for x in paths}
    of_psse = set(by_suffix) & set(contingencies.SUFFIXES)
    if len(paths) != (len(of_psse) if raw else 1) or bool(of_psse) != bool(raw):
        raise ValueError(
            f"{listing(x.name for x in paths)} do not go with this case. contingencies= takes one "
            ".con, .mon and .sub file for a RAW file, or one table of changes for a MATPOWER case."
        )
    if raw is None:
        _keep_outages(n, paths[0], contab.read_outages(n, paths[0]))
        return
    if of_psse == {".sub"}:
        raise ValueError(f"{paths[0].name} only names subsystems. Add a .con or a .mon file.")
    files = {suffix: Statements(x, drop) for suffix, x in by_suffix.items()}
    subsystems = Subsystems(raw, files.get(".sub"))
    if ".con" in files:
        outages = contingencies.read_outages(n, files[".con"], subsystems)
        _keep_outages(n, by_suffix[".con"], outages)
    if ".mon" in files and (branches := Monitored(n, files[".mon"], subsystems).branches):
        keep_options(n, monitored=list(map(list, branches)))
    for file in files.values():
        file.warn_of_left_out()


def _keep_outages(n: pypsa.Network, path: Path, outages: dict[str, list[tuple[str, str]]]) -> None:
    if not outages:
        warn(f"{path.name} has no outage that can happen, so only the intact grid is secured.")
    n.meta = n.meta | {"outages": {name: list(map(list, x)) for name, x in outages.items()}}
    failing = {component for assets in outages.values() for component, _ in assets}
    for component, plural in (("Generator", "Generators"), ("Bus", "Buses")):
        if component in failing:
            warn(f"{plural} fail in {path.name}, so it asks for mode='corrective'.")
            keep_options(n, mode="corrective")
            break
