"""A scenario-period is one scenario in one investment period: a grid with its own snapshots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.grid.checks import check_buses
from pypsa_scuc.grid.planned_outages import check_form_of_plan
from pypsa_scuc.grid.tables import Tables
from pypsa_scuc.messages import refuse


def split(
    n: pypsa.Network, snapshots: pd.Index, periods: bool
) -> tuple[pypsa.Network, list[Tables]]:
    """Return a working copy, and the tables of each of its scenarios and periods.

    The tables have their dependent values calculated.
    """
    check_snapshots(n, snapshots)
    if periods and not n.has_periods:
        raise ValueError("multi_investment_periods needs n.investment_periods. Set them first.")
    work = compat.working_copy(n)
    scenario_periods = scenario_tables(work, snapshots)
    if periods or len(coming_and_going(n, snapshots)):
        of = snapshots.get_level_values(0)
        weights = n.investment_period_weightings.objective
        scenario_periods = [
            replace(
                x,
                snapshots=snapshots[of == period],
                period=period,
                weight=x.weight * (weights[period] if periods else 1),
                at=x.at | {"snapshot": of == period},
            )
            for x in scenario_periods
            for period in of.unique()
        ]
    return work, scenario_periods


def check_snapshots(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Refuse an empty network, and snapshots that it does not have."""
    if n.components["Bus"].static.empty:
        raise ValueError("The network is empty. Add buses, loads and generators first.")
    if snapshots.empty:
        raise ValueError("There are no snapshots to solve. Pass at least one of n.snapshots.")
    refuse(
        snapshots[~snapshots.isin(n.snapshots)], "These snapshots do not exist", "Use n.snapshots."
    )


def scenario_tables(work: pypsa.Network, snapshots: pd.Index) -> list[Tables]:
    """Return the tables of each scenario of a working copy, with their dependent values."""
    check_form_of_plan(work)
    lines = work.components["Line"].static
    if (is_absent := has_no_circuit(lines)).any():
        lines["active"] &= ~is_absent
    found = [Tables(work, snapshots)]
    if work.has_scenarios:
        weights = work.scenario_weightings.weight
        found = [
            Tables(
                compat.scenario_copy(work, x), snapshots, x, weight=weights[x], at={"scenario": i}
            )
            for i, x in enumerate(work.scenarios)
        ]
    for tables in found:
        check_buses(tables)
        tables.n.calculate_dependent_values()
    return found


def has_no_circuit(lines: pd.DataFrame) -> pd.Series:
    """Tell which lines PyPSA gives no admittance, or no capacity, for lack of a circuit."""
    is_unrated = (lines.s_nom == 0) & ~lines.s_nom_extendable
    return (lines.num_parallel == 0) & ((lines.type != "") | is_unrated)


def is_single(n: pypsa.Network, snapshots: pd.Index) -> bool:
    """Tell whether these snapshots are of one grid."""
    if compat.is_multi_period(n) or len(coming_and_going(n, snapshots)):
        return not n.has_scenarios and snapshots.get_level_values(0).nunique() == 1
    return not n.has_scenarios


def coming_and_going(n: pypsa.Network, snapshots: pd.Index) -> list[tuple[str, str]]:
    """Return the active assets that are not yet built, or retired, in some of the snapshots.

    PyPSA leaves them out there even without ``multi_investment_periods``.
    """
    found = []
    for c in n.components if n.has_periods else ():
        if "build_year" in c.static:
            periods = snapshots.get_level_values(0).unique()
            always = np.all([c.get_active_assets(period) for period in periods], axis=0)
            names = c.static.index[c.static.active & ~always].unique("name")
            found += [(c.name, name) for name in names]
    return found


def single(n: pypsa.Network, snapshots: pd.Index) -> Tables:
    """Return the tables of a network, for a question that is about one grid."""
    if not is_single(n, snapshots):
        raise ValueError(
            "This works on one grid. Take n.get_scenario(name), "
            "or pass the snapshots of one period."
        )
    return split(n, snapshots, compat.is_multi_period(n))[1][0]


def joined(
    parts: list[tuple[Tables, pd.DataFrame]], by: tuple[str, ...] = ("scenario",)
) -> pd.DataFrame:
    """Join the tables of all scenario-periods, with the columns `by` where they apply."""
    frames = [
        frame.assign(**{x: getattr(tables, x) for x in by if getattr(tables, x) is not None})
        for tables, frame in parts
    ]
    return pd.concat([x for x in frames if len(x)] or frames[:1], ignore_index=True)
