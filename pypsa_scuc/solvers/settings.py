"""The solver arguments of ``n.optimize``."""

from dataclasses import dataclass, field
from typing import Any

from loky import cpu_count

from pypsa_scuc.messages import nearest, refuse
from pypsa_scuc.tuning import Tuning

#: What each solver calls its relative gap and its time limit.
GAP_AND_TIME = {
    "highs": ("mip_rel_gap", "time_limit"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "scip": ("limits/gap", "limits/time"),
    "cplex": ("mip.tolerances.mipgap", "timelimit"),
    "xpress": ("miprelstop", "timelimit"),
    "copt": ("RelGap", "TimeLimit"),
    "cbc": ("ratioGap", "sec"),
    "glpk": ("mipgap", "tmlim"),
    "mosek": ("MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
}
#: How linopy hands a model over. They cannot change a result, and live HiGHS has no such step.
_HANDOVER = (
    "io_api", "env", "progress", "slice_size", "set_names", "explicit_coordinate_names",
    "sanitize_zeros", "sanitize_infinities", "log_fn",
)  # fmt: skip
_ONE_SOLVE_ONLY = (
    "problem_fn", "solution_fn", "basis_fn", "warmstart_fn", "keep_files", "remote", "mock_solve",
)  # fmt: skip


@dataclass(frozen=True)
class SolverSettings:
    """A solver's name and options, with its gap and time limit taken out."""

    name: str = "highs"
    options: dict[str, Any] = field(default_factory=dict)
    handover: dict[str, Any] = field(default_factory=dict)
    gap: float | None = None
    time_limit: float | None = None
    log: bool = False
    tuning: Tuning = field(default_factory=Tuning)

    @property
    def is_highs_interior_point(self) -> bool:
        """Whether the user has asked for an interior point method of HiGHS."""
        return self.name == "highs" and self.options.get("solver") in ("ipm", "ipx", "hipo")

    @property
    def threads(self) -> int:
        """The number of cores that may work at once."""
        return int(self.options.get("threads") or cpu_count())

    @classmethod
    def read(cls, name: str, options: dict[str, Any], log: bool | None) -> "SolverSettings":
        """Sort out ``solver_options`` and the further keywords of ``n.optimize``."""
        if name != "highs":
            from linopy import available_solvers

            if name not in available_solvers:
                raise ValueError(
                    f"The solver {name!r} is not installed.{nearest(name, available_solvers)} "
                    f"Installed are: {', '.join(available_solvers)}."
                )
        options = dict(options)
        refuse(
            [key for key in _ONE_SOLVE_ONLY if options.pop(key, None)],
            "These arguments refer to a single solve, but security takes several",
            "Leave them out.",
        )
        tuning = options.pop("_tuning", Tuning())
        handover = {key: options.pop(key) for key in _HANDOVER if key in options}
        spelled = {key.lower().replace("_", ""): key for key in options}
        own = [spelled.get(x.lower().replace("_", "")) for x in GAP_AND_TIME.get(name, ("", ""))]
        gap, seconds = (None if key is None else float(options.pop(key)) for key in own)
        return cls(name, options, handover, gap, seconds, bool(log), tuning)
