"""Links between which a market is indifferent.

A zone has no grid, so nothing decides which of two equal links into it carries the power. A solver
would run one forwards and the other backwards at full rating. These rows cost nothing, since the
average of such flows is as cheap.
"""

import numpy as np

from pypsa_scuc.arrays import Bools, Ints, distinct_rows
from pypsa_scuc.grid.market_columns import SHARES_FLOW
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.solvers.program import Program, add_rows

#: Any of these gives a link rules of its own.
_OWN_RULES = ("p_set", "ramp_limit_up", "ramp_limit_down")


def share_link_flows(program: Program, power: Ints, tables: Tables, plate: Ints) -> None:
    """Load equal links alike. `plate` numbers the copper plate of each bus.

    (Z6)  p / p_nom is the same on links with the same data between the same plates,
          and 0 on a link without loss or cost within one plate
    """
    is_plain = _is_plain(tables)
    if not is_plain.any():
        return
    ends = np.array([plate[tables.bus_of("Link", x)] for x in ("bus0", "bus1")])
    least, most, efficiency, cost = (
        tables.series("Link", x) for x in ("p_min_pu", "p_max_pu", "efficiency", "marginal_cost")
    )
    is_free = ((efficiency == 1) & (cost == 0)).all(0)
    is_inside = is_plain & is_free & (ends[0] == ends[1]) & ((least <= 0) & (most >= 0)).all(0)
    add_rows(program, is_inside & (power >= 0), (1, power), lower=0, upper=0)

    is_reversed = is_free & (ends[0] > ends[1])
    ends = np.where(is_reversed, ends[::-1], ends)
    least, most = np.where(is_reversed, [-most, -least], [least, most])
    links = np.flatnonzero(is_plain & ~is_inside)
    first, group = distinct_rows(np.vstack([ends, least, most, efficiency, cost]).T[links])
    leader = links[first[group]]
    size = np.where(is_reversed, -1, 1) * tables.column("Link", "p_nom")
    follows = (links != leader) & (power[:, links] >= 0)
    terms = (1, power[:, links]), (-size[links] / size[leader], power[:, leader])
    add_rows(program, follows, *terms, lower=0, upper=0)


def _is_plain(tables: Tables) -> Bools:
    """Tell which links have two ends, a finite size, and only linear data."""
    links = tables.static("Link")
    p_nom = tables.column("Link", "p_nom")
    is_plain = tables.flag("Link", SHARES_FLOW) & (p_nom > 0) & np.isfinite(p_nom)
    is_plain &= ~tables.has_delay("Link")
    for flag in ("committable", "maintainable"):
        is_plain &= ~tables.flag("Link", flag)
    for port in set(tables.ports("Link")) - {"bus0", "bus1"}:
        is_plain &= tables.bus_of("Link", port) < 0
    for attr in _OWN_RULES:
        is_plain &= np.isnan(tables.series("Link", attr)).all(0)
    for attr in ("efficiency", "marginal_cost"):
        is_plain &= ~links.index.isin(tables.piecewise_assets("Link", attr))
    return is_plain & ~tables.series("Link", "marginal_cost_quadratic", 0).any(0)
