"""Solving a PyPSA-Eur network as its configuration says, but against outages."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_scuc import compat, tolerances
from pypsa_scuc.messages import refuse, warn
from pypsa_scuc.options import Criterion, as_security
from pypsa_scuc.results import storage
from pypsa_scuc.results.assessment import assess
from pypsa_scuc.results.result import OLD_IMPEDANCES
from pypsa_scuc.run.expansion import with_new_circuits
from pypsa_scuc.run.pypsa_eur.preparing import planning_year, prepare, setting, warn_of_the_rest

_OF_ITERATION = (
    "msq_threshold", "min_iterations", "max_iterations", "track_iterations", "line_unit_size",
    "link_unit_size", "line_threshold", "link_threshold", "fractional_last_unit_size",
)  # fmt: skip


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
        With PyPSA-Eur's configuration in ``meta``, which gives the load shedding, the limits on
        CO2, the losses, the linearised commitment, the iteration of impedances, and the solver
        with its options. A warning names what else it asks for. The network is left unchanged.
    security : Security, dict or str
        The criterion, to which ``single_circuit=True`` is added.
    **arguments
        Those of ``n.optimize``, such as ``snapshots`` and PyPSA-Eur's ``extra_functionality``.
        With ``skip_iterations=False``, or any argument of PyPSA's
        ``optimize_transmission_expansion_iteratively``, impedances follow the expansion. All win
        over the configuration.

    Returns
    -------
    pypsa.Network
        The copy. Its ``security.result`` says whether it has a schedule.
    """
    config = {key: x for key, x in network.meta.items() if key != storage.KEY}
    config = config.get("snakemake_config", config)
    if not isinstance(solving := config.get("solving"), dict):
        raise ValueError(
            "The network has no meta['solving'], so it is not from PyPSA-Eur. Set the lines' "
            "s_max_pu to 1, and call n.optimize(security={'single_circuit': True})."
        )
    n = compat.working_copy(network)
    storage.forget(n)
    prepare(n, config)
    function = arguments.get("extra_functionality")
    warn_of_the_rest(n, config, has_function=function is not None)
    if function is not None:
        arguments["extra_functionality"] = _WithConfiguration(function, config)
    options = solving.get("options") or {}
    configured = _model_arguments(n, options)
    if "solver_name" not in arguments:
        configured |= _solver_arguments(solving)
    iteration = _iteration(options, arguments)
    arguments = configured | arguments
    arguments["security"] = replace(as_security(security), single_circuit=True)
    if iteration is not None and n.components["Line"].static.s_nom_extendable.any():
        _iterate(n, arguments | iteration)
    elif n.optimize(**arguments)[0] == "ok":
        _judge_with_new_circuits(n)
    return n


@dataclass(frozen=True)
class _WithConfiguration:
    """PyPSA-Eur's function, given what its solve script attaches to the network."""

    func: Callable[..., None]
    config: dict[str, Any]

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        if not hasattr(n, "config"):
            n.config = self.config
        if not hasattr(n, "params"):
            # The path of a custom function holds only within the workflow.
            n.params = SimpleNamespace(**self.config | {"custom_extra_functionality": None})
        year = inspect.signature(self.func).parameters.get("planning_horizons")
        needs_year = year is not None and year.default in (None, year.empty)
        more = {"planning_horizons": planning_year(self.config)} if needs_year else {}
        self.func(n, snapshots, **more)


def _iteration(options: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any] | None:
    """Take the arguments of the iteration out of the call's; return None for one pass."""
    given = {name: arguments.pop(name) for name in _OF_ITERATION if name in arguments}
    skips = arguments.pop("skip_iterations", not given and options.get("skip_iterations", True))
    if skips:
        refuse(given, "With skip_iterations these arguments have no effect", "Leave them out.")
        return None
    if setting(options, "post_discretization", "enable"):
        options = options | options["post_discretization"]
    return {name: options[name] for name in _OF_ITERATION if name in options} | given


def _iterate(n: pypsa.Network, arguments: dict[str, Any]) -> None:
    try:
        n.optimize.optimize_transmission_expansion_iteratively(**arguments)
    except RuntimeError:
        # PyPSA's way to say that a pass has no schedule, which the result explains.
        result = storage.last_result(n)
        if result is None or result.status == "ok":
            raise


def _judge_with_new_circuits(n: pypsa.Network) -> None:
    """Tell the result if it is secure only at the impedances from before the expansion."""
    lines = n.components["Line"].static
    result = storage.last_result(n)
    is_extended = lines.s_nom_extendable & (lines.s_nom_opt > lines.s_nom + tolerances.SECURE)
    if result is None or not result.secure or not is_extended.any():
        return
    left = assess(with_new_circuits(n), result.security, result.snapshots, warns=False)
    if len(left):
        notice = (
            f"{OLD_IMPEDANCES} With its new circuits the grid is overloaded by up to "
            f"{left.violation.max():,.1f} MW. Pass skip_iterations=False."
        )
        warn(notice)
        storage.keep(n, replace(result, reason=f"{notice} {result.reason}".strip()))


def _model_arguments(n: pypsa.Network, options: dict[str, Any]) -> dict[str, Any]:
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
