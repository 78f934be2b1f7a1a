"""Brute force on any network: PyPSA's whole model, and dense equations for every state.

After an outage, the flows are those before it, plus what the remaining grid makes of the lost
branches' flows and of the redispatch. That holds whatever set the flows before.
"""

import highspy
import numpy as np
import pandas as pd
import scipy.sparse as sp
from oracles import preventive as oracle


class WholeModel:
    """PyPSA's model as matrices. An expression is a dense row over all columns and a constant."""

    #: Room for the columns that the states add.
    SPARE = 2500

    def __init__(self, n, extra_functionality=None, **arguments):
        n = n.copy()
        n.calculate_dependent_values()
        self.model = n.optimize.create_model(
            include_objective_constant=True, consistency_check=False, **arguments
        )
        if extra_functionality:
            extra_functionality(n, n.snapshots)
        if len(self.model.variables.sos):
            self.model.apply_sos_reformulation()
        data = self.data = self.model.matrices
        self.column = pd.Series(range(len(data.vlabels)), data.vlabels)
        self.lower, self.upper = list(data.lb), list(data.ub)
        self.integer = list(data.vtypes != "C")
        self.width = len(self.lower) + self.SPARE
        self.rows = []

    def constant(self, value):
        row = np.zeros(self.width + 1)
        row[-1] = value
        return row

    def new(self, lower=-np.inf, upper=np.inf, integer=False):
        row = self.constant(0)
        row[len(self.lower)] = 1
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        assert len(self.lower) < self.width
        return row

    def variable(self, variable, name, scenario=None, t=None, otherwise=0.0):
        if variable not in self.model.variables:
            return self.constant(otherwise)
        labels = self.model.variables[variable].labels
        if name not in labels.indexes["name"]:
            return self.constant(otherwise)
        at = {"name": labels.indexes["name"].get_loc(name), "snapshot": t}
        if "scenario" in labels.dims:
            at["scenario"] = labels.indexes["scenario"].get_loc(scenario)
        label = labels.values[tuple(at[dim] for dim in labels.dims)]
        row = self.constant(0)
        if label >= 0:
            row[self.column[label]] = 1
        return row

    def at_most_zero(self, *expressions):
        self.rows += [sp.csr_array(np.atleast_2d(x).round(12)) for x in expressions]

    def optimum(self, prices=None):
        """Return the least cost, or None.

        The rows with `prices`, a series by their labels, may be missed at those. That leaves the
        least cost as it is if the prices are optimal duals, and else lowers it.
        """
        data, count = self.data, len(self.lower)
        added = sp.vstack([sp.csr_array((0, self.width + 1)), *self.rows], format="csr")
        stated = sp.csr_array(data.A)
        stated.resize((stated.shape[0], count))
        matrix = sp.vstack([stated, added[:, :count]], format="csr")
        low = np.r_[np.where(data.sense == "<", -np.inf, data.b), np.full(added.shape[0], -np.inf)]
        high = np.r_[np.where(data.sense == ">", np.inf, data.b), -added[:, [-1]].toarray().ravel()]
        highs = highspy.Highs()
        options = {"output_flag": False, "mip_rel_gap": 1e-8, "presolve": "off", "time_limit": 60}
        for name, value in (options | {"mip_feasibility_tolerance": 1e-8}).items():
            highs.setOptionValue(name, value)
        highs.addVars(count, np.array(self.lower), np.array(self.upper))
        highs.changeColsCost(len(data.c), np.arange(len(data.c)), data.c)
        highs.changeColsIntegrality(count, np.arange(count), np.array(self.integer, np.uint8))
        highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        if prices is not None:
            rows = pd.Index(data.clabels).get_indexer(prices.index)
            # The margin keeps a rounded price from making the LP unbounded.
            for sign in (1, -1):
                for row, price in zip(rows, prices):
                    highs.addCol(
                        sign * price + 1e-6 * (1 + abs(price)), 0, np.inf, 1, [row], [sign]
                    )
        if data.Q is not None:
            half = sp.tril(data.Q, format="csc")
            half.resize((count, count))
            highs.passHessian(count, half.nnz, 1, half.indptr, half.indices, half.data)
            highs.setOptionValue("qp_iteration_limit", 100_000)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
            # The QP solver cycles among ties.
            highs.clearSolver()
            highs.setOptionValue("qp_regularization_value", 1e-10)
            highs.run()
        status = highs.modelStatusToString(highs.getModelStatus())
        if status not in ("Optimal", "Infeasible"):
            raise NoReference(status)
        return highs.getObjectiveValue() if status == "Optimal" else None


class NoReference(Exception):
    """PyPSA's own model has no answer to compare with."""


def scenario_periods(n):
    """Yield each scenario and period as a network of the assets in service, and its snapshots."""
    for scenario in n.scenarios if n.has_scenarios else [None]:
        whole = n if scenario is None else n.get_scenario(scenario)
        for period in n.periods if n.has_periods else [None]:
            part, times = whole, np.arange(len(n.snapshots))
            if period is not None:
                part = whole.copy()
                times = times[n.snapshots.get_level_values(0) == period]
                for c in part.components:
                    if "build_year" in c.static:
                        c.static["active"] = c.get_active_assets(period)
            yield scenario, part, times


def add_security(model, n, options):
    """Add every state and every forbidden zone."""
    for scenario, part, times in scenario_periods(n):
        grid = oracle.DenseGrid(part)
        units = _Units(model, part, scenario, grid)
        states = [(lost, grid.equations(lost)[0]) for _, lost in grid.contingencies(options)]
        for t in times:
            flow = np.array([model.variable(f"{c}-s", x, scenario, t) for c, x in grid.branches])
            rating = np.array([_rating(model, grid, i, t) for i in range(len(flow))])
            rating -= [model.variable(f"{c}-loss", x, scenario, t) for c, x in grid.branches]
            units.add_zones(t)
            for lost, ptdf in states:
                is_left = grid.left(lost) > 0
                change = grid.incidence[~is_left].T @ flow[~is_left]
                if options.get("mode") == "corrective":
                    moved = units.redispatch(t, lost)
                    for island in grid.islands(lost):
                        model.at_most_zero(*(x * (change + moved)[island].sum(0) for x in (1, -1)))
                    change = change + moved
                after = (flow + ptdf @ change)[is_left]
                model.at_most_zero(after - rating[is_left], -after - rating[is_left])


def _rating(model, grid, branch, t):
    c, name = grid.branches[branch]
    if not grid.n.components[c].static.s_nom_extendable[name]:
        return model.constant(grid.emergency[t, branch])
    emergency = oracle.dense(grid.n, c, "s_max_pu_emergency")
    per_unit = emergency.fillna(oracle.dense(grid.n, c, "s_max_pu"))[name].iloc[t]
    return per_unit * model.variable(f"{c}-s_nom", name)


class _Units:
    def __init__(self, model, n, scenario, grid):
        self.model, self.scenario, self.buses = model, scenario, grid.buses
        self.table = n.generators[n.generators.active]
        attrs = "p_min_pu", "p_max_pu", "ramp_limit_corrective"
        attrs += "p_forbidden_min_pu", "p_forbidden_max_pu"
        self.mw = {x: oracle.dense(n, "Generator", x) * n.generators.p_nom for x in attrs}

    def add_zones(self, t):
        model, big = self.model, 500
        for name in self.table.index:
            start, end = (self.mw[f"p_forbidden_{x}_pu"][name].iloc[t] for x in ("min", "max"))
            if not np.isnan(start):
                p = model.variable("Generator-p", name, self.scenario, t)
                is_above = model.new(0, 1, integer=True)
                model.at_most_zero(p - model.constant(start) - big * is_above)
                model.at_most_zero(model.constant(end - big) + big * is_above - p)

    def redispatch(self, t, lost):
        """Return the change of each bus's injection."""
        model = self.model
        moved = np.zeros((len(self.buses), model.width + 1))
        for name, unit in self.table.iterrows():
            p = model.variable("Generator-p", name, self.scenario, t)
            reach = self.mw["ramp_limit_corrective"][name].iloc[t]
            if ("Generator", name) in lost:
                change = -p
            elif reach > 0:
                change = model.new()
                on = model.variable("Generator-status", name, self.scenario, t, otherwise=1)
                least, most = (self.mw[x][name].iloc[t] for x in ("p_min_pu", "p_max_pu"))
                model.at_most_zero(change - reach * on, -change - reach * on)
                model.at_most_zero(p + change - most * on, least * on - p - change)
            else:
                continue
            moved[self.buses.index(unit.bus)] += unit.sign * change
        return moved


def fix_dispatch(model, n):
    """Hold the generators at the output that a network stores."""
    for name in n.generators.index[n.generators.active]:
        for t, p in enumerate(n.generators_t.p[name]):
            miss = model.variable("Generator-p", name, t=t) - model.constant(p)
            model.at_most_zero(miss - model.constant(1e-5), -miss - model.constant(1e-5))
