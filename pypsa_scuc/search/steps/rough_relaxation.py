"""A large LP's remaining rows, found at perturbed costs, at which a round takes few pivots."""

from pypsa_scuc.search.step import Step


class RoughRelaxation(Step):
    """Gives a secure dispatch within a small gap, from which the exact LP has little to do."""

    def run(self) -> None:
        """Solve roughly until no row is added."""
        self.search.solve_roughly()


STEP = RoughRelaxation
