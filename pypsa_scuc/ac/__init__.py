"""The states of a schedule in an AC power flow.

`network.py` reads the data. `engines.py` solves one island, `islands.py` a whole case, and
`power_flow.py` the states of a snapshot. `screener.py` finds each state's remedial action, and what
its flows mean for the limits. `findings.py` lists what is wrong.
"""
