"""pypsa_scuc."""

import numpy as np

import pypsa_scuc


def ours(n, security, **arguments):
    n.optimize(security=security, **arguments)
    return figures(n.security.result)


def redispatch(n, security, **arguments):
    """Time only the redispatch, after a market by country."""
    market = n.security.clear_market("country")
    result = market.security.redispatch(security, markup=5, **arguments).security.result
    return figures(result) | {"seconds": result.seconds}


def pypsa_eur(n, security, **arguments):
    return figures(pypsa_scuc.optimize_pypsa_eur(n, security, **arguments).security.result)


def figures(result):
    rounds = result.iterations
    gap = (rounds.objective - rounds.bound) / rounds.objective.abs()
    # Only the rounds that narrow the gap by a twentieth, to keep the file small.
    steps = np.log(gap[np.isfinite(gap) & (gap > 0)]) // np.log(1.05)
    shown = steps.drop_duplicates().index
    return {
        "end": result.condition,
        "route": result.route,
        "cost": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        "first schedule": rounds.seconds[rounds.objective < float("inf")].min(),
        "to 1%": rounds.seconds[gap <= 0.01].min(),
        "to 0.1%": rounds.seconds[gap <= 0.001].min(),
        "gaps": np.c_[rounds.seconds[shown].round(1), gap[shown].round(5)].tolist(),
    }
