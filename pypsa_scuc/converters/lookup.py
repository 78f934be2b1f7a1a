"""The assets that the cells of a user's table name."""

from collections import defaultdict

import pandas as pd
import pypsa

from pypsa_scuc.converters.sheets import fold
from pypsa_scuc.messages import listing, nearest


class Lookup:
    """Finds assets by name, by "Component:name", or by their source's table and index."""

    def __init__(self, n: pypsa.Network, components: tuple[str, ...]) -> None:
        self.names: dict[str, list[tuple[str, str]]] = defaultdict(list)
        self.indices: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for c in components:
            table = n.components[c].static
            sources = table.reindex(columns=["source_table", "source_index"]).itertuples(
                index=False
            )
            for name, (source, index) in zip(table.index, sources):
                aliases = [name, f"{c}:{name}"] + [f"{source} {fold(index)}"] * bool(
                    pd.notna(index)
                )
                for alias in dict.fromkeys(map(fold, aliases)):
                    self.names[alias].append((c, name))
                if pd.notna(index):
                    self.indices[fold(index)].append((c, name))

    def find(
        self, given: object, where: str, others: list[str], by_index: bool = False
    ) -> tuple[str, str]:
        """Return the one asset that a cell names."""
        found = (None if by_index else self.names.get(fold(given))) or self.indices.get(
            fold(given), []
        )
        found = [x for x in found if x[1] == str(given).strip()] or found
        if not found:
            known = [*(name for assets in self.names.values() for _, name in assets), *others]
            raise ValueError(
                f"{where} names {given!r}, which the network does not have.{nearest(given, known)}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{where}: {given!r} could be {listing(found)}. Write it as {':'.join(found[0])!r}."
            )
        return found[0]
