"""Screening of each incumbent inside the solver (method M3 of Castelli et al., 2024)."""

from pypsa_scuc.methods.filter import SETTINGS, FilterSeparator
from pypsa_scuc.search.method import Method

METHOD = Method(preventive=FilterSeparator, settings=SETTINGS, is_lazy=True)
