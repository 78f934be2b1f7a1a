"""Transmission losses, which stay as scheduled after an outage and count against the rating."""

import grids
import pytest
from helpers import agrees, assess, needs_new_pypsa, plain, secure
from oracles.whole_model import WholeModel, add_security

TANGENTS = {"transmission_losses": {"mode": "tangents", "segments": 2}}
SECANTS = {"transmission_losses": {"mode": "secants", "atol": 0.1}}
#: One tangent at 100 MW: a line of `lossy` loses 0.08 * flow - 4 MW, once that is above 0.
ONE_TANGENT = {"transmission_losses": {"mode": "tangents", "segments": 1}}


def lossy(**more):
    n = grids.two_lines(**more)
    n.lines["r"] = 4e-4
    return n


def meshed(seed):
    n = grids.random_grid(seed, buses=5, snapshots=2)
    n.lines["r"] = n.lines.x
    return n


@pytest.mark.parametrize("arguments", [TANGENTS, SECANTS], ids=["tangents", "secants"])
def test_the_optimum_is_that_of_pypsas_own_security(arguments):
    n = meshed(0)
    n.remove("Line", n.lines.index[-2:])
    n.remove("Bus", ["dead end", "lone"])
    n.lines["s_max_pu_emergency"] = 1.0
    reference = n.copy()
    reference.optimize.optimize_security_constrained(
        model_kwargs=arguments | {"include_objective_constant": True},
        solver_options={"output_flag": False, "mip_rel_gap": 1e-9},
    )
    agrees(secure(n, arguments=arguments), reference.objective)
    assert n.lines_t.loss.to_numpy().sum() > 1
    assert assess(n).empty
    assert n.security.validate().empty


@pytest.mark.slow
@needs_new_pypsa
@pytest.mark.parametrize("method", ["auto", "extensive", "hybrid", "interdiction"])
def test_corrective_methods_have_the_optimum_of_brute_force(method):
    n, options = meshed(1), {"mode": "corrective"}
    n.generators["ramp_limit_corrective"] = n.generators.ramp_limit_corrective.fillna(0)
    model = WholeModel(n, **TANGENTS)
    add_security(model, n, options)
    agrees(secure(n, arguments=TANGENTS, method=method, **options), model.optimum())
    assert assess(n, **options).empty


def test_a_loss_counts_against_the_rating_and_is_in_the_tables():
    # With the flow f on each line, the one that is left has 2 * f + 0.08 * f - 4 <= 140.
    n = lossy()
    n.lines["s_max_pu_emergency"] = 1.4
    flow = 144 / 2.08
    loss = 0.08 * flow - 4
    result = secure(n, arguments=ONE_TANGENT)
    agrees(result, (2 * flow + loss) * 10 + (150 - 2 * flow + loss) * 50)
    assert n.lines_t.p0.L1[0] == pytest.approx(flow + loss / 2)
    assert n.lines_t.p1.L1[0] == pytest.approx(loss / 2 - flow)
    assert n.buses_t.p.A[0] == pytest.approx(n.generators_t.p.cheap[0])
    assert result.binding.limit[0] == pytest.approx(140 - loss)


def test_assess_reads_pypsas_losses_unless_a_later_solve_has_outdated_them():
    # Each line delivers 75 MW: f - (0.08 * f - 4) / 2 = 75.
    n = plain(lossy(), **ONE_TANGENT)
    flow = 73 / 0.96
    assert assess(n).violation.tolist() == pytest.approx([2.08 * flow - 4 - 100] * 2)
    assert assess(plain(n)).violation.tolist() == pytest.approx([50] * 2)


def test_a_built_model_and_a_rolling_horizon_keep_their_losses():
    whole, built, rolled = (lossy(snapshots=2) for _ in range(3))
    for n in (whole, built, rolled):
        n.lines["s_max_pu_emergency"] = 1.4
    secure(whole, arguments=SECANTS)
    built.optimize.create_model(include_objective_constant=False, **SECANTS)
    assert built.optimize.solve_model(security="n-1") == ("ok", "optimal")
    rolled.optimize.optimize_with_rolling_horizon(horizon=1, security="n-1", **SECANTS)
    for n in (built, rolled):
        assert n.objective == pytest.approx(whole.objective)
        assert n.lines_t.loss.to_numpy() == pytest.approx(whole.lines_t.loss.to_numpy())


def test_an_emergency_rating_that_a_loss_could_exceed_is_refused():
    with pytest.raises(ValueError, match=r"at least the normal ones.*'L1'"):
        secure(lossy(), arguments=TANGENTS, mode="corrective", rating_factor=0.9)


def test_the_price_of_energy_is_that_of_the_load_at_every_bus():
    n = grids.two_lines(load=80)
    n.lines["r"] = 1e-3
    secure(n, arguments={"transmission_losses": {"mode": "tangents", "segments": 10}})
    at_a, at_b = n.buses_t.marginal_price.iloc[0]
    prices = n.security.settlement(contingency_cost=False).prices.iloc[0]
    assert at_b > at_a + 0.1
    assert prices["energy"].tolist() == pytest.approx([at_b, at_b])
    assert prices["congestion"].tolist() == pytest.approx([at_a - at_b, 0])
