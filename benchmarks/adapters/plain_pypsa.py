"""PyPSA alone."""

from math import nan


def insecure(n, security, solver_options, **arguments):
    """Solve with no outages at all."""
    options = solver_options | {
        "mip_rel_gap": security["gap"],
        "time_limit": security["time_limit"],
    }
    status, condition = n.optimize(
        io_api="direct", log_to_console=False, solver_options=options, **arguments
    )
    return {"end": condition, "cost": n.objective if status == "ok" else nan}


def pypsa(n, security):
    """Solve its own N-1, which writes every row up front and knows no emergency ratings."""
    status, condition = n.optimize.optimize_security_constrained(
        branch_outages=security["outages"],
        io_api="direct",
        log_to_console=False,
        solver_options={"mip_rel_gap": security["gap"], "time_limit": security["time_limit"]},
    )
    return {"end": condition, "cost": n.objective if status == "ok" else nan}
