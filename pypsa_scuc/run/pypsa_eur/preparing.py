"""What PyPSA-Eur's solve script does to a network before it solves, and what is left out here."""

from numbers import Real
from typing import Any

import numpy as np
import pypsa

from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.messages import listing, refuse, warn
from pypsa_scuc.model.co2_limits import CO2_TYPES

#: Per MWh, where the configuration gives no price of lost load.
_VALUE_OF_LOST_LOAD = 1e5
#: Older configurations price a kWh, and no price of a MWh of lost load is below this.
_LEAST_PER_MWH = 1000
_SEQUESTERED = "co2 sequestered"
#: The options that are followed, and those that cannot change a result by themselves.
_FOLLOWED = (
    "load_shedding", "load_sinks", "transmission_losses", "linearized_unit_commitment",
    "assign_all_duals", "skip_iterations", "min_iterations", "max_iterations", "track_iterations",
    "post_discretization", "seed", "io_api", "keep_files", "model_kwargs", "horizon", "overlap",
    "store_model",
)  # fmt: skip


def setting(config: Any, *path: str) -> Any:
    """Return an entry of the nested configuration, or None."""
    for key in path:
        config = config.get(key) if isinstance(config, dict) else None
    return config


def planning_year(config: dict[str, Any]) -> str | None:
    """Return the year that a network was built for, if its configuration says."""
    wildcards = config.get("wildcards") or {}
    year = wildcards.get("planning_horizons", wildcards.get("horizon"))
    return None if year is None else str(year)


def prepare(n: pypsa.Network, config: dict[str, Any]) -> None:
    """Give the lines their full ratings, and add load shedding and the limits on CO2."""
    _undo_derating(n)
    options = setting(config, "solving", "options") or {}
    _add_dummies(n, options.get("load_shedding"), "load shedding", sign=1)
    _add_dummies(n, options.get("load_sinks"), "load sink", sign=-1)
    _limit_sequestration(n, config)
    rules = n.components["GlobalConstraint"].static
    if (is_on_co2 := rules.type.isin(CO2_TYPES)).any():
        rules["enforced"] = is_on_co2


def warn_of_the_rest(n: pypsa.Network, config: dict[str, Any], has_function: bool) -> None:
    """Name what the solve script would do to this network besides."""
    options = setting(config, "solving", "options") or {}
    left_out = [x for x, value in options.items() if x not in _FOLLOWED and _is_on(value)]
    edits = {
        "land use": config.get("foresight") in ("myopic", "perfect"),
        "limit_max_growth": _is_on(setting(config, "sector", "limit_max_growth")),
        "autarky": _is_on(setting(config, "electricity", "autarky")),
    }
    left_out += [name for name, is_wanted in edits.items() if is_wanted]
    if left_out:
        warn(
            f"PyPSA-Eur's solve script also applies {listing(left_out, 20)}, and this run does "
            "not. Apply what you need to the network first."
        )
    if not has_function and (constraints := _constraints_of_its_function(n, config)):
        warn(
            f"PyPSA-Eur's extra_functionality would add {listing(constraints, 20)}. Pass it as "
            "extra_functionality to have them."
        )


def _constraints_of_its_function(n: pypsa.Network, config: dict[str, Any]) -> list[str]:
    def extends(component: str, pattern: str) -> bool:
        static = n.components[component].static
        return bool((static.p_nom_extendable & static.carrier.str.contains(pattern)).any())

    links = n.components["Link"].static
    wanted = {x: _is_on(y) for x, y in (setting(config, "solving", "constraints") or {}).items()}
    wanted |= {
        "operational_reserve": setting(config, "electricity", "operational_reserve", "activate"),
        "the limit on imports": _is_on(setting(config, "sector", "imports")),
        "the shared solar potential": extends("Generator", "solar-hsat"),
        "the ratio of chargers to dischargers": extends("Link", "discharger"),
        "the retrofit of pipelines and boilers": extends("Link", "retrofitted"),
        "the tie of two-way links": links.index.astype(str).str.contains("-reversed").any(),
    }
    return [name for name, is_wanted in wanted.items() if is_wanted]


def _is_on(value: Any) -> bool:
    return bool(value.get("enable", bool(value)) if isinstance(value, dict) else value)


def _undo_derating(n: pypsa.Network) -> None:
    """Divide by the static factor, which PyPSA-Eur also applies to dynamic line ratings."""
    lines = n.components["Line"]
    factor = lines.static.s_max_pu
    refuse(
        factor.index[~((factor > 0) & (factor <= 1))],
        "These lines have an s_max_pu that is no derating",
        "Set it above 0 and to at most 1.",
    )
    series = lines.dynamic["s_max_pu"]
    lines.dynamic["s_max_pu"] = series / factor[series.columns]
    lines.static["s_max_pu"] = 1.0


def _add_dummies(n: pypsa.Network, given: Any, suffix: str, sign: int) -> None:
    """Add a dummy generator at each bus that the option covers, and that has none yet."""
    if not _is_on(given):
        return
    carriers = n.components["Bus"].static.carrier
    if isinstance(given, dict):
        price = carriers.map(given.get("carriers") or {}).astype(float)
        if given.get("all_carriers", not given.get("carriers")):
            price = price.fillna(given.get("default_cost", _VALUE_OF_LOST_LOAD))
    else:
        price = carriers.map(dict.fromkeys(carriers, _price_per_mwh(given))).astype(float)
    generators = n.components["Generator"].static
    there = generators[is_load_shedding(generators) & (np.sign(generators.sign) == sign)]
    price = price.dropna().drop(there.bus, errors="ignore")
    if price.empty:
        return
    if "load" not in n.components["Carrier"].static.index:
        n.add("Carrier", "load")
    attrs = {"carrier": "load", "p_nom": np.inf, "sign": sign, "marginal_cost": price.to_numpy()}
    n.add("Generator", price.index + f" {suffix}", bus=price.index.to_numpy(), **attrs)


def _price_per_mwh(given: Any) -> float:
    if isinstance(given, bool):
        return _VALUE_OF_LOST_LOAD
    if not isinstance(given, Real):
        raise ValueError(f"load_shedding must be true, false, a price or a dict, not {given!r}.")
    if float(given) >= _LEAST_PER_MWH:
        return float(given)
    warn(
        f"load_shedding={given:g} is read as a price per kWh, as older versions of PyPSA-Eur do. "
        "For a price per MWh, write {'enable': True, 'default_cost': ...}."
    )
    return 1000 * float(given)


def _limit_sequestration(n: pypsa.Network, config: dict[str, Any]) -> None:
    """Limit the CO2 that is stored for good in each period, unless a constraint does already."""
    rules = n.components["GlobalConstraint"].static
    has_stores = (n.components["Store"].static.carrier == _SEQUESTERED).any()
    if not has_stores or (rules.carrier_attribute == _SEQUESTERED).any():
        return
    potential = setting(config, "sector", "co2_sequestration_potential")
    years = list(n.investment_periods) if n.has_periods else [planning_year(config)]
    if potential is None or (isinstance(potential, dict) and years == [None]):
        warn(
            "The sequestration of CO2 is not limited, since meta has no "
            "co2_sequestration_potential for this network's year. Set it under 'sector' to Mt."
        )
        return
    hours = n.snapshot_weightings.generators
    for year in years:
        megatonnes = potential
        if isinstance(potential, dict):
            known, amounts = np.array(sorted((float(x), y) for x, y in potential.items())).T
            megatonnes = np.interp(float(year or 0), known, amounts)
        share_of_year = (hours.loc[year] if n.has_periods else hours).sum() / 8760
        n.add(
            "GlobalConstraint",
            "co2_sequestration_limit" + f"-{year}" * n.has_periods,
            type="operational_limit",
            carrier_attribute=_SEQUESTERED,
            sense=">=",
            constant=-1e6 * megatonnes * share_of_year,
            investment_period=year if n.has_periods else np.nan,
        )
