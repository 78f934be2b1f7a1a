"""Where the result of a network is kept: in ``n.meta``, so that it survives copies and files.

A run without a schedule must leave the network unchanged, so its result is kept beside it.
"""

import json
import weakref
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.messages import listing, warn
from pypsa_scuc.options import Security
from pypsa_scuc.results.fingerprint import differences, fingerprint
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.validation import Terms, Validator

KEY = "pypsa_scuc"
FORMAT = 1
#: By network: the entry in its meta at the time, the fingerprint and the result. Networks cannot be
#: hashed, and an attribute on one would break `n.equals(n.copy())`.
_beside: dict[int, tuple[Any, dict[str, float], SecurityResult]] = {}


def keep(n: pypsa.Network, result: SecurityResult) -> None:
    """Make this the network's result."""
    summary = fingerprint(n)
    if result.status == "ok":
        # One string, which is quick to copy. A new dict, as copies may share the old one.
        content = json.dumps({"digest": summary, **_encoded(result, n.snapshots)}, default=_plain)
        n.meta = n.meta | {KEY: {"format": FORMAT, "result": content}}
    _remember(n, summary, result)


def forget(n: pypsa.Network) -> None:
    """Drop the network's result, which another solve has outdated."""
    _beside.pop(id(n), None)
    if KEY in n.meta:
        compat.replace_meta(n, {key: x for key, x in n.meta.items() if key != KEY})


def recall(n: pypsa.Network, warns: bool = True) -> SecurityResult | None:
    """Return the network's result, unless the network has changed since."""
    if (found := _load(n)) is None:
        return None
    if changed := differences(found[0], fingerprint(n), found[1].security.ac):
        if warns:
            where = listing(changed, 4)
            warn(f"The network has changed since its secure run, in {where}. Solve again.")
        return None
    return found[1]


def last_result(n: pypsa.Network) -> SecurityResult | None:
    """Return the result of the last secure run, even if the network has changed since."""
    found = _load(n)
    return None if found is None else found[1]


def criterion(n: pypsa.Network) -> Security | None:
    """Return the criterion of the last secure run, even if the network has changed since."""
    result = last_result(n)
    return None if result is None else result.security


def options_of(security: Security) -> dict[str, Any]:
    """Return a criterion as JSON holds it, without what only concerns one machine."""
    options = {
        x.name: getattr(security, x.name)
        for x in fields(security)
        if x.name not in ("workers", "progress")
    }
    # The terms of a checkpoint must equal those that earlier versions wrote.
    for name in ("ac", "reactive_limits", "accept_incurable"):
        if not options[name]:
            del options[name]
    return json.loads(json.dumps(options, default=_plain))


def _remember(n: pypsa.Network, summary: dict[str, float], result: SecurityResult) -> None:
    if id(n) not in _beside:
        weakref.finalize(n, _beside.pop, id(n), None)
    _beside[id(n)] = n.meta.get(KEY), summary, result


def _load(n: pypsa.Network) -> tuple[dict[str, float], SecurityResult] | None:
    entry = n.meta.get(KEY)
    if id(n) in _beside and _beside[id(n)][0] == entry:
        return _beside[id(n)][1:]
    if entry is None:
        return None
    if not isinstance(entry, dict) or entry.get("format") != FORMAT:
        raise ValueError(
            f"n.meta[{KEY!r}] is damaged, or from a newer pypsa_scuc. Upgrade, or delete the entry."
        )
    content = json.loads(entry["result"])
    summary = content.pop("digest")
    is_older = "unserved_energy" not in content
    result = _decoded(content, n.snapshots)
    if is_older and not differences(summary, fingerprint(n)):
        result = _with_totals(n, result)
    _remember(n, summary, result)
    return _beside[id(n)][1:]


def _with_totals(n: pypsa.Network, result: SecurityResult) -> SecurityResult:
    """Add the figures that results from before version 0.3 lack."""
    terms = Terms(is_multi_period=False, is_linearized=True, has_soft_limits=True, earlier=None)
    validator = Validator(compat.working_copy(n, shares_series=True), result.snapshots, terms)
    count = len(result.violations)
    return replace(result, unserved_energy=validator.unserved_energy(), violation_count=count)


def _encoded(result: SecurityResult, snapshots: pd.Index) -> dict[str, Any]:
    content = {x.name: getattr(result, x.name) for x in fields(result)}
    for name, value in content.items():
        if isinstance(value, pd.DataFrame):
            content[name] = {column: x.tolist() for column, x in value.items()}
            if "snapshot" in value:
                content[name]["snapshot"] = (
                    snapshots.to_flat_index()
                    .get_indexer(pd.Index(value.snapshot, tupleize_cols=False))
                    .tolist()
                )
    return content | {
        "security": options_of(result.security),
        "costs": result.costs.to_dict(),
        "snapshots": snapshots.get_indexer(result.snapshots).tolist(),
    }


def _decoded(content: dict[str, Any], snapshots: pd.Index) -> SecurityResult:
    def at(positions: list[int]) -> Any:
        # If snapshots were removed since, the fingerprint no longer fits anyway.
        return np.minimum(np.array(positions, int), len(snapshots) - 1)

    own = {
        "security": Security(**content.pop("security")),
        "costs": pd.Series(content.pop("costs"), dtype=float),
        "snapshots": snapshots[at(content.pop("snapshots"))],
    }
    for name, value in content.items():
        if isinstance(value, dict):
            if "snapshot" in value:
                value["snapshot"] = snapshots.to_flat_index()[at(value["snapshot"])]
            content[name] = pd.DataFrame(value)
    content["iterations"].index = pd.RangeIndex(1, len(content["iterations"]) + 1, name="round")
    return SecurityResult(**content, **own)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)
