"""What a user has changed in PyPSA's model, as opposed to what they have added."""

from dataclasses import dataclass

import linopy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from pypsa_scuc.arrays import sparse
from pypsa_scuc.grid.tables import MULTI_PORTS, ONE_PORTS
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.known_rows import ANGLE_ROWS, RATING_ROWS, is_balance


@dataclass(frozen=True)
class Edits:
    """The parts of PyPSA's model that no longer follow from the network's tables."""

    #: The names of the constraints and variables that were changed or removed.
    names: frozenset[str] = frozenset()
    objective: bool = False
    #: The nodal balances in which one of PyPSA's own variables has another coefficient.
    reweighted_balances: tuple[str, ...] = ()
    #: The constraints that were added, and that sum over snapshots.
    whole_horizon: frozenset[str] = frozenset()

    def __or__(self, other: "Edits") -> "Edits":
        """Return the edits of two windows."""
        return Edits(
            names=self.names | other.names,
            objective=self.objective or other.objective,
            whole_horizon=self.whole_horizon | other.whole_horizon,
        )


#: All that a function may have edited when a checkpoint was written.
UNKNOWN_EDITS = Edits(frozenset(["Bus", "GlobalConstraint", *ONE_PORTS, *MULTI_PORTS]), True)


class ModelRecord:
    """A model as PyPSA built it, in just enough detail to find the edits later."""

    def __init__(self, model: linopy.Model) -> None:
        self._fingerprints = _fingerprints(model)
        self._objective = _objective_fingerprint(model)
        self._balances = {
            name: _coefficients(model, name) for name in filter(is_balance, model.constraints)
        }

    def edits(self, model: linopy.Model) -> Edits:
        """Return how a model differs, or refuse it if its flows are no longer the DC grid's."""
        now = _fingerprints(model)
        changed = [name for name, before in self._fingerprints.items() if now.get(name) != before]
        # How losses are approximated is the user's choice, and no table says it.
        changed = [name for name in changed if "-loss_" not in name]
        refuse(
            [name for name in changed if name in RATING_ROWS or name in ANGLE_ROWS],
            "These constraints, which security replaces, are not what the network's tables give",
            "Set s_nom, s_max_pu or x before the model is built, keep PyPSA's cycle basis, or "
            "add constraints of your own on the flows.",
        )
        balances = [name for name in changed if is_balance(name)]
        refuse(
            [x for x in balances if x not in now or (model.constraints[x].sign != "=").any()],
            "A change to the model removed these nodal balances or made them inequalities",
            "Flows follow from balanced injections. Add a generator for what may be spilled.",
        )
        added = [x for x in model.constraints if x not in self._fingerprints]
        return Edits(
            names=frozenset(changed),
            whole_horizon=frozenset(x for x in added if _sums_over_snapshots(model, x)),
            objective=_objective_fingerprint(model) != self._objective,
            reweighted_balances=tuple(x for x in balances if self._is_reweighted(model, x)),
        )

    def _is_reweighted(self, model: linopy.Model, name: str) -> bool:
        before = self._balances[name]
        after = _coefficients(model, name)
        if before.shape[0] != after.shape[0]:
            return True
        after.resize(before.shape)
        return bool((after != before).nnz)


def _sums_over_snapshots(model: linopy.Model, name: str) -> bool:
    """Tell whether a block has no row for each snapshot, yet variables that vary in time."""
    rows = model.constraints[name]
    if "snapshot" in rows.labels.dims:
        return False
    labels = rows.vars.values
    ranges = (x.range for _, x in model.variables.items() if "snapshot" in x.dims)
    return any(((labels >= first) & (labels < end)).any() for first, end in ranges)


def _fingerprints(model: linopy.Model) -> dict[str, int]:
    found = {}
    for name, rows in model.constraints.items():
        is_masked = rows.labels < 0
        found[name] = _hash(rows.vars, rows.coeffs, rows.rhs, rows.sign == "=", is_masked)
        found[name] ^= _hash(rows.sign == "<=")
    for name, variable in model.variables.items():
        is_whole = xr.DataArray(variable.attrs["binary"] or variable.attrs["integer"])
        found[name] = _hash(variable.lower, variable.upper, is_whole)
    return found


def _objective_fingerprint(model: linopy.Model) -> int:
    return _hash(model.objective.vars, model.objective.coeffs)


def _hash(*arrays: xr.DataArray) -> int:
    return hash(tuple(x.values.tobytes() for x in arrays))


def _coefficients(model: linopy.Model, name: str) -> sp.csr_array:
    """Return a block as a matrix over the labels of all variables."""
    rows = model.constraints[name]
    order = (*sorted(rows.labels.dims), "_term")
    labels = rows.vars.transpose(*order).values
    values = rows.coeffs.transpose(*order).values
    row = np.arange(rows.labels.size).reshape(*labels.shape[:-1], 1)
    width = max(variable.range[1] for _, variable in model.variables.items())
    return sparse((row.size, width), (row, labels, values))
