"""Show that the property tests can fail: break a copy of the package, and see them catch it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
IN_EVERY_RUN = "a presolved bound"  # it needs no kernel compiled again
# name: file, true text, false text, the tests that must notice
MUTATIONS = {
    IN_EVERY_RUN: (
        "presolve/rising.py",
        "return problem.constant + value",
        "return problem.constant + 1.001 * value",
        "one_optimum and money",
    ),
    "a diagram cut": (
        "cuts/callbacks.py",
        "summed[summed != 0], float(bound))",
        "summed[summed != 0], float(bound - 0.1 * abs(bound)))",
        "test_properties and highs",
    ),
    "an envelope": (
        "scales/arcs.py",
        "return (far, high) if far < near else (near, low)",
        "return near, low",
        "test_properties and quadratic",
    ),
    "a pruning rule": (
        "hosts/quadratic/loop.py",
        "                node[BOUND] = max(node[BOUND], bound) if bound == bound else node[BOUND]",
        "                node[BOUND] = max(node[BOUND], bound + 0.02 * abs(bound))",
        "test_properties and quadratic",
    ),
    "a bound from corners": (
        "search/outer/corners.py",
        "heights - drops + rises",
        "heights - 0.3 * drops + rises",
        "joining and shared",
    ),
    "a plane under a formula": (
        "problem/planes.py",
        "(under, np.where(rises, least, most), low, -1.0)",
        "(under, np.where(rises, most, least), low, -1.0)",
        "joining and nonlinear",
    ),
    "a constrained fit": (
        "hosts/groups/constraints.py",
        "least = multipliers @ sides - gains @ gains",
        "least = multipliers @ sides - 0.9 * gains @ gains",
        "joining and constrained_groups",
    ),
    "a tangent under a length": (
        "reformulate/lengths.py",
        "normal = direction / np.linalg.norm(direction)",
        "normal = 1.1 * direction / np.linalg.norm(direction)",
        "joining and convex_groups",
    ),
    "a start of segments": (
        "blocks/segments/sweep.py",
        "could_win |= offer[s, k] + cost < paths.arriving[k]",
        "could_win |= offer[s, k] + cost + 1.0 < paths.arriving[k]",
        "segments_meet_enumeration",
    ),
    "a least length": (
        "blocks/segments/windows.py",
        "first[rows], last[rows] + 1)",
        "first[rows], np.minimum(last[rows] + 2, times))",
        "segments_meet_enumeration",
    ),
    "a price on a tie": (
        "hosts/priced/dual.py",
        "self.constant - float(prices.dot(limits))",
        "self.constant - float(prices.dot(limits)) + 0.1 * float(np.abs(prices).sum())",
        "joining and tied_variables",
    ),
    "a tangent under a convex cost": (
        "blocks/variables/tangents.py",
        "+= np.where(plain.left < 0, -slopes, slopes)",
        "+= 0.5 * np.where(plain.left < 0, -slopes, slopes)",
        "joining and convex_costs",
    ),
    "a group's fee": (
        "blocks/switched.py",
        "fees * (1 - self._share)",
        "fees * 1.2",
        "joining and switched_groups",
    ),
    "a row's price": (
        "blocks/rows/apart.py",
        "Minimum(now.paths.bound - charge,",
        "Minimum(now.paths.bound + 0.2 * abs(now.paths.bound),",
        "joining and rows_apart",
    ),
    "a price on a chain": (
        "blocks/chain/block.py",
        "smooth.plus(slopes - part.problem.linear,",
        "smooth.plus(0.8 * (slopes - part.problem.linear),",
        "joining and tied_chain",
    ),
    "a domain reduction": (
        "search/propagation.py",
        "budget = slack / rows.entry_weight[e]",
        "budget = 0.9 * slack / rows.entry_weight[e]",
        "test_properties and quadratic",
    ),
}


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_fault_is_caught(name, tmp_path):
    file, true, false, selection = MUTATIONS[name]
    source = (ROOT / "pyomo_ddnorm" / file).read_text()
    assert source.count(true) == 1
    if name != IN_EVERY_RUN and "DDNORM_MODELS" not in os.environ:
        pytest.skip("part of the long mode")
    for folder in ("pyomo_ddnorm", "tests/properties"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "pyomo_ddnorm" / file).write_text(source.replace(true, false))
    files = [
        f"tests/properties/test_{kind}.py"
        for kind in ("properties", "spellings", "segments", "crossings")
    ]
    command = [sys.executable, "-m", "pytest", "-x", "--tb=line", "-k", selection, *files]
    quick = {key: value for key, value in os.environ.items() if not key.startswith("DDNORM")}
    done = subprocess.run(command, cwd=tmp_path, env=quick, capture_output=True, text=True)
    noticed = "AssertionError" in done.stdout or "RefutedBoundWarning" in done.stdout
    assert done.returncode == 1 and noticed, done.stdout
