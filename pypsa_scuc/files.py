"""Reading networks, and writing files so that a failure leaves the old ones whole."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pypsa

#: The netCDF library is not thread-safe.
_NETCDF = threading.Lock()
#: What file managers leave in a folder that they have shown.
_LITTER = (".ds_store", "._", "thumbs.db", "desktop.ini", ".directory")


def read_network(path: Path) -> pypsa.Network:
    """Load a netCDF file or a CSV folder."""
    if path.is_dir() and not (path / "buses.csv").exists():
        raise ValueError(f"{path} is no PyPSA CSV folder: it has no buses.csv.")
    try:
        with _NETCDF:
            n = pypsa.Network(path)
    except (
        OSError,
        RuntimeError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        AttributeError,
    ) as error:
        raise ValueError(
            f"PyPSA cannot read {path} as a netCDF file or a CSV folder: {error}"
        ) from error
    for c in n.components if n.has_scenarios else ():
        # A series that only some scenarios have comes back as NaN in the others.
        for attr in c.defaults.index.intersection(list(c.dynamic)):
            c.dynamic[attr] = c.dynamic[attr].dropna(axis=1, how="all")
    return n


def check_network_target(path: Path, n: pypsa.Network | None = None) -> None:
    """Refuse a place that a network cannot be written to without loss.

    Given the network, a folder may hold only such time series as it can have.
    """
    check_folder_of(path)
    if path.suffix == ".nc":
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Choose another name.")
    elif path.is_dir():
        files = [x for x in path.iterdir() if not x.name.lower().startswith(_LITTER)]
        foreign = [x.name for x in files if not _is_pypsa_table(x, n)]
        if foreign or (files and not (path / "network.csv").exists()):
            raise ValueError(
                f"{path} holds files that PyPSA did not write, such as {(foreign or files)[0]}, "
                "and would be replaced. Choose a new folder."
            )
    elif path.suffix or path.exists():
        raise ValueError(f"Cannot write {path}. Give a name ending in .nc, or a folder for CSV.")


def check_file_target(path: Path, *suffixes: str) -> None:
    """Refuse a place that a file of this kind cannot be written to."""
    check_folder_of(path)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"Cannot write {path}. Give the name of a file ending in {suffixes[0]}.")


def check_folder_of(path: Path) -> None:
    """Refuse a path whose folder is missing or read-only."""
    folder = path.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write into {folder}. Create it, or choose another place.")


def write_network(n: pypsa.Network, path: Path) -> None:
    """Write a netCDF file or, to a name without a suffix, a CSV folder."""
    check_network_target(path, n)
    keep_default_series(n)
    with replacing(path) as temporary:
        if path.suffix == ".nc":
            try:
                with _NETCDF:
                    n.export_to_netcdf(temporary)
            except RuntimeError as error:
                # The netCDF library reports a full disk in this way.
                raise OSError(f"Cannot write {path}: {error}. Is the disk full?") from error
        else:
            n.export_to_csv_folder(temporary)


def keep_default_series(n: pypsa.Network) -> None:
    """Copy to the static column each input series that is all at its default: files drop those."""
    for c in n.components:
        for attr in c.defaults.index.intersection(c.static.columns).intersection(list(c.dynamic)):
            frame = c.dynamic[attr]
            default = c.defaults.default[attr]
            if not frame.empty:
                plain = (frame.isna() if pd.isna(default) else frame == default).all()
                c.static.loc[c.static.index.isin(frame.columns[plain]), attr] = default


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and move what is written there to `path` once it is complete."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch:
        temporary = Path(scratch, path.name)
        old = Path(scratch, f"{path.name}.old")
        yield temporary
        try:
            # A folder cannot be renamed onto another.
            if temporary.is_dir() and path.is_dir():
                path.rename(old)
            temporary.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def _is_pypsa_table(path: Path, n: pypsa.Network | None) -> bool:
    tables = (
        "network", "snapshots", "investment_periods", "scenarios", "buses",
        "carriers", "generators", "loads", "links", "stores", "storage_units", "lines",
        "line_types", "processes", "transformers", "transformer_types", "shunt_impedances",
        "global_constraints", "shapes", "sub_networks",
    )  # fmt: skip
    table, _, attr = path.stem.removesuffix("-pw").partition("-")
    if path.suffix != ".csv" or table not in tables:
        return path.name in ("meta.json", "crs.json")
    return not attr or n is None or any(attr in c.dynamic for c in n.components.values())
