"""Break the security logic in a copy, one place at a time; a test must fail each time."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

TESTS = Path(__file__).resolve().parent
PACKAGE = TESTS.parent / "pypsa_scuc"
#: The file, its text, the broken text, and the test module that should notice.
MUTATIONS = [
    ("tolerances.py", "SECURE = 1e-3", "SECURE = 1e-1", "bounds"),
    ("tolerances.py", "ENFORCE = 1e-4", "ENFORCE = 1e-1", "bounds"),
    ("screening/flows.py", "quantity[part]] + np", "quantity[part]] - np", "preventive"),
    ("screening/flows.py", "magnitude = np.abs(after)", "magnitude = after", "preventive"),
    ("screening/single_outages.py", "[:, None] * stored.rest", "[:, None] * 0", "factors"),
    (
        "grid/contingencies.py",
        ".tolist(), size)",
        ".tolist()[1:], size)",
        "preventive",
    ),
    (
        "grid/ratings.py",
        "np.isnan(own), given,",
        "np.isnan(own), np.inf,",
        "preventive",
    ),
    ("grid/network.py", "phase_shift=shift", "phase_shift=-shift", "preventive"),
    ("search/bounds.py", "screening.is_complete and ", "", "bounds"),
    ("search/bounds.py", " and not ((lower > least) | (upper < most)).any()", "", "bounds"),
    (
        "search/bounds.py",
        "return not len(self._program.heuristic_cuts)",
        "return True",
        "corrective",
    ),
    (
        "search/separators/worst_first.py",
        "in self.master.contingencies.sizes:",
        "in self.master.contingencies.sizes[:1]:",
        "n_k",
    ),
    ("subproblem/statement.py", "room[:, failed] = 0", "room[1, failed] = 0", "corrective"),
    ("screening/states.py", "np.clip(action.change, -down, up)", "action.change", "bounds"),
    (
        "screening/states.py",
        "np.where(may_move, subproblem.room, 0)",
        "2 * subproblem.room",
        "survivors",
    ),
    ("subproblem/survivors.py", "if violation <= tolerances.ENFORCE:", "if True:", "survivors"),
    ("screening/families.py", "excess[~works] = np.maximum(excess[~works], 1)", "pass", "n_k"),
    ("search/bounds.py", "self.leaves[0].bound)", "self.leaves[-1].bound)", "bounds"),
    ("run/checking.py", "if len(broken):", "if False:", "validation"),
    (
        "solvers/large/pricing.py",
        "unproved = above /",
        "unproved = 0 * above /",
        "large_lp",
    ),
    ("subproblem/benders_cuts.py", "(-slopes * has_failed)", "(slopes * has_failed)", "corrective"),
    (
        "grid/link_controls.py",
        "[:, positions]) / 2",
        "[:, positions]) * 0",
        "link_and_storage_outages",
    ),
    ("grid/controls.py", " - taken_off", "", "phase_shifters"),
    (
        "search/separators/failed_states.py",
        "in (False, True):",
        "in (False,):",
        "transient_ratings",
    ),
    (
        "grid/sectors.py",
        " | self._has_ample_supply())",
        ' | self._has("Generator"))',
        "sector_coupling",
    ),
    (
        "run/checking.py",
        "return checked(joined,",
        "return result or checked(joined,",
        "joined_schedules",
    ),
    ("run/solving.py", "(is_complete or best.worst_priced <= tolerances.SECURE)", "True", "floods"),
]


def files_of(module):
    return list(TESTS.rglob(f"test_{module}.py"))


def is_noticed(file, old, new, module):
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(PACKAGE, Path(folder, "pypsa_scuc")) / file
        text = path.read_text("utf-8")
        assert old in text, f"{file} no longer has {old!r}"
        path.write_text(text.replace(old, new), "utf-8")
        # The project's own `pythonpath` would put the unbroken package first.
        options = ["-xq", "-o", "pythonpath=tests"]
        command = [sys.executable, "-m", "pytest", *options, *files_of(module)]
        own = os.environ | {"PYTHONPATH": folder}
        return subprocess.run(command, cwd=folder, env=own, capture_output=True).returncode == 1


if __name__ == "__main__":
    missed = 0
    for mutation in [MUTATIONS[int(x)] for x in sys.argv[1:]] or MUTATIONS:
        missed += not (noticed := is_noticed(*mutation))
        print("noticed" if noticed else "MISSED", *mutation, sep=" | ", flush=True)
    sys.exit(missed)
