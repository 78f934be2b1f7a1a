"""The post-outage subproblem, which asks if the controls can make one state survive.

`statement.py` states it. All else is derived from that: the LP that screens a state (`lp.py`),
the Benders cut (`cuts.py`), the bounds for switching (`openings.py`, `relaxation.py`), the dual of
the worst-case search (`nodal.py`), and a state's block in the master (`model/state_blocks.py`).
"""
