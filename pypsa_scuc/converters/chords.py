"""Where the chords of a polynomial cost meet."""

import numpy as np

from pypsa_scuc.arrays import Floats

#: The chords of equal length that every curve starts from.
SEGMENTS = 10
#: What a chord may be too dear, as a share of the unit's cost there.
_TOLERANCE = 0.005
_MOST_POINTS = 60
COARSE = f"have a quadratic cost whose chords may be more than {_TOLERANCE:.1%} too dear"


def errors(cost: np.poly1d, points: Floats) -> Floats:
    """Return how far each chord is from the curve at most, per hour."""
    within = np.linspace(points[:-1], points[1:], 21)
    return np.abs(np.interp(within, points, cost(points)) - cost(within)).max(0)


def refined(cost: np.poly1d, points: Floats, usual: float, reach: float) -> tuple[Floats, bool]:
    """Halve the worst chord until all are close enough, and tell whether that was achieved.

    No unit can run above `reach`. Below a `usual` output, the cost at that output is the measure:
    a unit that gives little adds little to the total.
    """
    variable_cost = np.poly1d(np.r_[np.abs(cost.coefficients[:-1]), 0])
    usual = min(usual, np.abs(points).max())
    while len(points) > 1:
        middle = (points[:-1] + points[1:]) / 2
        allowed = _TOLERANCE * variable_cost(np.maximum(np.abs(middle), max(usual, 1e-6)))
        excess = errors(cost, points) / allowed * (points[:-1] < reach)
        if excess.max() <= 1 or len(points) >= _MOST_POINTS:
            return points, bool(excess.max() <= 1)
        points = np.union1d(points, middle[[excess.argmax()]])
    return points, True
