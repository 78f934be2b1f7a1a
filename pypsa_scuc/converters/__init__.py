"""Other formats in, a plain ``pypsa.Network`` out."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pypsa

from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.criterion import criterion_of, read_contingencies
from pypsa_scuc.converters.documents import read_json
from pypsa_scuc.converters.dropping import Drop
from pypsa_scuc.converters.matpower.reading import read_matpower
from pypsa_scuc.converters.pandapower import from_pandapower
from pypsa_scuc.converters.pglib_uc import from_pglib_uc, is_pglib_uc
from pypsa_scuc.converters.powsybl.reading import read_exchanged
from pypsa_scuc.converters.powsybl.source import is_exchange_format
from pypsa_scuc.converters.rts_gmlc.folder import Days, source_data
from pypsa_scuc.converters.rts_gmlc.reading import read_rts_gmlc
from pypsa_scuc.converters.ucjl.case import from_ucjl
from pypsa_scuc.converters.ucjl.scenarios import from_scenarios
from pypsa_scuc.files import read_network
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage

#: One path, or several.
Paths = str | PathLike[str] | Iterable[str | PathLike[str]]


def read_case(
    path: Paths,
    *,
    contingencies: Paths | None = None,
    days: Days = None,
    drop: Iterable[str] = (),
    couplers: Iterable[str | int] = (),
) -> tuple[pypsa.Network, Security]:
    """Read a grid in any supported format.

    What was understood is logged, and added to ``n.meta["accounts"]``.

    Parameters
    ----------
    path : str, path or list of these
        A PyPSA netCDF file or CSV folder, a MATPOWER ``.m`` or ``.mat``, a pandapower
        ``.json`` or ``.xlsx``, a UnitCommitment.jl or pglib-uc ``.json`` or ``.json.gz``, or
        the RTS-GMLC folder. With ``pypsa_scuc[powsybl]`` also PSS/E ``.raw``, UCTE ``.uct``,
        ``.xiidm``, and CGMES as a ``.zip`` or a folder. A list holds the scenarios of a
        UnitCommitment.jl case.
    contingencies : str, path or list of these, optional
        For a MATPOWER case, a table of its outages, such as a ``contab`` file. For a RAW file,
        its ``.con``, ``.mon`` and ``.sub`` files.
    days : str, date or list of these, optional
        For RTS-GMLC, the days to read, such as ``"2020-07-06"``. By default all.
    drop : list of str, optional
        What cannot be modelled and may be left out. Without this it is refused, by an error that
        gives the word.
    couplers : list, optional
        Switches that stay as lines with ``x = 0``, as in `from_pandapower` and `from_powsybl`.

    Returns
    -------
    network : pypsa.Network
    security : Security
        What the file asks for: the criterion of its stored result, or else its outages, which
        are also in ``n.meta["outages"]``, or else N-1.
    """
    first, *others = paths = _existing(path)
    lists = [] if contingencies is None else _existing(contingencies)
    dropping = Drop(drop)
    switches: list[str | int] = [couplers] if isinstance(couplers, str | int) else list(couplers)
    raw = None
    if days is not None and not source_data(first):
        raise ValueError(f"days= is for the RTS-GMLC folder, and {first} is none. Leave it out.")
    if others:
        _refuse_couplers(first, switches)
        n = from_scenarios(paths, dropping)
    elif is_exchange_format(first) and not source_data(first):
        n, raw = read_exchanged(first, dropping, map(str, switches))
    else:
        n = _read(first, days, dropping, switches)
    if lists:
        read_contingencies(n, lists, raw, dropping)
    dropping.warn()
    return n, (None if lists else storage.criterion(n)) or criterion_of(n)


def _existing(given: Paths) -> list[Path]:
    paths = [Path(x) for x in ([given] if isinstance(given, str | PathLike) else given)]
    if not paths:
        raise ValueError("The list of files is empty. Name at least one.")
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist.")
    return paths


def _read(path: Path, days: Days, drop: Drop, couplers: list[str | int]) -> pypsa.Network:
    suffix = path.suffix.lower() if path.is_file() else ""
    document = read_json(path) if suffix in (".json", ".gz") else {}
    if suffix == ".xlsx" or document.get("_class") == "pandapowerNet" or "bus" in document:
        return from_pandapower(path, drop=drop.hand_over(), couplers=couplers)
    _refuse_couplers(path, couplers)
    if source := source_data(path):
        return read_rts_gmlc(source, days)
    if suffix in (".m", ".mat"):
        return read_matpower(path, drop)
    if suffix in (".json", ".gz"):
        n = (from_pglib_uc if is_pglib_uc(document) else from_ucjl)(document, drop)
        give_account_of_import(n, path.name, drop.dropped)
        return n
    if suffix in (".nc", ".h5") or path.is_dir():
        return read_network(path)
    raise ValueError(
        f"The format of {path} is unknown. Known are .nc, .m, .mat, .json, .json.gz, .xlsx, .raw, "
        ".uct, .xiidm, CGMES as .zip or a folder, and CSV folders."
    )


def _refuse_couplers(path: Path, couplers: list[str | int]) -> None:
    if couplers:
        raise ValueError(f"{path} is of a format without switches. Leave couplers= out.")
