"""Our own method: find the rows on LPs, find a schedule cheaply, and only then prove it.

Each name below is a file in `search/steps/`. `run/plan.py` chooses the list, and each step's
`applies` says whether it is still needed.
"""

from pypsa_scuc.search.method import Method
from pypsa_scuc.search.scheduler import Scheduler
from pypsa_scuc.search.separators.flow_limits import GrowingSeparator
from pypsa_scuc.search.separators.worst_first import WorstFirstSeparator

#: For small models, for most LPs, and for corrective security.
WITH_ROUNDING = (
    "first_schedule",
    "relaxation",
    "rounding",
    "first_schedule",
    "full_milp",
)
#: For large dispatch LPs. The steps for schedules act only if a separator adds integers.
WITH_BARRIER = ("barrier", "rough_relaxation", *WITH_ROUNDING)
#: For large models with commitment.
WITH_DIVES = (
    "first_schedule",
    "relaxation",
    "mir_cuts",
    "diving",
    "rounding",
    "first_schedule",
    "branching",
    "later_dives",
    "rins",
    "branching",
    "neighbourhood_milp",
    "branching",
    "full_milp",
)

METHOD = Method(
    preventive=GrowingSeparator,
    corrective=WorstFirstSeparator,
    strategy=lambda search, masters: Scheduler(search, masters).run(),
)
