"""Importing the package registers it, and loads the solver only when that is first needed."""

import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_ddnorm
from pyomo_ddnorm import Ddsbc, l0

SCRIPT = """
import pickle, sys
import pyomo.environ as pyo

before = set(sys.modules)
import pyomo_ddnorm

assert "ddsbc" in pyo.SolverFactory and "ddnorm.mip" in pyo.TransformationFactory
assert set(pyomo_ddnorm.__all__) <= set(dir(pyomo_ddnorm))
print(*{name.partition(".")[0] for name in set(sys.modules) - before})
m = pickle.load(sys.stdin.buffer)
print(pyo.SolverFactory("ddsbc").solve(m).ddsbc.best)
print(*sys.modules)
"""


def test_importing_loads_no_library_and_solving_no_extra():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + 2 * l0(m.x))
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], input=pickle.dumps(m), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    imported, best, solved = (line.split() for line in done.stdout.decode().splitlines())
    assert set(imported) - sys.stdlib_module_names - {"pyomo"} == {"pyomo_ddnorm"}
    assert float(best[0]) == pytest.approx(2)
    assert not {"pyscipopt", "matplotlib", "sklearn", "dask", "tqdm"} & set(solved)


ZIPPED = """
import pyomo.environ as pyo
from pyomo.__future__ import solver_factory_v3
import pyomo_ddnorm as dd

assert ".zip" in dd.__file__ and type(pyo.SolverFactory("ddsbc")) is dd.Ddsbc
m = pyo.ConcreteModel()
m.x = pyo.Var()
m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + 2 * dd.l0(m.x))
print(pyo.SolverFactory("ddsbc").solve(m).ddsbc.best)
"""


def test_it_solves_from_a_zip_and_under_pyomos_newer_factory(tmp_path):
    package = Path(pyomo_ddnorm.__file__).parent
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for source in package.rglob("*.py"):
            archive.write(source, source.relative_to(package.parent))
    places = {"PYTHONPATH": archive.filename, "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", ZIPPED]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | places, text=True)
    assert float(printed.split()[-1]) == pytest.approx(2)


def test_what_a_factory_holds_works_as_the_class():
    held = SolverFactory.get_class("ddsbc")

    class Mine(held):
        pass

    assert type(SolverFactory("ddsbc")) is Ddsbc and held.CONFIG is Ddsbc.CONFIG
    assert isinstance(Mine(), held) and not isinstance(0, held) and Mine().name == "ddsbc"


def test_a_name_that_is_not_public_is_not_found():
    with pytest.raises(AttributeError, match="no attribute 'Vector'"):
        _ = pyomo_ddnorm.Vector
