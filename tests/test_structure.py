"""The import order of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import pyomo_ddnorm
from pyomo_ddnorm.hosts.table import METHODS, Role
from pyomo_ddnorm.search.settings import HOSTS

PACKAGE = Path(pyomo_ddnorm.__file__).parent
ORDER = [
    *(
        "version",
        "mechanisms",
        "numerics",
        "scales",
        "losses",
        "problem",
        "presolve",
        "diagram",
        "cuts",
        "search",
        "reformulate",
        "blocks",
    ),
    *("hosts", "solve", "modeling", "solver", "estimators", "inspection", "plots", "__main__"),
]
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "the stamp of numba's cache follows absolute imports only"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("room", ORDER)
def test_imports_point_up_the_list(room):
    rank = ORDER.index(room)
    own = [path for path in MODULES if path.relative_to(PACKAGE).parts[0] in (room, f"{room}.py")]
    assert own
    for path in own:
        for name in imported(path):
            assert name[0] != "pyomo_ddnorm" or ORDER.index(name[1]) <= rank, (path, name)
            may_use_pyomo = rank >= ORDER.index("modeling") or path.parent.name == "external"
            assert name[0] != "pyomo" or may_use_pyomo, (path, name)


def test_no_host_imports_another():
    """But the external and linked hosts use HiGHS's MILP solver, and the first its root too."""
    hosts = {path.parent.name for path in PACKAGE.glob("hosts/*/host.py")}
    assert hosts >= {"quadratic", "highs", "scip"}
    for host in hosts:
        known = {host, "highs"} if host in ("external", "linked") else {host}
        for path in (PACKAGE / "hosts" / host).rglob("*.py"):
            for name in imported(path):
                assert name[:2] != ["pyomo_ddnorm", "hosts"] or name[2] in known, (path, name)


def test_every_module_is_in_a_room():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES} == set(
        ORDER
    )


def test_every_host_that_an_option_names_is_in_the_table():
    assert set(HOSTS) <= {method.name for method in METHODS if method.role is not Role.OUTER}
