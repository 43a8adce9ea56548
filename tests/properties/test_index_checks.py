"""Some property tests again, with numba checking every index. Unchecked, a bad one is silent."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pyomo_ddnorm.numerics.rounding import accurate_dot

# Checked kernels are compiled anew, and the quadratic host's take a minute.
HOSTS = "" if "DDNORM_MODELS" in os.environ else " and highs and (l0 or scad)"


def test_no_kernel_leaves_its_arrays(tmp_path):
    if os.environ.get("NUMBA_BOUNDSCHECK"):
        with pytest.raises(IndexError):
            accurate_dot(np.ones(3), np.ones(2))
        return
    here = Path(__file__)
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    selection = f"leaves_its_arrays or optimum_is_proved{HOSTS}"
    files = [str(here), str(here.with_name("test_properties.py"))]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-x", "--tb=short", "-k", selection, *files],
        env=os.environ | checked,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
