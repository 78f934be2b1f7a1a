"""True lazy rows, inside one branch-and-bound tree, with SCIP or Gurobi."""

import locale
from collections.abc import Iterable
from math import inf, isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_scuc.arrays import Floats, Ints
from pypsa_scuc.clock import Clock
from pypsa_scuc.solvers.other import LinopySolver
from pypsa_scuc.solvers.program import Goal, Program, Solution

_FEASIBLE = 1e-5


class _Separation:
    """Screens candidates for a solver, and tells which rows they break."""

    def __init__(self, program: Program, goal: Goal, clock: Clock) -> None:
        self.program = program
        self.goal = goal
        self.clock = clock
        self._rows = program.rows
        self._columns = program.columns
        self.error: BaseException | None = None

    @property
    def is_outgrown(self) -> bool:
        """Whether the program has new columns, which a running tree cannot take."""
        return self.program.columns > self._columns

    @property
    def must_stop(self) -> bool:
        """Whether the tree must be left."""
        return (
            self.is_outgrown
            or self.error is not None
            or self.clock.remaining <= self.goal.time_reserve
        )

    def broken(self, x: Floats) -> Ints:
        """Return the rows added since the start that a candidate violates."""
        if self.must_stop or self.goal.separate is None:
            return np.zeros(0, int)
        try:
            self.goal.separate(x)
        except BaseException as error:  # noqa: BLE001
            # An exception cannot cross the solver's own code, so it is raised afterwards.
            self.error = error
        if self.must_stop:
            return np.zeros(0, int)
        later = slice(self._rows, None)
        return self._rows + np.flatnonzero(
            self.program.matrix[later] @ x > self.program.row_upper[later] + _FEASIBLE
        )

    def solution(self, condition: str, values: Floats | None, bound: float) -> Solution:
        """Return the end of the solve."""
        if self.error is not None:
            raise self.error
        if self.is_outgrown and values is None:
            return Solution("optimal", np.zeros(self._columns), bound, is_complete=False)
        return Solution("optimal" if self.is_outgrown else condition, values, bound)


class LazyScip(LinopySolver):
    """SCIP, with a constraint handler that screens."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Importing pypowsybl sets this locale, which PySCIPOpt then fails to restore. "C" writes
        # numbers the same way.
        if locale.setlocale(locale.LC_NUMERIC).startswith("C."):
            locale.setlocale(locale.LC_NUMERIC, "C")

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        if goal.separate is None or self.program.hessian is not None:
            return super().integer(lower, upper, goal)
        import pyscipopt as scip

        program = self.program
        model = scip.Model()
        results = scip.SCIP_RESULT
        separation = _Separation(program, goal, self.clock)
        stated: set[int] = set()
        x = [
            model.addVar(vtype="I" if whole else "C", lb=_or_none(low), ub=_or_none(high), obj=cost)
            for whole, low, high, cost in zip(program.integer, lower, upper, program.cost)
        ]

        def state(rows: Iterable[int]) -> None:
            matrix = program.matrix
            for i in rows:
                low = _or_none(program.row_lower[i])
                high = _or_none(program.row_upper[i])
                at = slice(*matrix.indptr[i : i + 2])
                if low is not None or high is not None:
                    terms = {
                        scip.scip.Term(x[j]): value
                        for j, value in zip(matrix.indices[at], matrix.data[at])
                    }
                    model.addCons(scip.ExprCons(scip.Expr(terms), low, high))

        def verdict(solution: Any, enforce: bool) -> dict[str, Any]:
            broken = (
                set(separation.broken(np.array([model.getSolVal(solution, y) for y in x])).tolist())
                - stated
            )
            if separation.must_stop:
                model.interruptSolve()
            if broken and enforce:
                state(sorted(broken))
                stated.update(broken)
            return {
                "result": results.FEASIBLE
                if not broken
                else results.CONSADDED
                if enforce
                else results.INFEASIBLE
            }

        class Screen(scip.Conshdlr):
            def conscheck(self, _: Any, solution: Any, *__: Any) -> dict[str, Any]:
                return verdict(solution, False)

            def consenfolp(self, *_: Any) -> dict[str, Any]:
                return verdict(None, True)

            consenfops = consenfolp  # type: ignore[assignment]

            def conslock(self, _: Any, kind: Any, up: int, down: int) -> None:
                # Unseen rows may bound any variable either way.
                for y in x:
                    model.addVarLocksType(model.getTransformedVar(y), kind, up + down, up + down)

        state(range(program.rows))
        last = -9_000_000
        model.includeConshdlr(
            Screen(), "security", "screens", enfopriority=last, chckpriority=last, needscons=False
        )
        options = self.options(goal)
        for name, kinds in (
            ("setEmphasis", scip.SCIP_PARAMEMPHASIS),
            ("setHeuristics", scip.SCIP_PARAMSETTING),
            ("setPresolve", scip.SCIP_PARAMSETTING),
        ):
            if name in options:
                getattr(model, name)(getattr(kinds, options.pop(name).upper()))
        model.setParams(options)
        # These reductions assume that all rows are known.
        model.setParams(
            {
                "misc/usesymmetry": 0,
                "constraints/components/maxprerounds": 0,
                "constraints/components/propfreq": -1,
                "misc/allowstrongdualreds": False,
                "misc/allowweakdualreds": False,
            }
        )
        model.optimize()
        self.clock.interrupted |= model.getStatus() == "userinterrupt" and not separation.must_stop
        names = {
            "gaplimit": "optimal",
            "timelimit": "time_limit",
            "userinterrupt": "time_limit",
            "inforunbd": "infeasible_or_unbounded",
        }
        status = model.getStatus()
        condition = names.get(
            status,
            status if status in ("optimal", "infeasible", "unbounded") else "terminated_by_limit",
        )
        values = np.array([model.getVal(y) for y in x]) if model.getNSols() else None
        bound = model.getDualbound()
        return separation.solution(
            condition, values, -inf if abs(bound) >= model.infinity() else bound
        )


class LazyGurobi(LinopySolver):
    """Gurobi, with a callback on each incumbent."""

    def integer(self, lower: Floats, upper: Floats, goal: Goal) -> Solution:
        """Solve with these variable bounds and with integrality."""
        if (
            goal.separate is None
            or self.program.hessian is not None
            or not self.program.integer.any()
        ):
            return super().integer(lower, upper, goal)
        import gurobipy as gp

        program = self.program
        codes = gp.GRB
        separation = _Separation(program, goal, self.clock)
        own = self.settings.handover.get("env")
        if not isinstance(own, gp.Env):
            own = gp.Env(params={"OutputFlag": int(self.settings.log)} | (own or {}))
        with gp.Model(env=own) as model:
            for name, value in (self.options(goal) | {"LazyConstraints": 1}).items():
                model.setParam(name, value)
            x = model.addMVar(
                program.columns,
                lower,
                upper,
                program.cost,
                np.where(program.integer, "I", "C"),
            )
            for sense, side in (("<", program.row_upper), (">", program.row_lower)):
                model.addMConstr(
                    sp.csr_matrix(program.matrix[np.isfinite(side)]),
                    x,
                    sense,
                    side[np.isfinite(side)],
                )
            variables = x.tolist()

            def screen(_: Any, where: int) -> None:
                for i in (
                    separation.broken(np.array(model.cbGetSolution(variables)))
                    if where == codes.Callback.MIPSOL
                    else ()
                ):
                    row = program.matrix[[i]]
                    model.cbLazy(
                        gp.LinExpr(row.data, [variables[j] for j in row.indices])
                        <= program.row_upper[i]
                    )
                if separation.must_stop:
                    model.terminate()

            model.optimize(screen)
            names = {
                codes.OPTIMAL: "optimal",
                codes.INFEASIBLE: "infeasible",
                codes.UNBOUNDED: "unbounded",
                codes.INF_OR_UNBD: "infeasible_or_unbounded",
                codes.TIME_LIMIT: "time_limit",
                codes.INTERRUPTED: "time_limit",
            }
            condition = names.get(model.Status, "terminated_by_limit")
            found = bool(model.SolCount)
            return separation.solution(
                condition, np.array(x.X) if found else None, model.ObjBound if found else -inf
            )


def _or_none(bound: float) -> float | None:
    return float(bound) if isfinite(bound) else None
