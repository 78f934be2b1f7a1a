"""The tolerances that several modules share. One that serves a single module is stated there."""

#: MW. A schedule is secure when nothing is violated by more than this.
SECURE = 1e-3
#: MW. The search enforces anything above this, which leaves a margin below `SECURE`.
ENFORCE = 1e-4
#: A relaxed integer variable this close to a whole number counts as decided.
INTEGRAL = 1e-6
#: An integer variable of a schedule is at most this far from a whole number.
WHOLE = 1e-5
#: Relative to the size of its terms, what a row may be missed by besides `SECURE`.
ROUNDING = 1e-8
#: Relative. What the check of a written schedule allows besides `SECURE`, or `COST`.
RELATIVE = 1e-6
#: Currency units. By how much the objective may differ from the cost in the tables.
COST = 1e-2
#: Flow sensitivities below this are rounding noise of the factorisation.
NOISE = 1e-11
#: An outage whose update is more singular than this gets a factorisation of its own.
NEAR_SINGULAR = 1e-6
#: Relative. What the solvers' own tolerances leave open of a gap that they call closed.
GAP = 1e-7
#: By how much an LP solver lets a row or a bound be missed.
PRIMAL = 1e-7
#: Duals and reduced costs below this are zero.
DUAL = 1e-7
