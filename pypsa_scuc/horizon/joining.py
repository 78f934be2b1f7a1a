"""The results of the pieces of a long horizon, joined into one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.criteria import joined_skipped, skip_notice
from pypsa_scuc.grid.tables import OWN_SERIES, is_unlisted_result
from pypsa_scuc.messages import warn
from pypsa_scuc.results.joined_tables import joined_table
from pypsa_scuc.results.result import SecurityResult


class JoinedSeries:
    """Gathers the result series for a network, which stays unchanged until all are there."""

    def __init__(self, n: pypsa.Network) -> None:
        self._n = n
        #: Snapshots by assets, for each component and attribute.
        self.values: dict[tuple[str, str], Floats] = {}

    def add(self, part: pypsa.Network, kept: pd.Index) -> None:
        """Take the `kept` snapshots of a solved piece."""
        n = self._n
        for c in part.components:
            names = n.components[c.name].static.index
            for attr in self._outputs(c):
                default = c.defaults.default.get(attr, 0)
                if (c.name, attr) not in self.values:
                    old = n.components[c.name].dynamic.get(attr, pd.DataFrame())
                    old = old.reindex(index=n.snapshots, columns=names, fill_value=default)
                    self.values[c.name, attr] = np.array(old, float)
                new = c.dynamic.get(attr, pd.DataFrame())
                new = new.reindex(index=kept, columns=names, fill_value=default)
                self.values[c.name, attr][n.snapshots.get_indexer(kept)] = new

    def write(self, objective: float, n: pypsa.Network) -> None:
        """Put the series on the network or on a copy, and drop its model, which is of one piece."""
        snapshots = self._n.snapshots
        for (component, attr), values in self.values.items():
            c = n.components[component]
            frame = pd.DataFrame(values, snapshots, c.static.index, copy=False)
            c.dynamic[attr] = frame if n.snapshots.equals(snapshots) else frame.reindex(n.snapshots)
        del n.model
        compat.set_objective(n, objective)
        compat.set_objective_constant(n, 0.0)

    def _outputs(self, c: pypsa.Components) -> list[str]:
        """Return the result series that a piece has, or that it lacks only for being all zero."""
        listed = {*c.defaults.index[c.defaults.status == "Output"], *OWN_SERIES.get(c.name, ())}
        always = [] if c.name == "ShuntImpedance" else ["p", "p0", "p1", "marginal_price"]
        if "committable" in c.static and c.static.committable.any():
            always.append("status")
        series = [*c.dynamic.items(), *self._n.components[c.name].dynamic.items()]
        found = [attr for attr, frame in series if attr in always or not frame.empty]
        found += [attr for component, attr in self.values if component == c.name]
        return [x for x in dict.fromkeys(found) if x in listed or is_unlisted_result(x)]


def joined_result(results: list[SecurityResult]) -> SecurityResult:
    """Return the first result, with the costs and tables of all. The verdict is the caller's."""
    costs = pd.concat([x.costs for x in results], axis=1).sum(axis=1)
    tables: dict[str, Any] = {
        name: joined_table(name, [getattr(x, name) for x in results])
        for name in ("binding", "playbook", "shaping", "enforced", "violations", "ac")
    }
    first = results[0]
    skipped = joined_skipped([x.skipped for x in results])
    if len(later := skipped[~skipped.outage.isin(first.skipped.outage)]):
        warn(skip_notice(later))
    iterations = pd.concat(
        [x.iterations.assign(window=i) for i, x in enumerate(results)], ignore_index=True
    )
    return replace(
        first,
        contingencies=first.contingencies - len(later),
        skipped=skipped,
        secure=all(x.secure for x in results),
        violation_count=sum(x.violation_count for x in results),
        ac_unsolved=sum(x.ac_unsolved for x in results),
        ac_voltages=sum(x.ac_voltages for x in results),
        objective=float(costs.sum()),
        costs=costs,
        constant_cost=sum(x.constant_cost for x in results),
        iterations=iterations.set_axis(pd.RangeIndex(1, len(iterations) + 1, name="round")),
        **tables,
    )
