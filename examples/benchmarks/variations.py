"""Changes to a case before it is timed: ``benchmark.py --prepare NAME=VALUE``."""


def scale_ratings(n, factor):
    n.lines["s_nom"] *= float(factor)


def scale_load(n, factor):
    n.loads_t.p_set = n.loads_t.p_set * float(factor)


def add_shedding(n, price):
    load = n.get_switchable_as_dense("Load", "p_set")
    share = (load / load.max()).fillna(0)
    n.add(
        "Generator",
        load.columns,
        " shed",
        bus=n.loads.bus,
        carrier="load",
        p_nom=load.max(),
        p_max_pu=share,
        marginal_cost=float(price),
    )


def remove_shedding(n):
    n.remove("Generator", n.generators.index[n.generators.carrier == "load"])


def cover_largest_unit(n):
    n.add("GlobalConstraint", "spinning", type="reserve_up", largest_unit=True)
    n.generators["reserve_up_max_pu"] = n.generators.ramp_limit_corrective


def corrective_range(n, per_unit):
    n.generators["ramp_limit_corrective"] = float(per_unit)


def remove_commitment(n):
    n.generators["committable"] = False
    n.generators["p_min_pu"] = 0.0


def remove_ramps(n):
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = float("nan")
