"""A PyPSA-Eur network, with N-1 security in place of its derated lines."""

from dataclasses import replace
from typing import Any

import linopy
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.options import Criterion, as_security


def optimize_pypsa_eur(
    network: pypsa.Network, security: Criterion = "n-1", **arguments: Any
) -> pypsa.Network:
    """Solve a copy of a PyPSA-Eur network at full line ratings, against the loss of one circuit.

    PyPSA-Eur derates its lines to stand in for security, and each line is a corridor of
    ``num_parallel`` circuits. Here the derating is undone, and an outage takes
    ``1 / num_parallel`` of a corridor's rating and susceptance. A corridor of one circuit or less
    fails whole.

    Parameters
    ----------
    network : pypsa.Network
        With PyPSA-Eur's configuration in ``meta["solving"]``, which gives the losses, the
        linearised commitment, the solver and its options. It is left unchanged.
    security : Security, dict or str
        The criterion, to which ``single_circuit=True`` is added.
    **arguments
        Those of ``n.optimize``, such as ``snapshots`` and PyPSA-Eur's ``extra_functionality``.
        They win over the configuration.

    Returns
    -------
    pypsa.Network
        The copy. Its ``security.result`` says whether it has a schedule.
    """
    solving = network.meta.get("solving")
    if not isinstance(solving, dict):
        raise ValueError(
            "The network has no meta['solving'], so it is not from PyPSA-Eur. Set the lines' "
            "s_max_pu to 1, and call n.optimize(security={'single_circuit': True})."
        )
    n = compat.working_copy(network)
    _undo_derating(n)
    configured = _model_arguments(n, solving.get("options") or {})
    if "solver_name" not in arguments:
        configured |= _solver_arguments(solving)
    security = replace(as_security(security), single_circuit=True)
    n.optimize(security=security, **configured | arguments)
    return n


def _undo_derating(n: pypsa.Network) -> None:
    """Divide by the static factor, which PyPSA-Eur also applies to dynamic line ratings."""
    lines = n.components["Line"]
    factor = lines.static.s_max_pu
    refuse(
        factor.index[~((factor > 0) & (factor <= 1))],
        "These lines have an s_max_pu that is no derating",
        "Set it above 0 and to at most 1.",
    )
    series = lines.dynamic["s_max_pu"]
    lines.dynamic["s_max_pu"] = series / factor[series.columns]
    lines.static["s_max_pu"] = 1.0


def _model_arguments(n: pypsa.Network, options: dict[str, Any]) -> dict[str, Any]:
    steps = {
        "rolling_horizon": options.get("rolling_horizon"),
        "the iteration of impedances": not options.get("skip_iterations", True),
    }
    if left_out := [name for name, is_wanted in steps.items() if is_wanted]:
        warn(f"meta['solving'] asks for {listing(left_out)}. This is one solve without that.")
    arguments: dict[str, Any] = {"multi_investment_periods": n.has_periods}
    arguments["assign_all_duals"] = bool(options.get("assign_all_duals"))
    if losses := options.get("transmission_losses"):
        tangents = {"mode": "tangents", "segments": losses}
        arguments["transmission_losses"] = losses if isinstance(losses, dict) else tangents
    is_committed = any(c.static.committable.any() for c in n.components[["Generator", "Link"]])
    if is_committed and options.get("linearized_unit_commitment"):
        arguments["linearized_unit_commitment"] = True
    return arguments


def _solver_arguments(solving: dict[str, Any]) -> dict[str, Any]:
    solver = solving.get("solver") or {}
    name = solver.get("name", "highs")
    if name != "highs" and name not in linopy.available_solvers:
        warn(f"meta['solving'] names the solver {name!r}, which is not installed. Using HiGHS.")
        return {"solver_name": "highs"}
    options = (solving.get("solver_options") or {}).get(solver.get("options"), {})
    return {"solver_name": name, "solver_options": options}
