"""The master's columns for the assets of one component."""

from dataclasses import dataclass

import numpy as np

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.model.matrices import Matrices


@dataclass(frozen=True, eq=False)
class AssetColumns:
    """Snapshots by active assets, with -1 where there is no variable.

    Power is ``x[output] - x[intake]``. The capacity online is `scale`, times ``x[online]``.
    """

    output: Ints
    intake: Ints
    status: Ints
    online: Ints
    scale: Floats

    @classmethod
    def of(
        cls, matrices: Matrices, tables: Tables, component: str, output: str | None = None
    ) -> "AssetColumns":
        """Look the columns up. `output` names a variable, by default the power; "" is none."""
        names = tables.static(component).index
        if output is None:
            output = "p_dispatch" if component == "StorageUnit" else "p"
        shape = len(tables.snapshots), len(names)
        power, intake, status, size = (
            np.broadcast_to(matrices.columns(f"{component}-{attr}", names), shape)
            for attr in (output, "p_store" if output == "p_dispatch" else "", "status", "p_nom")
        )
        p_nom = tables.column(component, "p_nom", 1)
        module = tables.column(component, "p_nom_mod", 0)
        per_status = np.where(module > 0, module, p_nom)
        scale = np.where(status >= 0, per_status, np.where(size >= 0, 1, p_nom))
        return cls(power, intake, status, np.where(status >= 0, status, size), scale)
