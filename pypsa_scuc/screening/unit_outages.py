"""Which outages of units are alike in a snapshot, and which cannot matter."""

import numpy as np

from pypsa_scuc.arrays import Ints, distinct_rows
from pypsa_scuc.subproblem.statement import Subproblems


def kinds_of_unit_outages(
    subproblems: Subproblems, units: Ints, size: int, t: int, implied: bool
) -> tuple[Ints, Ints]:
    """Return those of some outages without a branch that matter, sorted by kind, and their kinds.

    `implied` says that the size before is screened too, so that idle units can be left out.
    """
    if not len(units):
        return units, units
    contingencies = subproblems.statement.contingencies
    loses = contingencies.loses_control[units]
    control = loses.argmax(1)
    numbers = np.vstack([subproblems.schedule.controls.value[t], subproblems.room[:, t]]).round(7)
    bus, gain = contingencies.controls.only_ports(t)
    shared = contingencies.loses_control.sum(0)[control] > 1
    is_simple = (loses.sum(1) == 1) & ~shared & (gain[control] != 0)
    traits = np.vstack(
        [numbers[:, control], bus[control], gain[control], np.where(is_simple, -1, units)]
    )
    # Even an idle unit changes which branches are nearest, and so which may open.
    opens_nearest = isinstance(contingencies.security.switchable, int)
    is_idle = ~(loses & numbers.any(0)).any(1) & (not opens_nearest)
    traits[:, is_idle] = -2
    # Losing an idle unit as well is the smaller contingency again, under terms no stricter.
    is_needed = ~(is_idle & (implied and size > 1 and contingencies.is_no_stricter(size)))
    _, kind = distinct_rows(traits[:, is_needed].T)
    return units[is_needed][np.argsort(kind, kind="stable")], np.sort(kind)
