"""From PyPSA's model to the master problem, before any state is enforced."""

from dataclasses import dataclass

import numpy as np

from pypsa_scuc import compat
from pypsa_scuc.arrays import Bools, Ints
from pypsa_scuc.grid.contingencies import Contingencies
from pypsa_scuc.grid.criteria import by_scenario_period
from pypsa_scuc.grid.dummies import is_load_shedding
from pypsa_scuc.grid.network import Grid
from pypsa_scuc.grid.tables import NET_POSITION, Tables
from pypsa_scuc.messages import refuse
from pypsa_scuc.model.assets import AssetColumns
from pypsa_scuc.model.costs import Step, add_cost_curves, add_start_up_steps, steps
from pypsa_scuc.model.coupling import Coupling
from pypsa_scuc.model.known_rows import ANGLE_ROWS, DISPATCH_ROWS, unit_rows
from pypsa_scuc.model.ledger import Ledger
from pypsa_scuc.model.matrices import Matrices
from pypsa_scuc.model.pypsa_model import PypsaModel
from pypsa_scuc.model.redispatch_costs import add_redispatch
from pypsa_scuc.model.reserves import Reserves
from pypsa_scuc.model.status import add_status_rules, share_commitment
from pypsa_scuc.model.unit_rows import UnitColumns, UnitRows
from pypsa_scuc.model.unserved import add_imbalances
from pypsa_scuc.model.zone_rows import add_zonal_market
from pypsa_scuc.subproblem.penalties import Penalties


@dataclass(frozen=True, eq=False)
class BaseModel:
    """PyPSA's model without its network rows, and how it couples to the grid."""

    tables: Tables
    matrices: Matrices
    ledger: Ledger
    #: The units whose rows are ours.
    units: list[UnitRows]
    #: One for each topology.
    couplings: list[Coupling]

    @property
    def balance_rows(self) -> Ints:
        """The rows that balance the sub-networks, or the buses."""
        return np.unique(np.vstack([x.balance_rows for x in self.couplings]))


def build(
    source: PypsaModel, criteria: list[Contingencies], needs_flows: bool, huge: float
) -> list[BaseModel]:
    """Build the master's program, and return a view of it for each scenario-period.

    An LP of more than `huge` columns gives up the generators' rows in ``n.model``, to save memory.
    """
    topologies = by_scenario_period(criteria)
    wholes = list(topologies)
    matrices = Matrices(source.model)
    if matrices.program.columns > huge and not matrices.integer.any() and source.is_pruned:
        matrices.remove_from_model(DISPATCH_ROWS)
    units = []
    for component, chosen in source.replaceable.items():
        if chosen.any() and not source.edits.names.intersection(unit_rows(component)):
            units += _replace_units(matrices, wholes[0].tables, component, chosen)
    if compat.is_tested_version() or criteria != wholes:
        matrices.take_out(matrices.all_rows(name) for name in ANGLE_ROWS)
    for own in wholes if compat.PYPSA_VERSION < (1, 4) else ():
        _drop_whole_unit_limits(matrices.at(own.tables.at), own.tables)
    couplings = [
        Coupling(
            matrices.at(x.tables.at), x.tables, x.grid, x.grid.load * source.is_pruned, needs_flows
        )
        for x in wholes
    ]
    matrices.finish()
    bases = [BaseModel(x.tables, matrices.at(x.tables.at), Ledger(), units, []) for x in wholes]
    for base, coupling, whole in zip(bases, couplings, wholes):
        _complete(base, coupling, source.cost_steps)
        _add_balances(base, coupling, topologies[whole])
    if criteria[0].security.shared_commitment:
        share_commitment(matrices.program, matrices, [x.tables for x in wholes])
    _refuse_reweighted_balances(source, bases, criteria)
    if "CVaR" in source.model.variables:
        _refuse_own_prices(matrices, criteria)
    return bases


def has_flow_decisions(tables: Tables, grid: Grid) -> bool:
    """Tell whether a branch has a decision or a limit that only its flow variable can carry."""
    least = tables.column("Transformer", "phase_shift_min")
    most = tables.column("Transformer", "phase_shift_max")
    return bool(grid.extendable.any() or (least < most).any() or np.isfinite(grid.max_angle).any())


def _complete(base: BaseModel, coupling: Coupling, curve: list[Step]) -> None:
    """Add our unit rows and the optional features of one scenario and period."""
    tables = base.tables
    matrices = base.matrices
    ledger = base.ledger
    program = matrices.program
    generators = AssetColumns.of(matrices, tables, "Generator")
    tight = next((x for x in base.units if x.component == "Generator"), None)
    tightened = tight.chosen if tight else np.zeros(generators.output.shape[1], bool)
    reserves = Reserves(program, matrices, tables, ledger)
    for rows in base.units:
        rows.add_to(program, reserves.held.get(rows.component))
    reserves.add_rows(coupling.grid, {x.component: x.chosen for x in base.units})
    curve = curve + steps(tables, "marginal_cost", "p_pu")
    add_cost_curves(program, tables, generators, curve, tight, ledger)
    add_start_up_steps(program, matrices, tables, generators, tightened, ledger)
    add_status_rules(program, matrices, tables)
    add_imbalances(program, coupling, tables, ledger)
    dummies = is_load_shedding(tables.static("Generator"))
    ledger.costs["unserved_load"].append(generators.output[:, dummies])
    add_redispatch(matrices, tables, ledger)


def _add_balances(base: BaseModel, coupling: Coupling, topologies: list[Contingencies]) -> None:
    program = base.matrices.program
    for own in topologies:
        base.couplings.append(coupling.during(program, own.positions, own.grid))
        base.couplings[-1].add_to(program)
        add_zonal_market(base.matrices.at(own.tables.at), base.couplings[-1], own.tables)
        if (positions := base.couplings[-1].net_positions).max() >= 0:
            none = np.full(coupling.grid.load.shape, -1)
            base.ledger.series.setdefault(("Bus", NET_POSITION), none)[own.positions] = positions


def _replace_units(
    matrices: Matrices, tables: Tables, component: str, chosen: Bools
) -> list[UnitRows]:
    """Take out PyPSA's rows of the units whose start-ups nothing else relies on."""
    names = tables.static(component).index
    blocks = [name for name in unit_rows(component) if name in matrices.model.constraints]
    p, status, start_up, shut_down = (
        matrices.columns(f"{component}-{attr}", names) for attr in UnitColumns.__annotations__
    )
    is_used = matrices.in_use(ignoring=map(matrices.all_rows, blocks))
    for events in (start_up, shut_down):
        # Beside a modular unit PyPSA leaves all of these without an upper bound.
        is_free = (matrices.program.lower[events] == 0) & (matrices.program.upper[events] >= 1)
        chosen = chosen & (is_free & ~is_used[events] & (matrices.program.cost[events] >= 0)).all(0)
    chosen = chosen & matrices.program.integer[status].all(0)
    if not chosen.any():
        return []
    matrices.take_out(matrices.rows(name, names[chosen]) for name in blocks)
    columns = UnitColumns(*(x[:, chosen] for x in (p, status, start_up, shut_down)))
    return [UnitRows(tables, component, chosen, columns)]


def _drop_whole_unit_limits(matrices: Matrices, tables: Tables) -> None:
    """Undo a fault of PyPSA before 1.4: each running module has the whole unit's minimum output."""
    for component in ("Generator", "Link", "Process"):
        modular = tables.static(component).index[tables.flag(component, "p_nom_mod")]
        if (name := f"{component}-com-p-lower") in matrices.model.constraints:
            matrices.take_out([matrices.rows(name, modular)])


def _refuse_reweighted_balances(
    source: PypsaModel, bases: list[BaseModel], criteria: list[Contingencies]
) -> None:
    """Refuse to add MW of our own to balances that count in other units."""
    has_slacks = any(
        {("Load", "unserved"), ("Bus", "surplus")} & set(x.ledger.series) for x in bases
    )
    if has_slacks or any(x.outages and len(x.controls) for x in criteria):
        refuse(
            source.edits.reweighted_balances,
            "Corrective security, unserved_cost, marginal_value and surplus_cost need PyPSA's own "
            "coefficients in the nodal balances, and these have others",
            "Leave those terms as they are, and add variables of your own.",
        )


def _refuse_own_prices(matrices: Matrices, criteria: list[Contingencies]) -> None:
    is_priced = any(Penalties.stated(x).charges_anything for x in criteria)
    if is_priced or matrices.program.cost[matrices.width :].any():
        raise ValueError(
            "A risk preference cannot weigh the costs that this package adds. Drop it, "
            "or those prices."
        )
