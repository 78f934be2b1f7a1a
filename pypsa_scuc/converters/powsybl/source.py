"""Loading a file into pypowsybl, and the tables of a loaded network."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.converters.documents import check_text, check_total_size, decoded, read_bytes

if TYPE_CHECKING:
    from pypowsybl.network import Network

#: pypowsybl is optional, so its class is only named here.
PowsyblNetwork: TypeAlias = "Network"
Row = dict[str, Any]
_TEXTS = (".raw", ".uct", ".ucte")
SUFFIXES = (*_TEXTS, ".xiidm", ".iidm", ".jiidm", ".biidm", ".xml", ".zip")
#: The bytes within which a CGMES file names its profile.
_HEADER = 2**16
#: A model of all Europe has a few hundred.
_MOST_FILES = 5000


class File(NamedTuple):
    """One file of a grid, unpacked."""

    name: str
    content: bytes

    @property
    def suffix(self) -> str:
        """In lower case."""
        return PurePath(self.name).suffix.lower()


def import_extra(name: str) -> Any:
    """Return a module of the extra, or say how to install it."""
    try:
        # pypowsybl logs that its own optimiser is not installed.
        with compat.quiet("powsybl"):
            return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'This format needs {name} ({error}). Run: pip install "pypsa_scuc[powsybl]"'
        ) from None


def is_exchange_format(path: Path) -> bool:
    """Tell whether a file, or a folder of CGMES files, is for pypowsybl to read."""
    if path.is_dir():
        return not (path / "buses.csv").exists() and bool(_in_folder(path))
    return PurePath(path.name.lower().removesuffix(".gz")).suffix in SUFFIXES


def unpacked(path: Path) -> list[File]:
    """Return the files of a grid, out of any folders and archives."""
    files: list[File] = []
    size = 0
    for own in _in_folder(path) if path.is_dir() else [path]:
        for file in _out_of_archives(own, File(own.name.removesuffix(".gz"), read_bytes(own))):
            size += len(file.content)
            check_total_size(path, size)
            if file.suffix in _TEXTS:
                check_text(own, file.content)
            files.append(file)
            if len(files) > _MOST_FILES:
                raise ValueError(
                    f"{path} holds over {_MOST_FILES:,} files. Give those of one grid."
                )
    others = [x.name for x in files if x.suffix != ".xml"]
    if not files or (others and len(files) > 1):
        raise ValueError(
            f"{path} must hold one grid: a RAW, UCTE or XIIDM file, or the XML files of a CGMES "
            f"model. It has {len(files)} files of these kinds."
        )
    return files


def _in_folder(folder: Path) -> list[Path]:
    found = (x for x in folder.rglob("[!.]*") if x.suffix.lower() in (".xml", ".zip"))
    return sorted(x for x in found if x.is_file())


def _out_of_archives(path: Path, file: File, depth: int = 0) -> Iterator[File]:
    if file.suffix != ".zip":
        yield file
        return
    try:
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            check_total_size(path, sum(x.file_size for x in archive.infolist()))
            for member in archive.infolist():
                name = PurePath(member.filename).name
                is_grid = name.lower().endswith(SUFFIXES) and not name.startswith(".")
                # Operators zip each profile, and then all of them.
                if is_grid and not (depth > 1 and name.lower().endswith(".zip")):
                    inner = File(name, archive.read(member))
                    yield from _out_of_archives(path, inner, depth + 1)
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(f"{file.name} cannot be unpacked: {error}") from error


def load(path: Path, files: list[File]) -> PowsyblNetwork:
    """Return the network that some files describe together."""
    powsybl = import_extra("pypowsybl")
    is_cgmes = any(b"iec.ch/TC57" in x.content[:_HEADER] for x in files)
    # pypowsybl would take all loads as 0.
    if is_cgmes and not any(b"SteadyStateHypothesis" in x.content[:_HEADER] for x in files):
        raise ValueError(f"{path} has no loads and outputs. Add the model's SSH profile.")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        # The models of several operators may each bring the same boundary files.
        for number, file in enumerate({x.content: x for x in files}.values()):
            content = decoded(file.content).encode() if file.suffix in _TEXTS else file.content
            name = f"{number}_{PurePath(file.name).stem}{file.suffix.replace('.ucte', '.uct')}"
            archive.writestr(name, content)
    packed.seek(0)
    try:
        return powsybl.network.load_from_binary_buffer(packed)
    except powsybl.PyPowsyblError as error:
        advice = " A CGMES model needs its boundary files beside it." * is_cgmes
        raise ValueError(f"pypowsybl cannot read {path}: {error}.{advice}") from error


def copy_of(network: PowsyblNetwork) -> PowsyblNetwork:
    """Return the working variant of a user's network as a new one, in physical units."""
    powsybl = import_extra("pypowsybl")
    if not isinstance(network, powsybl.network.Network):
        raise TypeError(
            f"Expected a pypowsybl network, not {type(network).__name__}. For a file, call "
            "read_case."
        )
    return powsybl.network.load_from_string("copy.xiidm", network.save_to_string("XIIDM"))


def table(network: PowsyblNetwork, name: str) -> pd.DataFrame:
    """Return all columns of one of the network's tables, such as "lines"."""
    # All include those that are to be removed.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(network, f"get_{name}")(all_attributes=True)


def rows(elements: pd.DataFrame) -> Iterator[tuple[str, Row]]:
    """Yield the id and the cells of each element. Its "label" is a unique name, or else its id."""
    if elements.empty:
        # Its columns are all of floats.
        return
    names = elements["name"].str.strip()
    labels = names.mask(names.duplicated(keep=False) | (names == ""), elements.index.str.strip())
    yield from zip(elements.index, elements.assign(label=labels).to_dict("records"))
