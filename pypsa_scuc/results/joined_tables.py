"""The tables of a result, joined from those of several stretches of time."""

import pandas as pd

from pypsa_scuc.ac import findings
from pypsa_scuc.results.worst_rows import worst_first


def joined_table(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the table of `SecurityResult` with this name, for the snapshots of all parts."""
    filled = [x for x in parts if len(x)]
    if len(filled) < 2:
        return (filled or parts)[0].reset_index(drop=True)
    if name == "violations":
        return worst_first(*filled)
    if name == "ac":
        return findings.worst_first(*filled)
    table = pd.concat(filled, ignore_index=True)
    if name == "enforced":
        return table.groupby(["component", "name", "outage"], as_index=False).sum()
    if name == "shaping":
        table = table.groupby(["outage", "size"], as_index=False).sum()
    order = {"shaping": ["binding", "snapshots"], "binding": "shadow_price", "playbook": "snapshot"}
    is_by_time = name == "playbook"
    return table.sort_values(order[name], ascending=is_by_time, kind="stable", ignore_index=True)
