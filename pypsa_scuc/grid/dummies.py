"""The dummy generators that stand for shed load."""

import re

import numpy as np
import pandas as pd

from pypsa_scuc.arrays import Bools
from pypsa_scuc.grid.tables import Tables, as_labels
from pypsa_scuc.messages import listing, refuse, warn

#: The static column that says whether a generator is a dummy, whatever its carrier.
DECLARED = "load_shedding"
_ANSWERS = {"": np.nan, "true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}
_CARRIER = re.compile(r"load([\W_]*shed(ding)?)?", re.IGNORECASE)
_SUSPECT = re.compile(
    r"(?<![a-z])((load)?shed(ding)?|voll|ens|unserved|unmet|dummy|deficit|not[\W_]*served"
    r"|lost[\W_]*load|loss[\W_]*of[\W_]*load|load[\W_]*curtail\w*)(?![a-z])|(^|[ _])load$",
    re.IGNORECASE,
)
#: A price looks like that of lost load from this much a MWh, if it is so many times the next lower.
_DEAR = 1000
_JUMP = 5


def is_load_shedding(generators: pd.DataFrame) -> Bools:
    """Tell which generators are dummies, by their declaration or else by their carrier."""
    which, carriers = pd.factorize(generators.carrier, use_na_sentinel=False)
    by_carrier = np.array([bool(_CARRIER.fullmatch(str(x).strip())) for x in carriers], bool)
    declared = _declared(generators)
    return np.where(np.isnan(declared), by_carrier[which], declared == 1)


def warn_of_undeclared_dummies(tables: Tables) -> None:
    """Warn of generators that count as plants, but look like dummies."""
    generators = tables.static("Generator")
    is_open = np.isnan(_declared(generators)) & ~is_load_shedding(generators)
    words = zip(generators.index, generators.carrier)
    by_words = np.array([any(_SUSPECT.search(str(x)) for x in own) for own in words], bool)
    is_suspect = is_open & (by_words | _is_priced_like_lost_load(tables, is_open))
    if is_suspect.any():
        warn(
            f"The generators {listing(generators.index[is_suspect])} look like load shedding, but "
            "count as plants: they can move after an outage and give reserve, and their energy is "
            f"not reported as unserved. Set their column {DECLARED} to True if they stand for shed "
            "load, or to False if they are plants."
        )


def _is_priced_like_lost_load(tables: Tables, among: Bools) -> Bools:
    """Tell which generators are far dearer than the rest, and free of a plant's restrictions."""
    sign = tables.column("Generator", "sign", 1)
    cost = tables.series("Generator", "marginal_cost", 0).min(0)
    price = np.divide(cost, sign, out=np.zeros(len(sign)), where=among & (sign > 0))
    levels = np.unique(price[price > 0])
    next_lower = np.r_[0, levels][:-1]
    jumps = levels[(levels >= _DEAR) & (levels >= _JUMP * next_lower)]
    # In a currency with small units the cheapest plant is that dear too.
    jumps = jumps[jumps > price[among].min(initial=np.inf)]
    is_flexible = ~tables.flag("Generator", "committable")
    is_flexible &= np.isnan(tables.column("Generator", "ramp_limit_up"))
    return is_flexible & (price >= jumps.max(initial=0)) & bool(len(jumps))


def _declared(generators: pd.DataFrame) -> np.ndarray:
    """Return 1 for a declared dummy, 0 for a declared plant, and NaN for the rest."""
    if DECLARED not in generators:
        return np.full(len(generators), np.nan)
    given = pd.Series(as_labels(generators[DECLARED]), dtype=object).str.lower()
    refuse(
        generators.index[~given.isin(_ANSWERS).to_numpy()],
        f"{DECLARED} is neither True nor False for",
        "Correct or clear it.",
    )
    return given.map(_ANSWERS).to_numpy(float)
