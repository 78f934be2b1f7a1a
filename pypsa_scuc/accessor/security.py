"""``n.security``. Nothing is stored on an instance."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.accessor.market_calls import MarketMethods
from pypsa_scuc.analysis.ac_check import AcCheck, check_ac
from pypsa_scuc.analysis.comparison import DERATING, compare
from pypsa_scuc.analysis.market_designs import MIN_RAMS, compare_designs
from pypsa_scuc.analysis.outage_windows import outage_windows
from pypsa_scuc.analysis.settlement import Settlement, settle
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.analysis.weak_points import WeakPoints, weak_points
from pypsa_scuc.converters.pandapower.source import NetOrFile
from pypsa_scuc.grid.tables import Snapshots
from pypsa_scuc.market.clearing import TransferLimits
from pypsa_scuc.market.zones import Zones
from pypsa_scuc.messages import refuse
from pypsa_scuc.options import Criterion, Security, as_security
from pypsa_scuc.report.page import write_report
from pypsa_scuc.report.plots import Plots
from pypsa_scuc.report.spreadsheets import write_tables
from pypsa_scuc.results import storage
from pypsa_scuc.results.assessment import assess, playbook_of
from pypsa_scuc.results.planning import worst_contingencies
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.results.validating import validate
from pypsa_scuc.run import call as run
from pypsa_scuc.run.arguments import Arguments


class SecurityAccessor(MarketMethods):
    """``n.security``: the result of the last secure run, and checks of any dispatch."""

    def __init__(self, n: pypsa.Network) -> None:
        self._n = n

    @property
    def result(self) -> SecurityResult | None:
        """The result of ``n.optimize(security=...)``, or None if it is missing or outdated."""
        return storage.recall(self._n)

    def assess(
        self, security: Criterion | None = None, snapshots: Snapshots = None
    ) -> pd.DataFrame:
        """List what the dispatch on the network violates, wherever it comes from.

        Flows are recomputed from the dispatch with exact factors. The units' own rules are left to
        `validate`, but an output outside its limits gives a warning.

        Parameters
        ----------
        security : Security, dict or str, optional
            The criterion. By default that of `result`, or N-1 if there is none.
        snapshots : list-like, optional
            The snapshots to judge. By default all.

        Returns
        -------
        pandas.DataFrame
            Empty if secure. Otherwise a row for each violation above 0.001 MW, the worst first:
            ``snapshot``, ``outage`` (empty for the intact grid), ``kind`` (``"overload"``,
            ``"transient overload"``, ``"angle"``, ``"shortfall"``, ``"surplus"``, priced
            ``"shed"``, or with ``ac=True`` ``"AC overload"`` or ``"reactive AC overload"``
            above 0.5%, in MVA), the ``component`` and ``name`` of the branch or of a bus of the
            sub-network, and ``flow``, ``limit`` and ``violation`` in MW. Its ``attrs`` count the
            enforced ``contingencies`` and the ``skipped`` ones. Of more than 100,000 rows only the
            worst are kept, and ``attrs["violations"]`` counts all.
        """
        return assess(self._n, self._criterion(security), compat.snapshots_of(self._n, snapshots))

    def validate(self, snapshots: Snapshots = None) -> pd.DataFrame:
        """Check the dispatch on the network against the network's own tables, with no outage.

        Every bus must balance, flows follow from injections, assets keep their limits, ramps and
        minimum times, storage adds up, reserves and global limits on energy and emissions hold, and
        ``n.objective`` is the cost in the tables. Other constraints are not covered.

        Parameters
        ----------
        snapshots : list-like, optional
            The snapshots to judge, as one horizon. By default those of `result`, or all. The
            cost is judged only over the snapshots of the last solve.

        Returns
        -------
        pandas.DataFrame
            Empty if all holds. Otherwise the ``snapshot`` (missing for a rule of the whole
            horizon), the ``rule``, the asset's ``component`` and ``name``, and the ``violation``
            in the rule's own unit: MW, MWh, degrees, status or currency units.
        """
        return validate(self._n, snapshots)

    def playbook(
        self,
        outage: str | list[str],
        security: Criterion | None = None,
        snapshots: Snapshots = None,
    ) -> pd.DataFrame:
        """Return the smallest remedial action for any one contingency, as in ``result.playbook``.

        Parameters
        ----------
        outage : str or list of str
            The name of a contingency, or the names of its outages.
        security, snapshots : optional
            As for `assess`. The criterion must be corrective.

        Returns
        -------
        pandas.DataFrame
            Empty where nothing need be done. ``attrs["violation"]`` is the most MW by which the
            contingency is not survived even so.
        """
        snapshots = compat.snapshots_of(self._n, snapshots)
        return playbook_of(self._n, self._criterion(security), snapshots, outage)

    def worst_contingencies(
        self, security: Criterion | None = None, snapshots: Snapshots = None
    ) -> pd.DataFrame:
        """Find the contingency of each size after which the dispatch must shed most.

        Parameters
        ----------
        security, snapshots : optional
            As for `assess`. The criterion must be corrective; its shedding options are not read.

        Returns
        -------
        pandas.DataFrame
            By size: the ``outage`` and ``snapshot``, the MW ``shed``, and its share of the load,
            which is the smallest ``shed_limit`` that this dispatch keeps. The outage is empty if
            nothing need be shed, and the figures are infinite if no shedding is enough.
        """
        return worst_contingencies(
            self._n, self._criterion(security), compat.snapshots_of(self._n, snapshots)
        )

    def least_shed_limit(self, security: Criterion | None = None, **arguments: Any) -> list[float]:
        """Find the smallest ``shed_limit`` that any schedule can keep. The network is not changed.

        The sizes are minimised in turn, each with the smaller ones kept. The base case may shed
        no more energy than the optimum without security does.

        Parameters
        ----------
        security : Security or dict, optional
            As for `worst_contingencies`.
        **arguments
            Those of ``n.optimize``.

        Returns
        -------
        list of float
            A share of the load for each size, at most 0.0002 above the least possible.
        """
        return run.least_shed_limit(self._n, self._criterion(security), Arguments.read(arguments))

    def outage_windows(
        self,
        branch: str | tuple[str, str],
        duration: int,
        security: Criterion | None = None,
        *,
        starts: Iterable[Hashable] | None = None,
        workers: Any = None,
        **arguments: Any,
    ) -> pd.DataFrame:
        """Find what it costs to take a branch out, for each window. The network is not changed.

        Each window is a solve of the whole horizon, with any planned outages that it has already.

        Parameters
        ----------
        branch : str or tuple
            A line's name, or ``("Transformer", name)``.
        duration : int
            The number of snapshots in a row.
        security : Security, dict or str, optional
            As for `assess`. Its ``gap`` and ``time_limit`` hold for each solve.
        starts : list-like, optional
            The snapshots at which the work may begin. By default all that leave enough time.
        workers : int or dask.distributed.Client, optional
            Each solves one window at a time. By default those of `security`.
        **arguments
            Those of ``n.optimize``.

        Returns
        -------
        pandas.DataFrame
            By ``start``: the last snapshot ``end``; whether the schedule is ``secure``; the run's
            ``condition`` and ``cost``; the ``added_cost`` over the run without the work, which is
            infinite if no secure schedule exists and NaN if none was found; the ``tolerance`` of
            that from the gaps, in currency units; the ``unserved_energy`` in MWh; how many
            contingencies are ``newly_skipped`` since they now split the grid; and the ``reason``.
        """
        security = self._criterion(security)
        security = security if workers is None else replace(security, workers=workers)
        return outage_windows(Study.of(self._n, arguments), branch, duration, security, starts)

    def weak_points(
        self, security: Criterion | None = None, unsecured: bool = False, **arguments: Any
    ) -> WeakPoints:
        """Count the overloads of each branch after each outage, and price the binding limits.

        Parameters
        ----------
        security : Security, dict or str, optional
            As for `assess`. Only its branch outages count, and no action is taken.
        unsecured : bool, default False
            Count on the optimum without security, from a solve of a copy, instead of on the
            network's dispatch.
        **arguments
            Those of ``n.optimize``, for that solve.

        Returns
        -------
        WeakPoints
        """
        study = Study.of(self._n, arguments, solves=unsecured)
        return weak_points(
            study, study.unsecured() if unsecured else study, self._criterion(security)
        )

    def settlement(self, contingency_cost: bool = True, **arguments: Any) -> Settlement:
        """Split the nodal prices, and settle the schedule at them.

        Parameters
        ----------
        contingency_cost : bool, default True
            Also solve a copy without post-outage flow limits. The difference in cost is
            ``contingency_congestion_cost``, which is as exact as the gaps of the two runs.
        **arguments
            Those of ``n.optimize``, for that solve.

        Returns
        -------
        Settlement
        """
        return settle(Study.of(self._n, arguments, solves=contingency_cost), contingency_cost)

    def compare(
        self,
        security: Criterion | None = None,
        derating: float | None = DERATING,
        criteria: Mapping[str, Criterion] | None = None,
        *,
        redispatch: bool = False,
        markup: float = 0,
        zones: Zones = None,
        transfer_limits: TransferLimits = None,
        min_ram: float | Iterable[float] | None = None,
        domain_options: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> pd.DataFrame:
        """Solve copies without security, with derated lines, and under several criteria.

        With `zones`, compare market designs instead: a market with transfer limits and flow-based
        markets, each with its redispatch, and the nodal optimum.

        Parameters
        ----------
        security : Security, dict or str, optional
            As for `assess`: the outages and ratings that every schedule is judged by.
        derating : float or None, default 0.7
            The factor on the lines' ``s_max_pu`` in the run that stands for the rule of thumb.
        criteria : dict, optional
            Criteria by name. By default preventive, corrective, and corrective with switching.
        redispatch : bool, default False
            Let each run be a `redispatch` of the network's dispatch, with this `markup` per MWh.
            Switching is then compared only if `security` has it.
        markup : float, default 0
        zones, transfer_limits : optional
            As for `clear_market`. A flow-based market keeps the limits of the borders that lead
            out of its region.
        min_ram : float or list, default (0.2, 0.7)
            One for each flow-based market. The base case is the network's dispatch or, if it has
            none, the nodal optimum.
        domain_options : dict, optional
            The ``gsk``, ``threshold``, ``reliability_margin``, ``coupled`` and ``security`` of
            `flow_based_domain`. The last is by default the outages of branches in `security`.
        **arguments
            Those of ``n.optimize``.

        Returns
        -------
        pandas.DataFrame
            By criterion: the run's ``condition``, ``cost`` and ``gap``; the ``premium`` over no
            security, as a share; the ``units`` that run and their ``unit_snapshots``; the number
            of ``violations`` left after the actions that the criterion allows, and the
            ``worst_violation`` in MW; the ``unserved_energy`` in MWh that even redispatch cannot
            avoid, summed over all contingencies; and the number of those ``skipped``. If any line
            is extendable, ``line_expansion`` has the MW that are built. For a redispatch,
            ``cost`` is that of the change, and ``up``, ``down`` and ``curtailment`` are in MWh.

            With `zones`, by design: ``market_cost``, ``redispatch_cost``, ``total_cost`` and its
            ``premium`` over the nodal optimum; the redispatch's MWh; the ``congestion_income``;
            the larger ``gap`` of the two runs; and the ``condition``, ``secure``,
            ``unserved_energy`` and ``skipped`` of the final schedule.
        """
        study = Study.of(self._n, arguments)
        security = self._criterion(security)
        if zones is not None:
            unused = ["criteria"] * (criteria is not None) + ["redispatch"] * redispatch
            unused += ["derating"] * (derating not in (DERATING, None))
            refuse(unused, "With zones, these have no effect", "Leave them out.")
            shares = MIN_RAMS if min_ram is None else min_ram
            rules = transfer_limits, shares, domain_options or {}
            return compare_designs(study, security, zones, *rules, markup).table
        if any(x is not None for x in (transfer_limits, min_ram, domain_options)):
            raise ValueError("A comparison of markets needs zones. Pass them.")
        if markup and not redispatch:
            raise ValueError("A markup is paid in a redispatch only. Pass redispatch=True.")
        return compare(study, security, derating, criteria, markup if redispatch else None)

    def check_ac(
        self,
        outages: Any = None,
        snapshots: Snapshots = None,
        net: "NetOrFile | None" = None,
        security: Criterion | None = None,
    ) -> AcCheck:
        """Replay the intact grid and every enforced state, with their actions, in an AC power flow.

        Parameters
        ----------
        outages : str or list, optional
            Only these contingencies, by name. Without the extra ``pypsa_scuc[ac]`` the default is
            the 20 states with the highest DC loading. A criterion here stands for `security`.
        snapshots : list-like, optional
            By default all that were solved.
        net : pandapowerNet, str or path, optional
            The net that the network came from, to take the AC data from afresh.
        security : Security, dict or str, optional
            The criterion. By default that of `result`, or N-1 if there is none.

        Returns
        -------
        AcCheck
        """
        study = Study.of(self._n, {"snapshots": snapshots})
        if isinstance(outages, Security | Mapping) or re.fullmatch(r"[nN]-\d", str(outages)):
            if security is not None:
                raise ValueError("check_ac has two criteria, in outages and security. Keep one.")
            security, outages = outages, None
        return check_ac(study, self._criterion(security), outages, net)

    @property
    def plot(self) -> Plots:
        """Charts of the schedule, the grid, the bounds and a redispatch."""
        return Plots(self._n)

    def report(
        self, path: str | PathLike[str], baseline: bool | pypsa.Network = True, **arguments: Any
    ) -> None:
        """Write the result as one HTML file that works offline.

        Parameters
        ----------
        path : str or path
            A name ending in ``.html``.
        baseline : bool or pypsa.Network, default True
            The schedule to compare with. True solves a copy without security. For a redispatch
            pass the market, since True is none there.
        **arguments
            Those of ``n.optimize``, for that solve.
        """
        write_report(Study.of(self._n, arguments, solves=baseline is True), Path(path), baseline)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the tables of the result and its settlement.

        Parameters
        ----------
        path : str or path
            A name ending in ``.xlsx``, or a folder for CSV files.
        """
        write_tables(Study.of(self._n), Path(path))

    def _criterion(self, security: Criterion | None) -> Security:
        if security is not None:
            return as_security(security)
        return storage.criterion(self._n) or Security()
