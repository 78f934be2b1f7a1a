"""The blocks of PyPSA's rows that we know well enough to replace, for each tested version.

A block that is not listed here stays as PyPSA built it.
"""

import re

from pypsa_scuc import compat
from pypsa_scuc.grid.tables import BRANCHES

_UNIT_ROWS = (
    "com-p-lower",
    "com-p-upper",
    "com-transition-start-up",
    "com-transition-shut-down",
    "com-up-time",
    "com-down-time",
    "p-ramp_limit_up",
    "p-ramp_limit_down",
    "status-p-fixed-upper",
    "start_up-p-fixed-upper",
    "shut_down-p-fixed-upper",
)
_INITIAL_STATUS_ROWS = (
    "com-status-min_up_time_must_stay_up",
    "com-status-min_down_time_must_stay_up",
)
_UNIT_ROWS_BY_VERSION: dict[tuple[int, ...], tuple[str, ...]] = {
    (1, 2): _UNIT_ROWS + _INITIAL_STATUS_ROWS,
    (1, 3): _UNIT_ROWS + _INITIAL_STATUS_ROWS,
    (1, 4): _UNIT_ROWS,
}
#: Most of the memory of a long dispatch model.
DISPATCH_ROWS = tuple(
    f"Generator-{x}" for x in ("fix-p-lower", "fix-p-upper", "p-ramp_limit_up", "p-ramp_limit_down")
)
KIRCHHOFF = "Kirchhoff-Voltage-Law"
#: What bus angles stand for.
ANGLE_ROWS = (
    KIRCHHOFF,
    *(f"{c}-v_ang-{side}" for c in BRANCHES for side in ("lower", "upper")),
    *(f"Transformer-v_ang-var-{side}" for side in ("lower", "upper")),
)
#: The component, and the sign of the flow that each block limits.
RATING_ROWS = {
    f"{c}-{capacity}-s-{side}": (c, sign)
    for c in BRANCHES
    for capacity in ("fix", "ext")
    for side, sign in (("lower", -1), ("upper", 1))
}


def unit_rows(component: str) -> list[str]:
    """Return the blocks that hold the rules of a committable unit of fixed size."""
    known = _UNIT_ROWS_BY_VERSION.get(compat.PYPSA_VERSION[:2], ())
    return [f"{component}-{name}" for name in known]


def is_balance(constraint: str) -> bool:
    """Tell whether a block holds PyPSA's nodal balances. Crowded buses have blocks of their own."""
    return re.fullmatch(r"Bus(-meshed-[\d.]+)?-nodal_balance", constraint) is not None
