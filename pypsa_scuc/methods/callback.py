"""Screening of each incumbent inside the solver (method M3 of Castelli et al., 2024)."""

from pypsa_scuc.methods.method import Method
from pypsa_scuc.methods.preventive import FlowSeparator

METHOD = Method(preventive=FlowSeparator, is_lazy=True)
