"""PyPSA's own arguments of ``n.optimize``."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.domain import Domain
from pypsa_scuc.grid.tables import BRANCHES, Snapshots
from pypsa_scuc.messages import warn
from pypsa_scuc.options import Security
from pypsa_scuc.solvers.highs_calls import has_hipo
from pypsa_scuc.solvers.settings import SolverSettings

logger = logging.getLogger("pypsa_scuc")


@dataclass(frozen=True)
class Arguments:
    """PyPSA's own arguments of ``n.optimize``, sorted by who needs them."""

    snapshots: Snapshots
    extra_functionality: Callable[[pypsa.Network, pd.Index], None] | None
    assign_all_duals: bool
    model: dict[str, Any]
    solver: SolverSettings
    silent: bool
    #: Whether the user has built the model already, and may have changed it.
    has_model: bool = False
    #: That of a flow-based market.
    domain: Domain | None = None

    @property
    def custom(self) -> list[str]:
        """The names of those that change the model, and that the network does not remember."""
        names = ("linearized_unit_commitment", "piecewise_options", "transmission_losses")
        given = {x: self.model.get(x) for x in names}
        given["extra_functionality"] = self.extra_functionality or self.has_model
        return [name for name, value in given.items() if value]

    @property
    def fingerprint(self) -> str:
        """A fingerprint of those that shape the model. Of a function it covers the source."""
        function: Any = getattr(self.extra_functionality, "func", self.extra_functionality)
        function = getattr(function, "func", function)
        try:
            source = inspect.getsource(function)
        except (OSError, TypeError):
            source = getattr(function, "__qualname__", type(function).__qualname__)
        shaping = sorted((name, repr(x)) for name, x in self.model.items() if x)
        shaping += [("domain", self.domain.fingerprint)] if self.domain else []
        return hashlib.sha256(repr((source, shaping)).encode()).hexdigest()

    def shows_progress(self, security: Security) -> bool | None:
        """Tell whether to show the progress line; None leaves that to the terminal."""
        return False if self.silent and security.progress is None else security.progress

    @classmethod
    def of_model(cls, n: pypsa.Network, given: dict[str, Any]) -> "Arguments":
        """Take the arguments of ``solve_model``, and the others from the network's model."""
        has_losses = any(f"{c}-loss" in n.model.variables for c in BRANCHES)
        known = {"snapshots": compat.modelled_snapshots(n), "transmission_losses": has_losses}
        return replace(cls.read(given | compat.model_arguments(n) | known), has_model=True)

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Arguments":
        """Take the arguments by name, and fill in PyPSA's defaults."""
        given = dict(given)

        def take(name: str) -> Any:
            value = given.pop(name, None)
            return getattr(pypsa.options.params.optimize, name) if value is None else value

        # An infeasible run always explains itself.
        given.pop("compute_infeasibilities", None)
        own = given.pop("snapshots", None), given.pop("extra_functionality", None)
        all_duals = given.pop("assign_all_duals", False)
        name = take("solver_name")
        options = take("solver_options")
        log = take("log_to_console")
        model = dict(take("model_kwargs"))
        for_model = inspect.signature(compat.OptimizationAccessor.create_model).parameters
        model |= {x: given.pop(x) for x in (*for_model, "reformulate_sos") if x in given}
        options = options | given
        if name == "highs":
            options = _usable_by_highs(options)
        return cls(*own, all_duals, model, SolverSettings.read(name, options, log), log is False)


def _usable_by_highs(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that a secure run can follow, and say which it cannot."""
    if "small_matrix_value" in options:
        logger.info("small_matrix_value is set aside, since security needs every flow factor.")
    if options.get("solver") == "hipo" and not has_hipo():
        warn(
            "HiGHS lacks the extras that solver='hipo' needs, so its other interior point method "
            "is used. Install highspy-extras, or set solver='ipm'."
        )
        return options | {"solver": "ipm"}
    return options
