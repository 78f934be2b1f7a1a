"""Input checks that come before any solve."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.tables import BRANCHES, LEVELS, MULTI_PORTS, NOMINAL, ONE_PORTS, Asset, Tables
from pypsa_scuc.messages import refuse

_MUST_BE_SET = {
    "Generator": ("p_min_pu", "p_max_pu", "marginal_cost", "sign"),
    "Link": ("p_min_pu", "p_max_pu", "marginal_cost", "efficiency"),
    "StorageUnit": ("p_min_pu", "p_max_pu", "marginal_cost", "inflow"),
    "Store": ("e_min_pu", "e_max_pu", "marginal_cost"),
}
_CURVE_HINT = (
    " This PyPSA reads a dict as a time series: for a curve, use marginal_cost2 and p_pu2."
)


def check_buses(tables: Tables) -> None:
    """Refuse assets at buses that do not exist."""
    for component in (*BRANCHES, *ONE_PORTS, *MULTI_PORTS):
        table = tables.static(component)
        for port in tables.ports(component):
            optional = port not in ("bus", "bus0", "bus1") and table[port] == ""
            refuse(
                table.index[(tables.bus_of(component, port) < 0) & ~np.asarray(optional)],
                f"The {port} of these {component} assets does not exist",
                "Add the bus, or correct its name.",
            )


def check_pypsa_can_build(n: pypsa.Network) -> None:
    """Refuse by name what PyPSA fails on, or leaves out without a word."""

    def having(c: str, is_set: pd.Series) -> list[Asset]:
        return [(c, name) for name in is_set.index[is_set.to_numpy(bool)].unique("name")]

    def committable(*components: str) -> list[Asset]:
        tables = {c: n.components[c].static for c in components}
        flags = {c: x.committable.isin([True]) for c, x in tables.items() if "committable" in x}
        return [asset for c, is_set in flags.items() for asset in having(c, is_set)]

    refuse(
        committable(*LEVELS, *BRANCHES),
        "PyPSA can commit only generators, links and processes, yet committable is set for",
        "Remove the column. For storage, use a store behind committable links.",
    )
    if not n.has_scenarios or compat.PYPSA_VERSION >= (1, 4):
        return
    transformers = n.components["Transformer"].static
    shifts = transformers.reindex(columns=["phase_shift_min", "phase_shift_max"])
    refuse(
        committable("Generator", *MULTI_PORTS)
        + having("Transformer", shifts.phase_shift_min < shifts.phase_shift_max),
        "With scenarios, this PyPSA cannot commit units or optimise phase shifts, as it would for",
        "Upgrade to PyPSA 1.4, or solve each scenario alone.",
    )


def check_units(tables: Tables) -> None:
    """Refuse gaps in the data of dispatchable assets, which PyPSA would read as no limit."""
    if not any(len(tables.static(component)) for component in _MUST_BE_SET):
        raise ValueError("The network has nothing to dispatch. Add an active generator.")
    for component, attrs in _MUST_BE_SET.items():
        names = tables.static(component).index
        nominal = NOMINAL.get(component, "p_nom")
        for attr in attrs:
            refuse(
                names[~np.isfinite(tables.series(component, attr)).all(0)],
                f"{attr} is NaN or infinite for these {component} assets",
                "Fill the gaps."
                + _CURVE_HINT * (attr == "marginal_cost" and compat.PYPSA_VERSION < (1, 3)),
            )
        size = tables.column(component, nominal)
        fixed = ~tables.is_extendable(component)
        unbounded = np.isinf(size) & tables.flag(component, "committable")
        refuse(
            names[fixed & (np.isnan(size) | unbounded)],
            f"{nominal} is NaN, or infinite though committable, for these {component} assets",
            "Give their capacity.",
        )
