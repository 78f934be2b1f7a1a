"""Interfaces: limits on weighted sums of flows, kept as global constraints of their own type."""

import json
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, sparse
from pypsa_scuc.grid.limited import FlowSums
from pypsa_scuc.grid.market_columns import ZONE
from pypsa_scuc.grid.tables import BRANCHES, INTERFACE, INTERFACE_TYPE, Asset, Tables
from pypsa_scuc.messages import listing, nearest, refuse, warn

#: The columns that are read here: those that may be series, and the weights as JSON text.
INTERFACE_COLUMNS = ("upper", "lower", "upper_emergency", "lower_emergency", "overload_cost")
WEIGHTS = "branches"
_COUNTED = (*BRANCHES, "Link")
_RULES = "GlobalConstraint"

Limit: TypeAlias = "float | pd.Series | None"


def add_interface(
    n: pypsa.Network,
    name: str,
    branches: Mapping[str | tuple[str, str], float],
    upper: Limit = None,
    lower: Limit = None,
    upper_emergency: Limit = None,
    lower_emergency: Limit = None,
    *,
    overload_cost: Limit = None,
) -> None:
    """Limit a weighted sum of flows in every secure run of a network.

    The interface becomes a row of ``n.global_constraints``, which ``n.remove`` takes away again.
    PyPSA's own ``n.optimize()`` does not read it.

    Parameters
    ----------
    n : pypsa.Network
    name : str
        Results list it under this name, as the component ``"Interface"``.
    branches : dict
        The weight on the ``p0`` of each line, by name, and of each line, transformer or link that
        is given as ``(component, name)``. A branch that is out counts 0.
    upper, lower : float or pandas.Series, optional
        The limits in MW without an outage: a number, or a value for every snapshot. None is no
        limit.
    upper_emergency, lower_emergency : float or pandas.Series, optional
        The same after every contingency, once any remedial action is taken.
    overload_cost : float or pandas.Series, optional
        Makes the limits soft, at this price per MWh. By default that of the `Security`.
    """
    rules = n.components[_RULES]
    if not isinstance(name, str) or not name:
        raise ValueError(f"An interface needs a name as text, not {name!r}.")
    if name in rules.static.index.get_level_values(-1):
        raise ValueError(
            f"A global constraint or interface is named {name!r} already. Choose another name, or "
            f"call n.remove({_RULES!r}, {name!r}) first."
        )
    weights = _checked_weights(n, name, branches)
    given: dict[str, Any] = dict(
        zip(INTERFACE_COLUMNS, (upper, lower, upper_emergency, lower_emergency, overload_cost))
    )
    values = {attr: _over_time(n, name, attr, x) for attr, x in given.items()}
    _check_limits(pd.Index([name]), {attr: x[:, None] for attr, x in values.items()})
    if all(given[x] is None for x in INTERFACE_COLUMNS[:4]):
        warn(f"The interface {name!r} has no limit, and so no effect. Give it an upper or a lower.")
    static = {attr: x[0] if np.ndim(given[attr]) == 0 else np.nan for attr, x in values.items()}
    n.add(_RULES, name, **interface_attrs(weights), **static)
    rules.static[WEIGHTS] = rules.static[WEIGHTS].fillna("")
    own = rules.static.index[rules.static.index.get_level_values(-1) == name]
    for attr in (x for x in INTERFACE_COLUMNS if np.ndim(given[x])):
        series = pd.DataFrame(np.tile(values[attr][:, None], len(own)), n.snapshots, own)
        others = rules.dynamic.get(attr, pd.DataFrame())
        rules.dynamic[attr] = series if others.empty else pd.concat([others, series], axis=1)


def interface_attrs(weights: Mapping[Asset, float]) -> dict[str, Any]:
    """Return the attributes of an interface, except for its limits."""
    text = json.dumps([[*asset, weight] for asset, weight in weights.items()])
    return {"type": INTERFACE_TYPE, WEIGHTS: text}


def lift_emergency_limits(n: pypsa.Network) -> None:
    """Remove the limits after outages from all interfaces."""
    rules = n.components[_RULES]
    for attr in ("upper_emergency", "lower_emergency"):
        rules.static = rules.static.drop(columns=attr, errors="ignore")
        rules.dynamic.pop(attr, None)


def read_interfaces(tables: Tables, branches: pd.MultiIndex) -> FlowSums:
    """Return a sum for each side of an interface that has a limit."""
    names = tables.static(INTERFACE).index
    # A market knows no limits of the grid, which are left to the redispatch.
    if names.empty or ZONE in tables.static("Bus"):
        return FlowSums.none(len(tables.snapshots), len(branches))
    normal, emergency, price = read_limits(tables)
    side, interface = np.nonzero(np.isfinite([normal, emergency]).any((0, 2)))
    sign = 1.0 - 2 * side
    weights = sp.csr_array(sp.diags_array(sign) @ read_weights(tables)[interface])
    on_links = weights[:, len(branches) :]
    return FlowSums(
        names=[(INTERFACE, x) for x in names[interface]],
        sign=sign,
        on_branches=weights[:, : len(branches)],
        on_links=on_links if on_links.nnz else on_links[:, :0],
        normal=sign * normal[side, :, interface].T,
        emergency=sign * emergency[side, :, interface].T,
        overload_cost=price[:, interface],
    )


def read_limits(tables: Tables) -> tuple[Floats, Floats, Floats]:
    """Return the normal and the emergency limits, upper ones first, and the overload's price."""
    names = tables.static(INTERFACE).index
    values = {attr: tables.series(INTERFACE, attr) for attr in INTERFACE_COLUMNS}
    for attr, own in values.items():
        is_series = names.isin(tables.n.components[_RULES].dynamic.get(attr, {}))
        refuse(
            names[is_series & np.isnan(own).any(0)],
            f"The series {attr} has gaps for the interfaces",
            "Give every snapshot a value, with inf or -inf where there is no limit.",
        )
    _check_limits(names, values)
    normal, emergency = (
        np.array([np.fmin(values[f"upper{x}"], np.inf), np.fmax(values[f"lower{x}"], -np.inf)])
        for x in ("", "_emergency")
    )
    return normal, emergency, values["overload_cost"]


def read_weights(tables: Tables) -> sp.csr_array:
    """Return interfaces by the active lines, transformers and links."""
    assets = [(c, name) for c in _COUNTED for name in tables.static(c).index]
    position = {asset: i for i, asset in enumerate(assets)}
    names = tables.static(INTERFACE).index
    entries = []
    for row, (name, text) in enumerate(zip(names, tables.labels(INTERFACE, WEIGHTS))):
        try:
            given = {(c, asset): weight for c, asset, weight in json.loads(text)}
        except (TypeError, ValueError):
            raise ValueError(
                f"The column {WEIGHTS!r} of the interface {name!r} is damaged. Remove the "
                "interface, and add it again with add_interface."
            ) from None
        weights = _checked_weights(tables.n, name, given)
        entries.append((row, [position.get(x, -1) for x in weights], list(weights.values())))
    return sparse((len(names), len(assets)), *entries)


def _checked_weights(n: pypsa.Network, name: str, branches: Any) -> dict[Asset, float]:
    interface = f"The interface {name!r}"
    if not hasattr(branches, "items") or not len(branches):
        raise ValueError(f"{interface} needs a dict of branches and weights, such as {{'L1': 1}}.")
    weights: dict[Asset, float] = {}
    for key, weight in branches.items():
        is_pair = isinstance(key, tuple) and len(key) == 2
        component, asset = (key[0], str(key[1])) if is_pair else ("Line", str(key))
        if component not in _COUNTED:
            raise ValueError(f"{interface} names {key!r}, but only {listing(_COUNTED)} count.")
        if asset not in _names(n, component):
            others = [(c, asset) for c in _COUNTED if asset in _names(n, c)]
            hint = f" Did you mean {others[0]}?" if others else nearest(asset, _names(n, component))
            raise ValueError(
                f"{interface} names {component} {asset!r}, which does not exist.{hint}"
            )
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise ValueError(f"{interface} needs a finite weight for {asset!r}, not {weight!r}.")
        if (component, asset) in weights:
            raise ValueError(f"{interface} names {component} {asset!r} twice. Keep one.")
        weights[component, asset] = float(weight)
    return weights


def _names(n: pypsa.Network, component: str) -> pd.Index:
    return n.components[component].static.index.get_level_values(-1)


def _over_time(n: pypsa.Network, name: str, attr: str, given: Any) -> Floats:
    """Return a value for each snapshot, NaN for None."""
    if given is None:
        return np.full(len(n.snapshots), np.nan)
    problem = ValueError(
        f"{attr} of the interface {name!r} must be None, a number, or a Series with a number for "
        "every snapshot and no gaps."
    )
    try:
        given = given.reindex(n.snapshots) if isinstance(given, pd.Series) else given
        values = np.broadcast_to(np.asarray(given, float), len(n.snapshots))
    except (TypeError, ValueError):
        raise problem from None
    if np.isnan(values).any():
        raise problem
    return values


def _check_limits(names: pd.Index, values: dict[str, Floats]) -> None:
    for ending in ("", "_emergency"):
        upper, lower = values[f"upper{ending}"], values[f"lower{ending}"]
        refuse(
            names[((lower > upper) | (upper == -np.inf) | (lower == np.inf)).any(0)],
            f"The limits cross, with lower{ending} above upper{ending}, for the interfaces",
            "Correct them. A limit against the direction of the weights is a negative lower one.",
        )
    is_negative = (values["overload_cost"] < 0).any(0)
    refuse(
        names[is_negative], "overload_cost is negative for the interfaces", "Set it to 0 or more."
    )
