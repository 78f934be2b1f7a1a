"""What screening needs to know of a schedule."""

from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.controls import Setting
from pypsa_scuc.grid.limited import LimitedQuantities
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.ratings import Ratings


@dataclass(frozen=True, eq=False)
class Schedule:
    """Snapshots-by-assets arrays, in MW."""

    limited: LimitedQuantities
    injection: Floats
    #: Of each branch, in radians.
    phase_shift: Floats
    #: The next four are by limited quantity.
    flows: Floats
    #: It is part of `injection`, and stays as it is after an outage.
    loss: Floats
    s_nom: Floats
    #: The most that each may be beside its loss, without an outage.
    normal: Floats
    controls: Setting
    #: Overload that is paid for, and so raises the limits after an outage.
    paid_overload: Floats | float = 0.0
    #: By contingency size, the part of the shedding limit that the schedule claims to need.
    shed_scale: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        grid: Grid,
        injection: Floats,
        phase_shift: Floats,
        loss: Floats,
        s_nom: Floats,
        controls: Setting,
        link_power: Floats,
    ) -> "Schedule":
        """Solve the network equations for given injections and branch capacities."""
        flows = grid.factors.flows(injection, phase_shift)
        if grid.limited.on_links.nnz:
            flows += link_power @ grid.limited.on_links.T
        normal = grid.normal_limits(s_nom) - loss
        return cls(grid.limited, injection, phase_shift, flows, loss, s_nom, normal, controls)

    @property
    def magnitudes(self) -> Floats:
        """What must stay below the limits."""
        return self.limited.magnitude(self.flows)

    def limits(self, ratings: Ratings, size: int) -> Floats:
        """Return the most that each quantity may be beside its loss, after a contingency."""
        return ratings.limits(self.s_nom, size) - self.loss + self.paid_overload

    def fingerprint(self, t: int) -> bytes:
        """Return what identifies one snapshot, to a millionth of a MW."""
        extra = np.broadcast_to(self.paid_overload, self.loss.shape)[t] - self.loss[t]
        shares = [1e3 * x for x in self.shed_scale.values()]
        controls = self.controls.value[t], self.controls.online[t], *self.controls.reach[:, t]
        numbers = np.concatenate([[t], shares, self.s_nom, self.flows[t], *controls, extra])
        # Adding 0 turns -0.0 into 0.0.
        return blake2b((numbers.round(6) + 0.0).tobytes(), digest_size=16).digest()
