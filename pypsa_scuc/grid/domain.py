"""A flow-based domain as the market's model reads it."""

from dataclasses import dataclass
from hashlib import sha256

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Floats, Ints

#: What the heading of a zone's or a link's factors starts with.
PTDF = "ptdf_"
#: The component under which a run lists the rows that bind. Their names are their numbers.
DOMAIN = "Domain"


@dataclass(frozen=True, eq=False)
class Domain:
    """Rows on the net positions of zones, and on the power of links."""

    snapshots: pd.Index
    #: The numbers of the coupled zones, and the names of the links.
    zones: Ints
    links: pd.Index
    #: By row: the position of its snapshot, and of a bus in its sub-network or else -1.
    snapshot: Ints
    bus: Ints
    #: Rows by zones, and by links.
    on_zones: Floats
    on_links: Floats
    #: MW.
    ram: Floats

    @property
    def fingerprint(self) -> str:
        """What tells it from other domains."""
        numbers = np.c_[self.snapshot, self.bus, self.on_zones, self.on_links, self.ram].round(6)
        names = repr((self.zones.tolist(), self.links.tolist())).encode()
        return sha256(names + (numbers + 0.0).tobytes()).hexdigest()
