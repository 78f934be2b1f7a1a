"""The results of the pieces of a long horizon, joined into one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_scuc import compat
from pypsa_scuc.arrays import Floats
from pypsa_scuc.grid.tables import OWN_SERIES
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
                new = c.dynamic[attr].reindex(index=kept, columns=names, fill_value=default)
                self.values[c.name, attr][n.snapshots.get_indexer(kept)] = new

    def write(self, objective: float) -> None:
        """Put the series on the network. No one model stands for them, so it has none."""
        n = self._n
        for (component, attr), values in self.values.items():
            c = n.components[component]
            c.dynamic[attr] = pd.DataFrame(values, n.snapshots, c.static.index, copy=False)
        del n.model
        compat.set_objective(n, objective)

    def _outputs(self, c: pypsa.Components) -> list[str]:
        """Return the result series that a piece has, or that it lacks only for being all zero."""
        outputs = [*c.defaults.index[c.defaults.status == "Output"], *OWN_SERIES.get(c.name, ())]
        needed = [] if c.name == "ShuntImpedance" else ["p", "p0", "p1"]
        if "committable" in c.static and c.static.committable.any():
            needed.append("status")
        return [
            attr
            for attr in (*outputs, "loss")
            if attr in c.dynamic
            and (attr in needed or not c.dynamic[attr].empty or (c.name, attr) in self.values)
        ]


def joined_result(results: list[SecurityResult]) -> SecurityResult:
    """Return the first result, with the costs and tables of all. The verdict is the caller's."""

    def chained(name: str) -> pd.DataFrame:
        parts = [getattr(x, name) for x in results]
        return pd.concat([x for x in parts if len(x)] or parts[:1], ignore_index=True)

    costs = pd.concat([x.costs for x in results], axis=1).sum(axis=1)
    violations = chained("violations")
    iterations = pd.concat(
        [x.iterations.assign(window=i) for i, x in enumerate(results)], ignore_index=True
    )
    return replace(
        results[0],
        secure=violations.empty,
        objective=float(costs.sum()),
        costs=costs,
        binding=chained("binding"),
        playbook=chained("playbook"),
        shaping=chained("shaping").groupby(["outage", "size"], as_index=False).sum(),
        violations=violations,
        iterations=iterations.set_axis(pd.RangeIndex(1, len(iterations) + 1, name="round")),
    )
