"""Show that the property tests can fail: break a copy of the package, and see them catch it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif("DDNORM_MODELS" not in os.environ, reason="part of the long mode")
# name: file, true text, false text, the host that uses it
MUTATIONS = {
    "a diagram cut": (
        "cuts/callbacks.py",
        "summed[summed != 0], float(bound))",
        "summed[summed != 0], float(bound - 0.1 * abs(bound)))",
        "highs",
    ),
    "an envelope": (
        "scales/arcs.py",
        "return (far, high) if far < near else (near, low)",
        "return near, low",
        "quadratic",
    ),
    "a pruning rule": (
        "hosts/quadratic/loop.py",
        "                node[BOUND] = max(node[BOUND], bound) if bound == bound else node[BOUND]",
        "                node[BOUND] = max(node[BOUND], bound + 0.02 * abs(bound))",
        "quadratic",
    ),
    "a domain reduction": (
        "search/propagation.py",
        "budget = slack / rows.entry_weight[e]",
        "budget = 0.9 * slack / rows.entry_weight[e]",
        "quadratic",
    ),
}


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_fault_is_caught(name, tmp_path):
    file, true, false, host = MUTATIONS[name]
    for folder in ("pyomo_ddnorm", "tests/properties"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    path = tmp_path / "pyomo_ddnorm" / file
    assert path.read_text().count(true) == 1
    path.write_text(path.read_text().replace(true, false))
    command = ["-m", "pytest", "-x", "--tb=line", "-k", host, "tests/properties/test_properties.py"]
    quick = {key: value for key, value in os.environ.items() if not key.startswith("DDNORM")}
    done = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, env=quick, capture_output=True, text=True
    )
    assert done.returncode == 1 and "AssertionError" in done.stdout, done.stdout
