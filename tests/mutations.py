"""Break the security logic in a copy, one place at a time; a test must fail each time."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

TESTS = Path(__file__).resolve().parent
#: The file, its text, the broken text, and the test module that should notice.
MUTATIONS = [
    ("tolerances.py", "SECURE = 1e-3", "SECURE = 1e-1", "tolerances"),
    ("tolerances.py", "ENFORCE = 1e-4", "ENFORCE = 1e-1", "tolerances"),
    ("screening/flows.py", "flows[branch[part]] + np", "flows[branch[part]] - np", "preventive"),
    ("screening/flows.py", "nonzero(np.abs(after) >", "nonzero(after >", "preventive"),
    ("screening/flows.py", "[:, None] * self._rest", "[:, None] * 0", "factors"),
    (
        "grid/contingencies.py",
        "(range(len(self.outages)), size)",
        "(range(1, len(self.outages)), size)",
        "preventive",
    ),
    (
        "grid/network.py",
        "np.isnan(emergency), normal,",
        "np.isnan(emergency), np.inf,",
        "preventive",
    ),
    ("grid/network.py", "phase_shift=shift", "phase_shift=-shift", "preventive"),
    ("methods/loop.py", "is_schedule and finding.complete and", "is_schedule and", "tolerances"),
    (
        "methods/loop.py",
        "proves = fixed is None and self.proves",
        "proves = self.proves",
        "tolerances",
    ),
    ("methods/loop.py", "return not len(self.program.guesses)", "return True", "corrective"),
    ("methods/auto.py", "range(2, largest + 1)", "range(2, largest)", "n_k"),
    ("screening/controls.py", "up[lost] = down[lost] = 0", "down[lost] = 0", "corrective"),
    ("screening/states.py", "if max(beyond, change", "if max(0, change", "tolerances"),
    ("screening/families.py", "excess[~works] = np.maximum(excess[~works], 1)", "pass", "n_k"),
    ("methods/branching.py", "(leaves[0][0])", "(leaves[-1][0])", "tolerances"),
    ("run/checking.py", "if len(broken):", "if False:", "validation"),
    ("solvers/sifting.py", "ends[self.parts.columns] = best", "ends[: len(x)] = x", "sifting"),
    (
        "model/state_rows.py",
        "-slopes[:, :movers] * lost",
        "slopes[:, :movers] * lost",
        "corrective",
    ),
]


def is_noticed(file, old, new, module):
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(TESTS.parent / "pypsa_scuc", Path(folder, "pypsa_scuc")) / file
        text = path.read_text("utf-8")
        assert old in text, f"{file} no longer has {old!r}"
        path.write_text(text.replace(old, new), "utf-8")
        command = [sys.executable, "-m", "pytest", "-xq", TESTS / f"test_{module}.py"]
        own = os.environ | {"PYTHONPATH": folder}
        return subprocess.run(command, cwd=folder, env=own, capture_output=True).returncode == 1


if __name__ == "__main__":
    missed = 0
    for mutation in [MUTATIONS[int(x)] for x in sys.argv[1:]] or MUTATIONS:
        missed += not (noticed := is_noticed(*mutation))
        print("noticed" if noticed else "MISSED", *mutation, sep=" | ", flush=True)
    sys.exit(missed)
