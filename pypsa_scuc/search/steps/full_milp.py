"""The full MILP, which proves what the cheaper steps have left open."""

from pypsa_scuc.search.loop import solve_until_secure
from pypsa_scuc.search.step import Step


class FullMilp(Step):
    """Starts from the best schedule so far."""

    def run(self) -> None:
        """Solve the MILP, and again after each round that adds rows."""
        solve_until_secure(self.search, always_dispatch=True)


STEP = FullMilp
