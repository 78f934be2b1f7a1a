"""A short account of what each import and attachment has understood."""

import logging
from typing import Any

import pypsa

KEY = "accounts"
_LISTED = 6

logger = logging.getLogger("pypsa_scuc")


def accounts(n: pypsa.Network) -> list[dict[str, Any]]:
    """Return those of a network, the latest last."""
    return n.meta.get(KEY, [])


def give_account(n: pypsa.Network, account: dict[str, Any]) -> None:
    """Add the network's demand to an account, keep it with the network, and log it."""
    loads = n.components["Load"].static.query("active")
    varying = n.components["Load"].dynamic["p_set"]
    varying = varying.loc[:, varying.columns.isin(loads.index)]
    demand = varying.sum(axis=1) + loads.p_set.drop(varying.columns).sum()
    account = account | {"demand MWh": float(n.snapshot_weightings.generators @ demand)}
    # A new dict, as copies of a network may share the old one.
    n.meta = n.meta | {KEY: [*accounts(n), account]}
    logger.info("%s", in_words(account))


def give_account_of_import(n: pypsa.Network, source: str, ignored: list[str] | None = None) -> None:
    """Give the account of a whole case."""
    counts = {c.list_name: len(c.static) for c in n.components if not c.name.endswith("Type")}
    counts.pop("carriers", None)
    account = {"source": source, "assets": counts, "ignored": ignored or []}
    if len(n.snapshots) > 1:
        hours = sorted(set(n.snapshot_weightings.stores.round(6)))
        account |= {"step in hours": hours, "first": str(n.snapshots[0])}
        account |= {"last": str(n.snapshots[-1])}
    give_account(n, account)


def in_words(account: dict[str, Any]) -> str:
    """Return an account as a few lines."""
    shown = {x: y for x, y in account.items() if y and x != "source" and not x.startswith("_")}
    source = account["source"].replace("The table", "the table")
    return "\n".join([f"Read {source}:", *(f"  {x}: {_text(y)}" for x, y in shown.items())])


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = [
            f"{y:,} {x}" if isinstance(y, int) else f"{x!r} as {y}" for x, y in value.items() if y
        ]
    if isinstance(value, list):
        more = f" and {len(value) - _LISTED:,} more" if len(value) > _LISTED else ""
        return ", ".join(map(_text, value[:_LISTED])) + more
    return f"{value:,.8g}" if isinstance(value, float) else str(value)
