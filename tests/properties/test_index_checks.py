"""Some property tests again, with every index checked. Unchecked, a bad one is silent."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pyomo_ddnorm.numerics.extended import add_products

# Python checks indices by itself. numba's checks need every kernel compiled again, which is
# worth it only for many models.
IS_LONG = "DDNORM_MODELS" in os.environ
CHECKS = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"} if IS_LONG else {"NUMBA_DISABLE_JIT": "1"}
CASES = "" if IS_LONG else " and (highs or quadratic) and (l0 or scad)"


def test_no_kernel_leaves_its_arrays(tmp_path):
    if os.environ.items() >= CHECKS.items():
        with pytest.raises(IndexError):
            add_products(np.ones((3, 1)), np.ones((2, 1)), np.ones(3), *np.zeros((2, 1, 1)))
        return
    here = Path(__file__)
    checked = CHECKS | {"NUMBA_CACHE_DIR": str(tmp_path)}
    selection = f"leaves_its_arrays or optimum_is_proved{CASES}"
    files = [str(here), str(here.with_name("test_properties.py"))]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-x", "--tb=short", "-k", selection, *files],
        env=os.environ | checked,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
