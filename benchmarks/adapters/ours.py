"""pypsa_scuc."""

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
    is_near = rounds.objective - result.bound <= 0.02 * abs(result.objective)
    return {
        "end": result.condition,
        "route": result.route,
        "cost": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        "first schedule": rounds.seconds[rounds.objective < float("inf")].min(),
        "within 2%": rounds.seconds[is_near].min(),
    }
