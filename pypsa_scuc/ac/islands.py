"""The power flow of a case that may have several islands, each tried from several starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from pypsa_scuc import tolerances
from pypsa_scuc.ac import engines
from pypsa_scuc.ac.engines import Case, Complexes
from pypsa_scuc.arrays import Bools, Ints, sparse

#: Per unit. Newton's method can also end on the lower half of the nose curve.
COLLAPSED = 0.3


class Islands:
    """A case with only some branches in service.

    Attributes
    ----------
    case
        With a set point and a weight in each island that carries power.
    label
        The island of each bus.
    is_live
        Which buses are in an island that has a power flow to solve.
    """

    def __init__(self, case: Case, is_in: Bools) -> None:
        size = len(case.shunt)
        branches = case.branches
        graph = sparse((size, size), (branches.bus0[is_in], branches.bus1[is_in], 1))
        self.label: Ints = connected_components(graph, directed=False)[1]
        self.is_in = is_in
        self.is_live: Bools = np.zeros(size, bool)
        set_point = case.set_point.copy()
        weight = case.weight.copy()
        for island in np.flatnonzero(np.bincount(self.label) > 1):
            buses = np.flatnonzero(self.label == island)
            supply = case.injection.real[buses]
            if np.isnan(set_point[buses]).all() and supply.max() > tolerances.SECURE:
                set_point[buses[supply.argmax()]] = 1.0
            holds = ~np.isnan(set_point[buses])
            self.is_live[buses] = holds.any()
            if not weight[buses].any():
                weight[buses] = holds
        self.case = replace(case, set_point=set_point, weight=weight)

    def part(self, island: int) -> tuple[Case, Bools, Bools]:
        """Return the case of one island, and which buses and branches it has."""
        case = self.case
        buses = self.label == island
        is_own = self.is_in & buses[case.branches.bus0]
        place = np.cumsum(buses) - 1
        own = case.branches[is_own]
        own = replace(own, bus0=place[own.bus0], bus1=place[own.bus1])
        by_bus = (x[buses] for x in (case.injection, case.shunt, case.set_point, case.weight))
        return Case(own, *by_bus), buses, is_own

    def solve(self, start: Complexes | None) -> Complexes:
        """Return the voltages, which are NaN in an island that is dead or has no solution."""
        voltage = np.where(self.is_live, np.nan, self.case.set_point) + 0j
        for island in np.unique(self.label[self.is_live]).tolist():
            case, buses, _ = self.part(island)
            for own in _starts(case, None if start is None else start[buses]):
                found = engines.solve(case, own)
                if (np.abs(found) > COLLAPSED).all():
                    voltage[buses] = found
                    break
        return voltage


def _starts(case: Case, given: Complexes | None) -> Iterator[Complexes]:
    """Yield the given voltages, then the DC angles, then only the angles of the phase shifts."""
    if given is not None and np.isfinite(given).all():
        yield given
    branches = case.branches
    each = np.arange(len(branches.ratio))
    incidence = sparse(
        (len(each), len(case.shunt)), (each, branches.bus0, 1), (each, branches.bus1, -1)
    )
    to_flow = sp.diags_array(1 / np.abs(branches.impedance)) @ incidence
    slack = case.weight.argmax()
    laplacian = (
        incidence.T @ to_flow + sparse((len(case.shunt),) * 2, (slack, slack, 1.0))
    ).tocsc()
    power = case.injection.real - case.injection.real.sum() * case.weight / case.weight.sum()
    # Beside a very short line, 1 per unit next to a high set point would drive a huge current.
    magnitude = np.where(np.isnan(case.set_point), np.nanmean(case.set_point), case.set_point)
    for share in (1, 0):
        yield magnitude * np.exp(1j * spsolve(laplacian, share * power + branches.shift @ to_flow))
