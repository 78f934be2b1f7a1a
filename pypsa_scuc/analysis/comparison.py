"""Several criteria side by side, each judged against the same outages."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.analysis.redispatch import ENERGY, summarise
from pypsa_scuc.analysis.study import Study, without_outages
from pypsa_scuc.grid.scenario_periods import single
from pypsa_scuc.grid.sectors import Sectors
from pypsa_scuc.market.redispatching import cost_of
from pypsa_scuc.options import Criterion, Security, as_security
from pypsa_scuc.results.assessment import assess, stored

COLUMNS = (
    "condition", "cost", "premium", "gap", "units", "unit_snapshots", "violations",
    "worst_violation", "unserved_energy", "skipped",
)  # fmt: skip

#: The rule of thumb, as a share of each line's rating.
DERATING = 0.7


def compare(
    study: Study,
    security: Security,
    derating: float | None,
    criteria: Mapping[str, Criterion] | None,
    markup: float | None = None,
) -> pd.DataFrame:
    """Solve a copy for each criterion, or with a `markup` redispatch it; return a row for each."""
    if derating is not None and not 0 < derating <= 1:
        raise ValueError(f"derating is a share of the rating, such as 0.7, not {derating!r}.")
    single(study.n, study.snapshots)
    preventive = study.without_action(security)
    none = without_outages(security)
    corrective = replace(
        security,
        mode="corrective",
        switching=0,
        switchable=None,
        method="auto",
        method_options=None,
    )
    if criteria is None:
        criteria = {"preventive": preventive, "corrective": corrective}
        if markup is None or security.switching:
            criteria["switching"] = replace(
                corrective, switching=security.switching or 1, switchable=security.switchable
            )
    chosen = {name: as_security(x) for name, x in criteria.items()}
    variant = partial(study.variant, markup=markup)
    rows = {"no security": _row(study, variant(none), preventive, corrective)}
    if derating is not None:
        derated = variant(none, _derated(study.n, derating))
        rows[f"lines at {derating:.0%}"] = _row(study, derated, preventive, corrective)
    for name, own in chosen.items():
        with_action = replace(corrective, switching=own.switching, switchable=own.switchable)
        judged = with_action if own.mode == "corrective" else preventive
        rows[name] = _row(study, variant(own), judged, with_action)
    expansion = ["line_expansion"] if study.n.lines.s_nom_extendable.any() else []
    columns = [*COLUMNS, *expansion, *(() if markup is None else ENERGY)]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    unsecured = table.cost.iloc[0] + (0 if markup is None else cost_of(study.n, study.snapshots))
    table["premium"] = (table.cost - table.cost.iloc[0]) / max(abs(unsecured), 1)
    return table.rename_axis("criterion")


def _derated(n: pypsa.Network, share: float) -> pypsa.Network:
    n = compat.working_copy(n)
    lines = n.components["Line"]
    lines.static["s_max_pu"] *= share
    lines.dynamic["s_max_pu"] = lines.dynamic["s_max_pu"] * share
    return n


def _row(study: Study, variant: Study, judged: Security, with_action: Security) -> dict[str, Any]:
    """Judge a schedule on the true ratings."""
    n = variant.n
    result = variant.result
    if result is None or result.status != "ok":
        return {"condition": result and result.condition}
    moved = summarise(variant).totals[ENERGY].to_dict() if variant.is_redispatch else {}
    lines = n.components["Line"]
    true = study.n.components["Line"]
    lines.static["s_max_pu"] = true.static.s_max_pu
    lines.dynamic["s_max_pu"] = true.dynamic["s_max_pu"]
    violations = assess(n, judged, study.snapshots, warns=False)
    shed = assess(
        n,
        replace(
            with_action, shed_limit=0, shed_cost=1, weights=None, ac=False, accept_incurable=False
        ),
        study.snapshots,
        warns=False,
    )
    tables = single(n, study.snapshots)
    sectors = Sectors(tables)
    units = {c: tables.flag(c, "committable") & sectors.is_plant(c) for c in ("Generator", "Link")}
    status = np.hstack([stored(tables, c, "status", 1)[:, own] for c, own in units.items()])
    built = tables.column("Line", "s_nom_opt") - tables.column("Line", "s_nom")
    return {
        "condition": result.condition,
        "cost": result.objective,
        "gap": result.gap,
        "units": int((status > 0.5).any(0).sum()),
        "unit_snapshots": int(np.round(status).sum()),
        "violations": violations.attrs.get("violations", len(violations)),
        "worst_violation": violations.violation.to_numpy(float).max(initial=0),
        "unserved_energy": shed.attrs["shed_energy"],
        "skipped": violations.attrs["skipped"],
        "line_expansion": float(built[tables.flag("Line", "s_nom_extendable")].sum()),
        **moved,
    }
