"""A solved copy of a net. All that we take from inside pandapower is here."""

import copy
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.documents import check_total_size
from pypsa_scuc.converters.workbooks import read_workbook

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: pandapower is optional, so its class is only named here.
Net: TypeAlias = "pandapowerNet"
NetOrFile: TypeAlias = "pandapowerNet | str | PathLike[str]"
#: The element type by which a switch names each table of branches.
SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_ADVICE = (
    "pandapower needs pandas 2, so it goes with PyPSA 1.2.4 and not with 1.4. In an environment "
    'of its own, run: pip install "pypsa_scuc[pandapower]"'
)


def import_pandapower() -> Any:
    """Return the pandapower module, or say which versions go together."""
    try:
        import pandapower
    except ImportError as error:
        raise ImportError(f"pandapower cannot be imported ({error}). {_ADVICE}") from None
    release = tuple(int(x) for x in version("pandapower").split(".")[:2])
    if release < (3, 2) or (release <= (3, 5) and int(pd.__version__.split(".")[0]) >= 3):
        raise ImportError(
            f"pandapower {version('pandapower')} does not work here, "
            f"with pandas {pd.__version__}. {_ADVICE}"
        )
    return pandapower


def load_net(net: NetOrFile) -> Net:
    """Return a copy of a net, or the net in a JSON or Excel file."""
    pandapower = import_pandapower()
    if isinstance(net, pandapower.pandapowerNet):
        return copy.deepcopy(net)
    if not isinstance(net, str | PathLike):
        raise TypeError(f"Expected a pandapower net or the path of one, not {type(net).__name__}.")
    path = Path(net)
    check_total_size(path, path.stat().st_size)
    workbook = read_workbook(path) if path.suffix.lower() == ".xlsx" else None
    try:
        with tempfile.TemporaryDirectory() as folder:
            if workbook:
                # pandapower reads a workbook only from a file.
                (trimmed := Path(folder, "net.xlsx")).write_bytes(workbook.getvalue())
            loaded = pandapower.from_excel(trimmed) if workbook else pandapower.from_json(str(path))
    except Exception as error:
        raise ValueError(f"pandapower cannot read {path}: {error}") from error
    if not isinstance(loaded, pandapower.pandapowerNet):
        raise ValueError(f"{path} holds no pandapower net.")
    return loaded


class Source:
    """Runs pandapower's DC power flow, whose tap and impedance models then hold for us too."""

    def __init__(self, net: Net) -> None:
        self.net = net
        running = net.gen.index[net.gen.in_service]
        given = net.gen.slack.copy()
        if not net.ext_grid.in_service.any() and not net.gen.slack[running].any():
            if running.empty:
                raise ValueError(
                    "The net has no external grid and no generator in service. Add one."
                )
            net.gen.loc[running[0], "slack"] = True
        try:
            with compat.quiet("pandapower"), np.errstate(all="ignore"):
                import_pandapower().rundcpp(net)
        except Exception as error:
            raise ValueError(
                f"pandapower's DC power flow fails on this net ({error!r}). Look for zero or NaN "
                "reactances, with pandapower.diagnostic(net)."
            ) from error
        # A slack of our own choice serves the power flow only, and keeps its limits.
        net.gen["slack"] = given
        #: Buses that are in service and connected to a slack.
        self.supplied = set(net.bus.index[net.bus.in_service & net.res_bus.va_degree.notna()])

    def fused(self) -> pd.Series:
        """Return for each bus the first of those that closed switches join it to."""
        buses = self.net.bus.index.to_series()
        return buses.groupby(self.net._pd2ppc_lookups["bus"][buses.to_numpy()]).transform("first")

    def branches(self, table: str) -> Floats:
        """Return r, x and b per unit of 1 MVA, the tap ratio and the shift of a table's branches.

        Three-winding transformers come as all high, all middle and all low legs.
        """
        first, last = self.net._pd2ppc_lookups["branch"].get(table, (0, 0))
        base = self.net._ppc["baseMVA"]
        return self.net._ppc["branch"][first:last][:, [2, 3, 4, 8, 9]].real * [
            1 / base,
            1 / base,
            base,
            1,
            1,
        ]

    def conductances(self, table: str) -> Floats:
        """Return g per unit of 1 MVA, in the order of `branches`."""
        from pandapower.pypower.idx_brch import BR_G

        first, last = self.net._pd2ppc_lookups["branch"].get(table, (0, 0))
        return self.net._ppc["branch"][first:last, BR_G].real * self.net._ppc["baseMVA"]

    def switches_with_impedance(self) -> pd.DataFrame:
        """Return the closed bus-bus switches that are branches."""
        has_any = "switch" in self.net._pd2ppc_lookups["branch"]
        return self.net.switch[self.net._impedance_bb_switches] if has_any else self.net.switch[:0]


def shunt_demand(net: Net, shunt: Mapping[str, Any]) -> float:
    """Return the MW that a shunt takes at its bus's nominal voltage."""
    volts = net.bus.vn_kv[shunt["bus"]]
    return shunt["p_mw"] * shunt["step"] * (volts / shunt.get("vn_kv", volts)) ** 2


def motor_demand(motor: Mapping[str, Any]) -> float:
    """Return the MW that a motor takes before its scaling."""
    return motor["pn_mech_mw"] * motor["loading_percent"] / motor["efficiency_percent"]


def rows(table: pd.DataFrame) -> list[tuple[Any, dict[str, Any]]]:
    """Return the index and the filled cells of each row."""
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return [
        (i, {key: x for key, x in row.items() if x is not None})
        for i, row in zip(table.index.tolist(), records)
    ]
