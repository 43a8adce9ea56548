"""Builds the wheel, installs it outside the checkout, and solves the README's model with it."""

import itertools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "pyomo_ddnorm"


def install(folder):
    """From a copy, since a build in the checkout would pack what earlier builds left there."""
    source, pip = folder / "source", [sys.executable, "-m", "pip", "-q"]
    generated = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=generated)
    subprocess.run([*pip, "wheel", "--no-deps", "-w", folder, source], check=True)
    [wheel] = folder.glob("*.whl")
    site = folder / "site"
    subprocess.run([*pip, "install", "--no-deps", "--no-compile", "-t", site, wheel], check=True)
    assert files(site) == files(source), files(site) ^ files(source)
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {PACKAGE}
    return site


def files(folder):
    return {path.relative_to(folder) for path in (folder / PACKAGE).rglob("*")}


def solve(site):
    """Runs in a process of its own. The answer is checked against a local fit on every support."""
    sys.path.insert(0, site)
    from pyomo_ddnorm.numerics.plain import ALLOWANCE

    ALLOWANCE.seconds, names = 60, {}  # so that a busy machine does not start compiling
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1], names)
    loaded = [module for name, module in sys.modules.items() if name.startswith(PACKAGE)]
    assert all(Path(module.__file__).is_relative_to(site) for module in loaded)

    import numpy as np
    from scipy.optimize import minimize

    found, X, y = names["results"].ddsbc, names["X"], names["y"]

    def cost(x, support=slice(None), lam=100, gamma=3.7):
        t = np.minimum(np.abs(x), gamma * lam)
        scad = lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (gamma - 1))
        return ((y - X[:, support] @ x) ** 2).sum() + scad.sum()

    x = np.array([entry.value for entry in names["m"].x.values()])
    least = min(
        minimize(cost, np.linalg.lstsq(X[:, s], y, rcond=None)[0], (s,), options={"maxiter": 9}).fun
        for s in map(list, itertools.combinations(range(10), 4))
    )
    assert found.status == "optimal" and np.count_nonzero(x) <= 4
    assert np.isclose(found.best, cost(x)) and np.isclose(found.best, least, 1e-4)
    assert found.best * (1 - 1e-4) <= found.bound <= least * (1 + 1e-12)
    assert not list(Path(site).rglob("*.nbc")), "the first solve had to wait for the compiler"
    print(f"The wheel in {site} solved the README's model.")


if __name__ == "__main__":
    if sys.argv[1:]:
        solve(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as name:
            command = [sys.executable, "-I", Path(__file__).resolve(), install(Path(name))]
            subprocess.run(command, cwd=name, check=True)
