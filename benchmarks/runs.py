"""The list of all runs, by the table of the benchmark page that shows them."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Run:
    """One tool on one case."""

    case: str
    file: str
    #: Functions of `cases.py`, with their numbers.
    steps: tuple[str, ...] = ()
    #: A function of `adapters/`, and what tells this run from others of that tool on the case.
    tool: str = "ours"
    label: str = ""
    #: The options of `Security`. The peers use only the gap.
    security: dict = field(default_factory=dict)
    #: Those of ``n.optimize``.
    arguments: dict = field(default_factory=dict)
    time_limit: float = 300
    #: For the ablation: HiGHS's seed, and the fields of `Tuning` that differ from their defaults.
    seed: int = 0
    tuning: dict = field(default_factory=dict)

    @property
    def key(self):
        return " ".join(filter(None, [self.case, self.tool, self.label]))


def plain_day(grid, load=1.0):
    name = f"{grid}, one day" + f", load × {load}" * (load != 1)
    return Run(name, f"{grid}.json.gz", ("plain_day", f"scale_load {load}"))


def whole(name, **options):
    return Run(name.replace("_august", ", August"), f"{name}.json.gz", **options)


def beside(tool, run, time_limit):
    return [run, replace(run, tool=tool, time_limit=time_limit)]


def beside_insecure(run):
    """Return a run, and PyPSA's runs with no security by each of HiGHS's two methods."""
    plain = replace(run, tool="insecure", time_limit=min(run.time_limit, 600))
    return [run] + [
        replace(plain, label=x, arguments=run.arguments | {"solver_options": {"solver": x}})
        for x in ("simplex", "ipm")
    ]


def with_options(run, label, **security):
    return replace(run, label=label, security=run.security | security)


LARGE_GRIDS = ("case1354pegase", "case2383wp", "case2869pegase", "case3120sp")
EQUAL_RATINGS = replace(
    plain_day("case89pegase"),
    case="case89pegase, one day, no emergency ratings",
    steps=("plain_day", "remove_emergency_ratings"),
)
RTS96 = Run("rts96", "rts96.nc")
N_K = replace(
    RTS96,
    steps=("remove_shedding",),
    security={"mode": "corrective", "outages": "all", "islanding": "enforce"}
    | {"keep_min_output": False, "ramp_factor": 6},
    time_limit=1800,
)
N_2 = with_options(N_K, "N-2", k=2, shed_limit=[0.0015, 0.05], rating_factor=[1, 1.25])
GERMANY = Run("Germany, one week", "germany_2020.nc", time_limit=1800)
GERMAN_DAY = Run("Germany, one day", "germany_2020.nc", ("snapshots 0 24",))
FRANCE = Run("France, one day", "pypsa_eur_france80.nc", ("snapshots 0 24",), tool="pypsa_eur")
WITH_LOSSES = replace(FRANCE, tool="ours", arguments={"transmission_losses": 2}, time_limit=1800)
YEAR = Run("RTS-GMLC, one year", "rts_gmlc_year.nc", ("remove_commitment",))
WORK_AND_INTERFACES = ("plan_outages 30 4", "add_interfaces 20")

TABLES = {
    "egret": [
        run
        for grid in LARGE_GRIDS
        for load in (0.96, 1.0, 1.04, 1.08)
        for run in beside("egret", plain_day(grid, load), time_limit=300)
    ],
    "pypsa": [*beside("pypsa", EQUAL_RATINGS, 120), *beside("pypsa", RTS96, 120)],
    "hard": [
        plain_day("case6468rte"),
        *(whole(x) for x in ("case1354pegase", "case2383wp", "case2869pegase")),
        *(whole(f"case{x}_august") for x in ("1888rte", "2736sp", "3120sp", "3375wp")),
        Run("Texas, a summer day", "texas2000.nc", ("snapshots 4800 4824",)),
        whole("case9241pegase", label="to 0.5%", security={"gap": 0.005}, time_limit=900),
        whole("case13659pegase"),
    ],
    "seasons": [
        *(
            run
            for day in (Run(f"Korea, {x.title()}", f"korea193_{x}.nc") for x in ("january", "july"))
            for run in (day, replace(day, tool="insecure", arguments={"solver_options": {}}))
        ),
        *(
            Run(f"{grid}, day {day + 1}", file, (f"snapshots {24 * day} {24 * day + 24}",))
            for grid, file in (("Texas", "texas2000.nc"), ("RTS-GMLC", "rts_gmlc_year.nc"))
            for day in (14, 74, 135, 196, 257, 318)
        ),
    ],
    "maintenance": [
        *(
            replace(day, label=label, steps=(*day.steps, *steps))
            for day in (plain_day("case2383wp", x) for x in (0.96, 1.0, 1.04, 1.08))
            for label, steps in (("no plan", ()), ("plan and interfaces", WORK_AND_INTERFACES))
        ),
        replace(YEAR, label="no plan"),
        replace(YEAR, label="plan", steps=(*YEAR.steps, "plan_outages 52 120")),
    ],
    "pglib-uc": [
        Run("ca", "ca_2014-09-01_reserves_3.json"),
        Run("ferc", "ferc_2015-01-01_hw.json"),
        Run("rts_gmlc", "rts_gmlc_2020-01-27.json", time_limit=60),
    ],
    "corrective": [
        with_options(plain_day("case2383wp"), "corrective", mode="corrective"),
        with_options(plain_day("case2383wp"), "switching", mode="corrective", switching=1),
        N_2,
        with_options(N_2, "N-2 by interdiction", method="interdiction"),
        with_options(
            N_K, "N-3", k=3, shed_limit=[0.0015, 0.05, 0.09], rating_factor=[1, 1.25, 1.25]
        ),
    ],
    "linear": [
        *beside_insecure(GERMAN_DAY),
        replace(
            with_options(GERMAN_DAY, "corrective", mode="corrective"),
            steps=(*GERMAN_DAY.steps, "add_corrective_ranges"),
            time_limit=900,
        ),
        *beside_insecure(GERMANY),
        replace(GERMANY, tool="redispatch"),
        replace(
            GERMANY, case="Germany, that week four times", steps=("repeat 4",), time_limit=3600
        ),
        FRANCE,
        *beside_insecure(replace(WITH_LOSSES, case="France, one day with losses")),
        *beside_insecure(
            replace(WITH_LOSSES, case="France, three days with losses", steps=("snapshots 0 72",))
        ),
        YEAR,
    ],
}

#: The cases of the ablation.
WIDE_SET = [
    run
    for runs in TABLES.values()
    for run in runs
    if run.tool not in ("egret", "pypsa", "insecure")
    and "method" not in run.security
    and run.label != "no plan"
]
