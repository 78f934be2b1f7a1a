"""The AC power flow of one island, by lightsim2grid if it is installed and else by PyPSA.

Powers are in MVA, and impedances per unit of 1 MVA.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
from numpy.typing import NDArray

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Floats, Ints, pick, widen

Complexes = NDArray[np.complexfloating[Any, Any]]
#: MVA by which a bus may be out of balance.
_TOLERANCE = 1e-5
_ITERATIONS = 20
#: Outages times buses.
_WORTH_THREADS = 20_000
#: MVA. lightsim2grid's own scale.
_BASE = 100.0
INSTALL = 'pip install "pypsa_scuc[ac]"'


def has_fast_engine() -> bool:
    """Tell whether the extra ``ac`` is installed."""
    return find_spec("lightsim2grid") is not None


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi models, each behind an ideal transformer at bus0."""

    bus0: Ints
    bus1: Ints
    impedance: Complexes
    #: To earth, both halves together.
    admittance: Complexes
    ratio: Floats
    #: Radians.
    shift: Floats

    def __getitem__(self, some: Bools) -> "Branches":
        return Branches(*(x[some] for x in vars(self).values()))

    def powers(self, voltage: Complexes) -> Complexes:
        """Return ends by rows by branches: the power into each, for rows of bus voltages."""
        ends = np.array([voltage.take(bus, axis=1) for bus in (self.bus0, self.bus1)])
        ends[0] *= np.exp(-1j * self.shift) / self.ratio
        through = (ends[0] - ends[1]) * (1 / self.impedance)
        current = ends * (self.admittance / 2)
        current[0] += through
        current[1] -= through
        ends *= np.conjugate(current, out=current)
        return ends


@dataclass(frozen=True, eq=False)
class Case:
    """The input of a power flow. The arrays are by bus."""

    branches: Branches
    #: What each bus is given, and its admittance to earth.
    injection: Complexes
    shunt: Complexes
    #: The voltage that it holds, and NaN if it holds none.
    set_point: Floats
    #: Its part in covering the losses, in any unit. Only a bus with a set point has one.
    weight: Floats

    def added(self, voltage: Complexes, powers: Complexes) -> Complexes:
        """Return the power that each bus must get besides its injection, for these flows."""
        into_branches = powers[0] @ self._ends[0] + powers[1] @ self._ends[1]
        return into_branches + np.abs(voltage) ** 2 * self.shunt.conj() - self.injection

    @cached_property
    def _ends(self) -> list[sp.csr_array]:
        return [widen(pick(x), len(self.shunt)) for x in (self.branches.bus0, self.branches.bus1)]


def solve(case: Case, start: Complexes) -> Complexes:
    """Return the bus voltages, which are NaN if the iteration from `start` fails."""
    if not has_fast_engine():
        return _by_pypsa(case, start)
    voltage = _as_grid(case).ac_pf(start.copy(), _ITERATIONS, _TOLERANCE)
    return voltage if len(voltage) else start * np.nan


def solve_outages(
    case: Case, start: Complexes, outages: Sequence[Sequence[int]], threads: int
) -> Complexes:
    """Return the voltages after each loss of branches, or NaN. No loss may split the grid."""
    from lightsim2grid.lightsim2grid_cpp import ContingencyAnalysisCPP

    grid = _as_grid(case)
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(grid.get_algo_type())
    analysis.nb_thread = threads if len(outages) * len(start) > _WORTH_THREADS else 1
    for lost in outages:
        analysis.add_nk(lost)
    analysis.compute(start.copy(), _ITERATIONS, _TOLERANCE)
    voltage = np.where(np.c_[analysis.converged_mask()], analysis.get_voltages(), np.nan)
    row = {tuple(lost): i for i, lost in enumerate(analysis.my_defaults())}
    return voltage[[row[tuple(sorted(lost))] for lost in outages]]


def _as_grid(case: Case) -> Any:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.lightsim2grid_cpp import LSGrid

    branches = case.branches
    count = len(branches.ratio)
    every = np.arange(len(case.shunt), dtype=np.int32)
    grid = LSGrid()
    grid.set_sn_mva(_BASE)
    grid.init_bus(len(every), 1, np.ones(len(every)), 0, count)
    none = np.zeros(0)
    grid.init_powerlines(none, none, none + 0j, every[:0], every[:0])
    impedance = branches.impedance * _BASE
    grid.init_trafo(
        impedance.real,
        impedance.imag,
        branches.admittance / _BASE,
        branches.ratio,
        np.rad2deg(branches.shift),
        [True] * count,
        branches.bus0.astype(np.int32),
        branches.bus1.astype(np.int32),
        False,
    )
    grid.init_loads(-case.injection.real, -case.injection.imag, every)
    earthed = every[case.shunt != 0]
    grid.init_shunt(case.shunt.real[earthed], -case.shunt.imag[earthed], earthed)
    held = every[~np.isnan(case.set_point)]
    unlimited = np.full(len(held), 1e9)
    grid.init_generators(0 * unlimited, case.set_point[held], -unlimited, unlimited, held)
    for unit in np.flatnonzero(case.weight[held]).tolist():
        grid.add_gen_slackbus(unit, case.weight[held[unit]])
    has_klu = AlgorithmType.NR_KLU in grid.available_default_algorithms()
    grid.change_algorithm(AlgorithmType.NR_KLU if has_klu else AlgorithmType.NR_SparseLU)
    return grid


def _by_pypsa(case: Case, start: Complexes) -> Complexes:
    branches = case.branches
    buses = pd.RangeIndex(len(start)).astype(str)
    held = buses[~np.isnan(case.set_point)]
    weight = pd.Series(case.weight, buses)[held]
    with compat.quiet("pypsa"), warnings.catch_warnings(action="ignore"):
        n = pypsa.Network()
        n.add("Bus", buses, v_mag_pu_set=np.nan_to_num(case.set_point, nan=1))
        n.add("Load", buses, bus=buses, p_set=-case.injection.real, q_set=-case.injection.imag)
        n.add("ShuntImpedance", buses, bus=buses, g=case.shunt.real, b=case.shunt.imag)
        n.add("Generator", held, bus=held, control="PV", p_set=0.0, p_nom=weight)
        n.components["Generator"].static.loc[weight.idxmax(), "control"] = "Slack"
        n.add(
            "Transformer",
            pd.RangeIndex(len(branches.ratio)).astype(str),
            bus0=list(buses[branches.bus0]),
            bus1=list(buses[branches.bus1]),
            model="pi",
            s_nom=1.0,
            r=branches.impedance.real,
            x=branches.impedance.imag,
            g=branches.admittance.real,
            b=branches.admittance.imag,
            tap_ratio=branches.ratio,
            phase_shift=np.rad2deg(branches.shift),
        )
        series = n.components["Bus"].dynamic
        # PyPSA holds the angle of its slack bus at 0.
        angle = np.angle(start / start[case.weight.argmax()])
        series["v_mag_pu"] = pd.DataFrame([np.abs(start)], n.snapshots, buses)
        series["v_ang"] = pd.DataFrame([angle], n.snapshots, buses)
        outcome = n.pf(use_seed=True, distribute_slack=True, slack_weights="p_nom", x_tol=1e-6)
    magnitude, angle = (series[x].iloc[0][buses].to_numpy() for x in ("v_mag_pu", "v_ang"))
    return magnitude * np.exp(1j * angle) * (1 if outcome.converged.all(axis=None) else np.nan)
