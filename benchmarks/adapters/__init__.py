"""How each tool solves a network. Time runs from the loaded network to the returned call."""

from benchmarks.adapters.egret import egret
from benchmarks.adapters.ours import ours, pypsa_eur, redispatch
from benchmarks.adapters.plain_pypsa import insecure, pypsa

TOOLS = {x.__name__: x for x in (ours, redispatch, pypsa_eur, egret, pypsa, insecure)}
