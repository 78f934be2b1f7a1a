"""`Security`, and the checks that need no network."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from pypsa_scuc.messages import nearest

if TYPE_CHECKING:
    from distributed import Client

#: A word of `OUTAGE_KINDS`, a line's name, a (component, name) pair, or any nesting of these.
Assets = str | Iterable["Assets"]
#: The same, and dicts of named groups.
Outages = str | Mapping[str, Assets] | Iterable["Outages"]
#: One number, or one for each contingency size.
BySize = float | Sequence[float]

DEFAULT_GAP = 1e-3
#: Each has a module of its name in `methods/`.
METHODS = (
    "auto",
    "extensive",
    "cuts",
    "filter",
    "qp-filter",
    "callback",
    "shrinking-horizon",
    "benders",
    "hybrid",
    "interdiction",
)
OUTAGE_KINDS = ("branches", "generators", "all", "links", "storage", "buses")
#: What the first word of a (component, name) pair may be.
COMPONENTS = ("Line", "Transformer", "Generator", "Link", "StorageUnit", "Store", "Process", "Bus")
_NEVER_FAIL = ("Load", "ShuntImpedance")
CORRECTIVE_ONLY = (
    "switching",
    "islanding",
    "shed_limit",
    "shed_cost",
    "ramp_factor",
    "keep_min_output",
)


@dataclass(frozen=True, kw_only=True)
class Security:
    """What a schedule must survive, and how to find it.

    Parameters
    ----------
    outages : str, list, dict or pandas.MultiIndex, default "branches"
        What can fail: ``"branches"`` (all active lines and transformers), ``"generators"``,
        ``"all"`` (both), ``"links"`` (those of carrier ``"DC"``), ``"storage"``, ``"buses"``, or a
        list of line names and ``(component, name)`` pairs. A dict maps names to groups that fail
        together. A list may mix all of these. Plants and storage count whether they are written
        as generators and storage units, or as links and stores. A bus takes all at it along.
    k : int, default 1
        Every combination of up to `k` outages is a contingency.
    immune : list, optional
        Assets that never fail, named as in `outages`.
    mode : {"preventive", "corrective"}
        Whether generators may move after an outage. The options from `islanding` to
        `ramp_factor`, `keep_min_output`, and outages that take power away need ``"corrective"``:
        those of generators, storage units, links between sub-networks, and buses with assets.
    islanding : {"skip", "enforce"}
        A contingency that splits the grid is left out and listed in ``result.skipped``, or each
        of its islands must balance.
    switching : int, default 0
        How many branches may be opened or closed in a state.
    switchable : int or list, optional
        The branches that may open: a list, or that many nearest to the outage. By default all.
        An inactive branch in the list is a spare circuit, which may close.
    shed_limit : float or sequence of float, default 0
        The share of a snapshot's load that may be shed in a state for free: one number, or one
        for each contingency size.
    shed_cost : float, optional
        Instead of `shed_limit`: the price per MWh of shedding and of surplus in a state.
    weights : dict, optional
        The weight of a contingency in that cost, by name. By default 1 / the number enforced.
    ramp_factor : float or sequence of float, default 1
        Scales the corrective ranges: one number, or one for each contingency size.
    rating_factor : float or sequence of float, default 1
        Scales the emergency ratings: one number, or one for each contingency size.
    keep_min_output : bool, default True
        False lets a running unit go down to zero in a state.
    overload_cost : float, optional
        Makes flow limits soft, at this price per MWh of a branch's largest overload in a
        snapshot, before or after an outage. A column of the same name takes precedence.
    monitored : list, optional
        The branches whose flow is limited after an outage, named as in `outages`. By default
        all. Normal ratings hold on every branch regardless.
    single_circuit : bool, default False
        A line with ``num_parallel`` above 1 loses one circuit instead of failing whole.
    shared_commitment : bool, default False
        All scenarios have the same commitment.
    method : str, default "auto"
        How states enter the optimisation: ``"auto"``, or a published method by name.
    method_options : dict, optional
        The method's own settings.
    warm_start : bool, default False
        Start from the commitment that the network holds.
    workers : int or dask.distributed.Client, default 1
        The processes that screen, or that solve the chunks of a long horizon. Among schedules
        within the gap, the one returned can depend on them.
    gap : float, optional
        Stop at this (objective - bound) / max(abs(objective), 1). Left unset, it is the gap in
        ``solver_options``, or 0.001.
    time_limit : float, optional
        Seconds for the whole call.
    progress : bool, optional
        Show a progress line. By default it shows in terminals and notebooks.
    ac : bool, default False
        No state may overload a branch by more than 0.5% in an AC power flow either. Voltages and
        states without a solution are listed in ``result.ac``. It needs ``pypsa_scuc[ac]``.
    reactive_limits : bool, default False
        In the power flows of `ac` and of ``check_ac``, units keep to ``q_min`` and ``q_max``.
    accept_incurable : bool, default False
        Where no redispatch clears some AC overloads, return the schedule that clears all others.
        It is not secure, and ``result.violations`` lists them.
    """

    outages: Outages = "branches"
    k: int = 1
    immune: Assets | None = None
    mode: str = "preventive"
    islanding: str = "skip"
    switching: int = 0
    switchable: int | Assets | None = None
    shed_limit: BySize = 0
    shed_cost: float | None = None
    weights: Mapping[str | tuple[str, ...] | frozenset[str], float] | None = None
    ramp_factor: BySize = 1
    rating_factor: BySize = 1
    keep_min_output: bool = True
    overload_cost: float | None = None
    monitored: Assets | None = None
    single_circuit: bool = False
    shared_commitment: bool = False
    method: str = "auto"
    method_options: Mapping[str, float | bool] | None = None
    warm_start: bool = False
    workers: "int | Client" = 1
    gap: float | None = None
    time_limit: float | None = None
    progress: bool | None = None
    ac: bool = False
    reactive_limits: bool = False
    accept_incurable: bool = False

    def __new__(cls, *args: Any, **options: Any) -> "Security":
        """Answer a misspelt option with the nearest real one."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                hint = nearest(name, known) or f" The options are {', '.join(known)}."
                raise UnknownOptionError(f"Security has no option {name!r}.{hint}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name in ("outages", "immune", "monitored"):
            self._set(name, _plain(getattr(self, name)))
        self._set("k", _whole("k", self.k, least=1))
        _choice("mode", self.mode, ("preventive", "corrective"))
        _choice("islanding", self.islanding, ("skip", "enforce"))
        _choice("method", self.method, METHODS)
        if isinstance(self.outages, str):
            _choice(
                "outages", self.outages, OUTAGE_KINDS, f" For one line, write [{self.outages!r}]."
            )
        elif not isinstance(self.outages, list | dict):
            raise ValueError(f"outages must be a list, a dict or one of {OUTAGE_KINDS}.")
        for name in ("rating_factor", "ramp_factor", "shed_limit"):
            self._set(name, _by_size(name, getattr(self, name), self.k))
        for name in ("gap", "time_limit", "shed_cost", "overload_cost"):
            if getattr(self, name) is not None:
                self._set(name, _number(name, getattr(self, name)))
        if self.gap is not None and self.gap >= 1:
            raise ValueError(f"gap is a share, not a percentage: for {self.gap:g}%, divide by 100.")
        _choice("progress", self.progress, (None, False, True))
        switches = "single_circuit", "keep_min_output", "shared_commitment", "warm_start"
        for name in (*switches, "ac", "reactive_limits", "accept_incurable"):
            _choice(name, getattr(self, name), (False, True))
        if not hasattr(self.workers, "scatter"):
            self._set("workers", _whole("workers, unless a Dask client,", self.workers, least=1))
        self._set("switching", _whole("switching", self.switching, least=0))
        is_count = isinstance(self.switchable, Integral)
        self._set(
            "switchable",
            _whole("switchable", self.switchable, 1) if is_count else _plain(self.switchable),
        )
        for name in ("weights", "method_options"):
            given = getattr(self, name)
            if given is not None and not hasattr(given, "items"):
                raise ValueError(f"{name} must be a dict, not {given!r}.")
            self._set(name, None if given is None else dict(given.items()))
        if self.weights:
            names = (
                " + ".join(map(str, x if isinstance(x, tuple | frozenset) else [x]))
                for x in self.weights
            )
            pairs = zip(names, self.weights.values())
            self._set("weights", {x: _number(f"The weight of {x!r}", y) for x, y in pairs})
        self._check_together()

    def _check_together(self) -> None:
        def is_set(name: str) -> bool:
            value = getattr(self, name)
            return any(
                x != getattr(Security, name)
                for x in (value if isinstance(value, tuple) else [value])
            )

        if self.mode == "preventive":
            for name in filter(is_set, CORRECTIVE_ONLY):
                raise ValueError(
                    f"{name}={getattr(self, name)!r} needs mode='corrective': in preventive mode "
                    "nothing changes after an outage."
                )
            if self.outages in ("generators", "all"):
                raise ValueError(
                    f"outages={self.outages!r} needs mode='corrective': other units must make up "
                    "for a lost generator."
                )
        if is_set("shed_limit") and is_set("shed_cost"):
            raise ValueError(
                "shed_limit and shed_cost contradict each other: the first allows a share of the "
                "load to be shed for free, the second any amount at a price. Keep one."
            )
        for name in filter(is_set, ("overload_cost", "shed_cost") if self.ac else ()):
            raise ValueError(
                f"ac=True allows no violation, so it does not go with {name}. Leave one out; "
                "n.security.check_ac() checks any schedule."
            )
        if any(for_size(self.shed_limit, size + 1) > 1 for size in range(self.k)):
            raise ValueError("shed_limit is a share of the load, so at most 1.")
        for name, needed in (
            ("weights", "shed_cost"),
            ("switchable", "switching"),
            ("accept_incurable", "ac"),
        ):
            if is_set(name) and not is_set(needed):
                raise ValueError(f"{name} has no effect without {needed}. Set that too.")

    def __repr__(self) -> str:
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        shown = [
            f"{name}=<{len(x)} items>" if isinstance(x, list | dict) and len(x) > 8
            else f"{name}={x!r}"
            for name, x in given.items()
            if x != getattr(Security, name)
        ]  # fmt: skip
        return f"Security({', '.join(shown)})"

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


#: What ``security=`` takes: ``"n-1"``, a `Security`, or a dict of its options.
Criterion = Security | Mapping[str, Any] | str


class UnknownOptionError(TypeError, ValueError):
    """A keyword that is none: a TypeError in a call, a ValueError in a dict."""


def as_security(given: Criterion) -> Security:
    """Return the `Security` that a user's ``security=`` argument stands for."""
    if isinstance(given, Security):
        return given
    if isinstance(given, Mapping):
        return Security(**given)
    if isinstance(given, str):
        size = given.lower().removeprefix("n-")
        if given.lower().startswith("n-") and size.isdecimal():
            return Security(k=int(size))
    raise ValueError(f"security must be 'n-1', a Security or a dict of its options, not {given!r}.")


def for_size(value: BySize, size: int) -> float:
    """Return an option's value for contingencies of one size."""
    return value[size - 1] if isinstance(value, Sequence) else value


def _plain(value: Any) -> Any:
    """Copy a selection of assets into lists, dicts and tuples, which the caller cannot alter."""
    if isinstance(value, Mapping):
        return {str(name): _plain(members) for name, members in value.items()}
    if isinstance(value, str) or not isinstance(value, Iterable):
        return value
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    items = [_plain(x) for x in value]
    words = (*COMPONENTS, *_NEVER_FAIL) if isinstance(value, tuple) else COMPONENTS
    is_pair = len(items) == 2 and items[0] in words
    return tuple(items) if is_pair else items


def _choice(name: str, value: object, allowed: tuple[Any, ...], hint: str = "") -> None:
    if not any(value is x or (not isinstance(value, list | dict) and value == x) for x in allowed):
        choices = ", ".join(map(repr, allowed))
        raise ValueError(
            f"{name} must be one of {choices}, not {value!r}.{nearest(value, allowed)}{hint}"
        )


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
    if not isfinite(value) and name != "time_limit":
        raise ValueError(f"{name} must be finite.")
    return float(value)


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _by_size(name: str, value: object, k: int) -> float | tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return _number(name, value)
    values = tuple(_number(name, x) for x in value)
    if len(values) != k:
        raise ValueError(
            f"{name} has {len(values)} values but k is {k}. Give one number, or one for each "
            f"contingency size from 1 to {k}."
        )
    return values
