"""Other formats in, a plain ``pypsa.Network`` out."""

from os import PathLike
from pathlib import Path

import pypsa

from pypsa_scuc.converters.documents import read_json
from pypsa_scuc.converters.matpower import read_matpower
from pypsa_scuc.converters.pandapower import from_pandapower
from pypsa_scuc.converters.pglib_uc import from_pglib_uc, is_pglib_uc
from pypsa_scuc.converters.ucjl import from_ucjl
from pypsa_scuc.files import read_network
from pypsa_scuc.options import Security
from pypsa_scuc.results import storage


def read_case(path: str | PathLike[str]) -> tuple[pypsa.Network, Security]:
    """Read a grid in any supported format.

    Parameters
    ----------
    path : str or path
        A PyPSA netCDF file or CSV folder, a MATPOWER ``.m`` or ``.mat``, a pandapower
        ``.json`` or ``.xlsx``, or a UnitCommitment.jl or pglib-uc ``.json`` or ``.json.gz``.

    Returns
    -------
    network : pypsa.Network
    security : Security
        What the file asks for: the criterion of its stored result, or else its outages, which
        are also in ``n.meta["outages"]``, or else N-1.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    suffix = path.suffix.lower() if path.is_file() else ""
    if suffix in (".m", ".mat"):
        n = read_matpower(path)
    elif suffix == ".xlsx":
        n = from_pandapower(path)
    elif suffix in (".json", ".gz"):
        document = read_json(path)
        if document.get("_class") == "pandapowerNet" or "bus" in document:
            n = from_pandapower(path)
        else:
            n = from_pglib_uc(document) if is_pglib_uc(document) else from_ucjl(document)
    elif suffix in (".nc", ".h5") or path.is_dir():
        n = read_network(path)
    else:
        raise ValueError(
            f"The format of {path} is unknown. Known are .nc, .m, .mat, .json, .json.gz, "
            ".xlsx and CSV folders."
        )
    return n, storage.criterion(n) or Security(outages=n.meta.get("outages", "branches"))
