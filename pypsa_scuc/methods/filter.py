"""The worst few rows of each snapshot, after each MILP (method M1 of Castelli et al., 2024)."""

from pypsa_scuc.methods.method import Method
from pypsa_scuc.methods.preventive import FlowSeparator

METHOD = Method(preventive=FlowSeparator)
