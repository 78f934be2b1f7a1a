"""Finds the committable generators that look the same, which a solver can merge."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Ints
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.build import BaseModel

_ALIKE = (
    "p_nom", "p_min_pu", "p_max_pu", "marginal_cost", "stand_by_cost", "start_up_cost",
    "min_up_time", "min_down_time", "ramp_limit_up", "ramp_limit_down", "ramp_limit_corrective",
)  # fmt: skip


def identical_units(base: BaseModel) -> Iterator[tuple[Ints, Ints]]:
    """Yield the status columns of such units and the number of each one's set, if there are any."""
    status = AssetColumns.of(base.matrices, base.tables, "Generator").status
    is_binary = ((status >= 0) & base.matrices.program.integer[status]).all(0)
    if not is_binary.any():
        return
    data = {x: base.tables.series("Generator", x).sum(0) for x in _ALIKE}
    units = pd.DataFrame(data).assign(bus=base.tables.bus_of("Generator"))[is_binary]
    kind = units.groupby(["bus", *_ALIKE], dropna=False).ngroup()
    if len(kind := kind[kind.duplicated(keep=False)]):
        yield status[:, kind.index], np.unique(kind, return_inverse=True)[1]
