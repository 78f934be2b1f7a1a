"""The AC data of a network, as arrays."""

from dataclasses import dataclass

import numpy as np

from pypsa_scuc import tolerances
from pypsa_scuc.ac.engines import INSTALL, Branches, Case, Complexes, has_fast_engine
from pypsa_scuc.arrays import Bools, Floats, Ints, times
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import BRANCHES, Asset, Tables
from pypsa_scuc.messages import listing, refuse, warn

_SHUNT = "ShuntImpedance"
#: Of a typical reactance. Newton's method needs some, and this much changes no flow visibly.
_COUPLER_REACTANCE = 1e-4
#: MW. Beside an external grid without a limit, no other unit has a share in the losses to speak of.
_UNLIMITED = 1e12


@dataclass(frozen=True, eq=False)
class Commitment:
    """What an AC power flow needs of a schedule besides its active power."""

    #: Snapshots by generators.
    is_built: Bools
    is_running: Bools
    output: Floats
    #: The same shape: `p_nom` as it is built.
    p_nom: Floats
    #: Snapshots by loads, in MW.
    unserved: Floats

    @classmethod
    def of(
        cls, tables: Tables, is_on: Bools, output: Floats, p_nom_opt: Floats, unserved: Floats
    ) -> "Commitment":
        """Return that of a schedule, in which a unit that is not built does not run."""
        is_extendable = tables.flag("Generator", "p_nom_extendable")
        p_nom = np.where(is_extendable, p_nom_opt, tables.column("Generator", "p_nom"))
        p_nom = np.broadcast_to(p_nom, output.shape)
        is_built = ~is_extendable | (p_nom > tolerances.SECURE)
        return cls(is_built, is_on & is_built, output, p_nom, unserved)


class AcNetwork:
    """The data of one topology. Arrays over time are snapshots by assets.

    After the grid's buses and branches come those of the voltage sources behind an impedance.

    Attributes
    ----------
    rated_current
        Ends by branches, per unit of `s_nom` at the nominal voltage; NaN where MVA are rated.
    bands
        The voltage limits: without and after an outage, by lowest and highest, by bus.
    """

    def __init__(self, tables: Tables, grid: Grid) -> None:
        self.buses = len(grid.buses)
        area = grid.topology.area
        carrier = tables.static("Bus").carrier.to_numpy()
        self.is_ac: Bools = (carrier[grid.topology.slack] == "AC")[area]
        self.branches = _read_branches(tables, grid)
        self.rated_current = np.array(
            [tables.of_branches(tables.column, f"i_nom_pu{end}") for end in "01"]
        )
        normal = np.array(
            [tables.column("Bus", "v_mag_pu_min", 0), tables.column("Bus", "v_mag_pu_max", np.inf)]
        )
        after = np.array([tables.column("Bus", f"v_mag_pu_{x}_emergency") for x in ("min", "max")])
        self.bands = np.array([normal, np.where(np.isnan(after), normal, after)])
        self._set_point = tables.series("Bus", "v_mag_pu_set", 1)
        self._read_loads(tables)
        self._read_shunts(tables)
        self._read_units(tables)
        may_hold = self._holds(self._is_real, self._is_real, self._link_regulates)
        is_wrong = ~(self._set_point > 0).all(0) & may_hold
        refuse(grid.buses[is_wrong], "v_mag_pu_set is NaN, 0 or negative for", "Set it, per unit.")

    def case(self, t: int, commitment: Commitment, failed: list[Asset]) -> tuple[Case, Bools]:
        """Return one snapshot without its active power, and which generators run in it."""
        is_up = np.ones(len(self._position), bool)
        is_up[[self._position[x] for x in failed if x in self._position]] = False
        is_unit_up, is_link_up = np.split(is_up, [len(self.unit_bus)])
        is_running = commitment.is_running[t] & is_unit_up
        is_built = commitment.is_built[t]
        holds = self._holds(is_built, is_running | (self._is_slack & is_unit_up), is_link_up)
        set_point = np.where(holds, self._set_point[t], np.nan)
        reactive = self._fixed_reactive[t] - self._at_buses(
            self._load_bus, self.load_q(t, commitment)
        )
        reactive += self._at_buses(self.unit_bus, self.unit_q(t, commitment) * is_running)
        capacity = np.minimum(times(self._available[t], commitment.p_nom[t]), _UNLIMITED)
        weight = self._at_buses(self.unit_bus, capacity * is_running)
        outside = np.zeros(len(self._source_voltage))
        case = Case(
            branches=self.branches,
            injection=np.r_[self._in_load + 1j * reactive, outside],
            shunt=np.r_[self._shunt, outside],
            set_point=np.r_[set_point, self._source_voltage],
            weight=np.r_[weight * ~np.isnan(set_point), outside],
        )
        return case, is_running

    def _holds(self, is_built: Bools, is_running: Bools, is_link_up: Bools) -> Bools:
        """Tell which buses hold their voltage. One that can does so while any unit there runs."""
        can_hold = self._at_buses(self.unit_bus, self._regulates & is_built) > 0
        runs = self._at_buses(self.unit_bus, is_running & self._is_real) > 0
        holds = can_hold & runs
        holds[self._link_buses[:, self._link_regulates & is_link_up]] = True
        return holds

    def load_q(self, t: int, commitment: Commitment) -> Floats:
        """Return the MVAr that each load takes. What is unserved takes none."""
        demand = self._demand[t]
        served = 1 - np.divide(
            commitment.unserved[t], demand, np.zeros(len(demand)), where=demand > 0
        )
        return self._load_q[t] * served

    def unit_q(self, t: int, commitment: Commitment) -> Floats:
        """Return the MVAr that each generator gives while it runs, unless it regulates."""
        reference = self._unit_reference
        scale = np.where(
            reference != 0, commitment.output[t] / np.where(reference, reference, 1), 1
        )
        return self._unit_q[t] * scale * ~self._regulates

    def reactive_range(self, is_running: Bools) -> Floats:
        """Return the least and the most MVAr that the regulating units at each bus can give."""
        regulates = (is_running & self._regulates) | self._is_slack
        # Where the regulating units are off, the others give what they are known to have.
        stands_in = is_running & (self._at_buses(self.unit_bus, regulates) == 0)[self.unit_bus]
        counts = regulates | (stands_in & np.isfinite(self._q_range))
        ranges = [self._at_buses(self.unit_bus, x) for x in np.where(counts, self._q_range, 0)]
        has_link = np.isin(np.arange(self.buses), self._link_buses[:, self._link_regulates])
        return np.where(has_link, [[-np.inf], [np.inf]], ranges)

    def idle_regulators(self, is_running: Bools) -> Ints:
        """Return the units that are off, and could hold their bus's voltage."""
        return np.flatnonzero(self._regulates & ~is_running)

    def _read_loads(self, tables: Tables) -> None:
        c = "Load"
        q_set = tables.series(c, "q_set", 0)
        names = tables.static(c).index
        refuse(names[~np.isfinite(q_set).all(0)], "q_set has gaps for the loads", "Fill them.")
        reference = _reference_power(tables, c)
        follows = reference != 0
        scale = np.where(follows, tables.series(c, "p_set") / np.where(follows, reference, 1), 1)
        self._load_q = -tables.column(c, "sign") * q_set * scale
        self._demand = tables.demand()
        self._load_bus = tables.bus_of(c)
        self._fixed_reactive = -tables.series(_SHUNT, "q_set", 0) @ tables.at_buses(_SHUNT)
        for c in ("StorageUnit", "Store"):
            placed = tables.at_buses(c, sign=tables.column(c, "sign"))
            self._fixed_reactive += np.nan_to_num(tables.series(c, "q_set")) @ placed

    def _read_shunts(self, tables: Tables) -> None:
        bus = tables.bus_of(_SHUNT)
        base = tables.column("Bus", "v_nom")[bus] ** 2
        in_load = tables.column(_SHUNT, "p_in_load", 0)
        g, b = (base * tables.column(_SHUNT, x, 0) for x in "gb")
        self._shunt = self._at_buses(bus, g + in_load) + 1j * self._at_buses(bus, b)
        self._in_load = self._at_buses(bus, in_load)
        voltage = tables.column(_SHUNT, "source_v_mag_pu")
        has_source = ~np.isnan(voltage)
        ohms = tables.column(_SHUNT, "source_r", 0) + 1j * tables.column(_SHUNT, "source_x", 0)
        self._source_voltage = voltage[has_source]
        none = np.zeros(has_source.sum())
        own = self.buses + np.arange(len(none))
        sources = bus[has_source], own, (ohms / base)[has_source], none, none + 1, none
        joined = (np.r_[x, y] for x, y in zip(vars(self.branches).values(), sources))
        self.branches = Branches(*joined)

    def _read_units(self, tables: Tables) -> None:
        c = "Generator"
        units = tables.static(c)
        self.unit_bus = tables.bus_of(c)
        sign = tables.column(c, "sign")
        self._is_real = ~is_load_shedding(units) & (sign > 0)
        has_controls = _has_controls(tables)
        self._regulates = self._is_real & ((units.control != "PQ").to_numpy() | (not has_controls))
        self._is_slack = self._regulates & (units.control == "Slack").to_numpy() & has_controls
        self._unit_q = np.nan_to_num(tables.series(c, "q_set")) * sign
        self._unit_reference = _reference_power(tables, c)
        q_range = tables.column(c, "q_min", -np.inf), tables.column(c, "q_max", np.inf)
        self._q_range = np.where(self._is_slack, [[-np.inf], [np.inf]], q_range)
        self._available = np.where(self._is_real, tables.series(c, "p_max_pu").clip(0) * sign, 0)
        assets = [(x, name) for x in (c, "Link") for name in tables.static(x).index]
        self._position = {asset: i for i, asset in enumerate(assets)}
        self._link_buses = np.array([tables.bus_of("Link", x) for x in ("bus0", "bus1")])
        self._link_regulates: Bools = tables.labels("Link", "control") == "PV"

    def _at_buses(self, bus: Ints, values: np.ndarray) -> Floats:
        return np.bincount(bus, values, self.buses).astype(float)


def check_can_secure(tables: Tables) -> None:
    """Refuse ``ac=True`` without its engine, or where the power flow would rest on defaults."""
    if not has_fast_engine():
        raise ImportError(f"ac=True needs lightsim2grid. Run: {INSTALL}")
    for component in BRANCHES:
        refuse(
            tables.static(component).index[
                np.isfinite(tables.price(component, "overload_cost")).any(0)
            ],
            "ac=True allows no overload, yet these branches have an overload_cost",
            "Remove it, or run n.security.check_ac() after a run without ac.",
        )
    carrier = tables.static("Bus").carrier
    ends = np.unique(tables.of_branches(tables.bus_of, "bus0"))
    refuse(
        carrier.index[ends][
            ~carrier.iloc[ends].isin(["AC", "DC"]) | (carrier.iloc[ends] != "AC").all()
        ],
        "An AC power flow covers only branches at buses of the carrier 'AC', and so none at",
        "Give these buses that carrier.",
    )
    _warn_of_chosen_slack(tables)
    missing = {
        "the resistance r of its branches": not tables.of_branches(tables.column, "r_pu", 0).any(),
        "the reactive power q_set of its loads, and the control of its generators": not (
            tables.series("Load", "q_set", 0).any() or _has_controls(tables)
        ),
    }
    if names := "; ".join(name for name, is_missing in missing.items() if is_missing):
        raise ValueError(
            f"ac=True needs the data of an AC power flow, and the network lacks {names}. Set them, "
            "or read a pandapower, MATPOWER or RTS-GMLC case afresh."
        )


def _warn_of_chosen_slack(tables: Tables) -> None:
    """Warn where PyPSA may have made a unit the slack, which would then give any reactive power."""
    units = tables.static("Generator")
    island = units.bus.map(tables.static("Bus").sub_network)
    is_chosen = (units.control == "Slack") & (island != "") & ~island.duplicated()
    if "q_max" not in units and _has_controls(tables) and is_chosen.any():
        warn(
            f"{listing(units.index[is_chosen])} hold their voltage without any limit, since their "
            "control is 'Slack', as PyPSA sets it on the first generator. Set 'PV' or 'PQ' if that "
            "is not meant, or add the column q_max to confirm it."
        )


def _reference_power(tables: Tables, c: str) -> Floats:
    """Return the MW at which `q_set` holds for the assets that keep their power factor, else 0."""
    has_series = tables.static(c).index.isin(tables.n.components[c].dynamic["q_set"].columns)
    return tables.column(c, "q_set_at_p", 0) * ~has_series


def _has_controls(tables: Tables) -> bool:
    """Tell whether the user has said which units regulate. PyPSA chooses a slack by itself."""
    units = tables.static("Generator")
    return "q_max" in units or bool((units.control == "PV").any())


def _read_branches(tables: Tables, grid: Grid) -> Branches:
    def both(real: str, imaginary: str) -> Complexes:
        parts = (tables.of_branches(tables.column, x, 0) for x in (real, imaginary))
        return np.array([1, 1j]) @ np.array(list(parts))

    impedance = both("r_pu", "x_pu")
    impedance[grid.equations.couplers] += 1j * _COUPLER_REACTANCE / grid.typical_susceptance
    tap = tables.of_branches(tables.column, "tap_ratio", 1)
    tap[(tap == 0) | (grid.branches.get_level_values(0) == "Line")] = 1
    # A tap at bus1 is its inverse at bus0, in front of a scaled pi model.
    is_at_bus1 = tables.of_branches(tables.flag, "tap_side")
    scale = np.where(is_at_bus1, tap**2, 1)
    # As with a tap, the DC reactance is that of the pi model times this ratio.
    of_line = tables.of_branches(tables.column, "voltage_ratio", 1)
    return Branches(
        bus0=grid.topology.bus0,
        bus1=grid.closed_bus1,
        impedance=impedance * scale / of_line,
        admittance=both("g_pu", "b_pu") / scale * of_line,
        ratio=tap / scale * of_line,
        shift=np.zeros(len(tap)),
    )
