"""Which of many inequalities on a few variables the others imply.

Each row is the objective of a small LP. There are too many of these to call a solver for each, so
one dual simplex method pivots them all at once. Its bases stay dual feasible when the right-hand
sides change, and most then prove their row implied again without a pivot. Every bound is checked
against the rows themselves, so numerical trouble can only keep a row that could have gone.
"""

import numpy as np

from pypsa_scuc.arrays import Floats, Ints

#: MW. No variable is larger, which bounds every LP.
_BOX = 1e7
#: MW. It stands for a right-hand side that is infinite.
_FAR = 1e12
#: MW. A row that the others exceed by less counts as implied.
_TOLERANCE = 1e-6
_SMALLEST_PIVOT = 1e-9
#: Pivots for each variable, after which an LP is given up.
_MOST_PIVOTS = 30
#: Numbers in the arrays of the LPs that are pivoted together.
_AT_ONCE = 500_000
#: Vertices that look for a row to cut them off, in one round.
_VERTICES = 300


class Maxima:
    """Upper bounds on ``objectives @ x``, subject to ``rows @ x <= limits`` for changing limits."""

    def __init__(self, rows: Floats, objectives: Floats) -> None:
        size = rows.shape[1]
        self._rows = np.vstack([rows, np.eye(size), -np.eye(size)])
        self._objectives = objectives
        self._box = len(rows) + np.arange(2 * size)
        self._basis = (len(rows) + np.arange(size) + size * (objectives < 0)).astype(np.int32)
        self._duals = np.abs(objectives)
        self._error = np.zeros(len(objectives))
        #: Where each LP has last ended.
        self.vertices = np.zeros(objectives.shape)

    def bounds(self, limits: Floats, chosen: Ints) -> Floats:
        """Return what the present bases prove for some objectives."""
        weighted = self._duals[chosen] * self._with_box(limits)[self._basis[chosen]]
        return weighted.sum(1) + self._error[chosen]

    def lower(
        self, limits: Floats, chosen: Ints, using: Ints, enough: Floats, own: Ints | None = None
    ) -> Floats:
        """Pivot on the rows in `using` until each bound is the least, or below `enough`.

        An objective does not use the row that `own` gives it.
        """
        using = np.r_[using, self._box]
        place = np.full(len(self._rows), len(using))
        place[using] = np.arange(len(using))
        barred = np.full(len(chosen), len(using)) if own is None else place[own]
        step = max(1, _AT_ONCE // (len(using) + self._rows.shape[1] ** 2))
        whole = self._with_box(limits)
        for start in range(0, len(chosen), step):
            part = slice(start, start + step)
            self._pivot(whole, chosen[part], using, enough[part], barred[part])
        return self.bounds(limits, chosen)

    def _with_box(self, limits: Floats) -> Floats:
        return np.r_[np.minimum(limits, _FAR), np.full(len(self._box), _BOX)]

    def _pivot(self, limits: Floats, lps: Ints, using: Ints, enough: Floats, barred: Ints) -> None:
        # The last row can never be violated, and is barred from the LPs that may use all.
        rows = np.vstack([self._rows[using], np.zeros(self._rows.shape[1])])
        priced = np.vstack([rows.T, -np.r_[limits[using], 1]])
        before = self._basis[lps]
        inverse = np.linalg.inv(self._rows[before])
        x = np.einsum("lij,lj->li", inverse, limits[before])
        left = lps
        for _ in range(_MOST_PIVOTS * rows.shape[1]):
            self.vertices[left] = x
            each = np.arange(len(left))
            violations = np.c_[x, np.ones(len(x))] @ priced
            violations[each, barred] = -1
            entering = violations.argmax(1)
            violation = violations[each, entering]
            in_basis = np.einsum("li,lij->lj", rows[entering], inverse)
            goes_on = (violation > _TOLERANCE / 10) & (in_basis.max(1) > _SMALLEST_PIVOT)
            goes_on &= (self._objectives[left] * x).sum(1) >= enough
            if not goes_on.any():
                break
            left, x, inverse, barred, enough, entering, violation, in_basis = (
                y[goes_on]
                for y in (left, x, inverse, barred, enough, entering, violation, in_basis)
            )
            each = np.arange(len(left))
            duals = self._duals[left]
            can_leave = in_basis > _SMALLEST_PIVOT
            # Among equal ratios, the largest pivot is the most stable.
            ratios = np.where(can_leave, (duals + 1e-14) / np.where(can_leave, in_basis, 1), np.inf)
            leaving = ratios.argmin(1)
            pivot = in_basis[each, leaving]
            length = duals[each, leaving] / pivot
            duals = np.maximum(duals - length[:, None] * in_basis, 0)
            duals[each, leaving] = length
            self._duals[left] = duals
            self._basis[left, leaving] = using[entering]
            edge = inverse[each, :, leaving] / pivot[:, None]
            inverse -= edge[:, :, None] * in_basis[:, None, :]
            inverse[each, :, leaving] = edge
            x -= edge * violation[:, None]
        self._check(lps[(self._basis[lps] != before).any(1)])

    def _check(self, lps: Ints) -> None:
        """Solve for the duals afresh, and move what they miss of the objective into the bound."""
        matrices = self._rows[self._basis[lps]].transpose(0, 2, 1)
        objectives = self._objectives[lps]
        is_singular = np.linalg.slogdet(matrices)[0] == 0
        size = objectives.shape[1]
        start = self._box[0] + np.arange(size) + size * (objectives[is_singular] < 0)
        self._basis[lps[is_singular]] = start
        matrices[is_singular] = self._rows[start].transpose(0, 2, 1)
        duals = np.maximum(np.linalg.solve(matrices, objectives[:, :, None]), 0)
        self._duals[lps] = duals[:, :, 0]
        self._error[lps] = _BOX * np.abs((matrices @ duals)[:, :, 0] - objectives).sum(1)


class ImpliedRows:
    """The rows of ``rows @ x <= limits``, for one vector of limits after another.

    No limit may be negative. Of rows that are the same, the first one stays.
    """

    def __init__(self, rows: Floats) -> None:
        self._length = np.linalg.norm(rows, axis=1)
        self._has_terms = self._length > _SMALLEST_PIVOT
        self._length[~self._has_terms] = 1
        directions = rows / self._length[:, None]
        rounded = np.ascontiguousarray(directions.round(10) + 0.0)
        as_bytes = rounded.view(f"V{rounded.itemsize * rounded.shape[1]}").ravel()
        _, first, self._direction = np.unique(as_bytes, return_index=True, return_inverse=True)
        self._rows = directions[first]
        self._maxima = Maxima(self._rows, self._rows)
        #: The rows that were needed last, which the LPs start from.
        self._needed: Ints = np.zeros(0, int)

    def needed(self, limits: Floats, among: Ints) -> Ints:
        """Return the rows that no others imply. Those outside `among` are known to be implied."""
        scaled = np.where(self._has_terms, limits / self._length, np.inf)
        tightest = np.full(len(self._rows), np.inf)
        np.minimum.at(tightest, self._direction, scaled)
        doubtful = np.unique(self._direction[among])
        self._needed = self._of_directions(tightest, doubtful[np.isfinite(tightest[doubtful])])
        is_needed = np.isin(self._direction, self._needed)
        found = np.flatnonzero(is_needed & (scaled <= tightest[self._direction] + _TOLERANCE / 10))
        return np.sort(found[np.unique(self._direction[found], return_index=True)[1]])

    def _of_directions(self, limits: Floats, doubtful: Ints) -> Ints:
        # A row that can never reach its limit may go whichever rows prove that.
        slack = limits - _TOLERANCE
        doubtful = doubtful[self._maxima.bounds(limits, doubtful) >= slack[doubtful]]
        using = np.intersect1d(self._needed, doubtful)
        while True:
            bounds = self._maxima.lower(limits, doubtful, using, slack[doubtful], doubtful)
            is_doubtful = bounds >= slack[doubtful]
            doubtful, bounds = doubtful[is_doubtful], bounds[is_doubtful]
            is_exceeded = bounds > limits[doubtful] + _TOLERANCE
            missing = doubtful[is_exceeded & ~np.isin(doubtful, using)]
            if not len(missing):
                return self._with_ties(limits, doubtful[is_exceeded], doubtful[~is_exceeded])
            first_hit = self._first_hit(limits, missing, self._maxima.vertices[missing])
            using = np.union1d(np.intersect1d(using, doubtful), first_hit)

    def _with_ties(self, limits: Floats, needed: Ints, touching: Ints) -> Ints:
        """Add rows that only touch, and may imply each other, until the rest are implied."""
        maxima = Maxima(self._rows, self._rows[touching])
        left = np.arange(len(touching))
        while len(left):
            enough = limits[touching[left]] + 2 * _TOLERANCE
            left = left[maxima.lower(limits, left, needed, enough) > enough]
            if len(left):
                hit = self._first_hit(limits, touching[left], maxima.vertices[left[:1]])
                needed = np.union1d(needed, hit)
                left = left[~np.isin(touching[left], hit)]
        return needed

    def _first_hit(self, limits: Floats, candidates: Ints, vertices: Floats) -> Ints:
        """Return the candidates that cut off the rays from the origin to some vertices first."""
        sample = vertices[:: -(-len(vertices) // _VERTICES)]
        per_limit = self._rows[candidates] / (limits[candidates, None] + _TOLERANCE)
        parts = np.array_split(sample, 1 + len(sample) * len(candidates) // (10 * _AT_ONCE))
        first = [(x @ per_limit.T).argmax(1) for x in parts if len(x)]
        return candidates[np.unique(np.concatenate(first))]
