"""The cache never runs stale code, and a fault in it never stops a solve."""

import os
import subprocess
import sys

import pytest

FILES = {
    "__init__": "",
    "constants": "from typing import NamedTuple\nFACTOR = 2\n"
    "class Pair(NamedTuple):\n    a: int\n    b: int\n",
    "callee": "from pyomo_ddnorm.numerics.jit import inner\n"
    "from toy.constants import FACTOR\n@inner\ndef scaled(x):\n    return FACTOR * x\n",
    "caller": "from pyomo_ddnorm.numerics.jit import kernel\nfrom toy.callee import scaled\n"
    "from toy.constants import Pair\n@kernel\ndef run(x):\n    return scaled(Pair(x, 1).a)\n",
}
# Each step imports the package anew, as a later process would, and says what it computed and
# whether that came from the cache.
PRELUDE = """
import importlib, pathlib, sys
from pyomo_ddnorm.numerics import kernel_cache, plain

plain.ALLOWANCE.close()

def run():
    for name in [name for name in sys.modules if name.startswith("toy")]:
        del sys.modules[name]
    kernel_cache.source_stamp.cache_clear(), kernel_cache._source.cache_clear()
    kernel = importlib.import_module("toy.caller").run
    return kernel(10), bool(kernel.stats.cache_hits)

def edit(module, old, new):
    path = pathlib.Path("toy", module + ".py")
    path.write_text(path.read_text().replace(old, new))

assert [run(), run()] == [(20, False), (20, True)]
"""
EDITS = """
edit("constants", "FACTOR = 2", "FACTOR = 3")
assert [run(), run()] == [(30, False), (30, True)]
edit("callee", "FACTOR * x", "FACTOR + x")
assert run() == (13, False)
edit("constants", "a: int\\n    b: int", "b: int\\n    a: int")
assert run() == (4, False)
edit("constants", "FACTOR =", "UNUSED = 1\\nFACTOR =")
assert run() == (4, True)
"""
DAMAGE = """
flip = lambda data: data[:2000] + bytes(255 - b for b in data[2000:2100]) + data[2100:]
for pattern, spoil in [("*.nbi", lambda d: d[:30]), ("*.nbc", lambda _: b""), ("*.nbc", flip)]:
    [path] = pathlib.Path("cache").rglob(pattern)
    path.write_bytes(spoil(path.read_bytes()))
    assert [run(), run()] == [(20, False), (20, True)]
"""
FULL_DISK = """
if sys.platform != "win32":
    import resource
    edit("constants", "FACTOR = 2", "FACTOR = 5")
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))  # room for the index alone
    assert [run(), run()] == [(50, False), (50, False)]
"""


@pytest.mark.parametrize("steps", [EDITS, DAMAGE + FULL_DISK], ids=["edits", "faults"])
def test_the_cache_follows_the_source(tmp_path, steps):
    (tmp_path / "toy").mkdir()
    for name, source in FILES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", PRELUDE + steps],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
