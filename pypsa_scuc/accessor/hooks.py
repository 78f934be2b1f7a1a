"""The only place that hooks into PyPSA's classes."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import pypsa

from pypsa_scuc import compat
from pypsa_scuc.accessor.security import SecurityAccessor
from pypsa_scuc.clock import Clock
from pypsa_scuc.grid.tables import OWN_SERIES
from pypsa_scuc.horizon.chunks import Folder, optimize_whole_or_in_chunks
from pypsa_scuc.horizon.rolling import roll
from pypsa_scuc.model.pypsa_model import MARK
from pypsa_scuc.options import Criterion, as_security
from pypsa_scuc.results import storage
from pypsa_scuc.run.arguments import Arguments
from pypsa_scuc.run.expansion import Passes

_AFTER_POWER_FLOW = (
    "The verdict is on the DC schedule, which p_set now holds. The result tables are those of the "
    "AC power flow."
)


def install() -> None:
    """Add ``n.security``, and the `security` argument of ``n.optimize``."""
    accessor = compat.OptimizationAccessor
    plain_call = inspect.unwrap(accessor.__call__)
    plain_solve = inspect.unwrap(accessor.solve_model)
    plain_roll = inspect.unwrap(accessor.optimize_with_rolling_horizon)
    plain_flow = inspect.unwrap(accessor.optimize_and_run_non_linear_powerflow)
    plain_iteration = inspect.unwrap(accessor.optimize_transmission_expansion_iteratively)

    @wraps(plain_call)
    def call(
        self: compat.OptimizationAccessor,
        *args: Any,
        security: Criterion | Passes | None = None,
        **kwargs: Any,
    ) -> tuple[str, str]:
        n = compat.network_of(self)
        if isinstance(security, Passes):
            security = security.begin()
        checkpoint = kwargs.pop("checkpoint", None)
        if security is None:
            if checkpoint is not None:
                raise ValueError("checkpoint needs security. For no outages, pass {'outages': []}.")
            return _forget_if_solved(n, plain_call(self, *args, **kwargs))
        arguments = Arguments.read(_by_name(plain_call, args, kwargs))
        return _solve_securely(n, security, arguments, checkpoint)

    @wraps(plain_solve)
    def solve_model(
        self: compat.OptimizationAccessor,
        *args: Any,
        security: Criterion | None = None,
        **kwargs: Any,
    ) -> tuple[str, str]:
        n = compat.network_of(self)
        model = compat.model_of(n)
        if model is not None and MARK in model.parameters.attrs:
            raise ValueError(
                "n.model comes from a secure run and lacks the network's rows, so it cannot be "
                "solved alone. Call n.optimize again, or n.optimize.create_model first."
            )
        if security is None:
            return _forget_if_solved(n, plain_solve(self, *args, **kwargs))
        if model is None:
            raise ValueError("The network has no model. Call n.optimize.create_model first.")
        arguments = Arguments.of_model(n, _by_name(plain_solve, args, kwargs))
        security = as_security(security)
        if arguments.extra_functionality:
            arguments.extra_functionality(n, compat.model_snapshots(n, arguments.snapshots))
        return _solve_securely(n, security, arguments)

    @wraps(plain_flow)
    def with_power_flow(
        self: compat.OptimizationAccessor, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        if kwargs.get("security") is None:
            return plain_flow(self, *args, **kwargs)
        n = compat.network_of(self)
        # The power flow relies on the sub-networks that a plain solve leaves behind.
        n.determine_network_topology()
        outcome = plain_flow(self, *args, **kwargs)
        if (result := storage.last_result(n)) and result.status == "ok":
            storage.keep(n, replace(result, reason=f"{result.reason} {_AFTER_POWER_FLOW}".strip()))
        return outcome

    @wraps(plain_iteration)
    def iteratively(
        self: compat.OptimizationAccessor, *args: Any, **kwargs: Any
    ) -> tuple[str, str]:
        if (security := kwargs.pop("security", None)) is None:
            return plain_iteration(self, *args, **kwargs)
        passes = Passes(compat.network_of(self), as_security(security))
        return passes.run(partial(plain_iteration, self, *args, security=passes, **kwargs))

    @wraps(plain_roll)
    def rolling(
        self: compat.OptimizationAccessor,
        snapshots: Any = None,
        horizon: int = 100,
        overlap: int = 0,
        **kwargs: Any,
    ) -> pypsa.Network:
        if (security := kwargs.pop("security", None)) is None:
            return plain_roll(self, snapshots, horizon, overlap, **kwargs)
        n = compat.network_of(self)
        checkpoint = kwargs.pop("checkpoint", None)
        arguments = Arguments.read(kwargs | {"snapshots": snapshots})
        roll(n, as_security(security), arguments, horizon, overlap, checkpoint)
        return n

    accessor.optimize_with_rolling_horizon = rolling
    accessor.optimize_and_run_non_linear_powerflow = with_power_flow
    accessor.optimize_transmission_expansion_iteratively = iteratively
    accessor.__call__ = call
    accessor.solve_model = solve_model
    pypsa.Network.security = property(SecurityAccessor, doc=SecurityAccessor.__doc__)
    _keep_result_in_meta()


def _keep_result_in_meta() -> None:
    """Let a result outlast the assignment of a new ``n.meta``, with which PyPSA-Eur ends."""
    plain_set = inspect.unwrap(pypsa.Network.meta.fset)

    @wraps(plain_set)
    def set_meta(n: pypsa.Network, new: dict[str, Any]) -> None:
        entry = getattr(n, "meta", {}).get(storage.KEY)
        if entry is not None and isinstance(new, dict) and storage.KEY not in new:
            new = new | {storage.KEY: entry}
        plain_set(n, new)

    pypsa.Network.meta = pypsa.Network.meta.setter(set_meta)


def _by_name(
    method: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Name the positional arguments of one of PyPSA's methods."""
    signature = inspect.signature(method)
    signature.bind(None, *args, **kwargs)
    return dict(zip(list(signature.parameters)[1:], args)) | kwargs


def _solve_securely(
    n: pypsa.Network, security: Criterion, arguments: Arguments, checkpoint: Folder | None = None
) -> tuple[str, str]:
    with Clock().catching_interrupts():
        result = optimize_whole_or_in_chunks(n, as_security(security), arguments, checkpoint)
        storage.keep(n, result)
    return result.status, result.condition


def _forget_if_solved(n: pypsa.Network, outcome: tuple[str, str]) -> tuple[str, str]:
    if outcome[0] == "ok":
        storage.forget(n)
        for component, attrs in OWN_SERIES.items():
            for attr in attrs:
                n.components[component].dynamic.pop(attr, None)
    return outcome
