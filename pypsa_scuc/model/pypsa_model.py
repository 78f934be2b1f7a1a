"""Getting PyPSA's own model of a network: built here, or taken over from the user.

To save time, PyPSA is not asked for rows that we would take out again. That is done only where
nobody else can have a use for them: on a tested PyPSA, with no function of the user's.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools
from pypsa_scuc.grid.tables import BRANCHES, Tables
from pypsa_scuc.model.costs import Step, take_over_curves
from pypsa_scuc.model.edits import Edits, ModelRecord
from pypsa_scuc.model.known_rows import is_balance
from pypsa_scuc.model.unit_rows import COMMITTABLE, RAMPS, plain_units

#: The attribute that marks a model as one that only this package can solve.
MARK = "pypsa_scuc"

logger = logging.getLogger("pypsa_scuc")


@dataclass(frozen=True, eq=False)
class PypsaModel:
    """A linopy model, and what we know of its making."""

    model: linopy.Model
    #: By component, the units whose rows may be replaced by tighter ones.
    replaceable: dict[str, Bools]
    edits: Edits = field(default_factory=Edits)
    #: Whether the nodal balances lack the loads.
    is_pruned: bool = False
    #: The piecewise costs that were kept from PyPSA, and are still to be charged.
    cost_steps: list[Step] = field(default_factory=list)


def create(
    n: pypsa.Network,
    snapshots: pd.Index,
    tables: Tables,
    arguments: dict[str, Any],
    customise: Callable[[pypsa.Network, pd.Index], None] | None,
    needs_flows: bool,
    keeps_rows: bool,
) -> PypsaModel:
    """Build the model, run the user's function on it, and leave it on the working copy `n`."""
    arguments = dict(arguments)
    reformulate_sos = arguments.pop("reformulate_sos", False)
    keeps_rows |= not _is_known()
    replaceable = _replaceable(tables, keeps_rows or arguments.get("linearized_unit_commitment"))
    built = None
    if not (keeps_rows or customise or tables.at):
        try:
            built = _create_pruned(n, snapshots, tables, arguments, replaceable, needs_flows)
        except Exception as error:  # noqa: BLE001
            # If the fault is in the user's network, it comes again below.
            logger.info("The pruned network failed with %r. Building the whole model.", error)
    if built is None:
        source = compat.model_source(n)
        model = compat.create_model(source, snapshots, arguments)
        compat.move_model(source, n)
        edits = Edits()
        if customise is not None:
            record = ModelRecord(model)
            customise(n, compat.model_snapshots(n, snapshots))
            edits = record.edits(model)
        built = PypsaModel(model, replaceable, edits)
    built.model.parameters.attrs[MARK] = 1
    if reformulate_sos and len(built.model.variables.sos):
        built.model.apply_sos_reformulation()
    return built


def adopt(
    owner: pypsa.Network, n: pypsa.Network, snapshots: pd.Index, tables: Tables, keeps_rows: bool
) -> PypsaModel:
    """Put the model that the user has built for `owner` on the working copy `n`.

    Their edits show against a second model, fresh from the same network.
    """
    model = owner.model
    groups = [
        name.split("-")[2] for name in filter(is_balance, model.constraints) if "mesh" in name
    ]
    arguments = compat.model_arguments(owner) | {
        "include_objective_constant": "objective_constant" in model.variables,
        "meshed_thresholds": [float(x) if "." in x else int(x) for x in groups],
    }
    if any(f"{c}-loss" in model.variables for c in BRANCHES):
        # Any approximation gives the same balances and ratings, and its own rows always stay.
        arguments["transmission_losses"] = {"mode": "tangents", "segments": 1}
    fresh = compat.create_whole_model(compat.working_copy(n), snapshots, arguments)
    edits = ModelRecord(fresh).edits(model)
    compat.move_model(owner, n)
    keeps_rows |= not _is_known() or bool(arguments["linearized_unit_commitment"])
    return PypsaModel(model, _replaceable(tables, keeps_rows), edits)


def _is_known() -> bool:
    """Tell whether PyPSA builds its model with the very code that our rows were tested against."""
    if not compat.is_tested_version():
        _log_untested(pypsa.__version__)
        return False
    return compat.has_own_model_code()


@cache
def _log_untested(version: str) -> None:
    logger.warning(
        "PyPSA %s is newer than the versions that pypsa_scuc was tested with. All of PyPSA's own "
        "rows are kept, which is slower. A newer pypsa_scuc may know it.",
        version,
    )


def _replaceable(tables: Tables, keeps_rows: bool | None) -> dict[str, Bools]:
    # Our rows know of no scenarios, and of no break between investment periods.
    may_replace = not (keeps_rows or tables.at or tables.period_starts.any())
    return {c: plain_units(tables, c) & may_replace for c in COMMITTABLE}


def _create_pruned(
    n: pypsa.Network,
    snapshots: pd.Index,
    tables: Tables,
    arguments: dict[str, Any],
    replaceable: dict[str, Bools],
    needs_flows: bool,
) -> PypsaModel:
    source = compat.model_source(n)
    needs_own_curves = arguments.get("piecewise_options") or arguments.get(
        "linearized_unit_commitment"
    )
    cost_steps = [] if needs_own_curves else take_over_curves(source, tables)
    # PyPSA groups the buses by their number of assets, and fails on a group with none active.
    compat.drop_inactive(source)
    for component in ("Load", "ShuntImpedance", *(() if needs_flows else BRANCHES)):
        compat.drop(source, component, source.components[component].static.index)
    for component, chosen in replaceable.items():
        _clear_unit_rules(source, component, tables.static(component).index[chosen])
    wholly_replaced = [
        c for c, chosen in replaceable.items() if (chosen == tables.flag(c, "committable")).all()
    ]
    with compat.without_unit_rows(source, wholly_replaced):
        model = compat.create_model(source, snapshots, arguments)
    compat.move_model(source, n)
    return PypsaModel(model, replaceable, is_pruned=True, cost_steps=cost_steps)


def _clear_unit_rules(n: pypsa.Network, component: str, names: pd.Index) -> None:
    c = n.components[component]
    c.static.loc[names, ["min_up_time", "min_down_time"]] = 0
    c.static.loc[names, list(RAMPS)] = np.nan
    for attr in set(RAMPS) & set(c.dynamic):
        c.dynamic[attr] = c.dynamic[attr].drop(columns=names, errors="ignore")
