"""``n.security.plot``."""

from collections.abc import Hashable, Sequence
from typing import Any

import pypsa
from matplotlib.axes import Axes

from pypsa_scuc import compat
from pypsa_scuc.analysis.ac_check import check_ac
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.analysis.weak_points import weak_points, worst_loading
from pypsa_scuc.converters.domains import DomainSource, read_domain
from pypsa_scuc.market.domain_tables import snapshot_positions, with_our_headings
from pypsa_scuc.report import charts, market_charts, redispatch_charts
from pypsa_scuc.report.grid_map import draw_map
from pypsa_scuc.report.market_charts import Border


class Plots:
    """Matplotlib charts of a schedule. Each takes optional axes `ax`, and returns its axes.

    `baseline` is the schedule to compare with: True solves a copy without security, with any
    further `arguments` of ``n.optimize``; a solved network is used as it is; False is none. For a
    redispatch pass the market, since True is none there.
    """

    def __init__(self, n: pypsa.Network) -> None:
        self._n = n

    def commitment(
        self,
        baseline: bool | pypsa.Network = True,
        most: int = 40,
        ax: Axes | None = None,
        **arguments: Any,
    ) -> Axes:
        """Plot the status of the `most` units that differ most from the baseline."""
        study = Study.of(self._n, arguments, solves=baseline is True)
        other = baseline_of(study, baseline)
        charts.commitment(ax := _axes(ax, 6), study, other, most)
        return ax

    def dispatch(self, most: int = 12, ax: Axes | None = None) -> Axes:
        """Plot the output in MW of the `most` largest carriers, or generators, and the load."""
        charts.dispatch(ax := _axes(ax, 4), Study.of(self._n), most)
        return ax

    def heatmap(
        self,
        baseline: bool | pypsa.Network = True,
        most: int = 25,
        ax: Axes | None = None,
        **arguments: Any,
    ) -> Axes:
        """Plot the overloads of the baseline, or of this dispatch, by branch and outage."""
        study = Study.of(self._n, arguments, solves=baseline is True)
        other = baseline_of(study, baseline)
        found = weak_points(study, other or study, study.security)
        title = "Overloads before any action" if other is None else "Overloads without security"
        charts.heatmap(ax := _axes(ax, 6), found, title, most)
        return ax

    def map(self, ax: Axes | None = None) -> Axes:
        """Plot each branch's worst loading after any outage and before any action."""
        study = Study.of(self._n)
        loading = worst_loading(study, study.security)
        draw_map(
            ax := _axes(ax, 7), self._n, loading, "Worst loading after an outage, before any action"
        )
        return ax

    def ac(self, ax: Axes | None = None) -> Axes:
        """Plot each branch's worst AC loading in each snapshot against the DC loading there."""
        study = Study.of(self._n)
        charts.ac_against_dc(ax := _axes(ax, 5), check_ac(study, study.security, None, None))
        return ax

    def redispatch(self, most: int = 12, ax: Axes | None = None) -> Axes:
        """Plot the MW that a redispatch moves up and down, for the `most` largest carriers."""
        redispatch_charts.over_time(ax := _axes(ax, 4), Study.of(self._n), most)
        return ax

    def redispatch_map(self, ax: Axes | None = None) -> Axes:
        """Plot the MWh that a redispatch moves up and down at each bus, and the binding limits."""
        redispatch_charts.by_bus(ax := _axes(ax, 7), Study.of(self._n))
        return ax

    def domain(
        self,
        borders: Sequence[Border] | None = None,
        snapshot: Hashable = None,
        domain: DomainSource | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a market's flow-based domain in the MW on two `borders`, with the market's point.

        A border is ``(from zone, to zone)`` or a link, and all other trade stays as in the market.
        By default the borders lead from the largest exporter to the largest importers. Any
        `snapshot` but that with the highest congestion income needs the market's `domain`.
        """
        summary = Study.of(self._n).market
        rows = summary.dearest_domain
        if domain is not None:
            rows = with_our_headings(read_domain(domain))
            rows["snapshot"] = self._n.snapshots[
                snapshot_positions(rows.snapshot, self._n.snapshots)
            ]
        elif rows.empty:
            raise ValueError("This market has no flow-based domain. Pass one to clear_market.")
        chosen = summary.congestion_income.idxmax()
        if snapshot is not None:
            chosen = compat.snapshots_of(self._n, [snapshot])[0]
        if chosen not in summary.prices.index or not (rows.snapshot == chosen).any():
            raise ValueError(f"Snapshot {chosen} needs a market, and its table as domain=.")
        market_charts.domain(ax := _axes(ax, 6), summary, rows[rows.snapshot == chosen], borders)
        return ax

    def bounds(self, ax: Axes | None = None) -> Axes:
        """Plot the best cost and the proved bound over the seconds of the run."""
        study = Study.of(self._n)
        charts.bounds(ax := _axes(ax, 3.5), study.result or study.solved)
        return ax


def baseline_of(study: Study, baseline: bool | pypsa.Network) -> Study | None:
    """Return the schedule that a `baseline` argument stands for."""
    if isinstance(baseline, pypsa.Network):
        return study.unsecured(baseline)
    return study.unsecured() if baseline and not study.is_redispatch else None


def _axes(ax: Axes | None, height: float) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(9, height), layout="constrained")[1]
