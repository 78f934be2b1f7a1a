"""Tables and stops under more violations than a table holds."""

import signal

import grids
import numpy as np
import pandas as pd
import pytest
from helpers import secure

from pypsa_scuc import SecurityWarning
from pypsa_scuc.clock import Clock
from pypsa_scuc.run import solving


def test_a_flood_is_counted_exactly_and_its_worst_rows_are_kept():
    lines, snapshots = 120, 20
    n = grids.network(snapshots)
    load = 1200.0 + np.arange(snapshots)
    n.add("Bus", ["A", "B"])
    n.add("Line", [f"L{i}" for i in range(lines)], bus0="A", bus1="B", x=0.1, s_nom=1)
    n.add("Generator", "G", bus="A", p_nom=2000)
    n.add("Load", "demand", bus="B", p_set=load)
    n.generators_t.p = pd.DataFrame({"G": load})
    with pytest.warns(SecurityWarning, match="worst 100,000 of 288,000"):
        table = n.security.assess("n-1")
    # Each line fails in the intact grid, and after the outage of each other one.
    assert table.attrs["violations"] == snapshots * lines * lines
    after_outages = np.repeat(load[::-1] / (lines - 1) - 1, lines * (lines - 1))
    in_intact_grid = np.repeat(load[::-1] / lines - 1, lines)
    worst = np.sort(np.r_[after_outages, in_intact_grid])[::-1][:100_000]
    np.testing.assert_allclose(table.violation, worst)


@pytest.mark.parametrize(
    ("options", "cost", "is_secure"),
    [({}, 150 * 10, True), ({"shed_cost": 4, "ramp_factor": 0}, 150 * 10 + 2 * 50 * 4, False)],
)
def test_the_tables_end_at_ctrl_c_and_the_verdict_stays_true(options, cost, is_secure, monkeypatch):
    def interrupted(*arguments):
        write(*arguments)
        signal.raise_signal(signal.SIGINT)

    write = solving.write_schedule
    monkeypatch.setattr(solving, "write_schedule", interrupted)
    # No moment is granted, as if the tables had used it up.
    monkeypatch.setattr(Clock, "allow", lambda *_: None)
    monkeypatch.setattr(Clock, "allow_again", lambda *_: None)
    result = secure(grids.two_lines(), mode="corrective", **options)
    assert (result.status, result.secure) == ("ok", is_secure)
    assert result.playbook.empty
    assert "before its playbook" in result.reason
    assert (result.objective, result.costs.sum()) == pytest.approx((cost, cost))
