"""Security-constrained unit commitment for PyPSA.

Importing the package adds ``n.optimize(security=...)`` and ``n.security`` to every network.
"""

from pypsa_scuc import accessor
from pypsa_scuc.converters import read_case
from pypsa_scuc.converters.matpower.back import to_matpower
from pypsa_scuc.converters.pandapower import from_pandapower, to_pandapower
from pypsa_scuc.converters.powsybl.reading import from_powsybl
from pypsa_scuc.converters.tables.profiles import attach_profiles
from pypsa_scuc.converters.tables.unit_data import attach_units
from pypsa_scuc.example import example_network
from pypsa_scuc.grid.interfaces import add_interface
from pypsa_scuc.messages import SecurityWarning
from pypsa_scuc.options import Security
from pypsa_scuc.results.result import SecurityResult
from pypsa_scuc.run.batch import optimize_many
from pypsa_scuc.run.pypsa_eur.optimizing import optimize_pypsa_eur

__all__ = [
    "Security",
    "SecurityResult",
    "SecurityWarning",
    "add_interface",
    "attach_profiles",
    "attach_units",
    "example_network",
    "from_pandapower",
    "from_powsybl",
    "optimize_many",
    "optimize_pypsa_eur",
    "read_case",
    "to_matpower",
    "to_pandapower",
]
__version__ = "0.3.0"

accessor.install()
