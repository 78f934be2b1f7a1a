"""Other formats in, a plain ``pypsa.Network`` out."""

from os import PathLike
from pathlib import Path

import pypsa

from pypsa_scuc.converters.account import give_account_of_import
from pypsa_scuc.converters.documents import read_json
from pypsa_scuc.converters.matpower.contab import read_outages
from pypsa_scuc.converters.matpower.reading import read_matpower
from pypsa_scuc.converters.pandapower import from_pandapower
from pypsa_scuc.converters.pglib_uc import from_pglib_uc, is_pglib_uc
from pypsa_scuc.converters.rts_gmlc.folder import Days, source_data
from pypsa_scuc.converters.rts_gmlc.reading import read_rts_gmlc
from pypsa_scuc.converters.ucjl.case import from_ucjl
from pypsa_scuc.files import read_network
from pypsa_scuc.messages import warn
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage


def read_case(
    path: str | PathLike[str],
    *,
    contingencies: str | PathLike[str] | None = None,
    days: Days = None,
) -> tuple[pypsa.Network, Security]:
    """Read a grid in any supported format.

    What was understood is logged, and added to ``n.meta["accounts"]``.

    Parameters
    ----------
    path : str or path
        A PyPSA netCDF file or CSV folder, a MATPOWER ``.m`` or ``.mat``, a pandapower
        ``.json`` or ``.xlsx``, a UnitCommitment.jl or pglib-uc ``.json`` or ``.json.gz``, or
        the RTS-GMLC folder.
    contingencies : str or path, optional
        For a MATPOWER case, a table of its outages, such as a ``contab`` file.
    days : str, date or list of these, optional
        For RTS-GMLC, the days to read, such as ``"2020-07-06"``. By default all.

    Returns
    -------
    network : pypsa.Network
    security : Security
        What the file asks for: the criterion of its stored result, or else its outages, which
        are also in ``n.meta["outages"]``, or else N-1.
    """
    n = _read(Path(path), days)
    if contingencies is None:
        return n, storage.criterion(n) or Security(outages=n.meta.get("outages", "branches"))
    outages = read_outages(n, Path(contingencies))
    n.meta = n.meta | {"outages": {name: list(map(list, x)) for name, x in outages.items()}}
    if any(component == "Generator" for assets in outages.values() for component, _ in assets):
        warn(f"Generators fail in {Path(contingencies).name}, so it asks for mode='corrective'.")
        return n, Security(outages=outages, mode="corrective")
    return n, Security(outages=outages)


def _read(path: Path, days: Days) -> pypsa.Network:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if source := source_data(path):
        return read_rts_gmlc(source, days)
    if days is not None:
        raise ValueError(f"days= is for the RTS-GMLC folder, and {path} is none. Leave it out.")
    suffix = path.suffix.lower() if path.is_file() else ""
    if suffix in (".m", ".mat"):
        return read_matpower(path)
    if suffix == ".xlsx":
        return from_pandapower(path)
    if suffix in (".json", ".gz"):
        return _read_json_case(path)
    if suffix in (".nc", ".h5") or path.is_dir():
        return read_network(path)
    raise ValueError(
        f"The format of {path} is unknown. Known are .nc, .m, .mat, .json, .json.gz, "
        ".xlsx and CSV folders."
    )


def _read_json_case(path: Path) -> pypsa.Network:
    document = read_json(path)
    if document.get("_class") == "pandapowerNet" or "bus" in document:
        return from_pandapower(path)
    n = from_pglib_uc(document) if is_pglib_uc(document) else from_ucjl(document)
    give_account_of_import(n, path.name)
    return n
