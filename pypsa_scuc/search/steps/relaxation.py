"""The LP relaxation, on which rows are found far more cheaply than on a MILP."""

from pypsa_scuc.search.step import Step


class SolveRelaxation(Step):
    """Gives the first bound, and the solution that the later steps start from."""

    def applies(self) -> bool:
        """Run even within the gap, since a pure LP is solved exactly, unless that is done."""
        return not self.root.is_solved

    def run(self) -> None:
        """Solve the LP until its rounds add no row, or hardly any."""
        self.root.move_to(self.search.solve_relaxation())


STEP = SolveRelaxation
