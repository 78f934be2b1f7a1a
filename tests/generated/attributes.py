"""How to draw each input attribute of PyPSA, or why the optimiser has no use for it.

A value is a list to choose from, or a function of the random generator. Attributes that only
make sense together are drawn as one feature.
"""

import numpy as np

NOMINAL = {"Line": "s_nom", "Transformer": "s_nom", "Store": "e_nom"}


def between(low, high):
    return lambda rng: round(rng.uniform(low, high), 2)


def _capacity(nominal):
    extendable = {f"{nominal}_extendable": [True], "capital_cost": between(1, 40)}
    return [
        extendable,
        extendable | {f"{nominal}_min": [10, 30], f"{nominal}_max": [60, 150]},
        extendable | {f"{nominal}_mod": [20, 35], f"{nominal}_max": [140]},
        extendable | {f"{nominal}_set": [40, 70]},
        extendable | {"fom_cost": between(1, 5)},
        extendable
        | {"overnight_cost": between(1e4, 1e5), "discount_rate": [0, 0.07], "lifetime": [25]},
        {"active": [False]},
    ]


#: Drawn only where the network has investment periods.
LIFE = {"build_year": [0, 2020, 2030], "lifetime": [5, 15, 100]}
_ON = {"committable": [True]}
_UNIT = [
    *_capacity("p_nom"),
    *[_ON | {"p_min_pu": between(0.1, 0.6)}] * 4,
    _ON | {"p_nom": [60], "p_nom_mod": [20, 30], "p_min_pu": [0, 0.4]},
    _ON | {"start_up_cost": between(10, 600), "shut_down_cost": between(0, 200)},
    _ON | {"stand_by_cost": between(5, 150)},
    _ON | {"min_up_time": [2, 3, 6], "p_min_pu": between(0.1, 0.5)},
    _ON | {"min_down_time": [2, 3, 6], "p_min_pu": between(0.1, 0.5)},
    _ON | {"up_time_before": [0, 1, 2], "down_time_before": [0, 0, 1, 3]},
    _ON | {"ramp_limit_start_up": between(0.5, 1), "ramp_limit_shut_down": between(0.5, 1)},
    {"ramp_limit_up": between(0.1, 0.7)},
    {"ramp_limit_down": between(0.1, 0.7)},
    {"ramp_limit_up": between(0.2, 0.6), "ramp_limit_down": between(0.2, 0.6), "p_init": [0, 25]},
    {"p_min_pu": between(-0.4, 0.2)},
    {"p_max_pu": between(0.6, 1)},
    {"p_set": between(10, 20)},
    {"marginal_cost": between(-5, 30)},
    {"marginal_cost_quadratic": between(0.01, 0.2)},
    {
        "maintainable": [True],
        "maintenance_duration": [1, 2],
        "maintenance_pu": [0.5, 1],
        "maintenance_events": [1],
    },
]
_STORAGE = [
    {"marginal_cost": between(0, 5)},
    {"marginal_cost_quadratic": between(0.01, 0.1)},
    {"marginal_cost_storage": between(0, 2)},
    {"standing_loss": between(0, 0.1)},
    {"p_set": between(-3, 0)},
    {"sign": [-1, 0.5]},
]
_BRANCH = [
    *_capacity("s_nom"),
    {"s_max_pu": between(0.6, 1.2)},
    {"num_parallel": [2]},
    {"v_ang_max": [0.5, 2, 20]},
    {"v_ang_min": [-20], "v_ang_max": [20]},
]
FEATURES = {
    "Generator": [
        *_UNIT,
        {"sign": [-1, 0.5]},
        {"e_sum_min": [20, 60]},
        {"e_sum_max": [30, 100]},
        {"efficiency": between(0.3, 0.9)},
    ],
    "Link": [
        *_UNIT,
        {"efficiency": between(0.5, 1)},
        {"delay": [1, 2], "cyclic_delay": [True, False]},
    ],
    "Process": [
        *_UNIT,
        {"rate0": between(-1.5, -1), "rate1": between(0.5, 1)},
        {"delay0": [1], "cyclic_delay0": [True, False]},
        {"delay1": [1, 2], "cyclic_delay1": [True, False]},
    ],
    "StorageUnit": [
        *_capacity("p_nom"),
        *_STORAGE,
        {"p_min_pu": between(-1, -0.3), "p_max_pu": between(0.3, 1)},
        {"p_dispatch_set": [0, 1]},
        {"p_store_set": [0, 2]},
        {"inflow": between(0, 40), "spill_cost": between(0, 3)},
        {"state_of_charge_initial": [10, 20], "state_of_charge_initial_per_period": [True, False]},
        {"state_of_charge_set": between(5, 15)},
        {"cyclic_state_of_charge": [True], "cyclic_state_of_charge_per_period": [True, False]},
        {"max_hours": [2, 4]},
        {"efficiency_store": between(0.7, 1), "efficiency_dispatch": between(0.7, 1)},
    ],
    "Store": [
        *_capacity("e_nom"),
        *_STORAGE,
        {"e_min_pu": between(-0.2, 0.2), "e_max_pu": between(0.5, 1)},
        {"e_initial": [10, 20], "e_initial_per_period": [True, False]},
        {"e_cyclic": [True], "e_cyclic_per_period": [True, False]},
        {"e_set": between(5, 15)},
    ],
    "Line": [
        *_BRANCH,
        {"type": ["Al/St 240/40 2-bundle 220.0"], "length": between(20, 90)},
        {"x": [-0.7]},
    ],
    "Transformer": [
        *_BRANCH,
        {"tap_ratio": between(0.9, 1.1), "tap_side": [0, 1]},
        {"type": ["100 MVA 220/110 kV"], "tap_position": [0, 2]},
        *[{"phase_shift": between(-2, 2)}] * 2,
        *[{"phase_shift_min": [-5, 0], "phase_shift_max": [1, 5]}] * 2,
    ],
    "Load": [{"sign": [1, -0.5]}, {"active": [False]}],
    "ShuntImpedance": [{"g": [1e-4], "b": [1e-4]}, {"sign": [1]}, {"active": [False]}],
    "Carrier": [{"max_growth": [40, 100], "max_relative_growth": [0, 0.5]}],
}
#: What `generated_networks` sets itself.
STRUCTURE = {
    "Bus": "v_nom carrier",
    "Carrier": "co2_emissions",
    "Generator": "bus carrier",
    "Load": "bus p_set",
    "Link": "bus0 bus1 carrier length",
    "Process": "bus0 bus1",
    "StorageUnit": "bus p_nom carrier",
    "Store": "bus e_nom carrier",
    "Line": "bus0 bus1 r s_nom carrier",
    "Transformer": "bus0 bus1 x r s_nom",
    "ShuntImpedance": "bus",
    "GlobalConstraint": "type investment_period bus carrier_attribute sense constant",
}
#: Labels, and data for power flows, clustering and plots.
NOT_READ = {
    "Bus": "type x y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Carrier": "color nice_name",
    "Generator": "control type q_set weight",
    "Load": "carrier type q_set",
    "Link": "type terrain_factor",
    "Process": "type carrier length terrain_factor",
    "StorageUnit": "control type q_set",
    "Store": "type q_set",
    "Line": "g b terrain_factor",
    "Transformer": "g b",
}
#: These reach the optimiser only through the assets that name them, or not at all.
LIBRARIES = ("LineType", "TransformerType", "Shape", "SubNetwork")


def unclassed(component):
    """Return the input attributes of a PyPSA component that no table here names."""
    name = component.name
    known = {attr for feature in FEATURES.get(name, ()) for attr in feature} | {"name", *LIFE}
    known |= {*STRUCTURE.get(name, "").split(), *NOT_READ.get(name, "").split()}
    defaults = component.defaults
    inputs = defaults.index[defaults.status.astype(str).str.startswith("Input")]
    return [] if name in LIBRARIES else sorted(set(inputs) - known)


def drawn(rng, value, snapshots=None):
    """Return one value, or one for each of so many snapshots."""
    if snapshots is not None:
        return np.array([drawn(rng, value) for _ in range(snapshots)], float)
    return value(rng) if callable(value) else value[rng.integers(len(value))]
