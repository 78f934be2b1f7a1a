"""One HTML file with all that a result says. It loads nothing from elsewhere."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc.analysis.redispatch import summarise
from pypsa_scuc.analysis.settlement import has_prices, settle
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.analysis.weak_points import weak_points, worst_loading
from pypsa_scuc.files import check_file_target
from pypsa_scuc.grid.scenario_periods import is_single, single
from pypsa_scuc.market import outcome
from pypsa_scuc.model.unit_rows import COMMITTABLE
from pypsa_scuc.report import charts
from pypsa_scuc.report.market_parts import market_parts
from pypsa_scuc.report.parts import Map, Part, Picture, Table, Text, write_page
from pypsa_scuc.report.plots import Plots, baseline_of
from pypsa_scuc.results.cost_parts import commitment_costs
from pypsa_scuc.results.result import SecurityResult, ac_verdict, coverage, headline, total_cost
from pypsa_scuc.results.worst_rows import cut_notice

#: Characters.
_LARGEST_PLAYBOOK = 4_000_000


def write_report(study: Study, path: Path, baseline: bool | pypsa.Network) -> None:
    """Write the page of a result, with or without a schedule."""
    check_file_target(path, ".html", ".htm")
    result = study.result or study.solved
    is_drawn = result.status == "ok" and is_single(study.n, study.snapshots)
    other = baseline_of(study, baseline) if is_drawn else None
    style = "" if not result.secure else "unserved" if result.unserved_energy else "secure"
    title = f"{result.verdict}: {study.n.name or 'network'}"
    parts = _parts(study, result, other, is_drawn)
    write_page(path, title, headline(result), style, _verdict(study, result, other), parts)


def _parts(
    study: Study, result: SecurityResult, other: Study | None, is_drawn: bool
) -> Iterator[Part]:
    has_schedule = result.status == "ok"
    if len(result.violations):
        about = (
            "What the schedule violates." if has_schedule else "What the closest schedule violates."
        )
        about += " " + cut_notice(len(result.violations), result.violation_count)
        yield Table.of("Violations", about.strip(), result.violations)
    if has_schedule:
        costs = _costs(study, result, is_drawn)
        about = "In currency units."
        if costs.get("stand-by", 0) < 0:
            about += " Stand-by is where the cost curves meet zero output, so it can be negative."
        yield Table.of("Costs", about, _amounts(costs))
    if study.is_redispatch:
        if (market := outcome.recall(study.n, is_redispatch=True)) is not None:
            yield from market_parts("Market", market)
        yield from _redispatch(study)
    elif is_drawn and has_prices(study):
        totals = settle(study, contingency_cost=False).totals.dropna()
        yield Table.of(
            "Settlement",
            "At the nodal prices, with commitment fixed.",
            _amounts(totals[totals.abs() > 0.005]),
        )
    about = "The verdict says nothing of these." if len(result.skipped) else ""
    yield Table.of("Skipped outages", about, result.skipped)
    if has_schedule and result.security.ac:
        about = f"{ac_verdict(result)} Values and limits are per unit."
        yield Table.of("AC power flows", about, result.ac)
        if is_drawn:
            yield Picture.of("DC against AC loading", 5, Plots(study.n).ac)
    if is_drawn:
        yield from _pictures(study, other)
    elif has_schedule:
        yield Text("", "Plots and settlement cover one grid, so not several scenarios or periods.")
    if has_schedule:
        about = "What drives the cost, the dearest first. An empty outage is the intact grid."
        yield Table.of("Binding limits", about, result.binding)
        preventive = result.security.mode == "preventive"
        about = (
            "Preventive security needs no action."
            if preventive
            else "What to do after each outage. Power is in MW."
        )
        yield Table.of("Playbook", about, _by_state(result.playbook), _LARGEST_PLAYBOOK)


def _verdict(study: Study, result: SecurityResult, other: Study | None) -> list[str]:
    counts = coverage(result.contingencies, len(result.skipped), result.unrated)
    lines = [f"{counts}. The run ended {result.condition}."]
    if result.status == "ok":
        proof = (
            f"within {result.gap:.3%} of the proved bound {result.bound:,.2f}"
            if np.isfinite(result.bound)
            else "with no proved bound"
        )
        what = "The redispatch costs" if study.is_redispatch else "The cost is"
        lines.append(f"{what} {result.objective:,.2f}, {proof}.")
        lines.append(total_cost(result))
    if other is not None and other.n.is_solved and study.is_redispatch:
        lines.append(f"The dispatch that it starts from costs {other.n.objective:,.2f}.")
    elif other is not None and other.n.is_solved:
        extra = result.objective - other.n.objective
        share = extra / max(abs(other.n.objective), 1)
        lines.append(f"That is {extra:,.2f} more than without security ({share:+.2%}).")
        if abs(share) < result.gap:
            lines[-1] += " The difference is within the gap, and so may be those in the plots."
    lines += [
        ac_verdict(result),
        result.reason,
        f"{study.n.name or 'Network'}: {result.security!r}, {result.seconds:.1f} s.",
    ]
    return [x for x in lines if x]


def _costs(study: Study, result: SecurityResult, is_drawn: bool) -> pd.Series:
    """Return the result's costs, with that of operation taken apart where it can be."""
    costs = result.costs
    if is_drawn and not study.is_redispatch:
        tables = single(study.n, study.snapshots)
        by_asset = pd.concat(pd.DataFrame(commitment_costs(tables, c)) for c in COMMITTABLE)
        name = "energy and investment" if tables.has_extendable_assets else "energy"
        energy = pd.Series({name: costs["operation"] - by_asset.sum().sum()})
        costs = pd.concat([energy, by_asset.sum(), costs.drop("operation")])
    return pd.concat([costs[costs.abs() > 0.005], pd.Series({"total": result.objective})])


def _pictures(study: Study, other: Study | None) -> Iterator[Part]:
    plots = Plots(study.n)
    units = study.n.components["Generator"].static.committable.sum()
    found = weak_points(study, other or study, study.security)
    source = "before any action" if other is None else "without security"
    yield Text("Plots")
    if units:
        commitment = partial(plots.commitment, False if other is None else other.n)
        yield Picture.of("Commitment", 1.5 + 0.15 * min(units, 40), commitment)
    yield Picture.of("Dispatch", 3.8, plots.dispatch)
    if len(found.pairs):
        heatmap = partial(charts.heatmap, found=found, title=f"Overloads {source}", most=25)
        yield Picture.of("Overloads by branch and outage", 5.5, heatmap)
    yield Text(
        "", "No secure schedule costs less than the bound. A run ends when the two are close."
    )
    yield Picture.of("Cost and bound over time", 3, plots.bounds)
    yield Map.of(study.n, worst_loading(study, study.security))
    about = f"Overloads {source}, and the rent of the limits that bind now."
    yield Table.of("Vulnerable branches", about, found.branches.reset_index())


def _redispatch(study: Study) -> Iterator[Part]:
    summary = summarise(study)
    plots = Plots(study.n)
    yield Text("Redispatch", summary.headline)
    yield Picture.of("Redispatch over time", 3.8, plots.redispatch)
    yield Picture.of("Map of the redispatch", 7, plots.redispatch_map)
    about = "Curtailment is part of down. A negative cost is a refund."
    for name, table in (("carrier", summary.by_carrier), ("zone", summary.by_zone)):
        moved = table[(table.abs() > 0.005).any(axis=1)]
        yield Table.of(f"Redispatch by {name}", about, moved.reset_index())
    about = "The limits that bind, and what 1 MW more of each would save over all its hours."
    yield Table.of("Causes of the redispatch", about, summary.causes)


def _amounts(money: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"item": money.index.str.replace("_", " "), "amount": money.to_numpy()})


def _by_state(playbook: pd.DataFrame) -> pd.DataFrame:
    """Join the actions of each state into one row, the most overloaded state first."""
    if playbook.empty:
        return playbook
    words = [_in_words(step) for step in playbook.itertuples()]
    state = [x for x in ("scenario", "snapshot", "outage") if x in playbook]
    rules = {"actions": "; ".join, "loading_before": "first", "loading_after": "first"}
    table = playbook.assign(actions=words).groupby(state, sort=False).agg(rules)
    table[["loading_before", "loading_after"]] *= 100
    return table.sort_values("loading_before", ascending=False, kind="stable").reset_index()


def _in_words(step: Any) -> str:
    if step.action in ("open", "close"):
        return f"{step.action} {step.name}"
    if step.action == "redispatch":
        return f"{step.name} {step.power:+,.1f}"
    if step.action == "shift":
        return f"shift {step.name} {step.phase_shift:+,.2f}°"
    return f"{step.action} {abs(step.power):,.1f} at {step.name}"
