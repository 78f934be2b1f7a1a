"""A row for every violation, after each MILP (Marín-Cano et al., 2019)."""

from functools import partial

from pypsa_scuc.screening.overloads import Overloads
from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.flow_limits import FlowSeparator

#: In the rows of one round. The first schedule of a large grid can ask for 20 GB of them.
_MOST_COEFFICIENTS = 10_000_000


def every_violation(master: Master) -> FlowSeparator:
    """Return a separator that takes all overloads, or the worst that fit if there are too many."""
    coupling = master.rows.coupling
    terms = 2 * len(coupling.grid.snapshots) if coupling.explicit else coupling.injection.nnz
    most = max(_MOST_COEFFICIENTS // max(terms, 1), 15)
    return FlowSeparator(master, partial(Overloads.worst_of_each_snapshot, most=most))


METHOD = Method(preventive=every_violation)
