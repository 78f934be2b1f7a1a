"""A table of changes, such as a ``contab`` file, read as outages."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pypsa

from pypsa_scuc.converters.matpower.case import read_fields
from pypsa_scuc.converters.matpower.constants import CONSTANTS
from pypsa_scuc.grid.tables import BRANCHES, Asset
from pypsa_scuc.messages import listing, refuse, warn

#: The source table, by the table and the column that a change names.
_STATUSES = {
    (CONSTANTS["CT_TBRCH"], CONSTANTS["BR_STATUS"]): "branch",
    (CONSTANTS["CT_TGEN"], CONSTANTS["GEN_STATUS"]): "gen",
}
_WIDTH = 7


def read_outages(n: pypsa.Network, path: Path) -> dict[str, list[Asset]]:
    """Return the assets that fail together under each label. The probabilities play no part."""
    assets = _by_source(n)
    outages = defaultdict(list)
    idle = []
    for number, (label, _, table, row, column, kind, value) in enumerate(_changes(path), 1):
        where = f"{path.name}, change {number}"
        if (table, column) not in _STATUSES or value != 0 or kind == CONSTANTS["CT_ADD"]:
            raise ValueError(
                f"{where} is no outage. Keep the rows that set BR_STATUS or GEN_STATUS to 0."
            )
        source = _STATUSES[table, column]
        if (source, row) not in assets:
            raise ValueError(
                f"{where} names {source} {row:g}, which the case does not have. "
                "Give the case that the table was made for."
            )
        component, name = assets[source, row]
        if n.components[component].static.active[name]:
            outages[f"contingency {label:.15g}"].append((component, name))
        else:
            idle.append(name)
    if idle:
        warn(f"{path.name} names {listing(dict.fromkeys(idle), 5)}, which are out of service.")
    return dict(outages)


def _changes(path: Path) -> np.ndarray:
    fields = read_fields(path)
    tables = {x: np.atleast_2d(y) for x, y in fields.items() if isinstance(y, np.ndarray)}
    found = [x for x in tables.values() if x.shape[1] == _WIDTH]
    refuse(
        [path.name] * (len(found) != 1),
        f"Expected one table of changes, with {_WIDTH} columns, in",
        "Give a file such as MATPOWER's contab files.",
    )
    return found[0].astype(float)


def _by_source(n: pypsa.Network) -> dict[tuple[str, float], Asset]:
    assets: dict[tuple[str, float], Asset] = {}
    for c in (*BRANCHES, "Generator"):
        sources = n.components[c].static.reindex(columns=["source_table", "source_index"])
        assets |= {(table, index): (c, name) for name, table, index in sources.itertuples()}
    return assets
