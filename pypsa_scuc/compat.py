"""PyPSA's private names, and what differs between its versions.

The names of its variables and rows are in `model/known_rows.py` and beside their use.
"""

import contextlib
import copy
import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
from linopy.constants import Result, Solution, SolverStatus, Status, TerminationCondition
from packaging.version import Version
from pypsa.common import as_index
from pypsa.consistency import check_big_m_exceeded
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_scuc.arrays import Floats

__all__ = ["OptimizationAccessor", "check_big_m_exceeded"]

_INSTALLED = Version(pypsa.__version__)
#: A commit after a release calls itself a post-release, and so sorts after that release.
PYPSA_VERSION = (*_INSTALLED.release[:3], *[1] * _INSTALLED.is_postrelease)
NEWEST_TESTED = (1, 4, 0)
#: What `create_model` leaves on a network besides the model.
_MODEL_STATE = (
    "_model", "_objective_constant", "_multi_invest", "_linearized_uc", "_committable_big_m",
    "_optimize_window",
)  # fmt: skip
_UNIT_ROWS = (
    "define_operational_constraints_for_committables",
    "define_committability_variables_constraints_with_fixed_upper_limit",
)
_PATCHING = threading.Lock()


def is_tested_version() -> bool:
    """Tell whether we know which rows this version of PyPSA builds."""
    return PYPSA_VERSION <= NEWEST_TESTED


def has_known_attributes() -> bool:
    """Tell whether we know what this PyPSA reads from a network. A patch release adds nothing."""
    return PYPSA_VERSION[:2] <= NEWEST_TESTED[:2]


def pypsa_options() -> dict[str, Any]:
    """Return the value of each of PyPSA's options, by its dotted name."""

    def below(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, child in node._children.items():
            if hasattr(child, "_children"):
                yield from below(child, f"{prefix}{name}.")
            else:
                yield prefix + name, child.value

    return dict(below(pypsa.options, ""))


def set_pypsa_options(options: dict[str, Any]) -> None:
    """Give PyPSA's options the values that they have in another process."""
    for name, value in pypsa_options().items():
        if options.get(name, value) != value:
            pypsa.options.set_option(name, options[name])


def has_own_model_code() -> bool:
    """Tell whether PyPSA's model comes from PyPSA alone, and no other package has patched it."""
    module = sys.modules[OptimizationAccessor.__module__]
    own_files = (str(Path(pypsa.__file__).parent), contextlib.__file__)
    with _PATCHING:
        functions = [x for name, x in vars(module).items() if name.startswith("define_")]
    for function in (OptimizationAccessor.create_model, *functions):
        while function is not None:
            code = getattr(function, "__code__", None)
            if code is None or not code.co_filename.startswith(own_files):
                return False
            function = getattr(function, "__wrapped__", None)
    return True


def network_of(accessor: OptimizationAccessor) -> pypsa.Network:
    """Return the network behind ``n.optimize``."""
    return accessor._n


def snapshots_of(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Return the index that a ``snapshots=`` argument stands for."""
    return as_index(n, snapshots, "snapshots")


def model_of(n: pypsa.Network) -> linopy.Model | None:
    """Return the network's model, without PyPSA's warning if it has none."""
    return n._model


def model_snapshots(n: pypsa.Network, snapshots: pd.Index) -> pd.Index:
    """Return the snapshots as the model labels them."""
    window = getattr(n, "_optimize_window", None)
    return snapshots if window is None else window.model_index


def model_arguments(n: pypsa.Network) -> dict[str, Any]:
    """Return those arguments of the last ``create_model`` that the network remembers."""
    return {
        "multi_investment_periods": is_multi_period(n),
        "linearized_unit_commitment": bool(getattr(n, "_linearized_uc", False)),
        "committable_big_m": getattr(n, "_committable_big_m", None),
    }


def modelled_snapshots(n: pypsa.Network) -> pd.Index:
    """Return the snapshots of the network's model, as the network labels them."""
    window = getattr(n, "_optimize_window", None)
    labels = n.model.parameters.snapshots.to_index() if window is None else window.network_index
    return n.snapshots[n.snapshots.get_indexer(labels)]


def objective_of(n: pypsa.Network) -> tuple[float | None, float]:
    """Return ``n.objective`` and its constant, without PyPSA's warning if there is none."""
    return n._objective, n._objective_constant or 0.0


def capital_costs(n: pypsa.Network, component: str, names: pd.Index) -> Floats:
    """Return what PyPSA charges for each unit of capacity over the modelled time."""
    return n.components[component].periodized_cost.sel(name=names).to_numpy()


def piecewise_of(n: pypsa.Network, component: str) -> dict[str, pd.DataFrame]:
    """Return PyPSA's own piecewise curves by attribute; versions before 1.3 have none."""
    return getattr(n.components[component], "piecewise", {})


def working_copy(n: pypsa.Network, shares_series: bool = False) -> pypsa.Network:
    """Return a deep copy without the model, which is large and may hold a solver."""
    model_state = (vars(n).get(name) for name in ("_model", "_optimize_window"))
    memo: dict[int, Any] = {id(x): None for x in model_state if x is not None}
    if shares_series:
        memo |= {id(x): x for c in n.components.values() for x in c.dynamic.values()}
    return copy.deepcopy(n, memo)


def window_copy(n: pypsa.Network, snapshots: pd.Index) -> pypsa.Network:
    """Return a working copy with some snapshots only, in time that does not depend on the rest."""
    frames = [n._snapshots_data, *(x for c in n.components.values() for x in c.dynamic.values())]
    memo: dict[int, Any] = {id(x): x.reindex(snapshots) for x in frames}
    memo |= {id(x): None for x in (n._model, vars(n).get("_optimize_window")) if x is not None}
    return copy.deepcopy(n, memo)


def is_multi_period(n: pypsa.Network) -> bool:
    """Tell whether assets come and go with the investment periods, as in the last solve."""
    return bool(n.has_periods and n._multi_invest)


def optimises_phase_shifts() -> bool:
    """Tell whether a transformer can have a range for its phase shift."""
    return PYPSA_VERSION >= (1, 3)


def check_consistency(n: pypsa.Network) -> None:
    """Run the checks of ``n.optimize``, which also calculate the dependent values."""
    has_maintenance = "maintainable" in n.components["Generator"].defaults.index
    newer = ["maintenance", "phase_shift_bounds"] if has_maintenance else []
    n.consistency_check(strict=["unknown_buses", *newer])


def drop(n: pypsa.Network, component: str, names: pd.Index) -> None:
    """Remove assets from a working copy, several times as fast as ``n.remove``."""
    c = n.components[component]
    c.static = c.static[~c.static.index.get_level_values(-1).isin(names)].copy()
    if c.static.empty:
        # PyPSA maps bus names to numbers, and an empty column of type str would stay text.
        is_text = c.static.dtypes.map(lambda dtype: isinstance(dtype, pd.StringDtype))
        c.static = c.static.astype(dict.fromkeys(c.static.columns[is_text], object))
    for attr, frame in c.dynamic.items():
        if not frame.empty:
            c.dynamic[attr] = frame.loc[:, ~frame.columns.get_level_values(-1).isin(names)]
    curves = piecewise_of(n, component)
    for attr, frame in curves.items():
        if not frame.empty:
            curves[attr] = frame.loc[:, ~frame.columns.get_level_values(0).isin(names)]


def drop_inactive(n: pypsa.Network) -> None:
    """Remove all inactive assets from a working copy."""
    for c in n.components:
        if "active" in c.static and not c.static.active.all():
            drop(n, c.name, c.static.index[~c.static.active].unique("name"))


@contextmanager
def without_unit_rows(n: pypsa.Network, components: list[str]) -> Iterator[None]:
    """Spare PyPSA the commitment rows of these components: a third of its time to build."""
    module = sys.modules[OptimizationAccessor.__module__]

    def skipping(define: Any) -> Any:
        return lambda m, sns, c, *rest: (
            None if m is n and c in components else define(m, sns, c, *rest)
        )

    with _PATCHING:
        originals = {name: getattr(module, name) for name in _UNIT_ROWS if hasattr(module, name)}
        vars(module).update({name: skipping(define) for name, define in originals.items()})
        try:
            yield
        finally:
            vars(module).update(originals)


def scenario_copy(n: pypsa.Network, scenario: str) -> pypsa.Network:
    """Return one scenario as a network of its own, also after PyPSA has solved the whole."""
    n = working_copy(n)
    # A solve leaves sub-networks without a scenario, on which older versions fail.
    sub_networks = n.components["SubNetwork"]
    nothing = n.components["Bus"].static.index[:0]
    sub_networks.static = sub_networks.static.iloc[:0].set_axis(nothing)
    return n.get_scenario(scenario)


def model_source(n: pypsa.Network) -> pypsa.Network:
    """Return a copy to build the model from, whose big-M values stay if assets are dropped."""
    source = working_copy(n)
    for c in source.components[["Generator", "Link", "Process"]]:
        if (c.static.committable & c.static.p_nom_extendable).any():
            scale = c._infer_committable_big_m_scale()
            c._infer_committable_big_m_scale = lambda scale=scale: scale
        # PyPSA drops all start-up rows of a unit that the stored status lacks, as files may.
        if not c.dynamic["status"].empty:
            c.dynamic["status"] = c.dynamic["status"].reindex(columns=c.static.index, fill_value=1)
    return source


def create_model(n: pypsa.Network, snapshots: pd.Index, arguments: dict[str, Any]) -> linopy.Model:
    """Build PyPSA's model, changing `n`. A tested version is spared the cycle and angle rows."""
    if is_tested_version():
        n.cycle_matrix = lambda *_, **__: pd.DataFrame()
        for component in ("Line", "Transformer"):
            n.components[component].static["v_ang_max"] = np.inf
    if PYPSA_VERSION < (1, 4):
        _state_as_in_1_4(n)
    for c in (x for x in n.components if "active" in x.static):
        # PyPSA looks for the capacity variable of an inactive asset too.
        for attr in c.static.columns.intersection(["p_nom_set", "s_nom_set", "e_nom_set"]):
            c.static[attr] = c.static[attr].where(c.static.active)
    if arguments.get("include_objective_constant") is None:
        default = pypsa.options.params.optimize.include_objective_constant
        arguments = arguments | {"include_objective_constant": default in (None, True)}
    return create_whole_model(n, snapshots, arguments)


def create_whole_model(
    n: pypsa.Network, snapshots: pd.Index, arguments: dict[str, Any]
) -> linopy.Model:
    """Build PyPSA's model as it comes, changing `n`."""
    # A copy of a MultiIndex has lost the name that older versions read.
    n.snapshots.name = snapshots.name = "snapshot"
    with warnings.catch_warnings():
        # linopy's notices to older versions of PyPSA, which no user can act on.
        if notice := getattr(linopy.config, "LinopySemanticsWarning", None):
            warnings.filterwarnings("ignore", category=notice)
        return n.optimize.create_model(snapshots, consistency_check=False, **arguments)


def _state_as_in_1_4(n: pypsa.Network) -> None:
    """Restate the input so that an older PyPSA reads it as 1.4 does."""
    # Older versions keep rows of inactive assets.
    drop_inactive(n)
    for c in n.components:
        # They let a unit be both up and down before, and one that is not committable be off.
        if "down_time_before" in c.static:
            c.static.loc[c.static.down_time_before > 0, "up_time_before"] = 0
            c.static.loc[~c.static.committable, "up_time_before"] = 1


def move_model(source: pypsa.Network, target: pypsa.Network) -> None:
    """Make the model of one network that of another."""
    for name in _MODEL_STATE:
        if name in vars(source):
            setattr(target, name, vars(source)[name])
    if vars(target).get("_optimize_window") is not None:
        target._optimize_window = copy.copy(target._optimize_window)
        target._optimize_window._n = target


@contextmanager
def lending_model(source: pypsa.Network, target: pypsa.Network) -> Iterator[None]:
    """Show the model of one network on another for a while."""
    before = {name: vars(target)[name] for name in _MODEL_STATE if name in vars(target)}
    move_model(source, target)
    try:
        yield
    finally:
        for name in _MODEL_STATE:
            vars(target).pop(name, None)
        vars(target).update(before)


def status_of(condition: str) -> str:
    """Return linopy's status for a run that ends without a schedule."""
    status = Status.from_termination_condition(condition).status.value
    return "warning" if status == "ok" or condition == "user_interrupt" else status


def replace_meta(n: pypsa.Network, meta: dict[str, Any]) -> None:
    """Set ``n.meta`` to just this, where assigning it would keep the result of a secure run."""
    n._meta = meta


def set_objective(n: pypsa.Network, value: float | None) -> None:
    """Set ``n.objective``."""
    n._objective = value


def set_objective_constant(n: pypsa.Network, value: float) -> None:
    """Set ``n.objective_constant``."""
    n._objective_constant = value


def assign_result(
    model: linopy.Model, condition: str, objective: float, values: Floats, duals: Floats | None
) -> None:
    """Store a solution on a model. `values` and `duals` are ordered as in its matrices."""
    primal, dual = np.full(model._xCounter, np.nan), np.full(model._cCounter, np.nan)
    primal[model.variables.label_index.vlabels] = values
    if duals is not None:
        dual[model.constraints.label_index.clabels] = duals
    status = Status(SolverStatus.ok, TerminationCondition(condition))
    with quiet("linopy.constants"):
        model.assign_result(
            Result(status, Solution(primal, dual[: 0 if duals is None else None], objective))
        )


@contextmanager
def quiet(name: str) -> Iterator[None]:
    """Silence a dependency's log where it would speak of an inner step as of the whole call."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
