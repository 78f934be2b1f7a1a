"""The worst few rows of each snapshot, after each MILP (method M1 of Castelli et al., 2024)."""

from functools import partial

from pypsa_scuc.search.method import Master, Method
from pypsa_scuc.search.separators.flow_limits import FlowSeparator, worst_few

#: The paper's k. Its three other methods filter in the same way.
SETTINGS = {"rows_per_snapshot": 15}


class FilterSeparator(FlowSeparator):
    """Takes the worst outage of each branch, and of those the worst few in each snapshot."""

    def __init__(self, master: Master) -> None:
        super().__init__(master, partial(worst_few, most=master.settings["rows_per_snapshot"]))


METHOD = Method(preventive=FilterSeparator, settings=SETTINGS)
