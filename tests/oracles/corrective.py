"""Corrective security by brute force: dense equations for every state and every opening."""

from itertools import combinations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from oracles import preventive as oracle
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

BIG = 1e4


def openings(grid, lost, most):
    closed = [x for x in grid.branches if x not in lost]
    for size in range(most + 1):
        for opened in combinations(closed, size):
            after = lost | dict.fromkeys(opened, 1)
            if len(grid.islands(after)) == len(grid.islands(lost)):
                yield after


class StateEquations:
    """Rows on (output after the outage, shed, surplus), for generators and loads only."""

    def __init__(self, n, options):
        self.grid, self.options, self.units = oracle.DenseGrid(n), options, n.generators
        self.at_bus = n.generators.sign.to_numpy()[:, None] * self.grid.place(n.generators, "bus")
        p_nom = n.generators.p_nom.to_numpy()
        self.high = oracle.dense(n, "Generator", "p_max_pu").to_numpy() * p_nom
        self.low = oracle.dense(n, "Generator", "p_min_pu").to_numpy() * p_nom
        if not options.get("keep_min_output", True):
            self.low = np.minimum(self.low, 0)
        given = oracle.dense(n, "Generator", "ramp_limit_corrective")
        self.up, self.down = (
            given.fillna(oracle.dense(n, "Generator", x) / 6).fillna(1).to_numpy()
            * p_nom
            * (n.generators.carrier != "load").to_numpy()
            for x in ("ramp_limit_up", "ramp_limit_down")
        )

    def network(self, t, size, lost):
        """Return (matrix, upper) with both directions of all flows and island balances."""
        grid, eye = self.grid, np.eye(len(self.grid.buses))
        ptdf, offset = grid.equations(lost)
        limit = grid.limits(lost, size, self.options)[t]
        islands = np.array([np.isin(range(len(eye)), x) for x in grid.islands(lost)], float)
        weights = np.vstack([ptdf, -ptdf, islands, -islands]).round(12)
        room = np.r_[limit - offset[t], limit + offset[t], np.zeros(2 * len(islands))]
        finite = np.isfinite(room)
        return (weights @ np.hstack([self.at_bus.T, eye, -eye]))[finite], (
            room + weights @ grid.load[t]
        )[finite]

    def shedding(self, t, size):
        """Return the bounds of shed and surplus, and the most to shed in all."""
        load, priced = np.maximum(self.grid.load[t], 0), "shed_cost" in self.options
        share = 1 if priced else oracle.by_size(self.options.get("shed_limit", 0), size)
        return np.r_[load, np.full(len(load), BIG * priced)], share * load.sum()

    def alive(self, lost):
        return np.array([("Generator", x) not in lost for x in self.units.index], float)


def optimum(n, **options):
    """Return the least cost, or None. Switching is a choice among complete sets of equations."""
    equations, (_, model) = StateEquations(n, options), oracle.units_only(n)
    grid, data, count = equations.grid, model.matrices, len(n.generators)
    column = pd.Series(range(len(data.vlabels)), data.vlabels)
    p = (
        column[model["Generator-p"].labels.to_pandas()[n.generators.index].to_numpy().ravel()]
        .to_numpy()
        .reshape(-1, count)
    )
    status = model["Generator-status"].labels.to_pandas().reindex(columns=n.generators.index)
    cost, lower, upper, integer = (list(x) for x in (data.c, data.lb, data.ub, data.vtypes != "C"))
    rows = []

    def new(low, high, price=0.0, whole=False):
        low, high, price = np.broadcast_arrays(low, high, price)
        for target, values in (
            (lower, low),
            (upper, high),
            (cost, price),
            (integer, [whole] * len(low)),
        ):
            target.extend(values)
        return np.arange(len(cost) - len(low), len(cost))

    states, eye = list(grid.contingencies(options)), np.eye(count)
    for t in range(len(n.snapshots)):
        on = np.array([new([1], [1])[0] if np.isnan(x) else column[int(x)] for x in status.iloc[t]])
        ptdf, offset = grid.equations({})
        islands = np.array([np.isin(range(len(grid.buses)), x) for x in grid.islands({})], float)
        weights = np.vstack([ptdf, -ptdf, islands, -islands]).round(12)
        room = np.r_[
            grid.normal[t] - offset[t], grid.normal[t] + offset[t], np.zeros(2 * len(islands))
        ]
        rows.append((p[t], weights @ equations.at_bus.T, room + weights @ grid.load[t]))
        for size, lost in states:
            alive, (most, total) = equations.alive(lost), equations.shedding(t, size)
            price = (
                options.get("shed_cost", 0) * n.snapshot_weightings.objective.iloc[t] / len(states)
            )
            after, shed = new(-BIG * alive, BIG * alive), new(0, most, price)
            rows.append((shed[: len(shed) // 2], np.ones((1, len(shed) // 2)), [total]))
            stretch, keep = oracle.by_size(options.get("ramp_factor", 1), size), alive > 0
            for sign, ramp, end in (
                (1, equations.up, equations.high),
                (-1, equations.down, equations.low),
            ):
                change = np.hstack([sign * eye, -sign * eye, -stretch * np.diag(ramp[t])])
                rows.append((np.r_[after, p[t], on], change[keep], np.zeros(keep.sum())))
                rows.append(
                    (
                        np.r_[after, on],
                        sign * np.hstack([eye, -np.diag(end[t])])[keep],
                        np.zeros(keep.sum()),
                    )
                )
            choices = list(openings(grid, lost, options.get("switching", 0)))
            chosen = new(np.zeros(len(choices)), 1, whole=True)
            rows.append((chosen, -np.ones((1, len(chosen))), [-1]))
            for choice, topology in zip(chosen, choices):
                matrix, room = equations.network(t, size, topology)
                big = np.full((len(room), 1), 2e3 * (len(choices) > 1))
                rows.append(
                    (np.r_[after, shed, choice], np.hstack([matrix, big]), room + big[:, 0])
                )
    blocks = [sp.hstack([data.A, sp.csr_array((data.A.shape[0], len(cost) - data.A.shape[1]))])]
    blocks += [sp.csr_array(m) @ sp.eye_array(len(cost), format="csr")[at] for at, m, _ in rows]
    room = np.concatenate([x for *_, x in rows])
    low = np.r_[np.where(data.sense == "<", -np.inf, data.b), np.full(len(room), -np.inf)]
    high = np.r_[np.where(data.sense == ">", np.inf, data.b), room]
    found = milp(
        cost,
        integrality=integer,
        bounds=Bounds(lower, upper),
        constraints=LinearConstraint(sp.vstack(blocks), low, high),
        # The presolve of SciPy's own HiGHS has cut off the optimum of such a model.
        options={"mip_rel_gap": 1e-8, "presolve": False},
    )
    assert found.status in (0, 2)
    return found.fun


def failures(n, **options):
    """Return {(snapshot position, lost assets): MW} for the states that a solved network fails.

    The MW are those of priced shedding, or infinite where nothing helps.
    """
    equations, found = StateEquations(n, options), {}
    p = oracle.dense(n, "Generator", "p").fillna(0).to_numpy()
    on = np.where(n.generators.committable, oracle.dense(n, "Generator", "status").fillna(1), 1)
    for size, lost in equations.grid.contingencies(options):
        stretch, alive = oracle.by_size(options.get("ramp_factor", 1), size), equations.alive(lost)
        for t in range(len(p)):
            low = np.maximum(equations.low[t], p[t] - stretch * equations.down[t]) * on[t] * alive
            high = np.minimum(equations.high[t], p[t] + stretch * equations.up[t]) * on[t] * alive
            (most, total), best = equations.shedding(t, size), np.inf
            is_shed = np.r_[np.zeros(len(low)), np.arange(len(most)) < len(most) // 2]
            for topology in openings(equations.grid, lost, options.get("switching", 0)):
                matrix, room = equations.network(t, size, topology)
                solved = linprog(
                    np.r_[np.zeros(len(low)), np.full(len(most), float("shed_cost" in options))],
                    np.vstack([matrix, is_shed]),
                    np.r_[room + 2e-4, total],
                    bounds=np.c_[np.r_[low, 0 * most], np.r_[np.maximum(high, low), most]],
                )
                best = min(best, solved.fun if solved.status == 0 else np.inf)
                if best < 1e-3:
                    break
            else:
                found[t, tuple(lost)] = best
    return found


def replay(n, **options):
    """Apply the playbook to each single outage; return the worst overload or imbalance in MW."""
    equations, worst = StateEquations(n, options), 0
    grid, playbook = equations.grid, n.security.result.playbook
    p, injection = n.generators_t.p[n.generators.index].to_numpy(), grid.injection()
    for _, lost in grid.contingencies(options | {"k": 1}):
        ((component, name),) = lost
        for t, snapshot in enumerate(n.snapshots):
            rows = playbook[
                (playbook.snapshot == snapshot)
                & playbook.outage.isin([name, f"{component} {name}"])
            ]
            if (component == "Line" and name in n.transformers.index) or component == "Transformer":
                rows = rows[rows.outage == f"{component} {name}"]
            after, topology = (
                injection[t] - (p[t] * (1 - equations.alive(lost))) @ equations.at_bus,
                dict(lost),
            )
            for row in rows.itertuples():
                if row.action == "open":
                    topology[row.component, row.name] = 1
                elif row.action == "redispatch":
                    unit = n.generators.index.get_loc(row.name)
                    assert (
                        -equations.down[t, unit] - 1e-6 <= row.power <= equations.up[t, unit] + 1e-6
                    )
                    after = after + row.power * equations.at_bus[unit]
                else:
                    after[grid.buses.index(row.name)] += row.power
            flows = grid.flows(np.tile(after, (len(p), 1)), topology)[t]
            excess = np.abs(flows) - grid.limits(topology, 1, options)[t]
            worst = max(worst, excess.max(), *(abs(after[x].sum()) for x in grid.islands(topology)))
    return worst
