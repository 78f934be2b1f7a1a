"""From permanent and temporary limits to the normal, the emergency and the transient rating."""

import csv
from collections import defaultdict
from math import inf, nan, sqrt
from xml.etree import ElementTree

import numpy as np

from pypsa_scuc.converters.assembly import Attrs
from pypsa_scuc.converters.builder import NO_RATING
from pypsa_scuc.converters.powsybl.source import PowsyblNetwork, table

#: Seconds. A limit that holds for less leaves no time for a remedy, and is no emergency rating.
EMERGENCY = 600
PERMANENT = -1
#: pypowsybl writes "no limit" as the largest float.
_NO_LIMIT = 1e30
#: The id of an element and the number of a side, from 1.
Side = tuple[str, int]
_SIDES = {"NONE": 1, "ONE": 1, "TWO": 2, "THREE": 3}


class Ratings:
    """The selected limits of a network.

    Attributes
    ----------
    limits
        By side, by the kind of limit and its group, and by the seconds that it may last: amperes,
        MVA or MW. All groups of a side hold at once.
    """

    def __init__(self, network: PowsyblNetwork) -> None:
        self.limits: dict[Side, dict[tuple[str, str], dict[int, float]]] = defaultdict(dict)
        columns = ["value", "fictitious", "selected"]
        given = network.get_loading_limits(attributes=columns, show_inactive_sets=True)
        groups = {} if given.selected.all() else _selected_groups(network)
        for key, value, is_fictitious, is_selected in given[columns].itertuples():
            id_, side_name, kind, seconds, group = key
            side = id_, _SIDES[side_name]
            holds = is_selected or group in groups.get(side, ())
            if holds and 0 < value < _NO_LIMIT and (seconds == PERMANENT or not is_fictitious):
                self.limits[side].setdefault((kind, group), {})[seconds] = value

    def replace(self, side: Side, kind: str, limits: dict[int, float]) -> None:
        """Give a side these limits alone."""
        self.limits[side] = {(kind, ""): limits}

    def of(self, ends: list[tuple[Side | None, float]]) -> tuple[float, Attrs]:
        """Return a branch's rating in MVA and its other limits, from each end's side and kV."""
        kinds = set()
        at_ends = np.full((len(ends), 3), inf)
        for end, (side, v_nom) in enumerate(ends):
            for (kind, _), limits in self.limits.get(side, {}).items() if side else ():
                scale = sqrt(3) * v_nom / 1000 if kind == "CURRENT" else 1
                # A placeholder such as 9999 must not hide the real limits beside it.
                if real := {x: scale * y for x, y in limits.items() if scale * y < NO_RATING}:
                    kinds.add(kind)
                    at_ends[end] = np.minimum(at_ends[end], _three_ratings(real))
        normal, emergency, transient = at_ends.min(0)
        if normal == inf:
            return normal, {}
        attrs = {"s_max_pu_emergency": emergency / normal}
        if transient < inf:
            attrs["s_max_pu_transient"] = max(transient, emergency) / normal
        if kinds == {"CURRENT"}:
            attrs |= {f"i_nom_pu{end}": x / normal for end, x in enumerate(at_ends[:, 0])}
        return normal, attrs

    def is_brief(self, side: Side) -> bool:
        """Tell whether a side has temporary limits, of which none can be the emergency rating."""
        seconds = [x for limits in self.limits.get(side, {}).values() for x in limits]
        return PERMANENT < max(seconds, default=nan) < EMERGENCY


def _selected_groups(network: PowsyblNetwork) -> dict[Side, list[str]]:
    """Return those of each side. pypowsybl's tables show only the last, and its XML all."""
    groups = {}
    for element in ElementTree.fromstring(network.save_to_string("XIIDM")).iter():
        for side in ("", "1", "2", "3"):
            if names := element.get(f"selectedOperationalLimitsGroupIds{side}"):
                groups[element.attrib["id"], int(side or 1)] = next(csv.reader([names]))
    for id_, tie in table(network, "tie_lines").iterrows():
        for end in (1, 2):
            groups[id_, end] = groups.get((tie[f"boundary_line{end}_id"], 1), [])
    return groups


def _three_ratings(limits: dict[int, float]) -> tuple[float, float, float]:
    """Take the limit that may last longest for an emergency, and the briefest as transient."""
    temporary = sorted(x for x in limits if x != PERMANENT)
    normal = limits.get(PERMANENT, min(limits.values()))
    has_emergency = bool(temporary) and temporary[-1] >= EMERGENCY
    emergency = limits[temporary.pop()] if has_emergency else normal
    return normal, emergency, limits[temporary[0]] if temporary else inf
