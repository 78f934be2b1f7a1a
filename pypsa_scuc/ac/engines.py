"""The AC power flow of one island, by lightsim2grid if it is installed and else by PyPSA.

Powers are in MVA, and impedances per unit of 1 MVA.
"""

import warnings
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
from pypsa_scuc.arrays import Bools, Floats, Ints, distinct_rows, pick, widen

Complexes = NDArray[np.complexfloating[Any, Any]]
#: A bus may be out of balance by this share of the largest injection, within these MVA.
_TOLERANCE = 1e-6
_TOLERATED_MVA = 1e-5, 1e-3
_ITERATIONS = 20
#: Most outages change the Jacobian so little that it is factorised only in every so many steps.
_STEPS_WITH_ONE_JACOBIAN = 5
#: It does not look for new pivots after each outage. The caller checks all results.
_KEEPS_PIVOTS = "NR_KLUStaticPivot"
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

    def powers(self, voltage: Complexes, is_in: Bools) -> tuple[Complexes, Complexes]:
        """Work out the flows for rows of bus voltages, each with its branches in service.

        Returns
        -------
        into_branches
            By row, end and branch.
        added
            By row and bus: the power that it must get besides its injection.
        """
        # SciPy is fastest with the rows in the last axis.
        by_bus = np.ascontiguousarray(voltage.T)
        power = self._to_currents @ by_bus
        np.conjugate(power, out=power)
        power *= by_bus[self._ends]
        by_end = power.reshape(2, -1, len(voltage))
        row, absent = np.nonzero(~is_in)
        by_end[:, absent, row] = 0
        added = (self._at_buses @ power).T - self.injection
        earthed = np.flatnonzero(self.shunt)
        added[:, earthed] += np.abs(voltage[:, earthed]) ** 2 * self.shunt[earthed].conj()
        return by_end.transpose(2, 0, 1), added

    @cached_property
    def _ends(self) -> Ints:
        return np.r_[self.branches.bus0, self.branches.bus1]

    @cached_property
    def _at_buses(self) -> sp.csr_array:
        return widen(pick(self._ends), len(self.shunt)).T.tocsr()

    @cached_property
    def _to_currents(self) -> sp.csr_array:
        """The admittances from the bus voltages to the current into each end."""
        branches = self.branches
        turn = np.exp(-1j * branches.shift) / branches.ratio
        series = 1 / branches.impedance
        own = series + branches.admittance / 2
        entries = np.r_[own * turn * turn.conj(), own, -series * turn.conj(), -series * turn]
        each = np.arange(len(self._ends))
        places = np.r_[each, each], np.r_[self._ends, branches.bus1, branches.bus0]
        return sp.csr_array((entries, places), shape=(len(each), len(self.shunt)))


def solve(case: Case, start: Complexes) -> Complexes:
    """Return the bus voltages, which are NaN if the iteration from `start` fails."""
    if not has_fast_engine():
        return _by_pypsa(case, start)
    voltage = _as_grid(case).ac_pf(start.copy(), _ITERATIONS, _tolerance(case))
    return voltage if len(voltage) else start * np.nan


def solve_outages(case: Case, start: Complexes, is_lost: Bools) -> Complexes:
    """Return the voltages after each row's loss of branches, or NaN. None may split the grid."""
    from lightsim2grid.algorithm import RefactorPolicyType
    from lightsim2grid.lightsim2grid_cpp import ContingencyAnalysisCPP

    grid = _as_grid(case)
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(grid.get_algo_type())
    if _KEEPS_PIVOTS in grid.available_algorithm_names():
        analysis.change_algorithm(_KEEPS_PIVOTS)
    config = analysis.get_algo_config()
    scaling, _, line_search, _, *others = config.int_params
    refactoring = int(RefactorPolicyType.EveryN)
    config.int_params = [scaling, refactoring, line_search, _STEPS_WITH_ONE_JACOBIAN, *others]
    analysis.set_algo_config(config)
    row, branch = np.nonzero(is_lost)
    # The loss of either of two equal circuits leaves the same voltages.
    data = np.column_stack([x[branch] for x in vars(case.branches).values()])
    first, kind = distinct_rows(data.view(float))
    is_alone = np.bincount(row)[row] == 1
    outages: list[list[int]] = [[] for _ in is_lost]
    for own, lost in zip(row.tolist(), np.where(is_alone, branch[first[kind]], branch).tolist()):
        outages[own].append(lost)
    for lost in outages:
        analysis.add_nk(lost)
    analysis.compute(start.copy(), _ITERATIONS, _tolerance(case))
    voltage = np.where(np.c_[analysis.converged_mask()], analysis.get_voltages(), np.nan)
    place = {tuple(lost): i for i, lost in enumerate(analysis.my_defaults())}
    return voltage[[place[tuple(lost)] for lost in outages]]


def _tolerance(case: Case) -> float:
    return float(np.clip(_TOLERANCE * np.abs(case.injection).max(), *_TOLERATED_MVA))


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
